"""The native runtime in each of its forms gives the same image."""

import os
import shutil
import subprocess

import pytest

from imaginator.manifest.names import host_arch
from imaginator.sandbox.native.user_namespace import remedy_for_refusal
from tests.ordinary_user import UID, as_ordinary_user
from tests.sites import TINY_COMMAND, sh

EPOCH = {"SOURCE_DATE_EPOCH": "1700000000"}
# Only real root can make these.
SPECIAL = """
"$@"; cd "$4"; mknod etc/disk b 8 1; mknod etc/moved c 1 5; mknod etc/removed c 1 3; mknod etc/zero-zero b 0 0
setcap cap_net_raw=ep usr/bin/toy; setfattr -n trusted.note -v kept usr/bin/busybox
setfattr -n user.note -v kept etc/group; setfacl -m u:77:r etc/group
mkdir -p old/deep; echo old > old/deep/file; echo linked > old/a; ln old/a old/b
"""
CHANGES = {
    "files/etc/copied": "copied",
    "package-list": "tool\n",
    "scripts/1": sh(
        "echo s > /suid; chown 1234:4321 /suid; chmod 6755 /suid; chmod 640 /etc/group; touch /usr/bin/toy",
        "mv /etc/moved /etc/arrived; rm /etc/removed; mkfifo /fifo; ln /suid /twin; chmod 711 /",
        "rm -r /old/deep; mkdir /old/deep; rm /old/a; echo added >> /etc/resolv.conf",
    ),
    "scripts/2": sh("mv /old /new; printf X | dd of=/etc/copied conv=notrunc; ls /new /new/deep > /seen"),
    "scripts/3": sh(
        "chmod 6750 /twin; ln -s /proc/self/fd/2 /dev/errors; echo x > /a; ln /a /b; ln /a /c",
    ),
    "scripts/4": sh("cp -a /a /copy; chmod 600 /copy; mv /copy /a; mv /b /moved; echo y >> /moved"),
    "tests/a": sh("test -u /twin"),
}


def as_user(site, *arguments, subordinate_ids=True, **environment):
    command = as_ordinary_user(site.path, site.command(*arguments), subordinate_ids=subordinate_ids)
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | EPOCH | environment)


@pytest.mark.parametrize("form", ["copies", "rootless", "rootless copies"])
def test_every_form_gives_the_same_tree(make_site, form):
    root, other = make_site("root"), make_site("other")
    root.bootstrap("tiny", BootstrapCommand=["sh", "-ec", SPECIAL, "-", *TINY_COMMAND])
    root.stream("app", CHANGES)
    root.cli("build", "bootstrap/tiny", env=os.environ | EPOCH)
    for folder in ("project", "store"):
        shutil.rmtree(other.path / folder)
        shutil.copytree(root.path / folder, other.path / folder)
    root.cli("build", "app", env=os.environ | EPOCH)

    environment = {"IMAGINATOR_SNAPSHOTS": "copy" if "copies" in form else ""}
    if "rootless" in form:
        done = as_user(other, "build", "app", "--runtime", "native", **environment)
        assert done.returncode == 0, done.stderr
    else:
        done = other.cli("build", "app", env=os.environ | EPOCH | environment)
    assert ("on copies of snapshots" in done.stderr) == ("copies" in form)
    other.store.close()
    other.store = type(other.store)(other.store.path)
    expected, image = root.image("app"), other.image("app")
    assert dict(image.tree.walk()) == dict(expected.tree.walk())
    assert (image.entry("/etc/arrived").device, image.entry("/twin").uid) == ((1, 5), 1234)
    assert (image.entry("/suid").mode, image.text("/a"), image.text("/c")) == (0o6750, "x\n", "x\ny\n")


def test_a_user_bootstraps_with_true_owners_and_owns_the_store(site):
    script = '"$@" && chown 33:44 "$4/var/log"'
    site.bootstrap("tiny", BootstrapCommand=["sh", "-c", script, "-", *TINY_COMMAND])
    done = as_user(site, "build", "bootstrap/tiny")
    assert done.returncode == 0, done.stderr
    assert site.image("bootstrap/tiny").entry("/var/log")[2:4] == (33, 44)
    assert {path.stat().st_uid for path in site.store.path.rglob("*")} == {UID}


def test_a_cache_that_cannot_hold_overlays_falls_back_to_copies(site):
    site.stream("app", {"scripts/a": sh("touch /ran")})
    for name in ("lower", "upper", "work", "cache"):
        (site.path / name).mkdir(exist_ok=True)
    # An overlay cannot be the writable layer of another, as in a container.
    script = 'mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay cache && exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", script, "-", *site.command("build", "app")]
    done = subprocess.run(command, cwd=site.path, capture_output=True, text=True)
    assert "on copies of snapshots (overlayfs cannot be mounted" in done.stderr
    assert site.image("app").entry("/ran")


def test_without_subordinate_ids_the_build_and_the_doctor_give_the_remedy(site):
    site.stream("app")
    remedy = "sudo usermod --add-subuids 165536-231071 --add-subgids 165536-231071 ordinary"
    built = as_user(site, "build", "app", "--runtime", "native", subordinate_ids=False)
    assert built.returncode == 1
    assert f"{remedy}; `imaginator doctor`" in built.stderr
    examined = as_user(site, "doctor", "--runtime", "native", subordinate_ids=False)
    assert examined.returncode == 1
    assert f"remedy: {remedy}\n" in examined.stdout
    assert as_user(site, "doctor", "--runtime", "native").returncode == 0


def test_the_doctor_takes_architectures_as_a_build_does(site):
    assert "is not an architecture" in site.cli("doctor", "--arch", "arm46", status=2).stderr
    checks = site.cli_json("doctor", "--runtime", "native", "--arch", os.uname().machine)["checks"]
    assert host_arch() in [check["subject"] for check in checks]


def test_the_doctor_names_a_missing_program(site):
    hide = 'mount --bind /dev/null "$(command -v bwrap)" && exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", hide, "-", *site.command("doctor", "--runtime", "native")]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert "remedy: sudo apt-get install bubblewrap" in done.stdout


def test_ubuntus_apparmor_rule_is_named(tmp_path):
    (tmp_path / "kernel").mkdir()
    switch = tmp_path / "kernel/apparmor_restrict_unprivileged_userns"
    switch.write_text("1\n")
    assert "echo kernel.apparmor_restrict_unprivileged_userns=0 | sudo tee" in remedy_for_refusal(tmp_path)
    switch.write_text("0\n")
    assert "apparmor" not in remedy_for_refusal(tmp_path)


def test_only_scratch_directories_of_builds_are_cleared(site):
    for name in ("overlay/scratch/notes", f"overlay/scratch/{'1' * 19}-1/junk"):
        (site.cache / name).mkdir(parents=True)
    site.build("bootstrap/tiny")
    assert os.listdir(site.cache / "overlay/scratch") == ["notes"]
