"""Signs the state of a stream on a remote, and holds a remote to what was signed.

One statement covers all of a stream's images and decisions, so none can be taken away unnoticed. Its
serial only grows, and a follower remembers the greatest that it has seen.
"""

import contextlib
import json
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from imaginator.errors import StoreError
from imaginator.filesystem.atomic_file import replacing
from imaginator.image.record import Record
from imaginator.store.errors import trying_to
from imaginator.store.journals.following import Chooser, FollowedImage, StreamView
from imaginator.store.journals.journal import DELETE, PUBLISH, Candidate, Decision, Journal
from imaginator.store.names import key_and_stamp, stream_key

_SIGN_IT = "if it is genuine, push, set or revoke it again with --sign"


class UntrustedError(StoreError):
    """A remote offers something that no trusted key has signed."""


class TrustedKey(NamedTuple):
    id: str
    open: Callable[[str], bytes | None]
    """The payload of an envelope, if this key signed it as the state of a stream."""


class SignedImage(NamedTuple):
    candidate: Candidate
    record: str
    confirmation: str
    """Both are digests."""

    @classmethod
    def of(cls, record: Record, encoded: bytes, confirmation: Mapping[str, object]) -> "SignedImage":
        return cls(Candidate.of(record), digest_of(encoded), _digest_of_json(confirmation))

    def has_confirmation(self, confirmation: Mapping[str, object]) -> bool:
        return self.confirmation == _digest_of_json(confirmation)

    def to_json(self) -> dict[str, object]:
        _, arch, trial, content = self.candidate
        return {
            "arch": arch,
            "trial": trial,
            "content": content,
            "record": self.record,
            "confirmation": self.confirmation,
        }


class SignedState(NamedTuple):
    serial: int
    images: Mapping[str, SignedImage]
    decisions: Sequence[Decision]

    def newest_first(self) -> list[Candidate]:
        return [self.images[name].candidate for name in sorted(self.images, key=key_and_stamp, reverse=True)]

    def candidate(self, name: str) -> Candidate | None:
        return self.images[name].candidate if name in self.images else None

    def mark(self) -> str:
        """The same on two remotes that were told the same, whenever each was signed."""
        head = [self.newest_first()[:1], sorted(it.id for it in self.decisions)]
        return blake3(json.dumps(head).encode()).hexdigest(16)


_UNSIGNED = SignedState(0, {}, ())


def digest_of(content: bytes) -> str:
    return blake3(content).hexdigest()


def _digest_of_json(value: Mapping[str, object]) -> str:
    return digest_of(json.dumps(value, sort_keys=True).encode())


def needs_signing(decision: Decision) -> bool:
    """The others change nothing for a follower."""
    return decision.action not in (PUBLISH, DELETE)


def signed_state(journal: Journal, key: TrustedKey) -> SignedState:
    if not (payload := key.open(journal.signatures.get(key.id, ""))):
        return _UNSIGNED
    try:
        fields = json.loads(payload)
        if fields["stream"] != journal.stream:
            return _UNSIGNED
        images = {
            name: SignedImage(
                Candidate(name, it["arch"], it["trial"], it["content"]), it["record"], it["confirmation"]
            )
            for name, it in fields["images"].items()
        }
        decisions = [Decision.from_json(it, journal.stream) for it in fields["decisions"]]
        return SignedState(int(fields["serial"]), images, decisions)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        message = f"the signed state of {journal.stream} cannot be read"
        raise UntrustedError(message, "upgrade imaginator") from error


