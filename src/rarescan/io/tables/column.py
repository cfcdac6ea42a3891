"""One column of a table, read as text, numbers or categories."""

import logging
import re
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from itertools import repeat
from typing import NoReturn

import numpy as np

from rarescan.array_types import Bytes, Floats
from rarescan.errors import InputError
from rarescan.io.tables.grid import Cells, Grid, cell_text, tidy
from rarescan.io.tables.names import examples, name_key
from rarescan.io.tables.numbers import is_number, judge_code, parse_number, parse_plain, proven_marks
from rarescan.io.tables.options import TableOptions, settings_for

logger = logging.getLogger("rarescan")

MISSING = frozenset(
    {"", ".", "?", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "missing", "<na>", "\\n"}
    | {"#n/a", "#na", "#nv", "#null!", "-", "--", "\u2013", "\u2014"}
)
MISSING_AMONG_NUMBERS = frozenset({"none", "unknown", "nd", "n.d."})
"""Among words, these may be real categories."""
MISSING_CODES = (-9999, -999, -99, -9)

_USUAL_MISSING = ["", ".", "NA"]
_STARTS_AS_NUMBER = re.compile(r"[-+(<>~'$\u20ac\xa3\s]*\d")
_WHOLE_NUMBER = re.compile(r"(-?\d+)[.,]0{1,2}")
_AMOUNT = re.compile(r"[-+]?([$\u20ac\xa3]\s*[\d.,]+|[\d.,]+\s*[%$\u20ac\xa3]|\d+[.,]\d+\s*[^\W\d]\D*)")


