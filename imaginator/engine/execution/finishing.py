"""What the builder does after every step that runs. It goes by the trees before and after, and by no more."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

from imaginator.engine.execution.bytecode import compiled_mtimes, drop_stale_bytecode
from imaginator.engine.execution.mtimes import clamp_mtimes
from imaginator.engine.repositories.package_files import overwritten_files, owners_of
from imaginator.engine.steps.checks.findings import Finding, FindingKind, content_at, home_findings
from imaginator.engine.steps.machine_identity import private_keys
from imaginator.engine.steps.step import Result, Step
from imaginator.image.tree import Tree
from imaginator.sandbox.sandbox import Sandbox
from imaginator.sandbox.snapshots.snapshot import Snapshot

_NEXT_SECOND = 1.02  # File times come from a clock that lags by a tick.


def finish_step(
    step: Step, before: Snapshot, result: Result, sandbox: Sandbox, epoch: int | None, started: int
) -> Result:
    old, tree = before.tree, result.snapshot.tree
    if tree.root == old.root:
        return result
    tree = drop_stale_bytecode(old, tree)
    if epoch is not None:
        tree = clamp_mtimes(old, tree, epoch, started)
    findings = list(result.findings)
    if step.runs_commands:
        findings += _findings(old, tree, sandbox.scratch.new_directory())
    snapshot = sandbox.save(tree, result.snapshot)
    newest = max((mtime for mtime in compiled_mtimes(old, tree) if mtime <= time.time()), default=0)
    sandbox.deadline.sleep(newest + _NEXT_SECOND - time.time())
    return result._replace(snapshot=snapshot, findings=findings)


def _findings(before: Tree, after: Tree, scratch: Path) -> Iterator[Finding]:
    def about(kind: FindingKind, path: bytes, package: str = "") -> Finding:
        return Finding(kind, os.fsdecode(path), package, content_at(after, path) or "")

    keys = list(private_keys(before, after))
    owners = owners_of(keys, after, scratch)
    yield from (about(FindingKind.PRIVATE_KEY, path) for path in keys if path not in owners)
    if before.root.paths:
        yield from home_findings(before, after)
        yield from (
            about(FindingKind.OVERWRITTEN, *found) for found in overwritten_files(before, after, scratch)
        )
