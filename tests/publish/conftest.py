import json

import pytest

from imaginator.deadline import Deadline
from imaginator.manifest.model import PublishTarget
from imaginator.publish import layouts
from imaginator.publish.oci import transport
from imaginator.publish.request import PublishRequest
from imaginator.publish.targets import find_target
from tests.publish.places import KINDS
from tests.services.aws import s3_server
from tests.services.registries import MemoryRegistry, answering
from tests.signing_keys import keys

__all__ = ["keys"]


@pytest.fixture(autouse=True)
def docker_config(tmp_path, monkeypatch):
    """Writes Docker's configuration. The machine's own is never read, nor is skopeo's."""
    for variable in ("DOCKER_CONFIG", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.delenv("REGISTRY_AUTH_FILE", raising=False)
    return lambda config: (tmp_path / "config.json").write_text(json.dumps(config))


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr(transport, "RETRY_WAITS", (0,) * len(transport.RETRY_WAITS))
    registry = MemoryRegistry()
    with answering(registry) as registry.host:
        yield registry


@pytest.fixture
def events():
    return []


@pytest.fixture
def publish(registry, tmp_path, events):
    def publish(*images, to=None, dry_run=False, cache="cache", **options):
        configured = PublishTarget("team", "oci", {"Url": f"http://{registry.host}/team"} | options)
        target = find_target(f"docker://{registry.host}/{to}" if to else "team", lambda: {"team": configured})
        events.clear()
        registry.requests.clear()
        return list(
            layouts.publish(
                PublishRequest(images, target, tmp_path / cache, Deadline(), events.append, dry_run)
            )
        )

    return publish


@pytest.fixture
def s3(monkeypatch, tmp_path):
    with s3_server(monkeypatch, tmp_path) as server:
        yield server


@pytest.fixture(params=KINDS)
def target_url(request, tmp_path):
    if request.param == "directory":
        return str(tmp_path / "target é")
    request.getfixturevalue("s3")
    return "s3://images/team é/a+b"
