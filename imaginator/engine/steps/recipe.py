"""The order of a build."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.engine.graph.node import Node
from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.repositories.listed_pins import is_exact
from imaginator.engine.steps.attributes import SetAttributes
from imaginator.engine.steps.bootstrap import PrepareRoot, RunBootstrap
from imaginator.engine.steps.checks import image_tests
from imaginator.engine.steps.checks.image_checks import CheckLock, CheckSize, WarnOfContent
from imaginator.engine.steps.checks.image_tests import RunTests
from imaginator.engine.steps.checks.update_checks import with_update_checks
from imaginator.engine.steps.clean import Clean
from imaginator.engine.steps.copy_tree import AppendTree, CopyTree
from imaginator.engine.steps.listing import ListPackages
from imaginator.engine.steps.packages import InstallLocked, InstallPackages
from imaginator.engine.steps.script import RunScript
from imaginator.engine.steps.step import Pass, Step
from imaginator.engine.steps.strip import Strip
from imaginator.image.patching import ComputedFile
from imaginator.image.tree import Tree
from imaginator.manifest.model import Bootstrap, Manifest, Script
from imaginator.manifest.project.project import Project
from imaginator.manifest.reading.formats import bytes_of
from imaginator.manifest.stream.trees import BUILD_FILES, TreeFile, read_trees
from imaginator.manifest.variables import expand

_BOOTSTRAP_TEST_TIMEOUT = 10.0
Recipe = Sequence[Step | Pass]


def recipe_for(
    node: Node,
    repositories: RepositoryFinder,
    project: Project,
    deadline: Deadline,
    computed_files: Sequence[ComputedFile] = (),
    copy_mtimes: Pass | None = None,
    donors: Sequence[Tree] = (),
) -> Recipe:
    """`donors` are the trees that `CopyFrom` names. Without them, its steps are left out."""
    stream, commands = node.stream, repositories.commands
    if isinstance(stream, Bootstrap):
        changes = _bootstrap_steps(stream, node, project.root, repositories)
        test_timeout, is_hermetic = _BOOTSTRAP_TEST_TIMEOUT, False
    else:
        trees = read_trees(stream, deadline, project.git_modes, _build_paths(stream, node))
        changes = [*_outside_steps(stream, node, donors), *_manifest_steps(stream, trees, repositories)]
        test_timeout, is_hermetic = stream.test_timeout, stream.hermetic_scripts
    if node.resets_identity:
        from imaginator.engine.steps.machine_identity import ResetIdentity

        changes.append(ResetIdentity(node.accepted_identity))
    max_size = stream.metadata.extra.get("MaxSize")
    return [
        *(with_update_checks(changes, node, repositories) if project.settings.check_for_updates else changes),
        ListPackages(commands),
        *([] if node.pins is None else [CheckLock(node.pins)]),
        Strip(stream.filter_lines, computed_files, repositories),
        *([] if max_size is None else [CheckSize(bytes_of(max_size))]),
        *([copy_mtimes] if copy_mtimes else []),
        RunTests(commands, stream.filter_lines, test_timeout, network=not is_hermetic),
        WarnOfContent(node.accepted_identity),
    ]


def steps_of(recipe: Recipe) -> list[Step]:
    return [step for step in recipe if isinstance(step, Step)]


def _bootstrap_steps(
    definition: Bootstrap, node: Node, project_root: Path, repositories: RepositoryFinder
) -> list[Step]:
    return [
        _root_step(definition, node, project_root, repositories),
        PrepareRoot(node.packager),
        *([] if node.pins is None else [InstallLocked(repositories)]),
        Clean(repositories.commands),
    ]


def _root_step(definition: Bootstrap, node: Node, project_root: Path, repositories: RepositoryFinder) -> Step:
    if not definition.tarball and not definition.image:
        return RunBootstrap(definition, node.variables, project_root, repositories)
    from imaginator.engine.steps.import_root import PullImage, UnpackImage, UnpackTarball
    from imaginator.manifest.bootstrap.image_references import LocalImage, parse_reference

    if definition.tarball:
        return UnpackTarball(definition.tarball, node.variables, node.arch, project_root)
    image = parse_reference(expand(definition.image or "", node.variables), project_root)
    return UnpackImage(image, node.arch) if isinstance(image, LocalImage) else PullImage(image, node.arch)


def _build_paths(manifest: Manifest, node: Node) -> list[str]:
    if not manifest.build_paths:
        return []
    from imaginator.manifest.stream.outside_files import expand_build_path

    return [expand_build_path(path, node.variables) for path in manifest.build_paths]


def _outside_steps(manifest: Manifest, node: Node, donors: Sequence[Tree]) -> list[Step]:
    if not (manifest.copies or manifest.downloads):
        return []
    from imaginator.engine.steps.outside_files import outside_steps

    return outside_steps(manifest, node, donors)


def _manifest_steps(
    manifest: Manifest, trees: Mapping[str, Sequence[TreeFile]], repositories: RepositoryFinder
) -> list[Step]:
    build_files = None
    if BUILD_FILES in trees:
        from imaginator.engine.steps.build_files import BuildFiles

        build_files = BuildFiles(trees[BUILD_FILES])

    def copy(folder: str, destination: str = "") -> list[Step]:
        return [CopyTree(folder, trees[folder], destination)] if trees.get(folder) else []

    def append(folder: str) -> list[Step]:
        return [AppendTree(folder, trees[folder])] if trees.get(folder) else []

    def run(folder: str, scripts: Sequence[Script], *, mounts: bool = True) -> list[Step]:
        hermetic = manifest.hermetic_scripts
        return [
            RunScript(
                folder,
                script,
                scripts,
                repositories,
                manifest.reuse.of(folder, script.name),
                manifest.reuse.max_step_age,
                hermetic=hermetic,
                mounts=mounts,
                build_files=build_files,
            )
            for script in scripts
            if not script.name.startswith(".")
        ]

    # A line such as `tool=1.*` may choose anew here, and holds from then on.
    open_lines = [line for line in manifest.packages if not is_exact(line)]
    free_to_choose = repositories._replace(
        listed=tuple(it for it in repositories.listed if it not in open_lines)
    )
    return [
        *copy("files"),
        *append("files.append"),
        *run("pre-install-scripts", manifest.pre_install_scripts),
        *([InstallPackages(manifest.packages, free_to_choose)] if manifest.upgrades else []),
        *copy("post-install-files"),
        *append("post-install-files.append"),
        *run("scripts", manifest.scripts),
        Clean(repositories.commands),
        *copy("post-scripts-files"),
        *([SetAttributes(manifest.file_attributes)] if manifest.file_attributes else []),
        *run("post-cleanup-scripts", manifest.post_cleanup_scripts, mounts=False),
        *copy("tests", f"{image_tests.FOLDER}/{manifest.stream}"),
    ]
