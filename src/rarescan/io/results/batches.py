"""Result files a batch of rows at a time, for readers whose memory must not grow with the file."""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from isal import isal_zlib

from rarescan.errors import InputError
from rarescan.io.summaries.table import open_inflated

BLOCK_BYTES = 1 << 23
BATCH_ROWS = 1 << 16


def result_columns(path: Path) -> list[str]:
    """Return the names of the columns."""
    with _reading(path), open_inflated(str(path)) as file:
        header = file.readline(BLOCK_BYTES)
        if header.startswith(b"PAR1"):
            return list(pq.read_schema(path).names)
        return header.decode("utf-8-sig", "replace").rstrip("\r\n").split("\t")


def result_batches(path: Path, types: Mapping[str, pa.DataType]) -> Iterator[pa.Table]:
    """Yield the named columns. A missing number is null, and missing text is null or `NA`."""
    names, done = result_columns(path), 0
    with _reading(path), open_inflated(str(path)) as file:
        if file.readline(BLOCK_BYTES).startswith(b"PAR1"):
            with pq.ParquetFile(path, pre_buffer=False) as parquet:
                for batch in parquet.iter_batches(BATCH_ROWS, columns=list(types), use_threads=False):
                    yield pa.table({name: batch[name].cast(kind) for name, kind in types.items()})
            return
        read = pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2 * BLOCK_BYTES)
        # Results are never quoted, so a quotation mark belongs to the ID or the gene that holds it.
        parse = pyarrow.csv.ParseOptions(delimiter="\t", quote_char=False)
        convert = pyarrow.csv.ConvertOptions(
            include_columns=list(types), column_types=types, null_values=["NA", ""]
        )
        while block := file.read(BLOCK_BYTES) + file.readline(BLOCK_BYTES):
            with _reading(f"{path}, after row {done:,}" if done else path):
                table = pyarrow.csv.read_csv(pa.BufferReader(block), read, parse, convert)
            done += len(table)
            yield table


_INFLATE_ERROR: Any = isal_zlib.error


@contextmanager
def _reading(place: Path | str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, _INFLATE_ERROR, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0][:200]
        raise InputError(f"cannot read {place}: {cause}") from error
