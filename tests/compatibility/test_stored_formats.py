"""What format version 1 wrote. Every release must read these fixtures: never regenerate them.

The store and the remote are in store/test_version_1.py.
"""

import shutil
from pathlib import Path

from imaginator.export.request import ExportedImage
from imaginator.publish.request import ReleaseStatus
from tests.patch.machines import Machine
from tests.publish.metal.stores import Target, noon
from tests.server.servers import serving_site, state_of
from tests.store.children import needs_root
from tests.trees import draft_of, tree_of

FIXTURES = Path(__file__).parents[1] / "fixtures/version-1"
TOKEN = "imaginator_c21df7bcec0b_384abfaffa5ace5735cdb5d668a1915ae634bf2ef32c2f8228ea3ec7af6ccaf7"
"""Only the fixture's tokens.json knows it."""


@needs_root
def test_a_patched_root_knows_of_its_pending_restart_and_rolls_back_without_a_store(tmp_path):
    machine = Machine(tmp_path)
    shutil.copytree(FIXTURES / "root", machine.root, dirs_exist_ok=True)
    (machine.root / ".imaginator").chmod(0o700)  # git keeps no modes.
    assert machine.attempt(None, dry_run=True).unfinished
    assert machine.text("version") == "2\n"
    machine.patch(None, force=True)
    assert (machine.text("version"), machine.text("etc/motd")) == ("1\n", "hello\n")
    assert machine.calls()[-1] == "web start at 1"


@needs_root
def test_a_patched_root_goes_on_to_a_new_image_and_back(tmp_path):
    machine = Machine(tmp_path)
    shutil.copytree(FIXTURES / "root", machine.root, dirs_exist_ok=True)
    (machine.root / ".imaginator").chmod(0o700)
    (machine.root / "etc/motd").write_text("edited\n")
    machine.patch(machine.image({"/version": b"3\n", "/etc/motd": b"new\n"}))
    assert (machine.text("version"), machine.text("etc/motd")) == ("3\n", "new\n")
    machine.patch(None)
    assert (machine.text("version"), machine.text("etc/motd")) == ("2\n", "edited\n")


def test_a_lock_file_holds_a_stream_to_its_versions(site):
    site.stream("app", {"package-list": "other\n"})
    shutil.copy(FIXTURES / "packages.lock", site.project / "manifests/app")
    assert site.fail("app").message.endswith("other 1.0 is not in the lock; tool is missing, locked at 1.0")


def test_a_metal_target_knows_its_releases_and_prunes_them(tmp_path):
    target = Target(str(shutil.copytree(FIXTURES / "metal", tmp_path / "metal")), tmp_path)
    status = b"Package: hello\nStatus: install ok installed\nArchitecture: all\nVersion: 2.10-3\n"
    tree = tree_of({"/etc/os-release": b'ID=ubuntu\nVERSION_ID="19.10"\n', "/var/lib/dpkg/status": status})
    record = draft_of(tree, name="app/2019-10-18:12:00:00", created=int(noon("2019-10-18")))
    assert target.resolve("ubuntu-19.10") == "ubuntu-19.10.20191019"
    assert target.publish(ExportedImage(record, tree)).status is ReleaseStatus.UNCHANGED
    target.today = "2021-01-01"
    assert target.prune() == ["ubuntu-19.10.20191018"]


def test_a_server_keeps_its_tokens_history_and_logs_and_runs_what_was_queued(site):
    shutil.copytree(FIXTURES / "server", state_of(site))
    for stream in ("app", "broken", "slow"):
        site.stream(stream)
    with serving_site(site) as anybody:
        anybody.ask("POST", "builds", 401, json={"streams": ["app"]})
        api = anybody.holding(TOKEN)
        built, failed, queued = (api.get(f"builds/{number}") for number in (1, 2, 3))
        assert (built["state"], built["users"], built["tally"]) == ("succeeded", ["builder"], {"built": 2})
        assert "hello" in [event.get("line") for event in api.events(built)]
        assert (failed["state"], api.states()["broken"]) == ("failed", "failed")
        assert api.finished(queued)["state"] == "succeeded"
    assert site.store.newest("slow")
