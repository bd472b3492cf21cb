"""What is reused, what runs again, and why."""

import os
import random
import shutil
import time

import pytest

from imaginator.engine.plan import plan
from imaginator.engine.progress.events import Status
from imaginator.engine.request import Request
from imaginator.engine.run import build
from imaginator.manifest.project.project import Project
from imaginator.store.store import Store
from tests.sites import TINY, Image, Link, sh

STALE = {"max_source_age": 0}
SCRIPTS = {"scripts/1": sh("echo one > /one"), "scripts/2": sh("cat /one > /two"), "tests/a": sh("true")}


def forecast(site, *streams, **options):
    forecasts = plan(site.load(), site.store, site.cache, Request(streams, **options))
    return {f.stream: (f.step, f.reason) for f in forecasts if f.reason}


def test_nothing_changed_means_nothing_runs_even_without_a_cache(site):
    site.built(SCRIPTS)
    os.utime(site.project / "manifests/app/scripts/1")
    shutil.rmtree(site.cache)
    assert site.build("app").statuses == {TINY: Status.CURRENT, "app": Status.CURRENT}
    assert forecast(site, "app") == {}


def test_a_rerun_to_the_same_content_cuts_the_rebuild_off(site):
    site.built(SCRIPTS)
    site.edit("app", {"scripts/1": sh("# a comment", "echo one > /one")})
    assert forecast(site, "app") == {"app": ("run scripts/1", "its inputs changed")}
    run = site.build("app")
    assert (run.ran("app"), run.statuses["app"]) == (["run scripts/1"], Status.CONFIRMED)
    assert site.build("app").statuses["app"] is Status.CURRENT


def test_every_step_that_reruns_says_why(site):
    site.stream("app", SCRIPTS, ScriptReuse="age")
    assert site.build("app").reasons("app")["run scripts/1"] == "it has not run before"
    site.edit("app", {"scripts/1": sh("echo 1 > /one")})
    reasons = site.build("app").reasons("app")
    assert (reasons["run scripts/1"], reasons["test"]) == (
        "its inputs changed",
        "the snapshot before it changed",
    )
    assert site.build("app", variables={"V": "1"}).reasons("app")["run scripts/1"] == "V changed"
    assert "past the maximum source age" in site.build("app", **STALE).reasons("app")["run scripts/1"]
    assert site.build("app", use_cache=False).reasons("app")["run scripts/1"] == "the cache is not used"


def test_a_failed_build_resumes_after_its_last_good_step(site):
    site.stream("app", SCRIPTS | {"scripts/2": sh("false")})
    site.fail("app")
    site.edit("app", SCRIPTS)
    assert site.build("app").ran("app")[0] == "run scripts/2"


def test_past_its_age_only_what_can_read_the_network_reruns(site):
    site.stream("open", SCRIPTS | {"files/a": "", "package-list": "tool\n"})
    site.stream("sealed", SCRIPTS, HermeticScripts=True)
    site.build("open", "sealed")
    assert set(forecast(site, "open", "sealed", **STALE)) == {TINY, "open", "sealed"}
    run = site.build("open", "sealed", **STALE)
    assert (run.ran(TINY), run.ran("sealed")) == (["bootstrap"], [])
    assert run.ran("open") == ["install packages"]
    assert set(run.statuses.values()) == {Status.CONFIRMED}


def test_an_image_is_no_fresher_than_the_oldest_step_that_it_reused(site):
    first = site.built(SCRIPTS, ScriptReuse="age").record
    site.edit("app", {"post-scripts-files/late": ""})
    site.build("app")
    assert site.image("app").record.confirmed == pytest.approx(first.confirmed, abs=0.001)


def test_a_confirmation_from_the_future_does_not_count(site):
    record = site.built(SCRIPTS).record
    site.store.confirm(record, record.inputs, time.time() + 86400)
    assert site.build("app").statuses["app"] is Status.CONFIRMED


def test_a_change_of_metadata_alone_gives_a_new_image_and_runs_nothing(site):
    digest = site.built(SCRIPTS).record.digest
    site.edit("app", {"tags.json": {"A": "b"}})
    assert forecast(site, "app") == {"app": (None, "its inputs changed")}
    run = site.build("app")
    assert (run.ran("app"), site.image("app").record.digest) == (["store"], digest)


def test_plan_builds_nothing(site):
    site.stream("app", SCRIPTS)
    assert site.cli("plan").stdout.splitlines() == [
        "build    bootstrap/tiny  it has no image",
        "build    app             it has no image",
        "2 of 2 streams would be built",
    ]
    assert list(site.store.images()) == []
    site.build(TINY)
    assert [row["action"] for row in site.cli_json("plan", "--all")] == ["current", "build"]


