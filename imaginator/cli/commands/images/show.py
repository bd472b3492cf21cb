from collections.abc import Iterable

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Name, json_option
from imaginator.cli.views.text import answer_json, count, printable_table
from imaginator.image.descriptions import Lifetime, age, described, time_left
from imaginator.image.record import Origin
from imaginator.store.journals.descriptions import StreamStandings
from imaginator.units import format_size


@click.command()
@click.argument("image", type=Name())
@click.option("--packages", is_flag=True, help="List the packages too.")
@json_option
@click.pass_obj
def show(invocation: Invocation, image: str, packages: bool, as_json: bool) -> None:
    """Describe an image. A stream's name means its newest.

    \b
    Example:
      imaginator show app/web --json
    """
    with invocation.store() as store:
        record, is_retired = store.find_even_retired(image)
        is_newest = store.never_expiring(record.stream, record.arch) == record.name
        lifetime = Lifetime(store.expiry(record), is_newest)
        standing = StreamStandings(store.view(record.stream)).of(record)
    fields = described(record, lifetime, standing) | {"retired": is_retired}
    if as_json:
        answer_json(fields)
        return
    sections: dict[str, Iterable[str]] = {
        "image": [record.name],
        "status": [*standing.marks(), *(["its files have been collected"] if is_retired else [])],
        "source": [record.source_image or "none"],
        "copied from": [donor.name for donor in record.copied_from],
        "downloads": [f"{it.to} from {it.url}" for it in record.downloads],
        "created": [f"{fields['created']} ({age(record.created)} ago)"],
        "confirmed": [f"{age(record.confirmed)} ago" if record.confirmed else "never"],
        "expires": ["never" if lifetime.expires is None else f"{fields['expires']} ({time_left(lifetime)})"],
        "origin": _origin(record.origin) if record.origin else [],
        "digest": [record.digest.hex()],
        "arch": [record.arch],
        "size": [f"{format_size(record.root.size)} in {count(record.root.paths, 'path')}"],
        "variables": map("=".join, record.variables.items()),
        "tags": map("=".join, record.tags.items()),
        "filter": ["none"] if record.filter is None else record.filter or ["empty"],
        "triggers": [f"{trigger.service}: {' '.join(trigger.match_lines)}" for trigger in record.triggers],
        "computed": [f"{file.filename} from {file.source}" for file in record.computed_files],
        "owners": [*record.owners.users, *(f"group {group}" for group in record.owners.groups)],
        "packages": [
            str(len(record.packages)),
            *(f"{p.name} {p.version}" for p in record.packages if packages),
        ],
    }
    printable_table(
        [["" if at else title, line] for title, lines in sections.items() for at, line in enumerate(lines)]
    )


def _origin(origin: Origin) -> list[str]:
    branch = f" on {origin.branch}" if origin.branch else ""
    dirty = ", dirty: with changes that were not committed" if origin.dirty else ""
    return [origin.url or "a local repository", f"{origin.commit or 'no commit'}{branch}{dirty}"]
