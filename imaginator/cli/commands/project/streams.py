import click

from imaginator.cli.commands.project.validate import report_problems
from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import arch_option, json_option
from imaginator.cli.views.text import answer_json, answer_table, say
from imaginator.manifest.model import Bootstrap, Manifest


@click.command()
@arch_option
@json_option
@click.pass_obj
def streams(invocation: Invocation, arch: str | None, as_json: bool) -> None:
    """List the project's streams, each with its source and newest image.

    \b
    Example:
      imaginator streams
    """
    project, rows = invocation.project().seen_with(arch, {}), []
    report_problems(
        [*project.problems, *(problem._replace(warning=True) for problem in project.discovery_problems())]
    )
    with invocation.store() as store:
        for name in project.stream_names():
            stream, problems, *_ = project.load(name)
            newest = store.newest(name)
            rows.append(
                {
                    "name": name,
                    "bootstrap": isinstance(stream, Bootstrap),
                    "source_image": stream.source.stream if isinstance(stream, Manifest) else None,
                    "valid": all(problem.warning for problem in problems),
                    "image": newest and newest.name,
                }
            )
    if as_json:
        answer_json(rows)
    elif rows:
        table = [
            [str(row[key] or "-") for key in ("name", "source_image", "image")]
            + ["" if row["valid"] else "invalid"]
            for row in rows
        ]
        answer_table([["STREAM", "SOURCE", "NEWEST IMAGE", ""], *table])
    else:
        say(f"{project.root} has no streams")
