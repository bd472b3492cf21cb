"""Sends a build's images to remotes, and to the targets that their manifests name.

It keeps no state: publishing again is a no-op, so every run also makes up for one that failed.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import CancelledError, ImaginatorError, TimeLimitError
from imaginator.export.request import ExportedImage
from imaginator.image.record import Record
from imaginator.manifest.model import PublishTarget
from imaginator.manifest.project.project import Project
from imaginator.progress import Notice, Progress
from imaginator.publish import layouts
from imaginator.publish.facts import manifest_field
from imaginator.publish.request import PublishFailure, PublishRequest, Release
from imaginator.publish.standing import is_followed, publish_from, publishable
from imaginator.publish.targets import named_target, root_for
from imaginator.store.journals.following import stream_image, why_held
from imaginator.store.journals.signatures import JournalSigner
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.push.decisions import DecisionPush
from imaginator.store.remotes.push.pushing import push
from imaginator.store.remotes.transfer import Transfer
from imaginator.store.store import Store


class Published(NamedTuple):
    releases: list[tuple[str, Release]]
    """Each with the name of its target."""
    errors: list[PublishFailure]


def push_then_publish(
    store: Store,
    project: Project,
    cache_directory: Path,
    progress: Progress,
    deadline: Deadline,
    *,
    to_push: Sequence[Record],
    urls: Sequence[str],
    to_publish: Sequence[Record],
    request_had_ref: bool,
    pushed: Callable[[Transfer], None],
    signer: JournalSigner | None = None,
) -> tuple[ImaginatorError | None, Published]:
    """A push's error is returned, so that a remote that is down holds up no target."""
    push_error, remotes = None, {}
    held_before = [record for record in to_push if why_held(store.journal(record.stream), record)]
    try:
        if to_push and urls:
            remotes = {
                remote.url: remote
                for remote in (open_remote(url, project.settings.dominator) for url in urls)
            }
            for transfer in push(store, list(remotes.values()), to_push, progress, deadline, signer=signer):
                pushed(transfer)
    except ImaginatorError as error:
        push_error = error
    # The build has warned of the others. Of these, only the push has brought news.
    for record in (it for it in to_push if it not in held_before):
        if held := why_held(store.journal(record.stream), record):
            progress(Notice(f"warning: {held}"))
    published = publish_to_own_targets(
        store, to_publish, project, cache_directory, progress, deadline, request_had_ref=request_had_ref
    )
    streams = {name.rpartition("/")[0] for _, release in published.releases for name in release.images}
    for remote in () if push_error else remotes.values():
        if not remote.is_imageserver:
            DecisionPush(store, remote.working(progress, deadline), None, progress).after_publishing(streams)
    return push_error, published


def publish_to_own_targets(
    store: Store,
    records: Sequence[Record],
    project: Project,
    cache_directory: Path,
    progress: Progress,
    deadline: Deadline,
    *,
    request_had_ref: bool = True,
) -> Published:
    """`records` are those that `project` has just made current, new or not. Only `deadline` raises.

    A variant keeps the branch of its record, unless the caller knows that no ref was asked for.
    """
    published = Published([], [])
    wanted: dict[str, list[ExportedImage]] = {}
    for built in {record.name: record for record in records}.values():
        try:
            names = manifest_field(built, "PublishTo")
            if names and (record := _unless_revoked(store, built)):
                keeps_branch = bool(record.variant) and request_had_ref
                image = publishable(store, record)
                if not keeps_branch:
                    image = image._replace(record=_on_todays_branch(image.record, project))
                for name in dict.fromkeys(names):
                    wanted.setdefault(name, []).append(image)
        except ImaginatorError as error:
            published.errors.append(_failure(built.name, error))
    for name, images in wanted.items():
        try:
            target = named_target(name, project.settings.publish_targets)
            root = root_for(target, project)
            joins_streams = layouts.joins_streams(target.layout)
        except ImaginatorError as error:
            published.errors.append(_failure(name, error))
            continue
        images[:] = [it for it in images if _may_go(store, it.record, target, progress)]
        # One at a time where that is possible, so that a bad image holds up no other.
        for group in [images] if joins_streams and images else [[image] for image in images]:
            request = PublishRequest(
                group, target, cache_directory, deadline, progress, root=root, unattended=True
            )
            _publish(store, request, published)
    return published


def _unless_revoked(store: Store, record: Record) -> Record | None:
    """In place of a revoked image, the one that followers have gone back to, so that targets do too."""
    if not why_held(store.journal(record.stream), record):
        return record
    view = store.view(record.stream)
    name = stream_image(view.journal, view.candidates(), record.arch).name
    return view.named(name) if name else None


def _may_go(store: Store, record: Record, target: PublishTarget, progress: Progress) -> bool:
    """A trial goes only where it gets a name of its own, or if its stream has nothing else."""
    has_own_name = target.layout == "oci" or (target.layout == "metal" and record.is_branch_trial)
    if not record.trial or has_own_name or is_followed(store, record):
        return True
    progress(Notice(f"{target.name}: {record.name} is a trial ({record.trial}), and is not published"))
    return False


def _publish(store: Store, request: PublishRequest, published: Published) -> None:
    name = request.target.name
    try:
        for result in publish_from(store, request):
            if isinstance(result, PublishFailure):
                published.errors.append(result._replace(where=f"{name}: {result.where}"))
            else:
                published.releases.append((name, result))
    except ImaginatorError as error:
        images = ", ".join(image.record.name for image in request.images)
        published.errors.append(_failure(f"{name}: {images}", error))


def _failure(where: str, error: ImaginatorError) -> PublishFailure:
    if isinstance(error, CancelledError | TimeLimitError):
        raise error
    return PublishFailure.of(where, error)


def _on_todays_branch(record: Record, project: Project) -> Record:
    """A record names the branch that first gave its image, if any. After a merge, another one gives it."""
    if not project.has_stream(record.stream):
        return record
    loaded = project.load(record.stream)
    origin = project.origin(loaded.stream, loaded.paths) if loaded.stream else None
    if origin is None:
        return record
    return record._replace(origin=(record.origin or origin)._replace(branch=origin.branch))
