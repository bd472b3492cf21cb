from typing import Any

import click

from imaginator.cli.build_options import BuildOptions, stream_options
from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import json_option
from imaginator.cli.views.text import answer, answer_json, count, say
from imaginator.engine.graph.graph import Graph, all_streams, resolve_graph
from imaginator.engine.request import Request
from imaginator.engine.secrets.secret_checks import missing_secrets
from imaginator.errors import InvalidProjectError, Problem


@click.command()
@stream_options
@click.option("--strict", is_flag=True, help="Count warnings as errors.")
@json_option
@click.pass_obj
def validate(invocation: Invocation, /, strict: bool, as_json: bool, **given: Any) -> None:
    """Check streams and their chains: all of them, if none is named.

    \b
    Example:
      imaginator validate --strict
    """
    resolved = checked_graph(invocation, BuildOptions(**given))
    problems = [problem._replace(warning=problem.warning and not strict) for problem in resolved.problems]
    valid = all(problem.warning for problem in problems)
    if as_json:
        answer_json({"valid": valid, "problems": [problem.to_json() for problem in problems]})
        click.get_current_context().exit(0 if valid else InvalidProjectError(problems).exit_status)
    report_problems(problems)
    answer(f"{count(len({node.name for node in resolved.nodes}), 'stream')} valid")


def checked_graph(invocation: Invocation, options: BuildOptions) -> Graph:
    names, manifests = tuple(options.names), options.manifests()
    project = invocation.project().seen_with(options.arch, options.variables, manifests)
    request = Request(
        names or all_streams(project),
        options.variables,
        arch=options.arch,
        ref=options.ref,
        manifests=manifests,
    )
    with invocation.store() as store:
        resolved = resolve_graph(project, request, store, invocation.memo())
    undiscovered = () if names else project.discovery_problems()
    # Manifests can be checked by someone who has no secrets.
    missing = missing_secrets(resolved.nodes, project.secrets) if invocation.variables_file else ()
    return resolved._replace(problems=tuple(dict.fromkeys([*undiscovered, *resolved.problems, *missing])))


def report_problems(problems: list[Problem]) -> None:
    if not all(problem.warning for problem in problems):
        raise InvalidProjectError(problems)
    for warning in problems:
        say(str(warning))
