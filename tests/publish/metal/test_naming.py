import datetime
import random

import pytest

from imaginator.errors import UsageError
from imaginator.publish.metal.naming import Id, ReleaseFolder, major_minor, parse_folder, parse_id, slug
from imaginator.publish.metal.retention import expired

DAY = datetime.date(2019, 10, 18)


def test_the_examples_of_the_convention():
    place = ReleaseFolder("", "ubuntu", "19.10", DAY)

    assert (place.folder, str(place.id)) == ("ubuntu/19.10/20191018", "ubuntu-19.10.20191018")
    assert parse_id("ubuntu-19.10.20191018") == place.id
    assert parse_id("ubuntu-19.10") == Id("ubuntu", "19.10")
    assert parse_id("firewall-ubuntu-3.0").os == "firewall-ubuntu"
    assert (
        parse_id("ubuntu-20.04").series == parse_id("ubuntu-20.4").series != parse_id("ubuntu-20.40").series
    )
    assert parse_id("debian-12") == Id("debian", "12.0")


@pytest.mark.parametrize(
    "text",
    ["", "ubuntu", "-19.10", "ubuntu-19.10.1", "ubuntu-19.10.20191318", "debian-12.20240101", "../a-1"],
)
def test_what_is_no_id_is_refused(text):
    with pytest.raises(UsageError, match="is not the name of a release"):
        parse_id(text)


def test_versions_and_slugs():
    versions = {"12": "12.0", "20.04": "20.04", "3.19.1": "3.19", "sid": None, "9-beta": None}
    slugs = {"Feature/ABC_1": "feature-abc-1", "/a//b/": "a--b", "a" * 62 + "/b": "a" * 62, "é": ""}

    assert {version: major_minor(version) for version in versions} == versions
    assert {branch: slug(branch) for branch in slugs} == slugs


def test_names_and_folders_parse_back():
    chance = random.Random(7)
    for _ in range(1000):
        os = chance.choice("a1") + "".join(chance.choices("aZ19.-_", k=chance.randrange(8)))
        version = f"{chance.randrange(3000)}.{chance.randrange(20):0{chance.choice((1, 2))}}"
        branch = slug("".join(chance.choices("aB1/.é", k=chance.randrange(6))))
        place = ReleaseFolder(branch, os, version, DAY + datetime.timedelta(chance.randrange(9000)))

        assert parse_folder(place.folder) == place
        assert parse_id(str(place.id)) == place.id


def test_no_history_expires_a_protected_release_and_no_other_stays():
    chance, count = random.Random(8), 0
    for _ in range(300):
        places = [
            ReleaseFolder(
                chance.choice(("", "dev")),
                chance.choice(("ubuntu", "firewall")),
                chance.choice(("20.04", "20.4", "20.10")),
                DAY - datetime.timedelta(chance.randrange(-2, 30)),
            )
            for _ in range(chance.randrange(30))
        ]
        complete = [place for place in places if chance.random() < 0.8]
        used, days = [place for place in places if chance.random() < 0.2], chance.randrange(20)
        gone = expired(places, complete, [place.id for place in used], DAY, days * 86400)
        for place in places:
            kin = [each for each in places if (each.os, each.version[-1]) == (place.os, place.version[-1])]
            is_used = any(each in used and each.patch == place.patch for each in kin)
            is_followed = any(
                each in complete and each.branch == place.branch and each.patch > place.patch for each in kin
            )
            assert (place in gone) == (not is_used and is_followed and (DAY - place.patch).days > days)
        count += len(gone)
    assert count > 300
