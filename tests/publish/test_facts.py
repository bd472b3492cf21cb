import datetime

import pytest

from imaginator.image.record import Origin
from imaginator.publish.facts import Facts, MissingFactError
from imaginator.publish.request import Choices
from tests.publish.metal.stores import image


def test_the_manifest_overrides_os_release_and_a_choice_the_record():
    origin = Origin("", "topic", "ab" * 20, False)
    own = image(
        extra={"Release": {"OS": "firewall", "Modifiers": ["prod"]}, "AmiTags": {"A": "b"}}, origin=origin
    )
    facts, chosen = Facts(own), Facts(own, Choices(date=datetime.date(2020, 1, 1), branch="main"))

    assert (facts.need("OS"), facts.need("Version"), facts.modifiers, facts.extensions) == (
        "firewall",
        "19.10",
        ("prod",),
        (),
    )
    assert (facts.ami_tags, facts.commit) == ({"A": "b"}, origin.commit)
    assert [(str(each.date), each.branch) for each in (facts, chosen)] == [
        ("2019-10-18", "topic"),
        ("2020-01-01", "main"),
    ]


@pytest.mark.parametrize("key", ["OS", "Version", "Codename", "Flavour", "Platform", "Domain", "Commit"])
def test_a_missing_fact_names_its_key(key):
    with pytest.raises(MissingFactError, match=f"hint: set Release.{key} in its manifest"):
        Facts(image(files={"/etc/os-release": b""})).need(key)
