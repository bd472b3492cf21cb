"""A builder whose cache is full, or whose locale is not UTF-8."""

import os
import subprocess
import sys

import pytest

from tests.sites import sh
from tests.store import children

C_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


@children.needs_root
@pytest.mark.parametrize("is_warm", [False, True])
def test_a_full_cache_is_called_so(site, is_warm):
    def build():
        site.cache.mkdir()
        children.mount_tmpfs(site.cache, 16 << 20)
        if is_warm:
            site.built()
        site.stream("app", {"scripts/a": sh("echo new >/new")})
        children.fill(site.cache, 0)
        failure = site.attempt("app").failure
        assert "No space left" in failure.message
        assert "--cache-dir" in failure.hint
        (site.cache / "filler").unlink()
        site.build("app")

    site.store.close()
    children.run(build)


@pytest.fixture
def zoe(site):
    site.settings(Streams={"app": {"Variables": {"NAME": "Zo\u00eb"}}})
    site.stream("app", {"scripts/a": sh('echo "$NAME" >/name')})
    return site


def test_the_c_locale_gives_the_image_that_utf_8_does(zoe):
    zoe.edit("app", {"files/Zo\u00eb": "", "tags.json": {"Owner": "Zo\u00eb"}})
    zoe.cli("build", "app", "--var", "OTHER=\u20ac", env=os.environ | C_LOCALE)
    assert zoe.image("app").text("/name") == "Zo\u00eb\n"
    assert "Zo\u00eb" in zoe.cli("ls", "app", env=os.environ | C_LOCALE).stdout
    assert zoe.build("app", variables={"OTHER": "\u20ac"}).statuses["app"] == "current"


def test_a_program_that_uses_the_library_in_the_c_locale_builds_too(zoe):
    in_process = "from imaginator.cli.main import run; run()"
    subprocess.run(
        [sys.executable, "-c", in_process, *zoe.command("build", "app")[3:]],
        env=os.environ | C_LOCALE,
        check=True,
    )
    assert zoe.image("app").text("/name") == "Zo\u00eb\n"
