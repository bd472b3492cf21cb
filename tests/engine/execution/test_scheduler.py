"""Several streams, and several processes, at once."""

import socketserver
import subprocess
import threading

from imaginator.engine.progress.events import Status
from tests.services.servers import serving
from tests.sites import TINY, sh


def test_independent_streams_build_at_the_same_time(site):
    both = threading.Barrier(2)

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            both.wait(20)
            self.wfile.write(b"together\n")

    with serving(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)) as port:
        for name in "ab":
            site.stream(name, {"scripts/a": sh(f"nc 127.0.0.1 {port} > /answer")})
        site.build("a", "b", jobs=2)
    assert [site.image(name).text("/answer") for name in "ab"] == ["together\n"] * 2


def test_a_failure_skips_its_descendants_and_the_rest_goes_on(site):
    site.stream("broken", {"scripts/a": sh("false")})
    site.stream("child", source="broken")
    site.stream("grandchild", source="child")
    site.stream("sound")
    assert site.attempt("grandchild", "sound").statuses == {
        TINY: Status.BUILT,
        "broken": Status.FAILED,
        "child": Status.SKIPPED,
        "grandchild": Status.SKIPPED,
        "sound": Status.BUILT,
    }
    said = site.cli("build", "--all", status=1).stderr.splitlines()
    assert said[-3].endswith(": 2 current, 1 failed, 2 skipped")
    assert said[-2:] == ["  failed: broken", "  skipped: child, grandchild"]


def test_processes_that_share_a_parent_build_it_once(site):
    site.stream("base", {"scripts/a": sh("sleep 1; head -c 16 /dev/urandom > /unique")})
    for name in "abcd":
        site.stream(name, source="base")
    builders = [
        subprocess.Popen(site.command("build", name), stderr=subprocess.PIPE, text=True) for name in "abcd"
    ]
    said = "".join(builder.communicate()[1] for builder in builders)
    assert [builder.returncode for builder in builders] == [0] * 4, said
    assert (said.count("base: run scripts/a ("), said.count(f"{TINY}: bootstrap (")) == (1, 1)
    assert len(list(site.store.images("base"))) == 1
