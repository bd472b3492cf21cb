import codecs
import json
import os
import sys
from collections.abc import Iterable, Iterator

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Name, json_option
from imaginator.cli.views.text import answer_content, say
from imaginator.image import paths
from imaginator.image.browsing import lossless, regular_file
from imaginator.image.entry import Entry
from imaginator.image.tree import Tree


@click.command()
@click.argument("image", type=Name())
@click.argument("wanted", metavar="PATH...", nargs=-1, required=True)
@json_option
@click.pass_obj
def cat(invocation: Invocation, image: str, wanted: tuple[str, ...], as_json: bool) -> None:
    """Print files of an image. Links are followed inside it.

    \b
    Example:
      imaginator cat app/web /etc/os-release
    """
    with invocation.store() as store:
        record = store.find(image)
        tree = store.tree(record)
        files = [regular_file(tree, os.fsencode(path)) for path in wanted]
        for path, _ in files:
            if any(computed.filename == lossless(path) for computed in record.computed_files):
                say(f"warning: {paths.shown(path)} is a computed file, so the image has no content for it")
        if as_json:
            sys.stdout.writelines(_files_as_json(tree, files))
            return
        answer_content(chunk for _, entry in files for chunk in tree.stream(entry))


def _files_as_json(tree: Tree, files: Iterable[tuple[bytes, Entry]]) -> Iterator[str]:
    """In pieces, since a file may be larger than memory."""
    yield "["
    for number, (path, entry) in enumerate(files):
        yield f'{"," if number else ""}\n  {{"path": {json.dumps(lossless(path))}, "content": "'
        for text in codecs.iterdecode(tree.stream(entry), "utf-8", "surrogateescape"):
            yield json.dumps(text)[1:-1]
        yield '"}'
    yield "\n]\n"
