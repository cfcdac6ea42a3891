"""Results as tab-separated text in BGZF."""

import gzip
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rarescan.array_types import Bytes, Floats, Ints
from rarescan.io.atomic import atomic_output
from rarescan.io.bgzf.writer import BGZF_END, compress_bgzf
from rarescan.io.genotypes.block import Sites
from rarescan.io.results.columns import SITE_COLUMNS, Column, Schema, check_columns
from rarescan.io.results.format import ResultFormat
from rarescan.jit import cpu_kernel, portable

# Every cell reaches the kernel as two integers, `digits` and `exponent`. A real number is
# digits * 10**(exponent - 6), with seven digits. Two exponents that no number has mark other cells.
_WHOLE = 2**62  # `digits` is the number itself
_WORD = 2**62 + 1  # `digits` indexes the words
_FIXED_WORDS = ("NA", "inf", "-inf")
_NUMBER_BYTES = 32

_SMALLEST_EXPONENT = -300
_SCALES = np.array([float(f"1e{6 - exponent}") for exponent in range(_SMALLEST_EXPONENT, 309)])

_TAB, _NEWLINE, _MINUS, _PLUS, _POINT, _ZERO, _E = b"\t\n-+.0e"

Cells = tuple[Ints, Ints]


class TsvFormat(ResultFormat):
    """A piece is a run of whole BGZF blocks, so a file is its pieces end to end."""

    name = "tsv"
    suffix = ".tsv.gz"

    def header(self, schema: Schema) -> str:
        return "\t".join([*SITE_COLUMNS, *schema])

    def encode(self, sites: Sites, columns: Mapping[str, Column]) -> bytes:
        check_columns(len(sites), columns)
        return compress_bgzf(format_rows(sites, list(columns.values())))

    @contextmanager
    def writer(self, path: str | os.PathLike[str], schema: Schema) -> Iterator[BinaryIO]:
        with atomic_output(path) as temporary, temporary.open("wb") as file:
            file.write(compress_bgzf(f"{self.header(schema)}\n".encode()))
            yield file
            file.write(BGZF_END)

    def pieces(self, path: Path) -> Iterator[bytes]:
        stop = path.stat().st_size - len(BGZF_END)
        with path.open("rb") as file:
            header = b""
            while not header.endswith(b"\n") and file.tell() < stop:
                start = file.read(18)  # It ends with the block's size, less one.
                header = gzip.decompress(start + file.read(int.from_bytes(start[16:], "little") - 17))
            while piece := file.read(min(1 << 22, stop - file.tell())):
                yield piece


def format_rows(sites: Sites, columns: list[Column]) -> Bytes:
    """Return the lines of a block, with real numbers as `%.7g` prints them."""
    digits = np.empty((len(columns), len(sites)), np.int64)
    exponents = np.empty_like(digits)
    words = [word.encode() for word in _FIXED_WORDS]
    for index, column in enumerate(columns):
        if column.kind == "label":
            digits[index], exponents[index] = column.values.astype(np.int64) + len(words), _WORD
            words += [(label or "NA").encode() for label in column.labels]
        else:
            split = {"integer": _split_integers, "float": _split_floats, "p_value": _split_p}[column.kind]
            digits[index], exponents[index] = split(np.asarray(column.values, np.float64))

    cell_bytes = 1 + max(_NUMBER_BYTES, *map(len, words))
    lines = np.empty(len(sites.text) + len(sites) + digits.size * cell_bytes, np.uint8)
    # One array type for each argument, so that the kernel is compiled once.
    size = _print_rows(
        np.require(sites.text, np.uint8, ["C", "W"]),
        np.require(sites.offsets, np.int64, ["C", "W"]),
        digits,
        exponents,
        np.frombuffer(b"".join(words), np.uint8),
        np.cumsum([0, *map(len, words)]),
        lines,
    )
    return lines[:size]


def _split_integers(values: Floats) -> Cells:
    missing = np.isnan(values)
    return np.where(missing, 0, values).astype(np.int64), np.where(missing, _WORD, _WHOLE)


