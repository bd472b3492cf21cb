"""pytest passes over some folders and file names in silence, and their tests would never run."""

import re
import subprocess
import sys

from tests.conftest import CHECKOUT


def test_a_bare_pytest_collects_every_file_that_has_tests():
    command = [sys.executable, "-m", "pytest", "--collect-only", "-qq", "-p", "no:cacheprovider"]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    with_tests = {
        str(path.relative_to(CHECKOUT))
        for path in CHECKOUT.glob("tests/**/*.py")
        if path.name.startswith("test_") or re.search(r"(?m)^(def test_|class Test)", path.read_text())
    }
    assert with_tests == set(re.findall(r"(?m)^(\S+\.py): \d+$", done.stdout))
