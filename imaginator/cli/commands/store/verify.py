from collections.abc import Sequence

import click

from imaginator.cli.invocation import Invocation, check_store_exists
from imaginator.cli.parameters import json_option
from imaginator.cli.views.meters import open_meters
from imaginator.cli.views.text import answer, answer_json, count, named_reasons
from imaginator.errors import StoreError, UsageError
from imaginator.store.maintenance import repair as repairing
from imaginator.store.maintenance import verification
from imaginator.store.maintenance.verification import VerifiedStore
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.units import format_size


@click.command()
@click.option("--repair", is_flag=True, help="Rebuild the index, and save what is sound in damaged packs.")
@click.option("--from", "urls", metavar="URL", multiple=True, help="With --repair: refetch from this remote.")
@json_option
@click.pass_obj
def verify(invocation: Invocation, repair: bool, urls: Sequence[str], as_json: bool) -> None:
    """Rehash everything in the store, and name the damaged images.

    \b
    Example:
      imaginator verify --repair --from s3://images/team
    """
    if urls and not repair:
        raise UsageError("--from needs --repair")
    remotes = [open_remote(url) for url in urls]
    with invocation.store() as store, open_meters(as_json=invocation.logs_json) as progress:
        check_store_exists(store)
        report = (
            repairing.repair(store, remotes, progress) if repair else verification.verify(store, progress)
        )
    _show_verified(report, as_json)
    if not report.is_sound:
        hint = 'run "imaginator verify --repair", with "--from URL" if a remote has the images'
        if repair:
            hint = "repair --from a remote that has the images, build them with --no-cache, or delete them"
            hint = hint if report.damaged_images else 'set a damaged expiry again with "imaginator expire"'
        raise StoreError(f"the store {store.path} is damaged", hint)


def _show_verified(report: VerifiedStore, as_json: bool) -> None:
    if as_json:
        files = [{"path": path, "reason": reason} for path, reason in report.damaged_files.items()]
        damage = {"damaged_files": files, "damaged_images": named_reasons(report.damaged_images)}
        answer_json({"sound": report.is_sound, **report._asdict(), **damage})
        return
    for line in (*report.repairs, *report.damaged_files.values()):
        answer(line)
    for name, reason in report.damaged_images.items():
        answer(f"damaged image {name}: {reason}")
    state = "all sound" if report.is_sound else f"{count(len(report.damaged_images), 'image')} damaged"
    packs = f"{count(report.packs, 'pack')} ({format_size(report.size)})"
    answer(f"{count(report.images, 'image')} in {packs}: {state}")
