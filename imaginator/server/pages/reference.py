"""The OpenAPI document as a page, with a command to copy for each route."""

import contextlib
import json
import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response

from imaginator.server.access.guard import Asker
from imaginator.server.pages.failures import PageRoute
from imaginator.server.pages.rendering import own_url, render

_NOT_FOR_PEOPLE = ("remote", "webhooks")


class Operation(NamedTuple):
    method: str
    path: str
    fields: Mapping[str, Any]
    example: str | None


def routes() -> APIRouter:
    router = APIRouter(route_class=PageRoute)

    @router.get("/docs")
    def reference_page(request: Request, caller: Asker) -> Response:
        document = request.app.openapi()
        schemas, groups = document["components"]["schemas"], dict[str, list[Operation]]()
        curl = "curl" if caller.is_open else 'curl -H "Authorization: Bearer $IMAGINATOR_TOKEN"'
        for path, operations in document["paths"].items():
            for method, fields in operations.items():
                group, example = fields.get("tags", ["other"])[0], None
                if group not in _NOT_FOR_PEOPLE:
                    with contextlib.suppress(KeyError):  # What only a machine sends has no example.
                        example = f"{curl} {_arguments(method, own_url(request) + path, fields, schemas)}"
                groups.setdefault(group, []).append(Operation(method, path, fields, example))
        return render(request, "reference", groups=groups, schemas=schemas, about=document["info"])

    return router


def _arguments(method: str, url: str, fields: Mapping[str, Any], schemas: Mapping[str, Any]) -> str:
    query: dict[str, object] = {}
    for parameter in (it for it in fields.get("parameters", ()) if it["required"]):
        name, value = parameter["name"], parameter["schema"]["examples"][0]
        url = url.replace(f"{{{name}}}", str(value))
        query |= {name: value} if parameter["in"] == "query" else {}
    words = [] if method == "get" else ["-X", method.upper()]
    words.append(f"{url}?{urlencode(query, safe='/')}" if query else url)
    if body := fields.get("requestBody"):
        schema = schemas[body["content"]["application/json"]["schema"]["$ref"].rpartition("/")[2]]
        words += ["--json", json.dumps(schema["examples"][0])]
    return shlex.join(words)
