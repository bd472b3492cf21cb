import os
import shutil
import socket

import pytest

from imaginator.errors import ImaginatorError
from imaginator.patch.errors import PatchError
from imaginator.patch.plan import planning, scan_cache
from tests.patch.machines import Machine, entries, let_ctimes_age, trigger
from tests.sites import write_files
from tests.store import children
from tests.store.stores import damage, noise
from tests.trees import directory, file, read_tree, sample_tree, symlink, tree_of

pytestmark = children.needs_root
FILES = {"/etc/a": b"a", "/etc/b": b"b", "/etc/c": b"c"}


def test_an_empty_root_gets_one_of_everything(machine):
    image = machine.install(sample_tree())
    assert machine.entries() == entries(sample_tree())
    assert read_tree(machine.root).get(b"/usr/bin/sudo").link_group == b"/etc/su"
    assert machine.drift(image) == {}


def test_drift_is_named_and_repaired_and_the_rest_is_not_rewritten(machine):
    image, root = machine.install(sample_tree()), machine.root
    inode = (root / "var/noise").stat().st_ino
    (root / "etc/shadow").chmod(0o644)
    os.removexattr(root / "usr/bin/ping", "security.capability")
    os.removexattr(root / "srv/shared", "system.posix_acl_default")
    os.lchown(root / "etc/owned-link", 1, 1)
    os.utime(root / "old", (5, 5))
    shutil.copy2(root / "etc/su", root / "copy")
    (root / "copy").rename(root / "etc/su")
    assert machine.drift(image) == {
        "/etc/owned-link": ("owner",),
        "/etc/shadow": ("mode",),
        "/old": ("mtime",),
        "/srv/shared": ("xattrs",),
        "/usr/bin/ping": ("xattrs",),
    } | dict.fromkeys(["/etc/su", "/usr/bin/su", "/usr/bin/sudo"], ("link_group",))
    machine.patch(image)
    assert machine.entries() == entries(sample_tree())
    assert (root / "etc/su").samefile(root / "usr/bin/su")
    assert (root / "var/noise").stat().st_ino == inode


def test_an_open_file_keeps_its_old_content(machine):
    machine.install({"/program": b"old"})
    with open(machine.root / "program") as running:
        machine.install({"/program": b"new"})
        assert (running.read(), machine.text("program")) == ("old", "new")


@pytest.mark.parametrize(("lines", "survives"), [(None, True), ((), False), (("/etc/ex", "/srv$"), True)])
def test_only_an_image_with_a_filter_deletes(machine, lines, survives):
    machine.install(FILES | {"/etc/extra": b"1", "/srv/deep/extra": b"2"})
    machine.patch(machine.image(FILES, filter=lines))
    assert [(machine.root / name).exists() for name in ("etc/extra", "srv")] == [survives] * 2


def test_what_the_filter_matches_is_neither_made_changed_nor_deleted(machine):
    write_files(machine.root, {"etc/key.pub": "mine", "gone/data/x": "mine", "gone/other": ""})
    files = {"/etc/key": b"image", "/etc/key.pub": b"image"}
    machine.install(files, filter=("/etc/key", "/gone/data$"))
    assert set(machine.entries()) == {
        b"/",
        b"/etc",
        b"/etc/key.pub",
        b"/gone",
        b"/gone/data",
        b"/gone/data/x",
    }
    assert machine.text("etc/key.pub") == "mine"


def test_a_socket_stays_unless_the_image_needs_its_name(machine, monkeypatch):
    monkeypatch.chdir(machine.root)
    for name in ("stays", "goes"):
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(name)
    machine.install({"/goes": b"file"})
    assert (machine.root / "stays").is_socket()
    assert machine.text("goes") == "file"


def test_a_dry_run_writes_nothing_into_the_root(machine):
    image = machine.image(FILES | {"/version": b"1"}, triggers=(trigger("web"),))
    report = machine.attempt(image, dry_run=True)
    assert (report.fetch_bytes, [each.service for each in report.restarts]) == (4, ["web"])
    assert (os.listdir(machine.root), machine.calls()) == ([], [])


