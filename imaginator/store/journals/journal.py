"""A stream's journal: its decisions in the order in which this store or remote took them, and what follows.

Records never change, so all that can change about an image, other than its expiry, is here.
"""

import functools
import json
import os
import re
import time
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from blake3 import blake3

from imaginator.errors import StoreError
from imaginator.image.objects import DIGEST_SIZE
from imaginator.image.record import NOTHING, Record
from imaginator.store.expiry import LATEST_TIME
from imaginator.store.names import split_name, stream_key

MAX_JOURNAL_SIZE = 16 << 20
MAX_TEXT = 1000
CHANNEL_NAME = r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}"
SET, ROLLBACK, CLOSE = MOVES = ("set", "rollback", "close")
REVOKE, RESTORE = REVOCATIONS = ("revoke", "restore")
ADOPT, PUBLISH, DELETE = "adopt", "publish", "delete"
_GZIP = 31


class Candidate(NamedTuple):
    """What a follower's choice needs to know of an image."""

    name: str
    arch: str
    trial: str
    """As it was built."""
    content: str
    """The same for images that would do the same to a machine, whatever their mtimes."""

    @classmethod
    def of(cls, record: Record) -> "Candidate":
        effect = (record.filter, record.triggers, record.computed_files, sorted(record.variables.items()))
        content = blake3(record.root.content + json.dumps([record.arch, *effect]).encode()).hexdigest(16)
        return cls(record.name, record.arch, record.why_trial, content)


class Decision(NamedTuple):
    id: str
    time: float
    action: str
    """One that this release does not know is kept and passed on."""
    image: str = ""
    channel: str = ""
    content: str = ""
    """Of a revoked image."""
    target: str = ""
    arch: str = ""
    """Of a published image."""
    who: str = ""
    reason: str = ""
    details: Mapping[str, Any] = NOTHING
    """Any further keys. They are kept, passed on and signed."""

    @classmethod
    def now(cls, action: str, **fields: Any) -> "Decision":
        return cls(os.urandom(8).hex(), time.time(), action, **fields)

    @property
    def percent(self) -> int:
        """Of a move: the share of machines that it is for. One that cannot be read is for none."""
        percent = self.details.get("percent", 100)
        return percent if isinstance(percent, int) and 0 <= percent <= 100 else 0

    @property
    def is_paused(self) -> bool:
        return bool(self.details.get("paused"))

    @property
    def is_for_all(self) -> bool:
        return self.percent == 100 and not self.is_paused

    def to_json(self) -> dict[str, Any]:
        fields = {key: value for key, value in self._asdict().items() if value != ""}
        return {**fields.pop("details"), **fields}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any], stream: str) -> "Decision":
        """Raises `ValueError` or `TypeError`, whoever wrote it."""
        known = {key: fields[key] for key in cls._fields[:-1] if key in fields}
        decision = cls(**known, details={key: fields[key] for key in fields if key not in known})
        texts = (value for key, value in known.items() if key != "time")
        if not all(isinstance(text, str) and len(text) <= MAX_TEXT for text in texts):
            raise ValueError("a field is not a short text")
        if not 0 <= decision.time <= LATEST_TIME:
            raise ValueError("a time is out of range")
        needs_image = decision.action in (SET, ROLLBACK, *REVOCATIONS, ADOPT, PUBLISH, DELETE)
        if (decision.image or needs_image) and (split_name(decision.image) or [None])[0] != stream:
            raise ValueError("an image is not of the stream")
        needs_channel = decision.action in MOVES
        if (decision.channel or needs_channel) and not re.fullmatch(CHANNEL_NAME, decision.channel):
            raise ValueError("a channel has an invalid name")
        return decision


