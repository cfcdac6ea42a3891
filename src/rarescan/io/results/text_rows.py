"""A block's results as lines of text, printed by one kernel that releases the GIL."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rarescan.array_types import Bytes, Floats, Ints
from rarescan.io.genotypes.block import Sites
from rarescan.io.results.columns import Column
from rarescan.jit import cpu_kernel, portable

# A column's style is one of these or, for labels, the place of its first label among the words.
_INTEGER, _FLOAT, _P_VALUE = -1, -2, -3
_STYLES = {"integer": _INTEGER, "float": _FLOAT, "p_value": _P_VALUE}
_NUMBER_BYTES = 32
"""More than the longest number, with the bytes that an eight-byte store writes past its end."""

_SMALLEST, _SMALLEST_EXPONENT = 1e-300, -301
_POWERS = np.array([float(f"1e{exponent}") for exponent in range(_SMALLEST_EXPONENT, 310)])
_SCALES = np.array([float(f"1e{6 - exponent}") for exponent in range(_SMALLEST_EXPONENT, 310)])
_LOG10_2, _LOG_10 = math.log10(2), math.log(10)
_LARGEST_NEG_LOG10_P = 1e15
_NEAR_TIE = 0.5 - 1e-7
"""Scaling to seven digits is not exact, so a value that it leaves this far from a whole number goes to Python."""

_TAB, _NEWLINE, _MINUS, _PLUS, _POINT, _ZERO, _E = b"\t\n-+.0e"
_NA, _INF, _LEADING_ZEROS = (int.from_bytes(text, "little") for text in (b"NA", b"inf", b"0.000"))

_BELOW_10_000 = np.arange(10_000)
_FOUR_DIGITS: Any = np.sum(
    [(_ZERO + _BELOW_10_000 // 10 ** (3 - at) % 10) << 8 * at for at in range(4)], 0, np.uint32
)
"""The text of each number, with its first character in the lowest byte."""
_TRAILING_ZEROS: Any = np.sum([_BELOW_10_000 % 10**count == 0 for count in range(1, 5)], 0, np.uint8)

unsigned = np.uint64
"""Wraps an index in a hot loop, which saves numba's check for a negative one."""


def format_rows(sites: Sites, columns: Sequence[Column]) -> Bytes:
    """Return the lines of a block, with real numbers as `%.7g` prints them."""
    values = np.array([column.values for column in columns], np.float64).reshape(len(columns), len(sites))
    styles, word_text, word_offsets, cell_bytes = _layout(tuple((each.kind, each.labels) for each in columns))
    lines = np.empty(len(sites.text) + len(sites) * (1 + cell_bytes), np.uint8)
    gaps = np.empty((values.size, 3), np.int64)  # Only the pages that are written take memory.
    # One array type for each argument, so that the kernel is compiled once.
    site_text = np.require(sites.text, np.uint8, ["C", "W"])
    site_offsets = np.require(sites.offsets, np.int64, ["C", "W"])
    size, gap_count = _print_rows(
        site_text, site_offsets, values, styles, word_text, word_offsets, lines, gaps
    )
    if not gap_count:
        return lines[:size]
    pieces, start = [], 0
    for place, column, row in gaps[:gap_count].tolist():
        value = values[column, row]
        text = _p_text(value) if styles[column] == _P_VALUE else f"{value:.7g}"
        pieces += [lines[start:place].tobytes(), text.encode()]
        start = place
    return np.frombuffer(b"".join([*pieces, lines[start:size].tobytes()]), np.uint8)


@functools.lru_cache(maxsize=16)
def _layout(columns: tuple[tuple[str, tuple[str, ...]], ...]) -> tuple[Ints, Bytes, Ints, int]:
    """Return the columns' styles, all labels with their offsets, and the most bytes that a row's cells take."""
    styles, cell_bytes = [], 0
    words: list[bytes] = []
    for kind, labels in columns:
        styles.append(len(words) if kind == "label" else _STYLES[kind])
        own = [(label or "NA").encode() for label in labels]
        words += own
        cell_bytes += 1 + max([_NUMBER_BYTES, *map(len, own)])
    offsets = np.cumsum([0, *map(len, words)])
    return np.array(styles, np.int64), np.frombuffer(b"".join(words), np.uint8), offsets, cell_bytes


def _p_text(neg_log10_p: float) -> str:
    log10_p = np.array([-neg_log10_p]).clip(-_LARGEST_NEG_LOG10_P, 0)
    exponent = int(np.floor(log10_p[0]))
    digits = int(np.rint(10 ** (log10_p - exponent + 6))[0])
    if digits == 10**7:
        digits, exponent = 10**6, exponent + 1
    if exponent >= -4:
        return f"{digits / 10 ** (6 - exponent):.7g}"
    return f"{digits / 10**6:.7g}e{exponent:03d}"


