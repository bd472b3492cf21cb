import click

from imaginator.cli.views.text import answer_json

SCHEMA_KINDS = (
    "manifest",
    "settings",
    "bootstrap",
    "streams",
    "triggers",
    "computed-files",
    "tags",
    "owners",
    "lock",
)


@click.command()
@click.argument("kind", type=click.Choice(SCHEMA_KINDS), default="manifest", metavar="[KIND]")
def schema(kind: str) -> None:
    """Print the JSON Schema of a kind of file, for an editor.

    KIND is manifest (the default), settings, bootstrap, streams, triggers, computed-files, tags,
    owners or lock.

    \b
    Example:
      imaginator schema manifest > manifest.schema.json
    """
    from imaginator.manifest.reading.validation import load_schema

    # Many editors know no later draft, and the schemas use no keyword that it lacks.
    answer_json({**load_schema(kind), "$schema": "http://json-schema.org/draft-07/schema#"})
