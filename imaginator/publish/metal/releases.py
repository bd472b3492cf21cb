"""The operations of the layout."""

from collections.abc import Iterator

from imaginator.errors import UsageError
from imaginator.export.request import ExportedImage
from imaginator.progress import Notice
from imaginator.publish.facts import Facts
from imaginator.publish.metal.metal_api import MetalApi, needed
from imaginator.publish.metal.naming import FILES, IMAGE, Id, ReleaseFolder, major_minor, parse_id, slug
from imaginator.publish.metal.publishing import Publication, TargetContents
from imaginator.publish.metal.retention import expired, read_in_use, usage_key
from imaginator.publish.request import (
    Action,
    FoundRelease,
    PublishError,
    PublishFailure,
    PublishRequest,
    Release,
    Retirement,
)
from imaginator.publish.storage.notes import record_removals
from imaginator.publish.storage.release_storage import LONGEST_UPLOAD, ReleaseStorage, open_storage
from imaginator.quoting import quoted
from imaginator.units import format_duration, parse_duration

CHOICES = {
    "publish": ("date", "branch"),
    "resolve": ("branch",),
    "prune": ("branch", "in_use", "usage_period"),
}
_DEFAULT_BRANCHES = ("main", "master")
_DEFAULT_USAGE_PERIOD = "90d"


def publish(request: PublishRequest) -> Iterator[Release]:
    storage = open_storage(request)
    places: dict[object, ExportedImage] = {}
    placed = [(image, _place_for(image, request)) for image in request.images]
    for image, place in placed:
        first = places.setdefault((place.branch, place.id.series, place.patch), image)
        if Facts(first).identity != Facts(image).identity:
            hint = "give each stream a Release.OS of its own, and each architecture a target"
            raise UsageError(f"{first.record.name} and {image.record.name} would both be {place.id}", hint)
    for image, place in placed:
        yield Publication(image, place, storage, request).carry_out()


def resolve(request: PublishRequest, name: str) -> Iterator[FoundRelease]:
    wanted, storage, branch = (
        parse_id(name),
        open_storage(request),
        _branch_folder(request.choices.branch or "", request),
    )
    contents = TargetContents.of_os(storage, branch, wanted.os)
    found = [place for place in contents.patches_of(branch, wanted) if contents.is_complete(place)]
    if not found:
        others = (place for place in contents.files if place.branch == branch and contents.is_complete(place))
        newest = {place.id.series: str(place.id) for place in sorted(others, key=lambda place: place.patch)}
        hint = f"the newest there: {', '.join(sorted(newest.values()))}" if newest else None
        raise PublishError(f"{storage.location(branch).rstrip('/')} has no release {name}", hint)
    yield FoundRelease(str(found[-1].id), _locations(storage, found[-1]), {"branch": branch or None})


def prune(request: PublishRequest) -> Iterator[Retirement | PublishFailure]:
    storage, period = open_storage(request), request.choices.usage_period
    if period is None:
        period = parse_duration(request.target.options.get("UsagePeriod", _DEFAULT_USAGE_PERIOD))
    api = MetalApi(request) if "MetalApi" in request.target.options else None
    in_use, contents = _in_use(request), TargetContents(storage)
    _warn_of_unknown(in_use, contents, request)
    only = None if request.choices.branch is None else _branch_folder(request.choices.branch, request)
    places = [place for place in sorted(contents.receipts) if only in (None, place.branch)]
    complete = filter(contents.is_complete, contents.files)
    if api:
        try:
            in_use |= needed(api.images())
        except PublishError as error:
            raise PublishError(f"nothing is removed: {error.message}", error.hint) from error
    for place in expired(places, complete, in_use, request.now().date(), period):
        try:
            yield from _retire(place, contents, storage, api, request, period)
        except PublishError as error:
            yield PublishFailure.of(str(place.id), error)
    if not request.dry_run:
        storage.drop_uploads([f"{place.folder}/{IMAGE}" for place in places])


def _retire(
    place: ReleaseFolder,
    contents: TargetContents,
    storage: ReleaseStorage,
    api: MetalApi | None,
    request: PublishRequest,
    period: float,
) -> Iterator[Retirement]:
    receipts = contents.receipts[place].values()
    if receipt := contents.receipt_of(place):
        reason = f"older than {format_duration(period)}, and not in use"
        details: dict[str, object] = {
            "branch": place.branch or None,
            "image": receipt.image,
            "digest": f"sha256:{receipt.sha256}",
        }
        if api:
            # A machine may have taken it meanwhile, and some versions of the API delete it all the same.
            images = api.images()
            if usage_key(place.id) in map(usage_key, needed(images)):
                return
            entries = api.entries_of(place, images)
            details["metal_api"] = [entry.id for entry in entries]
            for entry in () if request.dry_run else entries:
                api.delete(entry)  # Before the files, so that it never offers what is gone.
        retirement = Retirement(str(place.id), Action.REMOVED, reason, _locations(storage, place), details)
        record_removals(storage, request, [retirement])
        if not request.dry_run:
            # The checksum goes first and the receipts last, so the next run knows what a killed one left.
            storage.delete(
                [*(f"{place.folder}/{name}" for name in reversed(FILES)), *(f.name for f in receipts)]
            )
        yield retirement
    elif not request.dry_run:
        storage.delete([file.name for file in receipts if file.modified < request.clock() - LONGEST_UPLOAD])


def _in_use(request: PublishRequest) -> set[Id]:
    sources = [
        each for each in (request.target.options.get("InUse"), request.choices.in_use) if each is not None
    ]
    if not sources and "MetalApi" not in request.target.options:
        request.progress(Notice("warning: there is no in-use list, so no release counts as in use"))
    return {each for source in sources for each in read_in_use(source, request.root)}


def _warn_of_unknown(in_use: set[Id], contents: TargetContents, request: PublishRequest) -> None:
    """A slip in the list leaves the release that was meant without protection."""
    known = {usage_key(place.id) for place in contents.files}
    for release in sorted(in_use, key=str):
        if release.patch is None:
            request.progress(Notice(f"warning: {release} in the in-use list keeps only the newest patch"))
        elif usage_key(release) not in known:
            request.progress(Notice(f"warning: {release} is in use, but the target does not have it"))


def _place_for(image: ExportedImage, request: PublishRequest) -> ReleaseFolder:
    facts, origin = Facts(image, request.choices), image.record.origin
    os, spelt = facts.need("OS"), facts.need("Version")
    if (version := major_minor(spelt)) is None:
        raise facts.error("Version", f"has the version {quoted(spelt)}, which is no major.minor")
    if origin and not facts.branch:
        # CI checks merge requests out like that, and they must not land among the releases.
        raise UsageError(
            f"{image.record.name} was built from a commit, and not from a branch",
            "say where it belongs with `publish --branch`, or check out a branch and build again",
        )
    return ReleaseFolder(_branch_folder(facts.branch, request), os, version, facts.date)


def _branch_folder(branch: str, request: PublishRequest) -> str:
    default = request.target.options.get("DefaultBranch")
    if not branch or branch in ((default,) if default else _DEFAULT_BRANCHES):
        return ""
    if not slug(branch):
        hint = "give a --branch with a digit or a letter from a to z"
        raise UsageError(f"the branch {quoted(branch)} gives no name for a folder", hint)
    return slug(branch)


def _locations(storage: ReleaseStorage, place: ReleaseFolder) -> tuple[str, ...]:
    return tuple(storage.location(f"{place.folder}/{name}") for name in FILES)
