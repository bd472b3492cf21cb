import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import json_option, known_arch, runtime_option
from imaginator.cli.views.text import answer, answer_json
from imaginator.engine.doctor import CheckState, examine
from imaginator.errors import SandboxError


@click.command()
@runtime_option
@click.option(
    "--arch", metavar="ARCH", callback=known_arch, help="An architecture that must build, such as arm64."
)
@json_option
@click.pass_obj
def doctor(invocation: Invocation, runtime: str | None, arch: str | None, as_json: bool) -> None:
    """Check all that a build needs of this machine, and say how to mend what is missing.

    \b
    Example:
      imaginator doctor
    """
    checks = examine(invocation.store_directory, invocation.cache_directory, runtime, arch)
    can_build = all(check.state is not CheckState.FAULT for check in checks)
    if as_json:
        answer_json({"can_build": can_build, "checks": [check._asdict() for check in checks]})
    else:
        for check in checks:
            answer(f"{check.state:5}  {check.subject:10}  {check.finding}")
            if check.remedy:
                answer(f"{'':19}remedy: {check.remedy}")
        answer("this machine can build" if can_build else "this machine cannot build yet")
    click.get_current_context().exit(0 if can_build else SandboxError.exit_status)
