"""Release storage under a prefix of an S3 bucket. Each object carries its SHA-256, which an ETag is not."""

import contextlib
import hashlib
import mimetypes
from collections.abc import Callable, Collection, Iterator
from typing import Any

from botocore.exceptions import ClientError

from imaginator.image.objects import CHUNK_SIZE
from imaginator.publish.storage.backend import FileUpload, Original
from imaginator.store.remotes.backends.backend import Listed, RemoteError, TransientRemoteError
from imaginator.store.remotes.backends.s3 import (
    ONLY_NEW,
    Bucket,
    bucket_and_prefix,
    checked_body,
    error_code,
    part_size,
)

_MISSING = ("404", "NoSuchKey")
_STILL_BLOCKED = ".imaginator/still-blocked"
"""In a bucket that this tool made, until its block on public access is lifted. Any other's block stays."""


class Prefix(Bucket):
    _NOUN = "target"

    def __init__(self, url: str, region: str, acls: bool) -> None:
        super().__init__(*bucket_and_prefix(url), region or None)
        self._acls = acls
        self._is_being_made = False

    def exists(self) -> bool:
        with self._trying_to("open"), _ignoring("404", "NoSuchBucket"):
            self._client.head_bucket(Bucket=self._bucket)
            return True
        return False

    def prepare(self) -> None:
        marker: dict[str, Any] = {"Bucket": self._bucket, "Key": _STILL_BLOCKED}
        if not self.exists():
            self._is_being_made = True
            self._make()
        if not self._acls:
            return
        with self._trying_to("make"):
            if self._is_being_made:
                self._client.put_object(**marker, **checked_body(b""))
            # Keys that reach only the prefix are denied, and have made no bucket.
            with _ignoring(*_MISSING, *(() if self._is_being_made else ("403",))):
                self._client.head_object(**marker)
                with _ignoring("NotImplemented"):  # Most other servers have no such block.
                    self._client.delete_public_access_block(Bucket=self._bucket)
                self._client.delete_object(**marker)
        self._is_being_made = False

    def list(self, folder: str) -> list[Listed]:
        # A web console makes a folder as an empty object of that name.
        return [file for file in super().list(folder) if file.name and not file.name.endswith("/")]

    def size(self, name: str) -> int:
        with self._reading(name):
            return self._client.head_object(**self._at(name))["ContentLength"]

    def sha256(self, name: str) -> str:
        with self._reading(name):
            if known := self._client.head_object(**self._at(name))["Metadata"].get("sha256"):
                return known
            digest = hashlib.sha256()
            with contextlib.closing(self._client.get_object(**self._at(name))["Body"]) as body:
                for chunk in body.iter_chunks(CHUNK_SIZE):
                    digest.update(chunk)
            return digest.hexdigest()

    def put(self, name: str, upload: FileUpload, *, replace: bool) -> None:
        self._put(name, upload, {} if replace else ONLY_NEW)

    def copy(self, name: str, original: Original) -> None:
        bucket, key = bucket_and_prefix(original.location)
        source: dict[str, Any] = {"CopySource": {"Bucket": bucket, "Key": key}}
        attributes, step = self._attributes(name, original.sha256, True), part_size(original.size)

        def send(upload: dict[str, Any]) -> Iterator[str]:
            for number, start in enumerate(range(0, original.size, step), 1):
                span = f"bytes={start}-{min(start + step, original.size) - 1}"
                part = self._client.upload_part_copy(
                    **upload, **source, PartNumber=number, CopySourceRange=span
                )
                yield part["CopyPartResult"]["ETag"]

        with self._writing(name):
            if original.size > step:
                self._upload_in_parts(name, send, attributes, {})
            else:
                self._client.copy_object(
                    **self._at(name), **source, **attributes, MetadataDirective="REPLACE"
                )

    def swap(self, name: str, change: Callable[[bytes | None], FileUpload | None]) -> bool:
        old, etag = self._version(name)
        if not (upload := change(old)):
            return True
        # HTTP wants the quotes, but some Ceph and Spaces servers match an ETag only without them.
        conditions = [{"IfMatch": form} for form in dict.fromkeys((etag, etag.strip('"')))]
        for condition in [ONLY_NEW] if old is None else conditions:
            upload.content.seek(0)
            with contextlib.suppress(FileExistsError):
                self._put(name, upload, condition)
                return True
            if self._version(name)[1] != etag:
                return False
        raise TransientRemoteError(
            f"the target {self.url} refuses a conditional write to {name}, though nobody has changed it",
            "its server must honour If-Match and If-None-Match on writes",
        )

    def set_public(self, name: str, public: bool) -> None:
        if self._acls:
            with self._writing(name):
                self._client.put_object_acl(**self._at(name), ACL="public-read" if public else "private")

    def drop_uploads(self, names: Collection[str], before: float) -> None:
        self._abort_uploads(self._prefix, before, {self._prefix + name for name in names})

    def _make(self) -> None:
        region = self._client.meta.region_name
        settings: dict[str, Any] = {"ObjectOwnership": "BucketOwnerPreferred"} if self._acls else {}
        if region not in ("us-east-1", "aws-global"):  # S3 refuses to be told its default.
            settings["CreateBucketConfiguration"] = {"LocationConstraint": region}
        with self._trying_to("make"), _ignoring("BucketAlreadyOwnedByYou"):
            self._client.create_bucket(Bucket=self._bucket, **settings)

    def _version(self, name: str) -> tuple[bytes | None, str]:
        """The content and its ETag."""
        with contextlib.suppress(FileNotFoundError), self._reading(name):
            answer = self._client.get_object(**self._at(name))
            with contextlib.closing(answer["Body"]) as body:
                return body.read(), answer["ETag"]
        return None, ""

    def _put(self, name: str, upload: FileUpload, condition: dict[str, Any]) -> None:
        attributes = self._attributes(name, upload.sha256, upload.public)
        with self._writing(name):
            if upload.size > part_size(upload.size):
                parts = self._parts_of(upload.content, upload.size, upload.advance)
                self._upload_in_parts(name, parts, attributes, condition)
            else:
                body = checked_body(upload.content.read())
                self._client.put_object(**self._at(name), **body, **attributes, **condition)
                upload.advance(upload.size)

    def _attributes(self, name: str, sha256: str, public: bool) -> dict[str, Any]:
        kind, compression = mimetypes.guess_type(name)
        return {
            "Metadata": {"sha256": sha256},
            "ContentType": kind if kind and not compression else "application/octet-stream",
        } | ({"ACL": "public-read"} if self._acls and public else {})

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        with self._trying_to("read"):
            with _ignoring(*_MISSING):
                yield
                return
            raise FileNotFoundError(f"{self.url}/{name} is missing")

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        with self._trying_to("write to"):
            try:
                yield
            except ClientError as error:
                # If-Match answers NoSuchKey for what another writer has deleted.
                is_lost_swap = error_code(error) == "NoSuchKey" and error.operation_name == "PutObject"
                if error_code(error) == "PreconditionFailed" or is_lost_swap:
                    raise FileExistsError(name) from None
                if self._acls and error_code(error) in ("AccessControlListNotSupported", "AccessDenied"):
                    hint = (
                        "check the keys, and that the bucket and the account allow public ACLs: see "
                        f"`aws s3api get-public-access-block --bucket {self._bucket}`"
                    )
                    raise RemoteError(f"cannot write to the target {self.url}: {error}", hint) from error
                raise


@contextlib.contextmanager
def _ignoring(*codes: str) -> Iterator[None]:
    try:
        yield
    except ClientError as error:
        if error_code(error) not in codes:
            raise
