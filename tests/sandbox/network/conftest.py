import contextlib

import pytest

from imaginator.deadline import Deadline
from imaginator.sandbox.command import SYSTEM_PATH, Command
from imaginator.sandbox.native.native import NativeFactory
from imaginator.sandbox.sandbox import Sandbox
from imaginator.sandbox.snapshots.cache import Cache
from imaginator.sandbox.snapshots.scanning import scan
from imaginator.sandbox.snapshots.snapshots import Snapshots
from tests import tiny_root


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a shell script on the tiny root. Returns its lines, and what it did with the network."""
    folder, root = tmp_path_factory.mktemp("cache"), tmp_path_factory.mktemp("root")
    tiny_root.fill(root)
    with contextlib.closing(Cache(folder / "overlay", 1 << 40)) as cache, cache.scratch.lease() as scratch:
        runtime = NativeFactory(folder).runtime(cache, scratch, "amd64")
        sandbox = Sandbox(runtime, Snapshots(cache), scratch, Deadline())
        snapshot = sandbox.save(scan(root, Deadline()))

        def run_script(script, **options):
            lines = []
            command = Command(("/bin/sh", "-c", script), {"PATH": SYSTEM_PATH}, **options)
            return lines, sandbox.run(snapshot, command, lines.append).network

        yield run_script
