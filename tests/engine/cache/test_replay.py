"""A step whose snapshot has changed is replayed, unless it looked at what changed."""

import json
import shutil
import struct

import pytest

from imaginator.engine.progress.events import StepFinished
from imaginator.image import trace
from tests.sites import sh

STAMP = "cat /proc/sys/kernel/random/uuid >"
SCRIPT = "run scripts/10"


def replayed(run):
    return [event.step for event in run.of(StepFinished) if event.replayed and event.step != "clean"]


@pytest.mark.parametrize(
    ("line", "edit", "reason"),
    [
        ("cat /etc/app.conf", {"files/etc/app.conf": "two"}, "/etc/app.conf changed"),
        ("cat /etc/app.conf || true", {"files/etc/app.conf": None}, "/etc/app.conf is gone"),
        ("test ! -e /etc/flag || true", {"files/etc/flag": ""}, "/etc/flag appeared"),
        ("echo /etc/*", {"files/etc/new": ""}, "/etc/new appeared in a directory that it lists"),
        ("mv /srv /old; cat /old/deep/file", {"files/srv/deep/file": "two"}, "/srv/deep/file changed"),
        ("rm /etc/resolv.conf", {"files/etc/resolv.conf": "search x"}, "/etc/resolv.conf changed"),
        ("rm /usr/sbin/policy-rc.d", {"files/usr/sbin/policy-rc.d": "x"}, "/usr/sbin/policy-rc.d changed"),
    ],
)
def test_a_rerun_names_its_cause(site, line, edit, reason):
    files = {"files/etc/app.conf": "one", "files/srv/deep/file": "one"}
    site.built(files | {"scripts/10": sh(line), "scripts/20": sh(f"{STAMP} /stamp")})
    site.edit("app", edit)
    run = site.build("app")
    assert run.reasons("app")[SCRIPT] == reason
    assert "run scripts/20" not in run.ran("app")


def test_a_renamed_directory_takes_along_whatever_it_holds_now(site):
    site.built(
        {"files/srv/deep/file": "one", "scripts/10": sh("mv /srv /old; mkdir /srv; mv /old/deep /old/d")}
    )
    site.edit("app", {"files/srv/deep/file": "two", "files/srv/new": ""})
    site.edit("app", {"tests/t": sh("grep two /old/d/file; test -e /old/new; test ! -e /srv/new")})
    assert replayed(site.build("app")) == [SCRIPT]
    image = site.image("app")
    assert (image.text("/old/d/file"), image.names("/old"), image.names("/srv")) == ("two", ["d", "new"], [])


def test_a_listing_sees_no_content(site):
    site.built({"files/etc/motd": "one", "scripts/10": sh("echo /etc/* > /names")})
    site.edit("app", {"files/etc/motd": "two"})
    assert replayed(site.build("app")) == [SCRIPT]


def test_a_replay_says_that_it_is_one_and_later_commands_see_its_files(site):
    made = sh(
        f"{STAMP} /stamp", "mv /var/db /var/moved; mv /var/moved /var/db; rm /etc/group; mv /root /home"
    )
    test = sh("test -s /stamp; test ! -e /etc/group; test ! -e /root; test -d /home; test -s /var/db/busybox")
    stamp = site.built({"files/etc/motd": "one", "scripts/10": made, "tests/t": test}).text("/stamp")
    site.edit("app", {"files/etc/motd": "two"})
    assert "app: run scripts/10: replayed" in site.cli("build", "app").stderr
    assert (site.image("app").text("/stamp"), site.image("app").text("/etc/motd")) == (stamp, "two")


def test_plan_says_which_steps_would_be_replayed(site):
    site.built({"scripts/05": sh("echo 1 > /a"), "scripts/10": sh("true"), "scripts/20": sh("cat /a")})
    site.edit("app", {"scripts/05": sh("echo 2 > /a"), "scripts/20": sh("exit 1")})
    site.fail("app")
    site.edit(
        "app", {"scripts/05": sh("echo 1 > /a"), "scripts/20": sh("cat /a"), "scripts/07": sh("touch /b")}
    )
    site.edit("app", {"scripts/10": sh("exit 1")})
    site.fail("app")
    site.edit("app", {"scripts/10": sh("true"), "scripts/20": sh("cat /b")})
    forecast = site.cli_json("plan", "app")[-1]
    assert (forecast["replayed"], forecast["step"]) == ([SCRIPT], "run scripts/20")


