"""Tables of summary statistics, a batch of rows at a time.

Regular text and Parquet are streamed. Whatever else a user has saved goes through the table reader.
"""

import csv
import dataclasses
import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from isal import igzip, isal_zlib

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.io.bgzf.writer import BGZF_END
from rarescan.io.tables.column import MISSING_CODES
from rarescan.io.tables.grid import tidy
from rarescan.io.tables.reader import DEFAULT_OPTIONS, TableOptions, TableSource, read_table

BLOCK_BYTES = 1 << 23
BATCH_ROWS = 1 << 15
_HEAD_BYTES = 1 << 16
_FEWEST_COLUMNS = 6
_GZIP_ERRORS: tuple[Any, ...] = (EOFError, zlib.error, isal_zlib.error, igzip.BadGzipFile)
_MISSING = ["", "NA", "NaN", "nan", "-nan", ".", "N/A", "NULL", "#N/A"]


class Irregular(Exception):
    """The file cannot be streamed from here on, and must be read again with `WholeTable`."""


class Batch(NamedTuple):
    first: int
    """How many rows came before."""
    text: dict[str, pa.Array]
    numbers: dict[str, Floats]


class SummaryTable(Protocol):
    source: str
    names: list[str]

    def batches(self, text: Sequence[str], numbers: Sequence[str]) -> Iterator[Batch]:
        """Yield the named columns."""

    def place(self, row: int) -> str:
        """Say where a row is, for a message."""


def stream_table(source: TableSource, options: TableOptions) -> SummaryTable | None:
    """Return a streaming reader, or None if the source does not begin as programs write their results."""
    if not isinstance(source, str | os.PathLike) or options != DEFAULT_OPTIONS or not Path(source).is_file():
        return None
    path = os.fspath(source)
    try:
        with open_inflated(path) as file:
            head = file.read(_HEAD_BYTES)
        return _ParquetTable(path) if head.startswith(b"PAR1") else _text_table(path, head)
    except (OSError, pa.ArrowException, csv.Error, *_GZIP_ERRORS):
        return None


def open_inflated(path: str) -> BinaryIO:
    """Open a plain, gzip or BGZF file, and refuse BGZF that is cut off."""
    with open(path, "rb") as file:
        start = file.read(16)
        if start[12:14] == b"BC" and start.startswith(BGZF_END[:4]):
            file.seek(max(0, os.path.getsize(path) - len(BGZF_END)))
            if file.read() != BGZF_END:
                raise InputError(f"{path} is cut off: the BGZF end marker is missing")
    opened: Any = igzip.open(path, "rb") if start.startswith(BGZF_END[:2]) else open(path, "rb")  # noqa: SIM115
    return opened


def _text_table(path: str, head: bytes) -> "_TextTable | None":
    lines = head.split(b"\n")[:-1]
    for number in range(len(lines) - 1):
        header, row = (
            line.decode("utf-8-sig", "replace").rstrip("\r") for line in lines[number : number + 2]
        )
        delimiter = next((mark for mark in "\t," if mark in header), " ")
        names, cells = (next(csv.reader([line], delimiter=delimiter), []) for line in (header, row))
        regular = len(names) == len(cells) >= _FEWEST_COLUMNS and all(names[1:])
        if regular and header.isascii() and "\0" not in header and len(set(map(tidy, names))) == len(names):
            start = sum(len(line) + 1 for line in lines[: number + 1])
            return _TextTable(path, list(map(tidy, names)), delimiter, start, number + 2, '"' in header)
        if not header.startswith("#"):
            break
    return None


