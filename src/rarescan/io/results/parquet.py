"""Results as Parquet.

Arrays are built from buffers, because `pyarrow.array` imports pandas.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from rarescan.array_types import Bytes, Flags
from rarescan.io.atomic import atomic_output
from rarescan.io.genotypes.block import Sites
from rarescan.io.results.columns import SITE_COLUMNS, Column, Schema, check_columns
from rarescan.io.results.format import ResultFormat

ROW_GROUP_ROWS = 131_072

_TYPES = {"integer": pa.int64(), "float": pa.float64(), "label": pa.string(), "p_value": pa.float64()}
_SITE_FIELDS = [(name, pa.int64() if name == "pos" else pa.string()) for name in SITE_COLUMNS]


class ParquetWriter:
    """Gathers pieces of any size into row groups of one size."""

    def __init__(self, file: pq.ParquetWriter) -> None:
        self._file = file
        self._batches: list[pa.RecordBatch] = []
        self._rows = 0

    def write(self, piece: bytes, /) -> None:
        batch = pa.ipc.open_stream(piece).read_next_batch()
        while self._rows + len(batch) >= ROW_GROUP_ROWS:
            room = ROW_GROUP_ROWS - self._rows
            self._hold(batch.slice(0, room))
            self.flush()
            batch = batch.slice(room)
        self._hold(batch)

    def flush(self) -> None:
        if self._batches:
            self._file.write_table(pa.Table.from_batches(self._batches).combine_chunks())
        self._batches, self._rows = [], 0

    def _hold(self, batch: pa.RecordBatch) -> None:
        if len(batch):
            self._batches.append(batch)
            self._rows += len(batch)
        # A batch costs kilobytes however few its rows, and biobank blocks have very few.
        if len(self._batches) >= 1024:
            self._batches = pa.Table.from_batches(self._batches).combine_chunks().to_batches()


class ParquetFormat(ResultFormat):
    """A piece is one record batch in Arrow's stream format."""

    name = "parquet"
    suffix = ".parquet"

    def encode(self, sites: Sites, columns: Mapping[str, Column]) -> bytes:
        check_columns(len(sites), columns)
        schema = _arrow_schema({name: column.kind for name, column in columns.items()})
        arrays = [*_site_arrays(sites), *map(_column_array, columns.values())]
        return _piece(pa.RecordBatch.from_arrays(arrays, schema=schema))

    @contextmanager
    def writer(self, path: str | os.PathLike[str], schema: Schema) -> Iterator[ParquetWriter]:
        few_values = ["chrom", "ref", "alt", *(name for name in schema if _TYPES[schema[name]] != "double")]
        with (
            atomic_output(path) as temporary,
            temporary.open("wb") as sink,
            pq.ParquetWriter(sink, _arrow_schema(schema), use_dictionary=few_values) as file,
        ):
            writer = ParquetWriter(file)
            yield writer
            writer.flush()

    def pieces(self, path: Path) -> Iterator[bytes]:
        with pq.ParquetFile(path) as file:
            yield from map(_piece, file.iter_batches())


def _piece(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    return sink.getvalue().to_pybytes()


def _arrow_schema(schema: Schema) -> pa.Schema:
    return pa.schema([*_SITE_FIELDS, *((name, _TYPES[kind]) for name, kind in schema.items())])


def _site_arrays(sites: Sites) -> list[pa.Array]:
    text = sites.text[sites.offsets[0] : sites.offsets[-1]]
    is_tab = text == ord("\t")
    tabs = np.flatnonzero(is_tab)
    # Where each of the five fields of each row ends, once the tabs are taken out.
    ends = np.empty((len(sites), 5), np.int32)
    ends[:, :4] = (tabs - np.arange(len(tabs))).reshape(len(sites), 4)
    ends[:, 4] = sites.offsets[1:] - sites.offsets[0] - 4 * np.arange(1, len(sites) + 1)
    fields = _strings(text[~is_tab], ends.ravel())
    return [
        fields.take(_numbers(np.arange(index, ends.size, 5))).cast(arrow_type)
        for index, (_, arrow_type) in enumerate(_SITE_FIELDS)
    ]


def _column_array(column: Column) -> pa.Array:
    if column.kind == "label":
        labels = [label.encode() for label in column.labels]
        lengths = np.array([len(label) for label in labels], np.int32)
        codes = column.values.astype(np.int32)
        return _strings(b"".join(labels), lengths.cumsum()).take(_numbers(codes, lengths[codes] > 0))
    values = np.asarray(column.values, np.float64)
    present = ~np.isnan(values)
    if column.kind == "integer":
        return _numbers(np.where(present, values, 0).astype(np.int64), present)
    return _numbers(10 ** -values.clip(0) if column.kind == "p_value" else values, present)


def _strings(text: bytes | Bytes, ends: NDArray[np.integer[Any]]) -> pa.Array:
    offsets = np.append(0, ends).astype(np.int32)
    return pa.Array.from_buffers(pa.string(), len(ends), [None, pa.py_buffer(offsets), pa.py_buffer(text)])


def _numbers(values: NDArray[Any], present: Flags | None = None) -> pa.Array:
    validity = None if present is None else pa.py_buffer(np.packbits(present, bitorder="little"))
    buffers = [validity, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)
