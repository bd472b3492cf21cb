import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from imaginator import api
from imaginator.cli.build_options import (
    BuildOptions,
    choice_options,
    exit_if_failed,
    pull_from_option,
    request_options,
    work_options,
)
from imaginator.cli.invocation import Invocation
from imaginator.cli.keys import sign_option, signer_of, trust_option
from imaginator.cli.parameters import Duration, verbose_option
from imaginator.cli.views.choice import open_view
from imaginator.cli.views.plain import Verbosity
from imaginator.cli.views.text import answer, count
from imaginator.deadline import Deadline
from imaginator.engine.progress.events import Event, RunFinished, StepFinished
from imaginator.engine.request import Request
from imaginator.errors import BuildError, Problem
from imaginator.manifest.project.project import Project
from imaginator.store.store import Store

if TYPE_CHECKING:
    from imaginator.store.journals.signatures import JournalSigner

_DIFFERS = 3


@click.command()
@choice_options
@request_options
@work_options
@click.option(
    "--expires-in", type=Duration(), help="When gc may remove the images. Default: never, but see --auto."
)
@pull_from_option
@click.option(
    "--check-cache", is_flag=True, help="Run the steps that would be reused. Exit 3 if any differs."
)
@trust_option
@click.option("--push", "push_urls", metavar="URL", multiple=True, help="Copy the results to this remote.")
@sign_option
@click.option(
    "--trial/--no-trial",
    default=None,
    help="Whether followers pass its images over. Default: with --var, --ref, --manifest or on a branch.",
)
@click.option("--publish", is_flag=True, help="Publish each image to the targets that its manifest names.")
@click.option("--server", metavar="URL", help="Have this server build. IMAGINATOR_TOKEN says who asks.")
@click.option("--shell-on-failure", is_flag=True, help="Open a shell where a step fails.")
@verbose_option
@click.option("-q", "--quiet", is_flag=True, help="Report failures only.")
@click.pass_obj
def build(
    invocation: Invocation,
    /,
    verbose: bool,
    quiet: bool,
    push_urls: Sequence[str],
    publish: bool,
    server: str | None,
    signing_key: Path | None,
    **given: Any,
) -> None:
    """Make streams current, parents first, and print the names of their images.

    Off a terminal, --auto reports only new images and failures, so that cron sends no mail when there are
    neither. Its images expire after twice the maximum source age.

    \b
    Example:
      imaginator build app/web
      imaginator build --changed-since origin/main
      imaginator build --auto --publish
    """
    options = BuildOptions(**given)
    options.check()
    unattended = options.auto and not sys.stderr.isatty()
    verbosity = Verbosity.FAILURES if quiet else Verbosity.NEWS if unattended else Verbosity.STEPS
    verbosity = Verbosity.ALL_OUTPUT if verbose else verbosity
    prints_images = verbose or not unattended
    if server is not None:
        from imaginator.cli.build_on_server import build_on_server

        build_on_server(server, invocation, options, verbosity, prints_images=prints_images)
        return
    if signing_key and not push_urls:
        raise click.UsageError("--sign needs --push")
    project, signer = invocation.project(), signer_of(signing_key)
    if push_urls:
        from imaginator.store.remotes.backends.kinds import open_remote
        from imaginator.store.remotes.push.pushing import check_can_be_signed

        # A wrong URL is refused now, and not after the build.
        remotes = [open_remote(url, project.settings.dominator) for url in push_urls]
        check_can_be_signed(remotes if signer else ())
    differences: list[str] = []
    with invocation.store(create=True) as store:
        with open_view(verbosity, as_json=invocation.logs_json, live=not options.shell_on_failure) as view:
            request = options.request(invocation, project, store)

            def listen(event: Event) -> None:
                differences.extend(event.differences if isinstance(event, StepFinished) else ())
                view(event)

            finished = api.build(project, store, request, listen)
        images = [result.image for result in finished.results if result.requested and result.image]
        for image in images if prints_images else ():
            answer(image)
        all_published = not (push_urls or publish) or _deliver(
            invocation, project, request, store, finished, verbosity, push_urls, signer, publish=publish
        )
        if verbosity is Verbosity.NEWS:
            _warn_of_held_streams(invocation, store, images)
    exit_if_failed(finished)
    if not all_published:
        click.get_current_context().exit(BuildError.exit_status)
    if differences:
        click.get_current_context().exit(_DIFFERS)


def _warn_of_held_streams(invocation: Invocation, store: Store, images: Sequence[str]) -> None:
    """An unattended run shows few warnings, but this one means that followers get no updates."""
    for image in images:
        if store.has_journal(stream := image.rpartition("/")[0]):
            from imaginator.store.journals.following import why_held

            if held := why_held(store.journal(stream), store.find(image)):
                invocation.warn(Problem(None, held, warning=True))


def _deliver(
    invocation: Invocation,
    project: Project,
    request: Request,
    store: Store,
    finished: RunFinished,
    verbosity: Verbosity,
    push_urls: Sequence[str],
    signer: "JournalSigner | None",
    *,
    publish: bool,
) -> bool:
    """Returns whether all was published. A push's error is raised after the publishing."""
    from imaginator.cli.views.meters import open_meters
    from imaginator.cli.views.releases import describe_release, report_failures
    from imaginator.engine.run import records_to_push, records_to_release
    from imaginator.progress import Notice, only_urgent
    from imaginator.publish.automatic import push_then_publish
    from imaginator.publish.request import ReleaseStatus

    records = records_to_release(finished, store) if publish else ()
    is_chatty = verbosity >= Verbosity.STEPS
    with open_meters(as_json=invocation.logs_json) as meters:
        progress = meters if is_chatty else only_urgent(meters)
        push_error, (releases, errors) = push_then_publish(
            store,
            project.seen_with(request.arch, request.variables, request.manifests),
            invocation.cache_directory,
            progress,
            Deadline(),
            to_push=records_to_push(finished, store),
            urls=push_urls,
            signer=signer,
            to_publish=records,
            request_had_ref=bool(request.ref),
            pushed=lambda to: progress(Notice(f"{to.remote}: {count(len(to.copied), 'image')} pushed")),
        )
        for target, release in releases:
            if is_chatty or (verbosity is Verbosity.NEWS and release.status is ReleaseStatus.PUBLISHED):
                meters(Notice(f"{target}: {describe_release(release)}"))
        if records and not releases and not errors:
            progress(Notice("warning: nothing is published, since no manifest has PublishTo"))
        report_failures(errors, meters)
    if push_error:
        raise push_error
    return not errors
