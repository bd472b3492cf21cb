import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Name
from imaginator.cli.views.text import answer_content
from imaginator.errors import ImageNotFoundError


@click.command()
@click.argument("image", type=Name())
@click.option("--failed", is_flag=True, help="Take IMAGE as a stream, and print the log of its last failure.")
@click.pass_obj
def log(invocation: Invocation, image: str, failed: bool) -> None:
    """Print the log of the build that made an image.

    \b
    Example:
      imaginator log app/web
      imaginator log --failed app/web
    """
    with invocation.store() as store:
        if not failed and store.newest(image) is None and store.failure_log(image) is not None:
            hint = f"`imaginator log --failed {image}` says why"
            raise ImageNotFoundError(f'"{image}" has no image, and its last build failed', hint)
        chunks = store.failure_log(image) if failed else store.log(store.find_even_retired(image)[0])
        if chunks is None:
            raise ImageNotFoundError(f'no build of "{image}" has failed')
        answer_content(chunks)
