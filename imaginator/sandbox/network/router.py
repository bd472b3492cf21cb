"""Takes a command's connections where they should go, and notes them.

Where the command connects to a loopback port on which it has no server, the router listens there for that
one connection, and relays it to the builder's loopback. So a command can bind any port and finds its own
servers first, while a mirror or a proxy on the builder stays within reach.
"""

import contextlib
import os
import socket
from collections.abc import Collection

from imaginator.sandbox.network import seccomp
from imaginator.sandbox.network.namespace import NetworkNamespace
from imaginator.sandbox.network.netlink import add_ipv6_address, bring_up_loopback, listening_ports
from imaginator.sandbox.network.relay import Relays
from imaginator.sandbox.network.resolver import SLIRP_IPV6
from imaginator.sandbox.network.slirp import OWN_ADDRESSES, Slirp
from imaginator.sandbox.network.use import Connection, NetworkUse, Program, Route
from imaginator.sandbox.processes import lineage

_MOST_CONNECTIONS = 10_000
_CONNECT_SECONDS, _ACCEPT_SECONDS = 10, 2
_DNS = 53


class Router:
    def __init__(self, namespace: NetworkNamespace, host_ports: Collection[int] | None) -> None:
        self._namespace = namespace
        self._host_ports = host_ports
        self._connections: dict[Connection, None] = {}
        self._relayed_sockets: set[int] = set()
        self._missed_a_call = False
        self._missed_a_packet = False
        self._relays = Relays()
        namespace.call(bring_up_loopback)
        self._slirp = Slirp(namespace)

    def close(self) -> None:
        self._relays.close()
        self._slirp.close()

    def use(self) -> NetworkUse:
        connections = tuple(self._connections)
        explained = not self._missed_a_packet and any(c.route is Route.OUTSIDE for c in connections)
        has_stray_packets = not explained and self._slirp.has_carried_packets()
        return NetworkUse(connections, self._missed_a_call or has_stray_packets)

    def refused_ports(self) -> list[int]:
        """Those that it tried and may not reach, though the builder has a server there."""
        tried = {c.port for c in self._connections if c.route is Route.NOWHERE and not self._allows(c.port)}
        return sorted(tried and tried & listening_ports())

    def _allows(self, port: int) -> bool:
        return self._host_ports is None or port in self._host_ports

    def look_at(self, call: seccomp.Call, afterwards: contextlib.ExitStack) -> None:
        """What it puts on the stack must happen once the call has gone on."""
        peers = seccomp.peers_of(call)
        self._missed_a_packet |= peers is None
        for peer in peers or ():
            if route := self._route(call.thread, peer, afterwards):
                if len(self._connections) < _MOST_CONNECTIONS:
                    connection = Connection(str(peer.address), peer.port, route, self._blame(call))
                    self._connections[connection] = None
                else:
                    self._missed_a_call = True

    def _blame(self, call: seccomp.Call) -> tuple[Program, ...]:
        try:
            return lineage(call.thread)
        except OSError:  # An ancestor has just ended.
            self._missed_a_call = True
            return ()

    def _route(
        self, thread: int, peer: seccomp.Destination, afterwards: contextlib.ExitStack
    ) -> Route | None:
        """None if nothing outside the command has a say in what comes of it."""
        address, link = peer.address, f"/proc/{thread}/fd/{peer.descriptor}"
        if str(address) in OWN_ADDRESSES:
            return None
        is_local = address.is_loopback or address.is_unspecified
        if not is_local and (address not in SLIRP_IPV6 or peer.port == _DNS):
            return Route.OUTSIDE
        if b"TCP" not in os.getxattr(link, "system.sockprotoname"):
            return None if is_local else Route.OUTSIDE
        # A program may call connect again, to ask how the first call went.
        inode = os.stat(link).st_ino
        if inode in self._relayed_sockets or (
            is_local and peer.port in self._namespace.call(listening_ports)
        ):
            return None
        is_relayed = (not is_local or self._allows(peer.port)) and self._relay(peer, inode, afterwards)
        return Route.OUTSIDE if not is_local else Route.BUILDER if is_relayed else Route.NOWHERE

    def _relay(self, peer: seccomp.Destination, inode: int, afterwards: contextlib.ExitStack) -> bool:
        place = (str(peer.address), peer.port)

        def listen() -> socket.socket:
            if peer.address in SLIRP_IPV6:
                add_ipv6_address("lo", place[0], 128)
            return socket.create_server(place, family=outer.family)

        def accept() -> None:
            with contextlib.suppress(OSError):  # The caller may have been killed.
                with door:
                    door.settimeout(_ACCEPT_SECONDS)
                    inner, _ = door.accept()
                self._relays.start(inner, outer.dup())
                self._relayed_sockets.add(inode)

        outer = afterwards.enter_context(
            socket.socket(socket.AF_INET if peer.address.version == 4 else socket.AF_INET6)
        )
        outer.settimeout(_CONNECT_SECONDS)
        if outer.connect_ex(place):
            return False
        door = self._namespace.call(listen)
        afterwards.callback(accept)
        return True
