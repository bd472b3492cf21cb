"""A directory, or a prefix on moto's S3 server, for a target to lie in."""

import json

import pytest

KINDS = ["directory", pytest.param("s3", marks=pytest.mark.extended)]


def recorded_removals(storage):
    """Each with its time, oldest first."""
    notes = [json.loads(storage.get(file.name)) for file in storage.list(".imaginator/pruned")]
    return [release | {"time": note["time"]} for note in notes for release in note["releases"]]
