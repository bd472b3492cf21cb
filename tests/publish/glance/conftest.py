import json
import os

import pytest

from imaginator.deadline import Deadline
from imaginator.manifest.model import PublishTarget
from imaginator.publish.glance import cloud, uploads
from imaginator.publish.request import Choices, PublishRequest
from tests.publish.glance.clouds import fronting, running_glance


@pytest.fixture(autouse=True)
def clouds_yaml(tmp_path, monkeypatch):
    """Writes it. The machine's own clouds are never read."""
    for name in [name for name in os.environ if name.startswith("OS_")]:
        monkeypatch.delenv(name)
    for variable, name in {
        "OS_CLIENT_CONFIG_FILE": "clouds.yaml",
        "OS_CLIENT_SECURE_FILE": "secure.yaml",
    }.items():
        (tmp_path / name).write_text("clouds: {}")
        monkeypatch.setenv(variable, str(tmp_path / name))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(cloud, "RETRY_WAITS", (0,) * len(cloud.RETRY_WAITS))
    monkeypatch.setattr(uploads, "POLL_WAIT", 0.02)
    return lambda **clouds: (tmp_path / "clouds.yaml").write_text(json.dumps({"clouds": clouds}))


@pytest.fixture(scope="session")
def glance(tmp_path_factory):
    with running_glance(tmp_path_factory.mktemp("glance")) as port:
        yield port


@pytest.fixture
def front(glance, clouds_yaml):
    with fronting(glance) as front:
        clouds_yaml(test=front.settings())
        yield front


@pytest.fixture
def publish_request(tmp_path, events):
    def publish_request(*images, options=None, dry_run=False, **choices):
        target = PublishTarget("cloud", "glance", options or {})
        return PublishRequest(
            images, target, tmp_path / "cache", Deadline(), events.append, dry_run, Choices(**choices)
        )

    return publish_request
