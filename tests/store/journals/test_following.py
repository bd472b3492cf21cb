"""Which image a stream's name gives."""

import json

import pytest

from imaginator.audit.newest import newest_images
from imaginator.errors import ImageNotFoundError
from imaginator.image.record import Origin
from imaginator.store.journals.decisions import Author, revoke
from imaginator.store.journals.following import WithdrawnError, follow
from imaginator.store.journals.journal import Decision, Journal, decode_journal
from imaginator.store.names import stream_key
from imaginator.store.remotes.backends.kinds import open_remote
from tests.store.stores import flip, names, tree_with
from tests.trees import tree_of

ANN = Author("ann", "logins fail")


def test_a_follower_passes_over_a_newer_trial_and_says_so(ci, machine, url):
    good, trial = ci.commit(1), ci.commit(2, trial="ENV=dev")
    ci.run("push", url)
    laptop = machine("laptop")
    said = laptop.run("pull", url, "app").output
    assert (names(laptop.store), f"passing over {trial.name}, a trial (ENV=dev)" in said) == (
        [good.name],
        True,
    )
    assert ci.store.find("app") == trial
    assert "trial: ENV=dev" in ci.run("images").output
    assert [it["trial"] for it in json.loads(ci.run("images", "--json").stdout)] == [None, "ENV=dev"]


def test_a_report_on_the_newest_is_not_put_off_by_a_trial(ci):
    good, _ = ci.commit(1), ci.commit(2, trial="branch topic")
    assert newest_images(ci.store, pytest.fail) == [good]


def test_a_trial_of_other_inputs_does_not_hide_the_teams_image_from_a_build(ci, url):
    team, tried = ci.commit(1, inputs="main"), ci.commit(2, inputs="topic", trial="branch topic")
    ci.run("push", url)
    assert [open_remote(url).newest_for("app", "", it) for it in ("main", "topic")] == [team, tried]


def test_trials_stand_in_only_where_there_is_nothing_else(ci):
    ci.commit(1, trial="MIRROR=a")
    newest, notices = ci.commit(2, trial="MIRROR=a"), []
    assert (follow(ci.store, "app", notices.append), "only trials" in notices[0].message) == (newest, True)
    revoke(ci.store, ci.commit(3), ANN)
    with pytest.raises(WithdrawnError, match="ann revoked: logins fail"):
        ci.store.follow("app")


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"variables": {"ENV": "dev"}}, "ENV=dev"),
        ({"origin": Origin("", "topic", "0" * 40, False)}, "branch topic"),
        ({"origin": Origin("", "master", "0" * 40, True)}, ""),
        ({"variant": "locked"}, ""),
        ({"variables": {"MIRROR": "a"}, "trial": ""}, ""),
    ],
)
def test_an_older_image_goes_by_what_its_record_shows(ci, fields, why):
    first, second = ci.commit(1), ci.commit(2, **fields)
    assert (ci.store.find("app").why_trial, ci.store.follow("app")) == (why, first if why else second)


def test_each_architecture_has_its_own_line(ci):
    arm, amd = ci.commit(1, arch="arm64"), ci.commit(2)
    assert [ci.store.follow("app", arch=arch) for arch in ("arm64", "amd64", "s390x")] == [arm, amd, amd]
    revoke(ci.store, arm, ANN)
    with pytest.raises(WithdrawnError):
        ci.store.follow("app", arch="arm64")


def test_a_revocation_holds_the_same_files_under_any_name_but_not_mended_metadata(store, commit):
    good, tree = commit(store, tree_with(1)), tree_with(2)
    revoke(store, commit(store, tree), ANN)
    path = b"/srv/2/data"
    later = tree_of({path.decode(): tree.get(path)._replace(mtime=5)}, tree)
    assert later.root.digest != tree.root.digest
    commit(store, later)
    assert store.follow("app") == good
    assert commit(store, tree, filter=("/srv",)) == store.follow("app")


def test_revoke_names_what_changes_and_undo_takes_it_back(ci, url):
    good, bad = ci.commit(1, "base"), ci.commit(2, "base")
    child = ci.commit(3, "mid", source_image=bad.name)
    grandchild = ci.commit(4, source_image=child.name)
    ci.run("push", url)
    for image in (good, bad):
        ci.run("channel", "set", "base@prod", image.name, "--remote", url)
    assert "--reason" in ci.run("revoke", "base", "--remote", url, status=2).output
    effect = json.loads(ci.run("revoke", "base", "--reason", "x", "--remote", url, "--json").stdout)
    assert effect["followers"] == {"base": good.name, "base@prod": good.name}
    assert effect["built_on_it"] == [grandchild.name, child.name]
    ci.run("push", url, "base")
    assert ci.store.follow("base") == good
    ci.run("revoke", "--undo", bad.name)
    ci.run("push", url, "base")
    assert [follow(open_remote(url), it).name for it in ("base", "base@prod")] == [bad.name] * 2
    assert "is not revoked" in ci.run("revoke", "--undo", bad.name, status=1).output


def test_a_store_that_has_not_heard_of_an_undoing_does_not_revoke_again(ci, url):
    ci.commit(1)
    bad = ci.commit(2)
    ci.run("revoke", bad.name, "--reason", "x")
    ci.run("push", url)
    ci.run("revoke", "--undo", bad.name, "--remote", url)
    ci.run("push", url)
    assert follow(open_remote(url), "app") == ci.store.follow("app") == bad


def test_a_damaged_journal_is_an_error_and_never_an_empty_one(ci):
    ci.commit(1)
    revoke(ci.store, ci.commit(2), ANN)
    flip(path := ci.store.layout.journal(stream_key("app")), 40)
    for command in (("patch", "app", "--root", path.parent, "--dry-run"), ("gc",), ("verify",)):
        assert f"the journal {path} is damaged" in ci.run(*command, status=1).output


def test_what_a_later_release_adds_is_kept():
    moves = [Decision.now("pause", channel="prod", details={"percent": 10})]
    journal = decode_journal(Journal("app", moves).encode(), "here", stream_key("app"))
    assert (list(journal.decisions), journal.channels()) == (moves, [])


def test_an_unknown_name_is_not_found(ci):
    ci.commit(1)
    for name in ("ap", "app@prod", "app@", "@prod", "app/2020-01-01:00:00:00"):
        with pytest.raises(ImageNotFoundError):
            ci.store.follow(name)
