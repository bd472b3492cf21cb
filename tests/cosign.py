"""The real cosign, with keys alone: it has no transparency log, and no way out of this machine."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile

DIGEST_FLAGS = {"p384": ["--signature-digest-algorithm", "sha384"]}
"""What the kinds of key need that do not sign a SHA-256."""


def cosign(*arguments, status=0):
    program = shutil.which("cosign", path=f"{sys.prefix}/cosign/bin:{os.environ['PATH']}")
    assert program, "`make test-all` installs cosign"
    with tempfile.TemporaryDirectory() as home, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        proxy = f"http://127.0.0.1:{closed.getsockname()[1]}"  # Go uses none for loopback.
        environment = {"HOME": home, "HTTPS_PROXY": proxy, "HTTP_PROXY": proxy, "COSIGN_PASSWORD": ""}
        done = subprocess.run(
            [program, *arguments], env=environment, capture_output=True, text=True, timeout=300
        )
    assert done.returncode == status, done.stderr
    return done
