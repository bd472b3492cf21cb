"""Keeps cached downloads true to the indexes. A repository may publish a new file under an old version."""

import hashlib
from pathlib import Path

from imaginator.engine.repositories.cached_files import Files, files_in
from imaginator.engine.repositories.kind import RepositoryKind, Versions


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


def listed_digests(versions: Versions, indexes: Files, kind: RepositoryKind) -> dict[str, list[str]]:
    """The start of each digest that the indexes give for these packages. It travels with an image."""
    published = (kind.published(indexes, versions) if versions else None) or {}
    return {
        name: sorted(digest[:12] for digest in digests)
        for name, version in versions.items()
        if (digests := published.get((name.partition(":")[0], version)))
    }


def _sha256(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()
