"""What Docker and podman make of an archive."""

import io
import json
import os
import subprocess
import tarfile

import pytest

from imaginator.deadline import Deadline
from imaginator.export import formats
from imaginator.export.request import ExportOptions, ExportRequest
from imaginator.manifest.names import host_arch
from tests.chains import chain_of, image_of
from tests.services.dockerd import running_dockerd
from tests.trees import contents, random_tree, tree_of

pytestmark = pytest.mark.extended


@pytest.fixture(scope="module")
def daemon():
    with running_dockerd() as daemon:
        yield daemon


@pytest.fixture
def docker(daemon):
    def run(*arguments, **options):
        environment = os.environ | daemon.environment
        command = ["docker", *arguments]
        return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, **options).stdout

    return run


@pytest.fixture
def podman(tmp_path_factory):
    # Podman limits the length of its runroot.
    folder = tmp_path_factory.mktemp("p")
    places = [f"--root={folder}/root", "--runroot=/run/podman-test", f"--tmpdir={folder}/tmp"]
    private = ["unshare", "--mount", "sh", "-c", 'mount -n -t tmpfs tmpfs /run && exec "$@"', "sh"]

    def run(*arguments, **options):
        settings = ["--storage-driver=vfs", "--events-backend=none", "--cgroup-manager=cgroupfs"]
        command = [*private, "podman", *places, *settings, *arguments]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, **options).stdout

    return run


def archive_of(image, **options):
    formats.write(
        ExportRequest(image, stream := io.BytesIO(), Deadline(), ExportOptions(**options)), "oci-archive"
    )
    return stream.getvalue()


@pytest.mark.debian
def test_docker_runs_the_example_and_it_serves_its_page(examples, docker):
    command = examples.command("export", "app/web", "-o", "-", "--format", "oci-archive")
    with subprocess.Popen(command, stdout=subprocess.PIPE) as export:
        assert b"app/web:latest" in docker("load", stdin=export.stdout)
    assert export.returncode == 0

    docker("run", "--detach", "--network=none", "--pull=never", "--name=web", "app/web")
    patience = ("--retry", "60", "--retry-delay", "1", "--retry-connrefused")
    page = docker("exec", "web", "curl", "-fsS", "--noproxy", "*", *patience, "http://127.0.0.1/")
    docker("stop", "--time=60", "web")

    assert page.decode() == examples.image("app/web").text("/var/www/example/index.html")
    [container] = json.loads(docker("inspect", "web"))
    assert (container["State"]["ExitCode"], container["Config"]["ExposedPorts"]) == (0, {"80/tcp": {}})
    assert len(json.loads(docker("inspect", "app/web"))[0]["RootFS"]["Layers"]) == 3


@pytest.mark.parametrize("seed", range(2))
def test_docker_stacks_any_chain_into_its_last_tree(docker, seed):
    first = random_tree(seed)
    last = random_tree(seed + 200, base=random_tree(seed + 100, base=first) if seed % 2 else None)
    docker(
        "load",
        input=archive_of(chain_of(first, random_tree(seed + 100, base=first), last, last), tag="chain"),
    )
    container = docker("create", "--network=none", "--pull=never", "chain", "none").decode().strip()

    with tarfile.open(fileobj=io.BytesIO(docker("export", container))) as archive:
        own = [
            each
            for each in archive
            if each.name.split("/")[0] not in (".dockerenv", "dev", "etc", "proc", "sys")
        ]
        assert {os.fsencode(f"/{each.name}"): (each.mode & 0o7777, each.uid, each.gid) for each in own} == {
            path: (entry.mode, entry.uid, entry.gid) for path, entry in last.walk() if path != b"/"
        }
        files = [each for each in own if last.get(os.fsencode(each.name)).is_file]
        assert {os.fsencode(f"/{each.name}"): archive.extractfile(each).read() for each in files} == contents(
            last
        )


def test_docker_loads_each_architecture_of_an_index(docker):
    arm = image_of(tree_of({"/arm": b""}), arch="arm64")
    docker("load", input=archive_of(image_of(tree_of({"/amd": b""})), other_architectures=(arm,)))

    loaded = json.loads(docker("inspect", "app:latest", "app:latest-arm64"))

    assert [each["Architecture"] for each in loaded] == ["amd64", "arm64"]


@pytest.mark.parametrize("others", [(), ("s390x",)])
def test_podman_loads_it_under_its_name(podman, others):
    base = image_of(tree_of({"/gone": b"", "/kept": b""}), "base", arch=host_arch())
    image = image_of(tree_of({"/kept": b""}), "app/web", base, arch=host_arch(), container={"Cmd": ["serve"]})
    further = tuple(image_of(base.tree, arch=arch) for arch in others)

    podman("load", input=archive_of(image, tag=":v1", other_architectures=further))

    [loaded] = json.loads(podman("image", "inspect", "app/web:v1"))
    assert (loaded["Config"]["Cmd"], len(loaded["RootFS"]["Layers"])) == (["serve"], 2)
