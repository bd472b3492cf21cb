"""Images with their sources, made from trees, for the formats that have a layer for each."""

import subprocess

from imaginator.export.request import ExportedImage
from imaginator.image.editor import TreeEditor
from imaginator.image.record import Record
from tests.trees import MTIME, listing, read_tree


def image_of(tree, stream="app", source=None, *, second=0, arch="amd64", container=None, **fields):
    record = Record(
        stream,
        tree.root,
        arch,
        source_image=source and source.record.name,
        extra={} if container is None else {"Container": container},
        name=f"{stream}/2023-11-14:22:13:{second:02}",
        created=MTIME - 20 + second,
        **fields,
    )
    return ExportedImage(record, tree, [*source.sources, source._replace(sources=())] if source else ())


def chain_of(*trees):
    image = None
    for number, tree in enumerate(trees):
        image = image_of(tree, f"level-{number}", image)
    return image


def without(tree, *paths):
    editor = TreeEditor(tree, MTIME)
    for path in paths:
        editor.remove(path)
    return editor.finish()


def unpacked_by_umoci(layout, tag="latest"):
    root = layout.with_name(f"{layout.name}.root")
    subprocess.run(["umoci", "raw", "unpack", "--image", f"{layout}:{tag}", root], check=True)
    return read_tree(root)


def as_go_reads(tree):
    """Its listing, less the xattrs without a value, which Go's tar reader drops."""
    return {
        path: entry._replace(xattrs=tuple(pair for pair in entry.xattrs if pair[1]))
        for path, entry in listing(tree).items()
    }
