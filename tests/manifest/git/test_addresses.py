from pathlib import Path

import pytest

from imaginator.errors import UsageError
from imaginator.manifest.git.addresses import GitAddress, address_of, submodule_address, without_credentials
from imaginator.manifest.project.secrets import Secrets

SECRETS = Secrets(
    {"RAW": "a@b/c%41#", "CODED": "a%40b", "BOTH": "me:word", "URL": "https://me:word@h/r", "TWO": "a\nb"}
)


def address(written):
    return address_of(written, {"TEAM": "ops"}, SECRETS, Path("/project"))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("https://me:$RAW@h/$TEAM.git", GitAddress("https://h/ops.git", "me", "a@b/c%41#")),
        ("https://me:$CODED@h/r", GitAddress("https://h/r", "me", "a@b")),
        ("https://$BOTH@h/r", GitAddress("https://h/r", "me", "word")),
        ("https://$RAW@h/r", GitAddress("https://h/r", "a@b/c%41#", "")),
        ("$URL", GitAddress("https://h/r", "me", "word")),
        ("https://me@h/r@2", GitAddress("https://h/r@2", "me", None)),
        ("https://$A:$B@h/r", GitAddress("https://h/r", "", None, ("A", "B"))),
        ("ssh://git:word@h:22/r", GitAddress("ssh://git@h:22/r")),
        ("git@h:team/r.git", GitAddress("git@h:team/r.git")),
        ("file:///srv/a%20b", GitAddress("/srv/a b")),
        ("../other", GitAddress("/other")),
    ],
)
def test_credentials_are_taken_out_of_the_url(written, meant):
    assert address(written) == meant


@pytest.mark.parametrize(
    "written",
    [
        "ext::true",
        "--help",
        "ftp://h/r",
        "https:/h/r",
        "https:///r",
        "https://me:wo/rd@h/r",
        "https://$TWO@h/r",
    ],
)
def test_what_is_no_url_is_refused_without_being_shown(written):
    with pytest.raises(UsageError) as caught:
        address(written)
    assert "wo/rd" not in str(caught.value)


def test_only_a_submodule_on_the_same_server_gets_the_credentials():
    parent = GitAddress("https://h/team/r.git", "me", "word")
    assert submodule_address(parent, "../s.git") == parent._replace(url="https://h/team/s.git")
    assert submodule_address(parent, "https://h/s") == parent._replace(url="https://h/s")
    assert submodule_address(parent, "https://h.other/s") == GitAddress("https://h.other/s", "", "")
    for written in ("/srv/s", "file:///srv/s", "git@other:s", "../../../s", ""):
        with pytest.raises(UsageError):
            submodule_address(parent, written)
    assert submodule_address(parent._replace(url="https://h"), "https://h.other/s").user == ""
    for url, written in (("/srv/r", "../s"), ("https://h", "./.other/s")):
        with pytest.raises(UsageError):
            submodule_address(GitAddress(url), written)


def test_the_url_of_a_work_tree_loses_its_credentials():
    urls = ["https://token@h/r", "https://a:b@c@h/r", "ssh://git:b@h/r", "git@h:r"]
    assert list(map(without_credentials, urls)) == ["https://h/r", "https://h/r", "ssh://git@h/r", "git@h:r"]
