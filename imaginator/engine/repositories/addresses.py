"""The servers that packages come from: those in a tree's sources, and proxies."""

import re
from collections.abc import Iterable

from imaginator.image.tree import Tree

_SETTINGS = (
    *(b"/etc/apt/" + name for name in (b"sources.list", b"sources.list.d", b"apt.conf", b"apt.conf.d")),
    *(b"/etc/yum.repos.d", b"/etc/yum.conf", b"/etc/dnf/dnf.conf", b"/etc/zypp/repos.d"),
    b"/etc/apk/repositories",
)
_URL = r"(\w+)://(?:[^\s/]*@)?(\[[^\]\s]+\]|[\w.-]+)(?::([0-9]{1,5}))?"
_LOOPBACK = r"(?i)(.*\.|ip6-)?localhost(\.localdomain)?\.?|127\.[0-9.]+|0\.0\.0\.0|\[::1?\]"
_DEFAULT_PORTS = {"ftp": 21, "http": 80, "https": 443}
_SOCKS_PORT = 1080


def source_addresses(tree: Tree) -> set[tuple[str, int]]:
    files = [path for top in _SETTINGS for path, _ in tree.walk(tree.resolve(top))]
    texts = (re.sub(rb"(?m)^\s*#.*", b"", tree.read(path) or b"") for path in files)
    return _addresses(text.decode(errors="replace") for text in texts)


def proxy_addresses(variables: Iterable[tuple[str, str]]) -> set[tuple[str, int]]:
    urls = (url for name, url in variables if name.lower().endswith("_proxy") and name.lower() != "no_proxy")
    return _addresses(url if "://" in url else f"http://{url}" for url in urls)


def loopback_ports(addresses: Iterable[tuple[str, int]]) -> set[int]:
    return {port for host, port in addresses if re.fullmatch(_LOOPBACK, host)}


def _addresses(texts: Iterable[str]) -> set[tuple[str, int]]:
    found = (match for text in texts for match in re.findall(_URL, text))
    return {(host, int(port or _DEFAULT_PORTS.get(scheme, _SOCKS_PORT))) for scheme, host, port in found}
