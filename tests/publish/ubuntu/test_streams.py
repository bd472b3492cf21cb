"""The simplestreams index, as the real client reads it."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.publish.ubuntu.builds import BOOT_STEM, DAILY, Target, image

pytestmark = pytest.mark.usefixtures("quick_disks")
DISK = f"ubuntu-images-testing-us/{DAILY}.img.zst"


def mirrored(data_bucket, folder, *filters):
    """The client checks each file's size and digest."""
    client = [sys.executable, Path(sys.executable).with_name("sstream-mirror")]
    subprocess.run([*client, f"{data_bucket}/streams/v1/index.json", folder, *filters], check=True)
    return sorted(str(path.relative_to(folder)) for path in folder.glob("ubuntu-*/*"))


@pytest.mark.extended
@pytest.mark.parametrize("url", ["site", "s3://images/top", "s3://"])
def test_sstream_mirror_fetches_the_public_builds_and_follows_a_prune(tmp_path, request, url):
    target = Target(tmp_path, Url=url, Regions=["us-east-1", "eu-west-1"], PublicAcl=True, KeepPublic=1)
    data = f"{target.top}/ubuntu-data"
    if url != "site":
        data = f"{request.getfixturevalue('s3').endpoint}/{url[5:]}".rstrip("/") + "/ubuntu-data"

    def files(serial, regions=("eu", "us")):
        names = {
            "images": [f"{DAILY}{serial}.img.zst"],
            "kernels": [f"{BOOT_STEM}-kernel.img", f"{BOOT_STEM}-ramdisk.20091005{serial}.img"],
        }
        return [
            f"ubuntu-{kind}-testing-{r}/{name}" for kind in names for r in regions for name in names[kind]
        ]

    target.publish(image())
    target.publish(image(2), release_class="sandbox")
    assert mirrored(data, tmp_path / "mirror") == files("")
    target.publish(image(1))
    target.prune()
    assert mirrored(data, tmp_path / "mirror") == files(".1")
    assert mirrored(data, tmp_path / "one", "region=eu-west-1") == files(".1", ["eu"])


@pytest.mark.extended
def test_without_copies_the_client_must_be_told_of_the_buckets(target, tmp_path):
    target.options["CopyDownloads"] = False
    target.publish(image())
    assert DISK in mirrored(target.top / "ubuntu-data", tmp_path / "mirror", f"--mirror={target.top}/")


def test_the_copies_take_no_room_and_are_only_those_of_public_builds(target):
    target.options |= {"KeepPublic": 1, "CopyDownloads": False}
    target.publish(image())
    assert target.names("ubuntu-data") == ["mapping.json", "streams"]
    del target.options["CopyDownloads"]
    target.prune()
    assert (target.top / "ubuntu-data" / DISK).samefile(target.top / DISK)
    (target.top / "ubuntu-data/ubuntu-images-testing-us/notes").touch()
    target.publish(image(1))
    target.prune()
    assert target.names("ubuntu-data/ubuntu-images-testing-us") == ["notes", f"{DAILY}.1.img.zst"]


def test_a_lost_file_is_named_and_hides_no_other_build(target):
    target.publish(image())
    for folder in (target.top, target.top / "ubuntu-data"):
        (folder / DISK).unlink()
    _, failure = target.try_publish(image(1))
    assert failure.message.endswith(f"{DISK} is missing")
    assert f"{DAILY}.1" in target.document("mapping.json")["images"]
