"""Kernel changes under GRUB, in a folder. Only grub-mkconfig, which needs a real disk, is a stand-in."""

import os
import re
import shutil
from types import SimpleNamespace

import pytest

from imaginator.patch.plan import kernels
from tests.export.disks.images import export, real_grub
from tests.export.disks.readers import output_of
from tests.services.guests import Guest
from tests.sites import write_files
from tests.store import children
from tests.trees import tree_of

pytestmark = children.needs_root
MKCONFIG = r"""#!/bin/sh
cd "$IMAGINATOR_ROOT"
printf '%s\n' serial 'terminal_output serial' load_env 'set timeout=0' 'menuentry simple { halt; }'
echo "submenu 'Advanced' --id 'gnulinux-advanced-1-2' {"
for version in $(ls boot | sed -n 's/^vmlinuz-//p' | sort -rV); do
    printf "\tmenuentry 'Linux' --id 'gnulinux-%s-advanced-1-2' {\n\t\techo Loading %s.\n" $version $version
    printf '\t\tlinux\t/boot/vmlinuz-%s root=LABEL=root ro rootwait rw\n\t\techo Stayed.\n\t}\n' $version
done
echo '}'
"""
FILTER = ("/proc", "/run")
MENU, SERVICE = "boot/grub/grub.cfg", "etc/systemd/system/multi-user.target.wants/keep-new-kernel.service"
OF_THE_DISK = {"boot/grub/i386-pc/normal.mod": "", "etc/default/grub.d/zz-disk.cfg": "", MENU: "first"}


def system(version):
    files = {f"/boot/vmlinuz-{version}": version.encode(), f"/usr/lib/modules/{version}/a.ko": b"ko"}
    return files | {f"/etc/{n}": b"" for n in range(9)} | {kernels.GRUB_COMMAND[0]: b"#!"}


@pytest.fixture
def boot(machine, monkeypatch):
    """GRUB has started the machine on 6.1. The function starts another kernel."""

    def boot(version):
        monkeypatch.setattr(kernels, "running_kernel", lambda root: version)
        now = os.urandom(4).hex()
        for module in ("run", "apply.update"):
            monkeypatch.setattr(f"imaginator.patch.{module}.boot_id", lambda: now)

    monkeypatch.setattr(kernels, "GRUB_COMMAND", (machine.program("grub-mkconfig", MKCONFIG),))
    machine.install(system("6.1"), filter=FILTER)
    write_files(machine.root, OF_THE_DISK | {"proc/cmdline": "BOOT_IMAGE=/x", "run/systemd/system/x": ""})
    choose = kernels.boot_command
    monkeypatch.setattr(
        kernels,
        "boot_command",
        lambda root, *rest: choose(SimpleNamespace(path=root.path, is_this_machine=True), *rest),
    )
    boot("6.1")
    return boot


def choice(machine):
    """The kernel to try, the one to fall back on, and GRUB's variables."""
    versions = re.findall(r"set default='gnulinux-advanced-1-2>gnulinux-([^-]+)-", machine.text(MENU))
    return *versions, output_of("grub-editenv", machine.root / "boot/grub/grubenv", "list").decode().strip()


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("version", ["6.2", "6.0"])
def test_the_images_kernel_gets_one_try_even_if_it_is_older(machine, boot, version, strict):
    machine.configure(strict=strict)
    report = machine.patch(machine.image(system(version), filter=FILTER))
    assert (report.new_kernel, report.needs_reboot) == (version, True)
    assert choice(machine) == (version, "6.1", "kernel_try=due")
    assert f"/boot/vmlinuz-{version} panic=10 root=LABEL=root ro rw\n" in machine.text(MENU)
    assert f'"%v" != "{version}"' in machine.text(SERVICE)
    boot(version)
    assert not machine.patch("app").has_drift
    assert all((machine.root / path).exists() for path in (*OF_THE_DISK, SERVICE))


def test_a_kernel_that_did_not_come_up_is_rolled_back(machine, boot):
    machine.patch(machine.image(system("6.2"), filter=FILTER))
    boot("6.1")
    assert machine.attempt("app").failures == ["kernel 6.2 did not come up, and 6.1 is running"]
    assert (choice(machine), "6.2" in machine.text(MENU)) == (("6.1", "6.1", ""), False)


def test_the_entries_are_kept_out_of_a_submenu_unless_the_defaults_insist(machine, boot):
    flat = r"""[ "$GRUB_DISABLE_SUBMENU" = y ] && flat='/^submenu/d; /^}/d; s/^\t//'"""
    inner = machine.program("with-submenu", MKCONFIG)
    machine.program("grub-mkconfig", f'#!/bin/sh\n{flat}\n{inner} | sed "$flat"')
    machine.patch(machine.image(system("6.2"), filter=FILTER))
    assert "set default='gnulinux-6.2-advanced-1-2'" in machine.text(MENU)


def test_without_systemd_nothing_could_end_a_try(machine, boot):
    shutil.rmtree(machine.root / "run/systemd")
    machine.patch(machine.image(system("6.2"), filter=FILTER))
    assert choice(machine) == ("6.2", "6.2", "")


def test_new_defaults_renew_the_menu(machine, boot):
    machine.patch(machine.image(system("6.1") | {"/etc/default/grub": b"GRUB_TIMEOUT=1"}, filter=FILTER))
    assert choice(machine) == ("6.1", "6.1", "")


def test_a_menu_written_by_hand_follows_the_image_until_the_machine_makes_its_own(machine, boot):
    def take(version):
        machine.patch(machine.image(system(version) | {f"/{MENU}": version.encode()}, filter=FILTER))

    (machine.root / MENU).write_text("6.1")
    take("6.1")
    take("6.2")
    assert machine.text(MENU) == "6.2"
    (machine.root / MENU).write_text("from update-grub")
    take("6.3")
    assert choice(machine)[0] == "6.3"


@pytest.mark.parametrize(
    ("ending", "message"),
    [("exit 1", "exited with 1"), ("echo if", "grub-script-check exited"), (None, "no entry for kernel 6.2")],
)
def test_a_menu_that_would_not_boot_is_not_written(machine, boot, ending, message):
    machine.program("grub-mkconfig", MKCONFIG + ending if ending else "#!/bin/sh\necho blscfg")
    assert message in machine.attempt(machine.image(system("6.2"), filter=FILTER)).failures[0]
    assert (machine.text(MENU), (machine.root / "boot/vmlinuz-6.1").exists()) == ("first", True)


@pytest.mark.parametrize("gone", ["proc/cmdline", "boot/grub/i386-pc/normal.mod"])
def test_grubs_package_alone_does_not_mean_that_it_boots_the_machine(machine, boot, gone):
    (machine.root / gone).unlink()
    assert "the boot loader is none" in machine.refusal(machine.image(system("6.2"), filter=FILTER))


@pytest.mark.extended
def test_grub_falls_back_from_a_kernel_that_it_cannot_load(machine, boot, tmp_path):
    machine.patch(machine.image(system("6.2"), filter=FILTER))
    files = (path for path in (machine.root / "boot").rglob("*") if path.is_file())
    items = {f"/{path.relative_to(machine.root)}": path.read_bytes() for path in files}
    disk = export(tree_of(items | real_grub("i386-pc")), tmp_path / "disk.raw")
    with Guest(tmp_path / "guest", disk, firmware="bios", memory="128M", real_clock=True) as guest:
        guest.power_on()
        shown = guest.wait_for(r"Stayed\.|(?s:Loading.*){3}")
    assert re.findall(r"Loading ([0-9.]+)\.", shown) == ["6.2", "6.1"]
