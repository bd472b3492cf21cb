"""Build files in a container, where commands are not watched."""

import pytest

from tests.sites import sh

pytestmark = pytest.mark.extended


def test_a_changed_build_file_reruns_every_script_and_none_ships(daemon, site):
    scripts = {
        "scripts/1": sh("mv /.build/lib /moved; touch /.build/new"),
        "scripts/2": sh("ls /.build > /list"),
    }
    site.stream("app", scripts, BuildFiles=["lib"])
    for word in ("one", "two"):
        site.write({"lib/word": word})
        assert {"run scripts/1", "run scripts/2"} <= set(site.build("app", runtime="docker").ran("app"))
        image = site.image("app")
        assert (image.text("/moved/word"), image.text("/list"), image.entry("/.build")) == (
            word,
            "lib\n",
            None,
        )
