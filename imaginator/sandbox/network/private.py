"""One command's network: a namespace of its own, and a thread that watches what it does there.

The namespace stays empty until the command makes a network socket. Most never do, and are spared the time.
"""

import contextlib
import os
import re
import select
import subprocess
import threading
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, Self

from imaginator.errors import SandboxError
from imaginator.sandbox.command import SYSTEM_PATH, CommandFailedError
from imaginator.sandbox.network import seccomp
from imaginator.sandbox.network.namespace import NetworkNamespace
from imaginator.sandbox.network.use import UNUSED, NetworkUse
from imaginator.sandbox.processes import status_of
from imaginator.sandbox.supervisor import Spawn

if TYPE_CHECKING:
    from imaginator.sandbox.network.router import Router

_CAP_SYS_PTRACE = 19


class PrivateNetwork:
    def __init__(self, host_ports: Collection[int] | None) -> None:
        """Only `host_ports` of the builder's loopback are within reach, or all if that is None."""
        self._host_ports = host_ports
        self._missed_a_call = False
        self._router: Router | None = None
        self._fault: SandboxError | None = None
        self._watching = contextlib.ExitStack()
        self._namespace = NetworkNamespace()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._watching.close()
        if self._router:
            self._router.close()
        self._namespace.close()
        if self._fault and (error is None or isinstance(error, CommandFailedError)):
            raise self._fault

    def router(self) -> "Router | None":
        """None if it cannot be started. That is raised when the command has ended."""
        try:
            if not (self._router or self._fault):
                from imaginator.sandbox.network.router import Router

                self._router = Router(self._namespace, self._host_ports)
        except SandboxError as error:
            self._fault = error
        except OSError as error:
            self._fault = SandboxError(f"cannot set up the command's network: {error.strerror}")
        return self._router

    def start(self, spawn: Spawn) -> subprocess.Popen[Any]:
        def spawn_filtered() -> tuple[int, subprocess.Popen[Any]]:
            listener = seccomp.install_filter()
            self._watching.callback(os.close, listener)
            return listener, spawn()

        listener, process = self._namespace.call(spawn_filtered)
        stopped, stop = os.pipe()
        watcher = threading.Thread(target=self._watch, args=(listener, stopped), daemon=True)
        watcher.start()
        self._watching.callback(os.close, stopped)
        self._watching.callback(watcher.join)
        self._watching.callback(os.close, stop)
        return process

    def use(self) -> NetworkUse:
        """Ask once the command has ended."""
        self._watching.close()
        use = self._router.use() if self._router else UNUSED
        return use._replace(unattributed=use.unattributed or self._missed_a_call)

    def refused_ports(self) -> list[int]:
        self._watching.close()
        return self._router.refused_ports() if self._router else []

    def _watch(self, listener: int, stopped: int) -> None:
        poller = select.poll()
        poller.register(listener, select.POLLIN)
        poller.register(stopped, select.POLLIN)
        while poller.poll() == [(listener, select.POLLIN)]:
            if call := seccomp.receive(listener):
                try:
                    with contextlib.ExitStack() as afterwards:
                        try:
                            if router := self.router() if seccomp.makes_socket(call) else self._router:
                                router.look_at(call, afterwards)
                        finally:
                            seccomp.resume(listener, call)
                except Exception:  # Whatever it was, the command must not wait for a watcher that has died.
                    self._missed_a_call = True


def find_fault() -> SandboxError | None:
    """What keeps commands from having a network of their own here."""
    if os.uname().machine not in seccomp.SECCOMP_CALLS:
        return SandboxError(f"connections cannot be watched on {os.uname().machine}")
    privileged = "in a container, run it with --privileged"
    if not int(status_of("self")["CapEff"], 16) >> _CAP_SYS_PTRACE & 1:
        return SandboxError("watching connections needs CAP_SYS_PTRACE", privileged)
    if [int(number) for number in re.findall("[0-9]+", os.uname().release)[:2]] < [5, 5]:
        return SandboxError("watching connections needs Linux 5.5")
    try:
        with PrivateNetwork(()) as network:
            network.router()
            network.start(lambda: subprocess.Popen(["true"], env={"PATH": SYSTEM_PATH})).wait()
    except SandboxError as error:
        return error
    except OSError as error:
        return SandboxError(f"cannot make a network namespace and watch it: {error.strerror}", privileged)
    return None
