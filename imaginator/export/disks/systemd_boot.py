"""A disk that starts systemd-boot, which finds the newest kernel and its arguments beside it."""

import re

from imaginator.errors import ExportError
from imaginator.export.disks.boot import Boot, BootIds, architecture_of, first_file, newest_kernel
from imaginator.export.disks.esp import BootFiles
from imaginator.export.request import ExportedImage
from imaginator.image import paths
from imaginator.image.tree import Tree

_ARGUMENT_FILES = (b"/etc/kernel/cmdline", b"/usr/lib/kernel/cmdline")
# The kernel keeps 2,048 bytes, and the loader adds the initrd's path.
_LONGEST_COMMAND_LINE = 2000
_GZIP_MAGIC = b"\x1f\x8b"


def boot_of(image: ExportedImage, ids: BootIds) -> Boot | None:
    architecture = architecture_of(image.record)
    path = f"/usr/lib/systemd/boot/efi/systemd-boot{architecture.efi_name}.efi"
    if not (loader := first_file(image.tree, path.encode())):
        return None
    kernel = newest_kernel(image)
    if next(image.tree.stream(kernel.file)).startswith(_GZIP_MAGIC):
        raise ExportError(
            f"kernel {kernel.version} of {image.record.name} is a gzip file, which firmware cannot start",
            hint="decompress it in a script of the manifest",
        )
    files: BootFiles = {architecture.default_loader: loader, "image/linux": kernel.file}
    lines = ["title Linux", f"version {kernel.version}", "linux /image/linux"]
    if kernel.initrd:
        files["image/initrd"] = kernel.initrd
        lines.append("initrd /image/initrd")
    ours = f"root=PARTUUID={ids.root_partition} {architecture.kernel_arguments}"
    lines.append(f"options {_command_line(image.tree, ours)}")
    files["loader/loader.conf"] = b"timeout 0\n"
    files["loader/entries/image.conf"] = "".join(f"{line}\n" for line in lines).encode()
    return Boot(image.tree, files)


def _command_line(tree: Tree, ours: str) -> str:
    path = next((path for path in _ARGUMENT_FILES if (entry := tree.find(path)) and entry.is_file), None)
    if path is None:
        return ours
    content = tree.read(path)
    lines = (line.strip() for line in (content or b"").removeprefix(b"\xef\xbb\xbf").splitlines())
    theirs = b" ".join(line for line in lines if line and not line.startswith(b"#")).replace(b"\t", b" ")
    if not re.fullmatch(rb"[ -~]*", theirs):
        raise ExportError(f"the kernel arguments in {paths.shown(path)} are not all printable ASCII")
    room = _LONGEST_COMMAND_LINE - len(ours) - 1
    if content is None or len(theirs) > room:
        raise ExportError(f"the kernel arguments in {paths.shown(path)} take more than {room} bytes")
    return f"{ours} {theirs.decode()}".rstrip()
