"""Which decisions one store or remote takes from another."""

from collections.abc import Iterable

from imaginator.store.journals.decisions import RefusedDecisionError
from imaginator.store.journals.journal import DELETE, REVOCATIONS, Decision, Journal


def later_revocations(source: Journal, destination: Journal) -> list[Decision]:
    """Where both sides have decided about one image without knowing of the other, the later one wins."""
    ours = {it.image: it for it in destination.of_kind(*REVOCATIONS)}
    later = []
    for theirs in {it.image: it for it in source.of_kind(*REVOCATIONS)}.values():
        last = ours.get(theirs.image)
        if theirs.id not in destination.ids and (
            not last or last.id in source.ids or theirs.time > last.time
        ):
            later.append(theirs)
    return later


def other_news(source: Journal, destination: Journal) -> list[Decision]:
    """What cannot conflict. A deletion is about one place, and only its replicas take it."""
    return [
        it
        for it in source.decisions
        if not it.channel and it.action not in (*REVOCATIONS, DELETE) and it.id not in destination.ids
    ]


def later_moves(source: Journal, destination: Journal, channel: str) -> list[Decision]:
    """Those after the last that both have."""
    history = source.history(channel)
    shared = max((at for at, move in enumerate(history) if move.id in destination.ids), default=-1)
    return history[shared + 1 :]


def moves_to_push(ours: Journal, theirs: Journal, channels: Iterable[str], url: str) -> list[Decision]:
    """A push never undoes a move that it has not seen."""
    moves = []
    for channel in channels:
        later, last = later_moves(ours, theirs, channel), theirs.history(channel)[-1:]
        if later and last and last[0].id not in ours.ids:
            reference = f"{ours.stream}@{channel}"
            raise RefusedDecisionError(
                f"{last[0].who} has moved {reference} on {url}, and it was moved in this store too",
                f'move it there with "imaginator channel set --remote", or pull {reference} to take theirs',
            )
        moves += later
    return moves
