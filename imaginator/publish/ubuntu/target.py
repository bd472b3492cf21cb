"""A target, opened: its buckets, its catalogue and its accounts."""

import email.utils
import json
import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar

from imaginator.errors import CancelledError, ImaginatorError
from imaginator.publish.request import PublishError, PublishFailure, PublishRequest
from imaginator.publish.ubuntu import streams
from imaginator.publish.ubuntu.catalogue import Buckets, BuildCatalogue, CatalogueContents
from imaginator.publish.ubuntu.manifests import BuildManifest
from imaginator.publish.ubuntu.names import data_bucket
from imaginator.publish.ubuntu.options import options_of

if TYPE_CHECKING:
    from imaginator.publish.ubuntu.ec2.accounts import Account
    from imaginator.publish.ubuntu.ec2.amis import Ami

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_THREADS = 8


class UbuntuTarget:
    def __init__(self, request: PublishRequest) -> None:
        self.request, self.options = request, options_of(request)
        self.buckets = Buckets(self.options, request)
        self.catalogue = BuildCatalogue(self.buckets, self.options.vendor)
        self._accounts: list[Account] = []
        self._lock = threading.Lock()

    def accounts(self, region: str) -> "dict[str, Account]":
        """By their ids. `region` is where STS is asked, so that one which fails takes no other along."""
        with self._lock:
            from imaginator.publish.ubuntu.ec2.accounts import Account

            home = self.options.regions[0]
            self._accounts = self._accounts or [Account(role, home) for role in self.options.roles]
        return {account.id(region, self.request.deadline): account for account in self._accounts}

    def ami(self, manifest: BuildManifest, account: str, region: str) -> "Ami":
        if not (reached := self.accounts(region).get(account)):
            message = f"{manifest.name} has an AMI in the account {account}, which the target does not reach"
            raise PublishError(message, "add it to Accounts again, or use its keys")
        from imaginator.publish.ubuntu.ec2.amis import Ami

        return Ami(manifest, reached, region, self.options.amis, self.request.deadline)

    def side_by_side(self, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
        with ThreadPoolExecutor(_MOST_THREADS) as pool:
            try:
                return list(pool.map(work, items))
            except (KeyboardInterrupt, SystemExit, CancelledError):
                self.request.deadline.cancel()  # The pool waits for its threads.
                raise

    def write_indexes(self) -> None:
        """Ends when the catalogue stood still meanwhile, so the slower of two publishers hides nothing."""
        written, contents, missing = None, self.catalogue.read(), []
        while (offers := contents.offers()) != written:
            wanted = streams.downloads(offers) if self.options.copies_downloads else {}
            top = f"{data_bucket(self.options.vendor)}/"
            storage, folder = self.buckets.at(top)
            there = {file.name.removeprefix(folder) for file in storage.list(folder.rstrip("/"))}
            missing = self._copy_downloads({path: it for path, it in wanted.items() if path not in there})
            updated: dict[str, str] = {}
            for path, document in streams.documents(
                self.options.vendor, offers, self.options.download_url
            ).items():
                for entry in document.get("index", {}).values():
                    entry["updated"] = updated[entry["path"]]
                updated[path] = self._write_if_changed(path, document)
            if unwanted := [path for path in sorted(there - wanted.keys()) if self._is_copy(path, contents)]:
                storage.delete([folder + path for path in unwanted])
            written, contents = offers, self.catalogue.read()
        if missing:
            raise PublishError(f"mirrors cannot fetch a file: {missing[0].message}", missing[0].hint)

    def _copy_downloads(self, downloads: Mapping[str, streams.Download]) -> list[PublishFailure]:
        """A client looks for an item's path below the folder that holds `streams/`, and nowhere else."""

        def copy(path: str) -> None:
            storage, name = self.buckets.at(f"{data_bucket(self.options.vendor)}/{path}")
            storage.copy(name, *self.buckets.at(path, downloads[path].region), downloads[path].sha256)

        results = self.side_by_side(lambda path: attempt(path, lambda: copy(path)), downloads)
        return [result for result in results if result]

    def _is_copy(self, path: str, contents: CatalogueContents) -> bool:
        bucket, _, name = path.partition("/")
        kinds = (f"{self.options.vendor}-images-", f"{self.options.vendor}-kernels-")
        return bucket.startswith(kinds) and name in contents.digests

    def _write_if_changed(self, path: str, document: dict[str, Any]) -> str:
        """Returns the time of its last change."""
        storage, name = self.buckets.at(f"{data_bucket(self.options.vendor)}/{path}")
        try:
            old = json.loads(storage.get(name) or b"{}")
            if isinstance(updated := old.pop("updated"), str) and old == document:
                return updated
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            pass  # It is made from the catalogue, so nothing is lost with it.
        updated = email.utils.format_datetime(self.request.now())
        storage.write(
            name, f"{json.dumps(document | {'updated': updated}, indent=1, sort_keys=True)}\n".encode()
        )
        return updated


def attempt(where: str, work: Callable[[], _Result]) -> _Result | PublishFailure:
    """For a part whose failure must not stop the others."""
    try:
        return work()
    except CancelledError:
        raise
    except ImaginatorError as error:
        return PublishFailure.of(where, error)
    except OSError as error:
        return PublishFailure.of(where, PublishError.from_os_error(error))
