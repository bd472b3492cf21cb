import json
import os
import subprocess

import pytest

from tests.server.pages.documents import commands_on
from tests.server.servers import serving_site, tokens_of


@pytest.mark.extended
def test_the_examples_run(site):
    site.stream("app/web")
    token = tokens_of(site).create("ann", is_admin=True)
    environment = os.environ | {"IMAGINATOR_TOKEN": token, "no_proxy": "*"}
    with serving_site(site, builds=1) as server:
        api = server.holding(token)
        image = api.build("app/web")["outcomes"][-1]["image"]
        statuses = {}
        for command in commands_on(api, "/docs"):
            line = command.replace("app/web/2025-01-31:09:00:00", image) + " -so /dev/null -w %{http_code}"
            done = subprocess.run(["sh", "-c", line], env=environment, capture_output=True, check=True)
            statuses[command] = int(done.stdout)
        assert api.get("builds/2")["wish"]["timeout"] == 600
    assert len(statuses) > 25
    # They run in the page's order, so some find their image deleted.
    assert {line: it for line, it in statuses.items() if it >= 300 and it not in (404, 409)} == {}


def test_what_is_sent_and_every_number_is_described(api):
    document = api.get("openapi.json")
    schemas, missing = document["components"]["schemas"], []
    for path, operations in document["paths"].items():
        for operation in operations.values():
            missing += [
                (path, it["name"]) for it in operation.get("parameters", ()) if "description" not in it
            ]
    sent = json.dumps(
        [
            it.get("requestBody")
            for path, each in document["paths"].items()
            for it in each.values()
            if "/remote/" not in path
        ]
    )
    for name, schema in schemas.items():
        for key, field in schema.get("properties", {}).items():
            is_number = any(it.get("type") in ("number", "integer") for it in field.get("anyOf", [field]))
            if "description" not in field and (is_number or f'/{name}"' in sent):
                missing.append((name, key))
    assert missing == []
    assert "a stream's name" in document["paths"]["/api/v1/images/{name}"]["delete"]["description"]


def test_a_duration_is_seconds_or_text(api):
    for given, seconds in (("1h30m", 5400), ("90", 90), (1.5, 1.5)):
        assert api.request("app", timeout=given)["wish"]["timeout"] == seconds
    assert "write it as 30s" in api.request("app", timeout="2 hours", status=422)["message"]
    for given in ("0s", "999999999w", "nan", "inf"):
        api.request("app", timeout=given, status=422)


def test_head_gives_the_headers_of_get_even_for_a_log_without_an_end(site, gate):
    with serving_site(site) as api:
        api.request("slow")
        for path in ("/healthz", "/docs", "/static/page.css", "openapi.json", "builds/9"):
            head, get = api.send("HEAD", path), api.send("GET", path)
            assert (head.status_code, head.content) == (get.status_code, b"")
            assert head.headers["Content-Length"] == get.headers["Content-Length"]
        api.ask("HEAD", "builds/1/events?follow=true", 200)
        api.ask("HEAD", "cycles", 405)
