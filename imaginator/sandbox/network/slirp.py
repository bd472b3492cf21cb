"""The way out of a namespace: slirp4netns, which makes the command's connections anew on the builder."""

import contextlib
import errno
import os
import subprocess
import threading
from pathlib import Path

from imaginator.errors import SandboxError
from imaginator.sandbox.command import SYSTEM_PATH
from imaginator.sandbox.network.namespace import NetworkNamespace
from imaginator.sandbox.network.netlink import add_ipv6_address, add_ipv6_gateway
from imaginator.sandbox.network.resolver import SUBNET

_INTERFACE = "tap0"
_IPV6_ADDRESS, _IPV6_GATEWAY = "fd69:6d61:6769::100", "fe80::2"
OWN_ADDRESSES = (f"{SUBNET}.100", _IPV6_ADDRESS)
_OPTIONS = ("--configure", "--mtu=65520", f"--cidr={SUBNET}.0/24", "--enable-ipv6", "--disable-host-loopback")


class Slirp:
    """It ends when a pipe to the builder closes, however the builder ends."""

    def __init__(self, namespace: NetworkNamespace) -> None:
        self._namespace = namespace
        ready, their_ready = os.pipe()
        with open(ready, "rb", buffering=0) as signal, open(os.memfd_create("slirp"), "r+b") as log:
            place = ["--netns-type=path", f"/proc/self/fd/{namespace.descriptor}", _INTERFACE]
            their_exit, self._exit = os.pipe()
            try:
                self._process = subprocess.Popen(
                    [
                        "slirp4netns",
                        *_OPTIONS,
                        f"--ready-fd={their_ready}",
                        f"--exit-fd={their_exit}",
                        *place,
                    ],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=log,
                    env={"PATH": SYSTEM_PATH},
                    pass_fds=(namespace.descriptor, their_ready, their_exit),
                    start_new_session=True,
                )
            except OSError:
                os.close(self._exit)
                raise
            finally:
                os.close(their_ready)
                os.close(their_exit)
            try:
                if not signal.read(1):
                    log.seek(0)
                    lines = log.read().decode(errors="replace").splitlines()
                    complaint = next((line for line in lines if not line.startswith("WARNING")), "it ended")
                    raise SandboxError(f"slirp4netns failed: {complaint}")
                namespace.call(_add_ipv6)
            except BaseException:
                self.close()
                raise

    def has_carried_packets(self) -> bool:
        """No packet can leave before the kernel has asked for the gateway's hardware address."""

        def has_asked() -> bool:
            tables = Path("/proc/thread-self/net")
            with contextlib.suppress(FileNotFoundError):
                words = (tables / "dev_snmp6" / _INTERFACE).read_text().split()
                if words[words.index("Icmp6OutNeighborSolicits") + 1] != "0":
                    return True
            return _INTERFACE in (tables / "arp").read_text()

        return self._namespace.call(has_asked)

    def close(self) -> None:
        os.close(self._exit)
        # The kernel takes longer to remove an interface than a short command takes to run.
        threading.Thread(target=self._process.wait, daemon=True).start()


def _add_ipv6() -> None:
    """slirp4netns leaves that to router advertisements, which take a second or more."""
    try:
        add_ipv6_address(_INTERFACE, _IPV6_ADDRESS, 128)
        add_ipv6_gateway(_INTERFACE, _IPV6_GATEWAY)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EAFNOSUPPORT, errno.EACCES):  # IPv6 is switched off.
            raise
