"""Which image a follower gets. `follow` answers for a store and for any kind of remote."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from blake3 import blake3

from imaginator.errors import ImageNotFoundError, StoreError
from imaginator.image.record import Record
from imaginator.progress import Notice, Progress, silent
from imaginator.store.journals.journal import CHANNEL_NAME, Candidate, Decision, Journal
from imaginator.store.names import AHEAD, split_name

Lookup = Callable[[str], Candidate | None]
Wanted = Callable[[Candidate], bool]


class WithdrawnError(StoreError):
    """The name is known, but has no image that may be given out."""


class StreamView(NamedTuple):
    """One stream of a store or a remote. Records are read when they are asked for."""

    journal: Journal
    names: Callable[[], Iterable[str]]
    """Newest first."""
    named: Callable[[str], Record | None]
    ahead: Sequence[str] = ()
    """Those of a remote's names that are ahead of this machine's clock. The stream means none of them."""

    def newest_first(self) -> Iterator[Record]:
        return filter(None, (self.named(name) for name in self.names() if name not in self.ahead))

    def candidate(self, name: str) -> Candidate | None:
        record = self.named(name)
        return record and Candidate.of(record)

    def candidates(self) -> Iterator[Candidate]:
        return map(Candidate.of, self.newest_first())


class ImagePlace(Protocol):
    """A store or a remote."""

    def view(self, stream: str) -> StreamView: ...

    def update_journal(self, stream: str, change: Callable[[Journal], Journal]) -> Journal:
        """Compare-and-swap. `change` may be called again, also on a journal that has its result."""

    def keeping(self, images: Iterable[str]) -> contextlib.AbstractContextManager[object]:
        """A collection that runs meanwhile leaves those that are found present, or sees the new journal."""

    def not_found(self, reference: str) -> ImageNotFoundError: ...

    def vouch(self, view: StreamView, choice: "FollowedImage", again: "Chooser") -> None:
        """Raises if signatures are asked for, and `again` makes another choice among what is signed."""


class FollowedImage(NamedTuple):
    name: str | None
    notes: tuple[str, ...] = ()
    """What was passed over, and why."""


class Follower(NamedTuple):
    """A machine, by its id and the image that it has."""

    id: str = ""
    image: str | None = None

    def takes(self, stream: str, move: Decision) -> bool:
        """Whatever is no machine waits until a move is for all. A machine keeps what it has taken."""
        if move.is_for_all or move.image == self.image:
            return True
        place = int.from_bytes(blake3(f"{stream}@{move.channel} {self.id}".encode()).digest(8)) % 100
        return bool(self.id) and not move.is_paused and place < move.percent


NO_MACHINE = Follower()
Chooser = Callable[[Journal, Iterable[Candidate], Lookup], FollowedImage]


def split_channel(reference: str) -> tuple[str, str] | None:
    stream, _, channel = reference.rpartition("@")
    return (stream, channel) if stream and re.fullmatch(CHANNEL_NAME, channel) else None


def parse_reference(place: ImagePlace, reference: str) -> tuple[StreamView, str]:
    """The stream, and the channel if one is meant. A stream whose own name has an @ wins."""
    if parts := split_name(reference):
        return place.view(parts[0]), ""
    view, channel = place.view(reference), split_channel(reference)
    if channel and next(view.newest_first(), None) is None:
        return place.view(channel[0]), channel[1]
    return view, ""


def follow(
    place: ImagePlace,
    reference: str,
    progress: Progress = silent,
    *,
    arch: str | None = None,
    wanted: Callable[[Record], bool] | None = None,
    follower: Follower = NO_MACHINE,
) -> Record:
    """The image that a name, a stream or a channel gives. It tells `progress` what it passes over.

    A stream gives an image for `arch` if it has any, and only one that is `wanted`.
    """
    view, channel = parse_reference(place, reference)

    def is_wanted(image: Candidate) -> bool:
        return wanted is None or (record := view.named(image.name)) is None or wanted(record)

    def choose(journal: Journal, newest_first: Iterable[Candidate], lookup: Lookup) -> FollowedImage:
        if split_name(reference):
            return _by_name(journal, lookup(reference))
        if channel:
            return channel_image(journal, channel, lookup, follower)
        return stream_image(journal, filter(is_wanted, newest_first), arch)

    choice = choose(view.journal, view.candidates(), view.candidate)
    if view.ahead and not channel and not split_name(reference):
        # A machine whose clock has fallen behind must not be taken back to an older image.
        own = split_name(follower.image or "")
        if choice.name is None or (own and own[1].is_ahead()):
            message = f"{reference} gives no image on {place}: {view.ahead[0]} is {AHEAD}"
            raise WithdrawnError(message, "set this machine's clock; if that is right, name an image in full")
        choice = choice._replace(notes=(passing_over_ahead(view.ahead[0]), *choice.notes))
    if choice.name is None and choice.notes:
        hint = "set it to another image" if channel else "build a mended image, or undo the revocation"
        raise WithdrawnError(f"{reference} gives no image on {place}: {'; '.join(choice.notes)}", hint)
    record = choice.name and view.named(choice.name)
    if not record:
        raise no_such_channel(place, view.journal, channel) if channel else place.not_found(reference)
    place.vouch(view, choice, choose)
    for note in choice.notes:
        progress(Notice(note))
    return record


def stream_image(journal: Journal, newest_first: Iterable[Candidate], arch: str | None) -> FollowedImage:
    """The newest that is no trial and is not revoked. Trials stand in only if there is nothing else."""
    passed: list[Candidate] = []
    foreign: list[Candidate] = []
    for image in newest_first:
        if arch not in (None, image.arch):
            foreign.append(image)
        elif journal.why_trial(image) or journal.revocation_of(image):
            passed.append(image)
        else:
            return FollowedImage(image.name, _passing_over(journal, passed))
    if foreign and not passed:
        return stream_image(journal, foreign, None)
    # Revoking the last real image must not send machines to somebody's experiment.
    only_trials = all(map(journal.why_trial, passed))
    for at, image in enumerate(passed if only_trials else ()):
        if not journal.revocation_of(image):
            warning = (
                f"warning: {journal.stream} has only trials, so it means the newest, {image.name}"
                f" ({image.trial}); build with --no-trial what is meant to be followed"
            )
            return FollowedImage(image.name, (*_passing_over(journal, passed[:at]), warning))
    return FollowedImage(None, _passing_over(journal, passed))


def channel_image(
    journal: Journal, channel: str, lookup: Lookup, follower: Follower | None = None
) -> FollowedImage:
    """The image that it was last set to, or the one before while that is revoked or is not for `follower`."""
    notes: dict[str, None] = {}
    stack = journal.stack(channel)
    # A roll-out that another has replaced is over, and a move that is paused holds back its earlier steps.
    steps = len(list(itertools.takewhile(lambda move: move.image == stack[0].image, stack)))
    if follower and stack:
        earlier = [move for move in stack[steps:] if move.is_for_all]
        if not follower.takes(journal.stream, stack[0]):
            share = "paused" if stack[0].is_paused else f"at {stack[0].percent}%"
            notes[f"passing over {stack[0].image}, whose roll-out is {share}"] = None
        stack = earlier if notes else [stack[0], *earlier]
    for move in stack:
        image = lookup(move.image) or Candidate(move.image, "", "", "?")
        if revocation := journal.revocation_of(image):
            notes[f"passing over {image.name}, {revoked_because(image.name, revocation)}"] = None
        elif image.arch:
            return FollowedImage(image.name, tuple(notes))
        elif notes:
            notes[f"passing over {image.name}, which is gone"] = None
        else:
            return FollowedImage(None, (f"it names {image.name}, which is not there",))
    return FollowedImage(None, tuple(notes))


def passing_over_ahead(name: str) -> str:
    return f"warning: passing over {name}, which is {AHEAD}"


def revoked_because(name: str, revocation: Decision) -> str:
    twin = "which" if revocation.image == name else f"which is the same as {revocation.image}, which"
    return f"{twin} {revocation.who or 'somebody'} revoked: {revocation.reason}"


def why_held(journal: Journal, built: Record) -> str | None:
    """For the image that a build has given, if that is revoked."""
    if not (revocation := journal.revocation_of(Candidate.of(built))):
        return None
    return f"{built.stream} is held: its build gives {built.name}, {revoked_because(built.name, revocation)}"


def no_such_channel(place: object, journal: Journal, channel: str) -> ImageNotFoundError:
    names = ", ".join(journal.channels())
    otherwise = 'name or pull the remote that has it, or make it with "imaginator channel set"'
    return ImageNotFoundError(
        f'there is no image or channel "{journal.stream}@{channel}" on {place}',
        f"the channels of {journal.stream} are {names}" if names else otherwise,
    )


def _by_name(journal: Journal, image: Candidate | None) -> FollowedImage:
    """Whoever spells a name out gets that image."""
    if image and (revocation := journal.revocation_of(image)):
        return FollowedImage(
            image.name, (f"warning: taking {image.name}, {revoked_because(image.name, revocation)}",)
        )
    return FollowedImage(image and image.name)


def _passing_over(journal: Journal, images: list[Candidate]) -> tuple[str, ...]:
    """The newest of each kind."""
    notes: dict[bool, str] = {}
    for image in images:
        revocation = journal.revocation_of(image)
        why = revoked_because(image.name, revocation) if revocation else f"a trial ({image.trial})"
        notes.setdefault(bool(revocation), f"passing over {image.name}, {why}")
    return tuple(notes.values())
