"""What no image brought: data stays, and the rest can be had back."""

import os
import shutil

import pytest

from tests.patch.machines import let_ctimes_age
from tests.sites import write_files
from tests.store.children import needs_root

pytestmark = needs_root
FILES = {f"/usr/{number}": b"%d" % number for number in range(9)} | {"/etc/db.conf": b"image"}
DATA = {"srv/backup/db.dump": "dump", "var/lib/myapp/state.db": "state", "var/spool/cron/ann": "job"}
SETTINGS = {"etc/network/static": "address", "etc/db.conf": "edited"}


@pytest.mark.parametrize("is_first", [True, False])
def test_data_stays_and_a_rollback_restores_the_rest(machine, is_first):
    machine.install(FILES | {"/var/lib/shipped": b"1"})
    if is_first:
        shutil.rmtree(machine.root / ".imaginator")
    write_files(machine.root, DATA | SETTINGS)
    os.setxattr(machine.root / "etc/network/static", "user.note", b"mine")
    before = machine.entries()
    report = machine.patch(
        machine.image(FILES | {"/usr/0": b"new", "/usr/added": b"", "/var/lib/other": b""})
    )
    assert {name: machine.text(name) for name in DATA} == DATA
    assert {b"/srv", b"/var/lib/myapp", b"/var/spool"} <= report.left_alone.keys()
    assert (machine.root / "var/lib/shipped").exists() == is_first
    assert {name: machine.text(f".imaginator/quarantine/1/{name}") for name in SETTINGS} == SETTINGS
    assert (b"/usr/0" in report.quarantined) == is_first
    assert (machine.text("etc/db.conf"), (machine.root / "etc/network").exists()) == ("image", False)
    shutil.rmtree(machine.store)
    machine.patch(None)
    assert machine.entries() == before


def test_a_changed_state_file_stays_but_served_files_and_dpkgs_follow_the_image(machine):
    names = ["var/lib/db/control", "srv/index.html", "var/lib/dpkg/status", "var/lib/other/untouched"]
    machine.install(FILES | {f"/{name}": b"1" for name in names})
    write_files(machine.root, dict.fromkeys(names[:3], "x"))
    image = machine.install(FILES | {f"/{name}": b"2" for name in names})
    assert [machine.text(name) for name in names] == ["x", "2", "2", "2"]
    let_ctimes_age()
    assert machine.drift(image) == {}
    machine.configure(strict=True)
    assert machine.drift(image) == {"/var/lib/db/control": ("content", "mtime")}


@pytest.mark.parametrize(
    ("folder", "mark"),
    [
        ("var/lib/app", "format"),
        ("var/lib/private/app", "format"),
        ("srv/db", "PG_VERSION"),
        ("opt/db", "ibdata1"),
    ],
)
@pytest.mark.parametrize("is_dropped", [False, True])
def test_a_shipped_database_follows_the_image_until_the_machine_writes_to_it(
    machine, folder, mark, is_dropped
):
    def database(version, *more):
        return {
            f"/{folder}/{name}": version for name in (mark, "global/control", "base/table", "log/1", *more)
        }

    def held():
        return {path: it for path, it in machine.entries().items() if path.startswith(f"/{folder}".encode())}

    machine.install(FILES | database(b"1"))
    machine.install(FILES | database(b"2"))
    assert machine.text(f"{folder}/base/table") == "2"
    write_files(machine.root / folder, {"global/control": "x", "log/1": None, "log/2": "x", "new/table": "x"})
    before = held()
    image = machine.image(FILES | {"/usr/0": b"new"} | ({} if is_dropped else database(b"3", "base/more")))
    assert machine.patch(image).left_alone == {f"/{folder}".encode(): "the machine's data"}
    assert (held(), machine.text("usr/0")) == (before, "new")
    machine.patch(None)
    assert held() == before


def test_new_files_alone_do_not_hold_back_a_folder(machine):
    machine.install(FILES | {"/var/lib/web/app.war": b"1"})
    write_files(machine.root, {"var/lib/web/uploads/photo": "mine"})
    machine.install(FILES | {"/var/lib/web/app.war": b"2"})
    assert (machine.text("var/lib/web/app.war"), machine.text("var/lib/web/uploads/photo")) == ("2", "mine")


def test_an_sqlite_file_among_served_files_keeps_its_rows(machine):
    names = ["srv/app/db.sqlite3", "srv/app/read-only.sqlite3"]
    machine.install(FILES | {f"/{name}": b"SQLite format 3\0 1" for name in names})
    write_files(machine.root, {names[0]: "SQLite format 3\0 rows"})
    machine.install(FILES | {f"/{name}": b"SQLite format 3\0 2" for name in names})
    assert [machine.text(name).split()[-1] for name in names] == ["rows", "2"]


def test_an_image_without_a_filter_leaves_a_machine_its_identity_and_its_mounts(machine):
    shipped = {"/etc/machine-id": b"", "/etc/fstab": b"root", "/etc/hosts": b"1"}
    machine.install(FILES | shipped)
    write_files(machine.root, own := {"etc/machine-id": "0f", "etc/fstab": "root and data"})
    machine.install(FILES | shipped | {"/etc/hosts": b"2"}, filter=None)
    assert ({name: machine.text(name) for name in own}, machine.text("etc/hosts")) == (own, "2")


def test_the_strict_rule_removes_data_too(machine):
    image = machine.install(FILES)
    write_files(machine.root, DATA)
    machine.configure(strict=True)
    machine.patch(image)
    assert sorted(os.listdir(machine.root)) == [".imaginator", "etc", "usr"]
    assert machine.text(".imaginator/quarantine/1/srv/backup/db.dump") == "dump"


def test_the_quarantine_is_bounded(machine):
    image = machine.install(FILES)
    machine.configure(quarantine_size=250_000)
    for number in range(4):
        write_files(machine.root, {"stray": f"{number}" * 100_000})
        machine.patch(image)
    assert sorted(os.listdir(machine.root / ".imaginator/quarantine")) == ["3", "4"]
    write_files(machine.root, {"stray": "x" * 300_000})
    assert "the quarantine holds 250" in machine.refusal(image)


def test_a_rollback_restores_what_only_the_older_filter_protected(machine):
    machine.install(FILES, filter=("/opt/db$",))
    write_files(machine.root, {"opt/db/table": "rows"})
    machine.install(FILES)
    assert not (machine.root / "opt").exists()
    machine.patch(None)
    assert machine.text("opt/db/table") == "rows"


def test_rewritten_bytecode_does_not_hold_up_a_rollback(machine):
    same, changed = "usr/__pycache__/a.pyc", "usr/__pycache__/b.pyc"
    machine.install(FILES | {f"/{same}": b"a", f"/{changed}": b"b1"})
    write_files(machine.root, {changed: "rewritten"})
    machine.install(FILES | {f"/{same}": b"a", f"/{changed}": b"b2", "/usr/0": b"new"})
    write_files(machine.root, {same: "rewritten", "usr/1": "edited"})
    shutil.rmtree(machine.store)
    report = machine.patch(None)
    assert (machine.text("usr/0"), machine.text(changed)) == ("0", "rewritten")
    assert not (machine.root / same).exists()
    assert report.left_alone == {b"/usr/1": "the image's content is not at hand"}
