"""Sends images to remotes: first the objects that each lacks, then the records, sources first."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from imaginator.deadline import Deadline
from imaginator.errors import StoreError, UsageError
from imaginator.image.record import NOTHING, Record
from imaginator.progress import Notice, Progress, silent
from imaginator.store.errors import trying_to
from imaginator.store.journals.signatures import JournalSigner
from imaginator.store.names import key_and_stamp
from imaginator.store.remotes.push.decisions import DecisionPush
from imaginator.store.remotes.push.file_push import FilePush
from imaginator.store.remotes.push.outgoing import Outgoing, Push, gather
from imaginator.store.remotes.remote import Remote
from imaginator.store.remotes.transfer import Transfer, TransferError
from imaginator.store.store import Store


def push(
    store: Store,
    remotes: Sequence[Remote],
    records: Iterable[Record],
    progress: Progress = silent,
    deadline: Deadline | None = None,
    *,
    with_sources: bool = True,
    unread: Sequence[StoreError] = (),
    channels: Mapping[str, Collection[str]] = NOTHING,
    signer: JournalSigner | None = None,
    named: Collection[str] = (),
) -> list[Transfer]:
    """To all remotes at once. A remote or an image that fails stops no other, and ends in `TransferError`.

    `unread` are the errors of records that the caller would have given too. `channels` are by stream, and
    their images must be among `records`. `named` are the images that the user gave by their full names.
    """
    if signer:
        check_can_be_signed(remotes)
    limit = deadline or Deadline()

    def send(each: Push, remote: Remote, images: list[Outgoing]) -> None:
        if remote.is_imageserver:
            each.run()
            return
        decisions = DecisionPush(store, remote, signer, progress)
        decisions.before_images(images)
        each.run()
        if each.transfer:
            there = {*each.transfer.copied, *each.transfer.present}
            decisions.after_images([it for it in images if it.record.name in there], channels)
            each.errors += decisions.errors

    with trying_to(f"read {store.path}"), store.keeping_objects(limit, progress):
        names = [it.name for it in records if it.name in named or not _would_hide(store, it, progress)]
        images, damage = gather(store, names, with_sources)
        images = [image._replace(is_named=image.record.name in named) for image in images]
        working = [remote.working(progress, limit) for remote in remotes]
        pushes = [_kind_of_push(remote)(store, remote, images, progress, limit) for remote in working]
        pairs = zip(pushes, working, strict=True)
        _run_together([functools.partial(send, each, remote, images) for each, remote in pairs], limit)
    transfers = [each.transfer for each in pushes if each.transfer]
    errors = [
        *unread,
        *damage,
        *(error for each in pushes for error in (*each.damage.values(), *each.errors)),
    ]
    if errors:
        # What is damaged here is so for every remote.
        raise TransferError([*{error.message: error for error in errors}.values()], transfers)
    return transfers


def _would_hide(store: Store, record: Record, progress: Progress) -> bool:
    """A remote goes by names, so there an image that was overtaken here would come after newer ones."""
    key, stamp = key_and_stamp(record.name)
    order = store.layout.commit_order(key)
    if stamp not in order.overtaken:
        return False
    newest = max(
        (it for it in store.index.stamps(key) if store.layout.record(key, it).exists()),
        key=order.place,
        default=stamp,
    )
    if newest < stamp:
        progress(Notice(f"warning: passing over {record.name}, which is dated after a newer image"))
    return newest < stamp


def check_can_be_signed(remotes: Iterable[Remote]) -> None:
    for remote in remotes:
        if remote.is_imageserver:
            raise UsageError(
                f"{remote} is an imageserver, which keeps no signatures", "push to it without --sign"
            )


def _kind_of_push(remote: Remote) -> type[Push]:
    if remote.is_imageserver:
        from imaginator.store.remotes.dominator.pushing import DominatorPush

        return DominatorPush
    if not remote.is_server:
        return FilePush
    from imaginator.store.remotes.push.server_push import ServerPush

    return ServerPush


def _run_together(tasks: Sequence[Callable[[], None]], deadline: Deadline) -> None:
    if len(tasks) < 2:
        for task in tasks:
            task()
        return
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(len(tasks)) as pool:
        try:
            for future in [pool.submit(task) for task in tasks]:
                future.result()
        except KeyboardInterrupt:
            deadline.cancel()
            raise
