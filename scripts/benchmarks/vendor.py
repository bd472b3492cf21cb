"""An apt repository on loopback, with one package that gets an update whenever a row asks."""

import contextlib
import functools
import hashlib
import http.server
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scripts.benchmarks.folders import emptied
from scripts.benchmarks.ordinary import VENDOR_PACKAGE
from scripts.benchmarks.processes import run

_FIELDS = "Architecture: all\nMaintainer: none\nDescription: none\n"


class VendorRepository:
    def __init__(self, folder: Path, url: str) -> None:
        self.url, self._folder, self._releases = url, folder, 0

    def release(self) -> str:
        """Returns the new version."""
        self._releases += 1
        version, tree, deb = (
            f"1.{self._releases}",
            self._folder / "tree",
            self._folder / f"{self._releases}.deb",
        )
        control = f"Package: {VENDOR_PACKAGE}\nVersion: {version}\n{_FIELDS}"
        for path, text in {"DEBIAN/control": control, "usr/share/vendor/version": version}.items():
            (tree / path).parent.mkdir(parents=True, exist_ok=True)
            (tree / path).write_text(text)
        run("dpkg-deb", "--build", tree, deb)
        content, index = deb.read_bytes(), self._folder / "Packages"
        sha256 = hashlib.sha256(content).hexdigest()
        index.write_text(f"{control}Filename: ./{deb.name}\nSize: {len(content)}\nSHA256: {sha256}\n")
        digest = f"{hashlib.sha256(index.read_bytes()).hexdigest()} {index.stat().st_size} Packages"
        (self._folder / "Release").write_text(
            f"Date: {time.strftime('%a, %d %b %Y %T UTC', time.gmtime())}\nSHA256:\n {digest}\n"
        )
        for name in ("Packages", "Release"):  # HTTP tells versions of a file apart by whole seconds.
            os.utime(self._folder / name, (self._releases * 10,) * 2)
        return version


class _Handler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextlib.contextmanager
def vendor_repository(folder: Path) -> Iterator[VendorRepository]:
    emptied(folder)
    handler = functools.partial(_Handler, directory=str(folder))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield VendorRepository(folder, f"http://127.0.0.1:{server.server_address[1]}")
        finally:
            server.shutdown()
