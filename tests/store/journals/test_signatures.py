import shutil
from pathlib import Path

import pytest

from imaginator.store.journals.journal import Journal
from imaginator.store.names import key_and_stamp
from imaginator.store.records import encode_record
from imaginator.store.remotes.backends.kinds import open_remote
from imaginator.store.remotes.listing import record_file
from tests.store.stores import names


class Signed:
    """A remote with two signed images of `app`, on a signed base."""

    def __init__(self, ci, laptop, url, pair):
        self.ci, self.laptop, self.url, (self.private, self.public) = ci, laptop, url, pair
        self.base = ci.commit(0, "base")
        self.old, self.new = (ci.commit(seed, source_image=self.base.name) for seed in (1, 2))
        self.push()

    def push(self, *images):
        return self.ci.run("push", self.url, *images, "--sign", self.private)

    def decide(self, *arguments, signed=True, status=0):
        options = ["--remote", self.url, *(["--sign", self.private] if signed else [])]
        return self.ci.run(*arguments, *options, status=status)

    def pull(self, *images, status=0):
        return self.laptop.run("pull", self.url, *images, "--trust", self.public, status=status).output

    def file_of(self, image):
        return Path(self.url, record_file(*key_and_stamp(image.name)))


@pytest.fixture
def signed(ci, machine, url, keys):
    return Signed(ci, machine("laptop"), url, keys())


@pytest.mark.parametrize("kind", ["ed25519", "ecdsa", "rsa"])
def test_signed_images_are_taken_and_signing_again_changes_nothing(ci, machine, url, keys, kind):
    signed = Signed(ci, machine("laptop"), url, keys(kind))
    before = open_remote(url).view("app").journal
    signed.push()
    signed.pull("app")
    assert names(signed.laptop.store) == [signed.new.name, signed.base.name]
    assert open_remote(url).view("app").journal == before


def test_what_the_key_has_not_signed_is_refused(signed, machine, keys, url):
    stranger = machine("stranger")
    stranger.run("pull", url)
    foreign = stranger.commit(3)
    stranger.run("push", url, "app", "--sign", keys("other")[0])
    signed.push()
    for images in (["app"], [foreign.name], []):
        assert f"{foreign.name} on {url} is refused: no trusted key" in signed.pull(*images, status=1)
    assert names(signed.laptop.store) == [signed.old.name, signed.new.name, signed.base.name]
    signed.pull("app", "--trust", keys("other")[1])
    assert signed.laptop.store.find("app").name == foreign.name


def test_a_confirmation_counts_only_when_signed(signed, url):
    signed.ci.store.confirm(signed.new, "new inputs", 20.0)
    signed.ci.run("push", url)
    signed.pull("app")
    assert signed.laptop.store.find("app").inputs == ""
    signed.push()
    signed.pull("app")
    assert signed.laptop.store.find("app").inputs == "new inputs"


def test_an_unsigned_trial_is_only_passed_over(signed, url):
    signed.ci.commit(3, trial="branch topic")
    signed.ci.run("push", url)
    assert f"pulled {signed.new.name}" in signed.pull("app")


def test_a_changed_or_removed_record_is_noticed(signed):
    signed.file_of(signed.new).write_bytes(encode_record(signed.new._replace(filter=())))
    assert "not the image that was signed" in signed.pull("app", status=1)
    signed.file_of(signed.new).unlink()
    assert f"the name gives {signed.new.name}" in signed.pull("app", status=1)
    assert names(signed.laptop.store) == []


def test_channels_and_revocations_count_only_when_signed(signed):
    old, new = signed.old.name, signed.new.name
    signed.decide("channel", "set", "app@prod", old)
    signed.decide("channel", "set", "app@prod", new, signed=False)
    assert "this key has not signed" in signed.push().output
    assert f"the name gives {old}" in signed.pull("app@prod", status=1)
    signed.decide("channel", "set", "app@prod", new)
    assert f"pulled {new}" in signed.pull("app@prod")
    signed.decide("revoke", new, "--reason", "bad")
    assert f"pulled {old}" in signed.pull("app@prod")
    signed.decide("revoke", "--undo", new, signed=False)
    for _ in range(2):
        signed.push("app")
    assert f"the name gives {old}" in signed.pull("app", status=1)
    signed.pull()
    assert signed.laptop.store.follow("app").name == old
    signed.decide("revoke", "--undo", new)
    signed.pull("app")
    assert signed.laptop.store.follow("app").name == new


def test_a_channel_is_not_signed_for_an_unsigned_image(signed, url):
    signed.ci.commit(3)
    signed.ci.run("push", url)
    assert "has not signed" in signed.decide("channel", "set", "app@prod", "app", status=1).output


def test_a_revocation_cannot_be_dropped_from_the_journal(signed, url):
    signed.decide("revoke", signed.new.name, "--reason", "bad")
    open_remote(url).update_journal("app", lambda it: Journal("app", (), it.signatures))
    assert f"the name gives {signed.old.name}" in signed.pull("app", status=1)


def test_signing_again_does_not_bless_another_order_of_decisions(signed, url):
    for image in (signed.old, signed.new):
        signed.decide("channel", "set", "app@prod", image.name)
    remote = open_remote(url)
    backwards = remote.view("app").journal.decisions[::-1]
    remote.update_journal("app", lambda it: Journal("app", backwards, it.signatures))
    signed.push()
    assert f"the name gives {signed.new.name}" in signed.pull("app@prod", status=1)


def test_an_older_state_is_refused_by_a_store_and_by_a_root_without_its_cache(signed, url, tmp_path):
    earlier, root = shutil.copytree(url, tmp_path / "earlier"), tmp_path / "root"
    root.mkdir()
    patch = ("patch", "app", "--root", root, "--pull-from", url, "--trust", signed.public)
    signed.decide("revoke", signed.new.name, "--reason", "bad")
    signed.pull("app")
    assert f"patched to {signed.old.name}" in signed.laptop.run(*patch).output
    shutil.rmtree(url)
    shutil.rmtree(tmp_path / "laptop/cache")
    earlier.rename(url)
    assert "older than one seen before" in signed.pull("app", status=1)
    assert "older than one seen before" in signed.laptop.run(*patch, status=1).output
    assert not (root / "srv/2").exists()


def test_two_remotes_that_were_told_the_same_are_equally_good(signed, url, tmp_path):
    signed.url = tmp_path / "second"
    signed.push()
    signed.pull("app")
    signed.url = url
    assert "present already" in signed.pull("app")


def test_the_setting_stands_for_the_option(signed, url, keys, tmp_path):
    shutil.copy(keys("other")[1], tmp_path / "laptop/key.pub")
    (tmp_path / "laptop/imaginator.yaml").write_text("TrustedKeys: [key.pub]\n")
    (root := tmp_path / "root").mkdir()
    for command in (("pull", url, "app"), ("patch", "app", "--root", root, "--pull-from", url)):
        assert "no trusted key" in signed.laptop.run(*command, status=1).output
    assert "not a public key" in signed.laptop.run("pull", url, "--trust", signed.private, status=2).output
