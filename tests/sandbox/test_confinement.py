"""What a step can and cannot do."""

import os
import signal
import socketserver

import pytest

from tests.services.servers import serving
from tests.sites import Link, sh


def refused(command):
    return f"if ({command}) 2>/dev/null; then echo 'allowed: {command}'; exit 1; fi"


def test_a_script_cannot_mount_or_reach_the_host(site):
    marker = site.path / "marker"
    marker.touch()
    script = sh(
        refused(f"test -e {marker}"),
        refused("mount -t tmpfs none /run"),
        "mknod /run/zero c 1 5; mknod /dev/own-zero c 1 5",
        refused("head -c1 /run/zero"),
        refused("head -c1 /dev/own-zero"),
        # Setting the mode that it has already, so that nothing would be harmed.
        refused("chmod 666 /dev/null"),
        "grep -q ' /proc/sys .* ro,' /proc/mounts",
        "echo works > /dev/null; rm /run/zero",
        "ls -d /proc/[0-9]* | wc -l > /processes; grep CapEff /proc/self/status > /capabilities",
        "stat -c %a /dev/shm > /shm; ls /proc/self/fd/ > /descriptors",
    )
    image = site.built({"scripts/a": script})
    assert int(image.text("/processes")) <= 5
    assert image.text("/capabilities").split()[1] == "00000000a80405fb"
    assert image.text("/shm") == "1777\n"
    assert image.text("/descriptors").split() == ["0", "1", "2", "3"]


def test_a_daemon_ends_with_its_step(site):
    image = site.built(
        {
            "scripts/1": sh("setsid sh -c 'sleep 600; touch /late' &"),
            "scripts/2": sh("ps > /processes"),
        }
    )
    assert "sleep" not in image.text("/processes")


def test_signals_are_not_ignored_in_a_step(site):
    image = site.built({"scripts/a": sh("grep SigIgn /proc/$$/status > /ignored")})
    ignored = int(image.text("/ignored").split()[1], 16)
    assert [
        n for n in (signal.SIGHUP, signal.SIGINT, signal.SIGPIPE, signal.SIGTERM) if ignored >> (n - 1) & 1
    ] == []


@pytest.mark.parametrize("hermetic", [False, True])
def test_only_hermetic_scripts_lose_the_network_and_the_mounts(site, hermetic):
    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            self.wfile.write(b"network\n")

    (site.path / "mounted").mkdir()
    (site.path / "mounted/file").write_text("mount\n")
    site.settings(BindMounts=[str(site.path / "mounted")])
    with serving(socketserver.TCPServer(("127.0.0.1", 0), Handler)) as port:
        script = sh(f"(nc 127.0.0.1 {port}; cat {site.path}/mounted/file) > /reached || true")
        script = script.replace("-e", "", 1)
        image = site.built({"scripts/a": script}, HermeticScripts=hermetic)
    assert image.text("/reached") == ("" if hermetic else "network\nmount\n")


def test_links_in_place_of_mount_points_lead_nowhere_on_the_host(site):
    victim = site.path / "victim"
    victim.mkdir()
    site.settings(Cache={"MountPoint": "/cache/deep"})
    site.stream("base", FilterLines=["/proc$", "/dev$"])
    links = {
        f"files/{name}": Link(f"/oldroot{victim}/{name}") for name in ("proc", "dev", "cache", ".scripts")
    }
    image = site.built(
        links | {"scripts/a": sh("test -e /proc/self; touch /cache/deep/x /ran")}, source="base"
    )
    assert image.entry("/ran")
    assert image.entry("/proc").is_symlink
    assert os.listdir(victim) == []


def test_a_cache_directory_may_have_any_name_group_and_acl(site):
    site.cache = site.path / "a:b,c \\d"
    site.cache.mkdir()
    os.chown(site.cache, 0, 1234)
    site.cache.chmod(0o2775)
    assert os.system(f"setfacl -d -m u:77:rwx '{site.cache}'") == 0
    image = site.built({"files/a": "", "scripts/a": sh("touch /b")})
    assert {(entry.gid, entry.xattrs) for _, entry in image.tree.walk()} == {(0, ())}


def test_what_a_script_makes_in_dev_ships_and_the_lent_devices_do_not(site):
    first = sh("mkdir /dev/extra; ln -s /proc/self/fd/2 /dev/extra/errors; mknod /dev/console c 5 1")
    second = sh("echo seen > /dev/extra/errors; echo lost > /dev/console; test -c /dev/zero; : < /dev/ptmx")
    image = site.built({"scripts/1": first, "scripts/2": second + "ls /dev/pts > /terminals"})
    assert image.names("/dev") == ["console", "extra"]
    assert (image.entry("/dev/console").device, image.text("/terminals")) == ((5, 1), "ptmx\n")
