"""The tests that gate an image."""

import socketserver
import threading

from tests.services.servers import serving
from tests.sites import sh


def test_inherited_tests_gate_the_child(site):
    site.stream("base", {"files/conf": "", "tests/needs-conf": sh("cat /conf"), "tests/fine": sh("true")})
    site.stream("app", {"scripts/a": sh("rm /conf")}, source="base")
    failure = site.fail("app")
    assert failure.message == "1 of 2 tests failed: /tests/base/needs-conf"
    assert ["can't open '/conf'" in line for line in failure.output] == [True, False]


def test_tests_run_at_once_and_leave_nothing(site):
    # The server answers neither test until both have called.
    both = threading.Barrier(2)

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            both.wait(20)
            self.wfile.write(b"together\n")

    call = sh("touch /trace", "nc 127.0.0.1 $PORT </dev/null | grep together")
    files = {"tests/a": call, "tests/b": call, "tests/data": "not executable"}
    with serving(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)) as port:
        site.stream("team/app", files, HostPorts=[port])
        site.build("team/app", variables={"PORT": str(port)})
    image = site.image("team/app")
    assert image.names("/tests/team/app") == ["a", "b", "data"]
    assert image.entry("/trace") is None


def test_a_slow_test_fails_by_name(site):
    site.stream("app", {"tests/slow": sh("sleep 600")}, TestTimeout="500ms")
    failure = site.fail("app")
    assert failure.output == ("/tests/app/slow ran past its time limit of 0.5s",)
    assert "TestTimeout" in failure.hint


def test_tests_see_the_image_as_it_ships_even_if_they_are_filtered(site):
    check = sh("test ! -e /conf", "test ! -e /tmp/x", "test ! -s /computed", "echo checked")
    files = {"files/conf": "", "files/tmp/x": "", "files/computed": "x", "computed-files": "/computed g:1"}
    site.stream(
        "app", files | {"tests/a": check}, FilterLines=["/conf", "/tests", "/usr/bin/generic-packager"]
    )
    assert "/tests/app/a: checked" in site.build("app").output()
    assert site.image("app").entry("/tests") is None


def test_under_a_keep_only_filter_tests_see_the_whole_tree(site):
    site.stream(
        "app", {"files/boot/kernel": "", "tests/a": sh("ls /boot")}, FilterLines=["!", "/boot(/.*)?$"]
    )
    assert "/tests/app/a: kernel" in site.build("app").output()
    assert [path for path, _ in site.image("app").tree.walk()] == [b"/", b"/boot", b"/boot/kernel"]


def test_tests_see_the_resolver_that_ships(site):
    check = sh('test "$(cat /etc/resolv.conf)" = "nameserver 192.0.2.7"')
    assert site.built({"files/etc/resolv.conf": "nameserver 192.0.2.7\n", "tests/a": check}).entry(
        "/tests/app/a"
    )


def test_localhost_resolves_in_a_test_but_no_hosts_file_ships(site):
    assert site.built({"tests/a": sh("grep localhost /etc/hosts")}).entry("/etc/hosts") is None