def _split_floats(values: Floats) -> Cells:
    finite = np.isfinite(values)
    safe = np.where(finite & (values != 0), values, 1.0)
    exponents = np.floor(np.log10(np.abs(safe))).astype(np.int64)
    scaled = safe * _SCALES.take(exponents - _SMALLEST_EXPONENT, mode="clip")
    rounded = np.rint(scaled)
    # Scaling is not exact, so the rare values on the edge of a rounding step are left to Python.
    for row in np.flatnonzero((np.abs(scaled - rounded) > 0.5 - 1e-7) | (exponents < _SMALLEST_EXPONENT)):
        mantissa, exponent = f"{safe[row]:.6e}".split("e")
        rounded[row], exponents[row] = int(mantissa.replace(".", "")), int(exponent)
    digits, exponents = _carry(rounded, exponents)
    digits[values == 0] = 0
    if not finite.all():
        digits[np.isnan(values)] = _FIXED_WORDS.index("NA")
        digits[values == np.inf] = _FIXED_WORDS.index("inf")
        digits[values == -np.inf] = _FIXED_WORDS.index("-inf")
        exponents[~finite] = _WORD
    return digits, exponents


def _split_p(neg_log10_p: Floats) -> Cells:
    missing = np.isnan(neg_log10_p)
    log10_p = np.where(missing, 0, -neg_log10_p).clip(-1e15, 0)
    floor = np.floor(log10_p)
    digits, exponents = _carry(np.rint(10 ** (log10_p - floor + 6)), floor.astype(np.int64))
    return np.where(missing, 0, digits), np.where(missing, _WORD, exponents)


def _carry(rounded: Floats, exponents: Ints) -> Cells:
    """Turn 9.9999996, which rounds to eight digits, into 1.000000e1."""
    overflow = np.abs(rounded) >= 1e7
    rounded[overflow] /= 10
    return rounded.astype(np.int64), exponents + overflow


@cpu_kernel
def _print_rows(
    site_text: Bytes,
    site_offsets: Ints,
    digits: Ints,
    exponents: Ints,
    word_text: Bytes,
    word_offsets: Ints,
    lines: Bytes,
) -> int:
    """Fill `lines` and return how many bytes were written."""
    end = 0
    for row in range(digits.shape[1]):
        for source in range(site_offsets[row], site_offsets[row + 1]):
            lines[end] = site_text[source]
            end += 1
        for column in range(digits.shape[0]):
            lines[end] = _TAB
            end += 1
            number, exponent = digits[column, row], exponents[column, row]
            if exponent == _WORD:
                for source in range(word_offsets[number], word_offsets[number + 1]):
                    lines[end] = word_text[source]
                    end += 1
                continue
            if number < 0:
                lines[end] = _MINUS
                end += 1
                number = -number
            scientific = exponent != _WHOLE and not -4 <= exponent < 7
            if exponent == _WHOLE:
                decimals = 0
            elif scientific:
                decimals = 6
            else:
                decimals = 6 - exponent
            while decimals > 0 and number % 10 == 0:
                number //= 10
                decimals -= 1
            end = _print_number(number, decimals, decimals + 1, lines, end)
            if scientific:
                lines[end] = _E
                lines[end + 1] = _MINUS if exponent < 0 else _PLUS
                end = _print_number(abs(exponent), 0, 2, lines, end + 2)
        lines[end] = _NEWLINE
        end += 1
    return end


@portable
def _print_number(number: int, decimals: int, width: int, lines: Bytes, start: int) -> int:
    """Write at least `width` digits, the last `decimals` of them after a point; return where they end."""
    count, limit = 1, 10
    while number >= limit:
        count += 1
        limit *= 10
    end, point = start + max(count, width), -1
    if decimals > 0:
        point = end - decimals
        end += 1
    rest, ten = np.uint64(number), np.uint64(10)  # unsigned division is the quicker
    for place in range(end - 1, start - 1, -1):
        if place == point:
            lines[place] = _POINT
        else:
            lines[place] = _ZERO + np.uint8(rest % ten)
            rest //= ten
    return end
