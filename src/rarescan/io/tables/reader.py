"""The one reader of users' tables. What it accepts and refuses is set out in docs/tables.md."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

from isal import igzip
from isal.igzip_lib import IsalError

from rarescan.errors import InputError
from rarescan.io.tables.column import TableColumn
from rarescan.io.tables.grid import Grid, tidy
from rarescan.io.tables.names import name_key, same_name, suggest_name
from rarescan.io.tables.numbers import proven_marks
from rarescan.io.tables.options import TableOptions
from rarescan.io.tables.text import decode_text, read_text
from rarescan.io.tables.typed import read_frame, read_parquet, read_workbook
from rarescan.keywords import note_user_text

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "DEFAULT_OPTIONS",
    "Table",
    "TableColumn",
    "TableOptions",
    "TableSource",
    "read_lines",
    "read_table",
]

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

DEFAULT_OPTIONS = TableOptions()
MAX_TABLE_BYTES = 2 << 30

_GENOTYPE_STARTS = (b"##fileformat=VCF", b"BCF\x02", b"\x6c\x1b\x01")
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_COMPRESSION = {b"BZh9": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}


class Table:
    """A header and rows. Only the columns that are asked for are interpreted, or can raise an error."""

    def __init__(self, grid: Grid, options: TableOptions) -> None:
        self.source = grid.source
        self.names = grid.names
        note_user_text(self.names)
        self.options = options
        self.guessed_encoding = grid.guessed_encoding
        self._grid = grid
        self._positions_by_key: dict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(self.names):
            self._positions_by_key[name_key(name)].append(position)

    def __len__(self) -> int:
        return len(self._grid.lines)

    def __contains__(self, name: str) -> bool:
        return bool(self._positions(name))

    def column(self, name: str) -> TableColumn:
        """Return a column by its name; capitals and punctuation matter only where two names need them."""
        positions = self._positions(name)
        if not positions:
            hint = " (the file is not UTF-8: see --encoding)" if self.guessed_encoding else ""
            raise InputError(f"{self.source} has no column {name!r}; {suggest_name(name, self.names)}{hint}")
        if len(positions) > 1:
            places = " and ".join(str(position + 1) for position in positions)
            raise InputError(f"{self.source}: columns {places} are both named {name!r}; rename one")
        return self.column_at(positions[0])

    def column_at(self, position: int) -> TableColumn:
        return TableColumn(self._grid, position, self.options, lambda: self._decimal_marks)

    def expect(self, names: Iterable[str]) -> None:
        """Say which columns are about to be read, in order. It changes only the speed."""
        if self._grid.expect:
            self._grid.expect(position for name in names for position in self._positions(name))

    def place(self, row: int) -> str:
        """Return, for a message, where a row is in the file: `line 12`."""
        return f"{self._grid.line_word} {self._grid.lines[row]}"

    def _positions(self, name: str) -> list[int]:
        tidied = tidy(name)
        exact = [at for at in self._positions_by_key.get(name_key(tidied), ()) if self.names[at] == tidied]
        if exact or not name_key(name):
            return exact
        return [
            at for at in self._positions_by_key.get(name_key(name), ()) if same_name(self.names[at], name)
        ]

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that the first rows prove. With no comma in them, one proof of the point is enough."""
        has_comma = any("," in "".join(row) for row in self._grid.head)
        cells = (cell.strip() for row in self._grid.head for cell in row if "," in cell or "." in cell)
        marks: set[str] = set()
        for cell in cells:
            proven = proven_marks([cell])
            if "." in proven and not has_comma:
                return {"."}
            marks.update(proven)
        return marks


def read_table(
    source: TableSource, options: TableOptions = DEFAULT_OPTIONS, *, frame_name: str = "the DataFrame"
) -> Table:
    """Read a file, whose content tells its format, or a DataFrame, which messages call `frame_name`."""
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        data = _read_bytes(name)
        if data.startswith(b"PAR1") and b"\0" in data:
            grid = read_parquet(name, data)
        elif data.startswith(_WORKBOOK_STARTS):
            grid = read_workbook(name, data, options)
        else:
            grid = read_text(name, data, options)
    else:
        grid = read_frame(frame_name, source)
    if not grid.lines:
        raise InputError(f"{grid.source} has no rows under its header")
    return Table(grid, options)


def read_lines(path: str | os.PathLike[str]) -> list[str]:
    """Read a list that has no header to find, with a table's rules for compression and encoding."""
    name = os.fspath(path)
    return re.split(r"\r\n|\r|\n", decode_text(name, _read_bytes(name), None)[0])


def _read_bytes(path: str) -> bytes:
    """Read a file or a pipe, through gzip if need be."""
    chunks: list[bytes] = []
    size = 0
    try:
        with open(path, "rb") as file:
            stream = igzip.IGzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            chunk_bytes = 1 << 24
            if stream is file:
                _refuse_other_formats(path, file.peek())
                # A whole file in one chunk needs no second copy to join it.
                chunk_bytes = max(chunk_bytes, min(os.fstat(file.fileno()).st_size, MAX_TABLE_BYTES + 1))
            while chunk := stream.read(chunk_bytes):
                if not chunks:
                    _refuse_other_formats(path, chunk)
                size += len(chunk)
                if size > MAX_TABLE_BYTES:
                    raise InputError(
                        f"{path} is over {MAX_TABLE_BYTES >> 30} GiB; cut out the columns needed"
                    )
                chunks.append(chunk)
    except (EOFError, IsalError, igzip.BadGzipFile) as error:  # type: ignore[misc]  # isal's stub is wrong.
        raise InputError(f"{path} is a damaged or cut-off gzip file") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    return b"".join(chunks)


def _refuse_other_formats(path: str, start: bytes) -> None:
    if start.startswith(_GENOTYPE_STARTS):
        raise InputError(f"{path} holds genotypes, where a table is expected")
    for magic, compression in _OTHER_COMPRESSION.items():
        if start.startswith(magic):
            raise InputError(f"{path} is compressed with {compression}; unpack it, or use gzip")
