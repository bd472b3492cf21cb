"""The table of runtimes, and the choice among them."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING

from imaginator.errors import SandboxError

if TYPE_CHECKING:
    from imaginator.sandbox.runtime import RuntimeFactory

RUNTIMES = {
    "native": "imaginator.sandbox.native.factory",
    "docker": "imaginator.sandbox.docker.factory",
}
"""In the order of preference. Each module has an `open_factory(cache_directory, privilege_fault)`.

That returns a `RuntimeFactory` and whether it works less well than it could, or raises a `SandboxError`.
"""
LAYER_FORMATS = ("overlay", "overlay-user", "objects")


def gain_privileges() -> SandboxError | None:
    """Call it before any thread starts. Returns what keeps the process from being root."""
    from imaginator.sandbox.privileges import become_root

    try:
        become_root()
    except SandboxError as error:
        return error
    return None


def open_runtime_factory(
    runtime: str | None, cache_directory: Path, privilege_fault: SandboxError | None
) -> tuple["RuntimeFactory", str | None]:
    """Also returns what to tell the user, if it is not what they would take for granted."""
    from imaginator.sandbox.host import DOCTOR_HINT

    faults: list[SandboxError] = []
    message = ""
    for name in [runtime] if runtime in RUNTIMES else RUNTIMES:
        try:
            module = importlib.import_module(RUNTIMES[name])
            factory, is_degraded = module.open_factory(cache_directory, privilege_fault)
        except SandboxError as error:
            message += f", and {name.title()} is no way out: {error.message}" if faults else error.message
            faults.append(error)
            continue
        if faults:
            return factory, f"using {factory.description}, since {faults[0].message}"
        return factory, f"using {factory.description}" if is_degraded else None
    raise SandboxError(message, "; ".join(filter(None, [faults[0].hint, DOCTOR_HINT]))) from faults[-1]
