"""Moves channels and revokes images, in a store or on a remote."""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from imaginator.errors import StoreError, UsageError
from imaginator.image.record import NOTHING, Record
from imaginator.progress import Progress, silent
from imaginator.store.journals.following import (
    ImagePlace,
    StreamView,
    WithdrawnError,
    channel_image,
    follow,
    no_such_channel,
    revoked_because,
    split_channel,
)
from imaginator.store.journals.journal import (
    CLOSE,
    MAX_TEXT,
    RESTORE,
    REVOKE,
    ROLLBACK,
    SET,
    Candidate,
    Decision,
    Journal,
)
from imaginator.store.names import split_name

if TYPE_CHECKING:
    from imaginator.store.journals.signatures import JournalSigner


class RefusedDecisionError(StoreError):
    """It does not fit the state that the stream is in, or is in by now."""


class Author(NamedTuple):
    who: str
    reason: str = ""
    signer: "JournalSigner | None" = None

    def decides(self, action: str, **fields: Any) -> Decision:
        if len(self.reason) > MAX_TEXT or not self.reason.isprintable():
            raise UsageError(f"a reason is one line of at most {MAX_TEXT} characters")
        return Decision.now(action, who=self.who, reason=self.reason, **fields)


class Move(NamedTuple):
    channel: str
    """As STREAM@NAME."""
    old: str | None
    new: str | None


def set_channel(
    place: ImagePlace,
    reference: str,
    image: str,
    author: Author,
    *,
    expected: str | None = None,
    details: Mapping[str, Any] = NOTHING,
    progress: Progress = silent,
) -> Move:
    """With `expected`, only if the channel gives that image now. Empty stands for none."""
    view, channel = channel_of(place, reference)
    record = follow(place, image, silent if split_name(image) else progress)
    if record.stream != view.journal.stream:
        raise UsageError(f"{record.name} is not an image of {view.journal.stream}")
    decision = author.decides(SET, channel=channel, image=record.name, details=details)
    _check_others_have_an_image(view.journal, decision, reference)
    return _move(place, view, decision, author, expected)


def pause_channel(place: ImagePlace, reference: str, author: Author, *, paused: bool) -> Move:
    """Resuming is always a new move, since a server counts a roll-out's failures from the last one."""
    view, channel = channel_of(place, reference)
    if not (stack := view.journal.stack(channel)):
        raise no_such_channel(place, view.journal, channel)
    details = {"percent": stack[0].percent} | ({"paused": True} if paused else {"resumed": int(time.time())})
    decision = author.decides(SET, channel=channel, image=stack[0].image, details=details)
    _check_others_have_an_image(view.journal, decision, reference)
    return _move(place, view, decision, author, None)


def _check_others_have_an_image(journal: Journal, move: Decision, reference: str) -> None:
    others = (it for it in journal.stack(move.channel) if it.image != move.image and it.is_for_all)
    if not move.is_for_all and not any(others):
        raise RefusedDecisionError(
            f"{reference} has no earlier image for the machines that would not get {move.image}",
            "set it to the image that they have first",
        )


def roll_back(place: ImagePlace, reference: str, author: Author, *, expected: str | None = None) -> Move:
    """To the image before. Another rollback goes further back, and never forward again."""
    view, channel = channel_of(place, reference)
    journal = view.journal
    if not (stack := journal.stack(channel)):
        raise no_such_channel(place, journal, channel)
    names = [move.image for move in stack]
    current = channel_image(journal, channel, view.candidate).name or names[0]
    for name in names[names.index(current) :]:
        was_for_all = any(move.image == name and move.is_for_all for move in stack)
        if (
            name != current
            and was_for_all
            and (image := view.candidate(name))
            and not journal.revocation_of(image)
        ):
            return _move(place, view, author.decides(ROLLBACK, channel=channel, image=name), author, expected)
    raise RefusedDecisionError(
        f"{reference} has no image before {current} that is still there and not revoked",
        'name one with "imaginator channel set"',
    )


