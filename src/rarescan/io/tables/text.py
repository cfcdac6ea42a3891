"""Delimited text: bytes to characters, and characters to a grid."""

import codecs
import csv
import io
import logging
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from rarescan.errors import InputError
from rarescan.io.tables.grid import (
    HEAD_ROWS,
    Grid,
    Row,
    count_filled,
    find_header,
    guess_header,
    is_comment,
    is_footnote,
    tidy,
    usual_width,
)
from rarescan.io.tables.names import ID_NAMES, name_key
from rarescan.io.tables.options import DELIMITERS, TableOptions

if TYPE_CHECKING:
    from rarescan.io.tables.plain import PlainCells

logger = logging.getLogger("rarescan")

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CHUNK_CELLS = 1 << 20
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}

PLAIN_ROWS = 5000
"""A shorter table is not worth loading the compiled fast path for."""


def read_text(source: str, data: bytes, options: TableOptions) -> Grid:
    """Split a text file into a header and columns."""
    text, guessed = _utf8_lines(source, data, options.encoding)
    delimiter = options.delimiter_character
    if declared := re.fullmatch(r'"?sep=(.)"?', next(_lines(text))):
        delimiter, text = delimiter or declared[1], text[text.index(b"\n") :]
    start = (options.header_line or 1) - 1
    delimiter = delimiter or _guess_delimiter(source, text, start)
    head = list(islice(_rows(source, text, start, delimiter), HEAD_ROWS))
    header = find_header(source, head, options.header_line)
    head = [row for row in head if row[0] > header[0]]
    names = [tidy(name) for name in header[1]]
    if _has_row_names(names, head, text, delimiter):
        names.insert(0, "")

    head_cells = [cells for _, cells in head]
    grid = partial(Grid, source, names, head=head_cells, delimiter=delimiter, guessed_encoding=guessed)
    columns = _Columns(len(names))
    if not head:
        return grid(columns.get, [])
    start = head[0][0] - 1
    if plain := _plain_cells(text, start, delimiter, len(names)):
        lines = range(start + 1, start + 1 + len(plain))
        return grid(plain.text, lines, numbers=plain.numbers, expect=plain.expect, coded=plain.coded)
    return grid(columns.get, _split_rows(source, _rows(source, text, start, delimiter), names, columns))


def _utf8_lines(source: str, data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """Return UTF-8 in which every line ends in LF, and whether the encoding is a guess.

    A large table is usually that already, and is then not copied.
    """
    guessed = False
    if encoding or not data.isascii() or b"\0" in data:
        text, guessed = decode_text(source, data, encoding)
        data = text.encode(errors="surrogatepass")
    if b"\r" in data:
        data = re.sub(rb"\r+\n?", b"\n", data) if b"\r\r\n" in data else data.replace(b"\r\n", b"\n")
        data = data.replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a")  # The end-of-file mark of DOS.
    return data if data.endswith(b"\n") else data + b"\n", guessed


def _lines(text: bytes, start: int = 0) -> Iterator[str]:
    """Yield the lines after the first `start`, without their ends."""
    return (line[:-1].decode(errors="surrogatepass") for line in islice(io.BytesIO(text), start, None))


def _plain_cells(text: bytes, start: int, delimiter: str, width: int) -> "PlainCells | None":
    """Try the fast path on the lines after the first `start`, of which some are not blank."""
    stop = len(text)
    while True:
        last_start = text.rfind(b"\n", 0, stop - 1) + 1
        last_line = text[last_start : stop - 1].decode(errors="surrogatepass")
        if last_line.strip():
            break
        stop = last_start
    if is_footnote(last_line.replace('"', "").split(delimiter)):
        return None
    first_byte = _skip_lines(text, 0, start)
    if _skip_lines(text, first_byte, PLAIN_ROWS - 1) >= stop:
        return None
    from rarescan.io.tables.plain import split_plain

    return split_plain(text, first_byte, stop, delimiter, width)


def _skip_lines(text: bytes, at: int, count: int) -> int:
    for _ in range(count):
        if at == len(text):
            break
        at = text.index(b"\n", at) + 1
    return at


def decode_text(source: str, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether its encoding is a guess."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        if encoding:
            raise InputError(
                f"{source}, line {line}: not valid {encoding}; it is damaged or needs another --encoding"
            ) from None
        # Code pages agree on numbers, and any of them keeps different labels different. What is
        # valid UTF-8 stays so, because tables get pasted together from several sources.
        text, guessed = data.decode("utf-8", "surrogateescape").translate(_CP1252), True
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source}, line {line}: a NUL byte; the file is damaged, or is not a table")
    if guessed:
        logger.warning("%s, line %d: not UTF-8, so read as cp1252; --encoding names another", source, line)
    return text.lstrip("\ufeff"), guessed


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:400:2], data[1:400:2]
    if 2 * odd.count(0) > len(odd) and 10 * even.count(0) < len(even):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and 10 * odd.count(0) < len(odd):
        return "utf-16-be"
    return None


