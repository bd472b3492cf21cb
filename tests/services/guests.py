"""A QEMU guest without a network, driven over its serial console.

    with Guest(folder, disk) as guest:
        guest.boot()
        assert guest.run("uname -s") == "Linux"

The image needs the files of `AUTOLOGIN`, and `console=ttyS0` among its kernel's arguments.
The guest is emulated, since a /dev/kvm that opens need not work.
"""

import base64
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

from tests.sites import Link

AUTOLOGIN = {
    "files/etc/systemd/system/serial-getty@ttyS0.service.d/autologin.conf": (
        "[Service]\nExecStart=\nExecStart=-/sbin/agetty --autologin root --keep-baud 115200 %I dumb\n"
    ),
    "files/etc/systemd/system/systemd-networkd-wait-online.service": Link("/dev/null"),
}
"""For a manifest."""

_OVMF = Path("/usr/share/OVMF")
_FIRMWARE = {
    "bios": None,
    "uefi": ("OVMF_CODE_4M.fd", "OVMF_VARS_4M.fd"),
    "secure-boot": ("OVMF_CODE_4M.ms.fd", "OVMF_VARS_4M.ms.fd"),
}
_PATIENCE = 1200
_PROMPT = r"root@[\w.-]+:~# "
# Each line of an answer is marked, since the kernel and systemd write to the console too.
_SHELL = (
    "r() { base64 -d /run/asked > /run/command; : > /run/asked;"
    " sh -e /run/command > /run/said 2>&1 < /dev/null; s=$?;"
    """ base64 /run/said | sed 's/.*/<said &>/'; echo "<status $s>"; }"""
)


class Guest:
    def __init__(self, folder, disk, *more_disks, firmware="uefi", memory="1G", real_clock=False):
        """Disks are /dev/vda and so on: qcow2 if they are named so, or else raw. `folder` gets the logs.

        With `real_clock` the firmware's waits cost far less. It suits a guest that starts no systemd.
        """
        folder.mkdir(parents=True, exist_ok=True)
        self._console, self._errors = folder / "console", folder / "errors"
        self._console.write_bytes(b"")
        self._start = self._seen = 0
        self._qemu = None
        self._command = [
            *("qemu-system-x86_64", "-accel", "tcg", "-m", memory, "-nic", "none"),
            *("-machine", "q35,smm=on" if firmware == "secure-boot" else "q35"),
            *("-display", "none", "-vga", "none", "-monitor", "none"),
            *("-chardev", "stdio,id=console,signal=off", "-serial", "chardev:console"),
            # The guest's clock counts instructions, so a busy host cannot make systemd's time limits run out.
            *(() if real_clock else ("-icount", "shift=1")),
        ]
        if files := _FIRMWARE[firmware]:
            shutil.copy(_OVMF / files[1], folder / "variables")
            self._command += ["-drive", f"if=pflash,format=raw,readonly=on,file={_OVMF / files[0]}"]
            self._command += ["-drive", f"if=pflash,format=raw,file={folder / 'variables'}"]
        if firmware == "secure-boot":
            self._command += ["-global", "driver=cfi.pflash01,property=secure,value=on"]
        for path in (disk, *more_disks):
            kind = "qcow2" if path.suffix == ".qcow2" else "raw"
            self._command += ["-drive", f"if=virtio,format={kind},file={path}"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut_power()

    def power_on(self):
        self._start = self._console.stat().st_size
        with self._console.open("ab") as console, self._errors.open("ab") as errors:
            self._qemu = subprocess.Popen(
                self._command, stdin=subprocess.PIPE, stdout=console, stderr=errors, bufsize=0
            )

    def cut_power(self):
        """What the guest has not yet written to its disks is lost."""
        if self._qemu:
            with self._qemu:
                self._qemu.kill()
            self._qemu, self._seen = None, self._console.stat().st_size

    def boot(self):
        """Returns what the console showed, as `reboot` does."""
        self.power_on()
        return self.log_in()

    def reboot(self):
        self.type("systemctl reboot")
        return self.log_in()

    def power_off(self):
        self.type("systemctl poweroff")
        self.wait_for("reboot: Power down")
        assert self._qemu.wait(_PATIENCE) == 0, self._last_words()
        self.cut_power()

    def log_in(self):
        """Waits for the shell of the next boot."""
        shown = self.wait_for(_PROMPT)
        self.type("stty -echo; dmesg -n 1; PS1='<ready''>' exec sh")
        self.wait_for("<ready>")
        self.type(f"PS1=; {_SHELL}")
        return shown

    def run(self, script, status=0):
        """Runs it as root with `sh -e`. Returns both its outputs, stripped. A `status` of None allows any."""
        self.begin(script)
        shown = self.wait_for(r"<status \d+>")
        said = base64.b64decode("".join(re.findall(r"<said (\S+)>", shown))).decode(errors="replace")
        got = int(re.search(r"<status (\d+)>", shown)[1])
        assert status in (None, got), f"{script}\nexited with {got}:\n{said}"
        return said.strip()

    def begin(self, script):
        """For a script that will not come to its end, since the guest reboots or loses its power."""
        encoded = base64.b64encode(script.encode()).decode()
        # A terminal takes lines of up to 4,095 bytes.
        for start in range(0, len(encoded), 2000):
            self.type(f"echo {encoded[start : start + 2000]} >> /run/asked")
        self.type("r")

    def type(self, line):
        self._qemu.stdin.write(f"{line}\n".encode())

    def wait_for(self, pattern):
        """Returns what the console has shown since the last wait, up to the end of the match."""
        give_up = time.monotonic() + _PATIENCE
        with self._console.open("rb") as console:
            console.seek(self._seen)
            shown = b""
            while True:
                is_running = self._qemu.poll() is None
                shown += console.read()
                if match := re.search(pattern.encode(), shown):
                    self._seen += match.end()
                    return _plain(shown[: match.end()])
                if not is_running or time.monotonic() > give_up:
                    raise AssertionError(f"the console never showed {pattern!r}:\n{self._last_words()}")
                if console.tell() > self._start:  # By now QEMU has its handlers.
                    # With -icount, QEMU can miss that the guest is idle, and its clock then stands still.
                    self._qemu.send_signal(signal.SIGIO)
                time.sleep(0.05)

    def _last_words(self):
        return _plain(self._console.read_bytes()[-5000:] + self._errors.read_bytes()[:2000])


def _plain(shown):
    return re.sub(r"\x1b\[[0-9;?=]*[A-Za-z]|\r", "", shown.decode(errors="replace"))
