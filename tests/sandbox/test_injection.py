"""The builder's resolver and policy-rc.d work in a step, and never ship."""

import pytest

from imaginator.sandbox.network.resolver import behind_slirp, builders_resolver
from tests.sites import Link, sh

OWN = "search example.org\n"


@pytest.mark.parametrize("own", [OWN, Link("../run/nowhere"), Link("/usr")])
def test_the_builders_resolver_covers_the_images(site, own):
    image = site.built(
        {"files/etc/resolv.conf": own, "scripts/a": sh("grep -v imaginator /etc/resolv.conf > /seen")}
    )
    assert image.text("/seen").startswith(behind_slirp(builders_resolver()).decode())
    entry = image.entry("/etc/resolv.conf")
    assert (entry.target.decode() if entry.is_symlink else image.text("/etc/resolv.conf")) == own


@pytest.mark.parametrize(
    ("commands", "shipped"),
    [
        (["echo written > resolv.conf"], "written\n"),
        (["echo added >> resolv.conf"], OWN + "added\n"),
        (["sed -i '1i first' resolv.conf"], "first\n" + OWN),
        (["sed -i s/example.org/example.net/ resolv.conf"], "search example.net\n"),
        (["sed -i 's/^/#/' resolv.conf; echo new >> resolv.conf"], f"#{OWN}new\n"),
        (["touch resolv.conf"], OWN),
        (["mv resolv.conf saved; echo temporary > resolv.conf", "mv saved resolv.conf"], OWN),
    ],
)
def test_what_a_script_writes_there_ships_without_the_builders_lines(site, commands, shipped):
    scripts = {f"scripts/{number}": sh("cd /etc", command) for number, command in enumerate(commands)}
    assert site.built({"files/etc/resolv.conf": OWN} | scripts).text("/etc/resolv.conf") == shipped


def test_a_new_mode_ships_and_an_untouched_one_stays(site):
    files = {"scripts/1": sh("chmod 600 /etc/resolv.conf"), "scripts/2": sh("touch /etc/resolv.conf")}
    image = site.built({"files/etc/resolv.conf": OWN} | files)
    assert (image.entry("/etc/resolv.conf").mode, image.text("/etc/resolv.conf")) == (0o600, OWN)


def test_a_script_may_remove_the_resolver_or_make_it_a_link(site):
    assert (
        site.built({"scripts/1": sh("rm /etc/resolv.conf"), "scripts/2": sh("true")}).entry(
            "/etc/resolv.conf"
        )
        is None
    )
    image = site.built({"scripts/1": sh("ln -sf ../run/stub /etc/resolv.conf")})
    assert image.entry("/etc/resolv.conf").target == b"../run/stub"


def test_services_are_refused_during_a_step_only(site):
    image = site.built(
        {"scripts/1": sh("/usr/sbin/policy-rc.d || echo $? > /status; rm /usr/sbin/policy-rc.d")}
    )
    assert image.text("/status") == "101\n"
    assert image.names("/usr/sbin") == []
    own = sh("exit 0")
    image = site.built(
        {"files/usr/sbin/policy-rc.d": own, "scripts/1": sh("/usr/sbin/policy-rc.d || echo $? > /status")}
    )
    assert (image.text("/status"), image.text("/usr/sbin/policy-rc.d")) == ("101\n", own)
