"""Merges an image's accounts with a machine's.

An account keeps the number that it has on the machine, and the image's files are given that number. So no
file of the machine's needs a new owner: not on another mount either, nor under a running program.
"""

import itertools
import struct
from collections.abc import Mapping
from typing import NamedTuple

from imaginator.image.accounts import (
    GROUP,
    GSHADOW,
    PASSWD,
    SHADOW,
    AccountTable,
    account_numbers,
    format_accounts,
    parse_accounts,
)
from imaginator.image.entry import Entry

_RANGES = (b"/etc/subuid", b"/etc/subgid")
ACCOUNT_FILES = (PASSWD, GROUP, SHADOW, GSHADOW, *_RANGES)
_MEMBER_FIELDS = {GROUP: (3,), GSHADOW: (2, 3)}
_FIRST_PERSON = 1000
_EXPIRY = 7
# A password that nothing matches. By it, an account that comes back is told from one that was locked by hand.
_RETIRED = b"!retired"
_ACLS = (b"system.posix_acl_access", b"system.posix_acl_default")
_ACL_ENTRY, _ACL_USER, _ACL_GROUP = struct.Struct("<HHI"), 2, 8


class MergedAccounts(NamedTuple):
    contents: dict[bytes, bytes]
    uids: dict[int, int]
    gids: dict[int, int]
    """The machine's number for each of the image's that differs."""

    def owned(self, entry: Entry) -> Entry:
        """The image's entry with the machine's numbers."""
        return entry._replace(
            uid=self.uids.get(entry.uid, entry.uid),
            gid=self.gids.get(entry.gid, entry.gid),
            xattrs=tuple(
                (name, self._acl(value) if name in _ACLS else value) for name, value in entry.xattrs
            ),
        )

    def _acl(self, value: bytes) -> bytes:
        if len(value) % _ACL_ENTRY.size != 4:
            return value
        numbers = {_ACL_USER: self.uids, _ACL_GROUP: self.gids}
        rules = [
            (tag, rights, numbers.get(tag, {}).get(number, number))
            for tag, rights, number in _ACL_ENTRY.iter_unpack(value[4:])
        ]
        rules.sort(key=lambda rule: (rule[0], rule[2]))
        return value[:4] + b"".join(_ACL_ENTRY.pack(*rule) for rule in rules)


def merge_accounts(
    old: Mapping[bytes, bytes], new: Mapping[bytes, bytes], local: Mapping[bytes, bytes]
) -> MergedAccounts:
    """Each has the contents of the account files: of the root's image, of the next one, and of the root."""
    was, now, here = (
        {path: parse_accounts(files.get(path, b"")) for path in ACCOUNT_FILES} for files in (old, new, local)
    )
    _renumber(was, here)
    uids, gids = _renumber(now, here)
    contents = {}
    for path in new.keys() & local.keys():
        merged = _merge_table(path, was[path], now[path], here[path])
        same = (content for content in (local[path], new[path]) if parse_accounts(content) == merged)
        contents[path] = next(same, format_accounts(merged))
    return MergedAccounts(contents, uids, gids)


def _renumber(
    image: Mapping[bytes, AccountTable], local: Mapping[bytes, AccountTable]
) -> tuple[dict[int, int], dict[int, int]]:
    """Writes the machine's numbers into the image's tables."""
    uids, gids = (_renumber_table(image[path], account_numbers(local[path])) for path in (PASSWD, GROUP))
    for fields in image[PASSWD].values():
        if len(fields) > 3 and fields[3].isdigit() and int(fields[3]) in gids:
            fields[3] = b"%d" % gids[int(fields[3])]
    return uids, gids


def _renumber_table(table: AccountTable, local: Mapping[bytes, int]) -> dict[int, int]:
    wanted, taken = account_numbers(table), set(local.values())
    used, numbers = {*taken, *wanted.values()}, dict[int, int]()
    for name, number in wanted.items():
        if name in local:
            numbers.setdefault(number, local[name])
    for name, number in wanted.items():
        if number not in numbers:
            system = range(_FIRST_PERSON - 1, 99, -1) if number < _FIRST_PERSON else ()
            free = (it for it in itertools.chain(system, itertools.count(_FIRST_PERSON)) if it not in used)
            numbers[number] = next(free) if number in taken else number
            used.add(numbers[number])
        table[name, 0][2] = b"%d" % local.get(name, numbers[number])
    return {number: ours for number, ours in numbers.items() if number != ours}


def _merge_table(path: bytes, old: AccountTable, new: AccountTable, local: AccountTable) -> AccountTable:
    """An account that the image drops stays, so that its files keep their owner, but it cannot log in."""
    merged: AccountTable = {}
    for key, ours in local.items():
        was, now = old.get(key), new.get(key)
        if now and path == SHADOW and not was and ours[1:2] == [_RETIRED]:
            merged[key] = now
        elif now:
            merged[key] = _merge_fields(path, was, now, ours)
        elif was and path == SHADOW and len(ours) > _EXPIRY:
            merged[key] = [ours[0], _RETIRED, *ours[2:_EXPIRY], b"1", *ours[_EXPIRY + 1 :]]
        elif was and path in _MEMBER_FIELDS:
            emptied = [b"" if index in _MEMBER_FIELDS[path] else field for index, field in enumerate(was)]
            merged[key] = _merge_fields(path, was, emptied, ours)
        else:
            merged[key] = ours
    return merged | {key: fields for key, fields in new.items() if key not in local}


def _merge_fields(path: bytes, old: list[bytes] | None, new: list[bytes], local: list[bytes]) -> list[bytes]:
    """A field follows the image unless the machine has changed it, or may have."""
    if len(local) != len(new) or (old and len(old) != len(new)):
        return new if local == old else local
    merged = []
    for index, (now, ours) in enumerate(zip(new, local, strict=True)):
        was = old[index] if old else None
        if index in _MEMBER_FIELDS.get(path, ()):
            before, after, here = (field.split(b",") for field in (was or b"", now, ours))
            members = [name for name in here if name in after or name not in before]
            members += [name for name in after if name not in before and name not in here]
            merged.append(b",".join(filter(None, members)))
        else:
            merged.append(now if ours == was and path not in _RANGES else ours)
    return merged
