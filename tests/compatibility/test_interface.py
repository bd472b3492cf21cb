"""What a release offered keeps working. Never edit or regenerate the list of a release."""

from pathlib import Path

from tests.compatibility.interface import REQUIRES, interface

RELEASED = set((Path(__file__).parent / "fixtures/fffdcc8/interface.txt").read_text().splitlines())


def breaks(released, today):
    lost = {fact for fact in released - today if REQUIRES not in fact}
    demanded = {
        fact for fact in today - released if REQUIRES in fact and fact.partition(REQUIRES)[0] in released
    }
    return sorted(lost | demanded)


def test_commands_flags_json_keys_routes_and_the_library_are_all_still_offered(site):
    assert breaks(RELEASED, interface(site)) == []


def test_only_a_loss_or_a_new_demand_is_a_break():
    added = {"imaginator du", "imaginator du requires --of", "imaginator gc: --all is a flag"}
    assert breaks(RELEASED, RELEASED - {"imaginator patch requires --root"} | added) == []
    for fact in ("imaginator gc: --dry-run is a flag", "imaginator gc requires --remote"):
        assert breaks(RELEASED, RELEASED ^ {fact}) == [fact]
