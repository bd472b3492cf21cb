"""An image's page: its packages, its files, its size, and what has changed since another image."""

import contextlib
import itertools
import os
import stat
from typing import Any, Literal

from fastapi import APIRouter, Request, Response

from imaginator.engine.disk_usage import disk_usage
from imaginator.errors import StoreError, TreeError
from imaginator.export.request import sources_of
from imaginator.image import paths
from imaginator.image.browsing import kind_name, lossless
from imaginator.image.comparison import (
    MAX_TEXT_BYTES,
    FileDifference,
    file_differences,
    record_differences,
    text_difference,
)
from imaginator.image.entry import Entry
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.patch.apply.triggers import fired_by_move, restarts_for
from imaginator.server.access.guard import Asker
from imaginator.server.errors import NotFoundError, status_of
from imaginator.server.pages.failures import PageRoute
from imaginator.server.pages.rendering import PathInImage, paged, render
from imaginator.server.service import Service
from imaginator.store.journals.descriptions import StreamStandings, described_channels
from imaginator.store.journals.journal import Candidate
from imaginator.store.store import Store
from imaginator.units import format_size


def routes(service: Service) -> APIRouter:
    router, store = APIRouter(route_class=PageRoute), service.store

    @router.get("/images/{name:path}")
    def image_page(
        request: Request,
        caller: Asker,
        name: str,
        path: PathInImage,
        tab: Literal["packages", "files", "size", "changes", "checks", "get"] = "packages",
        since: str = "",
        q: str = "",
        page: int = 1,
    ) -> Response:
        record = store.find(name)
        if tab == "files":
            values = _files(record, store.tree(record), path, page)
        elif tab == "size":
            chain = [(source.record, source.tree) for source in sources_of(store, record)]
            tree = store.tree(record)
            if tree.find(path) is None:
                raise NotFoundError(f"{record.name} has no {paths.shown(path)}")
            values = {"usage": disk_usage([*chain, (record, tree)], path, depth=2), "bytes_of": os.fsencode}
        elif tab == "checks":
            details = service.checks.details(record.name)
            values = {"details": details, "rows": paged(details.findings if details else (), page)}
            values["checks"] = service.checks.summary
        elif tab == "changes":
            values = _comparison(store, record, since.strip(), path, page)
        else:
            packages = [it for it in record.packages if q.strip().casefold() in it.name.casefold()]
            values = {"rows": paged(packages, page), "q": q}
        view = store.view(record.stream)
        return render(
            request,
            f"image-{tab}",
            status_of(values["slip"]) if values.get("slip") else 200,
            record=record,
            tab=tab,
            expires=store.expiry(record),
            is_newest=store.never_expiring(record.stream, record.arch) == record.name,
            standing=StreamStandings(view).of(record),
            channels=described_channels(view),
            may_decide=service.decisions.may_decide(caller, record.stream),
            mode_of=_mode_of,
            kind_of=kind_name,
            **values,
        )

    return router


def _files(record: Record, tree: Tree, wanted: bytes, page: int) -> dict[str, Any]:
    path = tree.resolve(wanted, follow_last=False)
    with contextlib.suppress(TreeError):  # A broken link is shown as itself.
        path = tree.resolve(path) if tree.find(path) else path
    entry = tree.get(path)
    if entry is None:
        raise NotFoundError(f"{record.name} has no {paths.shown(wanted)}")
    names = paths.names_in(path)
    children = [(name, paths.join(path, name), child) for name, child in tree.children(entry).items()]
    content = tree.read(path, MAX_TEXT_BYTES) if entry.is_file else None
    return {
        "path": path,
        "entry": entry,
        "trail": zip(names, itertools.accumulate(b"/" + name for name in names), strict=True),
        "rows": paged(sorted(children, key=lambda child: not child[2].is_directory), page),
        "text": None if content is None or b"\0" in content else content.decode(errors="backslashreplace"),
        "is_computed": any(file.filename == lossless(path) for file in record.computed_files),
    }


def _comparison(store: Store, record: Record, since: str, path: bytes, page: int) -> dict[str, Any]:
    try:
        old = store.find(since) if since else _previous(store, record)
    except StoreError as slip:
        return {"old": None, "since": since, "slip": slip}
    changes = _changes(store, old, record, path, page) if old else {}
    return {"old": old, "since": since, "slip": None} | changes


def _previous(store: Store, record: Record) -> Record | None:
    """The last one before it that was asked for in the same way, or else what its followers had."""
    journal = store.journal(record.stream)
    is_trial, best = bool(journal.why_trial(Candidate.of(record))), None

    def likeness(other: Record) -> tuple[bool, ...]:
        is_followed = not journal.why_trial(Candidate.of(other))
        is_twin = other.variant == record.variant and (is_trial or is_followed)
        return is_twin, other.arch == record.arch, is_followed

    from_here = itertools.dropwhile(lambda it: it.name != record.name, store.newest_first(record.stream))
    for other in itertools.islice(from_here, 1, None):
        if likeness(other)[0]:
            return other
        best = max(best or other, other, key=likeness)
    return best


def _changes(store: Store, old: Record, new: Record, path: bytes, page: int) -> dict[str, Any]:
    before, after = store.tree(old), store.tree(new)
    files = list(file_differences(before, after))
    chosen = next((file for file in files if file.path == path != paths.ROOT), None)
    hunks = chosen and text_difference(before, after, chosen)
    fired = fired_by_move(old, new, after, files)
    return {
        "sections": {title: items for title, items in record_differences(old, new).items() if items},
        "rows": paged(files, page),
        "chosen": chosen,
        "why_no_hunks": chosen and _why_no_hunks(chosen),
        "xattr_changes": _xattr_changes,
        "hunks": hunks.decode(errors="backslashreplace").removesuffix("\n").split("\n") if hunks else [],
        "restarts": restarts_for(fired, new, after),
        "reboots": any(trigger.do_reboot for trigger in fired),
    }


def _why_no_hunks(file: FileDifference) -> str:
    entries = [it for it in (file.old, file.new) if it and it.is_file]
    if not entries:
        return "It is no regular file, so it has no text to compare."
    if len(entries) == 2 and "content" not in file.aspects:
        return "Its content is the same."
    if not (largest := max(it.size for it in entries)):
        return "The file is empty."
    if largest > MAX_TEXT_BYTES:
        return f"Its content differs. Only files of up to {format_size(MAX_TEXT_BYTES)} are compared here."
    return "Its content differs, and is not text."


def _xattr_changes(file: FileDifference) -> list[tuple[bytes, str | None, str | None]]:
    """Each name with its two values. One that is not plain text, such as a capability, is in hex."""

    def spelt(value: bytes | None) -> str | None:
        if value is None:
            return None
        text = lossless(value.removesuffix(b"\0"))
        return f'"{text}"' if text.isprintable() else f"0x{value.hex()}"

    old, new = (dict(it.xattrs if it else ()) for it in (file.old, file.new))
    names = sorted(name for name in old.keys() | new.keys() if old.get(name) != new.get(name))
    return [(name, spelt(old.get(name)), spelt(new.get(name))) for name in names]


def _mode_of(entry: Entry) -> str:
    return ("-" if entry.is_file else entry.kind.value.decode()) + stat.filemode(entry.mode)[1:]
