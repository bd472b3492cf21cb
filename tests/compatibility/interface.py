"""Lists what a checkout offers to its users, one fact a line.

To freeze a release's list, run this file with that release's checkout as PYTHONPATH. So it may import only
what the release has too.
"""

import inspect
import json
import re
import sys
import tempfile
import typing
from pathlib import Path

import click
from click.testing import CliRunner
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from fastapi.routing import iter_route_contexts

from imaginator import api
from imaginator.cli.main import command_line
from imaginator.server.app import make_app
from tests.server.servers import serving_site, tokens_of
from tests.sites import Site, sh

REQUIRES = " requires "
"""Marks the facts that restrict a user: these may go, and must not come."""
TYPES = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "object"}
APP = {
    "files/etc/os-release": 'ID=ubuntu\nVERSION_ID="19.10"\n',
    "files/var/lib/dpkg/status": "Package: a\nStatus: install ok installed\nArchitecture: all\nVersion: 1\n",
    "files/etc/motd": "one\n",
    "files/etc/issue": "",
    "scripts/10-greet": sh("echo hello"),
    "package-list": "tool\n",
    "filter": "/var/log/.*\n",
    "triggers": [{"MatchLines": ["/etc/motd"], "Service": "web"}],
    "tags.json": {"Team": "web"},
    "owners.json": {"Users": ["builder"], "Groups": ["web"]},
}


def commands(command=command_line, name="imaginator"):
    yield name
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for parameter in command.params:
        is_argument = parameter in arguments
        facts = parameter.to_info_dict()
        words = [f"argument {arguments.index(parameter) + 1}"] if is_argument else parameter.opts
        for word in [*words, *parameter.secondary_opts]:
            yield f"{name}: {word} {'is a flag' if facts.get('is_flag') else 'takes a value'}"
            yield from (f"{name}: {word} may be {choice}" for choice in facts["type"].get("choices", ()))
            if parameter.required:
                yield f"{name}{REQUIRES}{word}"
            if parameter.multiple or parameter.nargs == -1:
                yield f"{name}: {word} may be repeated"
            if parameter.envvar:
                yield f"{name}: {word} is read from {parameter.envvar}"
            if isinstance(parameter.default, str | int | float) and parameter.default:
                yield f"{name}: {word} defaults to {parameter.default}"
    if isinstance(command, click.Group):
        context = click.Context(command)
        for each in command.list_commands(context):
            yield from commands(command.get_command(context, each), f"{name} {each}")


def signature(name, function):
    yield name
    for at, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}: takes {each.name}"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name}: takes {each.name} in place {at}"
        if each.default is each.empty:
            yield f"{name}{REQUIRES}{each.name}"
        elif not callable(each.default):
            yield f"{name}: {each.name} defaults to {each.default!r}"


def library(samples):
    """Only the members that the manual names are public. `samples` have those that their classes lack."""
    manual = (Path(api.__file__).parent.parent / "docs/library.md").read_text()
    for name in api.__all__:
        value = getattr(api, name)
        yield f"api.{name}"
        if inspect.isfunction(value):
            yield from signature(f"api.{name}", value)
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield f"api.{name}: exits with {value.exit_status}"
            yield from (f"api.{name}: is a {base.__name__}" for base in value.__mro__[1:-2])
        elif inspect.isclass(value):
            row = "".join(re.findall(rf"(?m)^\| `{name}` \|(.*)", manual))
            sample = next((each for each in samples if isinstance(each, value)), value)
            for member in filter(lambda word: hasattr(sample, word), re.findall(r"`(\w+)`", row)):
                yield f"api.{name}.{member}"
                if inspect.isfunction(method := getattr(value, member, None)):
                    yield from signature(f"api.{name}.{member}", method)
                if member in getattr(value, "_field_defaults", ()) and value is api.Request:
                    yield f"api.{name}.{member}: defaults to {value._field_defaults[member] or None}"
    for kind in (*typing.get_args(api.events.Event), api.events.Failure, api.events.PackageChange):
        yield from (f"api.events.{kind.__name__}.{field}" for field in kind._fields)
    yield from (f"api.events.Status.{status.name}: is {status.value}" for status in api.events.Status)


def keys(subject, value, path=""):
    yield f"{subject}: has {path or '.'}"
    if value is not None and path != ".checks[].remedy":  # Some machines need no remedy.
        yield f"{subject}: has {path or '.'} as {TYPES[type(value)]}"
    for item in value if isinstance(value, list) else ():
        yield from keys(subject, item, f"{path}[]")
    for key, member in value.items() if isinstance(value, dict) else ():
        yield from keys(subject, member, f"{path}.{key}")


