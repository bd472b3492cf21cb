"""Opens the native runtime."""

from pathlib import Path

from imaginator.errors import SandboxError
from imaginator.sandbox.native.native import NativeFactory
from imaginator.sandbox.runtime import RuntimeFactory


def open_factory(cache_directory: Path, privilege_fault: SandboxError | None) -> tuple[RuntimeFactory, bool]:
    if privilege_fault:
        raise privilege_fault
    factory = NativeFactory(cache_directory)
    return factory, bool(factory.overlay_fault)
