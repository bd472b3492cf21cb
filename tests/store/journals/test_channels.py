import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from imaginator.store.journals.decisions import Author, RefusedDecisionError, set_channel
from imaginator.store.journals.following import follow
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.garbage_collection import collect_remote
from imaginator.store.store import Store
from tests.services.aws import s3_server
from tests.store import children
from tests.store.stores import PAST, names

KINDS = ["store", "directory", pytest.param("s3", marks=pytest.mark.extended)]


class Where:
    """Three images, in the store or on a remote."""

    def __init__(self, ci, url):
        self.ci, self.url = ci, url
        self.images = [ci.commit(seed).name for seed in range(3)]
        if url:
            ci.run("push", url)

    def open(self):
        return open_remote(self.url) if self.url else Store(self.ci.store.path)

    def run(self, *arguments, status=0):
        return self.ci.run(*arguments, *(["--remote", self.url] if self.url else []), status=status)

    def at(self):
        return follow(self.open(), "app@prod").name


@pytest.fixture(params=KINDS)
def where(request, ci, url, monkeypatch, tmp_path):
    if request.param == "s3":
        with s3_server(monkeypatch, tmp_path):
            yield Where(ci, "s3://images/team")
    else:
        yield Where(ci, url if request.param == "directory" else None)


def test_moves_rollbacks_and_their_history(where, monkeypatch):
    first, second, third = where.images
    monkeypatch.setenv("IMAGINATOR_USER", "ann")
    for image in (first, second, "app", "app"):
        where.run("channel", "set", "app@prod", image, "--reason", "é <b>")
    where.run("channel", "set", "app@next", "app@prod")
    for expected in (second, first):
        where.run("channel", "rollback", "app@prod")
        assert where.at() == expected
    assert "no image before" in where.run("channel", "rollback", "app@prod", status=1).output
    history = json.loads(where.run("channel", "history", "app@prod", "--json").stdout)
    assert [(it["action"], it["image"]) for it in history] == [
        *(("set", it) for it in where.images),
        *(("rollback", it) for it in (second, first)),
    ]
    assert (history[0]["who"], history[0]["reason"], history[0]["time"][-1]) == ("ann", "é <b>", "Z")
    listed = json.loads(where.run("channel", "list", "--json").stdout)
    assert {it["channel"]: it["image"] for it in listed} == {"app@next": third, "app@prod": first}
    where.run("channel", "close", "app@next")
    assert "app@next" not in where.run("channel", "list").output


def test_what_a_channel_cannot_name(where):
    first, second, _ = where.images
    other = where.ci.commit(9, "other")
    where.run("channel", "set", "app@prod", first, "--from", "")
    where.run("revoke", second, "--reason", "bad")
    for status, text, *arguments in [
        (1, "there is no image", "app@prod", "app/2020-01-01:00:00:00"),
        (1, "revoked: bad", "app@prod", second),
        (1, f"is at {first}", "app@prod", "app", "--from", second),
        (2, "not an image of other", "other@prod", first),
        (2, "not the name of a channel", "app", first),
        (2, "not the name of a channel", "app@a/b", first),
        (2, "one line", "app@prod", "app", "--reason", "a\nb"),
        (1 if where.url else 2, "other", "app@prod", other.name),
    ]:
        assert text in where.run("channel", "set", *arguments, status=status).output
    assert where.at() == first


def test_of_two_who_move_it_at_once_one_wins_and_the_other_is_told(where):
    barrier = threading.Barrier(2)

    def move(image):
        place = where.open()
        update = place.update_journal

        def together(stream, change):
            barrier.wait(60)
            return update(stream, change)

        place.update_journal = together
        try:
            return set_channel(place, "app@prod", image, Author(image)).new
        except RefusedDecisionError as error:
            return error.message

    with ThreadPoolExecutor(2) as pool:
        winner, loser = sorted(pool.map(move, where.images[:2]), key=len)
    assert (where.at(), loser.startswith(f"{winner} has just moved app@prod")) == (winner, True)


def move_until_killed(where, number):
    place = where.open()
    children.die_after_write(number)
    set_channel(place, "app@prod", where.images[1], Author("ann"))


@pytest.mark.parametrize("where", KINDS[:2], indirect=True)
def test_a_kill_leaves_it_at_the_old_or_the_new_image(where):
    seen = set()
    for number in range(1, 100):
        set_channel(where.open(), "app@prod", where.images[0], Author("ann"))
        status = children.status_of(children.start(move_until_killed, where, number))
        if status == 0:
            break
        seen.add(where.at())
    assert (status, seen) == (0, set(where.images[:2]))


def test_a_remote_keeps_few_versions_of_a_journal(ci, url, tmp_path):
    where = Where(ci, url)
    for number in range(12):
        set_channel(where.open(), "app@prod", where.images[number % 2], Author("ann"))
    assert len(list(tmp_path.glob("remote/records/*/*.journal"))) == 8
    assert (where.at(), len(where.open().view("app").journal.decisions)) == (where.images[1], 12)


def test_a_collection_that_has_judged_already_puts_back_what_a_channel_now_names(ci, url, monkeypatch):
    old, _ = ci.commit(1, expires=PAST), ci.commit(2)
    ci.run("push", url)
    remote = open_remote(url)
    delete = remote.backend.delete

    def move_first(doomed):
        if any(name.endswith(".record") for name in doomed):
            set_channel(open_remote(url), "app@prod", old.name, Author("ann"))
        delete(doomed)

    monkeypatch.setattr(remote.backend, "delete", move_first)
    assert collect_remote(remote).images.removed == {}
    assert follow(open_remote(url), "app@prod") == old


def test_it_works_wherever_an_image_is_named_and_a_stream_with_an_at_wins(ci, url, machine, tmp_path):
    old, _ = ci.commit(1), ci.commit(2)
    ci.run("channel", "set", "app@prod", old.name)
    assert json.loads(ci.run("show", "app@prod", "--json").stdout)["channels"] == ["prod"]
    assert ci.run("ls", "app@prod", "/srv").output.split()[-1].rstrip("/") == "1"
    assert "named by the channel app@prod" in ci.run("delete", "--force", old.name, status=1).output
    ci.run("push", url, "app")
    assert "no channels" in ci.run("channel", "list", "--remote", url).output
    ci.run("push", url, "app@prod")
    laptop, root = machine("laptop"), tmp_path / "root"
    root.mkdir()
    laptop.run("patch", "app@prod", "--root", root, "--pull-from", url)
    laptop.run("pull", url, "app@prod")
    assert (names(laptop.store), laptop.store.find("app@prod")) == ([old.name], old)
    assert (root / "srv/1/data").exists()
    assert ci.commit(3, "app@prod") == ci.store.find("app@prod")
    assert "would hide" in ci.run("channel", "set", "app@prod", old.name, status=2).output


def test_a_push_never_undoes_a_move_that_it_has_not_seen(ci, url):
    where = Where(ci, url)
    first, second, third = where.images
    ci.run("channel", "set", "app@prod", first)
    ci.run("push", url)
    where.run("channel", "set", "app@prod", second)
    ci.run("push", url)
    ci.run("channel", "set", "app@prod", third)
    assert "moved in this store too" in ci.run("push", url, status=1).output
    assert where.at() == second
    ci.run("pull", url, "app@prod")
    ci.run("push", url)
    assert where.at() == ci.store.find("app@prod").name == second