class TableColumn:
    """The cells under one name. Every error gives the file, the line and the cell."""

    def __init__(self, grid: Grid, index: int, options: TableOptions, marks: Callable[[], set[str]]) -> None:
        self.name = grid.names[index]
        self._grid = grid
        self._index = index
        self._decimal = options.decimal_mark
        self._table_marks = marks
        self._declared_missing = {value.casefold() for value in settings_for(self.name, options.missing)}
        self._declared_real = {value.casefold() for value in settings_for(self.name, options.not_missing)}
        self.declared_categorical = name_key(self.name) in map(name_key, options.categorical)

    def fail(self, row: int | None, cause: str) -> NoReturn:
        """Raise an error about one row, or about the whole column."""
        line = "" if row is None else f", {self._grid.line_word} {self._grid.lines[row]}"
        raise InputError(f"{self._grid.source}{line}, column {self.name!r}: {cause}")

    @cached_property
    def text(self) -> list[str]:
        """The cells as written, trimmed. Nothing is taken for missing or for a number."""
        if not isinstance(self._cells, list):
            return list(map(cell_text, self._cells.tolist()))
        joined = "".join(self._cells)
        return list(map(str.strip if joined.isascii() and '"' not in joined else tidy, self._cells))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the column is meant as numbers: half or more of its cells, or of its values, are."""
        if self._plain is not None:
            return True
        counts = self._present(MISSING | MISSING_AMONG_NUMBERS)
        for code in MISSING_CODES:
            counts.pop(str(code), None)
        numbers = [count for cell, count in counts.items() if is_number(cell)]
        return 2 * sum(numbers) >= counts.total() or len(numbers) > max(2, len(counts) / 2)

    def numbers(self, advice: str = "") -> Floats:
        """Return finite numbers, with NaN for missing. `advice` ends the error about a stray word."""
        values = self._parse(advice) if self._plain is None else self._plain.copy()
        for spelling in self._declared_missing:
            if (number := _declared_number(spelling)) is not None:
                values[values == number] = np.nan
        if (infinite := np.isinf(values)).any():
            row = int(infinite.argmax())
            cell = self.text[row]
            self.fail(row, f"{cell!r} is infinite; correct it, or use --missing={self.name}={cell}")
        if (values <= max(MISSING_CODES)).any():
            self._blank_codes(values)
        return values

    def categories(self) -> tuple[Floats, tuple[str, ...]]:
        """Return indices into the sorted levels, with NaN for missing, and those levels."""
        counts = self._present(MISSING | {str(code) for code in MISSING_CODES})
        spelling = {cell: cell for cell in counts}
        if not self.declared_categorical:
            spelling = self._merge_spellings(counts)
            # Tables pasted together from R and pandas write one stratum as 1 and as 1.0.
            for cell in counts:
                if (whole := _WHOLE_NUMBER.fullmatch(cell)) and whole[1] in counts:
                    spelling[cell] = whole[1]
            for cell in counts:
                if cell.casefold() in MISSING_AMONG_NUMBERS - self._declared_real:
                    self._log(logging.WARNING, f"{cell!r} is a category; --missing={cell} would drop it")
        for cell in sorted(self._counts.keys() - counts.keys() - {""}):
            self._log(logging.INFO, f"{cell!r} is read as missing in {self._counts[cell]:,} rows")
        levels = tuple(sorted(set(spelling.values())))
        position = {level: float(index) for index, level in enumerate(levels)}
        codes = {cell: position[level] for cell, level in spelling.items()}
        if self._coded:
            cells, rows = self._coded
            return np.array([codes.get(cell, np.nan) for cell in cells])[rows], levels
        return np.fromiter(map(codes.get, self.text, repeat(np.nan)), np.float64, len(self.text)), levels

    def values(self) -> tuple[Floats, tuple[str, ...] | None]:
        """Return numbers and None, or `categories` for a column of words."""
        advice = f"--categorical={self.name} if its values are categories"
        if not self.declared_categorical and self.is_numeric:
            return self.numbers(f", or {advice}"), None
        codes, levels = self.categories()
        if not self.declared_categorical:
            # Dates, amounts with units and identifiers would each become hundreds of dummy variables.
            numeric_looking = sum(1 for level in levels if _STARTS_AS_NUMBER.match(level))
            amounts = sum(1 for level in levels if _AMOUNT.fullmatch(level))
            if numeric_looking > 20 or amounts > 2 or len(levels) > max(20, len(codes) / 2):
                cause = f"{len(levels):,} different values that are not numbers ({examples(levels)})"
                self.fail(int(np.argmax(codes == 0)), f"{cause}; write plain numbers, or use {advice}")
        return codes, levels

    def _present(self, missing: frozenset[str]) -> Counter[str]:
        """Count the cells that are not missing, in order of first appearance."""
        counts = self._counts
        real = self._declared_real | ({"-"} if "+" in counts else set())
        missing = (missing - real) | self._declared_missing
        return Counter({cell: count for cell, count in counts.items() if cell.casefold() not in missing})

    @cached_property
    def _counts(self) -> Counter[str]:
        if not self._coded:
            return Counter(self.text)
        cells, rows = self._coded
        counts: Counter[str] = Counter()
        for cell, count in zip(cells, np.bincount(rows).tolist(), strict=True):
            counts[cell] += count
        return counts

    @cached_property
    def _coded(self) -> tuple[list[str], Bytes] | None:
        """A few trimmed cells and each row's index into them, which saves making a text for every row."""
        coded = self._grid.coded(self._index) if self._grid.coded else None
        return coded and (list(map(tidy, coded[0])), coded[1])

    @cached_property
    def _cells(self) -> Cells:
        return self._grid.cells(self._index)

    @cached_property
    def _plain(self) -> Floats | None:
        """The numbers, if they are stored as such or written as programs write them."""
        if self._decimal is None:
            has_point = self._grid.delimiter != ";" and "," not in self._table_marks()
        else:
            has_point = self._decimal == "."
        usual_missing = [cell for cell in _USUAL_MISSING if cell.casefold() not in self._declared_real]
        if self._grid.numbers and has_point and usual_missing == _USUAL_MISSING:
            values = self._grid.numbers(self._index)
            if values is not None:
                return values
        if self._coded and parse_plain(self._coded[0], usual_missing) is None:
            return None
        if not isinstance(self._cells, list):
            return self._cells
        return parse_plain(self._cells, usual_missing) if has_point else None

    def _parse(self, advice: str) -> Floats:
        cells = list(self._present(MISSING | MISSING_AMONG_NUMBERS))
        mark = self._decimal or self._find_mark(cells)
        parsed = {cell: parse_number(cell, mark) for cell in cells}
        for cell, number in parsed.items():
            if number is not None:
                continue
            if is_number(cell):
                self.fail(self.text.index(cell), f"{cell!r} is not a number with --decimal={self._decimal}")
            remedy = f"use --missing={cell!r} if it means missing{advice}"
            self.fail(self.text.index(cell), f"{examples([cell])} is not a number; correct it, or {remedy}")
        return np.array([parsed.get(cell, np.nan) for cell in self.text], np.float64)

    def _find_mark(self, cells: list[str]) -> str:
        proofs = proven_marks(cells)
        if len(proofs) == 2:
            first, second = proofs.values()
            self.fail(self.text.index(second), f"{second!r} and {first!r} have different decimal marks")
        if proofs:
            return next(iter(proofs))
        ambiguous = next((cell for cell in cells if parse_number(cell, ".") != parse_number(cell, ",")), None)
        if ambiguous is None:
            return "."
        marks = self._table_marks()
        # Elsewhere than in a semicolon file, a list such as `1,2` is too little to make 1.234 a thousand.
        if marks == {"."} or (marks == {","} and ("," in ambiguous or self._grid.delimiter == ";")):
            return next(iter(marks))
        if not marks and self._grid.delimiter != ";" and not any("," in cell for cell in cells):
            return "."
        readings = " or ".join(cell_text(parse_number(ambiguous, mark)) for mark in ".,")
        cause = f"{ambiguous!r} may be {readings}; say which with --decimal point or --decimal comma"
        self.fail(self.text.index(ambiguous), cause)

    def _blank_codes(self, values: Floats) -> None:
        real = set(map(_declared_number, self._declared_real))
        for code in MISSING_CODES:
            rows = np.flatnonzero(values == code)
            if not len(rows) or code in real:
                continue
            # One code is no evidence that another is a real value.
            other_codes = np.isin(values, [other for other in MISSING_CODES if other not in {code, *real}])
            verdict = judge_code(values[~other_codes], code)
            if verdict == "unclear":
                flags = f"--missing={self.name}={code} or --not-missing={self.name}={code}"
                self.fail(rows[0], f"{code} may be a real value or mean missing; say which with {flags}")
            if verdict == "missing":
                values[rows] = np.nan
                self._log(logging.WARNING, f"{code} is read as missing in {len(rows):,} rows")
            else:
                self._log(logging.INFO, f"{code} is read as a real value, like its neighbours")

    def _merge_spellings(self, counts: Counter[str]) -> dict[str, str]:
        """Map `MALE` and `Male` to the commonest spelling. Genotypes such as `Aa` and `AA` stay apart."""
        commonest: dict[str, str] = {}
        spelling = {}
        for cell in sorted(counts, key=lambda cell: (-counts[cell], cell)):
            key = " ".join(cell.casefold().split())
            first = commonest.setdefault(key, cell)
            spelling[cell] = first if len(key) > 2 or key in ("m", "f", "y", "n", "no") else cell
            if first != cell:
                outcome = "one category" if spelling[cell] == first else "two categories"
                self._log(logging.WARNING, f"{first!r} and {cell!r} are read as {outcome}")
        return spelling

    def _log(self, level: int, message: str) -> None:
        logger.log(level, "%s, column %r: %s", self._grid.source, self.name, message)


def _declared_number(spelling: str) -> float | None:
    return parse_number(spelling.replace(",", "."), ".")
