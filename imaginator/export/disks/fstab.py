"""Makes an image's /etc/fstab true of a disk with GRUB."""

import re

from imaginator.export.request import ExportedImage
from imaginator.image.editor import TreeEditor
from imaginator.image.filter import PathFilter

_PATH = b"/etc/fstab"
_ROOT = rb"/dev/root|(?:PART)?LABEL=\"?root\"?|/dev/disk/by-(?:part)?label/root"
_ESP = rb"(?:PART)?LABEL=\"?ESP\"?|/dev/disk/by-(?:part)?label/ESP"
_ROOT_LINE = b"PARTLABEL=root / ext4 defaults 0 1"
# Mounted, so that an upgrade of GRUB or shim reaches it.
_ESP_LINE = b"PARTLABEL=ESP /boot/efi vfat umask=0077,nofail 0 0"


def fit(editor: TreeEditor, image: ExportedImage, has_esp: bool) -> list[str]:
    """A line that puts another disk's partition at /, /boot or /boot/efi would stop the boot."""
    before = image.tree.read(_PATH) or b""
    missing = {b"/": _ROOT_LINE} | ({b"/boot/efi": _ESP_LINE} if has_esp else {})
    lines, foreign = [], []
    for line in before.removeprefix(b"\xef\xbb\xbf").splitlines():
        source, place, kind, *_ = *line.split(), b"", b"", b""
        place = place.rstrip(b"/") or place
        if not source.startswith(b"#") and place in (b"/", b"/boot", b"/boot/efi", b"/efi"):
            is_root = place == b"/" and re.fullmatch(_ROOT, source)
            if is_root or (has_esp and place.endswith(b"/efi") and re.fullmatch(_ESP, source)):
                missing.pop(place, None)
            else:
                foreign.append(place.decode())
                if place == b"/" and kind in (b"ext4", b"auto"):  # Its options still hold.
                    missing[place] = line.replace(source, b"PARTLABEL=root", 1)
                line = b"# Not on this disk: " + line
        lines.append(line)
    if has_esp:
        editor.make_directories(b"/boot/efi")
    if foreign or missing:
        path = editor.make_way(editor.resolve(_PATH))
        content = b"".join(line + b"\n" for line in (*lines, *missing.values()))
        editor.put_content(path, content, old if (old := editor.get(path)) and old.is_file else 0o644)
    if not foreign or PathFilter(image.record.filter or ()).covers(_PATH):
        return []
    return [
        f"/etc/fstab of {image.record.name} names another disk's partition for {' and '.join(foreign)}. "
        "The disk's copy is corrected, but a patch would undo that: add /etc/fstab to the filter"
    ]
