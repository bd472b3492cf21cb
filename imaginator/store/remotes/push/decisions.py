"""What a push exchanges besides images: revocations go both ways, and channels go when they are named."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping

from imaginator.errors import StoreError
from imaginator.progress import Notice, Progress
from imaginator.store.journals.exchange import later_revocations, moves_to_push, other_news
from imaginator.store.journals.following import channel_image
from imaginator.store.journals.journal import Decision, Journal
from imaginator.store.journals.signatures import (
    JournalSigner,
    SignedImage,
    Trust,
    needs_signing,
    signed_state,
)
from imaginator.store.names import stream_key
from imaginator.store.remotes.pull.decisions import take_decisions
from imaginator.store.remotes.push.outgoing import Outgoing
from imaginator.store.remotes.remote import Remote, confirmation_of
from imaginator.store.store import Store


class DecisionPush:
    """To one remote."""

    def __init__(
        self, store: Store, remote: Remote, signer: JournalSigner | None, progress: Progress
    ) -> None:
        self.errors: list[StoreError] = []
        self._store, self._remote, self._signer, self._progress = store, remote, signer, progress

    def before_images(self, images: Collection[Outgoing]) -> None:
        """So that a revoked image is never there without its revocation. `after_images` reports failures."""
        for stream in {image.record.stream for image in images}:
            with contextlib.suppress(StoreError):
                if self._store.has_journal(stream) and self._store.journal(stream).revocations:
                    self._remote.create()
                    self._send(stream, later_revocations)

    def after_images(self, images: Collection[Outgoing], channels: Mapping[str, Collection[str]]) -> None:
        """`images` are those that the remote has now. `channels` are by stream."""
        for stream in sorted({*channels, *(image.record.stream for image in images)}):
            own = [image for image in images if image.record.stream == stream]
            matters = stream in channels or any(image.is_asked_for for image in own)
            with self._reporting(stream, matters):
                self._exchange(stream, own, channels.get(stream, ()), matters)

    def after_publishing(self, streams: Collection[str]) -> None:
        """So that the remote's `gc` spares the releases too."""
        for stream in sorted(streams):
            with self._reporting(stream, matters=False):
                self._send(stream, other_news)

    def _exchange(
        self, stream: str, images: list[Outgoing], channels: Collection[str], matters: bool
    ) -> None:
        store, remote, signer = self._store, self._remote, self._signer
        if store.has_journal(stream):
            with self._reporting(stream, matters):
                self._send(stream, later_revocations)
            with self._reporting(stream, matters=False):
                self._send(stream, other_news)
        for channel in channels:
            with self._reporting(stream, matters=True):
                self._send_channel(stream, channel)
        if stream_key(stream) in remote.journal_numbers:
            theirs = remote.listed_journal(stream)
            # What the store learns here, the next push would sign.
            learnt = Trust([signer.key], None).signed_part(theirs, remote.url) if signer else theirs
            with self._reporting(stream, matters=False):
                take_decisions(store, learnt)
        if signer:
            self._sign(stream, images, signer)

    def _send(self, stream: str, news: Callable[[Journal, Journal], list[Decision]]) -> None:
        ours = self._store.journal(stream)
        if news(ours, Journal(stream)):
            self._remote.update_journal(stream, lambda theirs: theirs.adding(news(ours, theirs)))

    def _send_channel(self, stream: str, channel: str) -> None:
        ours, remote = self._store.journal(stream), self._remote

        def change(theirs: Journal) -> Journal:
            moved = theirs.adding(moves_to_push(ours, theirs, [channel], remote.url))
            if moved != theirs and moved.stack(channel):
                found = channel_image(moved, channel, remote.view(stream).candidate)
                if not found.name:
                    raise StoreError(f"{stream}@{channel} is not pushed to {remote}: {found.notes[-1]}")
            return moved

        with remote.keeping(move.image for move in ours.stack(channel)):
            remote.update_journal(stream, change)

    def _sign(self, stream: str, images: list[Outgoing], signer: JournalSigner) -> None:
        ours, remote = self._store.journal(stream), self._remote
        records = [SignedImage.of(it.record, it.encoded, confirmation_of(it.latest)) for it in images]
        journal = remote.update_journal(
            stream, lambda theirs: signer.sign(theirs, remote.view(stream), ours.decisions, records)
        )
        signed = {it.id for it in signed_state(journal, signer.key).decisions}
        latest = {it.channel or it.image: it for it in journal.decisions if needs_signing(it)}
        for it in latest.values():
            if it.id not in signed:
                what = f"{it.action} {stream}@{it.channel}" if it.channel else f"{it.action} {it.image}"
                self._progress(
                    Notice(f'warning: {remote} has "{what}" by {it.who}, which this key has not signed')
                )

    @contextlib.contextmanager
    def _reporting(self, stream: str, matters: bool) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            if matters:
                self.errors.append(error)
            else:
                self._progress(Notice(f"the journal of {stream} is left as it is: {error.message}"))
