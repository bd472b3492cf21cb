import time
from collections.abc import Sequence

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Duration, images_argument
from imaginator.cli.views.text import answer
from imaginator.errors import UsageError
from imaginator.units import iso_time


@click.command()
@images_argument
@click.option("--in", "duration", type=Duration(), help="From now. 0 means at the next gc.")
@click.option("--never", is_flag=True, help="Keep the images, whatever the keep rules say.")
@click.pass_obj
def expire(invocation: Invocation, images: Sequence[str], duration: float | None, never: bool) -> None:
    """Set when gc may remove images. A stream's name means its newest.

    \b
    Example:
      imaginator expire app/web/2025-01-31:09:00:00 --in 7d
    """
    if never == (duration is not None):
        raise UsageError("give either --in DURATION or --never")
    expires = None if duration is None else time.time() + duration
    with invocation.store() as store:
        for record in [store.find(image) for image in images]:
            store.set_expiry(record, expires)
            if expires is None:
                answer(f"{record.name} never expires")
                continue
            is_newest = store.never_expiring(record.stream, record.arch) == record.name
            proviso = f", once its stream has a newer image for {record.arch}" if is_newest else ""
            answer(f"{record.name} expires at {iso_time(expires)}{proviso}")
