import pytest

pytestmark = pytest.mark.extended


def test_it_says_why_less_is_reused(daemon, site):
    said = site.cli("doctor", "--runtime", "docker").stdout
    assert "any edit reruns all the steps after it" in said
    assert "docker cannot be watched" in said
