"""Source images that the project does not build: imported ones, another team's, and those of channels."""

import fnmatch
import functools
from collections.abc import Callable, Mapping, Sequence

from imaginator.engine.cache.keys import key_of
from imaginator.engine.execution.commands import PACKAGER
from imaginator.engine.graph.node import Node, variant_of
from imaginator.engine.request import Request
from imaginator.errors import Location, UsageError
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.manifest.bootstrap.packagers import BUILT_IN, packager_script
from imaginator.manifest.model import Bootstrap, Metadata, PackagerType, ParentRemote, SourceImage
from imaginator.manifest.project.project import Project
from imaginator.quoting import quoted
from imaginator.store.names import key_and_stamp, stream_key
from imaginator.store.store import Store

_PACKAGER_KEY = "PackagerType"
_GO_MARK = b"# Created by imaginator."
Warn = Callable[[Location, str, str | None], None]


class StoredSources:
    def __init__(self, project: Project, store: Store, request: Request, pulls: bool, warn: Warn) -> None:
        self._project, self._store, self._request = project, store, request
        self._pulls, self._warn = pulls, warn
        self._nodes: dict[str, Node | None] = {}

    def node(self, name: str, wanted: Mapping[str, Sequence[str]], source: SourceImage) -> Node | None:
        """For the image that the stream or channel gives, or None if nothing is known by that name."""
        key = key_of([name, wanted])
        if key not in self._nodes:
            image = self._image(name, wanted, source.key, functools.partial(self._warn, source.location))
            self._nodes[key] = image and self._node_of(image, name, wanted)
        return self._nodes[key]

    def _image(
        self,
        name: str,
        wanted: Mapping[str, Sequence[str]],
        asker: str,
        warn: Callable[[str, str | None], None],
    ) -> Record | None:
        from imaginator.store.journals.following import follow, parse_reference

        store, arch = self._store, self._project.arch

        def fits(image: Record) -> bool:
            return image.arch == arch and all(image.tags.get(key) in wanted[key] for key in wanted)

        view, channel = parse_reference(store, name)
        stream = view.journal.stream
        is_pulled = store.layout.pulled_mark(stream_key(stream)).exists()
        # What a stream that has left the project once built would never be patched again.
        takes_any = is_pulled or bool(channel or self._request.manifests)
        images = [image for image in view.newest_first() if takes_any or _is_imported(image)]
        rule = next((it for it in self._project.settings.parent_remotes if _covers(it, name)), None)
        url = rule.url if rule else self._request.pull_from if is_pulled or channel or not images else None
        if url and not self._project.is_offline:
            from imaginator.engine.graph.remote_parents import open_trusted, parent_from

            keys = (rule and rule.keys) or self._request.trust or self._project.settings.trusted_keys
            remote = open_trusted(url, keys, store, self._project.settings.dominator)
            # Without a rule, the name may as well be a slip, which no later attempt mends.
            is_needed = rule is not None and not images
            into = store if self._pulls else None
            if image := parent_from(remote, name, fits, into, warn, is_needed=is_needed):
                if remote.is_imageserver:  # Only its files tell the whole record.
                    image = store.view(image.stream).named(image.name) or image
                return self._checked([image], name, wanted, asker)
        if channel and not view.journal.stack(channel) and self._project.has_stream(stream):
            hint = 'make it with "imaginator channel set", or give --pull-from a remote that has it'
            raise UsageError(f"{asker} {quoted(name)} is no channel in the store", hint)
        if not images or (channel and not view.journal.stack(channel)):
            return None
        self._checked(images, name, wanted, asker)
        names = {image.name for image in images}
        image = follow(store, name, wanted=lambda it: it.name in names and fits(it))
        if not (url or channel or self._request.manifests or _is_imported(image)):
            message = f"{asker} {quoted(name)} is in no project here, so {image.name} is taken as it is"
            warn(message, "to get its updates, name its remote with --pull-from or in ParentRemotes")
        return self._checked([image], name, wanted, asker)

    def _checked(
        self, images: list[Record], name: str, wanted: Mapping[str, Sequence[str]], asker: str
    ) -> Record:
        arch = self._project.arch
        if not (images := [image for image in images if image.arch == arch]):
            raise UsageError(f"{asker} {quoted(name)} has no image for {arch}", "import one")
        for image in images:
            if all(image.tags.get(key) in wanted[key] for key in wanted):
                return image
        tags = ", ".join(f"{key} = {' or '.join(values)}" for key, values in wanted.items())
        raise UsageError(
            f"SourceImageTagsToMatch wants {name} with {tags}, but no image has that", "import one"
        )

    def _node_of(self, image: Record, name: str, wanted: Mapping[str, Sequence[str]]) -> Node:
        # Only a build needs the packager, and it has pulled the image.
        is_here = self._store.layout.record(*key_and_stamp(image.name)).exists()
        stream = Bootstrap(
            stream=image.stream,
            location=Location(image.name),
            command=(),
            packager=_packager_of(image, self._project, self._store) if is_here else BUILT_IN["none"],
            variables={},
            filter_lines=(),
            mtime_filter_lines=(),
            metadata=Metadata(),
            build_timeout=60.0,
        )
        variant = variant_of(None, image.arch, {}, None, "")
        variant = key_of([variant, wanted])[:16] if wanted else variant
        variant = variant if name == image.stream else key_of([variant, name])[:16]
        return Node(stream, None, image.arch, stream.packager, name, variant, image=image)


def _covers(rule: ParentRemote, name: str) -> bool:
    return any(fnmatch.fnmatchcase(it, rule.streams) for it in (name, name.rpartition("@")[0] or name))


def _is_imported(image: Record) -> bool:
    return _PACKAGER_KEY in image.extra and image.source_image is None


def _packager_of(image: Record, project: Project, store: Store) -> PackagerType:
    if _is_imported(image):
        name = str(image.extra[_PACKAGER_KEY])
        if name not in project.packagers:
            message = f"{image.name} has the PackagerType {quoted(name)}, which is not defined"
            raise UsageError(message, "add it to PackagerTypes in the settings")
        return project.packagers[name]
    script = store.tree(image).read(PACKAGER.encode())
    for packager in project.packagers.values():
        if packager_script(packager) == script:
            return packager
    if script and _GO_MARK in script[:100]:
        return _go_packager(script, store.tree(image), project)
    message = f"the {PACKAGER} of {image.name} is of no known packager type"
    raise UsageError(
        message, "copy the PackagerTypes of the project that built it, or name that with -C or --config"
    )


def _go_packager(script: bytes, tree: Tree, project: Project) -> PackagerType:
    """The Go imaginator words its script differently. That script is what runs, whichever type this gives."""
    words = " ".join(script.decode(errors="replace").replace("'", "").split())
    for packager in project.packagers.values():
        command = " ".join(" ".join(packager.install).replace("'", "").split())
        if command and f'exec {command} "$@"' in words:
            return packager
    kinds = {"deb": b"/usr/bin/dpkg", "rpm": b"/usr/bin/rpm"}
    return next((BUILT_IN[name] for name, program in kinds.items() if tree.find(program)), BUILT_IN["none"])
