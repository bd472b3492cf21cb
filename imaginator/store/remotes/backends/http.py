"""An imaginator server as a remote. Its store is shown as the files that any remote has, for reading.

Writing is another matter, since a server believes nothing that it is sent: see server_push.py.
"""

import json
import re
from collections.abc import Collection, Iterator
from typing import IO, Any

from imaginator.errors import UsageError
from imaginator.store.expiry import Expiry
from imaginator.store.journals.journal import Journal
from imaginator.store.names import Stamp
from imaginator.store.remotes.backends.backend import Listed, RemoteError
from imaginator.store.remotes.backends.connection import AbsentError, RefusedError, ServerConnection
from imaginator.store.remotes.journals import journal_file
from imaginator.store.remotes.listing import confirmation_file, expiry_file, record_file
from imaginator.store.remotes.packs import pack_file

PREFIX = "/api/v1/remote"
MAX_UPLOAD_SIZE = 64 << 30
MAX_READ_SIZE = 16 << 20
MAX_DIGESTS = 10_000
"""In one question."""
KEY = r"[a-z0-9-]{0,40}_[0-9a-f]{32}"
_MAX_ANSWER_SIZE = 256 << 20
_WRITER = "0" * 16  # A store's packs are named by their content alone, which keeps their tables true.


def open_backend(url: str) -> "Server":
    return Server(ServerConnection(url))


class Server:
    def __init__(self, connection: ServerConnection) -> None:
        self.url = connection.url
        self._connection = connection
        self._confirmations: dict[str, bytes] = {}
        """They come with a listing, which saves a request for each."""

    def list(self, folder: str) -> list[Listed]:
        if folder == "packs":
            return [*self._packs()]
        match = re.fullmatch(f"records(?:/({KEY}))?", folder)
        return [*self._records(match[1])] if match else []

    def is_empty(self) -> bool:
        return False

    def read(self, name: str, length: int, offset: int) -> bytes:
        if name == "format":
            return self._format()[offset : offset + length]
        if name in self._confirmations:
            return self._confirmations[name][offset : offset + length]
        try:
            if match := re.fullmatch(rf"packs/([0-9a-f]{{64}})-{_WRITER}\.pack", name):
                return self._read_pack(match[1], length, offset)
            if match := re.fullmatch(rf"(records/{KEY}/[0-9:.-]+)\.record", name):
                return self.call("GET", f"/{match[1]}")[offset : offset + length]
            if match := re.fullmatch(rf"records/({KEY})/[0-9]+\.journal", name):
                return self.call("GET", f"/journals/{match[1]}")[offset : offset + length]
        except AbsentError:
            pass
        raise FileNotFoundError(name)

    def write(self, name: str, content: IO[bytes], *, replace: bool) -> None:
        raise RemoteError(f"{self.url} is a server, which takes whole images and no files")

    def delete(self, names: Collection[str]) -> None:
        raise RemoteError(f"{self.url} is a server, which collects its own store")

    def clear_leftovers(self, before: float) -> None:
        """The server does."""

    def offer_journal(self, number: int, old: Journal, new: Journal) -> None:
        """Nothing happens if the server's journal is no longer that of this number."""
        body = {
            "stream": new.stream,
            "number": number,
            "decisions": [it.to_json() for it in new.decisions if it.id not in old.ids],
            "signatures": {key: it for key, it in new.signatures.items() if old.signatures.get(key) != it},
        }
        try:
            self.call("POST", "/journals", json=body)
        except RefusedError as error:
            if error.status in (404, 405) and "Not " in error.message:
                raise RemoteError(f"{self.url} keeps no journals", "upgrade imaginator there") from error
            if error.status != 412:
                raise

    def call(self, method: str, path: str, **options: Any) -> bytes:
        """The body of the answer. Every failure is a `RemoteError`."""
        connection, body = self._connection, bytearray()
        try:
            with (
                connection.request(method, PREFIX + path, stream=True, **options) as it,
                connection.reading(),
            ):
                for chunk in it.iter_content(1 << 20):
                    body += chunk
                    if len(body) > _MAX_ANSWER_SIZE:
                        raise self.malformed()
        except UsageError as error:
            raise RefusedError(400, error.message, error.hint) from error
        return bytes(body)

    def ask(self, method: str, path: str, **options: Any) -> object:
        try:
            return json.loads(self.call(method, path, **options))
        except (ValueError, RecursionError) as error:
            raise self.malformed() from error

    def malformed(self) -> RemoteError:
        return RemoteError(f"{self.url} does not answer as an imaginator server does", "check the URL")

    def _format(self) -> bytes:
        try:
            answer = self.ask("GET", "/format")
        except AbsentError as error:
            raise RemoteError(f"there is no remote at {self.url}", "give the server's own URL") from error
        match answer:
            case {"format": int(version)}:
                return b"imaginator remote %d\n" % version
        raise self.malformed()

    def _read_pack(self, digest: str, length: int, offset: int) -> bytes:
        parts = []
        for start in range(offset, offset + length, MAX_READ_SIZE):
            size = min(MAX_READ_SIZE, offset + length - start)
            parts.append(
                self.call("GET", f"/packs/{digest}", params={"offset": start, "length": size})[:size]
            )
            if len(parts[-1]) < size:
                break
        return b"".join(parts)

    def _rows(self, path: str, **query: str | None) -> Iterator[object]:
        rows = self.ask("GET", path, params=query)
        if not isinstance(rows, list):
            raise self.malformed()
        return iter(rows)

    def _packs(self) -> Iterator[Listed]:
        for row in self._rows("/packs"):
            match row:
                case {"digest": str(digest), "size": int(size)} if size >= 0:
                    yield Listed(pack_file(f"{digest}-{_WRITER}"), size, 0.0)
                case _:
                    raise self.malformed()

    def _records(self, of_key: str | None) -> Iterator[Listed]:
        for row in self._rows("/records", key=of_key, journals="true"):
            match row:
                case {"key": str(key), "journal": int(number)}:
                    yield Listed(journal_file(key, number), 0, 0.0)
                case {
                    "key": str(key),
                    "stamp": str(text),
                    "id": str(identity),
                    "size": int(size),
                    "expiry": {"expires": float() | None as expires, "decided": int(decided)},
                    "confirmation": confirmation,
                } if stamp := Stamp.parse(text):
                    yield Listed(record_file(key, stamp), size, 0.0)
                    if decided:
                        yield Listed(expiry_file(key, stamp, identity, Expiry(expires, decided)), 0, 0.0)
                    if confirmation:
                        name, content = confirmation_file(key, stamp, identity), json.dumps(confirmation)
                        self._confirmations[name] = content.encode()
                        yield Listed(name, len(content), 0.0)
                case _:
                    raise self.malformed()
