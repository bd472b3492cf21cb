import json

import pytest

from imaginator.image.patching import ComputedFile, Trigger
from imaginator.image.record import Donor, Downloaded, Origin, Owners, Package, Record
from tests.trees import draft_of, sample_tree, tree_of

PLAIN = draft_of(tree_of({}))
FULL = Record(
    stream="team/app",
    root=sample_tree().root,
    arch="arm64",
    source_image="base/2024-01-01:00:00:00",
    tags={"a": "é"},
    filter=(),
    triggers=(Trigger("nginx", ("/etc/.*",), True, True, True, "10"),),
    computed_files=(ComputedFile("/etc/issue", "server:1"),),
    packages=(Package("bash", "5.2", 7),),
    requested_packages=("bash",),
    owners=Owners(("ann",), ("ops",)),
    extra={"Notes": [1, None]},
    variables={"K": "V"},
    variant="v",
    inputs="abc",
    confirmed=1_700_000_000.25,
    origin=Origin("https://git.example/images", "main", "1f" * 20, True),
    trial="branch topic",
    name="team/app/2023-11-14:22:13:20",
    created=1_700_000_000,
    log=bytes(range(32)),
    evidence="[1]",
    downloads=(Downloaded("https://files.example/tool", "0f" * 32, "/opt/tool"),),
    copied_from=(Donor("build/2024-01-01:00:00:00", "1e" * 32),),
)


@pytest.mark.parametrize("record", [PLAIN, FULL])
def test_a_record_survives_json(record):
    assert Record.from_json(json.loads(json.dumps(record.to_json()))) == record


def test_json_has_the_manifests_key_names_and_utc_times():
    fields = FULL.to_json()
    assert (fields["created"], fields["digest"]) == ("2023-11-14T22:13:20Z", sample_tree().digest.hex())
    assert fields["computed_files"] == [{"Filename": "/etc/issue", "Source": "server:1"}]
    assert fields["packages"] == [{"name": "bash", "version": "5.2", "size": 7}]
    assert (fields["filter"], PLAIN.to_json()["filter"]) == ([], None)


@pytest.mark.parametrize("field", Record._fields)
def test_only_when_and_how_it_was_made_do_not_make_another_image(field):
    changed = PLAIN._replace(**{field: getattr(FULL, field)})
    assert changed != PLAIN
    assert changed.is_same_image(PLAIN) is (
        field
        in {"inputs", "confirmed", "origin", "trial", "name", "created", "log", "evidence", "copied_from"}
    )


def test_a_record_without_an_origin_key_still_reads():
    fields = FULL.to_json()
    del fields["origin"]
    assert Record.from_json(fields) == FULL._replace(origin=None)
