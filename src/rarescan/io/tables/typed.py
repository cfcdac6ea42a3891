"""Tables whose cells have types: workbooks, Parquet files and DataFrames."""

import io
import logging
import re
import zlib
from typing import TYPE_CHECKING

import numpy as np

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.io.tables.grid import (
    HEAD_ROWS,
    Cells,
    Grid,
    cell_text,
    count_filled,
    find_header,
    is_comment,
    is_footnote,
    tidy,
)
from rarescan.io.tables.names import examples, suggest_name
from rarescan.io.tables.options import TableOptions

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

logger = logging.getLogger("rarescan")

_ERROR_CELL = re.compile(rb'<c r="([A-Z]+\d+)"[^<>]* t="e"')
_SEARCHED_BYTES = 1 << 28


def read_workbook(source: str, data: bytes, options: TableOptions) -> Grid:
    """Read the sheet that `--sheet` names, or the only visible one that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = workbook.sheet_names
        if options.sheet is None or len(names) == 1:
            visible = [s.name for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
            sheets = [sheet for sheet in map(workbook.get_sheet_by_name, visible) if sheet.height]
            sheets = [sheet for sheet in sheets if min(sheet.height, sheet.width) > 1] or sheets
        elif options.sheet in names:
            sheets = [workbook.get_sheet_by_name(options.sheet)]
        else:
            raise InputError(f"{source} has no sheet {options.sheet!r}; {suggest_name(options.sheet, names)}")
    except CalamineError as error:
        raise InputError(f"{source} is not a readable workbook (unpack a zip archive): {error}") from error
    if len(sheets) > 1:
        choices = examples([sheet.name for sheet in sheets], 10)
        raise InputError(f"{source} has several sheets ({choices}); choose one with --sheet")
    if sheets and len(names) > 1:
        logger.info("%s: reading the sheet %r", source, sheets[0].name)

    _warn_of_error_cells(source, data)
    values = sheets[0].to_python(skip_empty_area=False) if sheets else []
    rows = [(number, list(map(cell_text, row))) for number, row in enumerate(values, 1)]
    rows = [row for row in rows[(options.header_line or 1) - 1 :] if count_filled(row[1])]
    header = find_header(source, rows[:HEAD_ROWS], options.header_line)
    rows = [row for row in rows if row[0] > header[0] and not is_comment(row[1])]
    while rows and len(header[1]) > 1 and is_footnote(rows[-1][1]):
        number, cells = rows.pop()
        logger.warning("%s, row %d: skipped %r as a note under the table", source, number, cells[0][:60])

    def column(index: int) -> Cells:
        typed = [values[number - 1][index] for number, _ in rows]
        # Stored numbers have no decimal mark for --decimal to misread.
        if all(isinstance(value, float) or value == "" for value in typed):
            return np.array([np.nan if value == "" else value for value in typed])
        return [cells[index] for _, cells in rows]

    return Grid(source, list(map(tidy, header[1])), column, [number for number, _ in rows], "row")


def _warn_of_error_cells(source: str, data: bytes) -> None:
    """calamine gives a cell such as #DIV/0! as an empty one, so look for them in the XML of an .xlsx."""
    import zipfile

    if not zipfile.is_zipfile(io.BytesIO(data)):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/sheet"):
                continue
            try:
                with archive.open(name) as sheet:
                    cells = _ERROR_CELL.findall(sheet.read(_SEARCHED_BYTES))
            except (zipfile.BadZipFile, zlib.error):
                continue
            if cells:
                logger.warning(
                    "%s, %s: cells with an error such as #DIV/0! are read as missing: %s",
                    source,
                    name.rpartition("/")[2].removesuffix(".xml"),
                    examples([cell.decode() for cell in cells]),
                )


def read_parquet(source: str, data: bytes) -> Grid:
    """Open a Parquet file; a column is decoded when it is asked for."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{source} is a damaged or cut-off Parquet file") from error
    names, types = file.schema_arrow.names, file.schema_arrow.types

    def read(index: int) -> "pa.ChunkedArray":
        try:
            return file.read([names[index]]).column(0)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{source}: the Parquet column {names[index]!r} is damaged") from error

    def column(index: int) -> Cells:
        values = read(index)
        if pa.types.is_floating(values.type):
            return _arrow_numbers(values, "f")
        return list(map(cell_text, values.to_pylist()))

    def integers(index: int) -> Floats | None:
        if names.count(names[index]) > 1 or not pa.types.is_integer(types[index]):
            return None
        return _arrow_numbers(read(index), "u" if pa.types.is_unsigned_integer(types[index]) else "i")

    headings = ["" if name.startswith("__index_level_") else tidy(name) for name in names]
    return Grid(source, headings, column, range(1, file.metadata.num_rows + 1), "row", numbers=integers)


def _arrow_numbers(values: "pa.ChunkedArray", kind: str) -> Floats:
    """Copy from Arrow's buffers, because its `to_numpy` imports pandas."""
    array = values.combine_chunks()
    validity, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    numbers = np.frombuffer(data, f"{kind}{array.type.byte_width}", rows.stop)[rows].astype(np.float64)
    if array.null_count:
        numbers[np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows] == 0] = np.nan
    return numbers


def read_frame(source: str, frame: "pd.DataFrame") -> Grid:
    """Wrap a DataFrame. An index that is named, or is text, becomes the first column."""
    index = frame.index
    named = any(name is not None and name not in frame.columns for name in index.names)
    if named or (index.name is None and index.inferred_type == "string"):
        frame = frame.rename_axis([name or "" for name in index.names]).reset_index(allow_duplicates=True)
    rows = np.flatnonzero(frame.notna().any(axis=1))

    def column(position: int) -> Cells:
        series = frame.iloc[:, position].take(rows)
        if series.dtype.kind == "f":
            return series.to_numpy(np.float64, na_value=np.nan)
        pairs = zip(series.tolist(), series.isna().tolist(), strict=True)
        return ["" if absent else cell_text(value) for value, absent in pairs]

    def integers(position: int) -> Floats | None:
        series = frame.iloc[:, position]
        return series.take(rows).to_numpy(np.float64, na_value=np.nan) if series.dtype.kind in "iu" else None

    names = [tidy(str(name)) for name in frame.columns]
    return Grid(source, names, column, (rows + 1).tolist(), "row", numbers=integers)
