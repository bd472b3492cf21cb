"""`CopyFrom`, from the step to all that follows the graph."""

import json
import subprocess

import pytest

from imaginator.deadline import Deadline
from imaginator.engine.execution.scheduler import Scheduler
from imaginator.engine.graph.changed import changed_streams
from imaginator.engine.graph.graph import resolve_graph
from imaginator.engine.plan import plan
from imaginator.engine.progress.events import Status
from imaginator.engine.request import Request
from imaginator.errors import InvalidProjectError
from imaginator.export.provenance.statement import _dependencies
from imaginator.export.request import ExportedImage
from imaginator.image.editor import TreeEditor
from imaginator.memo import Memo
from imaginator.store.expiry import Expiry
from imaginator.store.maintenance.retention import KeepRule, RetentionFacts, judge
from tests.sites import TINY, Link, sh

COPY = "copy /out to /opt/agent"
MAKE = "mkdir -m 750 /out; echo $WORD > /out/a; chown 7:8 /out/a; chmod 4750 /out/a; ln /out/a /out/b"


def copying(image="tools", path="/out", to="/opt/agent"):
    return {"CopyFrom": [{"Image": image, "From": path, "To": to}]}


@pytest.fixture
def pair(site):
    site.stream("tools", {"scripts/1": sh("WORD=one", MAKE), "files/compiler": ""})
    site.stream("app", **copying())
    return site


def forecasts(site, **options):
    found = plan(site.load(), site.store, site.cache, Request(("app",), **options))
    return {forecast.stream: forecast.reason for forecast in found}


def test_the_copy_keeps_metadata_and_reruns_only_when_what_it_copies_changes(pair):
    pair.build("app")
    image, donor = pair.image("app"), pair.image("tools").record
    file = image.entry("/opt/agent/b")
    assert (file.mode, file.uid, file.gid, file.link_group) == (0o4750, 7, 8, b"/opt/agent/a")
    assert (image.entry("/opt/agent").mode, image.entry("/compiler")) == (0o750, None)
    [copy] = [it for it in _dependencies(ExportedImage(image.record, image.tree)) if it["name"] == "copy"]
    assert (copy["uri"].endswith(donor.name), copy["digest"]) == (
        True,
        {"imaginatorTree": donor.digest.hex()},
    )

    pair.edit("tools", {"files/compiler": "newer"})
    assert forecasts(pair)["app"] == "tools would be built"
    assert pair.build("app").statuses == {TINY: Status.CURRENT, "tools": Status.BUILT, "app": Status.CURRENT}
    assert forecasts(pair)["app"] is None
    facts = [RetentionFacts.of(it, Expiry()) for it in pair.store.images()]
    assert judge(facts, [KeepRule("*", 1)], 0).spared == {donor.name: f"copied from by {image.record.name}"}

    pair.edit("tools", {"scripts/1": sh("WORD=two", MAKE)})
    assert COPY in pair.build("app").ran("app")
    assert pair.image("app").text("/opt/agent/a") == "two\n"


@pytest.mark.extended
def test_a_channel_is_copied_from_as_it_is_with_xattrs(pair):
    pair.build("tools")
    tools, xattrs = pair.image("tools"), ((b"user.note", b"kept"),)
    editor = TreeEditor(tools.tree)
    editor.amend(b"/out/a", tools.entry("/out/a")._replace(xattrs=xattrs))
    tree, log = editor.finish(), pair.path / "log"
    log.touch()
    with pair.store.lock_stream("tools", Deadline()):
        pair.store.commit(tools.record._replace(root=tree.root), tree, log, Deadline())
    pair.cli("channel", "set", "tools@stable", "tools")
    pair.edit("tools", {"scripts/1": sh("exit 1")})
    pair.stream("app", **copying("tools@$CHANNEL", "/out/a", "/opt/"))
    pair.build("app", variables={"CHANNEL": "stable"})
    assert (pair.image("app").text("/opt/a"), pair.image("app").entry("/opt/a").xattrs) == ("one\n", xattrs)


def test_what_cannot_be_copied_is_named_and_a_failed_donor_skips_the_stream(pair):
    pair.stream("app", **copying(path="/none"))
    assert "tools has no /none" in pair.fail("app").message
    pair.stream("app", **copying(path="/out/a", to="/etc"))
    assert "/etc: it is a directory" in pair.fail("app").message
    pair.edit("tools", {"scripts/1": sh("exit 1")})
    assert pair.attempt("app").statuses["app"] is Status.SKIPPED


def test_a_directory_is_merged_through_the_images_links(site):
    site.stream("tools", {"files/out/lib/new": "new"})
    site.stream("base", {"files/opt/agent/lib": Link("/real"), "files/real/old": "old"})
    site.stream("app", source="base", **copying())
    site.build("app")
    assert site.image("app").names("/real") == ["new", "old"]


def test_a_cycle_and_an_unknown_image_are_named(pair):
    pair.stream("tools", source="app")
    with pytest.raises(InvalidProjectError, match="CopyFrom makes a cycle: app → tools → app"):
        pair.build("app")
    pair.stream("app", **copying("toolz"))
    with pytest.raises(InvalidProjectError, match='CopyFrom "toolz" is not a stream'):
        pair.build("app")


def test_a_donor_is_built_beside_the_parent_and_drawn(pair):
    pair.stream("base")
    pair.stream("app", source="base", **copying())
    scheduler = Scheduler(resolve_graph(pair.load(), Request(("app",))).nodes)
    scheduler.finish(scheduler.take())
    base, tools = scheduler.take(), scheduler.take()
    scheduler.finish(base)
    assert (base.name, tools.name, scheduler.take()) == ("base", "tools", None)
    scheduler.finish(tools)
    assert scheduler.take().name == "app"
    assert pair.cli("graph").stdout == f"{TINY}\n├─ base\n│  └─ app (copies from tools)\n└─ tools\n"
    assert '"tools" -> "app" [style=dashed];' in pair.cli("graph", "--format", "dot").stdout
    assert pair.cli_json("graph")["nodes"][-1]["copies_from"] == ["tools"]


def test_changed_since_follows_copies_and_build_files(pair):
    pair.stream("reader", BuildFiles=["manifests"])
    pair.stream("lone")
    git = ["git", "-C", pair.project, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "Start"]):
        subprocess.run([*git, *words], check=True)
    pair.edit("tools", {"files/compiler": "newer"})
    assert set(changed_streams(pair.load(), "HEAD", {}, pair.store, Memo())) == {"tools", "app", "reader"}


@pytest.mark.extended
def test_a_lock_holds_the_donors_chain_too(pair):
    pair.edit("tools", {"package-list": "compiler\n"})
    pair.cli("lock", "app")
    path = pair.project / "manifests/app/packages.lock"
    [chain] = json.loads(path.read_text())["Architectures"].values()
    assert chain["app copies from tools: tools"]["compiler"] == "1.0"
    assert len(pair.build("app").statuses) == 3
    path.write_text(path.read_text().replace('"compiler": "1.0"', '"compiler": "0.9"'))
    assert "compiler is 1.0, locked at 0.9" in pair.fail("app").message


@pytest.mark.extended
def test_a_new_runner_finds_the_image_current_on_a_remote(pair, make_site):
    remote = str(pair.path / "remote")
    pair.cli("build", "app", "--push", remote)
    runner = make_site("runner")
    runner.project = pair.project
    assert set(forecasts(runner, pull_from=remote).values()) == {None}
    assert list(runner.store.images()) == []
    assert runner.build("app", pull_from=remote).statuses["app"] is Status.PULLED
    assert runner.image("app").record == pair.image("app").record
