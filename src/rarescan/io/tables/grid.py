"""What every table format is reduced to, and how the header is found in it."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from rarescan.array_types import Bytes, Floats
from rarescan.errors import InputError
from rarescan.io.tables.names import ID_NAMES, examples, name_key

logger = logging.getLogger("rarescan")

HEAD_ROWS = 200
"""How many rows are looked at to find the delimiter, the header and the decimal mark."""

Cells = list[str] | Floats
Row = tuple[int, list[str]]
"""A line number and the cells on that line."""

_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_TOTALS = frozenset({"total", "total:", "totals", "grand total", "sum"})
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


@dataclass(frozen=True)
class Grid:
    """Named columns of uninterpreted cells."""

    source: str
    names: list[str]
    cells: Callable[[int], Cells]
    """Fetches one column, so that the unused columns of a wide table cost little."""
    lines: Sequence[int]
    """The place of each row, as the user's editor numbers it."""
    line_word: str = "line"
    head: Sequence[Sequence[str]] = ()
    """The first rows of a text table, which show its decimal mark."""
    delimiter: str | None = None
    guessed_encoding: bool = False
    numbers: Callable[[int], Floats | None] | None = None
    """Fetches a column as numbers without making its text, or gives None where that is not simple."""
    expect: Callable[[Iterable[int]], None] | None = None
    """Tells `numbers` which columns it will be asked for."""
    coded: Callable[[int], tuple[list[str], Bytes] | None] | None = None
    """Fetches a column's different cells in order of appearance and each row's index, or None if they are many."""


def tidy(cell: str) -> str:
    """Remove what a person does not see in a cell, and Excel's `="007"` guard for leading zeros."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE).replace("\xa0", " "))
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def cell_text(value: object) -> str:
    """Write a typed cell as text; a whole float loses its `.0`, as in the program that showed it."""
    if isinstance(value, float):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)


def count_filled(cells: Sequence[str]) -> int:
    return len(list(filter(str.strip, cells)))


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0] == "#" or cells[0].startswith(("# ", "##"))


def is_footnote(cells: Sequence[str]) -> bool:
    """Tell totals or a sentence under the table from a last row that was cut off or left blank."""
    first = cells[0].strip()
    return first.lower() in _TOTALS or (" " in first and count_filled(cells) == 1)


def usual_width(rows: Sequence[Row]) -> int:
    """Return the commonest number of cells; in a tie the later rows, which are data, decide."""
    widths = Counter(len(cells) for _, cells in reversed(rows) if not is_comment(cells) and len(cells) > 1)
    return widths.most_common(1)[0][0] if widths else 1


def guess_header(rows: Sequence[Row]) -> Row | None:
    """Return the row of column names, passing over titles and comments; None if data come first."""
    width = usual_width(rows)
    most_filled = max((count_filled(cells) for _, cells in rows if len(cells) == width), default=0)
    header = None
    for row in rows:
        cells = [tidy(cell) for cell in row[1]]
        keys = set(map(name_key, cells))
        if count_filled(cells) < min(2, width) or cells[0].startswith("##"):
            continue
        if abs(len(cells) - width) <= 1 and ("iid" in keys or (keys & ID_NAMES and not is_comment(cells))):
            return row if header is None or "iid" in keys else header
        if len(cells) < width - 1 or is_comment(cells):
            continue
        if any(_NUMBER.fullmatch(cell) for cell in cells):
            if len(cells) == width and 2 * count_filled(cells) > most_filled:
                break
        elif 2 * count_filled(cells) > most_filled and (
            header is None or len(header[1]) != width == len(cells)
        ):
            header = row
    return header


def find_header(source: str, rows: Sequence[Row], header_line: int | None) -> Row:
    """Return the header among the first rows that are not empty."""
    if not rows:
        raise InputError(f"{source} is empty" + (f" from line {header_line} on" if header_line else ""))
    if header_line is not None:
        if rows[0][0] != header_line:
            raise InputError(f"{source}, line {header_line}: --header-line names an empty line")
        return rows[0]
    header = guess_header(rows)
    if header is None:
        raise InputError(
            f"{source}, line {rows[0][0]}: found no column names above the data ({examples(rows[0][1])}); "
            "add a header, or give its line with --header-line"
        )
    if header is not rows[0]:
        logger.info("%s: the header is on line %d; the lines above it are skipped", source, header[0])
    return header
