"""Delimited text: bytes to characters, and characters to a grid."""

import codecs
import csv
import logging
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice

from rarescan.errors import InputError
from rarescan.io.tables.grid import (
    HEAD_ROWS,
    Grid,
    Row,
    filled,
    find_header,
    guess_header,
    is_comment,
    is_footnote,
    tidy,
    usual_width,
)
from rarescan.io.tables.names import ID_NAMES, name_key
from rarescan.io.tables.options import DELIMITERS, TableOptions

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
    text, guessed = decode_text(source, data, options.encoding)
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    lines = text.rstrip("\x1a").removesuffix("\n").split("\n")
    del text

    delimiter = options.delimiter_character
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        delimiter, lines[0] = delimiter or declared[1], ""
    start = (options.header_line or 1) - 1
    delimiter = delimiter or _guess_delimiter(source, lines, start)
    head = list(islice(_rows(source, lines, start, delimiter), HEAD_ROWS))
    header = find_header(source, head, options.header_line)
    head = [row for row in head if row[0] > header[0]]
    names = [tidy(name) for name in header[1]]
    if _has_row_names(names, head, lines, delimiter):
        names.insert(0, "")

    start = head[0][0] - 1 if head else len(lines)
    while len(lines) > start and not lines[-1].strip():
        lines.pop()
    head_cells = [cells for _, cells in head]
    grid = partial(Grid, source, names, head=head_cells, delimiter=delimiter, guessed_encoding=guessed)

    if len(lines) - start >= PLAIN_ROWS and not is_footnote(lines[-1].replace('"', "").split(delimiter)):
        from rarescan.io.tables.plain import split_plain

        if plain := split_plain(lines[start:], delimiter, len(names)):
            return grid(plain.text, range(start + 1, len(lines) + 1), numbers=plain.numbers)
    columns = _Columns(len(names))
    return grid(columns.get, _split_rows(source, _rows(source, lines, start, delimiter), names, columns))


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


def _guess_delimiter(source: str, lines: list[str], start: int) -> str:
    """Return the first of `DELIMITERS` that gives a header over rows of its width, or the closest."""

    def merit(delimiter: str) -> tuple[bool, ...]:
        try:
            rows = list(islice(_rows(source, lines, start, delimiter), HEAD_ROWS))
        except InputError:
            # Quotes fit only the true delimiter, unless they are broken, which the real pass reports.
            first_line = next(filter(None, islice(lines, start, None)))
            return (delimiter != " " and delimiter in first_line, False, False, False)
        width, header = usual_width(rows), guess_header(rows)
        if header is None or width == 1:
            return (False, False, False, width > 1)
        widths = [len(cells) for line, cells in rows if line >= header[0] and not is_comment(cells)]
        has_ids = not ID_NAMES.isdisjoint(map(name_key, header[1]))
        regular = 2 * widths.count(width) >= len(widths)
        return (regular or has_ids, has_ids, regular and len(header[1]) == width, True)

    best = "\t"
    best_merit: tuple[bool, ...] = (False,) * 4
    for delimiter in DELIMITERS.values():
        if (found := merit(delimiter)) > best_merit:
            best, best_merit = delimiter, found
        if all(best_merit):
            break
    return best


def _rows(source: str, lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not empty. Quoted cells may hold delimiters and line breaks."""
    numbered = enumerate(islice(lines, start, None), start + 1)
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


def _has_row_names(names: list[str], head: list[Row], lines: list[str], delimiter: str) -> bool:
    """Recognise R's `write.table`, which gives its first column no name."""
    if not head or delimiter == "," or any(len(cells) != len(names) + 1 for _, cells in head):
        return False
    if not any(cells[-1].strip() for _, cells in head):
        return False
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
            if len(cells) < named_width or filled(cells[width:]):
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