def close_channel(place: ImagePlace, reference: str, author: Author) -> Move:
    view, channel = channel_of(place, reference)
    if not view.journal.stack(channel):
        raise no_such_channel(place, view.journal, channel)
    return _move(place, view, author.decides(CLOSE, channel=channel), author, None)


def revoke(place: ImagePlace, record: Record, author: Author) -> None:
    if not author.reason.strip():
        raise UsageError("a revocation needs a reason", "followers are shown it")
    decision = author.decides(REVOKE, image=record.name, content=Candidate.of(record).content)
    _decide(place, record.stream, [decision], author)


def restore(place: ImagePlace, name: str, author: Author) -> list[str]:
    """Undoes each revocation that holds the image, which may be gone. Returns the images that they named."""
    if not (parts := split_name(name)):
        raise UsageError(f'"{name}" is not the full name of an image', "its stream no longer means it")
    view = place.view(parts[0])
    image = view.candidate(name)
    held_by = [it.image for it in view.journal.revocations if it.image == name or _is_twin(it, image)]
    # Undoing it again is the way to sign an undoing that was made without the key.
    if not held_by and not (author.signer and any(it.image == name for it in view.journal.of_kind(RESTORE))):
        raise RefusedDecisionError(f"{name} is not revoked on {place}")
    _decide(place, parts[0], [author.decides(RESTORE, image=it) for it in held_by or [name]], author)
    return held_by or [name]


def _is_twin(revocation: Decision, image: Candidate | None) -> bool:
    return image is not None and revocation.content == image.content


def channel_of(place: ImagePlace, reference: str) -> tuple[StreamView, str]:
    if not (parts := split_channel(reference)) or split_name(parts[0]):
        raise UsageError(
            f'"{reference}" is not the name of a channel',
            "write STREAM@NAME, with a name of up to 64 letters, digits, dots, dashes and underscores",
        )
    if next(place.view(reference).newest_first(), None):
        raise UsageError(f"{reference} is a stream, which would hide the channel", "choose another name")
    return place.view(parts[0]), parts[1]


def _move(place: ImagePlace, seen: StreamView, move: Decision, author: Author, expected: str | None) -> Move:
    stream, channel = seen.journal.stream, move.channel
    reference = f"{stream}@{channel}"
    old = channel_image(seen.journal, channel, seen.candidate).name
    if expected not in (None, old or ""):
        raise RefusedDecisionError(
            f"{reference} is at {old or 'no image'}, and not at {expected or 'no image'}",
            '"imaginator channel history" says who moved it',
        )

    def check(journal: Journal) -> None:
        if (history := journal.history(channel)) != seen.journal.history(channel):
            winner = f"{history[-1].who} has just" if history else "somebody has just"
            where = f" to {history[-1].image}" if history and history[-1].image else ""
            raise RefusedDecisionError(
                f"{winner} moved {reference}{where}, so it is not moved again", "look, and then decide anew"
            )
        if not move.image:
            return
        if not (image := place.view(stream).candidate(move.image)):
            raise place.not_found(move.image)
        if revocation := journal.revocation_of(image):
            message = f"{reference} cannot name {image.name}, {revoked_because(image.name, revocation)}"
            raise WithdrawnError(message, "choose another image, or undo the revocation")

    # A pipeline that runs again must not bury the way back under moves that change nothing.
    top = seen.journal.stack(channel)[:1]
    if author.signer or [(it.image, it.details) for it in top] != [(move.image, move.details)] or not old:
        with place.keeping([move.image] if move.image else []):
            _decide(place, stream, [move], author, check)
    elif old != move.image:
        check(seen.journal)
    return Move(reference, old, move.image or None)


def _decide(
    place: ImagePlace,
    stream: str,
    decisions: list[Decision],
    author: Author,
    check: Callable[[Journal], None] = lambda journal: None,
) -> None:
    def change(journal: Journal) -> Journal:
        if decisions[0].id in journal.ids:
            return journal
        check(journal)
        journal = journal.adding(decisions)
        if author.signer:
            journal = author.signer.sign(journal, place.view(stream), decisions)
        return journal

    place.update_journal(stream, change)
