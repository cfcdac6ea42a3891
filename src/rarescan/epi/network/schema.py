"""The keys of a model file, and the values that each may take."""

import itertools
import json
import math
import numbers
from collections.abc import Callable
from typing import Any

FORMAT = 1
STATUSES = ("unknown", "negative", "positive")
MAX_PEOPLE = 10**6
MAX_DAYS = 36_500
MAX_REPLICATES = 10**6

Parser = Callable[[Any], Any]
"""Returns the value to use, or raises ValueError with the cause."""


def quote(value: Any) -> str:
    """A value much as the file spells it, on one short line."""
    text = json.dumps(value, default=str, ensure_ascii=False)
    return text if len(text) <= 40 else text[:40] + "..."


def _number(low: float, high: float, *, whole: bool = False, name: str = "") -> Parser:
    def parse(value: Any) -> float:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not is_number or not low <= value <= high or (whole and value % 1):
            if whole:
                kind = "a whole number"
            elif (low, high) == (0, 1):
                kind = "a share"
            else:
                kind = "a number"
            raise ValueError(f"{name} must be {kind} from {low:,} to {high:,}, not {quote(value)}".lstrip())
        return int(value) if whole else float(value)

    return parse


_share = _number(0, 1)
_people = _number(0, MAX_PEOPLE, whole=True)
_days = _number(0, MAX_DAYS, name="days")


def _share_or_free(value: Any) -> float:
    if isinstance(value, str) and value != "free":
        raise ValueError(f'must be a share from 0 to 1, or "free", not {quote(value)}')
    return math.nan if value == "free" else _share(value)


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2


def _span(value: Any) -> tuple[float, float]:
    if not _is_pair(value) or _days(value[0]) > _days(value[1]):
        raise ValueError(f"must be [fewest days, most days], not {quote(value)}")
    return value[0], value[1]


def _pairs(value: Any, second: Parser, form: str) -> list[tuple[float, float]]:
    if not isinstance(value, list | tuple) or not value or not all(map(_is_pair, value)):
        raise ValueError(f"must be {form}, not {quote(value)}")
    return [(_days(days), second(other)) for days, other in value]


def _curve(value: Any) -> list[tuple[float, float]]:
    points = _pairs(value, _number(0, 10, name="log10 copies"), "a list of [days, log10 copies]")
    if len(points) < 2 or points[0][0] != 0 or any(a[0] >= b[0] for a, b in itertools.pairwise(points)):
        raise ValueError("needs two or more points, whose days start at 0 and increase")
    return points


def _intervals(value: Any) -> list[tuple[float, float]]:
    """Sorted, so that a person's rank among testers is the same in every scenario."""
    given = [(value, 1)] if isinstance(value, numbers.Real) else value
    pairs = _pairs(given, _number(0, 10**9, name="a weight"), "a number, or a list of [days, weight]")
    if not any(weight for _, weight in pairs):
        raise ValueError("needs a weight above 0")
    return sorted(pairs)


def _each(key: str, parser: Parser, names: tuple[str, ...] = STATUSES) -> dict[str, Parser]:
    return {f"{key}.{name}": parser for name in names}


KEYS: dict[str, Parser] = {
    "simulation.days": _number(1, MAX_DAYS, whole=True),
    "simulation.step_days": _number(1, 30, whole=True),
    "simulation.replicates": _number(1, MAX_REPLICATES, whole=True),
    **_each("population.uninfected", _people, STATUSES[:2]),
    **_each("population.infected", _people),
    **_each("population.infected_days", _span),
    **_each("network.mean_degree", _number(0.001, 50)),
    **_each("network.homophily", _share),
    **_each("network.isolated", _share_or_free),
    **_each("network.concurrent", _share_or_free),
    **_each("network.duration_days", _number(1, 10**9), (*STATUSES, "discordant")),
    **_each("one_time.contacts_per_year", _number(0, 365), ("unknown", "known")),
    "viral_load.curve": _curve,
    "transmission.per_act_probability": _share,
    "transmission.reference_log10": _number(0, 10),
    "transmission.risk_ratio_per_log10": _number(1, 1000),
    "transmission.acts_per_year": _number(0, 3650),
    "transmission.condom_use": _share,
    "transmission.condom_efficacy": _share,
    "testing.never": _share,
    "testing.interval_days": _intervals,
    "testing.daily_chance": _share,
    "testing.window_days": _number(0, MAX_DAYS),
    "treatment.suppressed": _share,
    "treatment.residual_risk": _share,
}
SCENARIO_SECTIONS = ("testing", "treatment", "transmission", "one_time")
"""The rest is shared: all scenarios start from the same people and partnerships."""
