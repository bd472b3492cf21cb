"""A daemon that is reached as a remote one is: over TCP, with TLS."""

import random
import re
import shutil
import subprocess
import time

import pytest

from imaginator.sandbox.command import Command, InjectedFile
from tests.services.dockerd import running_dockerd

pytestmark = pytest.mark.extended


def test_a_step_runs_over_tls_and_past_the_proxy(open_sandbox, busybox, tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "cert.pem"
    request = "openssl req -x509 -nodes -newkey rsa:2048 -subj /CN=daemon -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    shutil.copy(certificate, tmp_path / "ca.pem")
    tls = ("--tlsverify", f"--tlscacert={certificate}", f"--tlscert={certificate}", f"--tlskey={key}")
    with running_dockerd("--host=tcp://127.0.0.1:0", *tls) as daemon:
        give_up = time.monotonic() + 60
        while not (address := re.search(r'API listen on (127\.0\.0\.1:\d+)"', daemon.log.read_text())):
            assert time.monotonic() < give_up
            time.sleep(0.05)
        monkeypatch.setenv("DOCKER_HOST", f"tcp://{address[1]}")
        monkeypatch.setenv("DOCKER_TLS_VERIFY", "1")
        monkeypatch.setenv("DOCKER_CERT_PATH", str(tmp_path))
        monkeypatch.setenv("https_proxy", "http://127.0.0.1:0")
        monkeypatch.setenv("no_proxy", "")
        noise = random.Random(0).randbytes(8_000_000)
        command = Command(("/bin/cp", "/lent", "/copy"), {}, injected=(InjectedFile(b"/lent", noise),))
        with open_sandbox() as sandbox:
            assert sandbox.run(sandbox.save(busybox), command, print).snapshot.tree.read(b"/copy") == noise
        assert daemon.contents() == []
