import shutil

import pytest

from imaginator.audit.contents import ContentsReader, listed_type
from imaginator.image.record import Package
from imaginator.manifest.bootstrap.packagers import DEB, RPM, packager_script
from tests.audit.advisories import debian_files, npm_files, put, python_files
from tests.trees import draft_of, tree_of

SYSTEM = debian_files(
    "libc6 2.36-9 glibc",
    "openssh-server 1:9.2p1-2 openssh",
    "bsdutils 1:2.38.1-5+b1 util-linux (2.38.1-5)",
    "linux-image-6.1.0-37-amd64 6.1.140-1 linux-signed-amd64 (6.1.140+1)",
)


def listed(*packages):
    return tuple(Package(*package.split()) for package in packages)


@pytest.fixture
def find(ask):
    def find(pattern, below=None, key="package"):
        return [
            it[key] for it in ask("find", "--package", pattern, *["--below", below] * bool(below), "--json")
        ]

    return find


def test_source_packages_are_found_and_judged_by_their_own_version(site, find):
    put(site.store, "a", SYSTEM)
    assert find("glibc") == ["libc6"]
    assert find("openssh", "9.8p1") == ["openssh-server"]
    assert find("util-linux", "0:2.38.1-6") == ["bsdutils"]
    assert find("bsdutils", "0:2.38.1-6") == []
    assert find("linux", "6.1.140-2") == ["linux-image-6.1.0-37-amd64"]


def test_no_such_name_is_not_told_as_all_fixed(site, ask):
    put(site.store, "a", SYSTEM)
    put(site.store, "a", debian_files("libc6 2.36-10 glibc"))

    def answer(*arguments):
        return ask("find", "--package", *arguments).stderr

    assert answer("glibc", "--below", "2.30") == "every image that has glibc has 2.30 or later (2 in all)\n"
    assert answer("ssh", "--below", "9.8p1") == (
        "no image has ssh in any version, as a package or as a source package;"
        " similar names: openssh, openssh-server\n"
    )
    assert "but older ones do" in answer("glibc", "--below", "2.36-10", "--newest")
    put(site.store, "filtered", {}, packages=listed("libc6 2.1"))
    assert "source packages of 1 image are not all known" in answer("glibc", "--below", "2.30")


def test_python_and_npm_packages_have_their_own_names_and_orders(site, find):
    put(
        site.store, "a", python_files("Typing_Extensions", "4.0rc1") | npm_files("@scope/pad", "1.2.0-beta.1")
    )
    assert find("typing.extensions", "4.0") == ["Typing_Extensions"]
    assert find("@scope/pad", "1.2.0", "path") == ["/srv/app/node_modules/@scope/pad"]
    assert find("@scope/pad", "1.1.9") == []


def test_each_image_is_judged_by_its_own_packager(site, find):
    # dpkg puts a letter before a plus sign, and rpm reads both versions as 1, a, and a number.
    put(site.store, "deb", {}, packages=listed("dpkg 1", "x 1+a1"))
    put(site.store, "rpm", {}, packages=listed("rpm 4", "x 1+a1"))
    assert find("x", "1a2", "stream") == ["rpm"]


@pytest.mark.parametrize(
    ("packages", "packager", "kind"),
    [
        (["dpkg 1", "rpm 4"], DEB, "deb"),
        (["dpkg 1", "rpm 4"], RPM, "rpm"),
        (["x 1-1"], RPM, "rpm"),
        (["x 1-1.el9"], None, "rpm"),
        (["x 1-1"], None, "deb"),
    ],
)
def test_the_type_where_the_list_does_not_tell(packages, packager, kind):
    tree = tree_of({"/bin/generic-packager": packager_script(packager)} if packager else {})
    assert listed_type(draft_of(tree, packages=listed(*packages)), tree) == kind


def test_each_variant_has_a_newest_image(site, find):
    for version, variant in [("1", ""), ("1", "arm64"), ("2", "")]:
        put(site.store, "a", {}, packages=listed(f"x {version}"), variant=variant)
    assert find("x", "2", "newest") == [False, True]


def test_a_trial_is_newest_only_while_its_stream_has_nothing_else(site, find):
    put(site.store, "a", {}, packages=listed("x 1"), variant="tried", trial="COLOUR=red")
    assert find("x", "2", "newest") == [True]
    put(site.store, "a", {}, packages=listed("x 2"))
    assert find("x", "2", "newest") == [False]


def test_names_and_globs(site, find):
    put(
        site.store,
        "a",
        {},
        packages=listed("libssl3 1", "libssl3:i386 1", "libssl3-x 1", "g++ 1", "é\udcff 1"),
    )
    assert find("libssl3") == ["libssl3", "libssl3:i386"]
    assert len(find("LibSSL*")) == 3
    assert find("g++") == ["g++"]
    assert find("é*") == ["é\udcff"]


def test_a_version_that_cannot_be_compared_is_not_taken_for_safe(site, find):
    put(site.store, "a", {}, packages=listed("x 9_é"))
    assert find("x", "2", "uncertain") == [True]


def test_the_index_follows_the_store_and_reads_each_image_once(site, find, ask, monkeypatch):
    reads, read = [], ContentsReader.read
    monkeypatch.setattr(ContentsReader, "read", lambda *given: reads.append(given[1].name) or read(*given))
    first, second = (put(site.store, stream, SYSTEM) for stream in "ab")
    assert find("glibc", key="image") == [first, second]
    site.store.delete(first)
    third = put(site.store, "c", debian_files("libc6 3 glibc"))
    assert find("glibc", key="image") == [second, third]
    assert reads == [first, second, third]
    site.store.delete(second)
    assert "similar" not in ask("find", "--package", "openssh").stderr
    next(site.cache.glob("audit/packages-*.sqlite")).write_bytes(b"damaged" * 1000)
    assert find("glibc", key="image") == [third]
    shutil.rmtree(site.cache)
    site.cache.write_text("no folder")
    assert find("glibc", key="image") == [third]
