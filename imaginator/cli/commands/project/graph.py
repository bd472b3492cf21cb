"""Draws the graph. A node comes after all that it needs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import click

from imaginator.cli.build_options import BuildOptions, stream_options
from imaginator.cli.commands.project.validate import checked_graph, report_problems
from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import json_option
from imaginator.cli.views.text import answer, answer_json
from imaginator.engine.graph.graph import parents_of
from imaginator.engine.graph.node import Node
from imaginator.engine.graph.ordering import parents_first
from imaginator.memo import Memo


def _donors(node: Node) -> list[Node]:
    return list(dict.fromkeys(node.donors))


def _text(nodes: Sequence[Node]) -> Iterator[str]:
    by_label = {node.label: node for node in nodes}
    nodes = (
        [by_label[label] for label in parents_first(parents_of(nodes), Memo())]
        if any(node.donors for node in nodes)
        else nodes
    )
    last_children = {node.parent: node for node in nodes}
    indents: dict[Node, str] = {}
    for node in nodes:
        copies = f" (copies from {', '.join(it.label for it in _donors(node))})" if node.donors else ""
        if node.parent is None:
            indents[node] = ""
            yield node.label
        else:
            branch, below = ("└─ ", "   ") if last_children[node.parent] is node else ("├─ ", "│  ")
            indents[node] = indents[node.parent] + below
            yield indents[node.parent] + branch + node.label + copies


def _dot(nodes: Sequence[Node]) -> Iterator[str]:
    def quoted(node: Node) -> str:
        return '"' + node.label.replace("\\", "\\\\").replace('"', '\\"') + '"'

    yield "digraph streams {"
    yield "  rankdir=LR;"
    for node in nodes:
        yield f"  {quoted(node.parent)} -> {quoted(node)};" if node.parent else f"  {quoted(node)};"
        yield from (f"  {quoted(donor)} -> {quoted(node)} [style=dashed];" for donor in _donors(node))
    yield "}"


def _mermaid(nodes: Sequence[Node]) -> Iterator[str]:
    numbers = {node: number for number, node in enumerate(nodes)}
    yield "flowchart LR"
    for node in nodes:
        label = "".join(c if c.isalnum() or c in "/.+-_=, " else f"#{ord(c)};" for c in node.label)
        arrow = f"n{numbers[node.parent]} --> " if node.parent else ""
        yield f'  {arrow}n{numbers[node]}["{label}"]'
        yield from (f"  n{numbers[donor]} -.-> n{numbers[node]}" for donor in _donors(node))


DRAWINGS: dict[str, Callable[[Sequence[Node]], Iterator[str]]] = {
    "text": _text,
    "dot": _dot,
    "mermaid": _mermaid,
}


@click.command()
@stream_options
@click.option("--format", "form", type=click.Choice([*DRAWINGS, "json"]), default="text", show_default=True)
@json_option
@click.pass_obj
def graph(invocation: Invocation, /, form: str, as_json: bool, **options: Any) -> None:
    """Draw the chains of streams: all of them, if none is named.

    \b
    Example:
      imaginator graph --format dot | dot -Tsvg > streams.svg
    """
    resolved = checked_graph(invocation, BuildOptions(**options))
    report_problems(list(resolved.problems))
    if as_json or form == "json":
        nodes = [
            {
                "label": node.label,
                "stream": node.name,
                "parent": node.parent and node.parent.label,
                "copies_from": [donor.label for donor in _donors(node)],
                "variables": dict(node.requested_variables),
                "ref": node.ref or None,
                "imported": node.image and node.image.name,
            }
            for node in resolved.nodes
        ]
        answer_json({"nodes": nodes})
    else:
        for line in DRAWINGS[form](resolved.nodes):
            answer(line)
