"""Runs one script of a manifest."""

import copy
import json
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from imaginator.engine.execution.commands import PACKAGER, lenient_systemctl
from imaginator.engine.repositories.finder import RepositoryFinder
from imaginator.engine.repositories.kind import Purpose
from imaginator.engine.secrets.secret_files import with_secrets
from imaginator.engine.steps.script_reuse import ScriptUse, script_use
from imaginator.engine.steps.step import Assembly, Confirmation, RecordedStep, Result
from imaginator.image import paths
from imaginator.manifest.model import Script, ScriptReuse
from imaginator.manifest.stream.scripts import mentions
from imaginator.sandbox.command import Command, CommandFailedError, InjectedFile, Output
from imaginator.sandbox.snapshots.snapshot import Snapshot

if TYPE_CHECKING:
    from imaginator.engine.steps.build_files import BuildFiles
    from imaginator.sandbox.sandbox import Sandbox

FOLDER = "/.scripts"
BUILD_FOLDER = b"/.build"
# `find -xdev`, tar, cp and rsync compare the devices of directories alone.
_COMPARES_DEVICES = rb"\bdu\b|one-file-system|st_dev"


class RunScript(RecordedStep):
    """Its note is a `ScriptUse`."""

    def __init__(
        self,
        folder: str,
        script: Script,
        siblings: Sequence[Script],
        repositories: RepositoryFinder,
        reuse: ScriptReuse,
        max_step_age: float,
        *,
        hermetic: bool,
        mounts: bool,
        build_files: "BuildFiles | None" = None,
    ):
        super().__init__(f"run {folder}/{script.name}")
        self._repositories, self._commands = repositories, repositories.commands
        self.expires = not hermetic
        self._scripts = _with_those_named(script, siblings)
        self._network = not hermetic
        self._reuse, self._max_step_age = reuse, max_step_age
        self._defaults: dict[str, str] = {}
        self._mounts = mounts and not hermetic
        self._build_files = build_files

    def inputs(self) -> object:
        return self._scripts, self._network, self._mounts, *([BUILD_FOLDER] if self._build_files else [])

    def build_files(self) -> str | None:
        return self._build_files.digest if self._build_files else None

    def dated(self, first_ran: int) -> Self:
        """Tools that honour the variable then give the same bytes each time."""
        dated = copy.copy(self)
        dated._defaults = {"SOURCE_DATE_EPOCH": str(first_ran)}
        return dated

    def command(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Command:
        command, repositories = self._bare_command(before), self._repositories.find(before, sandbox, output)
        return repositories.lend(command, Purpose.SCRIPT, None) if repositories else command

    def run(self, before: Snapshot, sandbox: "Sandbox", output: Output) -> Result:
        from imaginator.engine.steps.checks.findings import conduct_findings

        command, repositories = self._bare_command(before), self._repositories.find(before, sandbox, output)
        mounts, lent = command.mounts, None
        if repositories:
            lent = repositories.indexes_for_script() if self._network else None
            command = repositories.lend(command, Purpose.SCRIPT, lent)
        with with_secrets(command, self._commands.secrets) as command:
            try:
                done = sandbox.run(before, command, output)
            except CommandFailedError as error:
                # The shell blames the script for a missing interpreter.
                named = re.match(rb"#![ \t]*(/\S+)", self._scripts[0].text)
                if named and before.tree.find(named[1]) is None:
                    error.hint = f"the image has no {paths.shown(named[1])}, which its first line names"
                raise
        use = script_use(done, before.tree, mounts, repositories, lent)
        findings = conduct_findings(before.tree, done, self._commands.proxy_ports)
        return Result(done.snapshot, list(use), findings, done.recording)

    def advanced(self, image: Assembly, result: Result) -> Assembly:
        use = ScriptUse.of(result.note)
        used_sources = image.scripts_used_sources or (self._network and bool(use.outside or use.indexes))
        return image._replace(snapshot=result.snapshot, scripts_used_sources=used_sources)

    def max_age(self, note: Any) -> float | None:
        """The clock cannot be watched. A script that installs packages goes by their indexes alone."""
        is_install = self._reuse == "auto" and ScriptUse.of(note).packages
        return self._max_step_age if self.expires and not is_install else None

    def follows_sources(self, note: Any) -> bool:
        if not self.expires or self._reuse == "inputs":
            return False
        return bool(self.why_unconfirmable(note) or ScriptUse.of(note).indexes)

    def why_unconfirmable(self, note: Any) -> str | None:
        if self._reuse == "auto":
            return ScriptUse.of(note).outside or None
        return "its ScriptReuse is age" if self._reuse == "age" else None

    def can_confirm(self, before: Snapshot, old: Result, sandbox: "Sandbox", output: Output) -> bool:
        return self.why_unconfirmable(old.note) is None

    def confirm(self, before: Snapshot, old: Result, sandbox: "Sandbox", output: Output) -> Confirmation:
        """It has no package list to simulate: it may pick the newest of several."""
        repositories = self._repositories.find(before, sandbox, output)
        now = repositories.indexes_for_script(this_run=True) if repositories else None
        is_same = now is not None and not now.failure and now.fingerprint == ScriptUse.of(old.note).indexes
        return Confirmation(is_same, old.note, reason="the package indexes that it saw have changed")

    def fetched_the_same(self, old_note: Any, new_note: Any) -> bool:
        old, new = ScriptUse.of(old_note).packages, ScriptUse.of(new_note).packages
        return bool(old) and old == new

    def remedy_for_noise(self, old_note: Any, new_note: Any) -> str | None:
        old, new = ScriptUse.of(old_note), ScriptUse.of(new_note)
        if old.packages != new.packages:
            return None
        name = json.dumps(self._scripts[0].name)
        other = (
            f'set ScriptReuse to {{{name}: "inputs"}}'
            if self.follows_sources(new_note)
            else "raise MaxStepAge"
        )
        return f"if that is noise, list the paths under VolatilePaths, or {other}"

    def _bare_command(self, before: Snapshot) -> Command:
        argv = (PACKAGER, "run", f"{FOLDER}/{self._scripts[0].name}")
        command = self._commands.changing(before.tree, *argv, network=self._network, mounts=self._mounts)
        injected = [
            InjectedFile(os.fsencode(f"{FOLDER}/{script.name}"), script.text, 0o755)
            for script in self._scripts
        ]
        if any(b"--now" in script.text for script in self._scripts):
            injected += lenient_systemctl(before.tree)
        return command._replace(
            environment={**self._defaults, **command.environment},
            injected=(*command.injected, *injected),
            unkept=(FOLDER.encode(),),
            lent_trees={BUILD_FOLDER: self._build_files.tree} if self._build_files else {},
            one_device=any(re.search(_COMPARES_DEVICES, script.text) for script in self._scripts),
        )


def _with_those_named(script: Script, siblings: Sequence[Script]) -> list[Script]:
    """A script may call or source another. Lending them all would rerun each whenever any is edited."""
    needed = [script]
    for user in needed:
        needed += [other for other in siblings if other not in needed and mentions(user.text, other.name)]
    return needed
