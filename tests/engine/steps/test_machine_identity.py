"""Identity that a build makes is warned of, accepted by path, or made anew by each machine."""

import pytest

from imaginator.image.filter import PathFilter
from tests.sites import sh

PEM = "printf -- '-----BEGIN EC PRIVATE KEY-----\\nbm90IGEga2V5\\n'"
MAKE_ALL = sh(
    "mkdir -p /etc/ssh /etc/nvme /etc/ssl/private /etc/ssl/certs /var/lib/systemd; cd /etc",
    f"{PEM} > ssh/ssh_host_rsa_key; echo public > ssh/ssh_host_rsa_key.pub; echo x > ssh/sshd_config",
    f"{PEM} > ssl/private/ssl-cert-snakeoil.key; echo certificate > ssl/certs/ssl-cert-snakeoil.pem",
    "ln -s ssl-cert-snakeoil.pem ssl/certs/0123abcd.0; echo 0123 > machine-id; echo nqn > nvme/hostnqn",
    "echo seed > /var/lib/systemd/random-seed",
)
SECRETS = ["ssh_host_rsa_key", "machine-id", "ssl-cert-snakeoil.key", "hostnqn", "random-seed"]


def test_each_kind_is_warned_of_once_in_descendants_too_unless_it_is_accepted(site):
    site.stream("base", {"scripts/a": MAKE_ALL})
    site.stream("app", source="base")
    for stream in ("base", "app"):
        warnings = site.build(stream).warnings
        assert all(name in w and "ResetIdentity" in w for name, w in zip(SECRETS, warnings, strict=True))
    site.stream("base", AcceptIdentity=["/etc/ssh/ssh_host_*", "/etc/ssl/", "/etc/machine-id", "/var"])
    [warning] = site.build("app", use_cache=False).warnings[-1:]
    assert "hostnqn" in warning
    site.stream("app", {"files/x": ""}, source="base", AcceptIdentity=["/etc/nvme/hostnqn"])
    assert site.build("app").warnings == []


def test_a_reset_drops_it_all_and_keeps_patching_away(site):
    site.stream("base", {"filter": "/home/.*\n"}, ResetIdentity=True, AcceptIdentity=["/etc/nvme/hostnqn"])
    site.stream("app", {"scripts/a": MAKE_ALL, "filter": "/srv/.*\n"}, source="base")
    assert site.build("app").warnings == []
    image = site.image("app")
    left = {folder: image.names(f"/etc/{folder}") for folder in ("ssh", "ssl/private", "ssl/certs", "nvme")}
    assert left == {"ssh": ["sshd_config"], "ssl/private": [], "ssl/certs": [], "nvme": ["hostnqn"]}
    assert (image.text("/etc/machine-id"), image.names("/var/lib/systemd")) == ("", [])
    covers = PathFilter(image.record.filter).covers
    assert covers(b"/etc/ssh/ssh_host_ed25519_key.pub")
    assert not covers(b"/etc/ssh/sshd_config")


def test_a_reset_that_nothing_would_undo_is_warned_of(site):
    site.stream("app", {"files/usr/sbin/sshd": sh("true")}, ResetIdentity=True)
    [warning] = site.build("app").warnings
    assert "run /usr/lib/imaginator/make-identity" in warning


@pytest.mark.parametrize(
    ("script", "is_key"),
    [
        (f"{PEM} > /etc/made", True),
        ("echo secret > /etc/made.key; chmod 640 /etc/made.key", True),
        ("echo public > /etc/made.key", False),
        ("echo 'grep -e -----BEGIN PRIVATE KEY----- $1' > /etc/made", False),
        (f"mkdir -p /opt/site-packages; {PEM} > /opt/site-packages/made", False),
    ],
)
def test_any_other_key_that_a_step_makes_is_warned_of(site, script, is_key):
    files = {"scripts/a": sh(script), "files/etc/meant": "-----BEGIN PRIVATE KEY-----\nbm90IGEga2V5\n"}
    site.stream("app", files)
    assert ["a private key (/etc/made" in warning for warning in site.build("app").warnings] == [
        True
    ] * is_key
    site.stream("app", {"post-cleanup-scripts/a": sh("rm -f /etc/made*")})
    assert site.build("app").warnings == []
