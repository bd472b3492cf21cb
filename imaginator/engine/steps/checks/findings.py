"""What a step did that its author may not have meant.

Findings are facts, kept with the step's result, so that a cached build warns as an uncached one does. Which
of them deserve a warning is decided in each build: a later step or a key of the manifest may settle them.
"""

import enum
import os
from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from imaginator.errors import Problem
from imaginator.image import paths
from imaginator.image.tree import Tree
from imaginator.sandbox.network.use import Route

if TYPE_CHECKING:
    from imaginator.sandbox.sandbox import CommandResult

# Their place is the root, whatever HOME is.
_ROOT_FLAGS = (b".autorelabel", b".dockerenv", b".unconfigured")


class FindingKind(enum.StrEnum):
    HOST_PORT = "host port"
    LEFT_RUNNING = "left running"
    HOME_FILE = "home file"
    PRIVATE_KEY = "private key"
    OVERWRITTEN = "overwritten"


class Finding(NamedTuple):
    kind: str
    subject: str
    """A port, a process's name or a path."""
    culprit: str = ""
    """A program or a package."""
    content: str = ""
    """What the step left at the path, as `content_at` gives it."""

    def holds_in(self, tree: Tree) -> bool:
        return content_at(tree, os.fsencode(self.subject)) == self.content


def content_at(tree: Tree, path: bytes) -> str | None:
    entry = tree.get(path)
    return entry and ("" if entry.is_directory else (entry.digest or entry.target).hex())


def conduct_findings(before: Tree, result: "CommandResult", proxy_ports: Collection[int]) -> list[Finding]:
    findings = [Finding(FindingKind.LEFT_RUNNING, name) for name in result.left_running]
    reached = {c.port: c.programs for c in result.network.connections if c.route is Route.BUILDER}
    if reached:
        from imaginator.engine.repositories.addresses import loopback_ports, source_addresses

        sources = loopback_ports(source_addresses(before) | source_addresses(result.snapshot.tree))
        findings += [
            Finding(FindingKind.HOST_PORT, str(port), programs[0].executable if programs else "")
            for port, programs in reached.items()
            if port not in sources and port not in proxy_ports
        ]
    return findings


def home_findings(before: Tree, after: Tree) -> Iterator[Finding]:
    for name in after.children(after.root):
        path = paths.join(paths.ROOT, name)
        if name.startswith(b".") and name not in _ROOT_FLAGS and before.get(path) is None:
            yield Finding(FindingKind.HOME_FILE, os.fsdecode(path))


def conduct_warnings(
    step: str, findings: Iterable[Finding], host_ports: Collection[int]
) -> Iterator[Problem]:
    for kind, subject, culprit, _ in findings:
        if kind == FindingKind.LEFT_RUNNING:
            message = f"{step} left {paths.shown(os.fsencode(subject))} running, so it was stopped"
            yield Problem(None, message, "stop it, or wait for it, before the script ends", warning=True)
        elif kind == FindingKind.HOST_PORT and int(subject) not in host_ports:
            by = f" with {paths.shown(os.fsencode(culprit))}" if culprit else ""
            hint = f"if the image may depend on that server, list {subject} under HostPorts"
            yield Problem(None, f"{step} reached port {subject} of the builder{by}", hint, warning=True)


def content_warnings(findings: Iterable[Finding], shipped: Tree) -> Iterator[Problem]:
    for finding in findings:
        path = paths.shown(os.fsencode(finding.subject))
        if finding.kind == FindingKind.HOME_FILE and shipped.get(os.fsencode(finding.subject)):
            hint = (
                "HOME is / in a step: start the script with `export HOME=/root`, or set HOME in the stream's "
            )
            hint += "Variables; FilterLines drops what is not needed"
            message = f"the image ships {path}, which looks meant for a home directory"
            yield Problem(None, message, hint, warning=True)
        elif finding.kind == FindingKind.OVERWRITTEN and finding.holds_in(shipped):
            message = f"the package {finding.culprit} replaced {path}, which a manifest had put there"
            hint = "put your file in this stream's post-install-files/, which is copied after the packages"
            if "/lib/systemd/" in path:
                hint += ", or in /etc/systemd, which packages leave alone"
            yield Problem(None, message, hint, warning=True)
