"""What stops and starts a root's services, and reboots it. For a root other than /, only the settings can."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from imaginator.image.comparison import FileDifference
from imaginator.patch.apply.commands import CommandError, run_command
from imaginator.patch.settings import PatchSettings

Action = Literal["stop", "start", "reload"]
_NOT_INSTALLED = 5  # The status of systemctl, and of LSB init scripts.
_UNIT_PATH = re.compile(rb"/(?:etc|lib|usr/lib|usr/local/lib)/systemd/system|/etc/(?:init\.d/|fstab$)")
_TMPFILES = re.compile(rb"/(?:etc|lib|usr/lib|usr/local/lib)/tmpfiles\.d/([^/]+\.conf)")
PROCESSES = Path("/proc")
_RESTORECON = ("restorecon", "-i", "-0", "-f", "-")


class Services:
    """Failures are `CommandError`s."""

    def __init__(self, root: Path, settings: PatchSettings) -> None:
        self._root, self._settings = root, settings
        is_this_machine = root == Path("/")
        self.is_systemd = is_this_machine and not settings.service_command
        self.can_act = is_this_machine or bool(settings.service_command)
        reboot = ("systemctl", "reboot") if self.is_systemd else ("reboot",) if is_this_machine else ()
        self.reboot_command = settings.reboot_command or reboot
        self.can_check = is_this_machine or bool(settings.health_command)
        has_selinux = is_this_machine and os.path.exists("/sys/fs/selinux/enforce")
        self._restarts: dict[str, int] = {}
        self.relabel_command = settings.relabel_command or (_RESTORECON if has_selinux else ())

    def act(self, service: str, action: Action) -> None:
        command = self._settings.service_command
        try:
            self._run(*((*command, service, action) if command else ("systemctl", action, service)))
        except CommandError as error:
            is_new = action == "stop" and error.status == _NOT_INSTALLED
            if not is_new and not (action == "reload" and self._is_switched_off(service)):
                raise

    def act_on_unit(self, action: str, unit: str) -> None:
        try:
            self._run("systemctl", action, *([] if action == "daemon-reexec" else ["--", unit]))
        except CommandError as error:
            if action == "start" or error.status != _NOT_INSTALLED:
                raise

    def check_up(self, unit: str) -> None:
        """A job that has ended well counts, and so does a unit whose condition is not met."""
        state = self._run("systemctl", "show", "--property=ActiveState", "--value", "--", unit).strip()
        if state not in (b"active", b"reloading", b"inactive"):
            raise CommandError(f"it is {state.decode(errors='replace') or 'unknown'}")
        # A service that keeps crashing is active in between.
        count = self._run("systemctl", "show", "--property=NRestarts", "--value", "--", unit).strip()
        if count.isdigit() and int(count) != self._restarts.get(unit, 0):
            self._restarts[unit] = int(count)
            raise CommandError(f"systemd has had to restart it {int(count)} times")

    def check(self, path: str) -> None:
        run_command(
            [*self._settings.health_command, path], self._root, max(self._settings.health_timeout, 10)
        )

    def update_boot(self, command: Sequence[str], kernel: str) -> None:
        run_command(command, self._root, self._settings.service_timeout, IMAGINATOR_KERNEL=kernel)

    def runs_this_patch(self, service: str) -> bool:
        """Stopping such a service would end this run, and the next one too."""
        return self.is_systemd and f"{service.removesuffix('.service')}.service" == own_unit()

    def restart_later(self, service: str) -> None:
        self._run("systemctl", "--no-block", "try-restart", service)

    def defines_units(self, changed: Sequence[bytes]) -> bool:
        return self.is_systemd and any(map(_UNIT_PATH.match, changed))

    def tmpfiles_in(self, changes: Sequence[FileDifference]) -> list[str]:
        found = (_TMPFILES.fullmatch(it.path) for it in changes if it.new and it.aspects != ("mtime",))
        return [os.fsdecode(match[1]) for match in found if match and self.is_systemd]

    def make_tmpfiles(self, name: str) -> None:
        """As a package's script would, since a service's folder in /run is otherwise made only at boot."""
        self._run("systemd-tmpfiles", "--create", "--", name)

    def forget_failure(self, unit: str) -> None:
        """systemd does not start a unit that has just failed too often, and lists it once it is gone."""
        if self.is_systemd:
            with contextlib.suppress(CommandError):  # It is not loaded.
                self._run("systemctl", "reset-failed", "--", unit)

    def reload_units(self) -> None:
        if self.is_systemd:
            self._run("systemctl", "daemon-reload")

    def relabel(self, changed: Sequence[str]) -> None:
        if self.relabel_command:
            top = os.fsencode(self._root).rstrip(b"/")
            self._run(*self.relabel_command, given=b"".join(top + os.fsencode(p) + b"\0" for p in changed))

    def reboot(self) -> None:
        self._run(*self.reboot_command)

    def _is_switched_off(self, service: str) -> bool:
        """systemd refuses to reload a service that does not run. It reads its files when it starts."""
        if not self.is_systemd:
            return False
        return self._run("systemctl", "show", "--property=ActiveState", "--value", service) == b"inactive\n"

    def _run(self, *command: str, given: bytes = b"") -> bytes:
        return run_command(command, self._root, self._settings.service_timeout, given)


def own_unit() -> str | None:
    try:
        groups = Path("/proc/self/cgroup").read_text(errors="replace")
    except OSError:
        return None
    match = re.search(r"/system\.slice/(?:[^/\n]+\.slice/)*([^/\n]+\.service)", groups)
    return match[1] if match else None
