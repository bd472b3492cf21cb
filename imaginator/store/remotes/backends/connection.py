"""Requests to an imaginator server, with its token. Its faults come back as typed errors."""

import contextlib
import ipaddress
import json
import os
import re
from collections.abc import Iterator
from typing import Any, Self
from urllib.parse import urlsplit

import requests

from imaginator import __version__
from imaginator.errors import (
    ImaginatorError,
    InvalidProjectError,
    Location,
    Problem,
    UnreachableError,
    UsageError,
)
from imaginator.store.remotes.backends.backend import RemoteError, TransientRemoteError

TOKEN_VARIABLE = "IMAGINATOR_TOKEN"
_TIMEOUTS = (10, 300)
_TRANSIENT = (408, 429, 502, 503, 504)
_MAX_FAULT_SIZE = 1 << 20
_CHECK_URL = 'check the URL, and that "imaginator serve" runs there'


class RefusedError(RemoteError):
    """The server has answered, and asking again would not help."""

    def __init__(self, status: int, message: str, hint: str | None) -> None:
        super().__init__(message, hint)
        self.status = status


class AbsentError(RefusedError):
    """The server itself, and not a proxy or another program, says that it has no such thing."""


def is_loopback(host: str) -> bool:
    """Going by the name alone: what a resolver says can change."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


class ServerConnection:
    """Threads may share one. Making one sends nothing."""

    def __init__(self, url: str, token: str | None = None) -> None:
        """Without `token`, that of the environment is used."""
        self.url, host = _checked(url)
        self._token = (os.environ.get(TOKEN_VARIABLE, "") if token is None else token).strip()
        if not re.fullmatch(r"[!-~]*", self._token):
            raise UsageError(
                f"{TOKEN_VARIABLE} has characters that no token has",
                'set it to the line that "imaginator token create" printed',
            )
        if self._token and self.url.startswith("http:") and not is_loopback(host):
            raise UsageError(
                f"the token would travel to {self.url} unencrypted", "use https://, or a tunnel to localhost"
            )
        self._session = requests.Session()
        # Through a proxy, loopback would be another machine, and the token would be seen on the way.
        self._session.trust_env = not is_loopback(host)
        self._session.verify = os.environ.get("REQUESTS_CA_BUNDLE") or True
        self._session.auth = self._authorise  # Not as a header, which ~/.netrc would replace.
        self._session.headers["User-Agent"] = f"imaginator/{__version__}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._session.close()

    def request(self, method: str, path: str, **options: Any) -> requests.Response:
        """`path` is as /api/v1/builds, and `options` are those of requests. Only a success is returned."""
        options.setdefault("timeout", _TIMEOUTS)
        with self.reading():
            response = self._session.request(method, self.url + path, allow_redirects=False, **options)
            if 200 <= response.status_code < 300 or response.status_code == 304:
                return response
            with response:
                body = next(response.iter_content(_MAX_FAULT_SIZE), b"")
        raise self._error_for(response, body)

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Goes around `.json()`, or the reading of a streamed response, to give their errors our types."""
        try:
            yield
        except requests.JSONDecodeError as error:
            raise RemoteError(f"{self.url} does not answer as imaginator does", _CHECK_URL) from error
        except requests.exceptions.SSLError as error:
            cause = _cause_of(error)
            if "EOF" in cause:
                raise TransientRemoteError(f"cannot reach {self.url}: {cause}", _CHECK_URL) from error
            is_untrusted = "CERTIFICATE_VERIFY_FAILED" in cause
            hint = "for your own CA, set REQUESTS_CA_BUNDLE" if is_untrusted else "does it serve plain http?"
            raise RemoteError(f"cannot speak TLS with {self.url}: {cause}", hint) from error
        except (
            requests.ConnectionError,
            requests.Timeout,
            requests.exceptions.ChunkedEncodingError,
        ) as error:
            raise TransientRemoteError(f"cannot reach {self.url}: {_cause_of(error)}", _CHECK_URL) from error
        except requests.RequestException as error:
            raise RemoteError(f"cannot ask {self.url}: {_cause_of(error)}") from error
        except OSError as error:
            if "CA certificate bundle" not in str(error):
                raise
            raise RemoteError(str(error), "check REQUESTS_CA_BUNDLE") from error

    def _authorise(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        if self._token:
            request.headers["Authorization"] = f"Bearer {self._token}"
        return request

    def _error_for(self, response: requests.Response, body: bytes) -> ImaginatorError:
        status = response.status_code
        try:
            fault = json.loads(body)
        except (ValueError, RecursionError):
            fault = None
        match fault:
            case {"problems": [_, *_] as problems}:
                error = InvalidProjectError(map(_problem_from, problems))
                if fault.get("exit_status") == UnreachableError.exit_status:
                    error.exit_status = UnreachableError.exit_status
                return error
            case {"message": str(message), "hint": str() | None as hint, "exit_status": exit_status}:
                message = f"{self.url}: {message}"
                if status in _TRANSIENT:
                    return TransientRemoteError(message, hint)
                if exit_status == UsageError.exit_status:
                    return UsageError(message, hint)
                return (AbsentError if status == 404 else RefusedError)(status, message, hint)
        message = f"{self.url} answered {status} {response.reason}"
        if response.is_redirect:
            target = response.headers["location"][:200]
            return RefusedError(
                status, f"{message}, to {target}", "redirects are not followed: give that URL"
            )
        if status in _TRANSIENT:
            return TransientRemoteError(message, _CHECK_URL)
        return RefusedError(status, message, _CHECK_URL)


def _checked(url: str) -> tuple[str, str]:
    """The URL in one spelling, and its host. No error quotes it, since it may hold a password."""
    hint = "write it as https://images.example.org:6975"
    try:
        parts = urlsplit(url.strip())
        host, _ = parts.hostname, parts.port
        (host or "").encode("idna")
    except ValueError:
        raise UsageError("the server's URL has an invalid host or port", hint) from None
    if "@" in parts.netloc:
        raise UsageError("a server's URL cannot hold a user or a password", f"set {TOKEN_VARIABLE}")
    # Parsers disagree on what a backslash ends.
    is_odd = (
        parts.query or parts.fragment or re.search(r"[\\ ]", url.strip()) or not url.strip().isprintable()
    )
    if parts.scheme not in ("http", "https") or not host or is_odd:
        raise UsageError("that is not the URL of a server", hint)
    return f"{parts.scheme}://{parts.netloc.lower()}{parts.path.rstrip('/')}", host


def _cause_of(error: BaseException) -> str:
    """Without the layers of requests and urllib3 around it."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return str(getattr(error, "strerror", None) or error)


def _problem_from(fields: object) -> Problem:
    match fields:
        case {
            "severity": severity,
            "path": str() | None as path,
            "line": int() | None as line,
            "message": str(message),
            "hint": str() | None as hint,
        }:
            return Problem(Location(path, line) if path else None, message, hint, severity == "warning")
    return Problem(None, str(fields))
