"""Patterns of column names, with `*`, `?` and `[..]` as in a shell."""

import fnmatch
import re
import unicodedata
from collections.abc import Callable, Sequence

_PUNCTUATION = re.compile(r"[\s_.#-]")
_OUTSIDE_NUMBERS = re.compile(r"(?<![\d_])_+|_+(?![\d_])")
_BRACKETS = re.compile(r"(\[!?\]?[^\]]*\])")


def is_pattern(text: str) -> bool:
    return any(mark in text for mark in "*?[")


def match_names(pattern: str, names: Sequence[str]) -> list[str]:
    """Return the names that fit, in their own order.

    Capitals do not matter, and one punctuation mark stands for another. Only if nothing fits in that way is
    punctuation left out, as it is from a single name: `b_*` should not take `bmi` where there is a `b_1`.
    """
    # A set in brackets may name a mark itself, so a name is also tried with its own punctuation.
    for simplify in (_with_one_mark, _without_marks):
        fits = _matcher(pattern, simplify)
        if found := [name for name in names if fits(simplify(_fold(name))) or fits(_fold(name))]:
            return found
    return []


def _matcher(pattern: str, simplify: Callable[[str], str]) -> Callable[[str], object]:
    parts = _BRACKETS.split(_fold(pattern))
    parts[::2] = map(simplify, parts[::2])
    return re.compile(fnmatch.translate("".join(parts))).match


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _with_one_mark(name: str) -> str:
    return _PUNCTUATION.sub("_", name)


def _without_marks(name: str) -> str:
    """Punctuation between digits is meaning, and stays: PM2.5 is not PM25."""
    return _OUTSIDE_NUMBERS.sub("", _with_one_mark(name))
