"""Streams from git, against a real server."""

import os
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote

import pytest

from imaginator.engine.graph.graph import resolve_graph
from imaginator.engine.lockfile import lock
from imaginator.engine.progress.events import Status
from imaginator.engine.request import Request
from imaginator.errors import UsageError
from imaginator.image.record import Origin
from imaginator.manifest.git import checkouts, running
from imaginator.manifest.project.project import Project
from tests.services.git_server import PASSWORD, SECRETS, USER, Repository, git_server
from tests.sites import TINY, TOY, Link, files_holding, sh, write_files

MANIFEST = {"SourceImage": TINY}
POINTER = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'ab' * 32}\nsize 12345\n"


@pytest.fixture
def server(tmp_path):
    with git_server(tmp_path / "served") as server:
        yield server


@pytest.fixture
def remote(site, server):
    repository = Repository(server.root / "images")
    repository.commit({"app/manifest": MANIFEST, "app/files/a": "1"})
    site.secrets = SECRETS
    point(site, server.url("images"))
    return repository


def point(site, url, directory="$IMAGE_STREAM"):
    entry = {"ManifestUrl": url, "ManifestDirectory": directory}
    site.settings(Streams={"app": entry, "second": entry})


def problem(site, ref=""):
    [only] = site.load().load("app", ref).problems
    assert PASSWORD not in str(only)
    return str(only)


def content(site, ref=""):
    stream, problems, *_ = site.load().load("app", ref)
    assert problems == ()
    return (stream.directory / "files/a").read_text()


def test_a_checkout_that_has_lost_a_file_is_written_again(site, remote):
    (site.load().load("app").stream.directory / "files/a").unlink()
    assert content(site) == "1"


def test_a_stream_is_built_from_git_and_only_its_own_changes_count(site, server, remote):
    first = remote.commit(
        {
            "app/files/go": sh(),
            "app/scripts/a": sh("echo $REQUESTED_GIT_BRANCH > /branch"),
            "second/manifest": MANIFEST,
        }
    )
    umask = os.umask(0o077)
    try:
        site.build("app", "second")
    finally:
        os.umask(umask)
    image = site.image("app")
    assert (image.entry("/a").mode, image.entry("/go").mode, image.text("/branch")) == (
        0o644,
        0o755,
        "trunk\n",
    )
    assert image.record.origin == Origin(server.url("images", ""), "trunk", first, False)
    assert server.count("fetch") == 1
    remote.commit({"README": "elsewhere"})
    assert site.build("app").statuses["app"] is Status.CURRENT
    last = remote.commit({"app/files/a": "2"})
    site.build("app")
    assert (site.image("app").text("/a"), site.image("app").record.origin.commit) == ("2", last)
    assert files_holding(site.path, PASSWORD, quote(PASSWORD, safe=""), USER) == []


def test_the_go_imaginators_three_files_build_a_branch(site, server, remote):
    remote.git("switch", "-c", "topic")
    remote.commit({"app/files/a": "topic"})
    remote.git("switch", "trunk")
    pattern = {"ManifestUrl": server.url("images"), "ManifestDirectory": "$IMAGE_STREAM_DIRECTORY_NAME"}
    conf = {"ImageStreamsUrl": (site.path / "streams.json").as_uri(), "PackagerTypes": {"toy": TOY}}
    files = {"conf.json": conf, "streams.json": {"StreamPatterns": {".*/amd64": pattern}}}
    write_files(site.path, files | {"variables.json": SECRETS | {"GIT_PASSWORD": quote(PASSWORD, safe="")}})
    options = ["--config", "conf.json", "--variables-file", "variables.json"]
    site.cli(*options, "build", "app/amd64", "--ref", "topic", cwd=site.path)
    assert site.image("app/amd64").text("/a") == "topic"


def test_a_ref_is_a_branch_a_tag_or_a_commit(site, server, remote):
    first = remote.git("rev-parse", "HEAD")
    remote.git("tag", "-a", "v1", "-m", "v1")
    remote.git("switch", "-c", "topic")
    remote.commit({"app/files/a": "2"})
    remote.git("switch", "--detach")
    remote.git("update-ref", "refs/pull/1/head", remote.commit({"app/files/a": "3"}))
    remote.git("switch", "trunk")
    refs = {"": "1", "topic": "2", "v1": "1", first: "1", first[:8]: "1", "pull/1/head": "3"}
    assert {ref: content(site, ref) for ref in refs} == refs


