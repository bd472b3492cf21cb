"""A Docker Engine of a test's own. It has no images, and makes no bridge."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import docker

from imaginator.sandbox.command import SYSTEM_PATH

# In its own namespaces, so that no process or mount of the daemon outlives it, nor it the test.
_CONFINED = ("setpriv", "--pdeathsig", "KILL", "unshare", "--mount", "--pid", "--kill-child", "--mount-proc")
# The shell stays, to reap orphans. A private /run hides the machine's containerd and plugins.
_START = """
resolver=$(readlink -f /etc/resolv.conf) && text=$(cat "$resolver")
mount -n -t tmpfs tmpfs /run || exit
[ -e "$resolver" ] || { mkdir -p "${resolver%/*}" && echo "$text" > "$resolver"; }
dockerd "$@" & wait $!
"""


class Dockerd:
    def __init__(self, folder):
        self.socket = folder / "docker.sock"
        self.data = folder / "data"
        self.log = folder / "log"
        self.url = f"unix://{self.socket}"
        self.environment = {"DOCKER_HOST": self.url, "DOCKER_CONFIG": str(folder / "client")}
        self.api = docker.APIClient(self.url, version="1.41")

    @contextlib.contextmanager
    def open_to(self, uid):
        """Lets that user reach the socket, and nothing else of the daemon."""
        self.socket.parent.chmod(0o711)
        os.chown(self.socket, uid, 0)
        try:
            yield
        finally:
            os.chown(self.socket, 0, 0)

    def contents(self):
        """The names of all its containers, volumes and images."""
        return sorted(
            [
                *(container["Names"][0] for container in self.api.containers(all=True)),
                *(volume["Name"] for volume in self.api.volumes()["Volumes"] or ()),
                *((image["RepoTags"] or [image["Id"]])[0] for image in self.api.images(all=True)),
            ]
        )


@contextlib.contextmanager
def running_dockerd(*options):
    """Yields a `Dockerd`. `options` are further ones of dockerd."""
    # Not pytest's folder, whose name is too long for the path of a socket.
    folder = Path(tempfile.mkdtemp(prefix="dockerd-"))
    (folder / "daemon.json").write_text(
        f'{{"deprecated-key-path": "{folder}/key.json"}}' if _is_old() else "{}"
    )
    daemon = Dockerd(folder)
    # Told to have no bridge, dockerd would delete that of the machine's own daemon.
    bridge = "docker0" if any(name == "docker0" for _, name in socket.if_nameindex()) else "none"
    arguments = [
        *(f"--host={daemon.url}", f"--config-file={folder}/daemon.json", f"--pidfile={folder}/pid"),
        *(f"--exec-root={folder}/run", f"--data-root={folder}/data", "--group=0"),
        *("--iptables=false", f"--bridge={bridge}", "--ip-forward=false", "--ip-masq=false"),
        *("--exec-opt=native.cgroupdriver=cgroupfs", *options),
    ]
    with open(daemon.log, "wb") as log:
        process = subprocess.Popen(
            [*_CONFINED, "sh", "-c", _START, "sh", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env={"PATH": SYSTEM_PATH},
        )
    try:
        _wait_until_ready(daemon, process)
        yield daemon
    finally:
        with contextlib.suppress(OSError):
            for container in daemon.api.containers(all=True):
                daemon.api.remove_container(container["Id"], force=True)
        daemon.api.close()
        _stop(process)
        shutil.rmtree(folder, ignore_errors=True)


def _is_old():
    """Before version 23, dockerd writes a key into /etc/docker unless it is given another place."""
    version = subprocess.check_output(["dockerd", "--version"], env={"PATH": SYSTEM_PATH}, text=True)
    return int(version.split()[2].partition(".")[0]) < 23


def _wait_until_ready(daemon, process):
    give_up = time.monotonic() + 120
    while process.poll() is None and time.monotonic() < give_up:
        with contextlib.suppress(OSError):
            daemon.api.ping()
            return
        time.sleep(0.1)
    raise RuntimeError(f"dockerd did not start:\n{daemon.log.read_text()[-3000:]}")


def _stop(process):
    """Ends the namespace's first process. unshare returns once all the others are gone too."""
    with contextlib.suppress(OSError):
        for child in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split():
            os.kill(int(child), 9)
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
