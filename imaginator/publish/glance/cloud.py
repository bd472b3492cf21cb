"""A cloud's image service. openstacksdk reads clouds.yaml, logs in, finds the service and sends the requests.

Its `create_image` is not used, since that makes a new image where an unfinished one is waiting.
"""

import contextlib
import html
import json
import logging
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar
from urllib.parse import parse_qs, quote, urlsplit

from imaginator.deadline import Deadline
from imaginator.errors import UsageError
from imaginator.extras import importing_extra
from imaginator.manifest.names import closest, did_you_mean
from imaginator.progress import Progress
from imaginator.publish.glance.properties import Fields
from imaginator.publish.request import PublishError, TransientPublishError
from imaginator.quoting import printable, quoted
from imaginator.retry import retry

with importing_extra("openstack", "Glance"):
    import openstack.config
    import openstack.connection
    import openstack.exceptions
    from keystoneauth1 import exceptions as keystone
    from openstack.config import loader
    from requests import Response
import yaml

RETRY_WAITS = (1.0, 2.0, 4.0, 8.0)
_TIMEOUT = 300
_PAGE = 200
_TRANSIENT = (408, 429, 500, 502, 503, 504)
_CLOUDS = "put clouds.yaml into ~/.config/openstack, or name it in $OS_CLIENT_CONFIG_FILE"
_Result = TypeVar("_Result")
_HINTS = {
    401: "check the cloud's credentials in clouds.yaml",
    403: "check the user's roles, the target's Visibility (public needs an administrator) and its Properties",
    413: "delete old images, or ask for a larger quota",
}

# Without a handler, Python would print their warnings.
for _name in ("keystoneauth", "openstack", "stevedore"):
    logging.getLogger(_name).addHandler(logging.NullHandler())


class Cloud:
    """Each request is sent once. `persist` is for repeating it."""

    def __init__(self, options: Mapping[str, Any], deadline: Deadline, progress: Progress) -> None:
        self._deadline, self._progress = deadline, progress
        self._connection = _connection(options.get("Cloud"), options.get("Region"))
        self.name = f"the cloud {quoted(self._connection.config.name or 'defaults')}"

    def close(self) -> None:
        self._connection.close()

    def persist(self, attempt: Callable[[], _Result]) -> _Result:
        try:
            return retry(attempt, RETRY_WAITS, self._deadline, self._progress)
        except TransientPublishError as error:
            raise PublishError(f"{error.message} ({len(RETRY_WAITS) + 1} attempts)", error.hint) from error

    def project(self) -> str | None:
        """None where there is no login that would tell."""
        with self._explaining():
            return self._connection.session.get_project_id()

    def images(self, filters: Mapping[str, str]) -> Iterator[Fields]:
        query = {**filters, "limit": str(_PAGE)}
        while True:
            page = self._json(self._request("list images", "GET", "/images", params=query), "images")
            yield from page["images"]
            # Only the marker is taken from the link, whose path is wrong behind many a proxy.
            markers = parse_qs(urlsplit(page.get("next") or "").query).get("marker")
            if not markers or markers[0] == query.get("marker"):
                return
            query["marker"] = markers[0]

    def image(self, id: str) -> Fields | None:
        answer = self._request("read an image", "GET", _path(id), (403, 404))
        return self._json(answer, "id") if answer.ok else None

    def create(self, fields: Fields) -> Fields | None:
        """None if its id is taken."""
        answer = self._request("create an image", "POST", "/images", (409,), json=fields)
        return self._json(answer, "id") if answer.ok else None

    def upload(self, id: str, content: Iterable[bytes]) -> bool:
        """False if someone else has filled or deleted the image meanwhile."""
        headers = {"Content-Type": "application/octet-stream"}
        return self._request(
            "upload an image", "PUT", f"{_path(id)}/file", (404, 409), headers, data=content
        ).ok

    def update(self, id: str, fields: Fields) -> Fields:
        """All of them at once."""
        headers = {"Content-Type": "application/openstack-images-v2.1-json-patch"}
        changes = [{"op": "add", "path": f"/{key}", "value": value} for key, value in fields.items()]
        return self._json(
            self._request("update an image", "PATCH", _path(id), (), headers, json=changes), "id"
        )

    def delete(self, id: str) -> None:
        self._request("delete an unfinished image", "DELETE", _path(id), (404,))

    def _request(
        self,
        what: str,
        method: str,
        path: str,
        expected: tuple[int, ...] = (),
        headers: Mapping[str, str] | None = None,
        **options: Any,
    ) -> Response:
        self._deadline.check()
        with self._explaining():
            answer = self._connection.image.request(
                path,
                method,
                headers={"Accept": "application/json", **(headers or {})},
                connect_retries=0,
                skip_cache=True,
                **options,
            )
        if answer.ok or answer.status_code in expected:
            return answer
        raise self._refusal(what, answer)

    def _refusal(self, what: str, answer: Response) -> PublishError:
        status = answer.status_code
        message = f"{self.name} refused to {what}: {status} {_reason(answer)}"
        if status not in _TRANSIENT:
            return PublishError(message, _HINTS.get(status))
        hint = "run the command again later"
        return TransientPublishError(message, hint, answer.headers.get("Retry-After", ""))

    def _json(self, answer: Response, key: str) -> Fields:
        with contextlib.suppress(ValueError):
            if isinstance(fields := answer.json(), dict) and key in fields:
                return fields
        raise PublishError(f"{self.name} does not answer as Glance does", "check its address in clouds.yaml")

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        address = "check the cloud's address and region in clouds.yaml"
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except keystone.SSLError as error:
            hint = "give the cloud a cacert in clouds.yaml"
            raise PublishError(f"{self.name} cannot be reached safely: {_line(error)}", hint) from error
        except (keystone.ConnectionError, keystone.DiscoveryFailure) as error:
            raise TransientPublishError(f"{self.name} cannot be reached: {_line(error)}", address) from error
        except keystone.HttpError as error:
            if error.response is None:
                raise PublishError(f"{self.name}: {_line(error)}", address) from error
            raise self._refusal("log in", error.response) from error
        except (keystone.ClientException, openstack.exceptions.SDKException, OSError) as error:
            raise PublishError(f"{self.name} cannot be used: {_line(error)}", address) from error


