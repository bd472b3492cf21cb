"""The commands with a dominator:// remote, and the certificates that they go by."""

import json
import os
import socket
import threading
import time

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from imaginator.engine.progress.events import Status
from tests.services.site_certificates import IMAGINATOR_METHODS, Authority
from tests.sites import sh
from tests.store.commands import Commands
from tests.store.stores import exported, noise, tree_with
from tests.trees import contents, read_tree, tree_of

CERTS, CA = "IMAGINATOR_DOMINATOR_CERTS", "IMAGINATOR_DOMINATOR_CA"
GO_PACKAGER = b"""#! /bin/sh
# Created by imaginator.
cmd="$1"; shift
[ "$cmd" = "run" ] && exec "$@"
[ "$cmd" = "install" ] && exec toy install "$@"
exec toy "$cmd"
"""


@pytest.fixture
def commands(tmp_path, server):
    with Commands(tmp_path) as opened:
        opened.record = opened.commit(1)
        yield opened


def test_without_a_ca_it_needs_an_opt_out(commands, server, monkeypatch):
    monkeypatch.delenv(CA)
    assert "no CA is named" in commands.run("push", server.url, status=2).output
    monkeypatch.setenv(CA, "unverified")
    assert "1 image pushed" in commands.run("push", server.url).output


def test_the_servers_certificate_is_checked_against_the_ca_or_itself(commands, server, monkeypatch, tmp_path):
    monkeypatch.setenv(CA, str(Authority(tmp_path / "elsewhere").pem))
    assert "its certificate is not to be trusted" in commands.run("push", server.url, status=1).output
    monkeypatch.setenv(CA, str(server.authority.folder / "imageserver/imageserver.cert"))
    commands.run("push", server.url)


def test_each_certificate_of_the_home_folder_is_tried(commands, server, monkeypatch, tmp_path):
    monkeypatch.delenv(CERTS)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    folder = tmp_path / "home/.ssl"
    assert "no readable pair of NAME.cert and NAME.key" in commands.run("push", server.url, status=2).output
    Authority(tmp_path / "elsewhere", "other").issue("a-stranger", folder=folder)
    server.authority.issue("b-expired", IMAGINATOR_METHODS, days=-1, folder=folder)
    output = commands.run("push", server.url, status=1).output
    assert f"it refuses the certificate {folder}/a-stranger.cert" in output
    assert "b-expired.cert" in output
    server.authority.issue("c-good", IMAGINATOR_METHODS, folder=folder)
    commands.run("push", server.url)
    assert server.images[commands.record.name]["CreatedBy"] == "c-good"


def test_the_settings_may_name_the_certificates(commands, server, monkeypatch, tmp_path):
    table = {
        key: os.path.relpath(os.environ[name], tmp_path)
        for key, name in {"Certificates": CERTS, "CA": CA}.items()
    }
    (tmp_path / "imaginator.yaml").write_text(json.dumps({"Dominator": table}))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv(CERTS)
    monkeypatch.delenv(CA)
    commands.run("push", server.url)
    commands.run("pull", server.url)
    (tmp_path / "root").mkdir()
    commands.run("patch", "app", "--root", tmp_path / "root", "--pull-from", server.url, "--force")


def test_a_port_that_is_closed_or_speaks_http_is_explained(commands):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        url = f"dominator://127.0.0.1:{held.getsockname()[1]}"
        assert "it cannot be reached" in commands.run("push", url, status=1).output
        held.listen()

        def answer():
            with held.accept()[0] as client:
                client.recv(999)
                client.sendall(b"HTTP/1.1 404 Not Found\r\n\r\n")

        threading.Thread(target=answer).start()
        assert "does not speak SRPC over TLS" in commands.run("push", url, status=1).output


@pytest.mark.parametrize("rest", ["", "host/path", "user:secret@host", "host:0", "host:99999", "a..b"])
def test_a_wrong_url_is_refused(commands, rest):
    assert "not the URL of an imageserver" in commands.run("push", f"dominator://{rest}", status=2).output


def test_what_an_imageserver_cannot_do_is_refused_before_anything_is_sent(commands, server, tmp_path):
    url, name, key, pem = (
        server.url,
        commands.record.name,
        Ed25519PrivateKey.generate(),
        serialization.Encoding.PEM,
    )
    private, public = tmp_path / "key.pem", tmp_path / "key.pub"
    private.write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    public.write_bytes(key.public_key().public_bytes(pem, serialization.PublicFormat.SubjectPublicKeyInfo))
    commands.run("channel", "set", "app@prod", name)
    for arguments, refusal in [
        (["gc", "--remote", url], "cannot be used here"),
        (["verify", "--repair", "--from", url], "cannot be used here"),
        (["channel", "set", "app@prod", name, "--remote", url], "cannot be used here"),
        (["revoke", name, "--reason", "bad", "--remote", url], "cannot be used here"),
        (["serve", "--follow", url, "--state-dir", tmp_path / "state"], "cannot be used here"),
        (["push", url, "app@prod"], "keeps no channels"),
        (["pull", url, "app@prod"], "keeps no channels"),
        (["push", url, "--sign", private], "keeps no signatures"),
        (["build", "app", "--push", url, "--sign", private], "keeps no signatures"),
        (["pull", url, "--trust", public], "keeps no signatures"),
        (
            ["patch", "app", "--root", tmp_path, "--pull-from", url, "--trust", public, "--dry-run"],
            "keeps no signatures",
        ),
    ]:
        assert refusal in commands.run(*arguments, status=2).output, arguments
    assert not server.uploads


