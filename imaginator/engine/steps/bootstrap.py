"""Makes a root from nothing with a `BootstrapCommand`, and readies it for the steps of its children."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from imaginator.deadline import Deadline
from imaginator.engine.execution.commands import PACKAGER
from imaginator.engine.graph.environment import proxy_variables
from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.repositories.kind import UnreachableRepositoryError
from imaginator.engine.steps.packages import confirm_versions
from imaginator.engine.steps.step import Confirmation, EditStep, Result, Step
from imaginator.errors import BuildError
from imaginator.filesystem.reading import hash_chunks, read_chunks
from imaginator.image.editor import TreeEditor
from imaginator.manifest.bootstrap.packagers import packager_script
from imaginator.manifest.model import Bootstrap, PackagerType
from imaginator.manifest.variables import expand
from imaginator.sandbox.command import DIRECTORY, SYSTEM_PATH, HostCommand, Output
from imaginator.sandbox.network.resolver import RESOLVER
from imaginator.sandbox.snapshots.snapshot import Snapshot

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import Sandbox


class RunBootstrap(Step):
    """Its note is the fingerprint of indexes that have no upgrade for it, if any are known."""

    expires = True

    def __init__(
        self,
        definition: Bootstrap,
        variables: Mapping[str, str],
        project_root: Path,
        repositories: RepositoryFinder,
    ) -> None:
        super().__init__("bootstrap")
        self._repositories, self._commands = repositories, repositories.commands
        self._argv = bootstrap_argv(definition, variables)
        self._root = project_root
        self._container = expand(definition.container, variables) or None
        self._own_files = project_files_named(self._argv, project_root)

    def inputs(self) -> object:
        return self._argv, [hash_chunks(read_chunks(path)) for path in self._own_files]

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        # The command is the host's, so it is looked for where the user would look, and in sbin.
        search_path = os.pathsep.join(filter(None, [os.environ.get("PATH"), SYSTEM_PATH]))
        environment = {**proxy_variables(), **self._commands.environment, "PATH": search_path}
        command = HostCommand(self._argv, environment, self._root, self._container)
        result = Result(sandbox.bootstrap(command, output))
        if not result.snapshot.tree.root.paths:
            raise BuildError("the command left its directory empty", hint="BootstrapCommand must fill $dir")
        # Asking now means that the next check need only see that the indexes are unchanged.
        verdict = self.confirm(before, result, sandbox, output)
        return result._replace(note=verdict.note if verdict.confirmed else None)

    def can_confirm(self, before: Snapshot, old: Result, sandbox: "Sandbox", output: Output) -> bool:
        repositories = self._repositories.find(old.snapshot, sandbox, output)
        return repositories is not None and repositories.has_sources

    def confirm(self, before: Snapshot, old: Result, sandbox: "Sandbox", output: Output) -> Confirmation:
        if self._repositories.pins is not None:
            return Confirmation(True)  # The next steps bring it to the lock, whatever the repositories have.
        repositories = self._repositories.find(old.snapshot, sandbox, output)
        if repositories is None or not repositories.has_sources:
            return Confirmation(False)
        try:
            return confirm_versions(repositories, (), old)
        except UnreachableRepositoryError:
            return Confirmation(False)  # The command may reach what the image cannot.


class PrepareRoot(EditStep):
    def __init__(self, packager: PackagerType) -> None:
        super().__init__("add generic-packager")
        self._script = packager_script(packager)

    def inputs(self) -> object:
        return self._script

    def edit(self, editor: TreeEditor, deadline: Deadline) -> None:
        editor.put_content(editor.make_way(PACKAGER.encode()), self._script, 0o755)
        # Bootstrap tools copy the host's resolver and name, with their modes.
        for path in (RESOLVER, b"/etc/hostname"):
            real = editor.resolve(path)
            entry = editor.get(real)
            if entry is None or not entry.is_file:
                continue
            content = b"" if path == RESOLVER else next(editor.stream(entry), b"")
            is_hosts_name = content.strip() == os.fsencode(os.uname().nodename)
            editor.put_content(real, b"localhost\n" if is_hosts_name else content, 0o644)


def bootstrap_argv(definition: Bootstrap, variables: Mapping[str, str]) -> tuple[str, ...]:
    return tuple(expand(word, {**variables, "dir": DIRECTORY}) for word in definition.command)


def project_files_named(argv: tuple[str, ...], root: Path) -> list[Path]:
    """The arguments that are scripts of the project, or files of its bootstrap folder."""
    named = []
    for word in argv:
        candidate = word.rpartition("=")[2] if word.startswith("-") else word
        if DIRECTORY in word or not os.path.isfile(root / candidate):
            continue
        path, top = (root / candidate).resolve(), root.resolve()
        is_script = path.suffix in (".sh", ".py") or os.access(path, os.X_OK)
        if path.is_relative_to(top / "bootstrap") or (path.is_relative_to(top) and is_script):
            named.append(path)
    return named
