from imaginator.engine.progress.events import Status
from tests.audit.advisories import CRITICAL, MEDIUM, advisory, debian_files, write_folder


def test_a_manifest_can_have_findings_fail_its_build(site):
    files = {f"files{path}": text for path, text in debian_files("libssl3 1 openssl").items()}
    site.settings(Audit={"Advisories": ["osv"]})
    site.stream("app", files, Audit={"FailOn": "high"})
    assert "the audit cannot judge the image" in site.fail("app").message

    def publish(*advisories):
        write_folder(site.project / "osv", advisories)

    publish(advisory("MILD", "openssl", "2", score=MEDIUM), advisory("UNFIXED", "openssl", score=CRITICAL))
    assert site.build("app").statuses["app"] is Status.BUILT
    publish(advisory("GRAVE", "openssl", "2", score=CRITICAL), advisory("UNRATED", "openssl", "3"))
    failure = site.fail("app", max_source_age=0)
    assert (failure.step, failure.message) == (
        "audit",
        "the audit found GRAVE (critical) in openssl 1, fixed in 2;"
        " UNRATED (unknown) in openssl 1, fixed in 3",
    )
    accepted = [{"Id": name, "Reason": "unused", "Until": "2999-01-01"} for name in ("GRAVE", "UNRATED")]
    site.settings(Audit={"Advisories": ["osv"], "Accepted": accepted})
    assert site.build("app", max_source_age=0).statuses["app"] is Status.CONFIRMED
    site.stream("app", Audit={"FailOn": "high", "Unfixed": True})
    assert site.fail("app").message == "the audit found UNFIXED (critical) in openssl 1, no fix yet"


def test_a_build_warns_of_an_advisory_that_names_a_binary_package(site):
    files = {f"files{path}": text for path, text in debian_files("libssl3 1 openssl").items()}
    site.settings(Audit={"Advisories": ["osv"]})
    site.stream("app", files, Audit={"FailOn": "high"})
    write_folder(site.project / "osv", [advisory("OURS-1", "libssl3", "2")])
    assert any("OURS-1 names libssl3" in warning for warning in site.build("app").warnings)
