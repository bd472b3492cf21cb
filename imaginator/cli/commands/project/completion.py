import sys
from pathlib import Path

import click
from click.shell_completion import get_completion_class


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that completes commands, streams, images and targets.

    \b
    Example:
      eval "$(imaginator completion bash)"
      imaginator completion fish > ~/.config/fish/completions/imaginator.fish
    """
    kind = get_completion_class(shell)
    assert kind
    sys.stdout.write(kind(context.find_root().command, {}, "imaginator", "_IMAGINATOR_COMPLETE").source())
    if shell == "bash":
        sys.stdout.write(Path(__file__).with_suffix(".sh").read_text())
