import os

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Name, json_option
from imaginator.cli.views.text import answer, answer_json
from imaginator.engine.disk_usage import DEFAULT_DEPTH, Share, disk_usage
from imaginator.export.request import sources_of
from imaginator.image import paths
from imaginator.image.browsing import lossless
from imaginator.quoting import printable
from imaginator.units import format_size


@click.command()
@click.argument("image", type=Name())
@click.argument("path", default="/")
@click.option(
    "--depth", type=click.IntRange(1), default=DEFAULT_DEPTH, show_default=True, help="Levels of directories."
)
@click.option("--top", type=click.IntRange(1), default=10, show_default=True, help="Lines for each list.")
@json_option
@click.pass_obj
def du(invocation: Invocation, image: str, path: str, depth: int, top: int, as_json: bool) -> None:
    """Say why an image is large: by directory, package and stream.

    \b
    Example:
      imaginator du app/web /usr --depth 2
    """
    with invocation.store() as store:
        record = store.find(image)
        chain = [(source.record, source.tree) for source in sources_of(store, record)]
        usage = disk_usage([*chain, (record, store.tree(record))], os.fsencode(path), depth)
    lists = {"directories": usage.directories, "packages": usage.packages, "streams": usage.streams}
    if as_json:
        shares = {title: [share._asdict() for share in shares] for title, shares in lists.items()}
        answer_json({"image": record.name, "path": lossless(usage.path), "size": usage.size, **shares})
        return
    answer(f"{format_size(usage.size)} in {paths.shown(usage.path)} of {printable(record.name)}")
    for title, found in lists.items() if usage.size else ():
        rest = (
            [Share(f"({len(found) - top} more)", sum(it.size for it in found[top:]))] if found[top:] else []
        )
        answer(f"{title}:")
        for name, size in (*found[:top], *rest):
            shown = "(no package)" if name is None else paths.shown(os.fsencode(name))
            answer(f"  {format_size(size):>8} {size / usage.size:>4.0%}  {shown}")
