"""What `publish`, `resolve`, `promote` and `prune` share: the request, and the words of its report."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.views.meters import open_meters
from imaginator.cli.views.releases import report_failures
from imaginator.cli.views.text import answer, answer_json
from imaginator.deadline import Deadline
from imaginator.errors import ImaginatorError
from imaginator.publish.request import (
    Choices,
    FoundRelease,
    PublishFailure,
    PublishRequest,
    Release,
    Retirement,
)
from imaginator.publish.targets import find_target, root_for

_Result = TypeVar("_Result", Release, FoundRelease, Retirement)


def publish_request(
    invocation: Invocation, target: str, dry_run: bool = False, **choices: Any
) -> PublishRequest:
    project = functools.cache(lambda: invocation.checked_project(offline=True))
    found = find_target(target, lambda: project().settings.publish_targets)
    root = Path() if found.is_direct else root_for(found, project())
    return PublishRequest(
        (),
        found,
        invocation.cache_directory,
        Deadline(),
        dry_run=dry_run,
        choices=Choices(**choices),
        root=root,
    )


def carry_out(
    invocation: Invocation,
    request: PublishRequest,
    operation: Callable[[PublishRequest], Iterable[_Result | PublishFailure]],
    describe: Callable[[_Result], str],
    as_json: bool,
) -> list[_Result]:
    """What was done is shown even after an error."""
    results: list[_Result] = []
    failures: list[PublishFailure] = []
    has_ended = False
    try:
        with open_meters(as_json=invocation.logs_json) as progress:
            for result in operation(request._replace(progress=progress)):
                if isinstance(result, PublishFailure):
                    failures.append(result)
                    report_failures([result], progress)
                else:
                    results.append(result)
        has_ended = True
    finally:
        if as_json and (has_ended or results or failures):
            answer_json(
                {
                    "target": request.target.name,
                    "dry_run": request.dry_run,
                    "releases": [each.to_json() for each in results],
                    "failures": [each.to_json() for each in failures],
                }
            )
        elif results:
            answer("\n".join(map(describe, results)))
    if failures:
        click.get_current_context().exit(ImaginatorError.exit_status)
    return results
