"""Nova starts a guest with the firmware that the image names."""

import pytest

from imaginator.publish import layouts
from tests.export.disks.images import LOADER, real_grub
from tests.publish.glance.clouds import image
from tests.trees import tree_of

pytestmark = pytest.mark.extended


@pytest.mark.parametrize(
    ("platforms", "firmware"), [(["i386-pc"], "bios"), (["i386-pc", "x86_64-efi"], "uefi")]
)
def test_only_a_disk_that_uefi_cannot_boot_asks_for_a_bios(publish_request, front, platforms, firmware):
    plain = image()
    with_grub = plain._replace(tree=tree_of(real_grub(*platforms) | {LOADER: b""}, plain.tree))
    list(layouts.publish(publish_request(with_grub)))
    assert [there["hw_firmware_type"] for there in front.images()] == [firmware]
