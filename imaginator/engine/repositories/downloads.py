"""Keeps cached downloads true to the indexes. A repository may publish a new file under an old version."""

import hashlib
import json
from pathlib import Path

from imaginator.engine.cache.keys import key_of
from imaginator.engine.repositories.cached_files import CachedFiles, Files, files_in
from imaginator.engine.repositories.kind import RepositoryKind, Versions
from imaginator.sandbox.snapshots.cache import Cache
from imaginator.sandbox.snapshots.scratch import Scratch


def drop_unlisted(downloads: Path, indexes: Files, kind: RepositoryKind) -> None:
    """apt takes any file that has the right name and size."""
    files = files_in(downloads)
    if kind.checks_downloads or not files:
        return
    published = kind.published(
        indexes, [(kind.download_slot(name) or "").partition(" ")[0] for name in files]
    )
    digests = {digest for listed in (published or {}).values() for digest in listed}
    for file in files.values():
        if file.is_symlink() or _sha256(file) not in digests:
            file.unlink()


class InstalledFiles:
    """The digests that indexes gave for the packages that a step installed."""

    def __init__(self, installed: Versions, kind: RepositoryKind, cache: Cache, scratch: Scratch) -> None:
        self._installed, self._kind, self._cache, self._scratch = installed, kind, cache, scratch

    def note(self, indexes: Files, fingerprint: str | None) -> dict[str, list[str]]:
        published = self._kind.published(indexes, self._installed) if self._installed else None
        digests = {
            name: sorted((published or {}).get((name.partition(":")[0], version), ()))
            for name, version in self._installed.items()
        }
        if published and fingerprint:
            self._noted(fingerprint).keep({}, json.dumps(digests).encode())
        return digests

    def republished(self, then: str | None, indexes: Files, now: str | None) -> list[str]:
        """The packages whose files have changed from one fingerprint of the indexes to the other."""
        found = self._noted(then).find()
        old, new = json.loads(found[1]) if found else {}, self.note(indexes, now)
        return [name for name in old if old[name] and new[name] and not {*old[name]} & {*new[name]}]

    def _noted(self, fingerprint: str | None) -> CachedFiles:
        key = key_of([fingerprint, sorted(self._installed.items())])
        return CachedFiles(f"digests {key}", self._cache, self._scratch)


def _sha256(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()
