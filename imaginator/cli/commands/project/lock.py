from typing import Any

import click

from imaginator.cli.build_options import BuildOptions, exit_if_failed, request_options, work_options
from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import verbose_option
from imaginator.cli.views.choice import open_view
from imaginator.cli.views.plain import Verbosity
from imaginator.cli.views.text import answer
from imaginator.engine.lockfile import lock as write_locks


@click.command()
@request_options
@work_options
@verbose_option
@click.pass_obj
def lock(invocation: Invocation, /, verbose: bool, **given: Any) -> None:
    """Build a stream with today's packages, and write their versions to a file to commit.

    From then on, its chain is built with exactly those. Run it again to move on, or delete the file.

    \b
    Example:
      imaginator lock app/web
    """
    options = BuildOptions(**given)
    if not options.names:
        raise click.UsageError("name a stream to lock")
    options.check()
    verbosity = Verbosity.ALL_OUTPUT if verbose else Verbosity.STEPS
    project = invocation.project()
    with invocation.store(create=True) as store, open_view(verbosity, as_json=invocation.logs_json) as view:
        request = options.request(invocation, project, store)
        locked = write_locks(project, store, invocation.cache_directory, request, view)
    for path, changes in locked.changes.items():
        answer(str(path).removeprefix(f"{project.root}/"))
        for change in changes:
            answer(f"  {change}")
    exit_if_failed(locked.run)