def test_the_cache_stays_within_its_limit_and_drops_the_least_recently_used(site):
    site.settings(BuildCacheSizeLimit="17MB")

    def rerun(name):
        site.stream(
            name,
            {"scripts/a": sh(f"yes {name} | head -c 5000000 > /big"), "tags.json": {"At": str(time.time())}},
        )
        return "run scripts/a" in site.build(name).ran(name)

    assert [rerun(name) for name in "abacab"] == [True, True, False, True, False, True]
    files = (path for path in (site.cache / "overlay/items").rglob("*") if not path.is_symlink())
    assert sum(path.stat().st_size for path in files) < 17_000_000


def test_a_build_works_with_a_cache_too_small_for_anything(site):
    site.settings(BuildCacheSizeLimit="1KB")
    assert site.built(SCRIPTS).text("/two") == "one\n"
    assert os.listdir(site.cache / "overlay/items") == []


def random_edit(site, chance, variables):
    stream = chance.choice(["base", "other", "app", "app"])
    name = chance.choice(["a", "b", "d/c"])
    tree = chance.choice(["files", "files", "files.append", "post-scripts-files"])
    path = site.project / "manifests" / stream / tree / name
    kind = chance.choice(
        ["content", "content", "mode", "link", "removal", "variable", "parent", "script", "filter"]
    )
    if kind == "content":
        site.edit(stream, {f"{tree}/{name}": str(chance.randrange(3))})
        os.utime(path, (1_600_000_000, 1_600_000_000))
    elif kind == "mode" and path.is_file() and not path.is_symlink():
        path.chmod(chance.choice([0o600, 0o644, 0o755]))
    elif kind in ("link", "removal"):
        site.edit(stream, {f"{tree}/{name}": Link(chance.choice(["/x", "y"])) if kind == "link" else None})
    elif kind == "variable":
        variables["V"] = str(chance.randrange(3))
    elif kind in ("parent", "filter"):
        filter_lines = [f"/{name}$"] if kind == "filter" else []
        site.stream("app", source=chance.choice(["base", "other"]), FilterLines=filter_lines)
    elif kind == "script":
        command = chance.choice(
            [f"rm -f /{name}", "mkdir -p /d; mv -T /d /e || true", "ln -f /seen /kept || true", "true"]
        )
        site.edit(stream, {"scripts/1": sh(command)})


def content(store):
    return [
        (path, entry._replace(mtime=0, digest=entry.content or entry.digest))
        for path, entry in Image(store, "app").tree.walk()
    ]


@pytest.mark.parametrize("seed", range(3))
def test_a_cached_build_equals_an_uncached_one_after_any_edit(site, seed):
    chance, variables = random.Random(seed), {"V": "0"}
    look = sh("echo $V > /seen", "(stat -c '%N %a' /a /b /d/c; cat /a /b /d/c) > /$IMAGE_STREAM 2>&1 || true")
    for name, source in {"base": TINY, "other": TINY, "app": "base"}.items():
        site.stream(name, {"scripts/2": look}, source=source)
    for number in range(5):
        for _ in range(chance.randint(1, 4)):
            random_edit(site, chance, variables)
        site.build("app", variables=variables)
        cached = site.image("app").record

        # Elsewhere, so that the cache under test keeps its whole history.
        with Store(site.path / f"store-{number}") as store:
            request = Request(("app",), variables, use_cache=False)
            assert build(Project(site.project), store, site.path / "other-cache", request).succeeded
            assert content(store) == content(site.store)

        # Here mtimes are copied too, so the very same image must come out.
        for options in ({"use_cache": False}, STALE):
            shutil.rmtree(site.path / "other-cache")
            assert build(
                Project(site.project),
                site.store,
                site.path / "other-cache",
                Request(("app",), variables, **options),
            ).succeeded
            assert site.image("app").record.name == cached.name


def test_a_snapshot_that_has_lost_a_file_is_not_used(site):
    site.stream("base", {"scripts/a": sh("mkdir /d; echo a > /d/precious")})
    site.build("base")
    for path in site.cache.rglob("precious"):
        path.unlink()
    assert site.built({"scripts/a": sh("cp -r /d /copy")}, source="base").text("/copy/precious") == "a\n"


def test_no_cache_mends_a_snapshot_whose_content_is_damaged(site):
    site.stream("base", {"files/precious": "sound"})
    site.build("base")
    for path in site.cache.rglob("precious"):
        path.write_text("rotten")
    site.stream("app", {"scripts/a": sh("cp /precious /copy")}, source="base")
    site.build("app", use_cache=False)
    assert site.image("app").text("/copy") == "sound"


def test_a_step_that_failed_says_so_when_it_runs_again(site):
    site.stream("app", {"scripts/1": sh("false")})
    reasons = [site.attempt("app").reasons("app")["run scripts/1"] for _ in range(2)]
    site.edit("app", {"scripts/1": sh("true")})
    reasons.append(site.build("app").reasons("app")["run scripts/1"])
    assert reasons == ["it has not run before", "it failed last time", "its inputs changed"]