def test_a_second_check_reads_no_file_and_no_image(machine, monkeypatch):
    image = machine.install(FILES | {"/tmp": directory()}, filter=("/tmp/.*",))
    let_ctimes_age()
    assert machine.drift(image) == {}
    monkeypatch.delattr(scan_cache, "_hash")
    with monkeypatch.context() as without:
        without.delattr(planning, "make_plan")
        (machine.root / "tmp/busy").touch()
        assert machine.drift(image) == {}
    (machine.root / "etc/new").touch()
    assert machine.drift(image) == {"/etc/new": ()}


def test_a_remembered_scan_is_not_taken_for_another_image_or_filter(machine):
    write_files(machine.root, {"extra": ""})
    image = machine.install(FILES, filter=("/extra",))
    let_ctimes_age()
    assert machine.drift(image) == {}
    assert machine.drift(machine.image(FILES)) == {"/extra": ()}
    assert machine.drift(machine.image(FILES | {"/etc/a": b"A"}, filter=("/extra",))) == {
        "/etc/a": ("content",)
    }


def test_a_damaged_cache_only_costs_time(machine):
    image = machine.install(FILES)
    let_ctimes_age()
    machine.drift(image)
    seal, digests = (next(machine.cache.glob(f"patch/*.{topic}")) for topic in ("seal", "digests"))
    seal.write_bytes(seal.read_bytes()[:-3])
    digests.write_bytes(b"")
    (machine.root / "etc/a").chmod(0o600)
    assert machine.drift(image) == {"/etc/a": ("mode",)}


def test_damaged_content_is_found_before_anything_changes(machine):
    machine.install({"/version": b"1"})
    image = machine.image({"/version": b"2", "/zz": noise(1)}, triggers=(trigger("web"),))
    damage(machine.store, noise(1))
    with pytest.raises(ImaginatorError, match="damaged"):
        machine.attempt(image)
    assert (machine.text("version"), machine.calls()) == ("1", [])


def test_a_full_disk_is_found_before_anything_changes(machine):
    def on_a_small_disk():
        children.mount_tmpfs(machine.root, 1 << 20)
        machine.install({"/version": b"1"})
        image = machine.image({"/version": b"2", "/large": noise(1, 2 << 20)}, triggers=(trigger("web"),))
        with pytest.raises(PatchError, match="nothing was changed: No space left"):
            machine.attempt(image)
        assert (machine.text("version"), machine.calls()) == ("1", [])
        assert shutil.disk_usage(machine.root).used < 100_000

    children.run(on_a_small_disk)


def test_a_path_that_fails_stops_no_other_and_the_next_run_finishes(machine):
    machine.install(FILES | {"/version": b"1", "/old": directory()})
    image = machine.image(FILES | {"/version": b"2"}, triggers=(trigger("web"),))
    (machine.manager / "do web stop").write_text('touch "$IMAGINATOR_ROOT/old/late"')
    assert machine.attempt(image).failures == ["cannot change /old: Directory not empty"]
    assert machine.calls() == ["web stop at 1", "web start at 2"]
    assert machine.patch(image).unfinished
    assert not (machine.root / "old").exists()


def test_rollback_needs_no_store_and_a_second_one_undoes_the_first(machine):
    old_files, new_files = FILES | {"/gone": (b"old", file(0o4755))}, FILES | {"/etc/a": b"A", "/new": b"new"}
    old, new = machine.install(old_files), machine.install(new_files)
    machine.patch(new)
    shutil.rmtree(machine.store)
    for name, files in ((old, old_files), (new, new_files)):
        assert machine.patch(None).image == name
        assert machine.entries() == entries(tree_of(files))


@pytest.mark.parametrize("successor", [{"/tool": symlink(b"etc/a")}, {"/tool/part": b""}, {"/tool": b"x"}])
def test_a_file_is_kept_for_rollback_whatever_takes_its_place(machine, successor):
    machine.install(FILES | {"/tool": b"the only copy"})
    machine.install(FILES | successor)
    shutil.rmtree(machine.store)
    machine.patch(None)
    assert machine.text("tool") == "the only copy"


def test_rollback_is_refused_if_the_old_content_is_nowhere(machine):
    machine.install(FILES)
    (machine.root / "etc/a").unlink()
    machine.install(FILES | {"/etc/a": b"A"})
    shutil.rmtree(machine.store)
    assert "neither the root nor the store has the content" in machine.refusal(None)