def test_several_traces_are_kept_for_one_step(site):
    site.built({"files/etc/a": "one", "scripts/10": sh("cat /etc/a")})
    site.edit("app", {"files/etc/a": "two"})
    site.build("app")
    site.edit("app", {"files/etc/a": "one", "files/etc/b": ""})
    assert replayed(site.build("app")) == [SCRIPT]


def test_a_replay_is_as_old_as_the_real_run(site):
    site.built({"files/etc/motd": "one", "scripts/10": sh("true")}, ScriptReuse="age")
    confirmed = site.image("app").record.confirmed
    site.edit("app", {"files/etc/motd": "two"})
    assert replayed(site.build("app")) == [SCRIPT]
    assert site.image("app").record.confirmed == confirmed
    site.edit("app", {"files/etc/motd": "three"})
    assert SCRIPT in site.build("app", max_source_age=0).ran("app")


def test_a_changeset_outlives_the_snapshot_that_it_was_made_on(site):
    stamp = site.built({"files/etc/made-on": "", "scripts/10": sh(f"{STAMP} /stamp")}).text("/stamp")
    [made_on] = site.cache.glob("overlay/items/*/etc/made-on")
    shutil.rmtree(made_on.parent.parent)
    site.edit("app", {"files/etc/made-on": None, "files/etc/other": ""})
    assert replayed(site.build("app")) == [SCRIPT]
    assert site.image("app").text("/stamp") == stamp
    for file in site.cache.glob("overlay/items/*/stamp"):
        file.unlink()
    site.edit("app", {"files/etc/other": "again"})
    assert site.build("app").reasons("app")[SCRIPT] == "its result is no longer in the cache"


def test_the_same_script_may_run_twice_in_a_build(site):
    script = sh("mkdir -p /opt; touch -t 200001010000 /opt/x")
    files = {"pre-install-scripts/10": script, "scripts/05": sh("rm -r /opt"), "scripts/10": script}
    assert site.built(files | {"tests/t": sh("test -e /opt/x")}).entry("/opt/x")


def test_a_replay_is_reproducible_to_the_mtime(make_site):
    cached, fresh = make_site("cached"), make_site("fresh")
    old = sh("mkdir -p /opt/old/d; touch -t 200001010000 /opt/old /opt/old/d")
    files = {"pre-install-scripts/10": old, "scripts/10": sh("echo x > /opt/old/d/file")}
    cached.stream("app", files)
    cached.build("app", source_date_epoch=1_700_000_000)
    runs = []
    for site in (cached, fresh):
        site.stream(
            "app", files | {"post-install-files/opt/old/new": "x", "scripts/05": sh("touch /opt/old")}
        )
        runs.append(site.build("app", source_date_epoch=1_700_000_000))
    assert replayed(runs[0]) == [SCRIPT]
    assert cached.image("app").record.digest == fresh.image("app").record.digest


def test_replayed_bytecode_has_the_mtime_of_this_trees_source(site):
    stamp = r"$(printf '\\%03o' $((t % 256)) $((t / 256 % 256)) $((t / 65536 % 256)) $((t / 16777216)))"
    compiler = sh(
        "t=$(stat -c %Y /m.py); mkdir /__pycache__", rf'printf "xx\r\n\0\0\0\0{stamp}" > /__pycache__/m.x.pyc'
    )
    for year in (2001, 2002):
        site.stream(
            "app", {"scripts/05": sh(f"touch -t {year}01010000 /m.py /{year}"), "scripts/10": compiler}
        )
        run, image = site.build("app"), site.image("app")
        assert struct.unpack("<I", image.tree.read(b"/__pycache__/m.x.pyc")[8:]) == (
            image.entry("/m.py").mtime,
        )
    assert replayed(run) == [SCRIPT]


def test_check_cache_runs_what_would_be_replayed_and_names_each_difference(site, monkeypatch):
    site.built({"files/etc/a": "one", "scripts/10": sh("cp /etc/a /b; cp /etc/a /c", f"{STAMP} /var/log/x")})
    image = site.image("app").record.name
    assert "run scripts/10 (to check the cache)" in site.cli("build", "app", "--check-cache").stderr
    assert site.image("app").record.name == image

    monkeypatch.setattr(trace.Trace, "first_difference", lambda self, trees: None)
    site.edit("app", {"files/etc/a": "two"})
    site.build("app")
    assert site.image("app").text("/b") == "one"
    lines = site.cli("--log-format", "json", "build", "app", "--check-cache", status=3).stderr.splitlines()
    assert [event["differences"] for event in map(json.loads, lines) if event.get("differences")] == [
        ["/b", "/c"]
    ]
    assert site.image("app").text("/b") == "two"
