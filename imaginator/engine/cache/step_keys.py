"""What a step's key is made of, and which part of it has changed.

A key covers the content of the snapshot before the step, but not its mtimes or how it came about. So a
step that reruns to the same content stops the rebuild there: the next key is the old one.
"""

from typing import Any

from imaginator.engine.cache.keys import key_of
from imaginator.engine.execution.commands import Commands
from imaginator.engine.graph.node import Node
from imaginator.engine.request import Request
from imaginator.engine.steps.script import RunScript
from imaginator.engine.steps.step import Step
from imaginator.image.tree import Tree

_UNFINISHED = "unfinished"
_CHANGED = {
    "inputs": "its inputs changed",
    "build files": "a build file changed",
    "snapshot": "the snapshot before it changed",
    "lock": "the lock changed",
    "secrets": "a secret changed",
    "mounts": "the mounts changed",
    "epoch": "SOURCE_DATE_EPOCH changed",
    "arch": "the architecture changed",
    "code": "the builder changed",
}


def key_parts(step: Step, node: Node, commands: Commands, request: Request) -> dict[str, Any]:
    """All of a step's key but its `seen_parts`."""
    parts: dict[str, Any] = {
        "code": f"{type(step).__name__} {step.version}",
        "inputs": key_of(step.inputs()),
        "arch": node.arch,
        "epoch": request.source_date_epoch,
    }
    if step.runs_commands:
        parts["environment"] = {name: key_of(value)[:16] for name, value in commands.environment.items()}
    if isinstance(step, RunScript) and commands.secrets.values:
        parts["secrets"] = commands.secrets.fingerprint(node.name)
    if step.expires:
        parts["mounts"] = key_of([(mount.target, mount.writable) for mount in commands.mounts])
        parts["lock"] = key_of(node.pins)
    return parts


def seen_parts(step: Step, tree: Tree) -> dict[str, str]:
    """The rest of its key. A result can be replayed where only these differ."""
    build_files = step.build_files()
    return {"snapshot": step.reads(tree), **({"build files": build_files} if build_files else {})}


def explain_miss(last: dict[str, Any] | None, parts: dict[str, Any]) -> str:
    """Why no result has the key of `parts`, given those with which the step last ran."""
    if last is None:
        return "it has not run before"
    then, now = last.get("environment", {}), parts.get("environment", {})
    variables = sorted(name for name in then.keys() | now.keys() if then.get(name) != now.get(name))
    reasons = [f"{', '.join(variables)} changed"] if variables else []
    reasons += [text for part, text in _CHANGED.items() if last.get(part) != parts.get(part)]
    return reasons[0] if reasons else last.get(_UNFINISHED, "its result is no longer in the cache")


def unfinished(parts: dict[str, Any], *, has_failed: bool) -> dict[str, Any]:
    """What `explain_miss` is later given of a run that led to no result."""
    return parts | {_UNFINISHED: "it failed last time" if has_failed else "it was interrupted last time"}