def test_each_fault_has_its_own_message(site, server, remote):
    url = server.url("images", "")
    assert f'{url} has no branch, tag or commit "trunc"\n  hint: did you mean "trunk"?' in problem(
        site, "trunc"
    )
    assert f"{url} has no commit {'1' * 40}" in problem(site, "1" * 40)
    point(site, server.url("images"), "apps")
    assert f'there is no directory "apps" in {url}@trunk\n  hint: did you mean "app"?' in problem(site)
    point(site, server.url("images"), "app/files")
    assert f'has no manifest in "{url}@trunk/app/files"' in problem(site)
    point(site, server.url("other"))
    assert f"there is no git repository at {server.url('other', '')}" in problem(site)
    point(site, server.url("images", "me:written-out@"))
    assert f"{url} refused the user name or password" in problem(site)
    assert files_holding(site.cache, "written-out") == []
    point(site, server.url("images"))
    site.secrets = {}
    assert "needs a user name and password\n  hint: GIT_USER, GIT_PASSWORD had no value" in problem(site)


def test_a_server_that_is_down_or_silent(site, monkeypatch):
    monkeypatch.setattr(running, "ANSWER_SECONDS", 0.3)
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        point(site, f"http://127.0.0.1:{listener.getsockname()[1]}/images")
        listener.listen()
        assert "did not answer" in problem(site)
        listener.shutdown(socket.SHUT_RDWR)
        monkeypatch.undo()
        assert "cannot be reached" in problem(site)


def test_a_server_that_is_down_is_a_failure_to_retry_and_no_invalid_project(site):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{held.getsockname()[1]}/images"
        point(site, url)
        for arguments in (["build", "app"], ["validate", "--json"], ["-C", url, "streams"]):
            done = site.cli(*arguments, status=1)
            assert "cannot be reached" in done.stdout + done.stderr
        site.cli("build", "app", "no-such-stream", status=2)
        site.settings(ImageStreamsUrl=url)
        assert "ImageStreamsUrl" in site.cli("build", "app", status=1).stderr


def test_the_password_is_in_no_argument_and_goes_to_no_helper_or_other_server(
    site, server, remote, tmp_path, monkeypatch
):
    (tmp_path / "gitconfig").write_text(
        f"[credential]\nhelper = store --file {tmp_path}/saved\n[core]\nautocrlf = true\n"
    )
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "gitconfig"))
    started, popen = [], subprocess.Popen.__init__
    monkeypatch.setattr(
        subprocess.Popen, "__init__", lambda *a, **k: started.append(str(a[1])) or popen(*a, **k)
    )
    assert content(site) == "1"
    assert any("fetch" in command for command in started)
    assert not any(PASSWORD in command or USER in command for command in started)
    assert not (tmp_path / "saved").exists()
    with git_server(server.root) as other:
        server.redirect = other.url("", "")
        problem(site)
        assert set(other.logins) == {""}


def test_a_commit_id_gives_the_child_its_own_variant_of_the_parent(site, remote):
    pinned = remote.git("rev-parse", "HEAD")
    remote.commit({"app/files/a": "2"})
    site.stream("old", source="app", SourceImageGitCommitId=pinned[:10])
    site.stream("new", source="app")
    assert f"app[@{pinned[:12]}]" in site.build("old", "new").statuses
    assert (site.image("old").text("/a"), site.image("new").text("/a")) == ("1", "2")
    assert site.image(site.image("old").record.source_image).record.origin.commit == pinned


def test_the_projects_own_repository_gives_origins_and_refs(site):
    own = Repository(site.project)
    own.git("remote", "add", "origin", "https://me:word@git.example/images")
    site.stream("base", {"files/a": "1"})
    first = own.commit()
    own.git("switch", "-c", "topic")
    site.stream("fresh", source="base")
    site.edit("base", {"files/a": "topic"})
    topic = own.commit()
    own.git("switch", "trunk")
    site.edit("base", {"files/a": "edited"})
    site.stream("app", source="base", SourceImageGitCommitId=first)
    site.build("app", "base")
    assert site.image("app").text("/a") == "1"
    assert site.image(TINY).record.origin == Origin("https://git.example/images", "trunk", first, False)
    assert site.image("base").record.origin == Origin("https://git.example/images", "trunk", first, True)
    site.build("fresh", ref="topic")
    assert site.image("fresh").record.origin[1:] == ("topic", topic, False)
    assert site.image("fresh").text("/a") == "edited"
    site.build("fresh", "base", ref="topic")
    assert site.image("fresh").text("/a") == "topic"


def test_a_commit_id_needs_a_manifest_in_git(site):
    site.stream("base")
    for source, says in (
        (TINY, "cannot apply to the bootstrap stream"),
        ("base", "is not in a git repository"),
    ):
        site.stream("app", source=source, SourceImageGitCommitId="abcd")
        [found] = resolve_graph(site.load(), Request(("app",))).problems
        assert says in found.message


