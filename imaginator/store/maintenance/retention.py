"""Decides which images a collection removes. docs/store.md states the rules."""

import fnmatch
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from imaginator.image.record import Record
from imaginator.store.expiry import Expiry
from imaginator.store.names import Stamp, key_and_stamp

if TYPE_CHECKING:
    from imaginator.store.journals.journal import Candidate, Journal

KEEP_RELEASES_FOR = 30 * 86400.0


class KeepRule(NamedTuple):
    streams: str
    """A glob, in which `*` also matches a slash."""
    last: int


class RetentionFacts(NamedTuple):
    """All that matters about an image here."""

    name: str
    stream: str
    arch: str
    variant: str
    source_image: str | None
    expiry: Expiry
    candidate: "Candidate | None" = None
    copied_from: tuple[str, ...] = ()
    place: tuple[Stamp, int] | None = None
    """In its stream's order, if that is not the order of the names."""

    @classmethod
    def of(cls, record: Record, expiry: Expiry, place: tuple[Stamp, int] | None = None) -> "RetentionFacts":
        from imaginator.store.journals.journal import Candidate

        facts = (record.name, record.stream, record.arch, record.variant, record.source_image)
        donors = tuple(donor.name for donor in record.copied_from)
        return cls(*facts, expiry, Candidate.of(record), donors, place)


class RetentionDecision(NamedTuple):
    removed: dict[str, str]
    """Each image with the reason. An image comes before its source."""
    spared: dict[str, str]
    """Those that are due but stay, each with the reason."""


_Image = TypeVar("_Image", RetentionFacts, Record)


def ranked(newest_first: Iterable[_Image]) -> Iterator[tuple[int, _Image]]:
    """Each with the number of newer images of its stream and architecture. One with none never expires.

    Other variants get no such place of their own, or they would pile up for ever.
    """
    seen: dict[tuple[str, str], int] = {}
    for image in newest_first:
        rank = seen[image.stream, image.arch] = seen.get((image.stream, image.arch), -1) + 1
        yield rank, image


def judge(
    images: Iterable[RetentionFacts],
    rules: Sequence[KeepRule],
    now: float,
    in_use: Collection[str] = (),
    is_complete: Callable[[str], bool] = lambda name: True,
    journals: "Iterable[Journal]" = (),
    keep_releases_for: float = KEEP_RELEASES_FOR,
) -> RetentionDecision:
    """`is_complete` is asked only where a stream is about to lose an image."""
    by_name = {image.name: image for image in sorted(images, key=_place, reverse=True)}
    lines: dict[tuple[str, str], list[str]] = {}
    newest_of_variant: dict[tuple[str, str], str] = {}
    due: dict[str, str] = {}
    newest: list[RetentionFacts] = []
    unfollowed, wanted = _by_journals(by_name.values(), journals, now - keep_releases_for)
    # Trials and revoked images do not push the others out of the last few.
    followable = (image for image in by_name.values() if image.name not in unfollowed)
    own_ranks = {image.name: rank for rank, image in ranked(followable)}
    for rank, image in ranked(by_name.values()):
        if rank == 0:
            newest.append(image)
        lines.setdefault((image.stream, image.arch), []).append(image.name)
        newest_of_variant.setdefault((image.stream, image.variant), image.name)
        last = next((rule.last for rule in rules if fnmatch.fnmatchcase(image.stream, rule.streams)), None)
        if reason := _why_due(image.expiry, own_ranks.get(image.name, rank), last, now):
            due[image.name] = reason

    spared: dict[str, str] = {}
    kept = [name for name in by_name if name not in due]

    def spare(name: str, reason: str) -> None:
        if due.pop(name, None):
            spared[name] = reason
            kept.append(name)

    for image in newest:
        spare(image.name, f"the newest of its stream for {image.arch}")
        line = lines[image.stream, image.arch]
        if any(name in due for name in line) and (complete := next(filter(is_complete, line), None)):
            spare(complete, f"the newest that is complete, since {image.name} has lost objects")
    for name, reason in wanted.items():
        spare(name, reason)
    for name in in_use:
        spare(name, "in use")
    while kept:
        image = by_name[kept.pop()]
        if source := by_name.get(image.source_image or ""):
            spare(source.name, f"the source of {image.name}")
            spare(newest_of_variant[source.stream, source.variant], f"the next source of {image.stream}")
        for donor in filter(None, map(by_name.get, image.copied_from)):
            spare(donor.name, f"copied from by {image.name}")
            spare(newest_of_variant[donor.stream, donor.variant], f"the next that {image.stream} copies from")
    order = sources_first({name: by_name[name].source_image for name in due})
    return RetentionDecision({name: due[name] for name in reversed(order)}, spared)


def sources_first(sources: dict[str, str | None]) -> list[str]:
    """Sorts the names of images, given the source of each."""
    ordered: dict[str, None] = {}
    for first in sources:
        chain: dict[str, None] = {}
        name: str | None = first
        while name is not None and name in sources and name not in ordered and name not in chain:
            chain[name] = None
            name = sources[name]
        ordered.update(dict.fromkeys(reversed(chain)))
    return list(ordered)


def _by_journals(
    newest_first: Iterable[RetentionFacts], journals: "Iterable[Journal]", since: float
) -> tuple[set[str], dict[str, str]]:
    """The trials and revoked images, and those that must stay, each with the reason."""
    from imaginator.store.journals.journal import Journal
    from imaginator.store.journals.keeping import kept_by

    by_stream: dict[str, dict[str, Candidate]] = {}
    for image in newest_first:
        if image.candidate:
            by_stream.setdefault(image.stream, {})[image.name] = image.candidate
    known = {journal.stream: journal for journal in journals}
    unfollowed: set[str] = set()
    wanted: dict[str, str] = {}
    for stream, images in by_stream.items():
        journal = known.get(stream) or Journal(stream)
        unfollowed.update(
            it.name for it in images.values() if journal.why_trial(it) or journal.revocation_of(it)
        )
        wanted |= kept_by(journal, images, since)
    return unfollowed, wanted


def _why_due(expiry: Expiry, rank: int, last: int | None, now: float) -> str | None:
    if last is not None and rank < last:
        return None
    if expiry.decided:
        return "expired" if expiry.expires is not None and expiry.expires <= now else None
    return None if last is None else f"not among the last {last}"


def _place(image: RetentionFacts) -> tuple[Stamp, int]:
    return image.place or (key_and_stamp(image.name)[1], 0)
