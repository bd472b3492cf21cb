"""Streams and source images that the project does not define, and other architectures."""

import pytest

from imaginator.deadline import Deadline
from imaginator.engine.graph.graph import resolve_graph
from imaginator.engine.plan import plan
from imaginator.engine.progress.events import Status
from imaginator.engine.request import Request
from imaginator.errors import InvalidProjectError
from imaginator.manifest.names import host_arch
from tests.sites import TINY, TINY_COMMAND, sh, write_files


def test_an_imported_image_is_a_root_that_is_always_current(site):
    site.build(TINY)
    tiny = site.image(TINY)

    def add(**fields):
        draft = tiny.record._replace(stream="vendor", extra={"PackagerType": "toy"}, confirmed=0.0)
        log = site.project / "imaginator.yaml"
        return site.store.commit(draft._replace(**fields), tiny.tree, log, Deadline()).name

    old, new = add(tags={"Release": "1"}), add(tags={"Release": "2"})
    site.stream("app", {"package-list": "extra"}, source="vendor")
    site.stream("pinned", source="vendor", SourceImageTagsToMatch={"Release": ["1"]})
    assert site.build("app", "pinned", use_cache=False).statuses["vendor"] is Status.CURRENT
    assert [site.image(name).record.source_image for name in ("app", "pinned")] == [new, old]
    assert "extra" in site.image("app").record.versions
    assert [f.reason for f in plan(site.load(), site.store, site.cache, Request(("app",)))] == [None, None]
    assert site.cli_json("graph", "app")["nodes"][0]["imported"] == new
    add(extra={"PackagerType": "gone"})
    with pytest.raises(InvalidProjectError, match='PackagerType "gone", which is not defined'):
        site.attempt("app")


def test_a_manifest_in_no_project_builds_on_the_project_or_on_the_store(site, tmp_path):
    write_files(
        tmp_path / "loose", {"manifest": {"SourceImage": TINY}, "scripts/a": sh("echo $IMAGE_STREAM > /a")}
    )
    assert site.cli("build", "--manifest", "loose", "try/one", cwd=tmp_path).stdout.startswith("try/one/")
    site.write({"bootstrap/tiny.yaml": None})
    site.build("try/two", manifests={"try/two": tmp_path / "loose"})
    assert [site.image(name).text("/a") for name in ("try/one", "try/two")] == ["try/one\n", "try/two\n"]
    assert "has no manifest" in site.cli("build", "--manifest", tmp_path, "x", status=2).stderr
    site.stream("app")
    with pytest.raises(InvalidProjectError, match="is not a stream"):
        site.attempt("app")


def test_the_architecture_names_streams_and_is_a_variant(site):
    foreign = "riscv64" if host_arch() != "riscv64" else "amd64"
    site.settings(BootstrapStreams={"root/$ARCH": {"BootstrapCommand": TINY_COMMAND, "PackagerType": "none"}})
    site.bootstrap("tiny", PackagerType="none")
    site.stream("app", source="root/$ARCH")
    project = site.load()
    own, other = (resolve_graph(project, Request(("app",), arch=arch)).nodes for arch in (None, foreign))
    assert [(node.name, node.arch) for node in other] == [(f"root/{foreign}", foreign), ("app", foreign)]
    assert [bool(node.variant) for node in (*own, *other)] == [False, False, True, True]
    assert "root/arm64" in site.cli("graph", "--arch", "aarch64").stdout
    assert "is not an architecture" in site.cli("plan", "--arch", "z80", status=2).stderr
