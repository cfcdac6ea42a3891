"""The fast path for long, regular text tables: no Python object is made for a number.

It declines whatever is unusual, and the row-by-row reader, which it must agree with, takes over.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rarescan.jit import cpu_kernel

_NEWLINE, _SPACE, _QUOTE, _HASH, _MINUS, _PLUS, _POINT, _ZERO, _NINE, _N, _A, _E, _SMALL_E = b'\n "#-+.09NAEe'
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class PlainCells:
    """Cell `i`, counted along the rows, lies between the delimiters at `bounds[i]` and `bounds[i + 1]`."""

    data: NDArray[np.uint8]
    bounds: NDArray[np.uint32]
    width: int

    def text(self, column: int) -> list[str]:
        starts = self.bounds[column : -1 : self.width].astype(np.int64) + 1
        lengths = self.bounds[column + 1 :: self.width] - starts + 1
        ends = np.cumsum(lengths)
        joined = self.data[np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1])]
        joined[ends - 1] = _NEWLINE
        return joined[:-1].tobytes().decode().split("\n")

    def numbers(self, column: int) -> NDArray[np.float64] | None:
        """Return a column that holds only short decimals, `NA` and empty cells; else None."""
        values = np.empty(len(self.bounds[1:]) // self.width)
        return values if _parse(self.data, self.bounds, column, self.width, _EXACT_POWERS, values) else None


def split_plain(lines: list[str], delimiter: str, width: int) -> PlainCells | None:
    """Index lines that all have `width` cells, the first of which is neither blank nor a comment."""
    if width < 2 or not delimiter.isascii():
        return None
    text = "\n".join(["", *lines, ""]).encode()
    if len(text) >= 2**32 or (delimiter == " " and b"\t" in text):
        return None
    cells = _index(text, ord(delimiter), width)
    if b'"' in text:
        if not _quotes_only_wrap_cells(cells, text.count(b'"')):
            return None
        cells = _index(text.replace(b'"', b""), ord(delimiter), width)
    data, bounds = cells.data, cells.bounds
    if len(bounds) != len(lines) * width + 1 or (data[bounds[::width]] != _NEWLINE).any():
        return None
    first = data[bounds[:-1:width] + 1]
    if ((first <= _SPACE) | (first > 127) | (first == _HASH) | (first == ord(delimiter))).any():
        return None
    return None if delimiter == " " and (np.diff(bounds) == 1).any() else cells


def _index(text: bytes, delimiter: int, width: int) -> PlainCells:
    data = np.frombuffer(text, np.uint8)
    found = []
    for start in range(0, len(data), _CHUNK_BYTES):
        chunk = data[start : start + _CHUNK_BYTES]
        found.append((np.flatnonzero((chunk == delimiter) | (chunk == _NEWLINE)) + start).astype(np.uint32))
    return PlainCells(data, np.concatenate(found), width)


def _quotes_only_wrap_cells(cells: PlainCells, quotes: int) -> bool:
    firsts, lasts = cells.bounds[:-1] + 1, cells.bounds[1:] - 1
    wrapped = (cells.data[firsts] == _QUOTE) & (cells.data[lasts] == _QUOTE) & (firsts < lasts)
    return 2 * int(wrapped.sum()) == quotes


@cpu_kernel
def _parse(
    data: NDArray[np.uint8],
    bounds: NDArray[np.uint32],
    column: int,
    width: int,
    powers: NDArray[np.float64],
    values: NDArray[np.float64],
) -> bool:
    """Digits below 2**53 and powers of ten to 22 are exact doubles, so the result rounds as `float`."""
    for row in range(len(values)):
        at, end = np.int64(bounds[row * width + column]) + 1, np.int64(bounds[row * width + column + 1])
        if at == end or (end - at == 2 and data[at] == _N and data[at + 1] == _A):
            values[row] = np.nan
            continue
        negative = data[at] == _MINUS
        at += negative
        digits, count, point = 0.0, 0, -1
        while at < end and (_ZERO <= data[at] <= _NINE or (data[at] == _POINT and point < 0)):
            if data[at] == _POINT:
                point = count
            else:
                digits = 10 * digits + (data[at] - _ZERO)
                count += 1
            at += 1
        power = 0 if point < 0 else point - count
        if end - at == 4 and data[at] in (_SMALL_E, _E):
            sign, tens, units = data[at + 1], data[at + 2], data[at + 3]
            if sign in (_MINUS, _PLUS) and _ZERO <= tens <= _NINE and _ZERO <= units <= _NINE:
                size = 10 * (np.int64(tens) - _ZERO) + np.int64(units) - _ZERO
                power += int(-size if sign == _MINUS else size)
                at = end
        if at < end or count == 0 or digits >= 2.0**53 or abs(power) >= len(powers):
            return False
        value = digits / powers[-power] if power < 0 else digits * powers[power]
        values[row] = -value if negative else value
    return True
