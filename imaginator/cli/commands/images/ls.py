import os
import stat

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Name, json_option
from imaginator.cli.views.text import answer, answer_json
from imaginator.image import paths
from imaginator.image.browsing import entry_to_json, listing, lossless
from imaginator.image.entry import Entry, Kind
from imaginator.units import iso_time


@click.command()
@click.argument("image", type=Name())
@click.argument("path", default="/")
@click.option("-l", "long", is_flag=True, help="Show mode, owner, group, size and mtime.")
@click.option("-R", "recursive", is_flag=True, help="List all that is below, with full paths.")
@json_option
@click.pass_obj
def ls(invocation: Invocation, image: str, path: str, long: bool, recursive: bool, as_json: bool) -> None:
    """List a directory of an image.

    \b
    Example:
      imaginator ls app/web /etc/nginx -lR
    """
    with invocation.store() as store:
        tree = store.tree(store.find(image))
        entries = listing(tree, os.fsencode(path), recursive=recursive, follow_last=not long)
        if as_json:
            answer_json([{"path": lossless(found)} | entry_to_json(entry) for found, entry in entries])
            return
        for found, entry in entries:
            name = paths.shown(found if recursive else paths.split(found)[1])
            answer(_long_line(name, entry) if long else name)


def _long_line(name: str, entry: Entry) -> str:
    letter = "-" if entry.is_file else entry.kind.value.decode()
    mode = letter + stat.filemode(entry.mode)[1:] + ("+" if entry.xattrs else " ")
    is_device = entry.kind in (Kind.BLOCK_DEVICE, Kind.CHARACTER_DEVICE)
    size = "{},{}".format(*entry.device) if is_device else entry.size
    target = f" -> {paths.shown(entry.target)}" if entry.is_symlink else ""
    return f"{mode} {entry.uid:>5} {entry.gid:>5} {size:>10} {iso_time(entry.mtime)} {name}{target}"
