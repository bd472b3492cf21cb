"""The part of the OCI distribution protocol that publishing needs, and the login that it asks for."""

import base64
import functools
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import urlencode

from docker.auth import INDEX_NAME, AuthConfig, resolve_index_name
from docker.errors import DockerException

from imaginator.deadline import Deadline
from imaginator.export.oci.documents import INDEX, MANIFEST, OciDocument
from imaginator.progress import Meter, Progress
from imaginator.publish.artifacts import RequestBody
from imaginator.publish.oci.transport import (
    Answer,
    Body,
    NoTlsError,
    RegistryTransport,
    host_of,
    is_loopback,
    location_in,
    origin_of,
)
from imaginator.publish.request import PublishError

_DOCKER = "application/vnd.docker.distribution.manifest"
# A registry hides a tag whose type is not accepted, and it would then look free.
_ACCEPT = {"Accept": f"{INDEX}, {MANIFEST}, {_DOCKER}.list.v2+json, {_DOCKER}.v2+json"}
_PARAMETER = r'([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*))'


class Login(NamedTuple):
    """What `docker login` left for a registry."""

    user: str
    secret: str
    is_token: bool = False
    """The secret is an OAuth refresh token, which Docker calls an identity token."""


class Authorization:
    """No credential is read until a registry asks for one."""

    def __init__(self, host: str, transport: RegistryTransport) -> None:
        self._host = host
        self._transport = transport
        self.header: dict[str, str] = {}

    @functools.cached_property
    def _login(self) -> Login | None:
        return login_for(self._host)

    def renew(self, challenge: str, scopes: Iterable[str]) -> None:
        """`scopes` are wanted besides those that the challenge names."""
        if bearer := re.search(r"(?i)(?:^|,)\s*bearer\s+(.*)", challenge):
            pairs = reversed(re.findall(_PARAMETER, bearer[1]))
            fields = {key.lower(): re.sub(r"\\(.)", r"\1", text) or word for key, text, word in pairs}
            wanted = list(dict.fromkeys([*scopes, *fields.get("scope", "").split()]))
            self.header = {"Authorization": f"Bearer {self._token(fields, wanted)}"}
        elif re.search(r"(?i)(?:^|,)\s*basic\b", challenge):
            self.header = self._basic()

    def refusal(self, action: str, answer: Answer) -> PublishError:
        has = "the login" if self._login else "no login"
        return PublishError(
            f"{self._host} refuses to {action}: {answer.reason()}; {_config_path()} gives {has} for it",
            hint=f"run `docker login {self._host}` as a user who may push there",
        )

    def _basic(self) -> dict[str, str]:
        if self._login is None or self._login.is_token:
            return {}
        pair = f"{self._login.user}:{self._login.secret}".encode(errors="replace")
        return {"Authorization": f"Basic {base64.b64encode(pair).decode()}"}

    def _token(self, challenge: dict[str, str], scopes: list[str]) -> str:
        if not (realm := challenge.get("realm")):
            raise PublishError(f"{self._host} asks for a token and does not say where to get one")
        query = {"service": challenge["service"]} if "service" in challenge else {}
        if self._login and self._login.is_token:
            form = query | {"grant_type": "refresh_token", "refresh_token": self._login.secret}
            body = urlencode(form | {"client_id": "imaginator", "scope": " ".join(scopes)}).encode()
            headers = {"Content-Type": "application/x-www-form-urlencoded"}
            answer = self._transport.send("POST", realm, headers, body)
        else:
            url = realm + ("&" if "?" in realm else "?") + urlencode({**query, "scope": scopes}, doseq=True)
            answer = self._transport.send("GET", url, self._basic())
        if answer.status in (400, 401, 403):
            raise self.refusal("give a token", answer)
        token = answer.fields().get("token") or answer.fields().get("access_token")
        if not (isinstance(token, str) and re.fullmatch("[!-~]+", token)):
            raise PublishError(f"{host_of(answer.url)} answers {answer.reason()} with no token")
        return token


