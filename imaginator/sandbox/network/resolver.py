"""Lends a command the name servers that work where it runs."""

import ipaddress
from pathlib import Path

from imaginator.image.tree import Tree
from imaginator.sandbox.command import Command, InjectedFile, SearchList
from imaginator.sandbox.injected_lines import marked

RESOLVER = b"/etc/resolv.conf"
# Given up by 6to4, so in no real network. slirp4netns's default, 10.0.2, would hide a common private subnet.
SUBNET = "192.88.99"
SLIRP_IPV6 = ipaddress.IPv6Network("fd00::/64")
"""slirp4netns takes these addresses for its own, and has no option to change that."""
# They pass queries on to the builder's first name server of that version of IP.
_FORWARDERS = {4: f"{SUBNET}.3".encode(), 6: b"fd00::3"}


def builders_resolver() -> bytes:
    try:
        return Path(RESOLVER.decode()).read_bytes()
    except OSError:
        return b""


def behind_slirp(resolver: bytes) -> bytes:
    """Puts a forwarder in place of each name server that only the builder can reach."""
    settings = _settings(resolver)
    if not any(words[0] == b"nameserver" for words in settings):
        settings.append([b"nameserver", b"127.0.0.1"])  # As the C library assumes.
    return _text([_forwarded(words) if words[0] == b"nameserver" else words for words in settings])


def with_resolver(command: Command, tree: Tree, resolver: bytes) -> Command:
    """The image's own settings follow the lent ones, so that a script can edit them in place."""
    if command.resolver is None:
        return command
    path, search_list = command.resolver
    text, variables = place_search_list(resolver, search_list)
    stand_in = InjectedFile(path, marked(text) + (tree.read(path) or b""))
    return command._replace(
        environment={**variables, **command.environment},
        stand_ins=(*command.stand_ins, stand_in),
        resolver=None,
    )


def place_search_list(resolver: bytes, search_list: SearchList) -> tuple[bytes, dict[str, str]]:
    """The file and the variables for a command."""
    settings = _settings(resolver)
    searches = [words for words in settings if words[0] in (b"search", b"domain")]
    if search_list is SearchList.IN_FILE or not searches:
        return _text(settings), {}
    variables = {"LOCALDOMAIN": b" ".join(searches[-1][1:]).decode(errors="replace")}
    text = _text([words for words in settings if words not in searches])
    return text, variables if search_list is SearchList.IN_ENVIRONMENT else {}


def _forwarded(words: list[bytes]) -> list[bytes]:
    try:
        address = ipaddress.ip_address(words[1].decode())
    except (IndexError, ValueError):
        return words
    has_scope = address.version == 6 and address.is_link_local
    is_hidden = address.is_loopback or address.is_unspecified or has_scope or address in SLIRP_IPV6
    return [words[0], _FORWARDERS[address.version]] if is_hidden else words


def _settings(text: bytes) -> list[list[bytes]]:
    return [line.split() for line in text.splitlines() if line.strip()[:1] not in (b"", b"#", b";")]


def _text(settings: list[list[bytes]]) -> bytes:
    return b"".join(b" ".join(words) + b"\n" for words in settings)
