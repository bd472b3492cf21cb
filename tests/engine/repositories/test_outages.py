from imaginator.engine.repositories.outages import may_lag, outages_after

VENDOR = "https://apt.vendor.example/stable"


def test_an_outage_counts_from_the_last_answer_however_often_it_fails():
    outages = outages_after([f"{VENDOR} bookworm"], {}, 100)
    outages = outages_after([], outages, 200)
    assert outages_after([f"{VENDOR} bookworm/main", "other"], outages, 300) == {VENDOR: 100, "other": 200}
    assert outages_after([VENDOR], {}, None) == {VENDOR: None}


def test_only_named_sources_lag_and_only_for_their_time():
    for name in (VENDOR, f"{VENDOR}/", "apt.vendor.example"):
        assert may_lag({VENDOR: 100}, {name: 50}, 150)
        assert not may_lag({VENDOR: 100}, {name: 50}, 151)
    assert not may_lag({VENDOR: 100}, {"apt.vendor": 50}, 100)
    assert not may_lag({VENDOR: None}, {VENDOR: 50}, 100)
    assert not may_lag({VENDOR: 100, "other": 100}, {VENDOR: 50}, 100)
    assert not may_lag(outages_after([], {}, 100), {"/": 50}, 100)