class Registry:
    def __init__(self, host: str, *, plain_http: bool, deadline: Deadline, progress: Progress) -> None:
        self.host = resolve_index_name(host)
        # Docker's own registry is the one whose name is not its address.
        address = f"registry-1.{INDEX_NAME}" if self.host == INDEX_NAME else host
        self._base = f"{'http' if plain_http else 'https'}://{address}/v2/"
        self._deadline = deadline
        self._transport = RegistryTransport(
            address, plain_http=plain_http, deadline=deadline, progress=progress
        )
        self._authorization = Authorization(self.host, self._transport)

    def close(self) -> None:
        self._transport.close()

    def connect(self) -> None:
        def greet() -> Answer:
            return self._transport.send("GET", self._base, {})

        try:
            answer = self._transport.retrying(greet)
        except NoTlsError:
            if not is_loopback(self._base):
                raise
            self._base = self._base.replace("https", "http", 1)
            answer = self._transport.retrying(greet)
        if answer.status not in (200, 401, 403):
            message = f"{self.host} is not a container registry: it answers {answer.reason()} at /v2/"
            raise PublishError(message, "check the address, and whether it speaks HTTPS")

    def manifest(self, repository: str, reference: str) -> OciDocument | None:
        answer = self._retried("GET", repository, f"manifests/{reference}", _ACCEPT)
        self._expect(answer, f"read {repository}:{reference}", 200, 404)
        return (
            OciDocument(answer.headers.get("Content-Type", ""), answer.body) if answer.status == 200 else None
        )

    def put_manifest(self, repository: str, reference: str, manifest: OciDocument) -> None:
        headers = {"Content-Type": manifest.media_type}
        answer = self._retried("PUT", repository, f"manifests/{reference}", headers, manifest.data)
        self._expect(answer, f"store {repository}:{reference}", 200, 201)

    def has_blob(self, repository: str, digest: str) -> bool:
        answer = self._retried("HEAD", repository, f"blobs/{digest}", {})
        return self._expect(answer, f"read {repository}", 200, 404).status == 200

    def mount_blob(self, repository: str, digest: str, source: str) -> bool:
        """Has the registry share a blob of its repository `source`. It may always decline."""
        path = f"blobs/uploads/?{urlencode({'mount': digest, 'from': source})}"
        answer = self._retried("POST", repository, path, {})
        if answer.status == 202:  # It has begun an upload in its place.
            self._transport.retrying(lambda: self._send("DELETE", repository, location_in(answer), {}))
        return answer.status == 201

    def put_blob(self, repository: str, digest: str, file: BinaryIO, meter: Callable[[], Meter]) -> None:
        # After a failure the state of an upload is unknown, so each attempt begins a new one.
        def attempt() -> None:
            begun = self._send("POST", repository, f"{self._base}{repository}/blobs/uploads/", {})
            url = location_in(self._expect(begun, f"write to {repository}", 202))
            url += ("&" if "?" in url else "?") + urlencode({"digest": digest})
            headers = {"Content-Type": "application/octet-stream"}
            ended = self._send("PUT", repository, url, headers, RequestBody(file, meter, self._deadline))
            self._expect(ended, f"store {digest[:19]} in {repository}", 201)

        self._transport.retrying(attempt)

    def _retried(
        self, method: str, repository: str, path: str, headers: Mapping[str, str], body: Body = None
    ) -> Answer:
        url = f"{self._base}{repository}/{path}"
        return self._transport.retrying(lambda: self._send(method, repository, url, headers, body))

    def _send(
        self, method: str, repository: str, url: str, headers: Mapping[str, str], body: Body = None
    ) -> Answer:
        """Only the registry itself gets credentials, and only its challenges are answered."""
        if origin_of(url) != origin_of(self._base):
            return self._transport.send(method, url, headers, body)
        answer = self._transport.send(method, url, {**headers, **self._authorization.header}, body)
        if answer.status != 401 or origin_of(answer.url) != origin_of(self._base):
            return answer
        # Even to read: some registries admit that a repository is missing only to who may make it.
        scope = f"repository:{repository}:pull,push"
        self._authorization.renew(answer.headers.get("WWW-Authenticate", ""), [scope])
        return self._transport.send(method, url, {**headers, **self._authorization.header}, body)

    def _expect(self, answer: Answer, action: str, *statuses: int) -> Answer:
        if answer.status in statuses:
            return answer
        if answer.status in (401, 403):
            raise self._authorization.refusal(action, answer)
        hint = {
            404: "some registries need the repository or its project to be made first",
            405: "the registry may be read-only, or a mirror",
            413: "raise the size limit of the registry's proxy",
        }.get(answer.status)
        raise PublishError(f"{self.host} failed to {action}: {answer.reason()}", hint)


def _config_path() -> Path:
    return Path(os.environ.get("DOCKER_CONFIG") or os.path.expanduser("~/.docker")) / "config.json"


def login_for(host: str) -> Login | None:
    # Docker's library would pass over a damaged file in silence, and read files beside the chosen one.
    path = _config_path()
    try:
        config = json.loads(path.read_bytes())
        config["auths"] = {key: _parsed(key, entry) for key, entry in (config.get("auths") or {}).items()}
        config["credHelpers"] = config.get("credHelpers") or {}
    except FileNotFoundError:
        return None
    except OSError as error:
        raise PublishError(f"cannot read {path}: {error.strerror}", "check DOCKER_CONFIG") from None
    except (ValueError, TypeError, AttributeError, DockerException):
        raise PublishError(f"{path} is not a valid Docker configuration", "mend it, or remove it") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            found = AuthConfig(config).resolve_authconfig(host) or {}
    except (ValueError, TypeError, KeyError, AttributeError, DockerException) as error:
        reason = error.__cause__ if isinstance(error, DockerException) else "its answer is malformed"
        raise PublishError(
            f"the credential helper for {host} failed: {reason}",
            f"check credHelpers and credsStore in {path}",
        ) from None
    fields = {key.lower(): str(value) for key, value in found.items() if value}
    if "identitytoken" in fields:
        return Login("", fields["identitytoken"], is_token=True)
    return Login(fields.get("username", ""), fields["password"]) if "password" in fields else None


def _parsed(key: str, entry: dict[str, str]) -> object:
    """Kubernetes and CI systems also write a plain `username` and `password`."""
    given = {name: value for name, value in entry.items() if value}
    return AuthConfig.parse_auth({key: given}, raise_on_error=True)[key] or given
