"""Takes images from an imageserver. A tree's digest needs every file's, so unknown files come first."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from typing import IO, NamedTuple, cast

from imaginator.deadline import Deadline
from imaginator.errors import StoreError, TreeError
from imaginator.image.entry import Kind
from imaginator.image.objects import CHUNK_SIZE, EMPTY_FILE, Digest, ObjectSource
from imaginator.image.patching import merge_computed_files
from imaginator.image.record import Record
from imaginator.image.tree import Tree
from imaginator.progress import Meter, Progress
from imaginator.srpc.errors import DENIED
from imaginator.srpc.methods import GET_OBJECTS
from imaginator.store.errors import trying_to
from imaginator.store.expiry import Expiry
from imaginator.store.journals.following import follow
from imaginator.store.maintenance.retention import sources_first
from imaginator.store.names import key_and_stamp
from imaginator.store.packs.packing import NewObject
from imaginator.store.records import encode_record, read_record
from imaginator.store.remotes.backends.backend import RemoteError, TransientRemoteError
from imaginator.store.remotes.backends.files import retrying
from imaginator.store.remotes.dominator.hashes import HashedObject, ObjectHashes
from imaginator.store.remotes.dominator.imageserver import ImageServer, ImageServerRefusalError, Sha512
from imaginator.store.remotes.dominator.inodes import ReceivedFiles, read_file_system
from imaginator.store.remotes.dominator.metadata import ORIGIN_KEY, architecture_of
from imaginator.store.remotes.dominator.remote import DominatorRemote, ServedImage, annotation_of
from imaginator.store.remotes.pull.record_checks import MAX_CHAIN
from imaginator.store.remotes.pull.tree_checks import MAX_LOG_SIZE, CheckedReachability, check_hard_links
from imaginator.store.remotes.remote import Remote
from imaginator.store.remotes.transfer import Transfer, TransferError, name_conflict, refused_source
from imaginator.store.store import Store
from imaginator.store.writing import MissingObjectSearch, StoreWriter


class IncomingImage(NamedTuple):
    served: ServedImage
    files: ReceivedFiles

    @classmethod
    def of(cls, remote: DominatorRemote, served: ServedImage) -> "IncomingImage":
        """Raises `TreeError` if the image is unsound, as `finished` does."""
        if served.has_unread_notes:
            raise ImageServerRefusalError(remote.url, GET_OBJECTS, DENIED)
        if (fields := remote.server.image(served.name, with_files=True)) is None:
            raise remote.not_found(served.name)
        files = read_file_system(fields["FileSystem"])
        if served.notes:
            served.notes.restore(files.entries)
        return cls(served, files)

    @property
    def log(self) -> Sha512 | None:
        return annotation_of(self.served.fields, "BuildLog")

    @property
    def sizes(self) -> dict[Sha512, int | None]:
        """Of its objects. That of the log is not stated."""
        return {**dict.fromkeys(filter(None, [self.log])), **self.files.sizes}

    def finished(self, known: Mapping[Sha512, HashedObject], objects: ObjectSource) -> tuple[Record, Tree]:
        if any(known[sha512].size != size for sha512, size in self.files.sizes.items()):
            raise TreeError("it gives a file a wrong size")
        tree = self.files.tree({sha512: it.digest for sha512, it in known.items()}, objects)
        record, log = self.served.record, known[self.log].digest if self.log else EMPTY_FILE
        if self.served.notes is None:
            arch, computed = architecture_of(record.stream, self.files.entries), self.files.computed_files
            return record._replace(
                root=tree.root, log=log, arch=arch, computed_files=merge_computed_files(computed)
            ), tree
        if (record.root, record.log or EMPTY_FILE) != (tree.root, log):
            raise TreeError("its files are not those that its release notes describe")

        def read(digests: Collection[Digest], found: Callable[[Digest, bytes], None]) -> None:
            for digest in digests:
                found(digest, tree.objects.read_directory(digest))

        CheckedReachability([record], read)
        check_hard_links(tree)
        return record, tree


def download(
    server: ImageServer,
    sizes: Mapping[Sha512, int | None],
    hashes: ObjectHashes,
    spool: IO[bytes],
    meter: Meter,
) -> Iterator[HashedObject]:
    """Each is yielded once it has been checked, and written to `spool` at its position."""

    def spooled(chunks: Iterator[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            spool.write(chunk)
            meter.add(len(chunk))
            yield chunk

    with contextlib.closing(server.get_objects(sizes, MAX_LOG_SIZE)) as objects:
        for sha512, chunks in objects:
            yield hashes.work_out(spooled(chunks), sha512)


def pull_from_imageserver(
    store: Store,
    imageserver: Remote,
    references: Sequence[str],
    progress: Progress,
    deadline: Deadline,
    *,
    with_sources: bool,
) -> Transfer:
    remote = cast(DominatorRemote, imageserver)
    with trying_to(f"pull into {store.path}"), ObjectHashes(store.layout.remotes) as hashes:
        work = _ImageServerPull(store, remote, hashes, progress, deadline)
        names = [follow(remote, reference, progress).name for reference in references]
        images = work.choose(names or remote.server.names(None), with_sources)
        store.layout.prepare_for_writing()
        store.clear_leftovers()
        with store.keeping_objects(deadline, progress):
            for image in images:
                work.take(image)
        for key in {key_and_stamp(name)[0] for name in (*work.copied, *work.present)}:
            with contextlib.suppress(FileNotFoundError):
                store.layout.pulled_mark(key).touch()
    transfer = Transfer(remote.url, tuple(work.copied), tuple(work.present), remote.server.received)
    if work.errors:
        raise TransferError(list(work.errors.values()), [transfer])
    return transfer


class _ImageServerPull:
    def __init__(
        self,
        store: Store,
        remote: DominatorRemote,
        hashes: ObjectHashes,
        progress: Progress,
        deadline: Deadline,
    ) -> None:
        self.copied: list[str] = []
        self.present: list[str] = []
        self.errors: dict[str, StoreError] = {}
        self._store, self._remote, self._hashes = store, remote, hashes
        self._progress, self._deadline = progress, deadline
        self._writer = StoreWriter(store.layout, store.index)

    def choose(self, names: Sequence[str], with_sources: bool) -> list[ServedImage]:
        """Sources first. One that has expired there is left out."""
        images: dict[str, ServedImage] = {}
        pending, seen = list(names), set(names)
        while pending:
            with self._noting_faults(name := pending.pop()):
                if image := self._remote.describe(name):
                    images[image.record.name] = image
                    source = image.fields["SourceImage"]
                    if with_sources and source and source not in seen:
                        pending.append(source)
                        seen.add(source)
        order = sources_first({name: images[name].record.source_image for name in sorted(images)})
        return [images[name] for name in order]

    def take(self, image: ServedImage) -> None:
        record = image.record
        with self._noting_faults(record.name):
            if self._is_here(image):
                self._put_off_expiry(image)
                self.present.append(record.name)
                return
            if record.source_image in self.errors:
                raise refused_source(record)
            self._check_chain(record)
            if self._add(IncomingImage.of(self._remote, image)):
                self.copied.append(record.name)
            elif self._is_here(image):
                self.present.append(record.name)

    def _add(self, image: IncomingImage) -> bool:
        store, served = self._store, image.served
        known = retrying(lambda: self._complete(image), self._progress, self._deadline)
        record, tree = image.finished(known, store.objects)
        search = MissingObjectSearch(store.index, self._deadline)
        self._writer.write_objects(search.of(tree), self._deadline)
        encoded = served.notes.encoded_record if served.notes else encode_record(record)
        expires = served.fields["ExpiresAt"]
        expiry = Expiry() if expires is None else Expiry().changed_to(max(0, expires))
        return store.adopt(record, encoded, expiry, search.directories)

    def _complete(self, image: IncomingImage) -> dict[Sha512, HashedObject]:
        index, sizes, failures = self._store.index, image.sizes, list[RemoteError]()
        known = self._hashes.by_sha512([*sizes])
        stored = index.stored([it.digest for it in known.values()])
        lacking = {it: sizes[it] for it in sizes if it not in known or known[it].digest not in stored}
        task = f"pull {image.served.name} from {self._remote}"
        meter = Meter(self._progress, task, sum(filter(None, lacking.values())))

        def new_objects(spool: IO[bytes]) -> Generator[NewObject, None, None]:
            try:
                for hashed in download(self._remote.server, lacking, self._hashes, spool, meter):
                    known[hashed.sha512] = hashed
                    spool.seek(0)
                    if hashed.size and not index.stored([hashed.digest]):
                        chunks = iter(functools.partial(spool.read, CHUNK_SIZE), b"")
                        yield NewObject(Kind.FILE, hashed.digest, hashed.size, chunks, b"a download")
                    spool.seek(0)
                    spool.truncate()
            except RemoteError as error:
                failures.append(error)  # The pack is finished first, so that what has arrived is kept.

        with (
            tempfile.SpooledTemporaryFile(8 * CHUNK_SIZE, dir=str(self._store.layout.unfinished)) as spool,
            contextlib.closing(new_objects(spool)) as objects,
        ):
            self._writer.write_objects(objects, self._deadline)
        if failures:
            raise failures[0]
        return known

    def _is_here(self, image: ServedImage) -> bool:
        ours, theirs = read_record(self._store.layout, *key_and_stamp(image.record.name)), image.record
        if ours is None:
            return False
        if ours == theirs or (not image.notes and _upload_of(ours) == _upload_of(theirs)):
            return True
        raise name_conflict(theirs.name, self._remote.url)

    def _check_chain(self, record: Record) -> None:
        """Sources come first, so a loop is closed by an image that the store has already."""
        link: Record | None = record
        for _ in range(MAX_CHAIN):
            if link is None or link.source_image is None:
                return
            if link.source_image == record.name:
                break
            link = read_record(self._store.layout, *key_and_stamp(link.source_image))
        raise TreeError("its chain of source images has no end")

    def _put_off_expiry(self, image: ServedImage) -> None:
        ours, theirs = self._store.expiry(image.record), image.fields["ExpiresAt"]
        if ours is not None and (theirs is None or theirs > ours + 1):
            self._store.set_expiry(image.record, theirs)

    @contextlib.contextmanager
    def _noting_faults(self, name: str) -> Iterator[None]:
        try:
            yield
        except TreeError as error:
            self.errors[name] = self._remote.unsound(name, error.message)
        except TransientRemoteError as error:
            done = Transfer(
                self._remote.url, tuple(self.copied), tuple(self.present), self._remote.server.received
            )
            raise TransferError([*self.errors.values(), error], [done]) from error
        except StoreError as error:
            self.errors[name] = error


def _upload_of(record: Record) -> tuple[object, int]:
    return record.extra.get(ORIGIN_KEY), record.created
