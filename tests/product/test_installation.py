"""Both ways to install, outside the checkout: one with the oldest dependencies that we declare, and one with
the newest. Each then goes through work that needs all of them."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.conftest import CHECKOUT
from tests.server.servers import Api, eventually
from tests.services.aws import s3_server
from tests.services.git_server import Repository

pytestmark = [pytest.mark.extended, pytest.mark.debian]

PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
EXTRAS = {name: needs for name, needs in PROJECT["optional-dependencies"].items() if name != "dev"}
NEEDING_AN_EXTRA = {
    "aws": "push s3://images/team",
    "openstack": "resolve debian-12 --in cloud",
    "server": "serve --listen 127.0.0.1:0",
    "supply-chain": "export app/hello -o missing.spdx.json",
    "workers": "worker --broker redis://127.0.0.1:0 --remote ../shared",
}
IMPORT_EVERYTHING = """
import importlib, pkgutil, imaginator
for module in pkgutil.walk_packages(imaginator.__path__, "imaginator."):
    if not module.name.endswith("dnf_plugin"):  # It runs in the image.
        importlib.import_module(module.name)
"""


class Environment:
    def __init__(self, folder):
        self.folder, self.bin = folder / "images", folder / "venv/bin"
        self.folder.mkdir()
        subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)

    def run(self, *command, status=0):
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=900)
        assert done.returncode == status, done.stdout + done.stderr
        assert not re.search("Traceback|Warning: ", done.stderr), done.stderr
        return done

    def install(self, *requirements):
        self.run(self.bin / "pip", "install", "--no-compile", *requirements)

    def imaginator(self, line, status=0):
        return self.run(self.bin / "imaginator", *shlex.split(line), status=status)


@pytest.fixture
def environment(tmp_path, monkeypatch):
    for name in ("STORE", "CACHE_DIR", "STATE_DIR"):
        monkeypatch.setenv(f"IMAGINATOR_{name}", str(tmp_path / name.lower()))
    for name in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE"):
        monkeypatch.delenv(name, raising=False)
    with s3_server(monkeypatch, tmp_path):
        yield Environment(tmp_path)


@pytest.fixture
def source(tmp_path):
    source, unwanted = tmp_path / "source", shutil.ignore_patterns("__pycache__")
    for name in ("imaginator", "bootstrap"):
        shutil.copytree(CHECKOUT / name, source / name, symlinks=True, ignore=unwanted)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, source)
    return source


def files_in(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder) for path in files}


def start_a_project(environment):
    [installed] = environment.bin.parent.glob("lib/*/site-packages/imaginator")
    assert files_in(CHECKOUT / "imaginator") <= files_in(installed)
    built_in = {path.name for path in installed.glob("**/templates/bootstrap/*")}
    assert built_in == set(os.listdir(CHECKOUT / "bootstrap"))
    environment.imaginator("init")
    assert os.access(environment.folder / "manifests/app/hello/tests/has-greeting", os.X_OK)
    environment.imaginator("build app/hello")
    assert "bookworm" in environment.imaginator("cat app/hello /etc/os-release").stdout


def use_every_dependency(environment):
    run = environment.imaginator
    environment.run(environment.bin / "python", "-c", IMPORT_EVERYTHING)
    assert "app/hello" in run("find --package dpkg --below 99").stdout
    curve = ("-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-384")
    environment.run("openssl", "genpkey", *curve, "-out", "../key.pem")
    environment.run("openssl", "pkey", "-in", "../key.pem", "-pubout", "-out", "../key.pub")
    for ending in ("tar.lz4", "spdx.json", "cdx.json"):
        run(f"export app/hello -o ../hello.{ending} --sign ../key.pem")
        run(f"verify-provenance ../hello.{ending} --key ../key.pub")
    environment.run("lz4", "-t", "../hello.tar.lz4")
    assert "pkg:deb/debian/dpkg@" in (environment.folder / "../hello.cdx.json").read_text()
    doctor = (environment.bin / "imaginator", "doctor", "--runtime=docker")
    docker = environment.run("env", f"DOCKER_HOST=unix://{environment.folder}/absent", *doctor, status=1)
    assert "absent: No such file" in docker.stdout + docker.stderr
    run("push s3://images/team app/hello")
    Repository(environment.folder).commit({"manifests/app/hello/files/etc/motd": "from git"})
    events = run(f"--log-format json -C file://{environment.folder} build app/hello").stderr
    assert json.loads(events.splitlines()[-1])["results"][-1]["status"] == "built"
    use_the_server(environment)


def use_the_server(environment):
    output = environment.folder / "../server.log"
    command = [environment.bin / "imaginator", "serve", "--listen", "127.0.0.1:0", "--cron", "0 3 * * *"]
    with output.open("w") as file, subprocess.Popen(command, cwd=environment.folder, stderr=file) as server:
        try:
            eventually(lambda: "serving" in output.read_text() or server.poll() is not None)
            assert server.poll() is None, output.read_text()
            api = Api(re.search(r"serving (\S+)", output.read_text())[1])
            environment.imaginator(f"build app/hello --server {api.url}")
            for page in ("/", "/streams/app/hello", "/images/app/hello", "/metrics"):
                assert "app/hello" in api.ask("GET", page).text
            assert "/api/v1/builds" in api.ask("GET", "/docs").text
            environment.imaginator(f"--store ../pulled pull {api.url} bootstrap/debian-12")
        finally:
            server.terminate()
    assert "Traceback" not in output.read_text(), output.read_text()


def test_a_wheel_with_the_oldest_dependencies(environment, source, tmp_path):
    environment.run(sys.executable, "-m", "build", "--outdir", tmp_path, source)
    shutil.rmtree(source)
    declared = [*PROJECT["dependencies"], *(need for needs in EXTRAS.values() for need in needs)]
    assert all(">=" in need for need in declared)
    [wheel] = tmp_path.glob("*.whl")
    environment.install(f"{wheel}[{','.join(EXTRAS)}]", *(need.replace(">=", "==") for need in declared))
    start_a_project(environment)
    use_every_dependency(environment)


def test_a_git_url_with_the_newest_dependencies(environment, source):
    Repository(source).commit()
    environment.install(f"git+file://{source}")
    shutil.rmtree(source)
    start_a_project(environment)
    (environment.folder / "../cloud.yaml").write_text(
        "PublishTargets: {cloud: {Layout: glance, Cloud: none}}"
    )
    wanted = []
    for extra in EXTRAS:
        errors = environment.imaginator(f"--config ../cloud.yaml {NEEDING_AN_EXTRA[extra]}", status=1).stderr
        *pip_install, requirement = shlex.split(errors.partition("hint: ")[2])
        assert requirement == f"imaginator[{extra}]"
        wanted.append(requirement)
    environment.run(*pip_install, "--no-compile", *wanted)
    use_every_dependency(environment)
