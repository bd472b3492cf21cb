"""Renews GRUB's menu, and gives a new kernel one try.

The try is a variable of GRUB's environment block. A patch sets it to `due`, and the menu to `made` as it
starts the new kernel. A service unsets it once that kernel has come up. While it is `made`, the menu starts
the old kernel.
"""

import functools
import os
import re
from pathlib import Path

from imaginator.filesystem.atomic_file import replacing
from imaginator.image.objects import file_digest
from imaginator.image.tree import Tree
from imaginator.patch.apply.commands import CommandError, run_command
from imaginator.patch.job import PatchJob
from imaginator.patch.plan import kernels
from imaginator.patch.plan.kernels import GRUB_FOLDER, GRUB_SERVICE

_SERVICE = """\
[Unit]
Description=Keep the kernel that has come up
Requires=local-fs.target
After=local-fs.target systemd-user-sessions.service

[Service]
Type=oneshot
ExecStart=/bin/sh -c '[ "%v" != "{kernel}" ] || grub-editenv {folder}/grubenv unset kernel_try'
"""
# boot_once is set after `grub-reboot`.
_CHOICE = """
# Added by imaginator patch.
if [ -z "$boot_once" ]; then
  set default='{new}'
  if [ "$kernel_try" = made ]; then
    set default='{old}'
  elif [ "$kernel_try" = due ]; then
    set kernel_try=made
    if save_env kernel_try; then set on_try=true; export on_try; fi
  fi
fi
"""
# GRUB would wait at its menu after a kernel that it cannot load.
_GIVE_UP = 'if [ "$?" != 0 -a -n "$on_try" ]; then reboot; fi'


def update_menu(job: PatchJob, kernel: str, running: str) -> None:
    """Failures are `CommandError`s, and leave the old menu whole."""
    root = job.root.path
    folder = root / GRUB_FOLDER.lstrip("/")
    run = functools.partial(run_command, root=root, timeout=job.settings.service_timeout)
    try:
        if _is_the_images_own(folder / "grub.cfg", job.tree):
            return
        # Where GRUB has a password, it asks for it before it opens a submenu.
        generated = os.fsdecode(run(kernels.GRUB_COMMAND, GRUB_DISABLE_SUBMENU="y"))
        has_try = kernel != running and _entry(generated, running) and (root / "run/systemd/system").is_dir()
        menu = os.fsencode(_booting(generated, kernel, running if has_try else kernel))
        run(["grub-script-check"], given=menu)
        if has_try:
            _add_service(root, kernel)
        change = ("set", "kernel_try=due") if has_try else ("unset", "kernel_try")
        run(["grub-editenv", str(folder / "grubenv"), *change])
        with replacing(folder / "grub.cfg", sync=True) as file:
            os.fchmod(file.fileno(), 0o600)  # It may hold a password.
            file.write(menu)
    except OSError as error:
        raise CommandError(f"cannot write {error.filename or folder}: {error.strerror}") from error


def _is_the_images_own(path: Path, tree: Tree) -> bool:
    from imaginator.export.disks.grub_menu import is_hand_written

    shipped = tree.find(f"{GRUB_FOLDER}/{path.name}".encode())
    menu = path.read_bytes() if path.is_file() else b""
    return bool(shipped and shipped.digest == file_digest(menu)) and is_hand_written(menu)


def _entry(menu: str, kernel: str) -> re.Match[str] | None:
    """From its first line to its `linux` line."""
    return re.search(
        r"(?m)^(?P<indent>\t*)menuentry .* "
        rf"'(?P<id>gnulinux-{re.escape(kernel)}-advanced-(?P<disk>[^']*))' \{{\n"
        r"(?:.*\n)*?\s*linux\w*\s+\S+(?P<arguments>.*)",
        menu,
    )


def _booting(menu: str, kernel: str, fallback: str) -> str:
    """grub-mkconfig's own choice is the highest version, which after a rollback is the wrong one."""
    new, old = _entry(menu, kernel), _entry(menu, fallback)
    if not (new and old):
        raise CommandError(f"grub-mkconfig made no entry for kernel {kernel}")
    if kernel != fallback:
        # With panic=, a kernel or an initrd that fails reboots. With rootwait, it might wait for ever.
        arguments = new["arguments"].replace(" rootwait ", " ")
        menu = f"{menu[: new.start('arguments')]} panic=10{arguments}\n{_GIVE_UP}{menu[new.end() :]}"
    names = [(f"gnulinux-advanced-{it['disk']}>" if it["indent"] else "") + it["id"] for it in (new, old)]
    return menu + _CHOICE.format(new=names[0], old=names[1])


def _add_service(root: Path, kernel: str) -> None:
    units = root / "etc/systemd/system"
    link = units / "multi-user.target.wants" / GRUB_SERVICE
    link.parent.mkdir(parents=True, exist_ok=True)
    with replacing(units / GRUB_SERVICE, sync=True) as file:
        file.write(_SERVICE.format(kernel=kernel, folder=GRUB_FOLDER).encode())
    link.unlink(missing_ok=True)
    link.symlink_to(f"../{GRUB_SERVICE}")
