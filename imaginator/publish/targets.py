"""Finds the target that a user names."""

from collections.abc import Callable, Mapping
from pathlib import Path

from imaginator.errors import UsageError
from imaginator.manifest.bootstrap.registry_names import registry_address
from imaginator.manifest.model import PublishTarget
from imaginator.manifest.names import closest, did_you_mean
from imaginator.manifest.project.project import Project
from imaginator.manifest.project.publish_targets import holds_files
from imaginator.manifest.reading.urls import scheme_of
from imaginator.quoting import quoted

_DIRECT = "docker://REGISTRY/REPOSITORY[:TAG]"


def find_target(text: str, configured: Callable[[], Mapping[str, PublishTarget]]) -> PublishTarget:
    """`configured` is called only for a name, so a registry's address needs no project."""
    if text.startswith("docker://"):
        return _repository(text)
    return named_target(text, configured(), f", or write {_DIRECT}")


def named_target(text: str, targets: Mapping[str, PublishTarget], alternative: str = "") -> PublishTarget:
    if text in targets:
        return targets[text]
    known = f"name one of {', '.join(targets)}" if targets else "add it to PublishTargets in the settings"
    shown = text.rpartition("@")[2]  # What comes before may be a password.
    hint = did_you_mean(closest(text, targets)) or known + alternative
    raise UsageError(f"{quoted(shown)} is not a target", hint)


def root_for(target: PublishTarget, project: Project) -> Path:
    """What the target's paths are relative to."""
    url = target.options.get("Url", "/")
    if project.repository and holds_files(target) and not (scheme_of(url) or url.startswith(("/", "~"))):
        message = f"the Url of {target.name} is relative, and the project is only a checkout in the cache"
        raise UsageError(message, "give an absolute path")
    return project.root


def _repository(text: str) -> PublishTarget:
    address = registry_address(text)
    if not address.path:
        raise UsageError(f"{quoted(text)} names no repository", f"write {_DIRECT}")
    options = {"Url": address.host, "Repository": address.path}
    return PublishTarget(
        text, "oci", options | ({"Tags": [address.tag]} if address.tag else {}), is_direct=True
    )
