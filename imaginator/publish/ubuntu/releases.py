"""The four operations of the layout ubuntu."""

import contextlib
from collections.abc import Iterator

from imaginator.errors import UsageError
from imaginator.manifest.names import closest, did_you_mean
from imaginator.publish.artifacts import scratch_folder
from imaginator.publish.request import (
    FoundRelease,
    PublishError,
    PublishFailure,
    PublishRequest,
    Release,
    Retirement,
)
from imaginator.publish.ubuntu import names
from imaginator.publish.ubuntu.catalogue import CatalogueContents, CataloguedBuild, CopyState
from imaginator.publish.ubuntu.distribution import BuildFiles, spread
from imaginator.publish.ubuntu.drafts import Draft, check_length, draft_of
from imaginator.publish.ubuntu.manifests import BuildManifest
from imaginator.publish.ubuntu.options import checked_label
from imaginator.publish.ubuntu.pruning import Pruning
from imaginator.publish.ubuntu.streams import OfferedBuild
from imaginator.publish.ubuntu.target import UbuntuTarget, attempt
from imaginator.quoting import quoted

CHOICES = {
    "publish": ("date", "regions", "release_class"),
    "resolve": ("arch", "flavour", "regions", "release_class"),
    "promote": ("regions",),
    "prune": ("regions",),
}


def publish(request: PublishRequest) -> Iterator[Release | PublishFailure]:
    place = UbuntuTarget(request)
    regions = place.options.chosen_regions(request)
    label = checked_label(request.choices.release_class or place.options.label)
    for draft in [draft_of(image, label, place.options, request) for image in request.images]:
        with scratch_folder(request) as folder:
            build_files = BuildFiles(place, folder)
            try:
                build = _entered(place, draft, build_files, regions)
            except OSError as error:
                raise PublishError.from_os_error(error) from error
            yield from spread(place, build, build_files, regions, draft.image.record.name)


def resolve(request: PublishRequest, name: str) -> Iterator[FoundRelease]:
    """A full name gives itself. A series, a codename or a version gives the newest of each series."""
    place = UbuntuTarget(request)
    contents = place.catalogue.read()
    regions = place.options.chosen_regions(request) if request.choices.regions else None
    for offer in _matching(contents, name, request, regions):
        manifest = offer.manifest
        disks = [place.buckets.location(manifest.path("disk", region)) for region in offer.regions]
        copies = contents.builds[manifest.name].copies
        details = {
            "image": manifest.image,
            "sha256": manifest.files["disk"].sha256,
            "regions": offer.to_json(),
            "unpublished": [
                region for region in offer.regions if copies[region].state is not CopyState.WHOLE
            ],
        }
        yield FoundRelease(str(manifest.name), (*disks, *offer.ami_lines()), details)


def promote(request: PublishRequest, name: str, to: str) -> Iterator[Release | PublishFailure]:
    place, label = UbuntuTarget(request), checked_label(to)
    regions, contents = place.options.chosen_regions(request), place.catalogue.read()
    if not names.parse_series(name):
        raise UsageError(f"{quoted(name)} is not the name of a build", "`imaginator resolve` prints those")
    source = contents.builds[_matching(contents, name, request, None)[0].manifest.name]
    manifest = _promoted(source.manifest, label)

    def enter(contents: CatalogueContents) -> CataloguedBuild:
        disk = manifest.files["disk"]
        if not contents.is_free(disk.name, disk.sha256):
            raise PublishError(
                f"{manifest.name} is another build's name", "promote a build of another serial"
            )
        return contents.enter(manifest, regions)

    build = enter(contents) if request.dry_run else place.catalogue.change(enter)
    with scratch_folder(request) as folder:
        build_files = BuildFiles(place, folder)
        build_files.holders = (source, build)
        yield from spread(place, build, build_files, regions, str(source.manifest.name))


