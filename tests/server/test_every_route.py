"""The routes come from the app itself. A new one must refuse strangers, and readers unless it is a GET."""

import json
import re
import subprocess
import sys
from urllib.parse import quote

import pytest
from fastapi.routing import iter_route_contexts

from imaginator.patch.fleet import id_of_secret
from imaginator.server.app import make_app
from imaginator.store.names import key_and_stamp
from imaginator.store.remotes.listing import record_id
from tests.server.servers import tokens_of
from tests.server.team import commit, serving_team
from tests.sites import Site
from tests.store.stores import packs_in, tree_with

PUBLIC = {"GET /healthz": 200, "GET /login": 200, "POST /logout": 303, "GET /static/{name}": 404}
WITH_A_SECRET_OF_THEIR_OWN = {"POST /login", "POST /api/v1/webhooks/github", "POST /api/v1/webhooks/gitlab"}
WITHOUT_A_RIGHT = {"POST /api/v1/builds/{number}/withdraw"}
"""They touch only what is the caller's own."""
REFUSALS = "reader (may not|is not an administrator)"
ODD_VALUES = ("", "-1", "9" * 30, "%00", "%ff", "%ed%a0%80", "..%2f..", "a" * 5000, "%0d%0aa:b", "*[(")
EXPIRY, CONFIRMATION = {"expires": None, "decided": 0}, {"inputs": "", "confirmed": 0}
MACHINE = {"secret": "0f" * 16, "hostname": "web-1", "follows": "app", "wanted": "app/2026-01-01:00:00:00"}
REPORT = MACHINE | {"result": "current"}


def query_names(dependant):
    yield from (field.alias for field in dependant.query_params)
    for inner in dependant.dependencies:
        yield from query_names(inner)


class Routes:
    def __init__(self, site, team):
        self.site, self.team = site, team
        app = make_app(team["admin"].service, tokens_of(site))
        self.all = {f"{verb} {it.path}": it for it in iter_route_contexts(app.routes) for verb in it.methods}
        self.build = team["builder"].build("app")
        self.renew_image()

    def renew_image(self):
        store = self.site.store
        store.delete(commit(store, tree_with(1)).name)  # So that the stream has a journal.
        self.team["admin"].send("POST", "/api/v1/machines/reports", None, json=REPORT)
        self.image = commit(store, tree_with(1))
        key, stamp = key_and_stamp(self.image.name)
        self.record_id = record_id(store.layout.record(key, stamp).read_bytes())
        self.values = {
            "name": "app",
            "stream": "app",
            "number": self.build["id"],
            "what": "requests",
            "digest": packs_in(store.path)[0].stem,
            "key": key,
            "stamp": str(stamp),
            "path": "/srv/1/data",
            "tab": "files",
            "machine": id_of_secret(MACHINE["secret"]),
        }

    def body_for(self, route):
        """One that is valid, since rights are checked only then."""
        note = {"name": self.image.name, "id": self.record_id}
        offer = {"name": self.image.name, "record": "", "expiry": EXPIRY, "confirmation": CONFIRMATION}
        return {
            "POST /api/v1/builds": {"json": {"streams": ["app"]}},
            "PUT /api/v1/expiries/{name:path}": {"json": {"expires_in": None}},
            "PUT /api/v1/pauses/{what}": {"json": {"seconds": 0}},
            "POST /api/v1/remote/missing": {"json": {"digests": [], "stream": "app"}},
            "POST /api/v1/remote/images": {"json": offer},
            "PUT /api/v1/remote/expiry": {"json": note | EXPIRY},
            "PUT /api/v1/remote/confirmation": {"json": note | CONFIRMATION},
            "POST /api/v1/remote/journals": {
                "json": {"stream": "app", "number": 0, "decisions": [], "signatures": {}}
            },
            "PUT /api/v1/channels/{name:path}": {"json": {"image": "app"}},
            "POST /api/v1/rollbacks/{name:path}": {"json": {}},
            "PUT /api/v1/revocations/{name:path}": {"json": {}},
            "POST /api/v1/machines/turns": {"json": MACHINE},
            "POST /api/v1/machines/reports": {"json": REPORT},
            "POST /builds": {"data": {"stream": "app"}},
            "POST /server/pauses/{what}": {"data": {"duration": "0"}},
        }.get(route, {})

    def parameters_of(self, route):
        """Each with whether it is in the path."""
        dependant = getattr(self.all[route], "dependant", None)
        in_query = dict.fromkeys(query_names(dependant) if dependant else (), False)
        if route.startswith(("GET /files/", "GET /images/")):  # They read it as bytes, past FastAPI.
            in_query["path"] = False
        return in_query | dict.fromkeys(re.findall(r"{(\w+)", route), True)

    def ask(self, api, route, headers=None, **odd):
        values = {name: quote(str(value)) for name, value in self.values.items()} | odd
        verb, template = route.split()
        path = re.sub(r"{(\w+).*?}", lambda match: values.get(match[1], "other"), template)
        asked = [name for name, in_path in self.parameters_of(route).items() if not in_path]
        query = "&".join(f"{name}={values[name]}" for name in asked if name in values)
        return api.send(verb, f"{path}?{query}", headers, allow_redirects=False, **self.body_for(route))


@pytest.fixture(scope="module")
def routes(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("served"))
    with site.store, serving_team(site) as team:
        yield Routes(site, team)