@dataclasses.dataclass
class _TextTable:
    source: str
    names: list[str]
    delimiter: str
    start: int
    first_line: int
    quoted: bool
    """Whether the header has quotation marks."""

    def place(self, row: int) -> str:
        return f"line {self.first_line + row}"

    def batches(self, text: Sequence[str], numbers: Sequence[str]) -> Iterator[Batch]:
        types = dict.fromkeys(text, pa.string()) | dict.fromkeys(numbers, pa.float64())
        read = pyarrow.csv.ReadOptions(column_names=self.names, use_threads=False, block_size=1 << 20)
        convert = pyarrow.csv.ConvertOptions(
            include_columns=list(types), column_types=types, null_values=_MISSING
        )
        first = 0
        try:
            for block in self._blocks():
                table = self._parse(block, read, convert)
                yield _batch(first, table, text, numbers)
                first += len(table)
        except pa.ArrowInvalid as error:
            raise Irregular(f"{self.place(first)} or later: {str(error).splitlines()[0][:120]!r}") from None
        except _GZIP_ERRORS as error:
            raise InputError(f"{self.source} is a damaged or cut-off gzip file") from error

    def _parse(
        self, block: memoryview, read: pyarrow.csv.ReadOptions, convert: pyarrow.csv.ConvertOptions
    ) -> pa.Table:
        """Return a row for each line. Quotation marks that would join lines are part of their cells."""

        def table(quote: str | bool) -> pa.Table:
            # An empty line is a row with nothing in it, so that rows and lines keep in step.
            parse = pyarrow.csv.ParseOptions(
                delimiter=self.delimiter, quote_char=quote, ignore_empty_lines=False
            )
            return pyarrow.csv.read_csv(pa.BufferReader(block), read, parse, convert)

        try:
            quoted = table('"')
            if len(quoted) > np.count_nonzero(np.frombuffer(block, np.uint8)[:-1] == ord("\n")):
                return quoted
        except pa.ArrowInvalid:
            if self.delimiter != "\t":
                raise
        if self.quoted:
            raise Irregular("a cell that is quoted over several lines, or not a number")
        return table(False)

    def _blocks(self) -> Iterator[memoryview]:
        """Yield runs of whole lines. Each is overwritten by the next."""
        buffer, kept = bytearray(BLOCK_BYTES), 0
        view = memoryview(buffer)
        with open_inflated(self.source) as file:
            file.read(self.start)
            while count := file.readinto(view[kept:]):  # type: ignore[attr-defined]
                filled = kept + count
                end = buffer.rfind(b"\n", 0, filled) + 1
                if end:
                    yield view[:end]
                elif filled == len(buffer):
                    raise Irregular(f"a line of over {BLOCK_BYTES:,} bytes")
                kept = filled - end
                buffer[:kept] = buffer[end:filled]
        if kept:
            yield view[:kept]


class _ParquetTable:
    def __init__(self, path: str) -> None:
        self.source, self.names = path, pq.read_schema(path).names

    def place(self, row: int) -> str:
        return f"row {row + 1}"

    def batches(self, text: Sequence[str], numbers: Sequence[str]) -> Iterator[Batch]:
        types = dict.fromkeys(text, pa.string()) | dict.fromkeys(numbers, pa.float64())
        first = 0
        try:
            with pq.ParquetFile(self.source, pre_buffer=False) as file:
                for batch in file.iter_batches(BATCH_ROWS, columns=list(types), use_threads=False):
                    table = pa.table({name: batch[name].cast(kind) for name, kind in types.items()})
                    yield _batch(first, table, text, numbers)
                    first += len(table)
        except (OSError, pa.ArrowException) as error:
            raise Irregular(f"{self.place(first)} or later: {str(error).splitlines()[0][:120]!r}") from None


def _batch(first: int, table: pa.Table, text: Sequence[str], numbers: Sequence[str]) -> Batch:
    return Batch(
        first,
        {name: table[name].combine_chunks().fill_null("") for name in text},
        {name: table[name].to_numpy() for name in numbers},
    )


class WholeTable:
    """Any table that `read_table` accepts, held in memory."""

    def __init__(self, source: TableSource, options: TableOptions, frame_name: str) -> None:
        # As in the streams, -9 is a number (a score often is) and infinity is no usable statistic.
        options = dataclasses.replace(
            options,
            missing=(*options.missing, "inf", "-inf"),
            not_missing=(*options.not_missing, *map(str, MISSING_CODES)),
        )
        self._table = read_table(source, options, frame_name=frame_name)
        self.source, self.names, self.place = self._table.source, self._table.names, self._table.place

    def batches(self, text: Sequence[str], numbers: Sequence[str]) -> Iterator[Batch]:
        words = {name: pa.array(self._table.column(name).text, pa.string()) for name in text}
        values = {name: self._table.column(name).numbers() for name in numbers}
        for first in range(0, len(self._table), BATCH_ROWS):
            rows = slice(first, first + BATCH_ROWS)
            yield Batch(
                first,
                {name: column[rows] for name, column in words.items()},
                {name: column[rows] for name, column in values.items()},
            )
