"""Channels and revocations as JSON, the same from the command line and from the server."""

from collections.abc import Iterable
from typing import Any

from imaginator.image.descriptions import Standing
from imaginator.image.record import Record
from imaginator.store.journals.following import StreamView, channel_image, stream_image
from imaginator.store.journals.journal import PUBLISH, REVOCATIONS, Candidate, Decision, Journal
from imaginator.units import iso_time


def described_decision(decision: Decision) -> dict[str, Any]:
    return {
        **decision.details,
        "time": iso_time(int(decision.time)),
        "action": decision.action,
        "channel": decision.channel or None,
        "image": decision.image or None,
        "who": decision.who,
        "reason": decision.reason,
    }


def described_channels(view: StreamView) -> list[dict[str, Any]]:
    """Each with its last move, and the image that it gives."""
    journal, rows = view.journal, []
    for name in journal.channels():
        image, notes = channel_image(journal, name, view.candidate)
        own = {"channel": f"{journal.stream}@{name}", "stream": journal.stream, "image": image}
        if not (move := journal.stack(name)[0]).is_for_all:
            notes = (*notes, f"its roll-out is at {move.percent}%" + ", and paused" * move.is_paused)
        rows.append(described_decision(journal.history(name)[-1]) | own | {"notes": list(notes)})
    return rows


def described_history(journal: Journal, channel: str) -> list[dict[str, Any]]:
    images = {move.image for move in journal.history(channel)}
    return [
        described_decision(it)
        for it in journal.decisions
        if it.channel == channel or (it.action in REVOCATIONS and it.image in images)
    ]


class StreamStandings:
    """Works the channels out once for all of a stream's images."""

    def __init__(self, view: StreamView) -> None:
        self._journal = journal = view.journal
        self._channels = {it: channel_image(journal, it, view.candidate).name for it in journal.channels()}

    def of(self, record: Record) -> Standing:
        image = Candidate.of(record)
        revocation = self._journal.revocation_of(image)
        return Standing(
            self._journal.why_trial(image),
            described_decision(revocation) if revocation else None,
            tuple(channel for channel, name in self._channels.items() if name == record.name),
        )


def described_effect(view: StreamView, name: str, all_records: Iterable[Record]) -> dict[str, Any]:
    """Of revoking the image, or of undoing that."""
    journal, image = view.journal, view.candidate(name)
    held = [it.name for it in view.candidates() if (by := journal.revocation_of(it)) and by.image == name]
    followed = stream_image(journal, view.candidates(), image and image.arch).name
    channels = {row["channel"]: row["image"] for row in described_channels(view)}
    return {
        "image": name,
        "revoked": bool(held),
        "same_content": [it for it in held if it != name],
        "followers": {journal.stream: followed, **channels},
        "built_on_it": built_on(held, all_records) if held else [],
        "published_to": sorted({it.target for it in journal.of_kind(PUBLISH) if it.image in held}),
    }


def built_on(names: Iterable[str], records: Iterable[Record]) -> list[str]:
    """Those of `records` that have one of these images anywhere in their chains."""
    children: dict[str | None, list[str]] = {}
    for record in records:
        children.setdefault(record.source_image, []).append(record.name)
    found, pending = list[str](), list(names)
    while pending:
        found += (more := children.pop(pending.pop(), []))
        pending += more
    return sorted(found)
