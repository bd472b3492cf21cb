"""Checks a file against its signed provenance."""

import json
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from imaginator.deadline import Deadline
from imaginator.export.provenance import envelope
from imaginator.export.provenance.statement import BUILD_TYPE, IMAGE_URI, PREDICATE_TYPE, STATEMENT_TYPE


class VerifiedProvenance(NamedTuple):
    statement: dict[str, Any]
    facts: list[tuple[str, str]]
    """What the statement says, for people."""


def verify(file: Path, public_key: Path, provenance: Path | None, deadline: Deadline) -> VerifiedProvenance:
    """The file may have been renamed: only its digest counts."""
    path = provenance or envelope.envelope_beside(file)
    payload = envelope.opened(path, envelope.read_public_key(public_key))
    try:
        statement = json.loads(payload)
        if (statement["_type"], statement["predicateType"]) != (STATEMENT_TYPE, PREDICATE_TYPE):
            raise envelope.ProvenanceError(
                f"{path} is signed, but is not SLSA provenance v1 in an in-toto Statement v1"
            )
        digests = [subject["digest"].get("sha256") for subject in statement["subject"]]
        facts = _facts(statement["predicate"])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise envelope.ProvenanceError(f"{path} is signed, but its statement is malformed") from error
    try:
        digest = envelope.sha256_of(file, deadline)
    except OSError as error:
        raise envelope.ProvenanceError(f"cannot read {file}: {error.strerror or error}") from error
    if digest not in digests:
        raise envelope.ProvenanceError(
            f"{file} is not the file that was signed: its SHA-256 is {digest}, "
            f"and {path} has {', '.join(map(str, digests)) or 'none'}",
            hint="it was changed or damaged, or exported again without --sign",
        )
    return VerifiedProvenance(statement, [("sha256", digest), *facts])


def _facts(predicate: dict[str, Any]) -> list[tuple[str, str]]:
    build = predicate["buildDefinition"]
    if build["buildType"] != BUILD_TYPE:
        return [("build type", str(build["buildType"]))]
    facts = [("format", build["externalParameters"]["format"])]
    for image in build["externalParameters"]["images"]:
        facts += [("image", f"{image['name']} ({image['architecture']})"), ("tree", image["tree"])]
        facts.append(("parent", image["parent"] or "none"))
        if manifest := image["manifest"]:
            branch = f" on {manifest['branch']}" if manifest["branch"] else ""
            changes = ", with uncommitted changes" if manifest["dirty"] else ""
            facts.append(("manifest", manifest["url"] or "a checkout with no remote"))
            facts.append(("commit", f"{manifest['commit']}{branch}{changes}"))
        else:
            facts.append(("manifest", "not from git"))
        facts += [("variable", f"{name}={value}") for name, value in image["variables"].items()]
    for each in build["resolvedDependencies"]:
        if each.get("name") == "copy" and "digest" in each:
            facts.append(("copied from", unquote(each["uri"].removeprefix(IMAGE_URI))))
        elif each.get("name") == "download" and "digest" in each:
            facts.append(("download", each.get("uri") or each["annotations"]["path"]))
    packages = sum(each.get("uri", "").startswith("pkg:") for each in build["resolvedDependencies"])
    facts += [("packages", packages), ("built", predicate["runDetails"]["metadata"]["finishedOn"])]
    return [(label, str(value)) for label, value in facts]
