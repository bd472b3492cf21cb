"""A node of the graph: one stream, in one variant, on one parent."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.engine.cache.keys import key_of
from imaginator.image.record import NOTHING, Record
from imaginator.manifest.model import Manifest, PackagerType, Stream
from imaginator.manifest.names import host_arch
from imaginator.manifest.variables import expand


class Node(NamedTuple):
    stream: Stream
    parent: "Node | None"
    arch: str
    packager: PackagerType
    label: str
    """Unique in its graph."""
    variant: str
    requested_variables: Mapping[str, str] = NOTHING
    """Those of the request, or of a child, that reach this stream."""
    variables: Mapping[str, str] = NOTHING
    """All that its files and steps see."""
    pins: Mapping[str, str] | None = None
    """The version of each package, under a lock."""
    ref: str = ""
    """The branch, tag or commit that was asked for, if one was."""
    paths: frozenset[Path] = frozenset()
    """The files and folders that the stream is made from."""
    image: Record | None = None
    """Set for a stream that has no definition, but only this stored image. It is never built."""
    is_requested: bool = False
    is_swayed: bool = False
    """Whether a variable of the request reaches it."""
    has_lock: bool = False
    """Whether the pins are from its own lock, and not a child's."""
    donors: "tuple[Node, ...]" = ()
    """The node for each item of its `CopyFrom`."""
    build_paths: frozenset[Path] = frozenset()
    """Those of its `paths` that `BuildFiles` names."""

    def __hash__(self) -> int:
        return hash(self.key)

    @property
    def name(self) -> str:
        return self.stream.stream

    @property
    def key(self) -> tuple[str, str]:
        return self.name, self.variant

    @property
    def tags(self) -> dict[str, str]:
        return expand_tags(self.stream, self.variables)

    def chain(self) -> "list[Node]":
        """From the bootstrap stream down to this one."""
        return [*self.parent.chain(), self] if self.parent else [self]

    @property
    def prerequisites(self) -> "list[Node]":
        """Its parent and its donors, each once."""
        return list(dict.fromkeys([*([self.parent] if self.parent else []), *self.donors]))

    def ancestry(self) -> "list[Node]":
        """Its chain, and all that any stream of the chain copies from. Prerequisites come first."""
        found: dict[Node, None] = {}

        def visit(node: Node) -> None:
            if node not in found:
                for earlier in node.prerequisites:
                    visit(earlier)
                found[node] = None

        visit(self)
        return list(found)

    def manifests(self) -> list[Manifest]:
        """Those of its chain."""
        return [node.stream for node in self.chain() if isinstance(node.stream, Manifest)]

    @property
    def resets_identity(self) -> bool:
        return any(manifest.resets_identity for manifest in self.manifests())

    @property
    def accepted_identity(self) -> list[str]:
        return [pattern for manifest in self.manifests() for pattern in manifest.accepted_identity]


def variant_of(
    parent: Node | None,
    arch: str,
    variables: Mapping[str, str],
    pins: Mapping[str, str] | None,
    ref: str,
    donors: Sequence[Node] = (),
) -> str:
    """Empty for a stream that is asked for in no special way."""
    choices: list[object] = [variables, pins, parent and parent.variant]
    choices += [{"ref": ref}] if ref else []
    choices += [{"arch": arch}] if arch != host_arch() else []
    choices += [{"donors": [it.variant for it in donors]}] if any(it.variant for it in donors) else []
    return key_of(choices)[:16] if any(choices) else ""


def expand_tags(stream: Stream, variables: Mapping[str, str]) -> dict[str, str]:
    expanded = {key: expand(value, variables) for key, value in sorted(stream.metadata.tags.items())}
    return {key: value for key, value in expanded.items() if value}
