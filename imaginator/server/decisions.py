"""Who may move a stream's channels and revoke its images: by the API, a page, or a client's own journal."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from imaginator.errors import UsageError
from imaginator.image.record import Owners
from imaginator.server.access.rights import Caller, check_may_build, check_may_decide
from imaginator.server.errors import ConflictError, OutdatedError
from imaginator.store.journals import decisions
from imaginator.store.journals.decisions import Author, Move
from imaginator.store.journals.descriptions import described_effect
from imaginator.store.journals.following import channel_image, split_channel
from imaginator.store.journals.journal import ADOPT, DELETE, MAX_TEXT, PUBLISH, Candidate, Decision, Journal
from imaginator.store.layout import is_lost
from imaginator.store.names import CLOCK_TOLERANCE, split_name, stream_key
from imaginator.store.store import Store


def journal_number(store: Store, key: str) -> int:
    """A store keeps one version of a journal, so the number that clients compare comes from its hash."""
    try:
        with store.layout.journal(key).open("rb", buffering=0) as file:
            return int.from_bytes(file.read(6)) + 1
    except FileNotFoundError:
        return int(is_lost(store.layout.journal(key)))


class Decisions:
    def __init__(
        self,
        store: Store,
        builders_of: Callable[[str], Owners],
        leader: str | None,
        on_change: Callable[[], None],
    ) -> None:
        self._store, self._builders_of, self._leader, self._on_change = store, builders_of, leader, on_change

    def owners(self, stream: str) -> Owners:
        """Those of its newest image that is no trial: whoever makes a trial writes its owners.json."""
        journal, newest = self._store.journal(stream), None
        for record in self._store.newest_first(stream):
            if not journal.why_trial(Candidate.of(record)):
                return record.owners
            newest = newest or record
        return newest.owners if newest else Owners()

    def may_decide(self, caller: Caller, stream: str) -> bool:
        return not self._leader and caller.may_act_for(self.owners(stream))

    def set_channel(
        self, caller: Caller, name: str, image: str, reason: str, expected: str | None, percent: int = 100
    ) -> Move:
        author = self._author(caller, _stream_of_channel(name), reason)
        share = {"percent": percent} if percent < 100 else {}
        return decisions.set_channel(self._store, name, image, author, expected=expected, details=share)

    def roll_back(self, caller: Caller, name: str, reason: str, expected: str | None) -> Move:
        author = self._author(caller, _stream_of_channel(name), reason)
        return decisions.roll_back(self._store, name, author, expected=expected)

    def close_channel(self, caller: Caller, name: str) -> None:
        decisions.close_channel(self._store, name, self._author(caller, _stream_of_channel(name), ""))

    def revoke(self, caller: Caller, reference: str, reason: str) -> dict[str, Any]:
        store = self._store
        record = store.follow(reference)
        decisions.revoke(store, record, self._author(caller, record.stream, reason))
        self._on_change()
        return described_effect(store.view(record.stream), record.name, store.images(None, lambda _: None))

    def restore(self, caller: Caller, name: str) -> None:
        stream = (split_name(name) or [name])[0]
        decisions.restore(self._store, name, self._author(caller, stream, ""))
        self._on_change()

    def take(
        self,
        caller: Caller,
        stream: str,
        number: int,
        offered: Sequence[Mapping[str, Any]],
        signatures: Mapping[str, str],
    ) -> None:
        """What a client adds to the journal that it has read under this number."""
        store = self._store
        if not caller.may_act_for(self.owners(stream)):
            if any(it.get("action") not in (ADOPT, PUBLISH) for it in offered):
                check_may_decide(caller, stream, self.owners(stream))
            check_may_build(caller, stream, self._builders_of(stream))
        new = [_checked(fields, stream, caller) for fields in offered]
        if any(it.action not in (ADOPT, PUBLISH) for it in new):
            self._check_not_replica()
        if store.newest(stream) is None:
            raise ConflictError(f"the server has no image of {stream}", "push one first")

        def change(journal: Journal) -> Journal:
            if journal_number(store, stream_key(stream)) != number:
                raise OutdatedError(f"the journal of {stream} has changed", "read it again")
            journal = journal.adding(new).signed(signatures)
            for channel in {it.channel for it in new} & set(journal.channels()):
                image, notes = channel_image(journal, channel, store.view(stream).candidate)
                if image is None:
                    raise ConflictError(f"{stream}@{channel} would give no image: {notes[-1]}", "push it")
            return journal

        with store.keeping(()):
            store.update_journal(stream, change)
        self._on_change()

    def _author(self, caller: Caller, stream: str, reason: str) -> Author:
        check_may_decide(caller, stream, self.owners(stream))
        self._check_not_replica()
        return Author(caller.user, reason.strip())

    def _check_not_replica(self) -> None:
        if self._leader:
            raise ConflictError("this server is a replica", f"decide that on its leader, {self._leader}")


def _stream_of_channel(name: str) -> str:
    return (split_channel(name) or [name])[0]


def _checked(fields: Mapping[str, Any], stream: str, caller: Caller) -> Decision:
    try:
        decision = Decision.from_json(fields, stream)
    except (ValueError, TypeError) as error:
        raise UsageError(f"a decision about {stream} is malformed") from error
    if decision.action == DELETE:
        raise UsageError("only the server itself notes what it has deleted")
    if decision.time > time.time() + CLOCK_TOLERANCE:
        raise UsageError("a decision is dated more than a day ahead of the server's clock", "check both")
    if caller.is_open:
        return decision
    is_same = decision.who.partition("@")[0] in ("", caller.user)
    return decision._replace(who=caller.user if is_same else f"{caller.user} (as {decision.who})"[:MAX_TEXT])
