"""What a stream's journal means for publishing, and what publishing leaves in it."""

from collections.abc import Iterator

from imaginator.errors import StoreError
from imaginator.export.request import ExportedImage, sources_of
from imaginator.image.record import Record
from imaginator.progress import Notice
from imaginator.publish import layouts
from imaginator.publish.request import PublishFailure, PublishRequest, Release, ReleaseStatus
from imaginator.store.journals.following import WithdrawnError, revoked_because, stream_image
from imaginator.store.journals.journal import PUBLISH, Candidate, Decision, Journal
from imaginator.store.names import split_name
from imaginator.store.store import Store


def publishable(store: Store, record: Record) -> ExportedImage:
    """Its record says whether it is a trial by now."""
    journal, image = store.journal(record.stream), Candidate.of(record)
    if revocation := journal.revocation_of(image):
        raise WithdrawnError(
            f"cannot publish {record.name}, {revoked_because(record.name, revocation)}",
            "name another image, or undo the revocation",
        )
    record = record._replace(trial=journal.why_trial(image))
    return ExportedImage(record, store.tree(record), sources_of(store, record))


def is_followed(store: Store, record: Record) -> bool:
    view = store.view(record.stream)
    return stream_image(view.journal, view.candidates(), record.arch).name == record.name


def publish_from(store: Store, request: PublishRequest) -> Iterator[Release | PublishFailure]:
    """Notes each release in the journal, so that `gc` spares its images."""

    def is_withheld(name: str) -> bool | None:
        if not (parts := split_name(name)):
            return None
        view = store.view(parts[0])
        if image := view.candidate(name):
            return bool(view.journal.why_trial(image) or view.journal.revocation_of(image))
        return any(it.image == name for it in view.journal.revocations) or None

    request = request._replace(is_withheld=is_withheld, is_followed=lambda it: is_followed(store, it))
    records = {image.record.name: image.record for image in request.images}
    # A registry says for itself which tags a trial does not get.
    if not (request.unattended or request.channel or request.target.layout == "oci"):
        for record in (it for it in records.values() if it.trial):
            request.progress(Notice(f"warning: {record.name} is a trial ({record.trial})"))
    for result in layouts.publish(request):
        if isinstance(result, Release) and not request.dry_run:
            for name in records.keys() & result.images:
                _note(store, records[name], request, result.status)
        yield result


def _note(store: Store, record: Record, request: PublishRequest, status: ReleaseStatus) -> None:
    # A trial or a channel is a line of its own, so it does not count as replacing the stream's release.
    line = f" as {request.channel}" if request.channel else " as a trial" if record.trial else ""
    decision = Decision.now(PUBLISH, image=record.name, target=request.target.name + line, arch=record.arch)

    def change(journal: Journal) -> Journal:
        earlier = [it.image for it in journal.of_kind(PUBLISH) if it.target == decision.target]
        is_known = record.name in (earlier if status is ReleaseStatus.UNCHANGED else earlier[-1:])
        return journal if is_known else journal.adding([decision])

    try:
        store.update_journal(record.stream, change)
    except StoreError as error:
        request.progress(
            Notice(f"warning: gc will not know that {record.name} is published: {error.message}")
        )
