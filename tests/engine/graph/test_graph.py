"""Chains, variants and what is wrong with them."""

import pytest

from imaginator.engine.graph.chains import MAX_CHAIN
from imaginator.engine.graph.graph import resolve_graph
from imaginator.engine.progress.events import Status
from imaginator.engine.request import Request
from imaginator.errors import InvalidProjectError
from tests.sites import TINY, sh

FLAVOURED = {"scripts/a": sh("echo $FLAVOUR > /flavour"), "tags.json": {"Flavour": "$FLAVOUR"}}


def problems(site, *streams, **variables):
    return [str(problem) for problem in resolve_graph(site.load(), Request(streams, variables)).problems]


def labels(site, *streams, **variables):
    return [node.label for node in resolve_graph(site.load(), Request(streams, variables)).nodes]


def test_parents_come_first_and_are_shared(site):
    site.stream("base")
    site.stream("b", source="base")
    site.stream("a", source="${UP[-0:1]}")
    assert labels(site, "b", "a", UP="base-x") == [TINY, "base", "a", "b"]


def test_an_unknown_parent_is_named_with_a_guess(site):
    site.stream("app", source="bootstrap/tinny")
    assert problems(site, "app") == [
        'manifests/app/manifest:2: SourceImage "bootstrap/tinny" is not a stream\n'
        '  hint: did you mean "bootstrap/tiny"?'
    ]


def test_a_cycle_is_named_without_the_stream_that_leads_into_it(site):
    for name, source in {"app": "c", "c": "b", "b": "c"}.items():
        site.stream(name, source=source)
    [problem] = problems(site, "app")
    assert "cycle: b → c → b" in problem


def test_a_chain_has_a_longest_length(site):
    for number in range(MAX_CHAIN + 1):
        site.stream(f"s{number}", source=f"s{number - 1}" if number else TINY)
    assert f"over {MAX_CHAIN} streams long" in problems(site, f"s{MAX_CHAIN}")[0]


def test_every_problem_of_the_chain_is_reported_before_anything_runs(site):
    site.stream("base", {"filter": "(\n"})
    site.stream("app", {"filter": "", "filter.add": ""}, source="base", FilterLines="/not/a/list")
    with pytest.raises(InvalidProjectError) as caught:
        site.attempt("app", "nothing")
    assert {problem.location and problem.location.path for problem in caught.value.problems} == {
        *("manifests/app/filter.add", "manifests/app/manifest", "manifests/base/filter", None)
    }
    assert list(site.store.images()) == []


def test_children_get_their_own_variants_and_keep_them(site):
    site.stream("base", FLAVOURED)
    for name in ("red", "blue"):
        site.stream(name, source="base", SourceImageBuildVariables={"FLAVOUR": "$IMAGE_STREAM"})
    run = site.build("red", "blue", "base")
    assert set(run.statuses) == {TINY, "base", "base[FLAVOUR=red]", "base[FLAVOUR=blue]", "red", "blue"}
    assert [site.image(name).text("/flavour") for name in ("red", "blue", "base")] == [
        "red\n",
        "blue\n",
        "\n",
    ]
    assert set(site.build("red", "blue", "base").statuses.values()) == {Status.CURRENT}


def test_a_request_variable_reaches_only_the_parents_that_name_it(site):
    site.stream("top", FLAVOURED)
    site.stream("middle", {"scripts/a": sh("env > /env")}, source="top")
    site.stream("app", source="middle")
    site.build("app", variables={"FLAVOUR": "requested"})
    assert site.image("app").text("/flavour") == "requested\n"
    assert "FLAVOUR" not in site.image("app").text("/env")
    assert site.image(TINY).record.variables == {}


def test_the_request_overrides_source_image_build_variables(site):
    site.stream("base", FLAVOURED)
    site.stream("app", source="base", SourceImageBuildVariables={"FLAVOUR": "default"})
    site.build("app", variables={"FLAVOUR": "requested"})
    assert site.image("app").text("/flavour") == "requested\n"


def test_requested_parents_are_not_built_twice_for_a_variable_that_they_ignore(site):
    site.stream("app")
    assert labels(site, "app", TINY, UNUSED="1") == [TINY, "app"]


def test_tags_to_match_find_a_stored_variant(site):
    site.stream("base", FLAVOURED)
    site.stream(
        "app", source="base", SourceImageTagsToMatch={"Flavour": ["mint", "lime"], "Other": ["$UNSET"]}
    )
    [problem] = problems(site, "app")
    assert "wants base with Flavour = mint or lime, but it would have no tag Flavour" in problem
    for flavour in ("lime", "plum"):
        site.build("base", variables={"FLAVOUR": flavour})
    assert site.build("app").statuses["base"] is Status.CURRENT
    assert site.image("app").text("/flavour") == "lime\n"


def test_a_streams_name_means_the_variant_that_was_last_asked_for(site):
    site.stream("base", FLAVOURED)
    for flavour in ("lime", "plum", "lime"):
        site.build("base", variables={"FLAVOUR": flavour})
        assert site.image("base").text("/flavour") == f"{flavour}\n"


def test_an_edited_parent_is_built_first(site):
    site.stream("base", {"files/a": "1"})
    site.stream("app", source="base")
    site.build("app")
    site.edit("base", {"files/a": "2"})
    assert site.build("app").statuses == {TINY: Status.CURRENT, "base": Status.BUILT, "app": Status.BUILT}
    assert site.image("app").text("/a") == "2"
    assert site.image("app").record.source_image == site.image("base").record.name
