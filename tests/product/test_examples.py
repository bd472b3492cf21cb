"""The project's own streams, built on real Debian through the command line."""

import subprocess
from pathlib import Path

import pytest

from tests.sites import write_files

# One group, so that each stream is exported once and not on every worker.
pytestmark = [pytest.mark.debian, pytest.mark.xdist_group("examples")]

PROJECT = Path(__file__).parents[2]
WEB_FILES = PROJECT / "manifests/app/web/post-install-files"


def output_of(*command):
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_inside(tree, script):
    """Run with a loopback of its own, and leave neither a process nor a change behind."""
    return output_of(
        *("bwrap", "--unshare-net", "--unshare-pid", "--die-with-parent", "--ro-bind", tree, "/"),
        *("--dev", "/dev", "--proc", "/proc", "--tmpfs", "/run", "--tmpfs", "/tmp"),
        *(word for path in ("/var/lib/nginx", "/var/log/nginx") for word in scratch_over(tree, path)),
        *("--clearenv", "--setenv", "PATH", "/usr/local/bin:/usr/sbin:/usr/bin", "sh", "-ec", script),
    )


def scratch_over(tree, path):
    return ("--tmpfs", path) if (tree / path.lstrip("/")).is_dir() else ()


def files_matching(tree, pattern):
    return [str(path.relative_to(tree)) for path in tree.glob(pattern) if not path.is_dir()]


def exported(examples, stream):
    examples.cli("build", stream)
    examples.cli("export", stream, "--format", "dir", "-o", examples.path / stream.replace("/", "-"))
    return examples.path / stream.replace("/", "-")


@pytest.fixture(scope="module")
def web(examples):
    return exported(examples, "app/web")


@pytest.fixture(scope="module")
def hello(examples):
    return exported(examples, "app/hello")


@pytest.fixture(params=["web", "hello"])
def tree(request):
    return request.getfixturevalue(request.param)


def test_the_project_is_valid_without_a_warning(examples):
    assert examples.cli("validate", "--strict").stderr == ""


def test_nginx_serves_the_page_from_the_exported_tree(web):
    page = run_inside(web, "nginx; curl --silent --show-error --fail http://127.0.0.1/")
    assert page == (WEB_FILES / "var/www/example/index.html").read_text()


@pytest.mark.extended
def test_a_c_program_ships_without_its_compiler(examples):
    tree = exported(examples, "app/greeter")
    assert run_inside(tree, "greeter") == "Hello from C\n"
    assert files_matching(tree, "usr/bin/*gcc*") == []


@pytest.mark.extended
def test_a_package_list_takes_a_local_deb(examples, tmp_path):
    control = "Package: agent\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: none\n"
    write_files(tmp_path / "agent", {"DEBIAN/control": control})
    examples.stream(
        "local", {"package-list": "/tmp/agent.deb\n", "files/tmp/agent.deb": ""}, "base/debian-12"
    )
    output_of(
        "dpkg-deb", "--build", tmp_path / "agent", examples.project / "manifests/local/files/tmp/agent.deb"
    )
    examples.build("local")
    assert examples.image("local").record.versions["agent"] == "1"
    assert examples.image("local").entry("/tmp/agent.deb") is None


def test_hello_greets_from_the_exported_tree(hello):
    assert run_inside(hello, "hello") == "Hello from app/hello on Debian GNU/Linux 12 (bookworm)\n"


def test_the_record_has_the_packages_the_trigger_and_both_filters(examples):
    record = examples.cli_json("show", "app/web")
    assert {"ca-certificates", "curl", "nginx-light"} <= {package["name"] for package in record["packages"]}
    assert [trigger["Service"] for trigger in record["triggers"]] == ["nginx"]
    assert {"/etc/machine-id$", "/var/lib/nginx/.*"} <= set(record["filter"])


def test_the_store_is_at_most_45_percent_of_the_plain_tar(examples, shared_folder):
    examples.cli("export", "app/web", "-o", examples.path / "web.tar")
    store = shared_folder / "examples/store"  # The module's own gets other streams.
    stored = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
    assert 0 < stored <= 0.45 * (examples.path / "web.tar").stat().st_size


def test_apt_follows_updates_and_security_with_the_images_own_keys(web):
    sources = (web / "etc/apt/sources.list").read_text()
    suites = [line.split()[-2] for line in sources.splitlines() if line]
    assert suites == ["bookworm", "bookworm-updates", "bookworm-security"]
    assert "signed-by" not in sources


@pytest.mark.parametrize(
    "pattern",
    [
        "var/lib/apt/lists/**/*_*",
        "var/cache/apt/**/*.deb",
        "var/cache/apt/*.bin",
        "usr/sbin/policy-rc.d",
        "etc/ssh/ssh_host_*",
    ],
)
def test_no_leftover_of_the_build_ships(tree, pattern):
    assert files_matching(tree, pattern) == []


@pytest.mark.parametrize("path", ["etc/resolv.conf", "etc/machine-id", "var/lib/dbus/machine-id"])
def test_no_resolver_or_machine_id_ships(tree, path):
    assert not (tree / path).exists() or (tree / path).read_text() == ""


def test_localhost_resolves(hello):
    assert run_inside(hello, "getent hosts localhost").split()[0] in ("127.0.0.1", "::1")


def test_the_build_machines_name_does_not_ship(tree):
    assert (tree / "etc/hostname").read_text() == "localhost\n"
