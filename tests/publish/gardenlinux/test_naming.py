import random
from datetime import date

import pytest

from imaginator.manifest.names import ARCHITECTURES
from imaginator.publish.gardenlinux import naming
from imaginator.publish.gardenlinux.naming import FileName, ReleaseName, Version

RELEASE = ReleaseName(Version(18, 0), "deadbeef")
PLATFORMS = ("metal", "aws", "azure", "gcp", "ali", "openstack", "vmware", "kvm")
EXAMPLES = [(platform, host) for platform in PLATFORMS for host in ("ghost", "chost")] + [("metal", "vhost")]


@pytest.mark.parametrize("artifact", ["rootf.tar.xz", "manifest"])
@pytest.mark.parametrize(("platform", "extension"), EXAMPLES)
def test_the_conventions_examples_are_made_and_parsed_back(platform, extension, artifact):
    name = FileName(naming.flavour_of("amd64", platform, [extension], ["prod"]), RELEASE, artifact)
    assert str(name) == f"amd64/{platform}-{extension}-prod-18.0-deadbeef-{artifact}"
    assert naming.parse_file_name(str(name)) == name


def test_builds_of_one_day_and_later_patches_count_up():
    day, taken = naming.day_of(date(2020, 4, 11)), [Version(9, 4)]
    for _ in range(2):
        taken.append(naming.next_version(day, taken))
    taken.append(naming.next_version(naming.day_of(date(2020, 4, 19)), taken))
    taken.append(naming.next_version(10, taken))
    assert list(map(str, taken[1:])) == ["10.0", "10.1", "18.0", "10.2"]


def test_the_epoch_is_day_zero():
    assert naming.day_of(date(2020, 4, 1)) == 0
    assert naming.day_of(date(2020, 4, 1), date(2020, 3, 31)) == 1


def test_patch_levels_compare_as_numbers():
    assert naming.next_version(5, [Version(5, 10), Version(5, 9)]) == Version(5, 11)


@pytest.mark.parametrize(
    ("parts", "flavour"),
    [
        (("amd64", "kvm", [], []), "amd64/kvm"),
        (("386", "kvm", [], ["dev"]), "i386/kvm-dev"),
        (("ppc64le", "kvm", ["chost", "vhost"], ["prod", "fips"]), "ppc64el/kvm-chost_vhost-prod_fips"),
    ],
)
def test_lists_are_joined_or_left_out_and_architectures_are_debians(parts, flavour):
    assert naming.flavour_of(*parts) == flavour


@pytest.mark.parametrize("seed", range(5))
def test_every_name_parses_back(seed):
    rng = random.Random(seed)

    def words():
        return rng.choices(["a", "18", "0", "deadbeef", "manifest", "x86"], k=rng.randrange(4))

    for _ in range(300):
        flavour = naming.flavour_of(rng.choice(ARCHITECTURES), rng.choice(["kvm", "7"]), words(), words())
        release = ReleaseName(Version(rng.randrange(5000), rng.randrange(30)), rng.randbytes(4).hex())
        artifact = rng.choice(["manifest", "rootfs.tar.xz", "1.0-cafecafe-disk.raw", "a-manifest"])
        name = FileName(flavour, release, artifact)
        assert naming.parse_file_name(str(name)) == name
        assert naming.parse_release_name(str(release)) == release
        assert naming.parse_selection(str(release)).matches(release)
        assert not naming.is_channel(str(release))


@pytest.mark.parametrize(
    "text",
    [
        "kvm-18.0-deadbeef-manifest",
        "amd64/kvm-18-deadbeef-manifest",
        "amd64/kvm-18.00-deadbeef-manifest",
        "amd64/kvm-18.0-deadbee-manifest",
        "amd64/kvm-18.0-deadbeef-a/manifest",
        "amd64/a-b-c-d-18.0-deadbeef-manifest",
    ],
)
def test_other_files_are_not_taken_for_a_release(text):
    assert naming.parse_file_name(text) is None


def test_a_selection_is_as_narrow_as_it_is_long():
    matching = ["18", "18.x", "18.0", "18.0-deadbeef"]
    others = ["1", "180", "18.1", "18.0-cafecafe"]
    assert [text for text in matching + others if naming.parse_selection(text).matches(RELEASE)] == matching
