"""Asks apt which newer versions the sources have, and what stands in their way."""

import re
from collections.abc import Collection, Mapping

from imaginator.engine.execution.commands import PACKAGER
from imaginator.engine.repositories.kind import Obstacle, Offer, Versions
from imaginator.image.packages.versions import dpkg_order

_BREAK = "imaginator: next"
# Without the image's preferences, a source such as backports still offers nothing unasked.
_UNPINNED = (
    "-o Dir::Etc::Preferences=/dev/null -o Dir::Etc::PreferencesParts=/dev/null -o APT::Default-Release="
)
SURVEY = f"""set -e; export LC_ALL=C
apt-cache {_UNPINNED} policy "$@"; echo '{_BREAK}'
apt-cache policy "$@"; echo '{_BREAK}'
{PACKAGER} upgrade || true"""


def offers_in(output: str, installed: Versions, held: Collection[str]) -> list[Offer] | None:
    parts = output.split(f"{_BREAK}\n")
    if len(parts) != 3:
        return None
    unpinned, pinned = _candidates(parts[0]), _candidates(parts[1])
    taken = dict(re.findall(r"(?m)^Inst (\S+) \[[^]]*\] \((\S+)", parts[2]))
    offers = []
    for name, version in installed.items():
        # A pin may also raise a source, so that an update comes from where apt would not look.
        newer = [
            it for it in (pinned.get(name), unpinned.get(name)) if it and (dpkg_order(it, version) or 0) > 0
        ]
        if not newer:
            continue
        obstacles = {
            Obstacle.HELD: name.partition(":")[0] in held,
            Obstacle.PINNED: newer[0] != pinned.get(name),
            Obstacle.KEPT_BACK: name not in taken,
        }
        offers.append(Offer(name, newer[0], next((it for it in obstacles if obstacles[it]), None)))
    return offers


def _candidates(policy: str) -> Mapping[str, str]:
    return dict(re.findall(r"(?m)^(\S+):\n  Installed: .*\n  Candidate: ([0-9]\S*)", policy))
