"""Checks of options, with the same words from Python as from the command line."""

import importlib
import numbers
from collections.abc import Collection, Sequence
from types import ModuleType

from rarescan.errors import InputError


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module of an optional extra, or say which extra `purpose` needs."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{purpose} needs the extra {extra!r} ({error.name} is absent): pip install 'rarescan[{extra}]'"
        ) from error


def check_choice(flag: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{flag} must be one of {', '.join(choices)}, not {value!r}")


def check_fraction(flag: str, value: float) -> None:
    if not 0 < value < 1:
        raise InputError(f"{flag} must lie between 0 and 1, not {value:g}")


def check_count(flag: str, value: int, least: int) -> None:
    if not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{flag} must be a whole number, at least {least:,}, not {value}")


def as_names(names: str | Sequence[str]) -> list[str]:
    """A lone string is one column, not a column a letter."""
    return [names] if isinstance(names, str) else list(names)
