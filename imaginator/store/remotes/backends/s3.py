"""A remote under a prefix of an S3 bucket. The endpoint, region and keys are boto3's own configuration."""

import base64
import contextlib
import hashlib
import os
import re
from collections.abc import Callable, Collection, Iterator
from typing import IO, Any

from imaginator.errors import UsageError
from imaginator.extras import importing_extra
from imaginator.store.remotes.backends.backend import Listed, RemoteError, TransientRemoteError

with importing_extra("aws", "an s3:// remote"):
    import boto3
    from botocore import exceptions
    from botocore.config import Config
    from botocore.parsers import ResponseParserError

LARGEST_SINGLE_UPLOAD = 64 << 20
_MOST_PARTS = 10_000
ONLY_NEW: dict[str, Any] = {"IfNoneMatch": "*"}
_TRANSIENT_CODES = (
    "SlowDown",
    "RequestTimeout",
    "BadDigest",
    "ConditionalRequestConflict",
    "OperationAborted",
)
_TRANSIENT_ERRORS = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    ConnectionError,
)
_SETTINGS = "check the keys, the region and AWS_ENDPOINT_URL, as for the aws command"
SendParts = Callable[[dict[str, Any]], Iterator[str]]
"""Sends the parts of the upload that these arguments name, and yields their ETags."""


def open_backend(url: str) -> "Bucket":
    return Bucket(*bucket_and_prefix(url))


def bucket_and_prefix(url: str) -> tuple[str, str]:
    bucket, _, prefix = url[len("s3://") :].partition("/")
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,255}", bucket) or not prefix.isprintable():
        raise UsageError("that s3:// URL names no valid bucket and prefix", "write it as s3://bucket/prefix")
    return bucket, prefix.strip("/")


