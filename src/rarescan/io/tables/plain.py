"""The fast path for long, regular text tables: no Python object is made for a line or a number.

It declines whatever is unusual, and the row-by-row reader, which it must agree with, takes over.
docs/tables.md compares it with pyarrow and pandas.
"""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from rarescan.array_types import Bytes, Flags, Floats, Ints
from rarescan.jit import cpu_kernel, portable

_NEWLINE, _SPACE, _QUOTE, _HASH, _MINUS, _PLUS, _POINT, _ZERO, _NINE, _N, _A, _E = b'\n "#-+.09NAe'
_LOWER_CASE = 0x20
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
_DIGITS_LIMIT = 9 * 10**17
"""One more digit could overflow 64 bits."""
_MOST_ROWS = 1 << 26
_INDEX_STEP = 16
"""The index holds the start of every 16th cell. One of every cell would be as large as the text."""
_BATCH_CELLS = 1 << 23
"""Numbers that one pass over the rows parses: 64 MiB of them."""
_MOST_CODED = 32
"""Each cell is compared with the different ones before it, which is quick only while they are few."""

unsigned = np.uint64
"""Wraps an index in a hot loop, which saves numba's check for a negative one."""


class PlainCells:
    """Lines of UTF-8 with the same number of cells and no quotes."""

    def __init__(self, data: Bytes, delimiter: int, index: Ints) -> None:
        self._data, self._delimiter, self._index = data, delimiter, index
        self._expected: dict[int, None] = {}
        self._parsed: dict[int, Floats | None] = {}

    def __len__(self) -> int:
        return len(self._index)

    def text(self, column: int) -> list[str]:
        lines = np.empty(len(self._data), np.uint8)  # Only the pages that are written take memory.
        size = _copy_column(self._data, self._delimiter, self._index, column, lines)
        return str(lines[: size - 1].data, "utf-8", "surrogatepass").split("\n")

    def coded(self, column: int) -> tuple[list[str], Bytes] | None:
        """Return a column's different cells and each row's index into them, if they are few."""
        codes, spans = np.empty(len(self), np.uint8), np.empty((_MOST_CODED, 2), np.int64)
        count = _code_column(self._data, self._delimiter, self._index, column, codes, spans)
        if not count:
            return None
        cells = [str(self._data[start:stop].data, "utf-8", "surrogatepass") for start, stop in spans[:count]]
        return cells, codes

    def expect(self, columns: Iterable[int]) -> None:
        """Note the columns that `numbers` will be asked for, so that one pass over the rows serves many."""
        self._expected = dict.fromkeys(columns)

    def numbers(self, column: int) -> Floats | None:
        """Return a column that holds only decimals, `NA`, `.` and empty cells; else None."""
        if column not in self._parsed:
            batch = sorted({column, *islice(self._expected, _BATCH_CELLS // len(self))})
            values, valid = np.empty((len(batch), len(self))), np.ones(len(batch), np.bool_)
            _parse_columns(self._data, self._delimiter, self._index, np.array(batch), values, valid)
            for place, parsed in enumerate(batch):
                self._parsed[parsed] = values[place] if valid[place] else None
                self._expected.pop(parsed, None)
        return self._parsed.pop(column)


def split_plain(text: bytes, start: int, stop: int, delimiter: str, width: int) -> PlainCells | None:
    """Index the lines of `text[start:stop]`, which ends in a newline, if they are regular.

    They are if each has `width` cells, the first of which is neither blank nor a comment.
    """
    if width < 2 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '\n"+-.':
        return None
    if delimiter == " " and text.find(b"\t", start, stop) >= 0:
        return None
    data = np.frombuffer(text, np.uint8)[start:stop]
    if text.find(b'"', start, stop) >= 0:
        if not _quotes_only_wrap_cells(data, ord(delimiter)):
            return None
        data = np.frombuffer(text[start:stop].replace(b'"', b""), np.uint8)
    most_rows = min(len(data) // width, _MOST_ROWS)
    index = np.empty((most_rows, (width + _INDEX_STEP - 1) // _INDEX_STEP), np.int64)
    n_rows = _index_rows(data, ord(delimiter), np.empty(width + 1, np.int64), index)
    return PlainCells(data, ord(delimiter), index[:n_rows]) if n_rows else None


@cpu_kernel
def _quotes_only_wrap_cells(data: Bytes, delimiter: int) -> bool:
    at = 0
    while at < len(data):
        if data[unsigned(at)] == _QUOTE:
            if at > 0 and not _ends_cell(data[at - 1], delimiter):
                return False
            at += 1
            while data[at] != _QUOTE:
                if _ends_cell(data[at], delimiter):
                    return False
                at += 1
            if not _ends_cell(data[at + 1], delimiter):
                return False
        at += 1
    return True


@cpu_kernel
def _index_rows(data: Bytes, delimiter: int, starts: Ints, index: Ints) -> int:
    """Fill `index` and return the number of rows, or 0 if one is irregular. `starts` is scratch."""
    width = len(starts) - 1
    at = row = 0
    while at < len(data):
        if data[at] <= _SPACE or data[at] > 127 or data[at] == _HASH or data[at] == delimiter:
            return 0
        starts[0], n_cells = at, 1
        while n_cells <= width:
            byte = data[unsigned(at)]
            at += 1
            # Storing at every byte is cheaper than a branch at each delimiter.
            starts[unsigned(n_cells)] = at
            if byte == _NEWLINE:
                break
            n_cells += byte == delimiter
        if n_cells != width or row == len(index):
            return 0
        if delimiter == _SPACE:  # A run of spaces is one delimiter, so no cell can be empty.
            for cell in range(width):
                if starts[cell + 1] == starts[cell] + 1:
                    return 0
        for step in range(index.shape[1]):
            index[row, step] = starts[step * _INDEX_STEP]
        row += 1
    return row


@cpu_kernel
def _copy_column(data: Bytes, delimiter: int, index: Ints, column: int, lines: Bytes) -> int:
    """Write a column's cells as lines, and return their size."""
    size = 0
    for row in range(len(index)):
        at = _skip_cells(data, delimiter, index[row, column // _INDEX_STEP], column % _INDEX_STEP)
        while not _ends_cell(data[at], delimiter):
            lines[size] = data[at]
            size, at = size + 1, at + 1
        lines[size] = _NEWLINE
        size += 1
    return size


@cpu_kernel
def _code_column(data: Bytes, delimiter: int, index: Ints, column: int, codes: Bytes, spans: Ints) -> int:
    """Fill `spans` with where each different cell first stands. Return their number, or 0 if they do not fit."""
    count = 0
    for row in range(len(index)):
        start = stop = _skip_cells(data, delimiter, index[row, column // _INDEX_STEP], column % _INDEX_STEP)
        while not _ends_cell(data[unsigned(stop)], delimiter):
            stop += 1
        code = 0
        while code < count and not _same_bytes(data, start, stop, spans[code, 0], spans[code, 1]):
            code += 1
        if code == len(spans):
            return 0
        if code == count:
            spans[code, 0], spans[code, 1] = start, stop
            count += 1
        codes[row] = code
    return count


@portable
def _same_bytes(data: Bytes, start: int, stop: int, other_start: int, other_stop: int) -> bool:
    if stop - start != other_stop - other_start:
        return False
    while start < stop and data[unsigned(start)] == data[unsigned(other_start)]:
        start, other_start = start + 1, other_start + 1
    return start == stop


@cpu_kernel
def _parse_columns(
    data: Bytes, delimiter: int, index: Ints, columns: Ints, values: Floats, valid: Flags
) -> None:
    """Fill a row of `values` for each of the rising `columns`, or clear its flag in `valid`."""
    for row in range(len(index)):
        at, column_at = index[row, 0], 0
        for place in range(len(columns)):
            if not valid[place]:
                continue
            column = columns[place]
            if column != column_at:
                if column - column_at > column % _INDEX_STEP:
                    at, column_at = index[row, column // _INDEX_STEP], column - column % _INDEX_STEP
                at = _skip_cells(data, delimiter, at, column - column_at)
            value, end = _parse_cell(data, at)
            values[place, row] = value
            if end >= 0 and _ends_cell(data[unsigned(end)], delimiter):
                at, column_at = end + 1, column + 1
            else:
                valid[place], column_at = False, column


@portable
def _ends_cell(byte: int, delimiter: int) -> bool:
    return (byte == delimiter) | (byte == _NEWLINE)


@portable
def _skip_cells(data: Bytes, delimiter: int, at: int, count: int) -> int:
    while count > 0:
        count -= int(data[unsigned(at)] == delimiter)
        at += 1
    return at


@portable
def _parse_cell(data: Bytes, start: int) -> tuple[float, int]:
    """Return the number at `start`, or NaN for missing, and the place after it, or -1 to decline."""
    if data[unsigned(start)] == _N and data[unsigned(start + 1)] == _A:
        return np.nan, start + 2
    negative = data[unsigned(start)] == _MINUS
    first = start + int(negative)
    digits, at = _append_digits(data, first, 0)
    n_digits, power = at - first, 0
    if data[unsigned(at)] == _POINT:
        fraction = at + 1
        digits, at = _append_digits(data, fraction, digits)
        n_digits, power = n_digits + at - fraction, fraction - at
    if n_digits == 0:
        return np.nan, -1 if negative else at
    if data[unsigned(at)] | _LOWER_CASE == _E:
        sign = data[at + 1]
        first = at + 1 + int(sign == _MINUS) + int(sign == _PLUS)
        exponent, at = _append_digits(data, first, 0)
        if not 0 < at - first <= 3:
            return np.nan, -1
        power += -exponent if sign == _MINUS else exponent
    value = _nearest_double(digits, power)
    return value * (1 - 2 * int(negative)), at if value == value else -1


@portable
def _append_digits(data: Bytes, at: int, digits: int) -> tuple[int, int]:
    """Stop before an overflow. The digit that is left then makes the caller decline the cell."""
    while _ZERO <= data[unsigned(at)] <= _NINE and digits < _DIGITS_LIMIT:
        digits = 10 * digits + (int(data[unsigned(at)]) - _ZERO)
        at += 1
    return digits, at


@portable
def _nearest_double(digits: int, power: int) -> float:
    """Return digits * 10**power, rounded exactly as `float` would, or NaN where that is not certain."""
    if abs(power) >= len(_EXACT_POWERS):
        return np.nan
    high, scale = float(digits), _EXACT_POWERS[unsigned(abs(power))]
    if digits <= 2**53:  # Both operands are exact, so there is only one rounding.
        return high * scale if power > 0 else high / scale
    if power > 0:
        return np.nan
    # Python and pandas write up to 17 digits. Correct the quotient by the exact remainder of the division,
    # and accept the result unless the correction's own rounding error could change it.
    quotient = high / scale
    product, product_error = _exact_product(quotient, scale)
    remainder = ((high - product) - product_error) + float(digits - np.int64(high))
    correction = remainder / scale
    value = quotient + correction * (1 - 2.0**-48)
    return value if value == quotient + correction * (1 + 2.0**-48) else np.nan


@portable
def _exact_product(a: float, b: float) -> tuple[float, float]:
    """Return a * b and what its rounding lost, by Dekker's splitting of each factor into 26-bit halves."""
    a_scaled, b_scaled = a * (2.0**27 + 1), b * (2.0**27 + 1)
    a_high, b_high = a_scaled - (a_scaled - a), b_scaled - (b_scaled - b)
    a_low, b_low = a - a_high, b - b_high
    product = a * b
    return product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