def _connection(cloud: str | None, region: str | None) -> openstack.connection.Connection:
    _check_file("OS_CLIENT_CONFIG_FILE", loader.CONFIG_FILES)
    _check_file("OS_CLIENT_SECURE_FILE", loader.SECURE_FILES)
    try:
        with warnings.catch_warnings(action="ignore"):
            clouds = openstack.config.OpenStackConfig(override_defaults={"api_timeout": _TIMEOUT})
            config = clouds.get_one(_chosen(cloud, clouds), region_name=region)
            return openstack.connection.Connection(config=config)
    except (keystone.ClientException, openstack.exceptions.SDKException, OSError) as error:
        raise UsageError(f"the cloud's settings cannot be used: {_line(error)}", _CLOUDS) from error
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        # The library does not check the file's shape.
        raise UsageError(f"clouds.yaml does not have the expected form: {_line(error)}", _CLOUDS) from error


def _check_file(variable: str, defaults: list[str]) -> None:
    """The library passes over a missing or broken file, and the next may name another cloud."""
    path = os.environ.get(variable) or next((each for each in defaults if os.access(each, os.R_OK)), None)
    if path is None:
        return
    try:
        with open(path, encoding="utf-8") as file:
            json.load(file) if path.endswith(".json") else yaml.safe_load(file)
    except OSError as error:
        raise UsageError(f"{printable(path)}: {error.strerror}", _CLOUDS) from error
    except UnicodeError:
        raise UsageError(f"{printable(path)} is not UTF-8", "save it as UTF-8") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        # Its own message may quote a password.
        mark = getattr(error, "problem_mark", None)
        where = printable(f"{path}:{mark.line + 1}" if mark else path)
        raise UsageError(f"{where}: the syntax is wrong", "a password may need quotes") from None


def _chosen(cloud: str | None, clouds: openstack.config.OpenStackConfig) -> str:
    known = [str(name) for name in clouds.get_cloud_names()]
    known = [] if known == ["defaults"] else known  # The library's stand-in for none.
    cloud = cloud or (clouds.default_cloud if known else None)
    if cloud in known:
        return cloud
    if not known:
        raise UsageError("there are no credentials for OpenStack", _CLOUDS)
    hint = f"set the target's Cloud to one of {printable(', '.join(known))}"
    if not cloud:
        raise UsageError("the target does not say which cloud to use", hint)
    raise UsageError(f"clouds.yaml has no cloud {quoted(cloud)}", did_you_mean(closest(cloud, known)) or hint)


def _path(id: str) -> str:
    return f"/images/{quote(id, safe='')}"


def _reason(answer: Response) -> str:
    """Glance and Keystone each have their own JSON, and a proxy has HTML."""
    text = answer.text
    with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
        fields = answer.json()
        text = str(fields.get("error", fields)["message"])
    return _line(html.unescape(re.sub(r"<[^<>]*>", " ", text[:2000]))) or _line(answer.reason)


def _line(text: object) -> str:
    return printable(" ".join(str(text).split())[:300])
