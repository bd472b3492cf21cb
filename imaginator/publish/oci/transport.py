"""HTTP to a registry: which scheme, which redirects, and what is worth trying again."""

import ipaddress
import json
import re
import ssl
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urljoin, urlsplit

import requests
import urllib3

from imaginator import __version__
from imaginator.deadline import Deadline
from imaginator.progress import Progress
from imaginator.publish.request import PublishError, TransientPublishError
from imaginator.quoting import printable
from imaginator.retry import retry

_Result = TypeVar("_Result")
RETRY_WAITS = (0.5, 1.0, 2.0, 4.0)
_TIMEOUTS = (30, 600)  # A registry may check and move a large layer before it answers.
_MAX_REDIRECTS = 10
_MAX_ANSWER = 4 << 20  # The largest manifest that registries take.
_TRANSIENT = (408, 429, 500, 502, 503, 504)

Body = bytes | Iterable[bytes] | None
"""An iterable must have a length, and start from the beginning each time."""


class NoTlsError(PublishError):
    """The port speaks something else, such as plain HTTP."""


class Answer(NamedTuple):
    url: str
    """After redirects."""
    status: int
    headers: Mapping[str, str]
    body: bytes

    def fields(self) -> dict[str, Any]:
        """Empty unless the body is a JSON object."""
        try:
            value = json.loads(self.body)
        except (ValueError, RecursionError):
            return {}
        return value if isinstance(value, dict) else {}

    def reason(self) -> str:
        errors = self.fields().get("errors")
        said = (
            [str(each.get("message")) for each in errors if isinstance(each, dict)]
            if isinstance(errors, list)
            else []
        )
        return printable(f"HTTP {self.status}" + (f" ({'; '.join(said)[:300]})" if said else ""))


class RegistryTransport:
    def __init__(self, host: str, *, plain_http: bool, deadline: Deadline, progress: Progress) -> None:
        self._plain_http = plain_http
        self._is_local = is_loopback(f"//{host}")
        self._deadline, self._progress = deadline, progress
        self._session = requests.Session()
        self._session.headers["User-Agent"] = f"imaginator/{__version__}"

    def close(self) -> None:
        self._session.close()

    def retrying(self, attempt: Callable[[], _Result]) -> _Result:
        return retry(attempt, RETRY_WAITS, self._deadline, self._progress)

    def send(self, method: str, url: str, headers: Mapping[str, str], body: Body = None) -> Answer:
        """Follows redirects. `Authorization` goes only to the scheme, host and port of `url`."""
        first = url
        for _ in range(_MAX_REDIRECTS):
            answer = self._send_once(method, url, headers, body)
            # The other kinds of redirect would turn a write into a read, and a failure into success.
            follows = (301, 302, 303, 307, 308) if method in ("GET", "HEAD") else (307, 308)
            if answer.status not in follows:
                return answer
            url = location_in(answer)
            if origin_of(url) != origin_of(first):
                headers = {key: value for key, value in headers.items() if key != "Authorization"}
                if isinstance(body, bytes) and headers.get("Content-Type", "").endswith("urlencoded"):
                    raise PublishError(f"{host_of(first)} redirects a login to {host_of(url)}")
        raise PublishError(f"{host_of(first)} redirects without end", "check the registry's proxy")

    def _send_once(self, method: str, url: str, headers: Mapping[str, str], body: Body) -> Answer:
        self._deadline.check()
        self._check_scheme(url)
        trusted = ssl.get_default_verify_paths()
        try:
            request = requests.Request(method, url, {**self._session.headers, **headers}, data=body).prepare()
            options = self._session.merge_environment_settings(url, {}, True, None, None)
            if options["verify"] is True:  # requests would trust its own list rather than the machine's.
                options["verify"] = trusted.cafile or trusted.capath or True
            if is_loopback(url):
                options["proxies"] = {}
            # The adapter, unlike the session, neither reads .netrc nor looks at redirects.
            with self._session.get_adapter(url).send(request, timeout=_TIMEOUTS, **options) as response:
                answer = Answer(url, response.status_code, response.headers, _body_of(response))
        except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
            raise _failure(url, error) from None
        if answer.status in _TRANSIENT:
            message = f"{host_of(url)} answers {answer.reason()}"
            raise TransientPublishError(message, "try again later", answer.headers.get("Retry-After", ""))
        return answer

    def _check_scheme(self, url: str) -> None:
        scheme = origin_of(url)[0]
        may_be_plain = self._plain_http or (self._is_local and is_loopback(url))
        if scheme != "https" and not (scheme == "http" and may_be_plain):
            raise PublishError(
                f"the registry leads to {printable(scheme)}://{host_of(url)}, which is not HTTPS",
                hint="have its proxy set X-Forwarded-Proto, or allow this with --plain-http",
            )


def location_in(answer: Answer) -> str:
    """It may be relative, and keeps its query."""
    try:
        return urljoin(answer.url, answer.headers["Location"])
    except (KeyError, ValueError):
        raise PublishError(
            f"{host_of(answer.url)} answers {answer.reason()} with no valid Location"
        ) from None


def origin_of(url: str) -> tuple[str, str, int]:
    try:
        parts = urlsplit(url)
        return parts.scheme, parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)
    except ValueError:
        raise PublishError("the registry names a malformed address", "check its configuration") from None


def host_of(url: str) -> str:
    """For messages. The rest of a URL may be a secret."""
    return printable(urlsplit(url).netloc.rpartition("@")[2])


def is_loopback(url: str) -> bool:
    host = origin_of(url)[1]
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _body_of(response: requests.Response) -> bytes:
    body = bytearray()
    for chunk in response.iter_content(1 << 16):
        body += chunk
        if len(body) > _MAX_ANSWER:
            raise PublishError(f"the answer of {host_of(response.url)} is too long", "is it a registry?")
    return bytes(body)


def _failure(url: str, error: BaseException) -> PublishError:
    is_malformed, cause = isinstance(error, ValueError), error
    while inner := cause.__cause__ or cause.__context__:
        cause = inner
    host = host_of(url)
    if isinstance(cause, ssl.SSLCertVerificationError):
        hint = (
            "add its authority to the machine's certificates, or name the authority's file in SSL_CERT_FILE"
        )
        return PublishError(f"the certificate of {host} is not trusted: {cause.verify_message}", hint)
    if isinstance(cause, ssl.SSLError) and re.search(
        "WRONG_VERSION|RECORD_LAYER|PACKET_LENGTH|UNKNOWN_PROTO", str(cause)
    ):
        return NoTlsError(
            f"{host} does not speak HTTPS", "--plain-http, or http:// in the Url, allows plain HTTP"
        )
    if is_malformed:
        return PublishError(f"cannot make a request to {host}: its address or a header is malformed")
    reason = (cause.strerror or str(cause)) if isinstance(cause, OSError) else type(cause).__name__
    return TransientPublishError(
        f"cannot reach {host}: {printable(reason)}", "check the address and the network"
    )
