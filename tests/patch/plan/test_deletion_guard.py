"""Data that the filter was meant to protect, and does not match."""

import os

import pytest

from tests.patch.machines import bind, in_own_mounts
from tests.sites import Link, write_files
from tests.store.children import needs_root
from tests.trees import symlink

pytestmark = needs_root
FILES = {f"/etc/{number}": b"" for number in range(6)}


@pytest.mark.parametrize("line", ["/var/db", "/var/db/.*"])
@pytest.mark.parametrize("target", ["/srv/db", "../disk/db"])
def test_data_that_was_moved_and_left_a_link_needs_force(machine, line, target):
    machine.configure(strict=True)
    image = machine.install(FILES | {"/var/other": b"", "/disk": symlink(b"srv")}, filter=(line,))
    write_files(machine.root, {"srv/db/a": "", "srv/db/sub/b": "", "srv/junk": "", "var/db": Link(target)})
    assert machine.refusal(image) == (
        "the update would delete /srv/db/a and 1 more from /srv/db, "
        "though the filter protects it through the link /var/db"
    )
    machine.patch(image, force=True)
    assert not (machine.root / "srv").exists()


def test_links_hold_up_neither_an_images_own_files_nor_anything_for_another_user(machine):
    machine.install(FILES | {"/usr/old": b""}, filter=("/tmp/.*",))
    links = {"tmp/roots": Link("/usr"), "tmp/users": Link("/opt"), "tmp/loop": Link("loop")}
    write_files(machine.root, links | {"opt/junk": ""})
    os.lchown(machine.root / "tmp/users", 1000, 1000)
    machine.patch(machine.image(FILES, filter=("/tmp/.*",)))
    assert set(os.listdir(machine.root)) == {".imaginator", "etc", "tmp"}


def test_data_that_a_bind_mount_shows_elsewhere_needs_force(machine):
    image = machine.install(FILES)
    write_files(machine.root, {"my disk/table": "precious", "data/hidden": ""})

    def test():
        bind(machine.root / "my disk", machine.root / "data")
        assert machine.refusal(image) == (
            f"the update would delete /my disk/table from /my disk, "
            f"though it is mounted on {machine.root}/data"
        )

    in_own_mounts(machine, test)


def test_only_a_newer_image_gives_up_what_the_filter_protected(machine):
    old, new = machine.install(FILES), machine.install(FILES, filter=("/db/.*",))
    write_files(machine.root, {"db/table": "precious"})
    message = f"going back would delete /db/table, which the filter of {new} protects"
    assert machine.refusal(None) == machine.refusal(old) == message
    assert machine.attempt(None, dry_run=True, force=True).refusals == []
    machine.patch(machine.image(FILES))
    assert not (machine.root / "db").exists()
