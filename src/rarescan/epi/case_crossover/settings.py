"""The flags that say how a column enters the model: --lag, --per and --spline."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from rarescan.checks import parse_numbers, split_commas
from rarescan.errors import InputError
from rarescan.io.tables.names import examples, same_name

Setting: TypeAlias = float | str | Sequence[float | str] | Mapping[str, float | str]
"""One value, several, `"COLUMN=VALUE"` as on the command line, or a mapping from columns to values."""

MAX_LAG = 366
_DEFAULT_FREEDOM, _MAX_FREEDOM = 4, 200


@dataclass(frozen=True)
class Predictor:
    name: str
    exposure: bool
    lags: tuple[range, ...]
    """One term for each: the mean over those lags."""
    per: float
    spline: int | None
    """Degrees of freedom."""


def read_predictors(
    exposures: Sequence[str], covariates: Sequence[str], lag: Setting, per: Setting, spline: Setting
) -> list[Predictor]:
    """Return the exposures and then the covariates. A value without a column is for the exposures."""
    if not exposures:
        raise InputError("--exposure must name at least one column")
    names = [*exposures, *covariates]
    freedom = {}
    for entry in _entries(spline):
        name, _, value = entry.rpartition("=") if "=" in entry else (entry, "", str(_DEFAULT_FREEDOM))
        if not re.fullmatch(r"[0-9]{1,3}", value.strip()) or not 2 <= int(value) <= _MAX_FREEDOM:
            raise InputError(f"--spline {entry}: the degrees of freedom must be from 2 to {_MAX_FREEDOM}")
        if _match(name.strip(), names) is None:
            names.append(name.strip())
        freedom[_match(name.strip(), names)] = int(value)
    lags, increments = _by_column("--lag", lag, names), _by_column("--per", per, names)

    predictors = []
    for index, name in enumerate(names):
        exposure = index < len(exposures)
        own_lags = lags.get(name) or (exposure and lags.get("")) or ["0"]
        own_per = increments.get(name) or (exposure and increments.get("")) or ["1"]
        ranges = tuple(dict.fromkeys(map(_read_lag, own_lags)))
        predictors.append(Predictor(name, exposure, ranges, _read_increment(own_per), freedom.get(name)))
    return predictors


def read_numbers(flag: str, value: float | str | Sequence[float], form: str, *sizes: int) -> list[float]:
    """Return finite numbers from 0. `sizes` says how many there may be, and `form` tells the user so."""
    numbers = parse_numbers(flag, value)
    wrong_count = not numbers or (sizes and len(numbers) not in sizes)
    if wrong_count or not all(0 <= number < math.inf for number in numbers):
        raise InputError(f"{flag} must be {form}, not {','.join(_entries(value))!r}")
    return numbers


def _entries(setting: Setting) -> list[str]:
    if isinstance(setting, Mapping):
        setting = [f"{name}={','.join(_entries(value))}" for name, value in setting.items()]
    return [str(entry) for entry in split_commas(setting)]


def _by_column(flag: str, setting: Setting, names: Sequence[str]) -> dict[str, list[str]]:
    """Group the values by column. In `temp=0,1-3` both are for `temp`: a name holds to the end of its flag."""
    values: dict[str, list[str]] = {}
    occurrences = setting if isinstance(setting, list | tuple) else [setting]
    for given in occurrences:
        column: str | None = ""
        for entry in _entries(given):
            scope, equals, value = entry.rpartition("=")
            column = _match(scope.strip(), names) if equals else column
            if column is None:
                raise InputError(
                    f"{flag} {entry}: {scope!r} is not in the model, which has {examples(names, 15)}"
                )
            values.setdefault(column, []).append(value.strip())
    return values


def _match(name: str, names: Sequence[str]) -> str | None:
    return name if name in names else next((known for known in names if same_name(known, name)), None)


def _read_lag(text: str) -> range:
    if re.fullmatch(r"0[0-9]+", text):  # Papers write lag03 for the mean of days 0 to 3.
        raise InputError(
            f"--lag {text} is ambiguous: write 0-{int(text)} for the mean of those days, or {int(text)}"
        )
    if found := re.fullmatch(r"(-?[0-9]{1,3})(?:\s*[-:]\s*([0-9]{1,3}))?", text):
        first, last = int(found[1]), int(found[2] or found[1])
        if -MAX_LAG <= first <= last <= MAX_LAG:
            return range(first, last + 1)
    raise InputError(f"--lag must be days up to {MAX_LAG}, such as 1, or 0-3 for their mean, not {text!r}")


def _read_increment(values: list[str]) -> float:
    (increment,) = read_numbers("--per", ",".join(values), "one positive number for a column", 1)
    if increment == 0:
        raise InputError("--per must be above 0")
    return increment