def test_the_app_yields_the_api_the_pages_and_each_exception(routes):
    document = routes.team["reader"].get("openapi.json")
    documented = {f"{verb.upper()} {path}" for path, verbs in document["paths"].items() for verb in verbs}
    assert documented < {route.replace(":path", "") for route in routes.all}
    assert {"GET /", *PUBLIC, *WITH_A_SECRET_OF_THEIR_OWN, *WITHOUT_A_RIGHT} < set(routes.all)


@pytest.mark.parametrize("kind", ["none", "wrong", "wrong cookie", "revoked", "expired"])
def test_strangers_are_refused(routes, kind):
    tokens, reader = tokens_of(routes.site), routes.team["reader"]
    wrong, revoked = routes.team["admin"].token[:-1] + "x", tokens.create("root", is_admin=True)
    tokens.revoke(revoked)
    secrets = {"wrong": wrong, "revoked": revoked, "expired": tokens.create("root", [], True, expires=1)}
    headers = {"Cookie": f"imaginator_token={wrong}"} if kind == "wrong cookie" else {}
    api = reader.holding(secrets.get(kind))
    statuses = {route: routes.ask(api, route, headers).status_code for route in routes.all}
    assert statuses == dict.fromkeys(routes.all, 401) | PUBLIC | dict.fromkeys(
        WITH_A_SECRET_OF_THEIR_OWN, 403
    )


def test_a_browser_without_a_token_is_sent_to_log_in(routes):
    stranger = routes.team["reader"].holding(None)
    for route in routes.all.keys() - PUBLIC.keys() - WITH_A_SECRET_OF_THEIR_OWN:
        answer = routes.ask(stranger, route, {"Accept": "text/html"})
        is_page = " /api/" not in route
        place = answer.headers.get("Location", "").partition("?")[0]
        assert (answer.status_code, place) == ((303, "/login") if is_page else (401, "")), route


def test_a_foreign_page_is_refused_whatever_its_token(routes):
    for headers, status in (({"Origin": "https://other.example"}, 403), ({"Host": "other.example"}, 421)):
        statuses = {
            route: routes.ask(routes.team["admin"], route, headers).status_code for route in routes.all
        }
        assert statuses == dict.fromkeys(routes.all, status)


def test_a_token_without_rights_reads_everything_and_changes_nothing(routes):
    for route in sorted(routes.all.keys() - WITH_A_SECRET_OF_THEIR_OWN - WITHOUT_A_RIGHT - PUBLIC.keys()):
        answer = routes.ask(routes.team["reader"], route)
        if route.startswith(("GET", "HEAD")):
            assert answer.status_code == (404 if "{anything" in route else 200), (route, answer.text)
            continue
        assert (answer.status_code, bool(re.search(REFUSALS, answer.text))) == (403, True), (
            route,
            answer.text,
        )
        routes.renew_image()
        # So it was the right that was missing. The two uploads are unsound, and the build is over.
        allowed = routes.ask(routes.team["admin"], route)
        assert allowed.status_code in (200, 202, 204, 303, 400, 409, 412), (route, allowed.text)
        routes.renew_image()


@pytest.mark.extended
def test_no_odd_parameter_makes_a_route_fail(routes):
    """For the pages above all, which are not in the document that schemathesis reads."""
    failures = [
        (route, name, value[:30])
        for route in routes.all
        for name in routes.parameters_of(route)
        for value in ODD_VALUES
        if routes.ask(routes.team["admin"], route, **{name: value}).status_code >= 500
    ]
    routes.renew_image()
    assert failures == []


@pytest.mark.extended
def test_schemathesis_finds_no_500(site, tmp_path):
    with serving_team(site, queue_limit=10_000) as team:
        admin, routes = team["admin"], Routes(site, team)
        document = admin.get("openapi.json")
        operations = [operation for verbs in document["paths"].values() for operation in verbs.values()]
        for parameter in (it for operation in operations for it in operation.get("parameters", ())):
            if real := routes.values.get(parameter["name"]):  # Or nearly every answer would be a 404.
                parameter["schema"] = {"anyOf": [{"const": real}, parameter["schema"]]}
        commit(site.store, tree_with(2), "child", source_image=routes.image.name)  # Keeps it from deletion.
        for model, field, real in [
            ("BuildRequest", "streams", ["app"]),
            ("OfferedImage", "name", routes.image.name),
            *((note, "name", routes.image.name) for note in ("NewExpiry", "NewConfirmation")),
            *((note, "id", routes.record_id) for note in ("NewExpiry", "NewConfirmation")),
        ]:
            fields = document["components"]["schemas"][model]["properties"]
            fields[field] = {"anyOf": [{"const": real}, fields[field]]}
        # Paused requests would be answered with 503, before they reach anything of interest.
        pause = document["paths"]["/api/v1/pauses/{what}"]["put"]["parameters"][0]
        pause["schema"] = {"const": "automatic"}
        (tmp_path / "openapi.json").write_text(json.dumps(document))
        command = [
            *(sys.executable, "-c", "from schemathesis.cli import schemathesis; schemathesis()"),
            *("run", "openapi.json", "--url", admin.url, "--header", f"Authorization: Bearer {admin.token}"),
            *("--checks", "not_a_server_error,response_schema_conformance,content_type_conformance"),
            *("--phases", "examples,coverage,fuzzing", "--max-examples", "10", "--seed", "1"),
            *("--generation-database", "none", "--suppress-health-check", "all", "--no-shrink"),
            *("--request-timeout", "120", "--max-redirects", "0"),
        ]
        done = subprocess.run(
            command, cwd=tmp_path, env={"no_proxy": "*"}, capture_output=True, text=True, timeout=900
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert f"Tested: {len(operations)}" in done.stdout
        admin.ask("GET", "/healthz", 200)
