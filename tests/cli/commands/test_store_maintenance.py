"""expire, delete, gc and verify."""

import json
from pathlib import Path

import pytest

from tests.store.commands import Commands
from tests.store.stores import damage, flip, names, noise


@pytest.fixture
def shell(tmp_path):
    with Commands(tmp_path) as commands:
        yield commands


def test_expired_images_go_at_gc_outside_any_project(shell):
    old, kept, new = (shell.commit(seed).name for seed in (1, 2, 3))
    assert "once its stream has a newer image" in shell.run("expire", old, kept, "app/", "--in", "0").stdout
    assert shell.run("expire", kept, "--never").stdout == f"{kept} never expires\n"
    assert f"would remove {old}: expired\nspared {new}: the newest" in shell.run("gc", "--dry-run").stdout
    assert names(shell.store) == [old, kept, new]
    report = json.loads(shell.run("gc", "--json").stdout)
    assert (report["removed"], report["kept_images"]) == ([{"name": old, "reason": "expired"}], 2)
    assert report["freed"] > 20_000
    assert names(shell.store) == [kept, new]


def test_invalid_settings_stop_gc(shell, tmp_path):
    before = [shell.commit(seed, expires=1.0).name for seed in (1, 2)]
    (tmp_path / "imaginator.yaml").write_text("KeepRules: [")
    assert "imaginator.yaml" in shell.run("gc", status=2).stderr
    assert names(shell.store) == before


@pytest.mark.parametrize(
    "arguments",
    [
        "expire app",
        "expire app --in 1d --never",
        "expire app --in 999999999w",
        "verify --from x",
        "gc --abandoned-after 1h",
    ],
)
def test_bad_usage(shell, arguments):
    shell.commit(1)
    assert shell.run(*arguments.split(), status=2).stderr.startswith("error: ")


def test_delete_checks_every_name_first_and_protects_sources(shell):
    base = shell.commit(1, "base")
    app = shell.commit(2, source_image=base.name)
    assert 'no image "typo"' in shell.run("delete", "app", "typo", status=1).stderr
    assert "--force" in shell.run("delete", "base", status=1).stderr
    assert shell.run("delete", "base", "app").stdout == f"deleted {app.name}\ndeleted {base.name}\n"
    assert names(shell.store) == []


def test_verify_names_damage_and_repairs_it(shell, tmp_path):
    name = shell.commit(1).name
    shell.run("push", tmp_path / "remote")
    assert shell.run("verify").stdout.endswith("all sound\n")
    pack = damage(shell.store.path, noise(1))
    assert f"damaged image {name}: /srv/1/data cannot be read" in shell.run("verify", status=1).stdout
    report = json.loads(shell.run("verify", "--json", status=1).stdout)
    assert (report["sound"], report["damaged_files"][0]["path"]) == (False, str(pack))
    assert "--from" in shell.run("verify", "--repair", status=1).stderr
    assert f"mended {name}" in shell.run("verify", "--repair", "--from", tmp_path / "remote").stdout
    assert "no image store" in shell.run("--store", tmp_path / "typo", "verify", status=1).stderr


def test_every_command_agrees_on_what_never_expires(shell, tmp_path):
    debug = shell.commit(1, expires=1.0, variant="d", variables={"DEBUG": "1"}).name
    amd = shell.commit(2, expires=1.0).name
    arm = shell.commit(3, expires=1.0, arch="arm64", variant="a").name
    shell.run("push", tmp_path / "remote")
    heading, *rows = shell.run("images", "app").stdout.splitlines()
    assert (heading.split()[1], heading.split()[-1]) == ("ARCH", "VARIABLES")
    assert [(row.split()[1], row.split()[-1]) for row in rows] == [
        ("amd64", "DEBUG=1"),
        ("amd64", "-"),
        ("arm64", "-"),
    ]
    for name, row in zip((debug, amd, arm), rows, strict=True):
        stays = name != debug
        assert ("once replaced" in row) == stays
        assert json.loads(shell.run("show", name, "--json").stdout)["newest"] == stays
        assert ("once its stream" in shell.run("expire", name, "--in", "0").stdout) == stays
    for where in ([], ["--remote", tmp_path / "remote"]):
        assert [it["name"] for it in json.loads(shell.run("gc", "--json", *where).stdout)["removed"]] == [
            debug
        ]


@pytest.mark.parametrize("ending", ["record", "expiry"])
def test_images_lists_the_sound_ones_and_says_how_to_drop_the_other(shell, ending):
    sound, damaged = (shell.commit(seed, expires=1.0).name for seed in (1, 2))
    next(shell.store.path.glob(f"records/*/{damaged.removeprefix('app/')}.{ending}")).write_bytes(b"x")
    done = shell.run("images", status=1)
    assert sound in done.stdout
    assert f'"imaginator delete {damaged}"' in done.stderr
    shell.run("delete", damaged)
    shell.run("images")


@pytest.mark.parametrize("fault", ["absent", "record", "pack"])
def test_a_repair_goes_on_past_a_bad_remote(shell, tmp_path, fault):
    name = shell.commit(1).name
    bad, good = tmp_path / "bad", tmp_path / "good"
    shell.run("push", good, *([] if fault == "absent" else ["--to", bad]))
    for path in [*bad.rglob(f"*.{fault}"), *(shell.store.path / "records").rglob("*.record")]:
        flip(path, 50)
    damage(shell.store.path, noise(1))
    done = shell.run("verify", "--repair", "--from", bad, "--from", good)
    assert f"mended {name}" in done.stdout
    assert str(bad) in done.stderr


def test_gc_spares_the_last_complete_image(shell):
    old, complete, lost = (shell.commit(seed, expires=1.0).name for seed in (1, 2, 3))
    damage(shell.store.path, noise(3))
    shell.run("verify", "--repair", status=1)
    assert f"spared {complete}: the newest that is complete, since {lost} has lost" in shell.run("gc").stdout
    assert old not in names(shell.store)
    assert complete in names(shell.store)


def test_gc_needs_a_store(shell, tmp_path):
    assert "no image store" in shell.run("--store", tmp_path / "typo", "gc", status=1).stderr


def test_the_hint_for_a_lost_format_file_works(shell):
    shell.commit(1)
    (shell.store.path / "format").unlink()
    _, line, rest = shell.run("verify", status=1).stderr.split('"')
    Path(rest.removeprefix(" to ").strip()).write_text(f"{line}\n")
    shell.run("verify")


def test_a_file_is_not_exported_to_the_name_of_a_directory(shell, tmp_path):
    shell.commit(1)
    done = shell.run("export", "app", "-o", f"{tmp_path}/new.tar/", "--format", "tar", status=2)
    assert "names a directory" in done.stderr
    assert not (tmp_path / "new.tar").exists()
