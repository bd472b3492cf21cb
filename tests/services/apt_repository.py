"""A small apt repository on loopback, and a real Debian root that uses nothing else."""

import contextlib
import fcntl
import functools
import http.server
import os
import shutil
import subprocess
import time

from tests.services.servers import serving

BOOTSTRAP = """
cp -a "$2/." "$1"
echo "deb [trusted=yes] $3 ./" > "$1/etc/apt/sources.list"
chroot "$1" sh -ec 'apt-get -q update; apt-get -qy install core'
"""


def debian_root(shared_folder, *packages):
    """Bootstraps once, however many processes ask."""
    root = shared_folder / "-".join(["debian-root", *packages])
    with open(root.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not root.exists():
            unfinished = root.with_suffix(".new")
            shutil.rmtree(unfinished, ignore_errors=True)
            options = [
                "--variant=apt",
                *(f"--include={package}" for package in packages),
                "--hook-dir=/usr/share/mmdebstrap/hooks/merged-usr",
                # The fewer files, the faster each test's copy.
                '--customize-hook=cd "$1/usr"; rm -rf share/doc share/man share/locale lib/*/gconv',
            ]
            subprocess.run(["mmdebstrap", *options, "bookworm", unfinished], check=True)
            unfinished.rename(root)
    return root


class ServedFolder:
    def __init__(self, path):
        self.path = path
        self.url = None
        self.requests = []
        self.refusals = 0
        """How many more requests get no answer."""
        self.is_down = False
        path.mkdir()

    def fetches(self, ending):
        return sum(path.endswith(ending) for path in self.requests)

    @contextlib.contextmanager
    def served(self):
        repository = self

        class Handler(http.server.SimpleHTTPRequestHandler):
            def do_GET(self):
                repository.requests.append(self.path)
                if repository.refusals > 0:
                    repository.refusals -= 1
                elif repository.is_down:
                    self.send_error(503)
                else:
                    super().do_GET()

            def log_message(self, *_):
                pass

        server = http.server.ThreadingHTTPServer(
            ("127.0.0.1", 0), functools.partial(Handler, directory=self.path)
        )
        with serving(server) as port:
            self.url = f"http://127.0.0.1:{port}"
            yield self


class AptRepository(ServedFolder):
    def __init__(self, path):
        super().__init__(path)
        self._published = int(time.time()) - 10_000
        self._options = []

    def release(self, name, version, *, depends="", files=None, control=None, more_fields=""):
        tree = self.path.parent / f"{name}-{version}"
        fields = (
            f"Package: {name}\nVersion: {version}\nArchitecture: all\nMaintainer: tests\nDescription: test\n"
        )
        contents = {
            f"usr/share/{name}/version": version,
            "DEBIAN/control": fields + more_fields + (depends and f"Depends: {depends}\n"),
        }
        for relative, text in (
            contents | (files or {}) | {f"DEBIAN/{k}": v for k, v in (control or {}).items()}
        ).items():
            (tree / relative).parent.mkdir(parents=True, exist_ok=True)
            (tree / relative).write_text(text)
            (tree / relative).chmod(0o755 if text.startswith("#!") else 0o644)
        subprocess.run(["dpkg-deb", "-Zgzip", "--build", tree, self.path], check=True, capture_output=True)
        self._publish()

    def withdraw(self, name, version):
        (self.path / f"{name}_{version}_all.deb").unlink()
        self._publish()

    def relabel(self, **fields):
        self._options = [f"-oAPT::FTPArchive::Release::{key}={value}" for key, value in fields.items()]
        self._publish()

    def _publish(self):
        (self.path / "Release").unlink(missing_ok=True)
        # HTTP tells versions of a file apart by whole seconds.
        self._published += 10
        for name in ("Packages", "Release"):
            (self.path / name).write_bytes(
                subprocess.check_output(["apt-ftparchive", *self._options, name.lower(), "."], cwd=self.path)
            )
            os.utime(self.path / name, (self._published, self._published))
