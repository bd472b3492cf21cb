"""The metal-api's list of images: which releases machines use, and which entries go with a release."""

import contextlib
import hmac
import json
import os
import secrets
import urllib.error
import urllib.request
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from urllib.parse import quote, unquote

from imaginator import http_get
from imaginator.errors import UsageError
from imaginator.publish.metal.naming import IMAGE, Id, ReleaseFolder, parse_folder, parse_id
from imaginator.publish.request import PublishError, PublishRequest
from imaginator.quoting import printable
from imaginator.retry import retry

HMAC_KEY, TOKEN = "IMAGINATOR_METAL_HMAC", "IMAGINATOR_METAL_TOKEN"
RETRY_WAITS = (0.5, 1.0, 2.0, 4.0)
_TIMEOUT = 120


class RegisteredImage(NamedTuple):
    id: str
    url: str
    is_used: bool

    @property
    def parsed_id(self) -> Id | None:
        with contextlib.suppress(UsageError):
            return parse_id(self.id)
        return None

    @property
    def path(self) -> str:
        return unquote(self.url.partition("?")[0])

    @property
    def release(self) -> Id | None:
        """That of its URL, whatever the store and the branch."""
        place = parse_folder("/".join(self.path.split("/")[-4:-1]))
        return place.id if place else None


def needed(images: Sequence[RegisteredImage]) -> set[Id]:
    """Those on machines, and those that a short name such as `debian-12` gives to new ones."""
    dated = [(it.patch, it.series, image) for image in images if (it := image.parsed_id) and it.patch]
    newest = {series: image for _, series, image in sorted(dated)}
    # An id that is no full name may be the newest of its kind.
    kept = [image for image in images if image.is_used or not (image.parsed_id and image.parsed_id.patch)]
    return {it for image in (*kept, *newest.values()) for it in (image.parsed_id, image.release) if it}


class MetalApi:
    def __init__(self, request: PublishRequest) -> None:
        self._request, options = request, request.target.options
        if "DownloadUrl" not in options:
            hint = "set it to the URL under which the metal-api's images name the target's top"
            raise UsageError(f"{request.target.name} has a MetalApi, but no DownloadUrl", hint)
        self._url, self._top = options["MetalApi"].rstrip("/"), unquote(options["DownloadUrl"]).rstrip("/")
        self._key, self._token = os.environ.get(HMAC_KEY, ""), os.environ.get(TOKEN, "").strip()
        if not (self._key or self._token):
            hint = f"set {HMAC_KEY} to its admin key, or {TOKEN} to an administrator's token"
            raise UsageError(f"there is no login for {self._url}", hint)

    def images(self) -> list[RegisteredImage]:
        answer = self._send("GET", "v1/image?show-usage=true", "list the images of")
        with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
            listed = json.loads(answer)
            images = [RegisteredImage(it["id"], it["url"] or "", bool(it["usedby"])) for it in listed]
            if isinstance(listed, list) and all(type(it.id) is type(it.url) is str for it in images):
                return images
        hint = "give the URL that metalctl has, which often ends in /metal"
        raise PublishError(f"{self._url} does not answer with a list of images and their use", hint)

    def entries_of(self, place: ReleaseFolder, images: Iterable[RegisteredImage]) -> list[RegisteredImage]:
        """One from elsewhere may be the same file under another host's name, so it is an error."""
        entries = []
        for image in (image for image in images if image.release == place.id):
            if image.path == f"{self._top}/{place.folder}/{IMAGE}":
                entries.append(image)
            elif image.path.endswith(f"/{place.folder}/{IMAGE}") and not image.path.startswith(
                f"{self._top}/"
            ):
                raise PublishError(
                    f"it stays, since the metal-api has {printable(image.id)} at {printable(image.path)}, "
                    "which is not below the DownloadUrl",
                    "correct DownloadUrl, or delete that image with metalctl",
                )
        return entries

    def delete(self, image: RegisteredImage) -> None:
        self._send("DELETE", f"v1/image/{quote(image.id, safe='')}", f"delete {printable(image.id)} from")

    def _send(self, method: str, path: str, action: str) -> bytes:
        def attempt() -> bytes:
            request = urllib.request.Request(f"{self._url}/{path}", method=method)
            request.add_header("Accept", "application/json")
            for name, value in self._login(method).items():
                request.add_unredirected_header(name, value)
            try:
                with urllib.request.build_opener().open(request, timeout=_TIMEOUT) as answer:
                    return bytes(answer.read())
            except urllib.error.HTTPError as error:
                error.close()
                if error.code in (401, 403):
                    hint = f"check {HMAC_KEY if self._key else TOKEN}, which must be an administrator's"
                    raise PublishError(f"{failure}: HTTP {error.code}", hint) from None
                if (method, error.code) != ("DELETE", 404):
                    raise
                return b""

        failure, request = f"cannot {action} {self._url}", self._request
        with http_get.explaining(PublishError, f"{self._url}, or its login,", failure):
            return retry(attempt, RETRY_WAITS, request.deadline, request.progress, http_get.is_transient)

    def _login(self, method: str) -> dict[str, str]:
        if not self._key:
            return {"Authorization": f"Bearer {self._token}"}
        time, salt = self._request.now().strftime("%Y-%m-%dT%H:%M:%SZ"), secrets.token_hex(12)
        mac = hmac.new(os.fsencode(self._key), f"{time}{method}{salt}".encode(), "sha256").hexdigest()
        return {"Authorization": f"Metal-Admin {mac}", "X-Date": time, "X-Data-Salt": salt}
