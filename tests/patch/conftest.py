from pathlib import Path

import pytest

from imaginator.patch.apply import services
from tests.patch.machines import RECORDER, Machine


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path / "machine")


@pytest.fixture
def stand_ins(machine, monkeypatch):
    """No commands are set, and the only programs on the PATH are recorders."""
    for name in ("systemctl", "reboot"):
        machine.program(name)
    machine.program("restorecon", "#!/bin/sh\n")
    monkeypatch.setenv("PATH", str(machine.manager))
    machine.configure(service_command=(), reboot_command=())


@pytest.fixture
def systemd(machine, stand_ins, monkeypatch):
    """The test's root gets the service manager that / would."""
    plain = services.Services.__init__

    def as_this_machine(self, root, settings):
        plain(self, Path("/"), settings)

    monkeypatch.setattr(services.Services, "__init__", as_this_machine)
    monkeypatch.setattr(services, "own_unit", lambda: "patch.service")
    monkeypatch.setattr(services, "PROCESSES", machine.manager)
    machine.configure(health_timeout=0.01)
    answer = '[ "$1 $4" != "show --" ] || echo active\n'
    machine.program("systemctl", RECORDER + answer)