class Bucket:
    _NOUN = "remote"

    def __init__(self, bucket: str, prefix: str, region: str | None = None) -> None:
        self.url = f"s3://{bucket}/{prefix}".rstrip("/")
        self._bucket, self._prefix = bucket, prefix and f"{prefix}/"
        # `Remote` retries, also when a body is cut short. Many S3-compatible servers know only MD5 checksums.
        config = Config(
            retries={"total_max_attempts": 1, "mode": "standard"},
            connect_timeout=10,
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        with self._trying_to("open"):
            try:
                self._client = boto3.Session().client("s3", region_name=region, config=config)
            except ValueError as error:
                raise UsageError(f"cannot open the {self._NOUN} {self.url}: {error}", _SETTINGS) from error

    def list(self, folder: str) -> list[Listed]:
        paginator = self._client.get_paginator("list_objects_v2")
        start = self._prefix + (folder and f"{folder}/")
        with self._trying_to("list"):
            return [
                Listed(item["Key"].removeprefix(self._prefix), item["Size"], item["LastModified"].timestamp())
                for page in paginator.paginate(Bucket=self._bucket, Prefix=start)
                for item in page.get("Contents", ())
            ]

    def is_empty(self) -> bool:
        with self._trying_to("list"):
            page = self._client.list_objects_v2(Bucket=self._bucket, Prefix=self._prefix, MaxKeys=2)
        # A web console makes a folder as an empty object of that name.
        return all(item["Key"] == self._prefix for item in page.get("Contents", ()))

    def read(self, name: str, length: int, offset: int) -> bytes:
        with self._trying_to("read"):
            try:
                answer = self._client.get_object(
                    **self._at(name), Range=f"bytes={offset}-{offset + length - 1}"
                )
            except exceptions.ClientError as error:
                if error_code(error) == "NoSuchKey":
                    raise FileNotFoundError(f"{self.url}/{name} is missing") from None
                if error_code(error) == "InvalidRange":
                    return b""
                raise
            with contextlib.closing(answer["Body"]) as body:
                if answer.get("ContentLength", length + 1) > length:
                    raise RemoteError(
                        f"the {self._NOUN} {self.url} sends more of {name} than it is asked for"
                    )
                return body.read()

    def write(self, name: str, content: IO[bytes], *, replace: bool) -> None:
        size = content.seek(0, os.SEEK_END)
        content.seek(0)
        with self._trying_to("write to"):
            if replace and size > LARGEST_SINGLE_UPLOAD:
                self._upload_in_parts(name, self._parts_of(content, size), {}, {})
                return
            body = content.read()
            try:
                self._client.put_object(
                    **self._at(name), **checked_body(body), **({} if replace else ONLY_NEW)
                )
            except exceptions.ClientError as error:
                if error_code(error) == "PreconditionFailed":
                    raise FileExistsError(name) from None
                raise

    def delete(self, names: Collection[str]) -> None:
        # One by one: a request for many needs a checksum of a kind that servers disagree on.
        with self._trying_to("delete from"):
            for name in names:
                self._client.delete_object(**self._at(name))

    def clear_leftovers(self, before: float) -> None:
        self._abort_uploads(f"{self._prefix}packs/", before)

    def _abort_uploads(self, prefix: str, before: float, keys: Collection[str] | None = None) -> None:
        paginator = self._client.get_paginator("list_multipart_uploads")
        with self._trying_to("clean"):
            for page in paginator.paginate(Bucket=self._bucket, Prefix=prefix):
                for upload in page.get("Uploads", ()):
                    if upload["Initiated"].timestamp() < before and (keys is None or upload["Key"] in keys):
                        self._client.abort_multipart_upload(
                            Bucket=self._bucket, Key=upload["Key"], UploadId=upload["UploadId"]
                        )

    def _upload_in_parts(
        self, name: str, send: SendParts, attributes: dict[str, Any], condition: dict[str, Any]
    ) -> None:
        started = self._client.create_multipart_upload(**self._at(name), **attributes)
        upload: dict[str, Any] = self._at(name) | {"UploadId": started["UploadId"]}
        try:
            parts: Any = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(send(upload), 1)]
            self._client.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **condition)
        except BaseException:
            # Parts are paid for until their upload is aborted.
            with contextlib.suppress(exceptions.ClientError, exceptions.BotoCoreError, ResponseParserError):
                self._client.abort_multipart_upload(**upload)
            raise

    def _parts_of(
        self, content: IO[bytes], size: int, advance: Callable[[int], None] = lambda _: None
    ) -> SendParts:
        """Each part carries its MD5, which boto3's `upload_fileobj` cannot send."""

        def send(upload: dict[str, Any]) -> Iterator[str]:
            for number, body in enumerate(iter(lambda: content.read(part_size(size)), b""), 1):
                yield self._client.upload_part(**upload, PartNumber=number, **checked_body(body))["ETag"]
                advance(len(body))

        return send

    def _at(self, name: str) -> dict[str, Any]:
        return {"Bucket": self._bucket, "Key": self._prefix + name}

    @contextlib.contextmanager
    def _trying_to(self, action: str) -> Iterator[None]:
        start = f"cannot {action} the {self._NOUN} {self.url}"
        try:
            yield
        except exceptions.ClientError as error:
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            reason = error.response.get("Error", {}).get("Message")
            message = f"{start}: {reason} ({error_code(error) or status} for {error.operation_name})"
            if error_code(error) in _TRANSIENT_CODES or status in (429, 500, 502, 503, 504):
                raise TransientRemoteError(message) from error
            hint = "make the bucket first" if error_code(error) == "NoSuchBucket" else _SETTINGS
            raise RemoteError(message, hint) from error
        except _TRANSIENT_ERRORS as error:
            raise TransientRemoteError(f"{start}: {error}", _SETTINGS) from error
        except (exceptions.BotoCoreError, ResponseParserError) as error:
            raise RemoteError(f"{start}: {error}", _SETTINGS) from error


def part_size(size: int) -> int:
    return max(LARGEST_SINGLE_UPLOAD, size // _MOST_PARTS + 1)


def checked_body(body: bytes) -> dict[str, Any]:
    digest = hashlib.md5(body, usedforsecurity=False).digest()
    return {"Body": body, "ContentMD5": base64.b64encode(digest).decode()}


def error_code(error: exceptions.ClientError) -> str:
    return error.response.get("Error", {}).get("Code", "")
