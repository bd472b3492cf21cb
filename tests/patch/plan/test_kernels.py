"""Kernel changes in a folder, with bootable/debian-12's own program and a folder for the EFI partition."""

import os
import subprocess
from pathlib import Path

import pytest

from imaginator.patch.plan import kernels
from tests.patch.machines import boot_again, in_own_mounts
from tests.sites import write_files
from tests.store import children
from tests.trees import file

pytestmark = children.needs_root
PROGRAM = Path(__file__).parents[3] / "manifests/bootable/debian-12/files/usr/local/sbin/update-boot-entries"
OPTIONS = "root=PARTUUID=1 rootwait rw console=tty0 console=ttyS0,115200"
NEW_OPTIONS = "root=PARTUUID=1 rw console=tty0 console=ttyS0,115200 panic=10"
FILTER = ("/proc",)


def system(version):
    names = ["/boot/vmlinuz-", "/boot/initrd.img-"]
    files = {f"{name}{version}": f"{name}{version}".encode() for name in names}
    return files | {f"/usr/lib/modules/{version}/vfat.ko": b"ko"} | {f"/etc/{n}": b"" for n in range(9)}


def entries(machine):
    return {path.name: path.read_text() for path in (machine.root / "efi/loader/entries").iterdir()}


@pytest.fixture
def boot(machine, monkeypatch):
    """The machine is on 6.1, as `export` leaves a disk. The function boots an entry."""

    def boot(name, version):
        write_files(machine.root, {"proc/cmdline": f"initrd=\\{name}\\initrd {OPTIONS}\n"})
        monkeypatch.setattr(kernels, "running_kernel", lambda root: version)
        boot_again(monkeypatch)

    machine.install(system("6.1"), filter=FILTER)
    copies = {"image/linux": "/boot/vmlinuz-6.1", "image/initrd": "/boot/initrd.img-6.1"}
    write_files(
        machine.root / "efi", copies | {"loader/entries/image.conf": f"version 6.1\noptions {OPTIONS}\n"}
    )
    machine.configure(boot_command=(str(PROGRAM),))
    boot("image", "6.1")
    return boot


def take_new_kernel(machine):
    report = machine.patch(machine.image(system("6.2"), filter=FILTER))
    assert (report.new_kernel, report.needs_reboot) == ("6.2", True)
    [name] = [name.removesuffix("+1.conf") for name in entries(machine) if name != "image.conf"]
    assert (
        f"linux /{name}/linux\ninitrd /{name}/initrd\noptions {NEW_OPTIONS}\n"
        in entries(machine)[f"{name}+1.conf"]
    )
    assert machine.text(f"efi/{name}/linux") == "/boot/vmlinuz-6.2"
    return name


def test_the_running_kernel_stays_as_the_fallback_until_the_next_change(machine, boot):
    boot(name := take_new_kernel(machine), "6.2")
    report = machine.patch("app")
    assert (report.has_drift, report.needs_reboot) == (False, False)
    assert sorted(os.listdir(machine.root / "usr/lib/modules")) == ["6.1", "6.2"]
    machine.patch(machine.image(system("6.3"), filter=FILTER))
    assert sorted(os.listdir(machine.root / "usr/lib/modules")) == ["6.2", "6.3"]
    assert sorted("version 2\n" in text for text in entries(machine).values()) == [False, True]
    assert ((machine.root / "efi/image").exists(), (machine.root / "efi" / name).exists()) == (False, True)


def test_a_rollback_by_hand_after_the_reboot_gives_the_old_kernel_the_next_boot(machine, boot):
    boot(take_new_kernel(machine), "6.2")
    machine.patch("app")
    assert machine.patch(None).new_kernel == "6.1"
    assert any("title Linux 6.1\nsort-key linux\nversion 2\n" in text for text in entries(machine).values())


