import sys
from typing import Any

import click

from imaginator.cli.invocation import Invocation
from imaginator.cli.parameters import Name, json_option
from imaginator.cli.views.differences import file_line, hunk_lines, item_line, service_lines, totals_line
from imaginator.cli.views.text import answer, answer_json, say
from imaginator.image.browsing import lossless
from imaginator.image.comparison import file_differences, record_differences, text_difference, totals_of
from imaginator.patch.apply.triggers import fired_by_move, restarts_for


@click.command()
@click.argument("old_image", type=Name(), metavar="A")
@click.argument("new_image", type=Name(), metavar="B")
@click.option("--text", is_flag=True, help="Show how small text files differ.")
@click.option("--mtimes", is_flag=True, help="Count a changed mtime as a difference.")
@click.option("--exit-code", is_flag=True, help="Exit with 1 if the images differ.")
@json_option
@click.pass_obj
def diff(
    invocation: Invocation,
    old_image: str,
    new_image: str,
    text: bool,
    mtimes: bool,
    exit_code: bool,
    as_json: bool,
) -> None:
    """Show what changes from image A to image B, and which services a patch would restart.

    \b
    Example:
      imaginator diff base/debian-12 app/web --text
    """
    with invocation.store() as store:
        old, new = store.find(old_image), store.find(new_image)
        before, after = store.tree(old), store.tree(new)
        sections = record_differences(old, new)
        files = list(file_differences(before, after, mtimes=mtimes))
        differs = bool(files) or any(sections.values())
        totals = totals_of(old, new, sections["packages"], files)
        fired = fired_by_move(old, new, after, files)
        restarts, reboot = restarts_for(fired, new, after), any(trigger.do_reboot for trigger in fired)
        texts = (text_difference(before, after, file) if text else None for file in files)
        if as_json:
            report: dict[str, Any] = {"old": old.name, "new": new.name, "differs": differs}
            report["totals"] = totals._asdict()
            report |= {title: [item.to_json() for item in items] for title, items in sections.items()}
            report["files"] = [
                file.to_json() | {"text": hunks and lossless(hunks)}
                for file, hunks in zip(files, texts, strict=True)
            ]
            answer_json(report | {"services": [restart.to_json() for restart in restarts], "reboot": reboot})
        else:
            if differs:
                answer(totals_line(totals))
            for title, items in sections.items():
                if items:
                    answer("\n  ".join([f"{title.replace('_', ' ')}:", *map(item_line, items)]))
            if files:
                answer("files:")
            for file, hunks in zip(files, texts, strict=True):
                answer("\n    ".join([f"  {file_line(file)}", *(hunk_lines(hunks) if hunks else ())]))
            if lines := service_lines(restarts, reboot):
                answer("\n  ".join(["services:", *lines]))
            if not differs:
                say("no differences" + ("" if old.digest == new.digest else ", except in mtimes"))
    if exit_code and differs:
        sys.stdout.flush()
        click.get_current_context().exit(1)
