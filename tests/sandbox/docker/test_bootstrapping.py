"""Where a bootstrap command runs, and what a user with nothing but the socket can do."""

import http.server
import io
import subprocess

import pytest

from imaginator.deadline import Deadline
from imaginator.export.tar import write_tar
from tests.ordinary_user import UID, as_ordinary_user
from tests.services.servers import serving
from tests.sites import sh
from tests.trees import tree_of

pytestmark = pytest.mark.extended

TOOLS = "127.0.0.1:0/tools:1"  # Should it ever be missing, no registry is asked.
FILL = sh(
    'mkdir "$1/etc"; cp -a /bin /usr /var "$1"; cp /etc/passwd "$1/etc"; mknod "$1/null" c 1 3',
    'cp data/word "$1/word"; chown 33:44 "$1/word"; ls > "$1/project"',
    'echo "$FROM_IMAGE $ARCH" > "$1/variables"',
)


@pytest.fixture
def tools_image(daemon, busybox):
    archive = io.BytesIO()
    tree = tree_of({"/usr/bin/only-in-the-image": (b'#!/bin/sh\nexec "$@"\n', 0o755)}, busybox)
    write_tar(tree, archive.write, Deadline())
    changes = ["ENV FROM_IMAGE=yes", "USER web", 'ENTRYPOINT ["false"]']
    daemon.api.import_image_from_data(archive.getvalue(), TOOLS, changes=changes)
    yield TOOLS
    daemon.api.remove_image(TOOLS)


def define(site, *program, **definition):
    site.write({"bootstrap/fill.sh": FILL, "data/word": "word\n", "private": "not needed"})
    site.bootstrap(
        "tiny", BootstrapCommand=[*program, "bootstrap/fill.sh", "$dir", "data/word"], **definition
    )


@pytest.mark.parametrize("program", [["only-in-the-image"], ["env", "only-in-the-image"]])
def test_a_missing_program_sends_the_command_to_its_container(site, tools_image, program):
    define(site, *program, BootstrapContainer=tools_image)
    site.build("bootstrap/tiny", runtime="docker", arch="amd64")
    image = site.image("bootstrap/tiny")
    assert (image.text("/word"), image.entry("/word").gid, image.entry("/null").device) == (
        "word\n",
        44,
        (1, 3),
    )
    assert (image.text("/project"), image.text("/variables")) == ("bootstrap\ndata\n", "yes amd64\n")


def test_without_a_container_the_error_names_the_key(daemon, site):
    define(site, "only-in-the-image")
    failure = site.fail("bootstrap/tiny", runtime="docker")
    assert "only-in-the-image is not installed" in failure.message
    assert "BootstrapContainer" in failure.hint


def test_an_image_that_cannot_be_pulled_is_named(daemon, site):
    with serving(http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler)) as port:
        define(site, "only-in-the-image", BootstrapContainer=f"127.0.0.1:{port}/tools:1")
        assert (
            f"could not pull 127.0.0.1:{port}/tools:1"
            in site.fail("bootstrap/tiny", runtime="docker").message
        )


def test_a_user_needs_nothing_but_the_socket(daemon, site, tools_image):
    define(site, "sh", "-e", BootstrapContainer=tools_image)
    site.settings(Cache={"MountPoint": "/cache"})
    scripts = {
        "scripts/1": sh("mkdir /cache/a; echo kept > /cache/a/b; chown -R 33 /cache/a; chmod 0 /cache/a"),
        "scripts/2": sh("cp /cache/a/b /owned; chown 33:44 /owned; chmod 4750 /owned"),
    }
    site.stream("app", scripts | {"tests/a": sh("grep kept /owned")})
    with daemon.open_to(UID):
        command = as_ordinary_user(site.path, site.command("build", "app"), subordinate_ids=False)
        done = subprocess.run(command, capture_output=True, text=True, cwd="/")
    assert done.returncode == 0, done.stderr
    assert "using Docker" in done.stderr
    owned = site.image("app").entry("/owned")
    assert (owned.uid, owned.gid, owned.mode) == (33, 44, 0o4750)