class _Fit(NamedTuple):
    """How well a delimiter splits the first rows. An earlier field outweighs all later ones."""

    plausible: bool = False
    header_names_ids: bool = False
    header_fits_rows: bool = False
    splits_lines: bool = False


def _guess_delimiter(source: str, text: bytes, start: int) -> str:
    """Return the first of `DELIMITERS` that gives a header over rows of its width, or the closest."""
    best, best_fit = "\t", _Fit()
    for delimiter in DELIMITERS.values():
        if (fit := _delimiter_fit(source, text, start, delimiter)) > best_fit:
            best, best_fit = delimiter, fit
        if all(best_fit):
            break
    return best


def _delimiter_fit(source: str, text: bytes, start: int, delimiter: str) -> _Fit:
    try:
        rows = list(islice(_rows(source, text, start, delimiter), HEAD_ROWS))
    except InputError:
        # Quotes fit only the true delimiter, unless they are broken, which the real pass reports.
        first_line = next(filter(None, _lines(text, start)))
        return _Fit(plausible=delimiter != " " and delimiter in first_line)
    width, header = usual_width(rows), guess_header(rows)
    if header is None or width == 1:
        return _Fit(splits_lines=width > 1)
    header_line, names = header
    widths = [len(cells) for line, cells in rows if line >= header_line and not is_comment(cells)]
    has_ids = not ID_NAMES.isdisjoint(map(name_key, names))
    regular = 2 * widths.count(width) >= len(widths)
    return _Fit(
        plausible=regular or has_ids,
        header_names_ids=has_ids,
        header_fits_rows=regular and len(names) == width,
        splits_lines=True,
    )


def _rows(source: str, text: bytes, start: int, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not empty. Quoted cells may hold delimiters and line breaks."""
    numbered = enumerate(_lines(text, start), start + 1)
    for number, line in numbered:
        if '"' not in line or line.startswith(("# ", "##")):
            cells = line.split(None if delimiter == " " else delimiter)
        else:
            cells = _split_quoted(source, number, line, (rest for _, rest in numbered), delimiter)
        if any(map(str.strip, cells)):
            yield number, cells


def _split_quoted(source: str, number: int, line: str, rest: Iterator[str], delimiter: str) -> list[str]:
    def pieces() -> Iterator[str]:
        yield (line.replace("\t", " ").strip() if delimiter == " " else line) + "\n"
        for following in rest:
            # Else two stray quotes would swallow the rows between them.
            if '"' not in following and following.count(delimiter) == line.count(delimiter) > 1:
                break
            yield following + "\n"
        raise csv.Error

    try:
        return next(csv.reader(pieces(), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise InputError(f"{source}, line {number}: a quotation mark is never closed") from None


def _has_row_names(names: list[str], head: list[Row], text: bytes, delimiter: str) -> bool:
    """Recognise R's `write.table`, which gives its first column no name."""
    if not head or delimiter == "," or any(len(cells) != len(names) + 1 for _, cells in head):
        return False
    if not any(cells[-1].strip() for _, cells in head):
        return False
    lines = list(islice(_lines(text), head[-1][0]))
    return all(cells[0].isdigit() or lines[line - 1].startswith('"') for line, cells in head)


class _Columns:
    """Gathers cells by column. All but the last chunk are packed, as a string a cell costs 60 bytes."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._packed: list[list[str]] = [[] for _ in range(width)]
        self._last: list[str] = []

    def add(self, cells: list[str]) -> None:
        """Append whole rows, laid end to end."""
        if self._last:
            for index, chunks in enumerate(self._packed):
                chunks.append("\0".join(self._last[index :: self.width]))
        self._last = cells

    def get(self, index: int) -> list[str]:
        last = self._last[index :: self.width]
        return "\0".join(self._packed[index]).split("\0") + last if self._packed[index] else last


def _split_rows(source: str, rows: Iterable[Row], names: list[str], columns: _Columns) -> list[int]:
    """Add rows one at a time, checking their width, and return their line numbers."""
    width = len(names)
    named_width = max((index + 1 for index, name in enumerate(names) if name), default=width)
    numbers: list[int] = []
    chunk: list[str] = []
    footnotes: list[Row] = []

    def add(number: int, cells: list[str]) -> None:
        if len(cells) != width:
            if len(cells) < named_width or count_filled(cells[width:]):
                raise InputError(
                    f"{source}, line {number}: {len(cells)} cells under {named_width} column names; "
                    "mend the line, or check --delimiter and --header-line"
                )
            cells = (cells + [""] * width)[:width]
        numbers.append(number)
        chunk.extend(cells)

    for number, cells in rows:
        if is_comment(cells):
            continue
        if width > 1 and is_footnote(cells):
            footnotes.append((number, cells))
            continue
        while footnotes:
            add(*footnotes.pop(0))
        add(number, cells)
        if len(chunk) >= _CHUNK_CELLS:
            columns.add(chunk)
            chunk = []
    columns.add(chunk)
    for number, cells in footnotes:
        logger.warning("%s, line %d: skipped %r as a note under the table", source, number, cells[0][:60])
    return numbers
