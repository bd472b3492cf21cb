"""An AMI's boot mode is read from its disk, since a promotion has nothing else."""

import pytest

from tests.export.disks.images import LOADER, real_grub
from tests.publish.ubuntu.builds import DAILY, Target, image

pytestmark = pytest.mark.extended


@pytest.mark.parametrize(
    ("platforms", "mode"), [(["i386-pc"], "legacy-bios"), (["i386-pc", "x86_64-efi"], "uefi-preferred")]
)
def test_an_ami_boots_as_its_disk_can(tmp_path, aws, platforms, mode):
    target = Target(tmp_path, AmiRegions=["us-east-1"], DiskSize=120 << 20)
    target.publish(image(files=real_grub(*platforms) | {LOADER: None}))
    target.promote(DAILY, "release")
    assert [request.fields["BootMode"] for request in aws.made("RegisterImage")] == [mode, mode]
