"""The part of the OCI distribution protocol that publishing needs, and the login that it asks for."""

import base64
import contextlib
import functools
import json
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, BinaryIO
from urllib.parse import urlencode, urljoin

from docker.auth import INDEX_NAME, resolve_index_name

from imaginator.deadline import Deadline
from imaginator.export.oci.documents import INDEX, MANIFEST, OciDocument, document
from imaginator.progress import Meter, Progress
from imaginator.publish.artifacts import RequestBody
from imaginator.publish.oci.logins import Login, docker_config_path, login_for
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

_DOCKER_HUB = f"registry-1.{INDEX_NAME}"
"""The one registry whose name is not its address."""
_DOCKER = "application/vnd.docker.distribution.manifest"
# A registry hides a tag whose type is not accepted, and it would then look free.
_ACCEPT = {"Accept": f"{INDEX}, {MANIFEST}, {_DOCKER}.list.v2+json, {_DOCKER}.v2+json"}
_PARAMETER = r'([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*))'


class Authorization:
    """For one repository. No credential is read until a registry asks for one."""

    def __init__(self, host: str, repository: str, transport: RegistryTransport) -> None:
        self._host, self._repository = host, repository
        self._transport = transport
        self.header: dict[str, str] = {}

    @functools.cached_property
    def _found(self) -> tuple[object, Login | None]:
        return login_for(self._host, self._repository) or (docker_config_path(), None)

    @property
    def _login(self) -> Login | None:
        return self._found[1]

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
            f"{self._host} refuses to {action}: {answer.reason()}; {self._found[0]} gives {has} for it",
            hint=f"run `docker login {self._host}` or `skopeo login` as a user who may pull and push there",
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
        address = _DOCKER_HUB if self.host == INDEX_NAME else host
        self._base = f"{'http' if plain_http else 'https'}://{address}/v2/"
        self._deadline = deadline
        self._transport = RegistryTransport(
            address, plain_http=plain_http, deadline=deadline, progress=progress
        )
        self._authorization = functools.cache(lambda path: Authorization(self.host, path, self._transport))
        self.doubted: set[str] = set()
        """The repositories where a refusal was taken to mean that something does not exist."""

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
        # Artifactory answers 403 for a tag that does not exist yet.
        if self._expect(answer, repository, f"read {repository}:{reference}", 200, 403, 404).status == 403:
            self.doubted.add(repository)
        return (
            OciDocument(answer.headers.get("Content-Type", ""), answer.body) if answer.status == 200 else None
        )

    def check_reading(self, repository: str, stored: OciDocument) -> None:
        """A login that may only write would take every tag for free, and overwrite it."""
        answer = self._retried("GET", repository, f"manifests/{stored.digest}", _ACCEPT)
        self._expect(answer, repository, f"read {repository}", 200)

    def referrers(self, repository: str, digest: str) -> list[dict[str, Any]]:
        """The descriptors of the manifests whose subject it is."""
        found = self._referrers_by_api(repository, digest)
        return self._referrers_by_tag(repository, digest) if found is None else found

    def put_referrer(
        self, repository: str, subject: str, manifest: OciDocument, listed: Mapping[str, object]
    ) -> None:
        """`listed` is what its descriptor repeats of it."""
        self.put_manifest(repository, manifest.digest, manifest)
        if self._referrers_by_api(repository, subject) is None:
            entries = [*self._referrers_by_tag(repository, subject), {**manifest.descriptor, **listed}]
            self.put_manifest(repository, _referrers_tag(subject), document(INDEX, manifests=entries))

    def put_manifest(self, repository: str, reference: str, manifest: OciDocument) -> None:
        headers = {"Content-Type": manifest.media_type}
        answer = self._retried("PUT", repository, f"manifests/{reference}", headers, manifest.data)
        self._expect(answer, repository, f"store {repository}:{reference}", 200, 201)

    def has_blob(self, repository: str, digest: str) -> bool:
        answer = self._retried("HEAD", repository, f"blobs/{digest}", {})
        return self._expect(answer, repository, f"read {repository}", 200, 403, 404).status == 200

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
            url = location_in(self._expect(begun, repository, f"write to {repository}", 202))
            url += ("&" if "?" in url else "?") + urlencode({"digest": digest})
            headers = {"Content-Type": "application/octet-stream"}
            ended = self._send("PUT", repository, url, headers, RequestBody(file, meter, self._deadline))
            self._expect(ended, repository, f"store {digest[:19]} in {repository}", 201)

        self._transport.retrying(attempt)

    def _referrers_by_api(self, repository: str, digest: str) -> list[dict[str, Any]] | None:
        """None for a registry from before OCI 1.1, where clients keep the list under a tag."""
        url, seen, found = f"{self._base}{repository}/referrers/{digest}", set(), []
        while url not in seen:
            seen.add(url)
            ask = functools.partial(self._send, "GET", repository, url, {"Accept": INDEX})
            answer = self._transport.retrying(ask)
            if answer.status != 200 or not answer.headers.get("Content-Type", "").startswith(INDEX):
                return None
            found += _listed_in(answer.body, f"the answer for {repository}@{digest}")
            if link := re.search(r'<([^>]+)>\s*;\s*rel="?next', answer.headers.get("Link", "")):
                url = urljoin(answer.url, link[1])
        return found

    def _referrers_by_tag(self, repository: str, digest: str) -> list[dict[str, Any]]:
        index = self.manifest(repository, tag := _referrers_tag(digest))
        return _listed_in(index.data, f"{repository}:{tag}") if index else []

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
        authorization = self._authorization(repository)
        answer = self._transport.send(method, url, {**headers, **authorization.header}, body)
        if answer.status != 401 or origin_of(answer.url) != origin_of(self._base):
            return answer
        # Even to read: some registries admit that a repository is missing only to who may make it.
        scope = f"repository:{repository}:pull,push"
        authorization.renew(answer.headers.get("WWW-Authenticate", ""), [scope])
        return self._transport.send(method, url, {**headers, **authorization.header}, body)

    def _expect(self, answer: Answer, repository: str, action: str, *statuses: int) -> Answer:
        if answer.status in statuses:
            return answer
        if answer.status in (401, 403):
            raise self._authorization(repository).refusal(action, answer)
        hint = {
            404: "some registries need the repository or its project to be made first",
            405: "the registry may be read-only, or a mirror",
            413: "raise the size limit of the registry's proxy",
        }.get(answer.status)
        raise PublishError(f"{self.host} failed to {action}: {answer.reason()}", hint)


def is_docker_hub(host: str) -> bool:
    return resolve_index_name(host) in (INDEX_NAME, _DOCKER_HUB)


def _referrers_tag(digest: str) -> str:
    return digest.replace(":", "-")


def _listed_in(index: bytes, name: str) -> list[dict[str, Any]]:
    with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        entries = list(json.loads(index)["manifests"] or ())
        if all(isinstance(entry.get("annotations") or {}, dict) for entry in entries):
            return entries
    raise PublishError(f"{name} is not a list of what is attached to an image", "remove it from the registry")
