"""Where variables expand, and the warnings about what would pass in silence."""

import pytest

from imaginator.engine.graph.graph import resolve_graph
from imaginator.engine.request import Request
from tests.sites import Link, sh


def messages(site, trusted=True, **variables):
    graph = resolve_graph(site.load(), Request(("app",), variables, trusted=trusted))
    return [problem.message for problem in graph.problems]


def test_variables_expand_in_container_and_publish_to(site):
    container = {"Cmd": "serve $ENV $PATH ${ENV:-}", "Ports": ["$PORT"], "Env": {"ENV": "$ENV"}}
    site.stream("app", Container=container, PublishTo=["to-$ENV", "$UNSET"], Notes="$ENV")
    site.build("app", variables={"ENV": "dev", "PORT": "81"})
    assert site.image("app").record.extra == {
        "Container": {"Cmd": "serve dev $PATH ${ENV:-}", "Ports": ["81"], "Env": {"ENV": "dev"}},
        "PublishTo": ["to-dev"],
        "Notes": "$ENV",
    }
    assert messages(site, ENV="dev", PORT="http") == [
        'Container: Ports: "http" is not a port',
        'PublishTo: "to-dev" is not a target',
    ]
    assert messages(site, trusted=False, ENV="dev") == ["the variable ENV would reach the PublishTo of app"]


def test_a_variable_that_nothing_names_gets_a_warning(site):
    site.stream("base", {"scripts/1": sh("echo $ENV")})
    site.stream("app", source="base")
    assert messages(site, ENV="dev", TZ="UTC", https_proxy="") == []
    assert messages(site, ENVV="dev") == ["no file of these streams names the variable ENVV"]


@pytest.mark.parametrize(
    ("target", "warns"),
    [
        ("../../../../shared/conf", True),
        ("{project}/shared/conf", True),
        ("../../../../shared/none", False),
        ("../srv/own", False),
        ("/etc/passwd", False),
    ],
)
def test_a_link_to_a_file_of_the_repository_gets_a_warning(site, target, warns):
    site.write({"shared/conf": ""})
    site.stream("app", {"files/etc/conf": Link(target.format(project=site.project)), "files/srv/own": ""})
    assert ["does not lead to shared/conf" in message for message in messages(site)] == [True] * warns
