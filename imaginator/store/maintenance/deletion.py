"""Works out which images a request to delete means, and whether others need them."""

import contextlib
import errno
from collections.abc import Sequence

from imaginator.errors import StoreError
from imaginator.store.journals.following import channel_image
from imaginator.store.journals.journal import DELETE, Candidate, Decision
from imaginator.store.layout import should_exist
from imaginator.store.maintenance.retention import sources_first
from imaginator.store.names import key_and_stamp, split_name
from imaginator.store.records import DamagedRecordError
from imaginator.store.store import Store


class StillNeededError(StoreError):
    """Another image is built on it, or a channel names it."""


def plan_deletion(store: Store, references: Sequence[str], *, force: bool) -> list[str]:
    """Each image before its source. One with a damaged record can be deleted by its full name."""
    sources: dict[str, str | None] = {}
    for reference in references:
        try:
            record = store.find(reference)
            sources[record.name] = record.source_image
        except DamagedRecordError:
            if not split_name(reference) or not should_exist(store.layout.record(*key_and_stamp(reference))):
                raise
            sources[reference] = None
    for name in sources:
        _check_no_channel_names(store, name)
    with contextlib.suppress(DamagedRecordError):
        for other in () if force else store.images():
            if other.source_image in sources and other.name not in sources:
                raise StillNeededError(
                    f"{other.source_image} is the source image of {other.name}",
                    hint="delete that too, or give --force",
                )
    return sources_first(sources)[::-1]


def note_deletion(store: Store, name: str, who: str) -> None:
    """The caller holds the index's lock, so no channel moves to the image meanwhile."""
    _check_no_channel_names(store, name)
    decision = Decision.now(DELETE, image=name, who=who)
    try:
        store.update_journal(name.rpartition("/")[0], lambda journal: journal.adding([decision]))
    except StoreError as error:
        # Deleting is how room is made.
        if getattr(error.__cause__, "errno", None) not in (errno.ENOSPC, errno.EDQUOT):
            raise


def _check_no_channel_names(store: Store, name: str) -> None:
    view = store.view(name.rpartition("/")[0])

    def lookup(other: str) -> Candidate | None:
        with contextlib.suppress(DamagedRecordError):
            return view.candidate(other)
        return None

    journal = view.journal
    for channel in journal.channels():
        if name in (journal.stack(channel)[0].image, channel_image(journal, channel, lookup).name):
            raise StillNeededError(
                f"{name} is named by the channel {journal.stream}@{channel}",
                hint='move the channel first, or end it with "imaginator channel close"',
            )
