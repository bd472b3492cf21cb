"""What metal-hammer, which installs a release on a machine, needs of an image and loses of it."""

from collections.abc import Callable, Iterator

from imaginator.export.request import ExportedImage
from imaginator.image import paths
from imaginator.image.entry import Entry

_INSTALLERS = (b"/install-go", b"/install.sh")
"""It runs the first that exists."""
_MOST_NAMED = 3
_LOSSES: dict[str, Callable[[Entry], bool]] = {
    "owners other than root": lambda entry: bool(entry.uid or entry.gid),
    "capabilities, ACLs and other xattrs": lambda entry: bool(entry.xattrs),
    "modes of directories": lambda entry: entry.is_directory and entry.mode != 0o755,
    "devices and FIFOs": lambda entry: not (entry.is_directory or entry.is_file or entry.is_symlink),
}


def warnings_for(image: ExportedImage) -> Iterator[str]:
    name, tree = image.record.name, image.tree
    installer = next(filter(None, map(tree.find, _INSTALLERS)), None)
    if not (installer and installer.is_file and installer.mode & 0o111):
        yield (
            f"{name} has no executable /install.sh or /install-go, "
            "so metal-hammer would fail after it has formatted the machine's disk"
        )
    entries = [(path, entry) for path, entry in tree.walk() if path != paths.ROOT]
    losses = []
    for what, is_lost in _LOSSES.items():
        if lost := [path for path, entry in entries if is_lost(entry)]:
            more = f" and {len(lost) - _MOST_NAMED} more" if len(lost) > _MOST_NAMED else ""
            losses.append(f"{what} ({', '.join(map(paths.shown, lost[:_MOST_NAMED]))}{more})")
    if losses:
        yield f"metal-hammer drops these of {name}, so its installer must restore them: {'; '.join(losses)}"
