"""Takes a remote's decisions into the store."""

from imaginator.store.journals.exchange import later_moves, later_revocations, other_news
from imaginator.store.journals.following import channel_image
from imaginator.store.journals.journal import Journal
from imaginator.store.remotes.remote import Remote
from imaginator.store.store import Store


def take_decisions(store: Store, theirs: Journal) -> None:
    """All but the channels, which need their images first."""

    def change(ours: Journal) -> Journal:
        return ours.adding([*later_revocations(theirs, ours), *other_news(theirs, ours)])

    if change(ours := store.journal(theirs.stream)) != ours:
        store.update_journal(theirs.stream, change)


def take_listed_decisions(store: Store, remote: Remote, stream: str) -> None:
    """As the remote's last listing had them, and as far as they are trusted."""
    journal = remote.listed_journal(stream)
    take_decisions(store, remote.trust.signed_part(journal, remote.url) if remote.trust else journal)


def take_channel(store: Store, theirs: Journal, channel: str) -> None:
    """Unless the store lacks its image. The remote's moves come after any that were made here."""

    def change(ours: Journal) -> Journal:
        moved, lookup = ours.adding(later_moves(theirs, ours, channel)), store.view(ours.stream).candidate
        if not (stack := moved.stack(channel)) or lookup(stack[0].image):
            return moved
        is_revoked = any(it.image == stack[0].image for it in moved.revocations)
        return moved if is_revoked or channel_image(moved, channel, lookup).name else ours

    store.update_journal(theirs.stream, change)