def test_nothing_outside_the_checkout_is_read(site, remote):
    remote.commit({"app/scripts/a": Link(site.project / "imaginator.yaml")})
    assert "@trunk/app/scripts/a: it leads outside" in problem(site)


def test_submodules_are_fetched_at_their_commit_where_a_stream_needs_them(site, server, remote):
    inner, shared = Repository(server.root / "inner"), Repository(server.root / "shared")
    shared.commit({"b": "recorded"})
    remote.add_submodule(
        "shared", "../shared", shared.add_submodule("deep", "../inner", inner.commit({"c": "3"}))
    )
    shared.commit({"b": "later"})
    remote.add_submodule("unrelated", "../gone", "1" * 40)
    remote.commit({"app/post-install-files": Link("../shared")})
    site.build("app")
    assert (site.image("app").text("/b"), site.image("app").text("/deep/c")) == ("recorded", "3")
    remote.add_submodule("app/files/local", str(inner.path), "1" * 40)
    assert 'the submodule "app/files/local": its URL' in problem(site)


def test_placeholders_are_errors(site, remote):
    remote.commit({"app/files/big": POINTER})
    assert "app/files/big: it is a Git LFS pointer" in problem(site)
    site.settings()
    own = Repository(site.project)
    site.stream("app", {"scripts/big": POINTER})
    assert "git lfs pull" in problem(site)
    site.edit("app", {"scripts/big": None})
    own.add_submodule("manifests/app/files/sub", str(remote.path), remote.commit({"app/files/big": None}))
    assert "manifests/app/files/sub: it is a submodule that is not checked out" in problem(site)
    own.git("submodule", "update", "--init")
    site.build("app")
    assert site.image("app").names("/sub") == ["app"]
    assert (site.load().load("app", "HEAD").stream.directory / "files/sub/app/files/a").read_text() == "1"


def test_lock_says_where_to_run_it(site, server, remote):
    with pytest.raises(UsageError, match="lock --manifest CLONE/app app"):
        lock(site.load(), site.store, site.cache, Request(("app",)), lambda event: None)
    assert list(site.store.images()) == []
    lock(
        site.load(),
        site.store,
        site.cache,
        Request(("app",), manifests={"app": remote.path / "app"}),
        lambda event: None,
    )
    remote.commit()
    assert resolve_graph(site.load(), Request(("app",))).nodes[-1].has_lock


def test_old_checkouts_go_unless_they_are_in_use(site, remote, monkeypatch):
    monkeypatch.setattr(checkouts, "KEPT_CHECKOUTS", 1)
    running_build = site.load()
    used = running_build.load("app").stream.directory
    for text in "23":
        remote.commit({"app/files/a": text})
        assert content(site) == text
    assert sorted(path.read_text() for path in site.cache.glob("git/*/*/tree/app/files/a")) == ["1", "3"]
    del running_build
    monkeypatch.setattr(checkouts, "KEPT_SECONDS", 0)
    point(site, remote.path.as_uri())
    assert content(site) == "3"
    assert not used.parents[2].exists()


def test_parallel_runs_share_one_fetch_and_offline_needs_none(site, server, remote):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: content(site), range(3))) == ["1"] * 3
    assert server.count("fetch") == 1
    server.logins.clear()
    assert Project(site.project, cache_directory=site.cache, offline=True).load("app").problems == ()
    assert server.logins == []


def test_a_run_that_is_killed_while_it_fetches_leaves_a_usable_cache(site, server, remote):
    fetching, killed = threading.Event(), threading.Event()
    server.on_request = lambda body: b"command=fetch" in body and (fetching.set(), killed.wait(60))
    site.write({"../secrets": SECRETS})
    with subprocess.Popen(
        site.command("--variables-file", site.path / "secrets", "validate", "app")
    ) as process:
        assert fetching.wait(60)
        process.kill()
    killed.set()
    assert content(site) == "1"


def test_a_repository_with_sha256_ids_and_a_place_that_the_request_chooses(site, tmp_path):
    commit = Repository(tmp_path / "long", "--object-format=sha256").commit({"arm64/red/manifest": MANIFEST})
    point(site, str(tmp_path / "long"), "$ARCH/$FLAVOUR")
    site.stream("child", source="app")
    graph = resolve_graph(site.load(), Request(("child",), {"FLAVOUR": "red"}, arch="aarch64"))
    parent = graph.nodes[1]
    assert (parent.stream.origin.commit, parent.requested_variables) == (commit, {"FLAVOUR": "red"})
    assert parent.stream.directory.relative_to(parent.stream.root) == Path("arm64/red")
