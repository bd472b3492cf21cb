"""Which images a journal keeps from being collected."""

import itertools
from collections.abc import Mapping

from imaginator.store.journals.following import NO_MACHINE, channel_image, stream_image
from imaginator.store.journals.journal import MOVES, PUBLISH, Candidate, Decision, Journal


def kept_by(journal: Journal, images: Mapping[str, Candidate], since: float) -> dict[str, str]:
    """Each with the reason. `images` are the stream's, newest first. `since` is where "lately" begins."""
    kept: dict[str, str] = {}
    for channel in journal.channels():
        reference, names = f"{journal.stream}@{channel}", [move.image for move in journal.stack(channel)]
        current = channel_image(journal, channel, images.get).name or names[0]
        kept.setdefault(current, f"named by {reference}")
        kept.setdefault(names[0], f"named by {reference}, once it is no longer revoked")
        if rest := channel_image(journal, channel, images.get, NO_MACHINE).name:
            kept.setdefault(rest, f"what {reference} gives outside its roll-out")
        earlier = (images.get(name) for name in names[names.index(current) :] if name != current)
        if way_back := next((it for it in earlier if it and not journal.revocation_of(it)), None):
            kept.setdefault(way_back.name, f"what a rollback of {reference} returns to")
    lines: dict[tuple[str, str], list[Decision]] = {}
    for it in journal.of_kind(*MOVES, PUBLISH):
        what = f"published to {it.target}" if it.target else f"named by {journal.stream}@{it.channel}"
        lines.setdefault((what, it.arch), []).append(it)
    for (what, _), line in lines.items():
        for it, successor in itertools.zip_longest(line, line[1:]):
            if it.image and (successor is None or successor.time > since):
                kept.setdefault(it.image, f"lately {what}" if successor else what)
    for arch in {image.arch for image in images.values()}:
        if followed := stream_image(journal, images.values(), arch).name:
            kept.setdefault(followed, f"what followers of its stream get for {arch}")
        # Without it the stream would seem to have only trials.
        if real := next(
            (it for it in images.values() if it.arch == arch and not journal.why_trial(it)), None
        ):
            kept.setdefault(real.name, f"the newest of its stream for {arch} that is no trial")
    return kept
