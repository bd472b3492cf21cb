"""The tokens of a server. Only their hashes are kept: a secret is 256 random bits, so a fast hash will do."""

import contextlib
import functools
import hashlib
import hmac
import json
import os
import secrets
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import ImaginatorError, UsageError
from imaginator.filesystem.atomic_file import AtomicFile, remove_abandoned
from imaginator.filesystem.locks import locked
from imaginator.server.access.rights import Caller
from imaginator.store.expiry import LATEST_TIME

FORMAT_VERSION = 1
_PREFIX = "imaginator_"
_UNFINISHED = ".tokens-"
_MAX_NAME_LENGTH = 255


class TokenFileError(ImaginatorError):
    """The tokens cannot be read or written. Nobody is let in meanwhile."""


class Token(NamedTuple):
    id: str
    """Not secret. The secret holds it, so that one which has leaked can be told from the others."""
    user: str
    groups: tuple[str, ...]
    is_admin: bool
    created: float
    expires: float | None
    sha256: str
    is_machine: bool = False

    @property
    def has_expired(self) -> bool:
        return self.expires is not None and self.expires <= time.time()


def id_of(secret: str) -> str:
    """Of a secret, or of an id."""
    return secret.removeprefix(_PREFIX).partition("_")[0]


class Tokens:
    """Threads and processes may share them. The file is read for every question, so changes hold at once."""

    def __init__(self, state_directory: Path) -> None:
        self.path = state_directory.absolute() / "tokens.json"
        self._existed = False

    def create(
        self,
        user: str,
        groups: Iterable[str] = (),
        is_admin: bool = False,
        expires: float | None = None,
        *,
        is_machine: bool = False,
    ) -> str:
        """Returns the secret, which cannot be had again. `expires` is a Unix time."""
        groups = tuple(dict.fromkeys(groups))
        if is_machine and (groups or is_admin):
            raise UsageError("a machine's token has no groups and is no administrator's")
        for name in (user, *groups):
            if not 0 < len(name) <= _MAX_NAME_LENGTH or not name.isprintable() or name != name.strip():
                raise UsageError(
                    f"{name[:80]!r} cannot name a user or a group",
                    f"use 1 to {_MAX_NAME_LENGTH} printable characters, with no space at either end",
                )
        if expires is not None and not 0 <= expires <= LATEST_TIME:
            raise UsageError("a token must expire between the years 1970 and 9999")
        identity = secrets.token_hex(6)
        secret = f"{_PREFIX}{identity}_{secrets.token_hex(32)}"
        token = Token(identity, user, groups, is_admin, time.time(), expires, _hashed(secret), is_machine)
        with self._changing():
            self._write([*self.list(), token])
        return secret

    def list(self) -> Sequence[Token]:
        """Oldest first, the expired ones too."""
        return self._read() or ()

    def revoke(self, *ids: str) -> Sequence[Token]:
        """All of them, or none. A secret stands for its id."""
        wanted = set(map(id_of, ids))
        if unknown := wanted - {token.id for token in self.list()}:
            raise ImaginatorError(
                f'there is no token "{min(unknown)[:12]}" in {self.path}', 'see "imaginator token list"'
            )
        if not wanted:
            return ()
        with self._changing():
            tokens = self.list()
            # The file stays even if it is empty: it is what keeps the server closed.
            self._write([token for token in tokens if token.id not in wanted])
        return [token for token in tokens if token.id in wanted]

    def caller_for(self, secret: str) -> Caller | None:
        hashed = _hashed(secret)
        for token in self.list():
            if hmac.compare_digest(token.sha256, hashed) and not token.has_expired:
                return Caller(token.user, token.groups, token.is_admin, is_machine=token.is_machine)
        return None

    def exist(self) -> bool:
        """Whether there ever were any. Not even the loss of the file opens a running server."""
        return self._existed or self._read() is not None

    def _read(self) -> Sequence[Token] | None:
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            if not self.path.is_symlink():
                return None
            raise TokenFileError(f"{self.path} is a link that leads nowhere") from None
        except OSError as error:
            raise _failure_to("read", error) from error
        self._existed = True
        return _decode(content, self.path)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        try:
            self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with locked(self.path.with_suffix(".lock"), Deadline()):
                remove_abandoned(self.path.parent, _UNFINISHED)
                yield
        except OSError as error:
            raise _failure_to("change", error) from error

    def _write(self, tokens: Sequence[Token]) -> None:
        fields = {"format": FORMAT_VERSION, "tokens": [token._asdict() for token in tokens]}
        with AtomicFile(self.path.parent, _UNFINISHED) as file:
            file.path.chmod(0o600)
            if os.geteuid() == 0:  # Under sudo, the service's own user must still be able to read it.
                folder = self.path.parent.stat()
                os.chown(file.path, folder.st_uid, folder.st_gid, follow_symlinks=False)
            file.write(json.dumps(fields, indent=2).encode() + b"\n")
            file.publish(self.path)
        self._existed = True


def _hashed(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _failure_to(action: str, error: OSError) -> TokenFileError:
    return TokenFileError(
        f"cannot {action} the tokens: {TokenFileError.from_os_error(error)}",
        "check --state-dir, and run as the user that the server runs as",
    )


@functools.lru_cache(maxsize=4)
def _decode(content: bytes, path: Path) -> Sequence[Token]:
    with contextlib.suppress(ValueError, RecursionError):
        match json.loads(content):
            case {"format": int(version)} if version > FORMAT_VERSION:
                raise TokenFileError(
                    f"{path} has format version {version}, "
                    f"and this imaginator reads up to version {FORMAT_VERSION}",
                    "upgrade imaginator",
                )
            case {"format": 1, "tokens": list(tokens)}:
                return tuple(map(_token_from, tokens))
    raise TokenFileError(f"{path} is damaged", "restore it, or delete it and make the tokens again")


def _token_from(fields: object) -> Token:
    match fields:
        case {
            "id": str(identity),
            "user": str(user),
            "groups": list(groups),
            "is_admin": bool(is_admin),
            "created": int() | float() as created,
            "expires": int() | float() | None as expires,
            "sha256": str(hashed),
        } if (
            hashed.isascii()
            and all(isinstance(group, str) for group in groups)
            and all(0 <= moment <= LATEST_TIME for moment in (created, expires or 0))
        ):
            is_machine = isinstance(fields, dict) and bool(fields.get("is_machine"))
            return Token(identity, user, tuple(groups), is_admin, created, expires, hashed, is_machine)
    raise ValueError("not a token")