@cpu_kernel
def _print_rows(
    site_text: Bytes,
    site_offsets: Ints,
    values: Floats,
    styles: Ints,
    word_text: Bytes,
    word_offsets: Ints,
    lines: Bytes,
    gaps: Ints,
) -> tuple[int, int]:
    """Fill `lines`, but for the rare numbers that only exact arithmetic can round.

    Each of those gets a row of `gaps`: its place in `lines`, its column and its row. Return the numbers of bytes
    and of gaps.
    """
    bits = values.view(np.int64)
    end = gap_count = 0
    for row in range(values.shape[1]):
        end = _copy(site_text, site_offsets[row], site_offsets[row + 1], lines, end)
        for column in range(values.shape[0]):
            lines[unsigned(end)] = _TAB
            end += 1
            value, style = values[column, row], styles[column]
            if style >= 0:
                word = style + int(value)
                end = _copy(word_text, word_offsets[word], word_offsets[word + 1], lines, end)
            elif value != value:
                _store(lines, end, _NA)
                end += 2
            elif style == _INTEGER or (style == _FLOAT and value == 0):
                end = _print_integer(int(value), 1, lines, end)
            elif style == _FLOAT and abs(value) == np.inf:
                end = _print_sign(value, lines, end)
                _store(lines, end, _INF)
                end += 3
            else:
                if style == _FLOAT:
                    scaled, exponent = _scale(abs(value), bits[column, row])
                else:
                    scaled, exponent = _scale_p(value)
                digits = int(scaled + 0.5)
                if abs(scaled - digits) > _NEAR_TIE:
                    gaps[gap_count, 0], gaps[gap_count, 1], gaps[gap_count, 2] = end, column, row
                    gap_count += 1
                    continue
                if style == _FLOAT:
                    end = _print_sign(value, lines, end)
                end = _print_real(digits, exponent, lines, end)
        lines[unsigned(end)] = _NEWLINE
        end += 1
    return end, gap_count


@portable
def _scale(size: float, bits: int) -> tuple[float, int]:
    """Return a positive number with seven digits before its point, and its decimal exponent."""
    if size < _SMALLEST:
        return 0.5, 0  # Its scale would overflow, so it is passed off as a tie.
    binary_exponent = ((bits >> 52) & 0x7FF) - 1023
    exponent = math.floor(binary_exponent * _LOG10_2)  # This is right or one too low.
    exponent += int(size >= _POWERS[unsigned(exponent + 1 - _SMALLEST_EXPONENT)])
    return size * _SCALES[unsigned(exponent - _SMALLEST_EXPONENT)], exponent


@portable
def _scale_p(neg_log10_p: float) -> tuple[float, int]:
    """Do the same for a p-value, which may be too small for a float."""
    log10_p = min(max(-neg_log10_p, -_LARGEST_NEG_LOG10_P), 0.0)
    exponent = math.floor(log10_p)
    return 1e6 * math.exp((log10_p - exponent) * _LOG_10), exponent


@portable
def _print_real(digits: int, exponent: int, lines: Bytes, start: int) -> int:
    """Write digits * 10**(exponent - 6) without trailing zeros, and return where it ends."""
    if digits == 10**7:  # 9.9999996 has rounded to eight digits.
        digits, exponent = 10**6, exponent + 1
    high, low = unsigned(digits) // unsigned(10_000), unsigned(digits) % unsigned(10_000)
    text = (int(_FOUR_DIGITS[high]) >> 8) | (int(_FOUR_DIGITS[low]) << 24)
    count = 7 - int(_TRAILING_ZEROS[low]) if low else 3 - int(_TRAILING_ZEROS[high])
    if -4 <= exponent < 0:
        _store(lines, start, _LEADING_ZEROS)
        _store(lines, start + 1 - exponent, text)
        return start + 1 - exponent + count
    is_scientific = not 0 <= exponent < 7
    whole = 1 if is_scientific else exponent + 1
    _store(lines, start, text)
    _store(lines, start + whole, _POINT | ((text >> 8 * whole) << 8))
    end = start + (count + 1 if count > whole else whole)
    if not is_scientific:
        return end
    _store(lines, end, _E | ((_MINUS if exponent < 0 else _PLUS) << 8))
    return _print_integer(abs(exponent), 2, lines, end + 2)


@portable
def _print_integer(number: int, width: int, lines: Bytes, start: int) -> int:
    """Write at least `width` digits, and return where they end."""
    start = _print_sign(number, lines, start)
    count, limit = 1, 10
    while abs(number) >= limit:
        count += 1
        limit *= 10
    end = start + max(count, width)
    rest, ten = unsigned(abs(number)), unsigned(10)  # Unsigned division is the quicker.
    for place in range(end - 1, start - 1, -1):
        lines[unsigned(place)] = _ZERO + np.uint8(rest % ten)
        rest //= ten
    return end


@portable
def _print_sign(number: float, lines: Bytes, start: int) -> int:
    lines[unsigned(start)] = _MINUS  # Always storing is cheaper than a branch that cannot be predicted.
    return start + int(number < 0)


@portable
def _store(lines: Bytes, start: int, text: int) -> None:
    """Write the eight bytes of `text`, the lowest first. This compiles to one instruction."""
    for place in range(8):
        lines[unsigned(start) + unsigned(place)] = (text >> 8 * place) & 0xFF


@portable
def _copy(text: Bytes, first: int, stop: int, lines: Bytes, start: int) -> int:
    for place in range(stop - first):
        lines[unsigned(start + place)] = text[unsigned(first + place)]
    return start + stop - first
