"""The `Patching` table of the settings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from imaginator.errors import UsageError
from imaginator.image.record import NOTHING

Command = tuple[str, ...]
BOOT_PROGRAM = Path("/usr/local/sbin/update-boot-entries")
"""`bootable/debian-12` has it."""


class PatchSettings(NamedTuple):
    service_command: Command = ()
    reboot_command: Command = ()
    relabel_command: Command = ()
    service_timeout: float = 300
    sources: Mapping[str, str | Command] = NOTHING
    """A URL or a command for each source of computed files."""
    source_timeout: float = 30
    hostname: str = ""
    boot_command: Command = ()
    health_command: Command = ()
    health_timeout: float = 60
    auto_rollback: bool = True
    never_restart: tuple[str, ...] = ()
    strict: bool = False
    quarantine_size: int = 2_000_000_000
    files: tuple[Path, ...] = ()
    """Where the settings were read from."""
    dominator: Mapping[str, str] = NOTHING
    """The settings' table of that name."""

    @property
    def needed_files(self) -> list[Path]:
        """With the programs and scripts that they name by path."""
        commands = [self.service_command, self.reboot_command, self.relabel_command, *self.sources.values()]
        commands += [self.boot_command or (str(BOOT_PROGRAM),), self.health_command]
        words = [word for command in commands if isinstance(command, tuple) for word in command]
        return [*self.files, *(Path(word) for word in words if "/" in word and Path(word).is_file())]


def read_settings(table: Mapping[str, Any], files: tuple[Path, ...] = ()) -> PatchSettings:
    """`table` conforms to its schema."""
    from imaginator.manifest.reading.formats import bytes_of, seconds_of

    defaults = PatchSettings()
    return PatchSettings(
        service_command=tuple(table.get("ServiceCommand", ())),
        reboot_command=tuple(table.get("RebootCommand", ())),
        relabel_command=tuple(table.get("RelabelCommand", ())),
        service_timeout=seconds_of(table.get("ServiceTimeout", defaults.service_timeout)),
        sources={name: _source(name, fields) for name, fields in table.get("Sources", {}).items()},
        source_timeout=seconds_of(table.get("SourceTimeout", defaults.source_timeout)),
        hostname=table.get("Hostname", ""),
        boot_command=tuple(table.get("BootCommand", ())),
        health_command=tuple(table.get("HealthCommand", ())),
        health_timeout=seconds_of(table.get("HealthTimeout", defaults.health_timeout)),
        auto_rollback=table.get("AutoRollback", defaults.auto_rollback),
        never_restart=tuple(table.get("NeverRestart", ())),
        strict=table.get("Strict", defaults.strict),
        quarantine_size=bytes_of(table.get("QuarantineSize", defaults.quarantine_size)),
        files=files,
    )


def _source(name: str, fields: Mapping[str, Any]) -> str | Command:
    if ("Url" in fields) == ("Command" in fields):
        raise UsageError(f'Patching: the source "{name}" needs either Url or Command', "give one of them")
    if "Command" in fields:
        return tuple(fields["Command"])
    if not fields["Url"].lower().startswith(("http://", "https://")):
        raise UsageError(f'Patching: the Url of the source "{name}" is not HTTP', "write https://host/path")
    return str(fields["Url"])
