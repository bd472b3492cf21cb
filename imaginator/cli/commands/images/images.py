import functools
from typing import Any

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Name, json_option
from imaginator.cli.views.text import answer, answer_json, count, printable_table, say
from imaginator.errors import StoreError, UsageError
from imaginator.image.descriptions import Lifetime, Standing, age, listed, time_left
from imaginator.image.record import Record
from imaginator.store.journals.descriptions import StreamStandings
from imaginator.units import format_size


@click.command()
@click.argument("stream", type=Name(), required=False)
@click.option("--summary", is_flag=True, help="Print only what the whole store holds and saves.")
@json_option
@click.pass_obj
def images(invocation: Invocation, stream: str | None, summary: bool, as_json: bool) -> None:
    """List the stored images, oldest first within each stream.

    \b
    Example:
      imaginator images app/web
    """
    if summary and stream:
        raise UsageError("--summary is about the whole store, whose streams share files", "leave out STREAM")
    rows: list[Any] = []
    damage: list[StoreError] = []
    number = size = 0
    with invocation.store() as store:
        newest = functools.cache(store.never_expiring)
        standings = functools.cache(lambda name: StreamStandings(store.view(name)))
        for record in store.images(stream, damage.append):
            number, size = number + 1, size + record.root.size
            if summary:
                continue
            try:
                lifetime = Lifetime(store.expiry(record), newest(record.stream, record.arch) == record.name)
                standing = standings(record.stream).of(record)
            except StoreError as error:
                damage.append(error)
            else:
                rows.append((listed if as_json else _row)(record, lifetime, standing))
        if as_json and summary:
            used = store.disk_usage()
            answer_json({"images": number, "size": size, "disk_usage": used, "saved": max(0, size - used)})
        elif as_json:
            answer_json(rows)
        elif not number and not damage:
            say(f"{invocation.store_directory} has no images" + (f" of {stream}" if stream else ""))
        else:
            _print_rows(rows)
            # Measuring the store takes longer with every image, of whatever stream.
            if not stream:
                answer(("\n" if rows else "") + _savings(number, size, store.disk_usage()))
    if damage:
        raise StoreError("\n".join(error.message for error in damage), damage[0].hint)


def _print_rows(rows: list[list[str]]) -> None:
    table = [["IMAGE", "ARCH", "AGE", "SIZE", "SOURCE", "EXPIRES", "STATUS", "VARIABLES"], *rows]
    shown = [at for at in range(len(table[0])) if at < 6 or any(row[at] != "-" for row in rows)]
    printable_table([[row[at] for at in shown] for row in table] if rows else [])


def _row(record: Record, lifetime: Lifetime, standing: Standing) -> list[str]:
    size, source = format_size(record.root.size), record.source_image or "-"
    variables = " ".join(map("=".join, record.variables.items())) or "-"
    status = "; ".join(standing.marks()) or "-"
    return [
        record.name,
        record.arch,
        age(record.created),
        size,
        source,
        time_left(lifetime),
        status,
        variables,
    ]


def _savings(number: int, size: int, used: int) -> str:
    text = f"{count(number, 'image')} of {format_size(size)} in {format_size(used)} on disk"
    return (
        f"{text}: {format_size(size - used)} ({100 * (size - used) // size}%) saved" if size > used else text
    )