class JournalSigner(NamedTuple):
    key: TrustedKey
    seal: Callable[[bytes], str]

    def sign(
        self,
        journal: Journal,
        view: StreamView,
        decisions: Iterable[Decision],
        images: Iterable[SignedImage] = (),
    ) -> Journal:
        """Adds these to what the key has signed before. Nothing is signed just because the remote has it."""
        old = signed_state(journal, self.key)
        present = set(view.names())
        vouched = {name: image for name, image in old.images.items() if name in present}
        vouched |= {image.candidate.name: image for image in images}
        # A server writes who decided, so that is no part of what is signed.
        new = {it.id: it._replace(who="") for it in decisions if it.id in journal.ids and needs_signing(it)}
        kept = {it.id: it for it in old.decisions}
        added = [new[it.id] for it in journal.decisions if it.id in new and it.id not in kept]
        for move in {it.channel: it for it in added if it.channel}.values():
            if move.image in present and move.image not in vouched:
                hint = f'first run "imaginator push URL {move.image} --sign KEY"'
                raise UntrustedError(f"the key has not signed {move.image}", hint)
        signed = [*kept.values(), *added]
        # The remote's order holds only if it has left what was signed as it was.
        if [it.id for it in journal.decisions if it.id in kept] == [*kept]:
            order = {it.id: at for at, it in enumerate(journal.decisions)}
            signed.sort(key=lambda it: order[it.id])
        if old.serial and (vouched, signed) == (old.images, old.decisions):
            return journal
        statement = {
            "stream": journal.stream,
            "serial": max(int(time.time() * 1e6), old.serial + 1),
            "images": {name: image.to_json() for name, image in vouched.items()},
            "decisions": [it.to_json() for it in signed],
        }
        return journal.signed({self.key.id: self.seal(json.dumps(statement).encode())})


class Trust:
    """`memory` is a folder for the newest state that was seen of each stream."""

    def __init__(self, keys: Collection[TrustedKey], memory: Path | None, *, remembers: bool = True) -> None:
        self._keys, self._memory, self._remembers = keys, memory, remembers
        self._states: dict[object, SignedState] = {}

    def state(self, journal: Journal, url: str) -> SignedState:
        """What any of the keys has signed."""
        known_as = (journal.stream, *journal.signatures.items())
        if known_as not in self._states:
            self._states[known_as] = self._merged(journal, url)
        return self._states[known_as]

    def _merged(self, journal: Journal, url: str) -> SignedState:
        states = [self._checked(journal, key, url) for key in self._keys]
        states = sorted((it for it in states if it.serial), key=lambda it: it.serial)
        if len(states) < 2:
            return states[0] if states else _UNSIGNED
        decisions = {it.id: it for state in states for it in state.decisions}
        images = {name: image for state in states for name, image in state.images.items()}
        return SignedState(states[-1].serial, images, sorted(decisions.values(), key=lambda it: it.time))

    def signed_part(self, journal: Journal, url: str) -> Journal:
        who = {it.id: it.who for it in journal.decisions}
        signed = self.state(journal, url).decisions
        return Journal(journal.stream, (it._replace(who=who.get(it.id, "")) for it in signed))

    def check_record(self, journal: Journal, name: str, encoded: bytes, url: str) -> None:
        signed = self.state(journal, url).images.get(name)
        if not signed:
            raise UntrustedError(f"{name} on {url} is refused: no trusted key has signed it", _SIGN_IT)
        if signed.record != digest_of(encoded):
            raise UntrustedError(f"{name} on {url} is refused: it is not the image that was signed")

    def check_choice(
        self, journal: Journal, choice: FollowedImage, again: Chooser, url: str, ahead: Collection[str] = ()
    ) -> None:
        state = self.state(journal, url)
        images = (it for it in state.newest_first() if it.name not in ahead)
        signed = again(Journal(journal.stream, state.decisions), images, state.candidate)
        if signed.name != choice.name:
            raise UntrustedError(
                f"{choice.name} on {url} is refused: by what is signed, the name gives"
                f" {signed.name or 'no image'}",
                f"an image was removed there, or a decision is not signed; {_SIGN_IT}",
            )

    def _checked(self, journal: Journal, key: TrustedKey, url: str) -> SignedState:
        state = signed_state(journal, key)
        if self._memory is None:
            return state
        path = self._memory / f"{stream_key(journal.stream)}.{key.id[:32]}"
        with trying_to(f"keep what was signed of {journal.stream} in mind"):
            serial, mark = _seen(path)
            if state.serial < serial and state.mark() != mark:
                raise UntrustedError(
                    f"{url} is refused: its signed state of {journal.stream} is older than one seen before",
                    "it lags or was put back; if that is meant, push to it with --sign",
                )
            if state.serial > serial and self._remembers:
                path.parent.mkdir(0o700, exist_ok=True)
                with replacing(path, sync=True) as file:
                    file.write(f"{state.serial} {state.mark()}\n".encode())
        return state


def _seen(path: Path) -> tuple[int, str]:
    with contextlib.suppress(FileNotFoundError):
        try:
            serial, mark = path.read_text().split()
            return int(serial), mark
        except ValueError:
            raise StoreError(f"{path} is damaged", "delete it to trust the next signed state") from None
    return 0, ""
