"""Runs the programs that a patch calls on: service managers and generators."""

import os
from collections.abc import Sequence
from pathlib import Path

from imaginator.patch.errors import PatchError
from imaginator.programs import run_program
from imaginator.units import format_duration

MAX_OUTPUT = 16 << 20
_QUOTED_BYTES = 500


class CommandError(PatchError):
    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


def run_command(
    command: Sequence[str], root: Path, timeout: float, given: bytes = b"", **variables: str
) -> bytes:
    """Returns its output, of which it reads one byte more than `MAX_OUTPUT` at most."""
    try:
        done = run_program(
            command,
            timeout=timeout,
            given=given,
            max_output=MAX_OUTPUT + 1,
            env={**os.environ, "IMAGINATOR_ROOT": str(root), **variables},
            start_new_session=True,
        )
    except TimeoutError:
        raise CommandError(f"{command[0]} did not end within {format_duration(timeout)}") from None
    except (OSError, ValueError) as error:
        raise CommandError(f"cannot run {command[0]}: {getattr(error, 'strerror', error)}") from error
    if status := done.returncode:
        said = " ".join(done.stderr[-_QUOTED_BYTES:].decode(errors="replace").split())
        ending = f"exited with {status}" if status > 0 else f"was ended by signal {-status}"
        raise CommandError(f"{command[0]} {ending}" + (f": {said}" if said else ""), status)
    return done.stdout
