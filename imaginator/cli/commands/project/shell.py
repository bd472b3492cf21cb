import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Name, runtime_option
from imaginator.cli.views.choice import open_view
from imaginator.cli.views.plain import Verbosity
from imaginator.engine.shell import shell_in_image


@click.command(context_settings={"allow_interspersed_args": False})
@runtime_option
@click.argument("image", type=Name())
@click.argument("argv", metavar="[COMMAND]...", nargs=-1)
@click.pass_obj
def shell(invocation: Invocation, runtime: str | None, image: str, argv: tuple[str, ...]) -> None:
    """Open a shell in an image, or run a command there. Nothing that it changes is kept.

    It exits with the command's status.

    \b
    Example:
      imaginator shell app/web
      imaginator shell app/web nginx -t
    """
    argv = argv[1:] if argv[:1] == ("--",) else argv
    with invocation.store() as store, open_view(Verbosity.ALL_OUTPUT, as_json=invocation.logs_json) as view:
        record = store.find(image)
        status = shell_in_image(
            invocation.project(), store, invocation.cache_directory, record, argv, runtime, view
        )
    click.get_current_context().exit(status)
