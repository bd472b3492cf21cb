"""cloud/debian-12, built on real Debian and booted by QEMU: under Secure Boot, and then by BIOS."""

import json

import pytest

from imaginator.image.filter import PathFilter
from tests.export.disks.readers import output_of
from tests.services.guests import AUTOLOGIN, Guest

pytestmark = [pytest.mark.extended, pytest.mark.debian]

GUEST_FILES = AUTOLOGIN | {
    "filter.add": "",
    # It would make the RSA key after all.
    "files/etc/systemd/system/make-identity.service.d/skip.conf": "[Service]\nExecStart=\nExecStart=true\n",
    "files/etc/cloud/cloud.cfg.d/99-test.cfg": "datasource_list: [NoCloud]\n",
    "files/etc/default/grub.d/99-test.cfg": 'GRUB_CMDLINE_LINUX="$GRUB_CMDLINE_LINUX mine=1"\n',
}
KEY = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA ada"
USER_DATA = {
    "users": [{"name": "ada", "sudo": "ALL=(ALL) NOPASSWD:ALL", "ssh_authorized_keys": [KEY]}],
    "ssh_pwauth": False,
    "ssh_genkeytypes": ["ed25519"],  # RSA takes long under emulation.
}
SECURE_BOOT = "/sys/firmware/efi/efivars/SecureBoot-8be4df61-93ca-11d2-aa0d-00e098032b8c"
# `patch` merges these with the image's.
ACCOUNTS = {f"/etc/{name}" for name in ("passwd", "group", "shadow", "gshadow", "subuid", "subgid")}


def no_cloud_disk(folder):
    (folder / "meta-data").write_text("instance-id: first\nlocal-hostname: nimbus\n")
    (folder / "user-data").write_text(f"#cloud-config\n{json.dumps(USER_DATA)}\n")
    output_of("mkfs.vfat", "-C", "-n", "CIDATA", folder / "seed.raw", "1024")
    output_of("mcopy", "-i", folder / "seed.raw", folder / "meta-data", folder / "user-data", "::")
    return folder / "seed.raw"


def test_the_disk_boots_both_ways_and_takes_its_user_from_the_cloud(examples, tmp_path):
    examples.stream("guest", GUEST_FILES, source="cloud/debian-12", TestTimeout="2m")
    assert "warning" not in examples.cli("build", "guest").stderr
    disks = tmp_path / "disk.raw", no_cloud_disk(tmp_path)
    assert "warning" not in examples.cli("export", "guest", "-o", disks[0]).stderr
    output_of("qemu-img", "resize", "-f", "raw", disks[0], "3G")

    with Guest(tmp_path / "uefi", *disks, firmware="secure-boot") as guest:
        guest.boot()
        assert guest.run(f"od -An -tu1 -j4 {SECURE_BOOT}") == "1"
        assert guest.run("systemctl is-system-running --wait || systemctl --failed") == "running"
        assert json.loads(guest.run("cat /run/cloud-init/result.json"))["v1"]["errors"] == []
        assert guest.run("hostname; cat ~ada/.ssh/authorized_keys").splitlines() == ["nimbus", KEY]
        assert guest.run("runuser -u ada -- sudo id -u 2>/dev/null") == "0"
        assert int(guest.run("df --output=size -B1 / | tail -n 1")) > 2.7 * 2**30

        image = examples.image("guest")
        assert int(guest.run("stat -c %a /etc/sudoers.d"), 8) == image.entry("/etc/sudoers.d").mode
        kept = PathFilter(image.record.filter)
        written = guest.run("find / -xdev ! -type d -newermt @$(awk '/btime/ {print $2}' /proc/stat)")
        assert "/etc/sudoers.d/90-cloud-init-users" in written
        assert {path for path in written.splitlines() if not kept.covers(path.encode())} - ACCOUNTS == set()

        first = guest.run("cat /proc/cmdline").split()
        # What `apt upgrade` runs after it has unpacked a new GRUB: grub-install, and update-grub.
        assert "No error reported" in guest.run("dpkg-reconfigure -f noninteractive grub-efi-amd64")
        guest.power_off()

    with Guest(tmp_path / "bios", *disks, firmware="bios") as guest:
        guest.boot()
        second = guest.run("[ ! -e /sys/firmware/efi ]; cat /proc/cmdline").split()
        assert (first[1][:14], second[1][:10], first[-1]) == ("root=PARTUUID=", "root=UUID=", "mine=1")
        assert second[2:] == ["ro", *first[2:]]
