from typing import Any

import click

from imaginator import api
from imaginator.cli.build_options import BuildOptions, choice_options, pull_from_option, request_options
from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import json_option
from imaginator.cli.views.choice import open_view
from imaginator.cli.views.plain import Verbosity
from imaginator.cli.views.text import answer, answer_json, count
from imaginator.engine.plan import Forecast


@click.command()
@choice_options
@request_options
@pull_from_option
@click.option("--offline", is_flag=True, help="Answer from the project and the store alone.")
@json_option
@click.pass_obj
def plan(invocation: Invocation, /, offline: bool, as_json: bool, **given: Any) -> None:
    """Say what would be built and why: for every stream, if none is named.

    It builds nothing. It does check the package repositories for streams that are past their age, and for
    those that have a lock.

    \b
    Example:
      imaginator plan app/web
    """
    options = BuildOptions(**given)
    if not (options.names or options.auto or options.changed_since is not None):
        options = options._replace(everything=True)
    options.check()
    project = invocation.project(offline=offline)
    with invocation.store() as store, open_view(Verbosity.ALL_OUTPUT, as_json=invocation.logs_json) as view:
        request = options.request(invocation, project, store)
        forecasts = api.plan(project, store, request, view)
    if as_json:
        answer_json([_fields(forecast) for forecast in forecasts])
        return
    width = max((len(forecast.stream) for forecast in forecasts), default=0)
    for forecast in forecasts:
        why = ": ".join(filter(None, [forecast.step, forecast.reason])) or forecast.image
        answer(f"{_action(forecast):7}  {forecast.stream:{width}}  {why}")
        notes = [f"{step}: would be replayed" for step in forecast.replayed]
        notes += [f"its lock is behind: {update}" for update in forecast.lock_updates]
        notes += [f"not updated ({update.reason}): {update}" for update in forecast.missed_updates]
        for note in filter(None, [*notes, forecast.doubt]):
            answer(f"{'':{width + 11}}{note}")
    to_build = sum(forecast.reason is not None for forecast in forecasts)
    answer(f"{to_build} of {count(len(forecasts), 'stream')} would be built")


def _action(forecast: Forecast) -> str:
    return "build" if forecast.reason else "pull" if forecast.is_pulled else "current"


def _fields(forecast: Forecast) -> dict[str, Any]:
    updates = [update._asdict() for update in forecast.lock_updates]
    missed = [update._asdict() for update in forecast.missed_updates]
    return {
        "action": _action(forecast),
        **forecast._asdict(),
        "lock_updates": updates,
        "missed_updates": missed,
    }
