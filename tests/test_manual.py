"""The manual's commands parse, those of the README and the tutorial run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import pytest

from imaginator import __version__
from imaginator.cli.main import command_line
from imaginator.engine.graph.graph import automatic_streams
from imaginator.manifest.project.project import Project
from scripts.set_up import TARGETS
from tests.conftest import CHECKOUT
from tests.manual import PAGES, README, anchors_of, code_of, commands_in, fences_of, links_of

MANUAL = [README, *PAGES]
UNITS = [CHECKOUT / "scripts/imaginator.cron", *sorted(CHECKOUT.glob("scripts/systemd/*.service"))]
# A placeholder, and the version marks of the store's format.
NO_COMMANDS = ("COMMAND", "store", "remote", "directory")
INSTALLING = "sudo apt-get install pipx "


def name_of(path):
    return path.name


def parse(arguments, command=command_line, parent=None):
    """Raises what a user would be told, and runs nothing."""
    context = click.Context(command, parent, **command.context_settings)
    # A group's own parse_args would keep the subcommand's name to itself.
    rest = click.Command.parse_args(command, context, [word for word in arguments if word != "--help"])
    if isinstance(command, click.Group) and rest:
        _, subcommand, rest = command.resolve_command(context, rest)
        parse(rest, subcommand, context)


def faults_in(commands, *, may_be_partial=False):
    faults = []
    for arguments in commands:
        try:
            parse(arguments)
        except click.UsageError as error:
            if not (may_be_partial and isinstance(error, click.MissingParameter)):
                faults.append(f"imaginator {' '.join(arguments)}: {error.format_message()}")
    return faults


def contexts_below(context):
    yield context
    if isinstance(group := context.command, click.Group):
        for name in group.list_commands(context):
            yield from contexts_below(click.Context(group.get_command(context, name), context, name))


@pytest.fixture
def broker(monkeypatch):
    """The pages and the unit give it to a worker in its environment."""
    monkeypatch.setenv("IMAGINATOR_BROKER", "redis://queue.example.org")


@pytest.mark.parametrize(
    "text",
    [
        "imaginator biuld app",
        "$ imaginator build app --no-such-option | cat",
        "17 * * * * root imaginator -C /srv build --max-source-age soon > /dev/null",
        "ExecStart=/usr/local/bin/imaginator export \\\n app",
        "imaginator streams && imaginator token create",
        "  - imaginator graph --format png",
        "sudo $keys imaginator token lst",
        'eval "$(imaginator completion csh)"',
        "EPOCH=$(git log -1) imaginator show",
    ],
)
def test_a_wrong_command_would_be_noticed(text):
    assert len(faults_in(commands_in(text))) == 1


@pytest.mark.parametrize("page", MANUAL, ids=name_of)
def test_the_commands_of_a_page_parse(page, broker):
    # The one placeholder: the variable of a loop over the kinds of schema.
    lines = commands_in(code_of(page, "fence", "code_block").replace("schema $kind", "schema"))
    mentions = commands_in(code_of(page, "code_inline").replace("[KIND]", ""))
    assert faults_in(lines) == []
    assert faults_in((words for words in mentions if words[0] not in NO_COMMANDS), may_be_partial=True) == []


@pytest.mark.parametrize("unit", UNITS, ids=name_of)
def test_the_commands_of_a_unit_parse(unit, broker):
    commands = commands_in(unit.read_text())
    assert commands
    assert faults_in(commands) == []


def test_every_help_has_an_example_of_its_own_command_that_parses():
    for context in contexts_below(click.Context(command_line, info_name="imaginator")):
        examples = commands_in(context.get_help().partition("Example:")[2].partition("\n\n")[0])
        own_words = set(context.command_path.split()[1:])
        assert any(own_words <= set(example) for example in examples), context.command_path
        assert faults_in(examples) == []


@pytest.mark.parametrize("page", MANUAL, ids=name_of)
def test_links_and_anchors_resolve(page):
    broken = []
    for link in links_of(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    assert broken == []


def test_the_modules_that_the_architecture_names_exist():
    named = re.findall(r"(?m)^[\w/]+(?:/|[.]py)$", code_of(CHECKOUT / "docs/architecture.md", "code_inline"))
    assert "engine/steps/recipe.py" in named
    missing = {name for name in named if not any(CHECKOUT.glob(f"imaginator/**/{name}"))}
    assert missing == set()


def section(page, title):
    return page.read_text().partition(f"\n## {title}\n")[2].partition("\n## ")[0]


def test_the_readme_lists_every_page():
    listed = re.findall(r"\(docs/([\w-]+\.md)\)", section(README, "Manual"))
    assert sorted(listed) == [page.name for page in PAGES]


def test_the_make_targets_exist():
    code = "\n".join(code_of(page, "fence", "code_block", "code_inline") for page in MANUAL)
    named = set(re.findall(r"^make ([\w-]+)", code, re.MULTILINE))
    defined = set(re.findall(r"^([\w-]+):", (CHECKOUT / "Makefile").read_text(), re.MULTILINE))
    assert {"image", "test"} <= named <= defined


def test_the_readme_names_what_an_installation_needs():
    text = section(README, "Installing")
    extras = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set(re.findall(r"^\| `([\w-]+)` \|", text, re.MULTILINE)) == set(extras) - {"dev"}
    assert set(re.search(f"{INSTALLING}(.*)", text)[1].split()) == set(TARGETS["image"].packages)
    assert f"imaginator-{__version__}-py3" in text


def test_the_readmes_line_for_cron_bootstraps_only_what_the_examples_use():
    streams = automatic_streams(Project(CHECKOUT))
    assert [name for name in streams if name.startswith("bootstrap/")] == ["bootstrap/debian-12"]


def follow(fences, folder, examples):
    """Types the sh blocks into one shell. A text block has lines of the output of the block before it."""
    script = "\necho '<end of block>'\n".join(code for language, code in fences if language == "sh")
    script = re.sub(r"(?m)^(.*) # fails$", r"status=0; \1 || status=$?; [ $status = 1 ]", script)
    environment = os.environ | {
        "HOME": str(examples.path),
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "IMAGINATOR_STORE": str(examples.store.path),
        "IMAGINATOR_CACHE_DIR": str(examples.cache),
    }
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", f"exec 2>&1 </dev/null\n{script}"],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout
    outputs = iter(done.stdout.split("<end of block>"))
    for language, code in fences:
        if language == "sh":
            output = next(outputs)
        for line in code.splitlines() if language == "text" else ():
            pattern = ".*".join(map(re.escape, line.split("…")))
            assert re.search(rf"(?m)^ *{pattern}$", output), f"no {line!r} in:\n{output}"
    return done.stdout


@pytest.mark.extended
@pytest.mark.debian
def test_the_readme_runs(examples):
    """CI itself runs the `make` lines, and test_installation.py installs."""
    fences = [fence for fence in fences_of(README) if not fence[1].startswith(("make ", INSTALLING))]
    (examples.project / ".venv").symlink_to(sys.prefix)
    (examples.project / "out").mkdir()
    assert follow(fences, examples.project, examples).endswith("\n8080\n")
    assert (examples.project / "out/web.oci.tar").exists()
    assert (examples.path / "images/imaginator.yaml").exists()


@pytest.mark.extended
@pytest.mark.debian
def test_the_tutorial_runs(examples, tmp_path):
    follow(fences_of(CHECKOUT / "docs/tutorial.md"), tmp_path, examples)
    assert (tmp_path / "greeter.oci.tar").exists()
