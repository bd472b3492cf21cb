import itertools
import random
from datetime import UTC, date, datetime

import pytest

from imaginator.manifest.names import ARCHITECTURES
from imaginator.publish.glance import properties
from imaginator.publish.glance.properties import Key, Query, describe, parse_query

DAY = date(2012, 4, 11)


def test_both_sets_are_those_of_the_proposals_examples():
    moment = datetime(2012, 4, 11, 14, 30, 59, tzinfo=UTC)
    assert describe("debian", "6.0.4", "amd64", moment, ["apache2", "mysql", "python", "mysql"]) == {
        "org.openstack__1__distro": "org.debian",
        "org.openstack__1__os_version": "6.0.4",
        "org.openstack__1__updated_at": "20120411T14:30Z",
        "org.openstack__1__packages": "apache2,mysql,python",
        "org.openstack__1__architecture": "x64",
        "os_distro": "debian",
        "os_version": "6.0.4",
        "architecture": "x86_64",
    }


def test_what_is_not_known_is_left_out():
    described = describe("firewall", "2.0", "amd64", DAY, [])
    assert described["org.openstack__1__updated_at"] == "20120411"
    assert not {"org.openstack__1__packages", "org.openstack__1__distro"} & described.keys()


@pytest.mark.parametrize(
    ("os", "domain"), [("ubuntu", "com.ubuntu"), ("rhel", "com.redhat"), ("centos", "org.centos")]
)
def test_a_distro_is_a_reversed_domain(os, domain):
    assert describe(os, "1", "amd64", DAY, [])["org.openstack__1__distro"] == domain


def test_architectures_have_the_suggested_names():
    described = [
        describe("debian", "1", arch, DAY, []) for arch in ("386", "amd64", "arm", "ppc64", "ppc64le")
    ]
    assert [each["org.openstack__1__architecture"] for each in described] == ["x86", "x64", "arm"] + 2 * [
        "powerpc"
    ]
    assert described[-1]["architecture"] == "ppc64le"


def test_keys_parse_back():
    for key in (Key("com.ubuntu.private", 12, "a__2__b"), Key("org.openstack", 1, "os_version")):
        assert properties.parse_key(str(key)) == key
    assert properties.parse_key(properties.own("image")).name == "image"
    assert properties.parse_key("os_distro") is None


def test_versions_sort_as_pythons_do():
    ordered = ["6.0.3", "6.0.4", "6.0.10", "7.0beta1", "7.0beta20120401", "7.0rc2", "7", "10.04", "10.10"]
    assert all(a < b for a, b in itertools.pairwise(map(properties.version_order, ordered)))


@pytest.mark.parametrize(
    ("text", "query"),
    [
        ("debian", Query("debian", "", "amd64")),
        ("Debian-12/aarch64", Query("debian", "12", "arm64")),
        ("org.debian-7.0rc2/x86", Query("org.debian", "7.0rc2", "386")),
        ("opensuse-leap-15.6", Query("opensuse-leap", "15.6", "amd64")),
        ("", None),
        ("debian&visibility=all", None),
    ],
)
def test_a_query_is_parsed(text, query):
    assert parse_query(text, "amd64") == query


def test_a_version_stands_for_those_that_continue_it():
    versions = ["6", "6.0.4", "6.1", "60", "6.0rc1"]

    def found(text):
        query = parse_query(text, "amd64")
        return [each for each in versions if query.matches(describe("debian", each, "amd64", DAY, []))]

    assert found("debian-6") == ["6", "6.0.4", "6.1", "6.0rc1"]
    assert found("debian-6.00") == ["6", "6.0.4", "6.0rc1"]
    assert found("debian-6.0rc1") == ["6.0rc1"]
    assert found("ubuntu-6") == []


@pytest.mark.parametrize("seed", range(3))
def test_an_image_is_found_by_either_set_alone_and_for_its_architecture_only(seed):
    rng = random.Random(seed)
    for _ in range(200):
        os, (arch, other) = rng.choice(list(properties.DISTRO_DOMAINS)), rng.sample(ARCHITECTURES, 2)
        version = ".".join(str(rng.randrange(30)) for _ in range(rng.randint(1, 3)))
        both = describe(os, version, arch, DAY, [])
        proposed = {key: value for key, value in both.items() if properties.parse_key(key)}
        for image in (both, proposed, dict(both.items() - proposed.items())):
            query = parse_query(f"{os}-{version}/{both['architecture']}", other)
            assert query.matches(image)
            assert any(each.items() <= image.items() for each in query.filters())
            is_vague = image is proposed and {arch, other} == {"ppc64", "ppc64le"}  # Both are powerpc.
            assert query._replace(arch=other).matches(image) == is_vague


def test_the_newest_has_the_highest_version_then_the_freshest_packages():
    def image(version, updated, name="", uploaded="2020-01-01T00:00:00Z"):
        fields = {"id": "x", "created_at": uploaded, properties.own("image"): f"app/{name}"}
        return describe("debian", version, "amd64", updated, []) | fields

    noon = datetime(2012, 4, 11, 12, tzinfo=UTC)
    ordered = [
        image("9", date(2019, 1, 1)),
        image("10", DAY, uploaded="2021-01-01T00:00:00Z"),
        image("10", noon, "2012-04-11:12:00:00.9"),
        image("10", noon, "2012-04-11:12:00:00.10"),
        image("10", None, "2012-04-11:13:00:00", uploaded="2022-01-01T00:00:00Z"),
        image("10", date(2012, 4, 12)),
    ]
    assert all(a < b for a, b in itertools.pairwise(map(properties.newness, ordered)))
