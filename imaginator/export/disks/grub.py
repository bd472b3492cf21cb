"""A disk that starts the image's own GRUB, laid out as `grub-install` would, so the machine can renew it."""

import re
import struct

from imaginator.errors import ExportError, TreeError
from imaginator.export.disks import fstab, grub_menu
from imaginator.export.disks.boot import (
    Architecture,
    Boot,
    BootIds,
    architecture_of,
    first_file,
    newest_kernel,
)
from imaginator.export.disks.esp import BootFiles
from imaginator.export.disks.grub_core import BIOS, MODULES, GrubCore, platform_files
from imaginator.export.os_release import os_release
from imaginator.export.request import ExportedImage
from imaginator.image import paths
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry
from imaginator.image.tree import Tree

DISK_DEFAULTS = b"/etc/default/grub.d/zz-disk.cfg"
_PACKAGED_ESP = b"/boot/efi/EFI"
_VENDOR = rb"[A-Za-z0-9_-]{1,64}"


def boot_of(image: ExportedImage, ids: BootIds) -> Boot | None:
    tree, architecture = image.tree, architecture_of(image.record)
    # Fedora and its relatives say grub2.
    is_grub2 = any(map(tree.find, (b"/boot/grub2", b"/usr/sbin/grub2-mkconfig", b"/usr/bin/grub2-mkconfig")))
    folder = "/boot/grub2" if is_grub2 and not tree.find(b"/usr/sbin/grub-mkconfig") else "/boot/grub"
    platforms = [architecture.grub_platform, *[BIOS] * (image.record.arch == "amd64")]
    cores = {it: GrubCore(tree, it, folder) for it in platforms if b"kernel.img" in platform_files(tree, it)}
    esp, warnings = _ready_made_loaders(image, architecture)
    if not esp and not cores:
        return None
    uefi_core = None if esp else cores.get(architecture.grub_platform)
    if esp or uefi_core:
        lines = f"search.fs_uuid {ids.root_file_system} root\nset prefix=($root){folder}\n"
        stub = f"{lines}configfile $prefix/grub.cfg\n".encode()
        esp |= {f"EFI/{vendor}/grub.cfg": stub for vendor in _vendors(tree, esp)}
    editor = TreeEditor(tree, tree.root.mtime)
    try:
        for core in cores.values():
            _copy_modules(editor, core)
        warnings += fstab.fit(editor, image, has_esp=bool(esp))
        editor.put_content(editor.make_way(DISK_DEFAULTS), _disk_defaults(architecture))
        warnings += grub_menu.put(editor, image, folder, ids)
    except TreeError as error:
        raise ExportError(f"cannot add GRUB to {image.record.name}: {error.message}") from error
    if folder == "/boot/grub2":
        warnings.append(
            f"a machine made from {image.record.name} boots a new kernel only after "
            f"`grub2-mkconfig -o {folder}/grub.cfg`"
        )
    root = editor.finish()
    menu = root.read(f"{folder}/grub.cfg".encode()) or b""
    return Boot(root, esp, uefi_core, cores.get(BIOS), menu, warnings)


def _ready_made_loaders(image: ExportedImage, architecture: Architecture) -> tuple[BootFiles, list[str]]:
    """The distribution's own GRUB for UEFI, behind its shim if both are signed."""
    tree, efi = image.tree, architecture.efi_name.encode()
    modules = b"%s/%s" % (MODULES, architecture.grub_platform.encode())
    vendors = [paths.join(_PACKAGED_ESP, name) for name in tree.children(tree.find(_PACKAGED_ESP))]

    def signed(folder: bytes, program: bytes) -> Entry | None:
        name = b"%s%s.efi" % (program, efi)
        places = (b"%s/%s.signed" % (folder, name), b"%s/%s" % (folder, name))
        found = (first_file(tree, path) for path in (*places, *(paths.join(it, name) for it in vendors)))
        return next((entry for entry in found if entry and _is_signed(tree, entry)), None)

    shim, grub = signed(b"/usr/lib/shim", b"shim"), signed(modules + b"-signed", b"grub")
    lacks = f"{image.record.name} has shim, but will not boot under Secure Boot"
    if shim and grub:
        files: BootFiles = {architecture.default_loader: shim, f"EFI/BOOT/grub{efi.decode()}.efi": grub}
        if key_manager := signed(b"/usr/lib/shim", b"mm"):
            files[f"EFI/BOOT/mm{efi.decode()}.efi"] = key_manager
        kernel = newest_kernel(image)
        # The signature of a gzipped kernel is out of sight.
        is_unsigned = next(tree.stream(kernel.file)).startswith(b"MZ") and not _is_signed(tree, kernel.file)
        return files, [f"{lacks}: kernel {kernel.version} is not signed"] * is_unsigned
    grub = grub or first_file(tree, b"%s/monolithic/grub%s.efi" % (modules, efi))
    warning = f"{lacks}: add grub-efi-{image.record.arch}-signed to package-list"
    return {architecture.default_loader: grub} if grub else {}, [warning] if shim else []


def _is_signed(tree: Tree, program: Entry) -> bool:
    """Whether the header of a 64-bit PE file names a table of certificates."""
    start = next(tree.stream(program))
    try:
        [header] = struct.unpack_from("<I", start, 0x3C)
        [certificates_size] = struct.unpack_from("<I", start, header + 172)
    except struct.error:
        return False
    return start.startswith(b"PE\0\0", header) and bool(certificates_size)


def _vendors(tree: Tree, loaders: BootFiles) -> list[str]:
    """Folders of EFI. A ready-made GRUB names the one it reads, and an upgrade looks for the system's."""
    names = [b"BOOT", os_release(tree).get("ID", "").encode()]
    for path, loader in loaders.items():
        if isinstance(loader, Entry) and (len(loaders) == 1 or "/grub" in path):
            names += re.findall(rb"\0/EFI/(%s)(?=\0)" % _VENDOR, b"".join(tree.stream(loader)))
    # FAT ignores case.
    return list({it.lower(): it.decode() for it in reversed(names) if re.fullmatch(_VENDOR, it)}.values())


def _copy_modules(editor: TreeEditor, core: GrubCore) -> None:
    """With no core.img: Debian's grub-pc would then fail an unattended upgrade, for want of a disk's name."""
    folder = editor.make_way(f"{core.folder}/{core.platform}".encode())
    editor.remove(folder)
    editor.remove(paths.join(paths.split(folder)[0], b"core.img"))
    editor.make_directories(folder)
    for name, path in platform_files(core.tree, core.platform).items():
        if name.endswith((b".mod", b".lst")):
            editor.graft(paths.join(folder, name), core.tree, path)


def _disk_defaults(architecture: Architecture) -> bytes:
    return (
        "# Came with the disk. Without it, update-grub would drop the serial console.\n"
        f'GRUB_CMDLINE_LINUX="{architecture.kernel_arguments} $GRUB_CMDLINE_LINUX"\n'
        "# The default is a graphical terminal, with which a machine that has no display may not boot.\n"
        'GRUB_TERMINAL_OUTPUT="${GRUB_TERMINAL_OUTPUT:-console}"\n'
    ).encode()
