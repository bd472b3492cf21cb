"""How severe an advisory says that a vulnerability is."""

import enum
import math
from collections.abc import Iterable


class Severity(enum.IntEnum):
    UNKNOWN = 0
    NEGLIGIBLE = 1
    LOW = 2
    MEDIUM = 3
    HIGH = 4
    CRITICAL = 5

    def __str__(self) -> str:
        return self.name.lower()


_WORDS = {str(it): it for it in Severity if it} | {
    "unimportant": Severity.NEGLIGIBLE,
    "moderate": Severity.MEDIUM,
    "important": Severity.HIGH,
}
_IMPACT = {"H": 0.56, "L": 0.22, "N": 0.0}
_EASE = {
    "AV": {"N": 0.85, "A": 0.62, "L": 0.55, "P": 0.2},
    "AC": {"L": 0.77, "H": 0.44},
    "UI": {"N": 0.85, "R": 0.62},
}
_PRIVILEGES = {"U": {"N": 0.85, "L": 0.62, "H": 0.27}, "C": {"N": 0.85, "L": 0.68, "H": 0.5}}


def severity_of(ratings: Iterable[object]) -> Severity:
    """`ratings` are words and CVSS vectors. A word wins, since a distribution rates its own build."""
    texts = [rating for rating in ratings if isinstance(rating, str)]
    for text in texts:
        if known := _WORDS.get(text.lower().rstrip("*")):
            return known
    score = max((it for it in map(cvss3_score, texts) if it is not None), default=None)
    return Severity.UNKNOWN if score is None else Severity(1 + sum(score >= it for it in (0.1, 4, 7, 9)))


def cvss3_score(vector: str) -> float | None:
    """The base score, by section 7.1 of the CVSS 3.1 specification. None for any other text."""
    if not vector.startswith("CVSS:3."):
        return None
    try:
        metrics = dict(part.split(":") for part in vector.strip("/").split("/"))
        harm = 1 - math.prod(1 - _IMPACT[metrics[name]] for name in "CIA")
        ease = 8.22 * math.prod(weights[metrics[name]] for name, weights in _EASE.items())
        ease *= _PRIVILEGES[metrics["S"]][metrics["PR"]]
    except (KeyError, ValueError):
        return None
    if metrics["S"] == "U":
        score = 6.42 * harm + ease
    else:
        score = 1.08 * (7.52 * (harm - 0.029) - 3.25 * (harm - 0.02) ** 15 + ease)
    return math.ceil(round(min(score, 10) * 10, 4)) / 10 if harm else 0.0
