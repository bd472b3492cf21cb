import itertools
import random
import re

import pytest

from imaginator.server.pages.graph import Drawing
from imaginator.server.pages.text import columns
from imaginator.server.status.overview import Condition, StreamState


def drawing_of(parents):
    streams = {
        name: StreamState.model_construct(name=name, parent=parent, state=Condition.CURRENT)
        for name, parent in sorted(parents.items())
    }
    return Drawing(streams, streams)


def assert_is_tidy(drawing, parents):
    assert drawing.boxes.keys() == parents.keys()
    for box in drawing.boxes.values():
        assert 0 < box.x < drawing.width - drawing.box_width
        assert 0 < box.y < drawing.height - drawing.box_height
    for one, other in itertools.combinations(drawing.boxes.values(), 2):
        assert abs(one.x - other.x) > drawing.box_width or abs(one.y - other.y) > drawing.box_height


def drawn_parents(drawing):
    """As a reader finds them: along the edge that ends at a box, or at the frame around it."""
    middle = drawing.box_height // 2
    starts = {(box.x + drawing.box_width, box.y + middle): name for name, box in drawing.boxes.items()}
    found = dict.fromkeys(drawing.boxes)
    for edge in drawing.edges:
        x, y, *rest = map(int, re.findall(r"\d+", edge))
        turn = re.search(r"V(\d+)", edge)
        end = rest[-1], (int(turn[1]) + 8 if turn else y)
        frame = next((it for it in drawing.frames if it.x == end[0] and 0 < end[1] - it.y < it.height), None)
        for name, box in drawing.boxes.items():
            is_framed = frame and 0 < box.x - frame.x < frame.width and 0 < box.y - frame.y < frame.height
            if is_framed or (box.x, box.y + middle) == end:
                found[name] = starts[x, y]
    return found


@pytest.mark.parametrize("seed", range(30))
def test_no_boxes_overlap_and_each_edge_leads_from_the_parent(seed):
    chance, parents = random.Random(seed), {}
    for number in range(chance.choice([1, 12, 40, 150])):
        elders = list(parents)[: chance.choice([2, 8, 200])]
        parents[f"{'x' * chance.randrange(50)}/{number}"] = chance.choice([None, *elders * 3])
    drawing = drawing_of(parents)
    assert_is_tidy(drawing, parents)
    assert drawn_parents(drawing) == parents


def test_500_children_fit_the_width_of_a_page_and_a_few_screens():
    drawing = drawing_of({"base": None} | {f"app/service-{number}": "base" for number in range(500)})
    assert drawing.width <= 1180
    assert drawing.height < 3500


@pytest.mark.parametrize(
    "name",
    [
        "team-{team}/platform/observability/metrics-collector-{number}",
        "platform/team-{team}-of-the-company/service-{number}/production-eu-west-1-debian-12-amd64",
        "{team}" + "x" * 60 + "{number}" + "y" * 60,
        "日本語{team}" + "版" * 30 + "{number}" + "版" * 30,
    ],
)
def test_500_long_names_have_500_labels(name):
    names = [name.format(team=team, number=number) for team in range(20) for number in range(25)]
    labels = {box.label for box in drawing_of(dict.fromkeys(names)).boxes.values()}
    assert len(labels) == 500
    assert max(map(columns, labels)) <= 32


def test_a_label_shows_where_its_name_differs():
    names = [f"teams/{team}/platform/observability/metrics-collector" for team in ("payments", "search")]
    labels = [box.label for box in drawing_of(dict.fromkeys(names)).boxes.values()]
    assert labels == ["…payments…metrics-collector", "…search…metrics-collector"]


def test_500_long_names_stand_in_two_columns_and_need_no_numbers():
    names = [
        f"teams/t{team}/platform/service-{it}/production-eu-west" for team in range(10) for it in range(50)
    ]
    drawing = drawing_of({"root": None, "base": "root"} | dict.fromkeys(names, "base"))
    assert drawing.width <= 1180
    assert len({drawing.boxes[name].x for name in names}) == 2
    assert not [box.label for box in drawing.boxes.values() if "#" in box.label]


@pytest.mark.parametrize(
    "parents",
    [
        {"a": "b", "b": "a", "c": "a", "self": "self", "orphan": "gone"},
        {f"s{number}": f"s{number + 1}" for number in range(1100)},
    ],
    ids=["rings", "a chain deeper than the stack"],
)
def test_every_stream_is_drawn(parents):
    assert_is_tidy(drawing_of(parents), parents)


def test_a_stream_that_is_copied_from_is_drawn_with_an_edge_to_the_copier():
    state = {"parent": "base", "state": Condition.CURRENT}
    streams = {name: StreamState.model_construct(name=name, **state) for name in (*"abcdef", "tools")}
    streams["base"] = StreamState.model_construct(name="base", parent=None)
    streams["app"] = StreamState.model_construct(name="app", copies_from=("tools",), **state)
    assert Drawing(streams, ["app"]).boxes.keys() == {"base", "app", "tools"}
    drawing = Drawing(streams, streams)
    rows = [box.y for box in drawing.boxes.values() if box.stream.parent]
    assert [rows.count(drawing.boxes[name].y) for name in ("app", "tools")] == [1, 1]
    [curve] = drawing.copies
    start, *_, end, _ = map(int, re.findall(r"\d+", curve))
    assert (start, end) == (drawing.boxes["tools"].x + drawing.box_width,) * 2
