"""What a patch never does. Every root here, and all that lies outside it, is in the test's folder."""

import json
import os
import shutil
import subprocess
import sysconfig
import venv

import pytest

import imaginator
from imaginator.deadline import Deadline
from imaginator.errors import UsageError
from imaginator.patch.errors import PatchError
from imaginator.patch.root import PatchRoot
from imaginator.patch.workspace import open_workspace
from tests.patch.machines import bind, entries, in_own_mounts, trigger
from tests.server.servers import eventually
from tests.sites import Link, write_files
from tests.store import children
from tests.trees import file, listing, read_tree, symlink, tree_of

pytestmark = children.needs_root
FILES = {"/a": b"a", "/b": b"b", "/c": b"c"}


@pytest.fixture
def outside(tmp_path):
    """A folder beside the root, which must end as it began."""
    write_files(folder := tmp_path / "outside", {"file": "precious", "sub/file": "precious"})
    before = listing(read_tree(folder))
    yield folder
    assert listing(read_tree(folder)) == before


@pytest.mark.parametrize("files", [{}, {"/srv/a b/file": b"image", "/srv/a b/new": b"", "/hosts": b"image"}])
def test_no_mount_is_entered_even_one_of_the_same_file_system(machine, outside, files):
    machine.configure(strict=True)
    write_files(machine.root, {"srv/a b/hidden": "", "hosts": "", "memory/hidden": ""})

    def test():
        bind(outside, machine.root / "srv/a b")
        bind(outside / "file", machine.root / "hosts")
        children.mount_tmpfs(machine.root / "memory", 4096)
        (machine.root / "memory/data").write_text("precious")
        image = machine.image(FILES | files)
        left_alone = machine.patch(image).left_alone
        assert left_alone == dict.fromkeys([b"/hosts", b"/srv/a b"] if files else [], "another mount")
        assert (machine.text("memory/data"), machine.text("a"), machine.drift(image)) == ("precious", "a", {})

    in_own_mounts(machine, test)
    assert (machine.root / "srv/a b/hidden").exists()


def test_a_directory_that_holds_a_mount_is_not_replaced(machine, outside):
    (machine.root / "srv/data").mkdir(parents=True)

    def test():
        bind(outside, machine.root / "srv/data")
        assert "/srv/data must stay" in machine.refusal(machine.image({"/srv": b"file"}), force=True)

    in_own_mounts(machine, test)


@pytest.mark.parametrize("swap", ['mount --bind "$outside" srv', 'mv srv moved; ln -s "$outside" srv'])
def test_a_mount_or_a_link_that_appears_during_the_run_is_not_entered(machine, outside, swap):
    machine.install(FILES | {"/version": b"1", "/srv/file": b"old", "/srv/sub/file": b"old"})
    image = machine.image(FILES | {"/version": b"2", "/srv/file": b"new"}, triggers=(trigger("web"),))
    (machine.manager / "do web stop").write_text(f'outside={outside}; cd "$IMAGINATOR_ROOT"; {swap}')

    def test():
        failures = machine.attempt(image).failures
        assert {each.partition(":")[0] for each in failures} >= {
            f"cannot change {path}" for path in ("/srv/file", "/srv/sub", "/srv/sub/file")
        }
        assert machine.calls()[-1] == "web start at 2"

    in_own_mounts(machine, test)


@pytest.mark.parametrize("lines", [(), None])
def test_links_out_of_the_root_are_replaced_and_never_followed(machine, outside, lines):
    links = {"etc": Link(outside), "up": Link("../../outside"), "extra": Link(outside)}
    write_files(machine.root, links | {"file": Link(outside / "file"), "owned": Link(outside / "file")})
    files = {"/etc/file": b"image", "/up/sub/new": b"image", "/file": b"image"}
    files["/owned"] = symlink(os.fsencode(outside / "file"), uid=7)
    machine.patch(machine.image(files, filter=lines), force=True)
    assert machine.entries().items() >= entries(tree_of(files)).items()
    assert (machine.root / "extra").is_symlink() == (lines is None)


@pytest.mark.parametrize("entry", [file(), file(0o4755, uid=9)])
def test_a_hard_link_to_a_file_outside_is_replaced_and_not_changed(machine, outside, entry):
    os.link(outside / "file", machine.root / "file")
    machine.install({"/file": (b"precious", entry)})
    assert not (machine.root / "file").samefile(outside / "file")


def test_the_workspace_cannot_be_a_link_or_open_to_others(machine, outside):
    image, workspace = machine.image(FILES), machine.root / ".imaginator"
    workspace.symlink_to(outside)
    with pytest.raises(PatchError, match="cannot open"):
        machine.attempt(image)
    workspace.unlink()
    workspace.mkdir()
    workspace.chmod(0o777)
    with pytest.raises(PatchError, match="not this user's alone"):
        machine.attempt(image)