def test_only_the_previous_images_files_are_kept(machine):
    for version in (b"1", b"2", b"3"):
        machine.install({"/version": version})
    assert [path.read_text() for path in (machine.root / ".imaginator/kept").iterdir()] == ["2"]
    assert len(os.listdir(machine.root / ".imaginator/trees")) == 2


def test_there_is_no_rollback_from_the_first_image(machine):
    machine.install(FILES)
    with pytest.raises(PatchError, match="remembers no earlier image"):
        machine.attempt(None)


def test_a_copy_of_a_root_remembers_too(machine, tmp_path):
    old = machine.install(FILES)
    machine.install(FILES | {"/etc/a": b"A"})
    other = Machine(tmp_path / "other")
    shutil.copytree(machine.root, other.root, dirs_exist_ok=True)
    assert (other.patch(None).image, other.text("etc/a")) == (old, "a")


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ("{", "is damaged"),
        ("[]", "is damaged"),
        ('{"format": 1}', "is damaged"),
        ('{"format": 2}', "version 2"),
    ],
)
def test_a_state_that_cannot_be_read_stops_the_run(machine, state, message):
    image = machine.install(FILES)
    (machine.root / ".imaginator/state.json").write_text(state)
    with pytest.raises(PatchError, match=message):
        machine.attempt(image)


def test_a_stream_means_its_newest_image_of_the_roots_architecture(machine):
    machine.install(FILES)
    ours, foreign = machine.image(FILES), machine.image(FILES, arch="arm64")
    assert machine.patch("app").image == ours
    assert "is for arm64, and the root is amd64" in machine.refusal(foreign)


ADDED = {"/etc/conf.d/bad": b"bad", "/etc/edited": b"1", "/etc/link": symlink(b"a"), "/opt/tool/run": b"run"}


@pytest.mark.parametrize("by_name", [False, True])
def test_going_back_without_a_filter_removes_what_the_newer_image_added(machine, by_name):
    good = machine.install(FILES, filter=None)
    bad = machine.install(FILES | ADDED, filter=None, triggers=(trigger("web", "/etc/conf.d/"),))
    write_files(machine.root, {"etc/edited": "2", "etc/mine": "mine", "opt/tool/mine": "mine"})
    report = machine.patch(good if by_name else None)
    assert report.to_json()["removed"] == ["/etc/conf.d", "/etc/conf.d/bad", "/etc/link", "/opt/tool/run"]
    assert sorted(os.listdir(machine.root / "etc")) == ["a", "b", "c", "edited", "mine"]
    assert (os.listdir(machine.root / "opt/tool"), machine.calls()) == (["mine"], ["web stop"])
    assert (machine.patch(None).image, machine.text("etc/conf.d/bad")) == (bad, "bad")


@pytest.mark.parametrize("case", ["forward", "strict", "another stream", "filtered"])
def test_an_image_without_a_filter_deletes_nothing_else(machine, case):
    older = machine.image(FILES, "another" if case == "another stream" else "app", filter=None)
    write_files(machine.root, {"etc/d": "d"})
    machine.install(FILES | {"/etc/d": b"d"}, filter=("/etc/d",) if case == "filtered" else None)
    machine.configure(strict=case == "strict")
    machine.patch(machine.image(FILES, filter=None) if case == "forward" else older)
    assert machine.text("etc/d") == "d"
    warned = any("has dropped /etc/d" in getattr(it, "message", "") for it in machine.notices)
    assert warned == (case == "forward")


@pytest.mark.parametrize("own", ["shipped", "the machine's"])
def test_going_back_without_a_filter_removes_no_path_that_the_machine_had_before(machine, own):
    good = machine.install(FILES, filter=None)
    write_files(machine.root, {"lib.so": own})
    (machine.root / "opt").mkdir()
    for content in (b"new", b"newer"):
        machine.install(FILES | {"/lib.so": b"shipped", "/opt/new": content}, filter=None)
    assert machine.patch(good).to_json()["removed"] == ["/opt/new"]
    assert (machine.text("lib.so"), os.listdir(machine.root / "opt")) == ("shipped", [])
