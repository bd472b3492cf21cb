"""Reads /etc/default/grub and its grub.d. They are shell scripts, of which only assignments are followed."""

import re
from typing import NamedTuple

from imaginator.image import paths
from imaginator.image.tree import Tree

_FILE, _FOLDER = b"/etc/default/grub", b"/etc/default/grub.d"
_COMMAND = r"`[^`]*`|\$\((?:[^()]|\([^()]*\))*\)"
_PART = rf"""'[^']*'|"(?:\\.|{_COMMAND}|[^"\\])*+"|\\.|{_COMMAND}|\$\{{[^}}]*\}}|[^\s;&|<>()'"`\\]"""
# Several assignments may share a line. Before a command, they would be for that command alone.
_ASSIGNMENT = rf"(?:export[ \t]+)?(\w+)(\+?)=((?:{_PART})*+)(?=[ \t]*(?:[;\n#]|\Z|\w+=))"
_STATEMENT = re.compile(rf"[\s;]+|#[^\n]*|{_ASSIGNMENT}|((?:(?:&&|\|\|)\s*|{_PART}|[^\n;])+)", re.DOTALL)
_EXPANSION = re.compile(
    r"\\(.)|\$(\w+)|\$\{(\w+)(?:(:?[-+])((?:[^{}'\"]|\$\{\w+\})*))?\}|(`|\$[({])", re.DOTALL
)
_OPENS, _CLOSES = {"if", "case", "for", "while", "until", "{"}, {"fi", "esac", "done", "}"}


class _NeedsShellError(Exception):
    pass


class GrubDefaults(NamedTuple):
    values: dict[str, str]
    unsure: dict[str, str]
    """The variables that only a shell could work out, each with its file. `*` is any variable."""


def read_defaults(tree: Tree) -> GrubDefaults:
    names = tree.children(tree.find(_FOLDER))
    more = (paths.join(_FOLDER, name) for name in names if name.endswith(b".cfg") and name[:1] != b".")
    defaults = GrubDefaults({}, {})
    for path in (_FILE, *more):
        text = (tree.read(path) or b"").decode("utf-8-sig", "surrogateescape")
        _follow(text.replace("\r\n", "\n"), paths.shown(path), defaults)
    return defaults


def _follow(script: str, path: str, defaults: GrubDefaults) -> None:
    values, unsure = defaults
    depth = 0
    for name, appends, word, command in _STATEMENT.findall(script):
        if words := command.split():
            depth += len(_OPENS.intersection(words)) - len(_CLOSES.intersection(words))
            unsure |= dict.fromkeys(re.findall(r"(\w+)\+?=", command), path)
            if {".", "source", "eval"}.intersection(words):
                unsure["*"] = path
            for gone in words[1:] if words[0] == "unset" and not depth else ():
                values.pop(gone, None)
        elif name and depth:
            unsure[name] = path
        elif name:
            used: set[str] = set()
            try:
                values[name] = _value(f"${{{name}}}{word}" if appends else word, values, used)
            except _NeedsShellError:
                unsure[name] = path
                continue
            if doubted := sorted(used & unsure.keys()):
                unsure[name] = unsure[doubted[0]]
            else:
                unsure.pop(name, None)


def _value(word: str, values: dict[str, str], used: set[str]) -> str:
    def expand(text: str, is_quoted: bool) -> str:
        return _EXPANSION.sub(lambda found: replacement(found, is_quoted), text)

    def replacement(found: re.Match[str], is_quoted: bool) -> str:
        escaped, plain, braced, operator, other, command = found.groups()
        if command:
            raise _NeedsShellError
        if escaped:
            return found[0] if is_quoted and escaped not in '$`"\\\n' else escaped.strip("\n")
        used.add(name := plain or braced)
        value = values.get(name, "")
        if not operator:
            return value
        is_set = bool(value) if operator.startswith(":") else name in values
        if operator.endswith("-"):
            return value if is_set else expand(other, is_quoted)
        return expand(other, is_quoted) if is_set else ""

    pieces = re.findall(r"""'([^']*)'|"((?:\\.|[^"\\])*)"|((?:\\.|[^'"\\])+)""", word, re.DOTALL)
    return "".join(literal + expand(quoted, True) + expand(bare, False) for literal, quoted, bare in pieces)
