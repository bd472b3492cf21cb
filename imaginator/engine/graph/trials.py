"""Whether a build is a trial, whose image no follower of its stream gets."""

from imaginator.engine.graph.node import Node
from imaginator.engine.request import Request
from imaginator.image.record import USUAL_BRANCHES
from imaginator.manifest.model import Manifest
from imaginator.manifest.project.project import Project


def why_trial(node: Node, request: Request, project: Project) -> str:
    """Empty if it is none."""
    if request.trial is False:
        return _asked_by_child(node, request)
    chain = [link for link in node.ancestry() if link.image is None]
    reasons = [
        *(_off_default_branch(link, project) for link in chain if link is node or not _is_pinned(link)),
        *(["--manifest"] if any(link.name in request.manifests for link in chain) else []),
        *(
            f"{name}={value}"
            for link in chain
            for name, value in link.requested_variables.items()
            if link.is_swayed and name in request.variables
        ),
    ]
    reasons += _asked_by_child(node, request).split(", ")
    return ", ".join(filter(None, dict.fromkeys(reasons))) or ("--trial" if request.trial else "")


def _asked_by_child(node: Node, request: Request) -> str:
    """Such a variant is a trial whatever the request says: it was not built for the stream's own sake."""
    if node.is_requested:
        return ""
    variables = [it for it in node.requested_variables.items() if it not in request.variables.items()]
    reasons = [
        *([f"commit {node.ref[:12]}"] if node.ref else []),
        *map("=".join, variables),
        *(["a child's lock"] if node.pins is not None and not node.has_lock else []),
    ]
    return ", ".join(reasons)


def _is_pinned(node: Node) -> bool:
    """By `SourceImageGitCommitId`, which is the child's own choice."""
    return bool(node.ref) and not node.is_requested


def _off_default_branch(node: Node, project: Project) -> str:
    stream, trees = node.stream, project.work_trees
    if _is_pinned(node):
        return ""
    if node.ref:
        is_ours = isinstance(stream, Manifest) and not project.repository and not stream.place_variables
        named = trees.default_branch(project.root) if is_ours else None
        default = project.repository.branch if project.repository else named
        return "" if node.ref in ([default] if default else USUAL_BRANCHES) else f"ref {node.ref}"
    # What is read from git without a ref is at its default branch.
    if project.repository or (isinstance(stream, Manifest) and stream.origin):
        return ""
    folder = stream.directory if isinstance(stream, Manifest) else project.root
    if not (head := trees.head(folder)) or not head.branch:
        return ""
    default = trees.default_branch(folder)
    return "" if head.branch in ([default] if default else USUAL_BRANCHES) else f"branch {head.branch}"
