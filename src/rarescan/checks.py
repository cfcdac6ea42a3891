"""Checks of options that several commands share."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from rarescan.errors import InputError


def check_whole(flag: str, value: object, least: int, most: int = 2**63 - 1) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        limit = f"from {least} to {most:,}" if most < 2**63 - 1 else f"of at least {least}"
        raise InputError(f"{flag} must be a whole number {limit}, not {value!r}")


def check_number(flag: str, value: object) -> None:
    if not isinstance(value, Real):
        raise InputError(f"{flag} must be a number, not {value!r}")


def split_commas(given: object) -> list[Any]:
    """Return the entries of a value or of a list of values. Text is split at commas, and blanks are dropped."""
    if isinstance(given, str):
        return [entry.strip() for entry in given.split(",") if entry.strip()]
    is_scalar_array = getattr(given, "ndim", None) == 0
    if isinstance(given, Iterable) and not is_scalar_array:
        return [entry for value in given for entry in split_commas(value)]
    return [given]


def parse_numbers(flag: str, given: object, *, allow_na: bool = False) -> list[float]:
    """Read a number, numbers joined by commas, or a list of either. With `allow_na`, `NA` gives NaN.

    The caller checks how many there are, and their range.
    """
    numbers = []
    for entry in split_commas(given):
        if allow_na and isinstance(entry, str) and entry.upper() == "NA":
            numbers.append(math.nan)
            continue
        try:
            numbers.append(float(entry))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{flag}: {entry!r} is not a number") from None
    return numbers