def prune(request: PublishRequest) -> Iterator[Retirement | PublishFailure]:
    place = UbuntuTarget(request)
    contents = place.catalogue.read()
    # A region that has left the target still holds builds.
    regions = sorted({region for build in contents.builds.values() for region in build.copies})
    if request.choices.regions:
        regions = list(
            place.options._replace(regions=(*place.options.regions, *regions)).chosen_regions(request)
        )
    results = place.side_by_side(lambda region: Pruning(place, region).run(contents), regions)
    failure = attempt("the index", place.write_indexes) if contents.digests and not request.dry_run else None
    yield from (result for of_region in results for result in of_region)
    if failure:
        yield failure


def _entered(
    place: UbuntuTarget, draft: Draft, build_files: BuildFiles, regions: tuple[str, ...]
) -> CataloguedBuild:
    """Makes the disk only if no region has it: other versions of the tools might give other bytes."""
    contents, dry_run = place.catalogue.read(), place.request.dry_run
    for part, entry in draft.kernel.files.items():
        build_files.copy_out(part, draft.image, entry)
    build_files.holders = [build for build in draft.earlier(contents) if dry_run or _has_disk(place, build)][
        :1
    ]
    if not build_files.holders and not dry_run:
        build_files.make_disk(draft.image)
    files = {"disk": (0, "")} | {part: (file.size, file.sha256) for part, file in build_files.files.items()}

    def enter(contents: CatalogueContents) -> CataloguedBuild:
        manifest = build_files.holders[0].manifest if build_files.holders else draft.manifest(contents, files)
        return contents.enter(manifest, regions)

    return enter(contents) if dry_run else place.catalogue.change(enter)


def _has_disk(place: UbuntuTarget, build: CataloguedBuild) -> bool:
    for region in build.copies:
        with contextlib.suppress(PublishError):
            size = place.buckets.size(build.manifest.path("disk", region), region)
            if size == build.manifest.files["disk"].size:
                return True
    return False


def _promoted(manifest: BuildManifest, label: str) -> BuildManifest:
    name = manifest.name
    if not names.is_promotion(name.series.label, label):
        hint = "the way is daily, alpha, beta, rc, release, and sandbox builds are not on it"
        raise UsageError(f"{name} cannot be promoted to {label}", hint)
    if names.has_version(label) and not manifest.version:
        hint = 'set Release.Version in its manifest, as in "Release": {"Version": "9.10"}, and build again'
        raise UsageError(f"{name} has no version number, which names carry from beta on", hint)
    series = name.series.labelled(label, manifest.version)
    check_length(series)
    return manifest.renamed(name._replace(series=series))


def _matching(
    contents: CatalogueContents, text: str, request: PublishRequest, regions: tuple[str, ...] | None
) -> list[OfferedBuild]:
    choices, exact = request.choices, names.parse_image(text)
    label = checked_label(choices.release_class) if choices.release_class else None
    arch = names.ARCHITECTURES.get(choices.arch or "", choices.arch)
    newest, meant_label = {}, label or "release"
    for name, build in sorted(contents.builds.items()):
        series = name.series
        offer = build.offer(CopyState.WHOLE, CopyState.UNPUBLISHED) if name == exact else build.offer()
        offer = offer._replace(
            regions={r: a for r, a in offer.regions.items() if not regions or r in regions}
        )
        is_named = name == exact or text == str(series)
        is_meant = text in ("", series.codename, build.manifest.version) and series.label == meant_label
        choices_and_facts = ((label, series.label), (arch, series.arch), (choices.flavour, series.flavour))
        if (
            offer.regions
            and (is_named or is_meant)
            and all(wanted in (None, fact) for wanted, fact in choices_and_facts)
        ):
            newest[series] = offer
    if newest:
        return list(newest.values())
    known = sorted({str(offer.manifest.name.series) for offer in contents.offers()})
    hint = f"it has {', '.join(known[:10])}" if known else "publish an image there first"
    if known and not label and not names.parse_series(text):
        hint = f"without --class, only releases count; {hint}"
    if exact and (same := [str(name) for name in sorted(contents.builds) if name.series == exact.series]):
        hint = did_you_mean(closest(text, set(same) - {text})) or hint
    raise PublishError(f"{request.target.name} has no build that matches {quoted(text)}", hint)
