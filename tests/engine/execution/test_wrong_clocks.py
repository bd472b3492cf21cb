"""Builds under a clock that is wrong, and after it."""

import contextlib
import time

import pytest

from imaginator.engine.progress.events import Status
from imaginator.store.journals.following import follow
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.push.pushing import push
from tests.sites import TINY

YEAR = 365 * 86400


@contextlib.contextmanager
def clock_off_by(seconds):
    real = time.time
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("time.time", lambda: real() + seconds)
        yield


@pytest.mark.parametrize(("wrong_by", "was_built"), [(YEAR, False), (YEAR, True), (-YEAR, True)])
def test_once_the_clock_is_right_a_build_of_the_same_files_is_pushed_and_followed(
    site, tmp_path, wrong_by, was_built
):
    url = str(tmp_path / "remote")
    if was_built:
        push(site.store, [open_remote(url)], [site.built({"files/a": "old"}).record])
    with clock_off_by(wrong_by):
        wrong = site.built({"files/a": "new"}).record
    site.cli("build", "app", "--push", url)
    right = site.image("app")
    assert right.record.name != wrong.name
    assert (right.text("/a"), follow(open_remote(url), "app").name) == ("new", right.record.name)
    assert site.build("app").statuses == {TINY: Status.CURRENT, "app": Status.CURRENT}
    site.cli("push", url)


def test_even_a_quiet_build_tells_that_its_image_is_hidden(site, make_site, tmp_path):
    url, fast = str(tmp_path / "remote"), make_site("fast")
    with clock_off_by(12 * 3600):
        push(fast.store, [open_remote(url)], [fast.built({"files/a": "old"}).record])
    site.stream("app", {"files/a": "the fix"})
    assert "followers of app" in site.cli("build", "app", "--quiet", "--push", url).stderr
