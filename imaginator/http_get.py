"""Fetches a URL. Importing this is slow, so a build does it only when it has one to fetch."""

import base64
import contextlib
import errno
import http.client
import time
import urllib.error
import urllib.request
from collections.abc import Generator, Iterator
from urllib.parse import SplitResult, unquote

from imaginator.errors import ImaginatorError
from imaginator.quoting import printable

MALFORMED = (ValueError, http.client.InvalidURL)
_FULL_DISK = (errno.ENOSPC, errno.EDQUOT)
_VALIDATORS = (("ETag", "If-None-Match"), ("Last-Modified", "If-Modified-Since"))


class DoubtfulAnswerError(ImaginatorError):
    """A strict GET does not take the answer. The message follows the URL in a sentence."""


def get_chunks(
    url: SplitResult, timeout: float, *, strict: bool = False, validators: dict[str, str] | None = None
) -> Generator[bytes, None, None]:
    """`timeout` limits each silence. A login in the URL is basic authentication, and follows no redirect.

    `strict` takes only a 200 whose end can be told, so that no login page or half a file passes for the file.
    `validators` are sent, so that an unchanged file is the error 304, and then replaced by the answer's.
    """
    request = urllib.request.Request(
        url._replace(netloc=url.netloc.rpartition("@")[2]).geturl(), headers=validators or {}
    )
    if url.username is not None:
        login = unquote(f"{url.username}:{url.password or ''}").encode()
        request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(login).decode()}")
    opener = urllib.request.build_opener(*([_AnyStatus] if strict else []))
    with opener.open(request, timeout=timeout) as response:
        if strict and response.status != http.HTTPStatus.OK:
            raise DoubtfulAnswerError(f"answered with status {response.status}")
        if strict and response.length is None and not response.chunked:
            raise DoubtfulAnswerError("sent no Content-Length, so a cut answer would pass for a whole one")
        if validators is not None:
            validators.clear()
            validators |= {ask: value for name, ask in _VALIDATORS if (value := response.headers[name])}
        yield from iter(lambda: response.read1(1 << 20), b"")
        if response.length:
            raise http.client.IncompleteRead(b"")


def get_bytes(url: SplitResult, timeout: float, limit: int, *, strict: bool = False) -> bytes:
    """`timeout` limits the whole. Reading stops soon after `limit` bytes, so check the length."""
    ends, body = time.monotonic() + timeout, bytearray()
    with contextlib.closing(get_chunks(url, timeout, strict=strict)) as chunks:
        while len(body) <= limit and (chunk := next(chunks, b"")):
            body += chunk
            if time.monotonic() > ends:
                raise TimeoutError("timed out")
    return bytes(body)


@contextlib.contextmanager
def explaining(
    kind: type[ImaginatorError], name: str, failure: str, transient: type[ImaginatorError] | None = None
) -> Iterator[None]:
    """Turns a failed GET of `name` into a `kind` that starts with `failure`.

    If it is given, `transient` is the kind of a failure that may pass.
    """
    try:
        yield
    except MALFORMED:
        raise kind(f"{name} is malformed", "percent-encode spaces and special characters") from None
    except (OSError, http.client.HTTPException) as error:
        if getattr(error, "errno", None) in _FULL_DISK:
            raise
        status = f"HTTP {error.code} " if isinstance(error, urllib.error.HTTPError) else ""
        is_cut = isinstance(error, http.client.IncompleteRead)
        reason = "the answer was cut short" if is_cut else f"{status}{getattr(error, 'reason', error)}"
        kind = transient if transient and is_transient(error) else kind
        raise kind(f"{failure}: {printable(reason)}", "check the URL and the network") from None


def is_transient(error: Exception) -> bool:
    if isinstance(error, urllib.error.HTTPError):
        return error.code >= 500 or error.code == 429
    is_lasting = isinstance(error, MALFORMED) or getattr(error, "errno", None) in _FULL_DISK
    return isinstance(error, OSError | http.client.HTTPException) and not is_lasting


class _AnyStatus(urllib.request.HTTPErrorProcessor):
    """In place of the handler that follows redirects and raises for errors."""

    http_response = https_response = lambda self, request, response: response