class Journal:
    """It never changes."""

    def __init__(
        self, stream: str, decisions: Iterable[Decision] = (), signatures: Mapping[str, str] = NOTHING
    ) -> None:
        self.stream, self.decisions = stream, tuple(decisions)
        self.signatures = signatures
        """By the id of the key. See signatures.py."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Journal) and self.to_json() == other.to_json()

    @functools.cached_property
    def ids(self) -> frozenset[str]:
        return frozenset(it.id for it in self.decisions)

    def adding(self, decisions: Iterable[Decision]) -> "Journal":
        """Those that it has already are passed over."""
        new = {it.id: it for it in decisions if it.id not in self.ids}
        return Journal(self.stream, (*self.decisions, *new.values()), self.signatures)

    def signed(self, signatures: Mapping[str, str]) -> "Journal":
        return Journal(self.stream, self.decisions, {**self.signatures, **signatures})

    def of_kind(self, *actions: str) -> list[Decision]:
        return [it for it in self.decisions if it.action in actions]

    @functools.cached_property
    def revocations(self) -> Sequence[Decision]:
        """Those that are in force."""
        last = {it.image: it for it in self.of_kind(*REVOCATIONS)}
        return [it for it in last.values() if it.action == REVOKE]

    def revocation_of(self, image: Candidate) -> Decision | None:
        """Its own, or else that of an image with the same content."""
        found = [it for it in self.revocations if image.name == it.image or image.content == it.content]
        return max(found, key=lambda it: it.image == image.name, default=None)

    def why_trial(self, image: Candidate) -> str:
        """Empty if it is none, or if a build that was no trial has since given the same image."""
        return "" if image.name in self._adopted else image.trial

    def history(self, channel: str) -> list[Decision]:
        return [it for it in self.decisions if it.channel == channel]

    def channels(self) -> list[str]:
        return sorted(filter(self.stack, {it.channel for it in self.of_kind(SET)}))

    def stack(self, channel: str) -> list[Decision]:
        """The move in force first, and then those that each rollback would return to."""
        stack: list[Decision] = []
        for move in self.history(channel):
            if move.action == CLOSE:
                stack.clear()
            elif move.action == SET:
                stack.append(move)
            elif move.action == ROLLBACK:
                left = max((at for at, it in enumerate(stack) if it.image == move.image), default=0)
                stack[left:] = [move]
        return stack[::-1]

    def to_json(self) -> dict[str, Any]:
        decisions = [it.to_json() for it in self.decisions]
        return {"stream": self.stream, "decisions": decisions, "signatures": dict(self.signatures)}

    def encode(self) -> bytes:
        text = json.dumps(self.to_json(), separators=(",", ":")).encode()
        if len(text) > MAX_JOURNAL_SIZE:
            raise StoreError(f"the journal of {self.stream} is larger than {MAX_JOURNAL_SIZE >> 20} MiB")
        compressed = zlib.compress(text, wbits=_GZIP)
        return blake3(compressed).digest() + compressed

    @functools.cached_property
    def _adopted(self) -> set[str]:
        return {it.image for it in self.of_kind(ADOPT)}


class DamagedJournalError(StoreError):
    def __init__(self, path: object, fault: str) -> None:
        super().__init__(
            f"the journal {path} is damaged: {fault}",
            "it holds the stream's channels and revocations: delete it, and pull or push them again",
        )


def decode_journal(encoded: bytes, path: object, key: str) -> Journal:
    digest, compressed = encoded[:DIGEST_SIZE], encoded[DIGEST_SIZE:]
    if blake3(compressed).digest() != digest:
        raise DamagedJournalError(path, "it does not match its hash")
    try:
        fields = json.loads(zlib.decompressobj(_GZIP).decompress(compressed, MAX_JOURNAL_SIZE))
        stream, signatures = fields["stream"], fields["signatures"]
        if stream_key(stream) != key or not all(isinstance(it, str) for it in signatures.values()):
            raise ValueError
        return Journal(stream, (Decision.from_json(it, stream) for it in fields["decisions"]), signatures)
    except (zlib.error, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise DamagedJournalError(path, "it is malformed") from error
