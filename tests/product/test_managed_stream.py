"""managed/debian-12, built on real Debian. Its own tests run imaginator inside the image."""

import shutil
import subprocess
import sys

import pytest

from imaginator.image.filter import PathFilter
from imaginator.patch.apply.health import checks_in
from tests.conftest import CHECKOUT

pytestmark = [pytest.mark.extended, pytest.mark.debian]
STREAM = "managed/debian-12"


def test_the_image_can_patch_and_check_itself(examples, tmp_path):
    # From a copy, since pip builds in place.
    shutil.copytree(CHECKOUT / "imaginator", tmp_path / "imaginator")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, tmp_path)
    wheels = examples.project / "manifests" / STREAM / "files/usr/src/imaginator"
    subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", tmp_path, "-w", wheels], check=True)
    examples.build(STREAM)
    image = examples.image(STREAM)
    assert checks_in(image.tree) == [b"/etc/imaginator/health.d/can-be-managed"]
    assert "imaginator-patch.timer" in image.names("/etc/systemd/system/timers.target.wants")
    covers = PathFilter(image.record.filter).covers
    assert all(map(covers, [b"/etc/imaginator/follow", b"/etc/systemd/network/10-static.network"]))
    assert not any(map(covers, [b"/etc/passwd", b"/etc/systemd/network/80-dhcp.network"]))
