"""Trees with a stand-in for a kernel and a loader, and their disks."""

from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.export import formats
from imaginator.export.request import ExportedImage, ExportOptions, ExportRequest
from tests.trees import draft_of, tree_of

LOADER = "/usr/lib/systemd/boot/efi/systemd-bootx64.efi"
BOOT = {"/boot/vmlinuz-6.1.0-9": b"kernel", "/boot/initrd.img-6.1.0-9": b"initrd", LOADER: b"loader"}


def bootable(items=None, base=None):
    return tree_of(BOOT | (items or {}), base)


def real_grub(*platforms):
    """This machine's modules, without the loaders that Debian has made of them."""
    files = (path for platform in platforms for path in Path("/usr/lib/grub", platform).iterdir())
    return {str(path): path.read_bytes() for path in files if path.is_file()}


def record_of(tree, arch="amd64"):
    return draft_of(tree)._replace(name="app/2026-01-01:00:00:00", arch=arch)


def export(tree, destination, form=None, *, size=None, arch="amd64", deadline=None):
    image = ExportedImage(record_of(tree, arch), tree)
    formats.write(ExportRequest(image, destination, deadline or Deadline(), ExportOptions(size=size)), form)
    return destination
