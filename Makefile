# Each target works alone on a fresh machine: the table in scripts/set_up.py says what it installs first.

PYTHON ?= python3
BIN := .venv/bin

.PHONY: help image test test-all faults bench
# Targets share .venv and apt's lock.
.NOTPARALLEL:

help:
	@echo 'make image     build app/web and export it to out/web.tar (MIRROR=URL names a Debian mirror)'
	@echo 'make test      check style, types and imports, then run the tests (PYTEST_ARGS=... picks some)'
	@echo 'make test-all  the same, and then the tests that need real Debian, real services or emulation'
	@echo 'make faults    meet 1,000 seeded kills, full disks, lost files and clock jumps; test-all meets 50'
	@echo 'make bench     measure imaginator beside BuildKit and buildah (BENCH_ARGS=... picks rows)'

# Nothing, where this user can build without root.
AS_BUILDER = $(shell $(BIN)/imaginator doctor --runtime native >/dev/null || echo scripts/as-root)
PYTEST := scripts/as-root $(BIN)/pytest -n auto --dist loadgroup -p no:cacheprovider

image: set-up-image
	@$(AS_BUILDER) $(BIN)/imaginator build app/web \
		$${MIRROR:+--var "MIRROR=$$MIRROR"} $${SECURITY_MIRROR:+--var "SECURITY_MIRROR=$$SECURITY_MIRROR"}
	@mkdir -p out
	@$(AS_BUILDER) $(BIN)/imaginator export app/web -o out/web.tar
	@[ -O out/web.tar ] || scripts/as-root chown --no-dereference "$$(id -u):$$(id -g)" out/web.tar
	@sudo=$$([ -z '$(AS_BUILDER)' ] || echo 'sudo '); printf '%s\n' '' \
		'out/web.tar is Debian 12 with nginx, built and tested. Next:' \
		'  list its files    tar -tf out/web.tar' \
		"  see its record    $${sudo}$(BIN)/imaginator show app/web" \
		'  change it         edit manifests/app/web/, then run `make image` again'

test: set-up-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(PYTEST) -m 'not (extended or debian)' $(PYTEST_ARGS)

test-all: set-up-test-all test
	$(PYTEST) -m 'extended or debian' $(PYTEST_ARGS)

faults: set-up-test
	scripts/as-root env FAULTS=1000 $(BIN)/pytest -n auto -p no:cacheprovider tests/product/faults $(PYTEST_ARGS)

bench: set-up-bench
	@scripts/as-root scripts/benchmark $(BENCH_ARGS)

# Under sudo Python writes no bytecode, so it is compiled here, by the checkout's owner.
set-up-%:
	@$(PYTHON) scripts/set_up.py $*
	@$(BIN)/python -m compileall -q imaginator
