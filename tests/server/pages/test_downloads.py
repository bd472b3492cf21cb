"""What the pages offer for getting an image really gets it."""

import os
import shlex
import threading

import pytest

from imaginator.errors import StoreError
from imaginator.export import formats
from imaginator.server.pages.downloads import EXPORTS_AT_ONCE
from tests.server.pages.documents import MARKUP, commands_on, visit
from tests.server.servers import eventually, serving_site
from tests.server.team import commit
from tests.trees import tree_of


@pytest.mark.extended
def test_the_commands_of_a_streams_page_work(site, make_site):
    name, laptop = "app/it's; `a`", make_site("laptop")
    site.stream(name, {"files/etc/motd": MARKUP})
    site.build(name)
    (root := laptop.path / "root").mkdir()
    with serving_site(site) as api:
        pull, export, patch = (shlex.split(it)[1:] for it in commands_on(api, f"/streams/{name}"))
        laptop.cli(*pull)
        laptop.cli(*export, cwd=laptop.path)
        laptop.cli(*(root if word == "/" else word for word in patch if word != "--dry-run"))
    assert (laptop.path / "it's; `a`.tar.gz").exists()
    assert (root / "etc/motd").read_text() == MARKUP


def test_the_commands_have_the_address_that_a_proxy_was_asked_at(site):
    image = commit(site.store, tree_of({"/a": b""})).name
    with serving_site(site, hosts=("images.example.org",)) as api:
        proxied = {"Host": "images.example.org", "X-Forwarded-Proto": "https"}
        pull = commands_on(api, f"/images/{image}?tab=get", proxied)[0]
    assert pull == f"imaginator pull https://images.example.org {image}"


@pytest.mark.parametrize(("format", "ending"), [("tar.gz", ".tar.gz"), ("oci-archive", ".oci.tar")])
def test_a_download_is_the_export_of_what_followers_get(site, format, ending):
    image = commit(site.store, tree_of({"/a": os.urandom(3 << 20)})).name
    commit(site.store, tree_of({"/a": b"an experiment"}), trial="--trial")
    site.cli("export", image, "-o", exported := site.path / f"app{ending}")
    with serving_site(site) as api:
        links = visit(api, "/streams/app").values("a", "href")
        assert f"/downloads/{image}?format={format}" in links
        answer = api.ask("GET", f"/downloads/app?format={format}")
    assert answer.content == exported.read_bytes()
    assert answer.headers["Content-Disposition"].endswith(ending)


def test_downloads_are_limited_and_those_that_are_dropped_end(site, monkeypatch):
    commit(site.store, tree_of({"/a": b""}))
    writing = set()

    def endless(request, format):
        writing.add(threading.get_ident())
        try:
            while True:
                request.destination.write(bytes(1 << 20))
        finally:
            writing.discard(threading.get_ident())

    monkeypatch.setattr(formats, "write", endless)
    with serving_site(site) as api:
        answers = [api.send("GET", "/downloads/app", stream=True) for _ in range(EXPORTS_AT_ONCE)]
        assert "downloads are under way" in visit(api, "/downloads/app", 503).text
        for answer in answers:
            answer.close()
        eventually(lambda: not writing)
        for _ in range(EXPORTS_AT_ONCE + 1):
            eventually(lambda: api.send("HEAD", "/downloads/app").ok)
        eventually(lambda: not writing)


@pytest.mark.parametrize("size", [0, 3 << 20])
def test_an_export_that_fails_does_not_pass_for_a_whole_one(site, monkeypatch, size):
    commit(site.store, tree_of({"/a": b""}))

    def failing(request, format):
        request.destination.write(bytes(size))
        raise StoreError(f"{site.store.path}/packs/1 is damaged")

    monkeypatch.setattr(formats, "write", failing)
    with serving_site(site) as api:
        if size:
            with pytest.raises(OSError, match="ended prematurely"):
                api.send("GET", "/downloads/app")
        else:
            assert "✕ <store>/packs/1 is damaged" in visit(api, "/downloads/app", 500).text
