"""The `Downloads` of a manifest."""

import functools
import hashlib
import http.server
import io
import tarfile
import zipfile

import pytest

from imaginator.deadline import Deadline
from imaginator.engine.roots.downloaded_trees import unpacked_tree
from imaginator.errors import InvalidProjectError, TreeError
from imaginator.export.provenance.statement import _dependencies
from imaginator.export.request import ExportedImage, sources_of
from imaginator.manifest.names import host_arch
from tests.services.servers import serving
from tests.sites import Link, sh

TOOL = hashlib.sha256(b"tool\n").hexdigest()


@pytest.fixture
def web(tmp_path):
    class Files(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            server.asked.append(self.path)

    (tmp_path / "web").mkdir()
    (tmp_path / "web/tool").write_text("tool\n")
    server = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Files, directory=tmp_path / "web"))
    server.asked = []
    with serving(server) as port:
        server.url = f"http://127.0.0.1:{port}"
        yield server


def tar_of(*members):
    """Each is a name, its content or a `Link`, and attributes."""
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz") as archive:
        for name, content, attributes in members:
            member = tarfile.TarInfo(name)
            if isinstance(content, Link):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, ""
            member.size = len(content)
            for key, value in attributes.items():
                setattr(member, key, value)
            archive.addfile(member, io.BytesIO(content.encode()))
    return data.getvalue()


def unpacking(site, data, to):
    digest = hashlib.sha256(data).hexdigest()
    (site.project / digest).write_bytes(data)
    return {"Url": digest, "Sha256": digest, "To": to, "Unpack": True}


def test_a_download_is_fetched_once_never_expires_and_is_in_the_provenance(site, web):
    item = {"Url": f"{web.url}/$NAME?key=hidden", "Sha256": {host_arch(): TOOL.upper()}, "To": "/opt/"}
    site.stream("app", {"files.append/opt/tool": "more\n"}, Downloads=[item | {"Mode": "0755"}])
    site.stream("other", Downloads=[item])
    site.stream("child", source="app")
    given = {"variables": {"NAME": "tool"}}
    site.build("child", "other", **given, jobs=2)
    app, child = site.image("app"), site.image("child")
    assert (app.text("/opt/tool"), app.entry("/opt/tool").mode) == ("tool\nmore\n", 0o755)
    assert site.image("other").entry("/opt/tool").mode == 0o644

    assert "download to /opt/tool" not in site.build("other", **given, max_source_age=0).ran("other")
    assert "download to /opt/tool" in site.build("other", **given, use_cache=False).ran("other")
    assert web.asked == ["/tool?key=hidden"]
    assert {
        "name": "download",
        "uri": f"{web.url}/tool",
        "digest": {"sha256": TOOL},
        "annotations": {"to": "/opt/tool"},
    } in _dependencies(ExportedImage(child.record, child.tree, sources_of(site.store, child.record)))
    with pytest.raises(InvalidProjectError, match="NAME would reach a URL in the Downloads of other"):
        site.build("other", **given, trusted=False)


def test_a_wrong_digest_fails_with_both_values(site, web):
    site.stream("app", Downloads=[{"Url": f"{web.url}/tool", "Sha256": "0" * 64, "To": "/tool"}])
    assert f"is {TOOL}, not {'0' * 64}" in site.fail("app").message


def test_no_archive_writes_outside_its_directory(site):
    first = tar_of(
        ("bin/tool", "tool", {"mode": 0o4755, "uid": 1000}),
        ("../../up", "up", {}),
        ("out", Link("/etc"), {}),
        ("out/through", "through", {}),
    )
    zipped = io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as archive:
        program = zipfile.ZipInfo("../bin/zoë", (2020, 1, 1, 0, 0, 0))
        program.external_attr = 0o100775 << 16
        archive.writestr(program, "zipped")
    downloads = [unpacking(site, data, "/opt/x") for data in (first, zipped.getvalue())]
    image = site.built(Downloads=downloads)
    assert image.names("/opt/x") == ["bin", "etc", "out", "up"]
    assert (image.entry("/up"), image.entry("/etc/through")) == (None, None)
    assert (image.entry("/opt/x/bin/tool").uid, image.entry("/opt/x/bin/tool").mode) == (0, 0o755)
    assert (image.text("/opt/x/bin/zoë"), image.entry("/opt/x/bin/zoë").mode) == ("zipped", 0o755)

    site.stream("app", Downloads=[*downloads, unpacking(site, tar_of(("out/passwd", "", {})), "/opt/x")])
    assert "would write outside /opt/x" in site.fail("app").message
    site.stream("app", {"scripts/a": sh(":")}, Downloads=[unpacking(site, b"<html>", "/opt/x")])
    assert "not a tar archive" in site.fail("app").message


@pytest.mark.parametrize(("name", "mode"), [("x" * 300, 0o100644), ("link", 0o120777)])
def test_a_zip_member_that_no_file_can_be_is_named(tmp_path, name, mode):
    with zipfile.ZipFile(tmp_path / "zip", "w") as archive:
        member = zipfile.ZipInfo(name)
        member.external_attr = mode << 16
        archive.writestr(member, "")
    with pytest.raises(TreeError, match=f"the zip archive cannot be read: .*/{name[:10]}"):
        unpacked_tree(tmp_path / "zip", tmp_path, Deadline())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Sha256": "abc"}, '"abc" is no Sha256'),
        ({"Sha256": {"other": TOOL}}, "there is no Sha256 for"),
        ({"To": "opt"}, "not an absolute path"),
        ({"Url": "../tool"}, "outside the repository"),
        ({"Url": "ftp://127.0.0.1/tool"}, "ftp:// is not supported"),
        ({"Mode": "0755", "Unpack": True}, "Mode cannot stand beside Unpack"),
    ],
)
def test_a_wrong_item_is_refused_before_anything_runs(site, change, message):
    site.stream("app", Downloads=[{"Url": "tool", "Sha256": TOOL, "To": "/tool"} | change])
    with pytest.raises(InvalidProjectError) as refused:
        site.build("app")
    [problem] = refused.value.problems
    assert message in problem.message
    assert str(problem.location) == "manifests/app/manifest:4"
