"""One machine made from managed/debian-12, which is lived in and patched while QEMU runs it."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from imaginator.image.filter import PathFilter
from imaginator.patch.apply.health import checks_in
from tests.conftest import CHECKOUT
from tests.export.disks.readers import Disk, output_of
from tests.services.guests import AUTOLOGIN, Guest
from tests.sites import sh

pytestmark = [pytest.mark.extended, pytest.mark.debian]

MANAGED = "managed/debian-12"
FIX = {"scripts/fix-library": sh("echo fixed >> /usr/lib/x86_64-linux-gnu/libcrypto.so.3")}
BASE = AUTOLOGIN | {
    "files/etc/imaginator/health.d/redis": sh("redis-cli ping", "uname -r >> /var/log/checked"),
    "triggers.add": [{"MatchLines": ["/etc/redis/"], "Service": "redis-server"}],
}
# Which package makes its account first is up to apt, so the script settles it.
SHIFT = {
    "pre-install-scripts/account": sh("adduser --system --group --no-create-home memcache"),
    "package-list": "memcached\nredis-server\n",
}
KERNEL = {
    "package-list": "linux-image-6.12-cloud-amd64\n",
    "scripts/drop-old-kernel": sh("apt-get -qy purge 'linux-image-6.1.0-*'"),
}
MANY = sh(
    "mkdir /usr/share/many",
    "for n in $(seq 1000 1499); do echo $n > /usr/share/many/$n; done",
    "echo '# new' >> /etc/redis/redis.conf",
)
# Under emulation, every file and byte that a patch compares takes its time.
BALLAST = [
    r"/usr/share/(doc|locale|perl|zoneinfo|man/[^/]+)/.*",
    r"/usr/lib/(udev/hwdb\..*|x86_64-linux-gnu/(gconv|perl|perl-base/unicore/lib)/.*)",
    r"/usr/lib/python3\.11/(lib2to3|distutils|unittest|pydoc_data|test|config-.*)/.*",
    r"/usr/lib/modules/[^/]+/kernel/(net|drivers/(net|infiniband|scsi|md|nvme|target|xen))/.*",
    r"/usr/lib/modules/[^/]+/kernel/fs/(xfs|btrfs|nfs.*|ceph|smb|cifs|ocfs2|gfs2|f2fs)/.*",
    r"/opt/imaginator/.*/site-packages/(pip|setuptools|pygments|networkx|zstandard/_cffi.*so)$",
    r"/opt/imaginator/.*/site-packages/imaginator/(server|publish|audit)$",
]
STREAMS = {
    "guest/base": (MANAGED, BASE),
    "guest/first": ("guest/base", {"package-list": "redis-server\n"}),
    "guest/fixed": ("guest/first", FIX),
    "guest/shifted": ("guest/base", FIX | SHIFT),
    "guest/kernel": ("guest/shifted", KERNEL),
    "guest/broken": ("guest/kernel", {"scripts/typo": sh("echo typo >> /etc/redis/redis.conf")}),
    "guest/last": ("guest/kernel", {"scripts/many": MANY}),
}
PATCH = (
    "imaginator -C /etc/imaginator --cache-dir /var/cache/imaginator patch --root / --pull-from /mnt/remote"
)
SHORTEN = 'import json, sys; print(json.dumps(json.load(sys.stdin) | {"changes": 0, "removed": 0}))'
LIVE_IN = """
useradd --create-home ann
usermod --password '$1$a$hash' root
mkdir -p /srv/backup /var/lib/myapp /mnt/remote
for file in /home/ann/notes /srv/backup/db.dump /var/lib/myapp/state.db; do echo $file > $file; done
chown ann /home/ann/notes
redis-cli set rows kept
redis-cli save
echo '# edited' >> /etc/ssh/sshd_config
echo '/dev/vdb /mnt/remote ext4 ro 0 0' >> /etc/fstab
mount /mnt/remote
echo 'Patching: {HealthTimeout: 20s}' > /etc/imaginator/imaginator.yaml
"""
DATA = """
cat /home/ann/notes /srv/backup/db.dump /var/lib/myapp/state.db /etc/machine-id /etc/ssh/*ed25519_key.pub
stat -c '%U %n' /home/ann/notes /var/lib/redis /var/lib/redis/dump.rdb /etc/redis/redis.conf
grep -h '^root:\\|^ann:' /etc/shadow
redis-cli get rows
"""


def test_a_lived_in_machine_ends_on_the_new_kernel_with_all_its_data(examples, tmp_path):
    assert "warning" not in examples.cli("build", "bootable/debian-12").stderr
    disk, remote = make_disks(examples, tmp_path)
    with Guest(tmp_path / "guest", disk, remote) as guest:
        boot_for_the_first_time(guest)
        guest.run(LIVE_IN)
        data = guest.run(DATA)
        for event in EVENTS:
            event(guest, examples)
            assert guest.run(DATA) == data, event.__name__
            assert guest.run("systemctl --failed --no-legend") == "", event.__name__
        assert guest.run("uname -r").startswith("6.12.")
        assert guest.run("tail -n 1 /.imaginator/quarantine/1/etc/ssh/sshd_config") == "# edited"
        guest.power_off()
    output_of("e2fsck", "-fn", Disk(disk).root_device)


def make_disks(site, folder):
    """The machine's own, and one that holds a remote with the later images."""
    # From a copy, since pip builds in place.
    shutil.copytree(CHECKOUT / "imaginator", folder / "source/imaginator")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, folder / "source")
    wheels = site.project / "manifests" / MANAGED / "files/usr/src/imaginator"
    subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", folder / "source", "-w", wheels], check=True)
    for name, (source, files) in STREAMS.items():
        # One image has no filter and no triggers, as happens to a stream whose author has not asked for them.
        inheriting = {} if name == "guest/fixed" else {"filter.add": "", "triggers.add": []}
        site.stream(name, inheriting | files, source, FilterLines=BALLAST)
    site.build(*STREAMS)
    first = site.image("guest/first")
    assert first.text("/etc/machine-id") == ""
    covers = PathFilter(site.image(MANAGED).record.filter).covers
    assert all(map(covers, [b"/etc/imaginator/follow", b"/etc/systemd/network/10-static.network"]))
    assert not any(map(covers, [b"/etc/passwd", b"/etc/systemd/network/80-dhcp.network"]))
    assert checks_in(site.image(MANAGED).tree) == [b"/etc/imaginator/health.d/can-be-managed"]
    assert not [name for name in first.names("/etc/ssh") if name.startswith("ssh_host_")]

    disk, remote = folder / "disk.raw", folder / "remote.raw"
    site.cli("push", folder / "remote", *list(STREAMS)[2:], "--no-sources")
    output_of("mke2fs", "-t", "ext4", "-d", folder / "remote", remote, "1G")
    site.cli("export", "guest/first", "-o", disk)
    # Under emulation the search for an RSA key can take a minute, so the machine is given that key.
    output_of("openssl", "genrsa", "-out", folder / "key", "2048")
    output_of("debugfs", "-w", "-R", f"write {folder}/key /etc/ssh/ssh_host_rsa_key", Disk(disk).root_device)
    output_of("qemu-img", "resize", "-f", "raw", disk, "3G")
    return disk, remote


def boot_for_the_first_time(guest):
    assert "root: clean" in guest.boot(), "the initrd checks the root"
    assert guest.run("systemctl is-system-running --wait") == "running"
    assert re.fullmatch(r"[0-9a-f]{32}", guest.run("cat /etc/machine-id"))
    assert int(guest.run("findmnt --bytes --noheadings --output SIZE /")) > 2.6 * 2**30


def patch(guest, image, status=0):
    guest.run(f"{PATCH} {image} --json > /run/report", status)
    # All changes would take long to cross the serial line.
    return json.loads(guest.run(f"python3 -c '{SHORTEN}' < /run/report"))


def follow(guest, image):
    guest.run(f"printf 'IMAGE={image}\\nREMOTE=/mnt/remote\\n' > /etc/imaginator/follow")


def log_of_timer(guest):
    """Waits for the run that a timer is about to start, and returns what it said."""
    return guest.run("""
        ended() { systemctl show --value --property ExecMainExitTimestampMonotonic imaginator-patch; }
        # There is no answer while systemd re-executes itself.
        until ended 2> /dev/null | grep -q '^[1-9]'; do sleep 2; done
        journalctl --sync
        journalctl --boot --unit imaginator-patch --output cat | tail -n 60
    """)


def fix_a_library_by_the_timer(guest, site):
    follow(guest, "guest/fixed")
    guest.run("""
        mkdir -p ${d:=/run/systemd/system/imaginator-patch.timer.d}
        printf '[Timer]\\nRandomizedDelaySec=0\\nAccuracySec=1\\n' > $d/on-the-hour.conf
        systemctl daemon-reload
        date --set "$(date +%H):59:55"
    """)
    log = log_of_timer(guest)
    assert f"patched to {site.image('guest/fixed').record.name}" in log
    assert {"try-restart ssh.service", "try-restart redis-server.service"} <= {
        *map(str.strip, log.split("\n"))
    }
    users = guest.run(
        "for m in $(grep -l 'libcrypto.*deleted' /proc/[0-9]*/maps); do cat ${m%/*}/cgroup; done"
    )
    assert [
        unit for unit in re.findall(r"[^/\s]+$", users, re.M) if unit not in log.partition("still using")[2]
    ] == []
    guest.run("rm /etc/imaginator/follow")


def add_a_service_that_shifts_uids(guest, site):
    def uid(image, name):
        return re.search(rf"(?m)^{name}:x:(\d+)", site.image(image).text("/etc/passwd"))[1]

    assert uid("guest/shifted", "memcache") == uid("guest/fixed", "redis")
    assert {"action": "start", "unit": "memcached.service"} in patch(guest, "guest/shifted")["units"]
    assert guest.run("id -u redis") == uid("guest/fixed", "redis") != guest.run("id -u memcache")
    assert guest.run("systemctl is-active memcached; stat -c %U /run/memcached") == "active\nmemcache"


def boot_a_new_kernel(guest, site):
    old, report = guest.run("uname -r"), patch(guest, "guest/kernel")
    assert report["needs_reboot"]
    follow(guest, "guest/kernel")
    guest.reboot()
    assert "/ matches guest/kernel" in log_of_timer(guest)
    assert guest.run("uname -r") == guest.run("tail -n 1 /var/log/checked") == report["new_kernel"]
    assert {*guest.run("ls /usr/lib/modules").split()} == {old, report["new_kernel"]}
    assert "+" not in guest.run("ls /efi/loader/entries"), "the new entry is kept"
    guest.run("rm /etc/imaginator/follow")


def roll_back_a_broken_service(guest, site):
    report = patch(guest, "guest/broken", status=1)
    assert report["rolled_back_to"] == site.image("guest/kernel").record.name
    [failure] = report["failures"]
    assert failure.startswith("cannot start redis-server")
    assert "was rolled back here" in guest.run(f"{PATCH} guest/broken", status=1)


def lose_power_among_the_renames(guest, site):
    # Syncing the folder puts the new names on the disk, and no content that the patch has not synced itself.
    guest.begin(f"""
        sh -c 'echo $$ > /run/pid; exec {PATCH} guest/last' 2>&1 | {{
            grep -q 'stop redis-server'
            read pid < /run/pid
            until [ -e /usr/share/many/1010 ]; do :; done
            kill -STOP $pid
            printf 'IMAGE=guest/last\\nREMOTE=/mnt/remote\\n' > /etc/imaginator/follow
            sync /etc/imaginator/follow /usr/share/many
            echo "<$(ls /usr/share/many | wc -l) in place>" > /dev/console
            sleep 9999
        }}
    """)
    assert int(re.search(r"<(\d+) in place>", guest.wait_for(r"<\d+ in place>"))[1]) < 500
    guest.cut_power()
    assert "recovering journal" in guest.boot()
    log = log_of_timer(guest)
    assert f"patched to {site.image('guest/last').record.name}" in log
    assert "an earlier run's unfinished work" in log
    assert guest.run("cat /usr/share/many/*").split() == [*map(str, range(1000, 1500))]


EVENTS = (
    fix_a_library_by_the_timer,
    add_a_service_that_shifts_uids,
    boot_a_new_kernel,
    roll_back_a_broken_service,
    lose_power_among_the_renames,
)
