"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

import numpy as np

from rarescan.array_types import Floats

_SPELLINGS = str.maketrans("\u2212\u2013\u2019\xa0\u202f\u2009", "--'   ")
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}((?P=gap)\d{{3}})*"
    return re.compile(rf"[-+]?(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def parse_number(cell: str, mark: str) -> float | None:
    """Return the number in a cell, given the decimal mark; digits may be grouped in thousands."""
    if not cell.isascii():
        cell = cell.translate(_SPELLINGS)
    if _PATTERNS[mark].fullmatch(cell):
        return float(cell.translate(_TO_PLAIN[mark]))
    return float(cell) if _INFINITY.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def proven_marks(cells: Iterable[str]) -> dict[str, str]:
    """Map each decimal mark that some cell proves to the first such cell: `1,5` does, `1,500` does not."""
    proofs: dict[str, str] = {}
    for cell in cells:
        point, comma = parse_number(cell, "."), parse_number(cell, ",")
        if (point is None) != (comma is None):
            proofs.setdefault("," if point is None else ".", cell)
    return proofs


def parse_plain(cells: list[str], missing: Iterable[str]) -> Floats | None:
    """Parse a column as programs write it, ten times faster than `parse_number`; None for any other."""
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        respell = dict.fromkeys(missing, "nan").get
        try:
            values = np.fromiter(map(float, map(respell, cells, cells)), np.float64, len(cells))
        except ValueError:
            return None
    # Python alone reads 1_2 as twelve.
    return None if "_" in "".join(cells) else values


def judge_code(values: Floats, code: float) -> str:
    """Say whether a negative code for missing that occurs in a column is `missing`, `real` or `unclear`."""
    others, counts = np.unique(values[(values != code) & ~np.isnan(values)], return_counts=True)
    if not len(others) or others[0] >= 0:
        return "missing"
    distances = np.abs(others - code)
    stands_apart = distances.min() > (others[-1] - others[0]) / 4
    piles_up = np.count_nonzero(values == code) > 2 + 4 * counts[np.argsort(distances)[:6]].max()
    return "unclear" if stands_apart or piles_up else "real"
