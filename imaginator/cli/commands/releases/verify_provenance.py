from pathlib import Path

import click

from imaginator.cli.views.text import answer, answer_json, answer_table
from imaginator.deadline import Deadline


@click.command("verify-provenance")
@click.argument("file", type=Path)
@click.option("--key", type=Path, required=True, metavar="PUBLIC", help="The signer's public key, as PEM.")
@click.option("--provenance", type=Path, metavar="PATH", help="Default: FILE.intoto.jsonl.")
@click.option("--json", "as_json", is_flag=True, help="Print the whole statement.")
def verify_provenance(file: Path, key: Path, provenance: Path | None, as_json: bool) -> None:
    """Check an exported file against its signed provenance, and show where it came from.

    \b
    Example:
      imaginator verify-provenance web.tar.zst --key key.pub
    """
    from imaginator.export.provenance.verification import verify

    verified = verify(file, key, provenance, Deadline())
    if as_json:
        answer_json(verified.statement)
    else:
        answer(f"{file} is as the holder of {key} signed it")
        answer_table([(label, value.replace("\n", "\\n")) for label, value in verified.facts])
