"""The variables that say which commit a manifest is at."""

from imaginator.manifest.git.work_trees import WorkTrees
from imaginator.manifest.model import Manifest

COMMIT_VARIABLES = ("MANIFEST_GIT_COMMIT_ID", "REQUESTED_GIT_BRANCH")


def commit_variables(manifest: Manifest, work_trees: WorkTrees) -> dict[str, str]:
    """Empty outside a git repository, or before its first commit."""
    origin = manifest.origin or work_trees.head(manifest.directory)
    if origin is None:
        return {}
    return dict(zip(COMMIT_VARIABLES, (origin.commit, origin.branch or origin.commit), strict=True))
