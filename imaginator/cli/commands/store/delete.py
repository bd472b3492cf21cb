from collections.abc import Sequence

import click

from imaginator.cli.deciding import this_user
from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import images_argument
from imaginator.cli.views.text import answer
from imaginator.store.maintenance.deletion import plan_deletion


@click.command()
@images_argument
@click.option("--force", is_flag=True, help="Even if other images were built on them.")
@click.pass_obj
def delete(invocation: Invocation, images: Sequence[str], force: bool) -> None:
    """Remove images now; gc then frees their space. A stream's name means its newest.

    \b
    Example:
      imaginator delete app/web/2025-01-31:09:00:00
    """
    with invocation.store() as store:
        for name in plan_deletion(store, images, force=force):
            store.delete(name, this_user())
            answer(f"deleted {name}")
