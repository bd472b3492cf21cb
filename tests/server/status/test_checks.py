import http.server

import pytest

from tests.audit.advisories import CRITICAL, advisory, debian_files, write_folder
from tests.engine.conftest import apt_site, debian_root, make_apt_site, repository  # noqa: F401
from tests.server.servers import eventually, serving_site
from tests.server.status.test_troubles import Chat
from tests.services.servers import serving


def checked_cycle(api):
    before = api.get("status")["checks"]
    api.cycle()
    return eventually(lambda: (checks := api.get("status")["checks"]) != before and checks)


def test_each_cycle_audits_the_newest_images_and_tells_of_a_new_fix_once(site):
    site.stream("app", {f"files{path}": text for path, text in debian_files("libssl3 1 openssl").items()})
    site.settings(ImageStreamsToAutoRebuild=["app"], Audit={"Advisories": ["../osv"]})
    write_folder(site.path / "osv", [advisory("<b>CVE-1", "openssl", score=CRITICAL)])
    chat = http.server.HTTPServer(("127.0.0.1", 0), Chat)
    chat.alerts, chat.status = [], 200
    with serving(chat):
        with serving_site(site, alert_url=f"http://127.0.0.1:{chat.server_port}/") as api:
            app = checked_cycle(api)["images"][0]
            assert (app["stream"], app["fixable"], app["unfixed"]) == ("app", {}, 1)
            assert app["not_judged"] == ["updates are unknown: the image has neither apt nor dnf 4 to ask"]
            write_folder(site.path / "osv", [advisory("<b>CVE-1", "openssl", "2", score=CRITICAL)])
            checked_cycle(api)
            eventually(lambda: chat.alerts)
        with serving_site(site, alert_url=f"http://127.0.0.1:{chat.server_port}/") as api:
            assert "1 critical" in api.ask("GET", "/").text
            assert "&lt;b&gt;CVE-1" in api.ask("GET", "/images/app?tab=checks").text
            metric = 'imaginator_image_fixable_findings{arch="amd64",severity="critical",stream="app"} 1.0'
            assert metric in api.ask("GET", "/metrics").text
            write_folder(site.path / "osv", [advisory("CVE-2", "openssl", "3")])
            checked_cycle(api)
            eventually(lambda: len(chat.alerts) > 1)
    assert [it["text"] for it in chat.alerts] == [
        "&lt;b&gt;CVE-1 (critical) in openssl is fixed in 2: app",
        "CVE-2 (unknown) in openssl is fixed in 3: app",
    ]
    assert chat.alerts[1]["findings"] == [
        {"id": "CVE-2", "severity": "unknown", "source": "openssl", "fixed": "3", "streams": ["app"]}
    ]


def test_a_check_that_is_turned_off_does_not_pass_for_one_that_found_nothing(site):
    site.settings(Audit={"Advisories": []}, CheckForUpdates=False)
    with serving_site(site) as api:
        assert checked_cycle(api)["turned_off"] == ["audit", "outdated"]
        for path in ("/", "/images/bootstrap/tiny?tab=checks"):
            text = api.ask("GET", path).text
            assert "turn off the check for vulnerabilities" in text
            assert "nothing to fix" not in text


@pytest.mark.debian
@pytest.mark.extended
def test_each_cycle_lists_the_updates_that_were_not_taken(apt_site, repository):  # noqa: F811
    for version in ("1.0", "2.0"):
        repository.release("tool", version)
    apt_site.stream("app", {"package-list": "tool=1.0\n"})
    apt_site.settings(ImageStreamsToAutoRebuild=["app"], Audit={"Advisories": []})
    with serving_site(apt_site) as api:
        images = checked_cycle(api)["images"]
        assert [(it["updates"], it["not_judged"]) for it in images] == [(1, []), (0, [])]
        assert "<td>pinned</td>" in api.ask("GET", "/images/app?tab=checks").text
        assert 'imaginator_image_updates{arch="amd64",stream="app"} 1.0' in api.ask("GET", "/metrics").text
