"""Puts together the commands of one stream's build, with all that they borrow from the builder."""

import re
from collections.abc import Collection, Mapping

from imaginator.engine.graph.environment import proxy_variables
from imaginator.engine.repositories.addresses import loopback_ports, proxy_addresses, source_addresses
from imaginator.image.tree import Tree
from imaginator.manifest.bootstrap.packagers import packager_script
from imaginator.manifest.model import PackagerType
from imaginator.manifest.project.secrets import Secrets
from imaginator.sandbox.command import Command, InjectedFile, LentResolver, Mount, SearchList
from imaginator.sandbox.injected_lines import marked
from imaginator.sandbox.network.resolver import RESOLVER

PACKAGER = "/bin/generic-packager"
# systemctl cannot tell a sandbox from a machine whose systemd is down.
_AS_IN_A_CHROOT = {"SYSTEMD_OFFLINE": "1"}
# The second form is that of a Kubernetes service.
_SHORT_NAME = r"(?!localhost$)[\w-]+(\.[\w-]+)?|.*\.svc"
_HOSTS = InjectedFile(b"/etc/hosts", b"127.0.0.1 localhost\n::1 localhost ip6-localhost ip6-loopback\n")
_NO_SERVICES = InjectedFile(b"/usr/sbin/policy-rc.d", b"#!/bin/sh\n" + marked(b"exit 101"), 0o755)
_WITHOUT_NOW = b"""#!/bin/sh
for word; do shift; [ "$word" = --now ] || set -- "$@" "$word"; done
SYSTEMD_OFFLINE=1 PATH=/usr/bin:/bin:/usr/sbin:/sbin exec systemctl "$@"
"""


def lenient_systemctl(tree: Tree) -> list[InjectedFile]:
    """systemctl fails at `enable --now` even in a chroot."""
    wrapper = InjectedFile(b"/usr/local/sbin/systemctl", _WITHOUT_NOW, 0o755)
    real = tree.find(b"/usr/bin/systemctl") or tree.find(b"/bin/systemctl")
    has_own = tree.find(wrapper.path) or tree.find(b"/usr/local/bin/systemctl")
    return [wrapper] if real and not has_own else []


class Commands:
    def __init__(
        self,
        packager: PackagerType,
        environment: Mapping[str, str],
        mounts: tuple[Mount, ...],
        secrets: Secrets | None = None,
        host_ports: Collection[int] = (),
    ) -> None:
        self.packager = packager
        self.environment = environment
        self.mounts = mounts
        self.secrets = secrets or Secrets()
        """Those that the stream's scripts see."""
        self.host_ports = host_ports
        self.packager_script = packager_script(packager)
        self._online_environment = {**proxy_variables(), **environment}

    @property
    def proxy_ports(self) -> set[int]:
        return loopback_ports(proxy_addresses(self._online_environment.items()))

    def plain(self, tree: Tree, *argv: str) -> Command:
        """With no network and no mounts. The packager is lent to an image that has dropped it."""
        missing = tree.find(PACKAGER.encode()) is None
        injected = (InjectedFile(PACKAGER.encode(), self.packager_script, 0o755),) if missing else ()
        return Command(argv, self.environment, network=False, injected=injected)

    def changing(self, tree: Tree, *argv: str, network: bool, mounts: bool) -> Command:
        """For a step that may install packages."""
        return self.plain(tree, *argv)._replace(
            environment={**_AS_IN_A_CHROOT, **(self._online_environment if network else self.environment)},
            network=network,
            mounts=self.mounts if mounts else (),
            stand_ins=(_NO_SERVICES,),
            resolver=LentResolver(RESOLVER, SearchList.IN_FILE) if network else None,
        )

    def installing(self, tree: Tree, *argv: str) -> Command:
        """Packages write the search list into their settings, so only short names of servers get it."""
        servers = source_addresses(tree) | proxy_addresses(self._online_environment.items())
        is_needed = any(re.fullmatch(_SHORT_NAME, host) for host, _ in servers)
        resolver = LentResolver(RESOLVER, SearchList.IN_ENVIRONMENT if is_needed else SearchList.NOT_AT_ALL)
        return self.changing(tree, *argv, network=True, mounts=True)._replace(resolver=resolver)

    def test(self, tree: Tree, path: str, *, network: bool) -> Command:
        """A test sees the resolver that ships, and the builder's only where that leaves it without one."""
        command = self.plain(tree, PACKAGER, "run", path)
        if tree.get(tree.resolve(_HOSTS.path, follow_last=False)) is None:  # As every container has one.
            command = command._replace(injected=(*command.injected, _HOSTS))
        if not network:
            return command
        return command._replace(
            environment=self._online_environment,
            network=True,
            resolver=None
            if tree.read(RESOLVER)
            else LentResolver(tree.resolve(RESOLVER), SearchList.IN_FILE),
            host_ports={*self.host_ports, *self.proxy_ports},
        )

    def has_stock_packager(self, tree: Tree) -> bool:
        """False if a manifest has replaced it, so that its packager type no longer says what it does."""
        return tree.read(PACKAGER.encode()) in (None, self.packager_script)