def json_output(site):
    """Takes a project through every command that prints JSON."""
    facts = []

    def run(line, status=0):
        words = line.replace("~", str(site.path)).split()
        done = CliRunner().invoke(command_line, site.command("--log-format", "json", *words)[3:])
        assert done.exit_code == status, (line, done.output, done.exception)
        for event in (json.loads(text) for text in done.stderr.splitlines() if text.startswith("{")):
            facts.extend(keys(f"event {event['event']}", event))
        if "--json" in words:
            name = " ".join(words[:2]) if words[0] == "token" else words[0]
            facts.extend(keys(f"{name} --json", json.loads(done.stdout)))
        return done.stdout.strip()

    site.settings(PublishTargets={"metal": {"Layout": "metal", "Url": str(site.path / "metal")}})
    site.stream("app", APP)
    site.stream("broken", {"scripts/10-fail": sh("echo no", "false"), "script/10-slip": sh()})
    run("plan app --json")
    run("validate broken --json")
    old = run("build app --var COLOUR=red")
    run(f"publish {old} --to metal --date 2020-01-01 --json")
    unpublished = run("build app --var COLOUR=blue")
    (site.path / "root").mkdir()
    run(f"patch {old} --root ~/root --dry-run --json")
    site.edit(
        "app", {"files/etc/motd": "two\n", "package-list": "tool\nother\n", "tags.json": {"Team": "db"}}
    )
    site.edit("app", {"computed-files.json": [{"Filename": "/etc/issue", "Source": "/srv/issue"}]})
    run("build app")
    run("build broken", 1)
    run("show missing", 1)
    run("publish app --to metal --date 2020-01-02 --json")
    (site.path / "in-use").write_text("ubuntu-19.10.20200102\n")
    key = Ed25519PrivateKey.generate()
    (site.path / "key").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    (site.path / "key.pub").write_bytes(
        key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    )
    run("export app -o ~/app.tar --sign ~/key")
    run(f"expire {old} {unpublished} --in 0")
    for line in (
        *(
            "doctor --runtime native",
            "validate",
            "streams",
            "graph",
            "plan app",
            "images",
            "images --summary",
        ),
        *("show app", "ls app /", "cat app /etc/motd", f"diff {old} app --text", "find --package tool"),
        *("push ~/remote", "pull ~/remote", "gc", "verify", "verify-provenance ~/app.tar --key ~/key.pub"),
        *("resolve ubuntu-19.10 --in metal", "prune --in metal --in-use ~/in-use --usage-period 1s"),
        *("token create builder --expires-in 1d --state-dir ~/tokens", "token list --state-dir ~/tokens"),
    ):
        run(f"{line} --json")
    return facts


def fields(subject, schema, document, path=""):
    if "$ref" in schema:
        schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    for case in schema.get("anyOf", ()):
        yield from fields(subject, case, document, path)
    if "items" in schema:
        yield from fields(subject, schema["items"], document, f"{path}[]")
    for name, member in schema.get("properties", {}).items():
        yield f"{subject} {path}.{name}"
        yield from fields(subject, member, document, f"{path}.{name}")


def routes(site):
    with serving_site(site) as server:
        app = make_app(server.service, tokens_of(site))
        for route in iter_route_contexts(app.routes):
            yield from (f"{verb} {route.path}" for verb in route.methods)
        document = server.get("openapi.json")
        for path, operations in document["paths"].items():
            for verb, operation in operations.items():
                route = f"{verb.upper()} {path}"
                for each in operation.get("parameters", ()):
                    yield f"{route}: takes {each['name']} in its {each['in']}"
                    yield from [f"{route}{REQUIRES}{each['name']}"] * each["required"]
                answers = {f"answers {status}": it for status, it in operation["responses"].items()}
                for part, body in ({"takes": operation.get("requestBody", {})} | answers).items():
                    schema = body.get("content", {}).get("application/json", {}).get("schema", {})
                    is_refusal = part.startswith(("answers 4", "answers 5", "answers default"))
                    yield from fields(
                        "a refusal: has" if is_refusal else f"{route}: {part}", schema, document
                    )
        build = server.build("app")
        yield from keys("GET /api/v1/builds/{number}", build)
        for event in server.events(build):
            yield from keys(f"the server's event {event['event']}", event)
        for path, operations in document["paths"].items():
            name = "app" if "/streams/" in path else site.store.newest("app").name
            if "get" in operations and path.startswith("/api/") and not re.search("{(?!name})|remote", path):
                answer = server.send("GET", path.format(name=name))
                if answer.ok and answer.headers["content-type"] == "application/json":
                    yield from keys(f"GET {path}", answer.json())


def interface(site):
    facts = {*commands(), *json_output(site), *routes(site)}
    return facts | set(library([site.store, site.store.find("app"), site.load()]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        found = interface(Site(Path(folder)))
    implied = {fact.rpartition(" as ")[0] for fact in found}
    sys.stdout.writelines(f"{fact}\n" for fact in sorted(found - implied))