def test_an_image_cannot_write_into_the_workspace(machine):
    image = machine.install(FILES | {"/.imaginator/state.json": b"{"})
    assert machine.patch(image).old_image == image


def test_the_store_and_the_cache_survive_inside_the_root(machine):
    machine.configure(strict=True)
    write_files(machine.root, {"var/lib/junk": "", "way": Link("var/lib")})
    machine.store, machine.cache = machine.root / "way/store", machine.root / "var/cache/own"
    image = machine.install(FILES | {"/var/lib/store/format": b"overwritten"})
    assert os.listdir(machine.root / "var/lib") == ["store"]
    assert list(machine.cache.iterdir())
    assert machine.drift(image) == {}
    report = machine.attempt(machine.image(FILES | {"/var": b"file"}), force=True)
    assert not report.applied
    assert "must stay" in report.refusals[0].message


def test_a_root_inside_the_store_is_refused(machine):
    image = machine.image(FILES)
    machine.root = machine.store / "packs"
    with pytest.raises(UsageError, match="own store"):
        machine.attempt(image, force=True)
    assert len(os.listdir(machine.root)) == 1


@pytest.mark.extended
def test_the_installation_that_runs_and_its_settings_survive_inside_the_root(machine):
    home = machine.root / "opt/tool"
    venv.create(home, symlinks=True)
    packages = next(home.glob("lib/python*/site-packages"))
    shutil.copytree(imaginator.__path__[0], packages / "imaginator")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    settings = {"Patching": {"ServiceCommand": [str(machine.root / "etc/manage")]}}
    write_files(machine.root, {"opt/junk": "", "etc/own.json": settings, "etc/manage": "#!/bin/sh\n"})
    before = {path for path in machine.entries() if path != b"/opt/junk"}
    command = [home / "bin/python", "-B", "-m", "imaginator", "--config", machine.root / "etc/own.json"]
    command += ["--store", machine.store, "--cache-dir", machine.cache]
    command += ["patch", machine.image({}), "--root", machine.root, "--force", "--json"]
    done = subprocess.run(command, cwd=machine.path, check=True, stdout=subprocess.PIPE)
    assert {"path": "/opt/tool", "reason": "part of imaginator's installation"} in json.loads(done.stdout)[
        "left_alone"
    ]
    assert set(machine.entries()) == before


def test_deleting_more_than_half_of_the_files_needs_force(machine):
    machine.install(FILES | {"/d": b"d"})
    one, two = machine.image({"/a": b"a"}), machine.image({"/a": b"a", "/b": b"b"})
    assert machine.refusal(one) == "the update would delete 3 of the root's 4 files"
    assert machine.attempt(two, dry_run=True).refusals == []
    machine.patch(one, force=True)
    assert set(machine.entries()) == {b"/", b"/a"}


@pytest.mark.parametrize(
    ("fired", "reason"),
    [
        (trigger("db", high_impact=True), "high impact, through db"),
        (trigger("db", do_reboot=True), "would reboot"),
        (trigger("reboot"), "would reboot"),
    ],
)
def test_disruption_needs_its_option_and_force_is_not_it(machine, fired, reason):
    machine.install({"/version": b"1"}, triggers=(fired,))
    machine.patch(machine.image({"/version": b"1", "/harmless": b""}, triggers=(fired,)))
    image = machine.image({"/version": b"2"}, triggers=(fired,))
    assert reason in machine.refusal(image, force=True)
    assert machine.patch(image, allow_disruption=True).applied


def test_an_image_without_a_filter_is_not_advised_to_get_one(machine):
    write_files(machine.root, {"srv/data": ""})
    [refusal] = machine.attempt(machine.image({"/srv": b"file"}, filter=None)).refusals
    assert refusal.hint == "move that away"


def test_a_service_that_reads_as_an_option_is_refused(machine):
    image = machine.image({"/version": b"1"}, triggers=(trigger("--now"),))
    assert "taken for an option" in machine.refusal(image)


def test_a_run_waits_for_another(machine):
    image, waiting = machine.image(FILES), machine.path / "waiting"

    class Notices:
        def append(self, event):
            waiting.touch()

    def second():
        eventually((machine.root / ".imaginator/taken").exists)
        machine.notices = Notices()
        machine.patch(image)

    child, root = children.start(second), PatchRoot(machine.root)
    with open_workspace(root, print, Deadline(), writing=True):
        (machine.root / ".imaginator/taken").touch()
        eventually(waiting.exists)
        assert os.listdir(machine.root) == [".imaginator"]
    root.close()
    assert (children.status_of(child), machine.text("a")) == (0, "a")