def test_a_trial_is_pushed_by_its_full_name_only(commands, server):
    trial = commands.commit(2, trial="ENV=dev")
    assert "it is a trial (ENV=dev)" in commands.run("push", server.url, "app").output
    assert not server.images
    commands.run("push", server.url, trial.name)
    assert list(server.images) == [trial.name]


def test_a_build_pushes_and_another_machine_takes_the_image_in_place_of_building(make_site, server):
    first, second = make_site("first"), make_site("second")
    for site in (first, second):
        site.stream("app", {"files/etc/motd": "hello"})
    first.cli("build", "app", "--push", server.url)
    assert "pull" in second.cli("plan", "app", "--pull-from", server.url).stdout
    assert set(second.build("app", pull_from=server.url).statuses.values()) == {Status.PULLED}
    assert second.store.find("app").to_json() == first.store.find("app").to_json()


@pytest.mark.extended
def test_a_parent_that_the_go_imaginator_builds_is_followed(make_site, server):
    theirs, ours = make_site("theirs"), make_site("ours")
    root = theirs.built().tree
    packager = root.resolve(b"/bin/generic-packager")
    root = tree_of({packager: (GO_PACKAGER, root.get(packager)), "/etc/issue": b""}, root)
    files = {
        "scripts/10-copy": sh("cp /version /seen"),
        "filter.add": "/var/log/.*\n",
        "computed-files.add": "",
    }
    ours.stream("app", files, source="their/base")
    for version in (b"1", b"2"):
        name, tree = f"their/base/2024-01-0{version.decode()}:00:00:00", tree_of({"/version": version}, root)
        server.put_foreign(name, tree, {b"/etc/issue": "generator:6972"}, Filter={"FilterLines": ["/tmp/.*"]})
        ours.cli("build", "app", "--pull-from", server.url, "--push", server.url)
        image = ours.image("app")
        assert (image.text("/seen"), image.record.source_image) == (version.decode(), name)
        assert server.latest("app") == image.record.name
    assert image.record.filter == ("/tmp/.*", "/var/log/.*")
    assert [it.filename for it in image.record.computed_files] == ["/etc/issue"]
    ours.settings(ParentRemotes=[{"Streams": "their/*", "Url": server.url}])
    assert ours.build("app").statuses["app"] is Status.CURRENT
    server.put_foreign("their/base/v3", tree_of({"/version": b"3"}, root), {b"/etc/issue": "generator:6972"})
    ours.cli("plan", "app")
    ours.build("app")
    assert ours.image("app").text("/seen") == "3"


def test_a_patch_fetches_only_what_the_root_lacks_and_rolls_back(commands, server, tmp_path):
    def patch(*arguments):
        options = ["--root", root, "--pull-from", server.url, "--force", "--json"]
        return json.loads(commands.run("patch", *arguments, *options).stdout)

    root = tmp_path / "root"
    for seed in range(10, 18):
        (root / f"srv/{seed}").mkdir(parents=True)
        (root / f"srv/{seed}/data").write_bytes(noise(seed))
    first, second = tree_with(*range(10, 19)), tree_with(*range(11, 20))
    for name, tree in [("fleet/one", first), ("fleet/two", second)]:
        server.put_foreign(name, tree, Filter={})
        assert 20_000 < patch("fleet")["received_bytes"] < 40_000
        assert files_below(root) == contents(tree)
    assert patch("fleet")["received_bytes"] < 20_000
    patch("--rollback")
    assert files_below(root) == contents(first)
    assert len(list(commands.store.images())) == 1


def files_below(root):
    return {path: content for path, content in contents(read_tree(root)).items() if path.startswith(b"/srv")}


@pytest.mark.debian
@pytest.mark.extended
def test_a_real_debian_image_comes_back_the_same(examples, make_site, server):
    server.collections, other = 1, make_site("other")
    examples.cli("push", server.url, "app/web")
    other.cli("pull", server.url, "app/web")
    record = examples.store.find("app/web")
    assert record.root.paths > 5000
    assert other.store.find("app/web").digest == record.digest
    assert exported(other.store, record) == exported(examples.store, record)
    server.put_image(
        "plain/one", server.images[record.name] | {"ReleaseNotes": None, "CreatedOn": time.time()}
    )
    other.cli("pull", server.url, "plain", "--no-sources")
    plain = other.store.find("plain")
    assert (plain.root.content, plain.arch, plain.packages) == (
        record.root.content,
        record.arch,
        record.packages,
    )
