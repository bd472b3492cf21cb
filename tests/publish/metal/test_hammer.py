import pytest

from tests.publish.metal.stores import Target, image
from tests.trees import CAPABILITY, directory, file, symlink

SCRIPT = b"#!/bin/sh\n", file(0o755)


@pytest.fixture
def target(tmp_path):
    return Target(str(tmp_path / "target"), tmp_path)


@pytest.mark.parametrize(
    ("files", "is_installable"),
    [
        ({}, False),
        ({"/install.sh": SCRIPT}, True),
        ({"/install-go": SCRIPT}, True),
        ({"/install.sh": symlink(b"/opt/install"), "/opt/install": SCRIPT}, True),
        ({"/install.sh": b"not executable"}, False),
        ({"/install.sh": SCRIPT, "/install-go": b"not executable, and preferred"}, False),
    ],
)
def test_an_image_without_an_installer_gets_a_warning(target, files, is_installable):
    target.publish(image(files=files), dry_run=True)
    assert ["no executable /install.sh or /install-go" in each for each in target.notices()] == (
        [] if is_installable else [True]
    )


def test_what_the_unpacker_drops_is_named_once(target):
    files = {
        "/install.sh": SCRIPT,
        "/bin/ping": file(xattrs=((b"security.capability", CAPABILITY),)),
        "/etc/shadow": file(gid=42),
        "/tmp": directory(0o1777),
    } | {f"/home/{number}": file(uid=1000) for number in range(4)}
    for _ in range(2):
        target.publish(image(files=files))
    [warning] = target.notices()
    assert warning.endswith(
        "owners other than root (/etc/shadow, /home/0, /home/1 and 2 more); "
        "capabilities, ACLs and other xattrs (/bin/ping); modes of directories (/tmp)"
    )
