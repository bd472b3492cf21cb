from prometheus_client.parser import text_string_to_metric_families

from tests.sites import sh


def figures(api):
    families = text_string_to_metric_families(api.ask("GET", "/metrics").text)
    return {(it.name, *it.labels.values()): it.value for family in families for it in family.samples}


def test_metrics_have_the_age_of_the_newest_good_image(site, api):
    assert ("imaginator_image_age_seconds", "app") not in figures(api)
    api.build("app")
    site.edit("app", {"scripts/10-fail": sh("false")})
    before = figures(api)
    api.finished(api.request("app"))
    after = figures(api)
    assert 0 < before["imaginator_image_age_seconds", "app"] < after["imaginator_image_age_seconds", "app"]
    assert [each["imaginator_stream_failing", "app"] for each in (before, after)] == [0, 1]
    assert after["imaginator_builds_finished_total", "failed"] == 1
    assert api.ask("GET", "/healthz").text == "ok\n"
    api.service.queue.close()
    api.ask("GET", "/healthz", 503)
