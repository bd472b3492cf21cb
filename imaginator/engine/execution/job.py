"""A job is a node on a known parent image: its steps, its metadata, and whether its image is current."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.engine.cache.freshness import Freshness
from imaginator.engine.cache.keys import key_of
from imaginator.engine.cache.step_keys import key_parts
from imaginator.engine.execution.commands import Commands
from imaginator.engine.execution.mounts import bind_mounts, cache_mount
from imaginator.engine.graph.environment import step_environment
from imaginator.engine.graph.node import Node
from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.repositories.listed_pins import holding_lines, requested_after
from imaginator.engine.request import Request
from imaginator.engine.secrets.secret_checks import listed_secrets
from imaginator.engine.steps.copy_mtimes import CopyMtimes
from imaginator.engine.steps.recipe import Recipe, recipe_for, steps_of
from imaginator.image.entry import empty_directory
from imaginator.image.patching import merge_computed_files, merge_triggers
from imaginator.image.record import Donor, Downloaded, Record
from imaginator.image.tree import Tree
from imaginator.manifest.model import Manifest, Reuse
from imaginator.manifest.project.project import Project
from imaginator.manifest.variables import expand_extra
from imaginator.store.store import Store

TIME_LIMIT_HINT = "--timeout or BuildTimeout raises the limit"


class EarlierImages(NamedTuple):
    previous: Record | None = None
    """The newest image of this variant."""
    predecessor: Record | None = None
    """The image that a new one is compared with: of this variant if possible."""
    confirmable: Record | None = None
    """The image that a build may confirm rather than store again."""
    fault: str | None = None
    """Why `previous` cannot be kept as it is."""
    mendable: Record | None = None
    """In place of `confirmable`, if the steps must first give back its lost files."""


class Job(NamedTuple):
    node: Node
    parent: Record | None
    request: Request
    freshness: Freshness
    earlier: EarlierImages
    draft: Record
    """The record, but for what the steps find."""
    commands: Commands
    repositories: RepositoryFinder
    recipe: Recipe
    inputs: str
    volatile_paths: tuple[str, ...]
    donors: tuple[Record, ...] = ()
    """The image for each item of `CopyFrom`."""

    def reason_for_work(self) -> str | None:
        """None if the image is current."""
        previous = self.earlier.previous
        if previous is None:
            return why_no_image(self.node, self.earlier.predecessor)
        if self.earlier.fault:
            return self.earlier.fault
        if previous.source_image != self.draft.source_image:
            return "its source image changed"
        if previous.inputs != self.inputs:
            return "its inputs changed"
        if not self.request.use_cache:
            return "the cache is not used"
        if self.request.check_cache:
            return "the cache is being checked"
        if not previous.confirmed:
            return "its image has never been confirmed"
        if not self.freshness.holds(previous.confirmed):
            return self.freshness.complaint(previous.confirmed)
        return None if self.earlier.confirmable else "its newest image is of another variant"


def job_for(
    node: Node,
    parent: Record | None,
    request: Request,
    freshness: Freshness,
    project: Project,
    store: Store,
    cache_directory: Path,
    deadline: Deadline,
    earlier: EarlierImages,
    donors: Sequence[tuple[Record, Tree]] = (),
) -> Job:
    draft = _draft(node, parent)
    commands = commands_for(node, parent is not None, request, project, cache_directory)
    listed = holding_lines(draft.requested_packages, _package_list(node), parent)
    repositories = RepositoryFinder(commands, node.pins, freshness, listed, project.settings.source_lag)
    # A reproducible image cannot depend on what happens to be in the store.
    older = earlier.predecessor if request.source_date_epoch is None else None
    mtimes = older and CopyMtimes(store, older, node.stream.mtime_filter_lines)
    trees = [tree for _, tree in donors]
    recipe = recipe_for(node, repositories, project, deadline, draft.computed_files, mtimes, trees)
    steps = [key_parts(step, node, commands, request) for step in steps_of(recipe)]
    build_files = {digest for step in steps_of(recipe) if (digest := step.build_files())}
    inputs = key_of([steps, draft.to_json(), node.pins, node.stream.mtime_filter_lines, *build_files])
    # The steps cover what is copied, so a donor's new image need not make this one out of date.
    copied_from = dict.fromkeys(Donor(image.name, image.digest.hex()) for image, _ in donors)
    reuse = node.stream.reuse if isinstance(node.stream, Manifest) else Reuse()
    return Job(
        node,
        parent,
        request,
        freshness,
        earlier,
        draft._replace(copied_from=tuple(copied_from)),
        commands,
        repositories,
        recipe,
        inputs,
        reuse.volatile_paths,
        tuple(image for image, _ in donors),
    )


def commands_for(
    node: Node, has_parent: bool, request: Request, project: Project, cache_directory: Path
) -> Commands:
    settings = project.settings
    mounts = bind_mounts(settings.bind_mounts)
    if settings.cache and has_parent:
        mounts.append(cache_mount(settings.cache, cache_directory, node.name))
    environment = step_environment(node.variables, request.source_date_epoch)
    # A stream also runs the tests of its ancestors.
    ports = set(settings.host_ports).union(*(manifest.host_ports for manifest in node.manifests()))
    return Commands(
        node.packager, environment, tuple(mounts), project.secrets.only(listed_secrets(node)), ports
    )


def earlier_images(node: Node, store: Store) -> EarlierImages:
    previous = store.newest(node.name, node.variant)
    # A stream's name means its newest image, so for a requested stream an older one will not do.
    newest = previous if previous and not node.is_requested else store.newest(node.name)
    if previous is None:
        return EarlierImages(predecessor=newest)
    confirmable = previous if newest and newest.name == previous.name else None
    if store.is_misdated(previous):
        return EarlierImages(previous, previous, fault="its image's date does not fit the clock")
    if not store.has_tree(previous, Deadline()):
        mendable = confirmable if store.has_log(previous) else None
        return EarlierImages(previous, previous, fault="its image has lost files", mendable=mendable)
    if not store.has_log(previous):
        return EarlierImages(previous, previous, fault="its image has lost its log, and cannot be pushed")
    return EarlierImages(previous, previous, confirmable)


def why_no_image(node: Node, predecessor: Record | None) -> str:
    if predecessor and predecessor.arch != node.arch:
        return f"it has no image for {node.arch}"
    if node.ref:
        return f"it has no image at {node.ref}"
    return "its variables or its lock changed" if predecessor else "it has no image"


def _package_list(node: Node) -> tuple[str, ...]:
    return node.stream.packages if isinstance(node.stream, Manifest) else ()


def _downloads(node: Node) -> tuple[Downloaded, ...]:
    if not (isinstance(node.stream, Manifest) and node.stream.downloads):
        return ()
    from imaginator.engine.steps.outside_files import recorded_downloads

    return recorded_downloads(node.stream, node)


def _draft(node: Node, parent: Record | None) -> Record:
    own = node.stream.metadata
    path_filter, triggers, computed_files = own.filter, own.triggers, own.computed_files
    if parent and own.inherits_filter:
        path_filter = (*(parent.filter or ()), *(path_filter or ()))
    if path_filter is not None and "!" not in path_filter and node.resets_identity:
        from imaginator.engine.steps.machine_identity import identity_filter

        path_filter = (*path_filter, *identity_filter(node.accepted_identity))
    if parent and own.inherits_triggers:
        triggers = merge_triggers([*parent.triggers, *triggers])
    if parent and own.inherits_computed_files:
        computed_files = (*parent.computed_files, *computed_files)
    inherited, installed = (parent.requested_packages, parent.versions) if parent else ((), {})
    return Record(
        stream=node.name,
        root=empty_directory(),
        arch=node.arch,
        source_image=parent.name if parent else None,
        tags=node.tags,
        filter=None if path_filter is None else tuple(sorted(set(path_filter))),
        triggers=triggers,
        computed_files=merge_computed_files(computed_files),
        requested_packages=requested_after(inherited, installed, _package_list(node)),
        owners=own.owners,
        extra=expand_extra(own.extra, node.variables),
        variables=node.requested_variables,
        variant=node.variant,
        downloads=_downloads(node),
    )
