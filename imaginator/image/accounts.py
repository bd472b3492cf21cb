"""The files that list users and groups, as tables."""

from imaginator.image.paths import shown
from imaginator.image.tree import Tree

PASSWD, GROUP, SHADOW, GSHADOW = b"/etc/passwd", b"/etc/group", b"/etc/shadow", b"/etc/gshadow"
AccountTable = dict[tuple[bytes, int], list[bytes]]
"""Each line's fields, by its first field and the number of earlier lines that have the same."""


def parse_accounts(content: bytes) -> AccountTable:
    table: AccountTable = {}
    for line in filter(None, content.split(b"\n")):
        fields, repeats = line.split(b":"), 0
        while (fields[0], repeats) in table:
            repeats += 1
        table[fields[0], repeats] = fields
    return table


def format_accounts(table: AccountTable) -> bytes:
    return b"".join(b":".join(fields) + b"\n" for fields in table.values())


def account_numbers(table: AccountTable) -> dict[bytes, int]:
    """Of `passwd` or `group`. As for the C library, the first line with a name counts."""
    return {
        name: int(fields[2])
        for (name, repeats), fields in table.items()
        if not repeats and len(fields) > 2 and fields[2].isdigit() and not name.startswith(b"#")
    }


def renumbered_accounts(old: Tree, new: Tree) -> list[str]:
    """Each in words."""
    found = []
    for role, path in (("user", PASSWD), ("group", GROUP)):
        if old.get(path) != new.get(path):
            was, now = (account_numbers(parse_accounts(tree.read(path) or b"")) for tree in (old, new))
            found += [
                f"{role} {shown(name)} is {number} and was {was[name]}"
                for name, number in now.items()
                if was.get(name, number) != number
            ]
    return found