def test_a_kernel_that_did_not_come_up_is_rolled_back(machine, boot):
    take_new_kernel(machine)
    boot("image", "6.1")
    report = machine.attempt("app")
    assert report.failures == ["kernel 6.2 did not come up, and 6.1 is running"]
    assert (list(entries(machine)), os.listdir(machine.root / "usr/lib/modules")) == (["image.conf"], ["6.1"])
    assert "was rolled back here" in machine.refusal("app")


@pytest.mark.parametrize("comes_up", [True, False])
def test_a_new_initrd_of_the_same_version_is_judged_by_its_entry(machine, boot, comes_up):
    machine.patch(machine.image(system("6.1") | {"/boot/initrd.img-6.1": b"new"}, filter=FILTER))
    [entry] = (machine.root / "efi/loader/entries").glob("*+1.conf")
    name = entry.name.removesuffix("+1.conf")
    entry.rename(entry.with_name(f"{name}+0-1.conf"))
    boot(name if comes_up else "image", "6.1")
    assert bool(machine.attempt("app").rolled_back_to) != comes_up
    assert machine.text("boot/initrd.img-6.1") == ("new" if comes_up else "/boot/initrd.img-6.1")


def test_a_kernel_that_comes_up_unhealthy_gives_way_at_the_next_boot(machine, boot):
    machine.configure(health_command=("true",), health_timeout=0.01)
    check = {"/etc/imaginator/health.d/net": (b"", file(0o755))}
    machine.patch(machine.image(system("6.2") | check, filter=FILTER))
    [name] = [name.removesuffix("+1.conf") for name in entries(machine) if name != "image.conf"]
    boot(name, "6.2")
    machine.configure(health_command=("false",))
    report = machine.attempt("app")
    assert (bool(report.rolled_back_to), report.new_kernel, report.needs_reboot) == (True, "6.1", True)
    assert any(
        text.startswith("title Linux 6.1\nsort-key linux\nversion 2") for text in entries(machine).values()
    )


def test_the_package_hook_takes_the_newest_kernel_that_has_its_initrd(machine, boot):
    def hook(*arguments):
        subprocess.run(
            [PROGRAM, *arguments], env=os.environ | {"IMAGINATOR_ROOT": str(machine.root)}, check=True
        )
        return [name for name in entries(machine) if name != "image.conf"]

    write_files(machine.root / "boot", {"vmlinuz-6.9": "9", "vmlinuz-6.10": "10"})
    assert hook() == []
    write_files(machine.root / "boot", {"initrd.img-6.9": "9", "initrd.img-6.10": "10"})
    [name] = [entry.removesuffix("+1.conf") for entry in hook()]
    assert machine.text(f"efi/{name}/linux") == "10"
    boot(name, "6.10")
    assert hook("--bless") == [f"{name}.conf"]


def test_a_kernel_change_is_refused_without_a_way_to_tell_the_loader(machine, boot):
    machine.configure(boot_command=())
    assert "the boot loader is none" in machine.refusal(machine.image(system("6.2"), filter=FILTER))
    assert "/boot is filtered" in machine.refusal(machine.image(system("6.2"), filter=("/boot", "/proc")))


def test_a_separate_boot_is_patched_and_rolled_back(machine):
    def test():
        (machine.root / "boot").mkdir()
        children.mount_tmpfs(machine.root / "boot", 1 << 20)
        machine.configure(boot_command=("true",))
        machine.install(system("6.1"))
        write_files(machine.root, {"boot/grub/grub.cfg": "menu", "boot/notes": "mine"})
        machine.install(system("6.2") | {"/boot/dtbs/board": b"tree"})
        assert sorted(os.listdir(machine.root / "boot")) == ["dtbs", "grub", "initrd.img-6.2", "vmlinuz-6.2"]
        machine.patch(None)
        assert (machine.text("boot/vmlinuz-6.1"), machine.text("boot/notes")) == ("/boot/vmlinuz-6.1", "mine")

    in_own_mounts(machine, test)
