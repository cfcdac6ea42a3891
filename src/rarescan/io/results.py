"""Result files: encoded a block at a time on any thread, and written in order by one."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Protocol

from rarescan.errors import InputError
from rarescan.io.block import Sites
from rarescan.io.results_columns import SITE_COLUMNS, Column, Kind, Schema
from rarescan.io.results_reader import read_results
from rarescan.io.results_sidecar import FORMAT_VERSION, read_sidecar, sidecar_path, write_sidecar

__all__ = [
    "FORMAT_VERSION",
    "SITE_COLUMNS",
    "Column",
    "Kind",
    "ResultFormat",
    "ResultWriter",
    "Schema",
    "read_results",
    "read_sidecar",
    "result_format",
    "sidecar_path",
    "write_sidecar",
]


class ResultWriter(Protocol):
    def write(self, piece: bytes, /) -> object:
        """Append the rows of one piece from `ResultFormat.encode`."""


class ResultFormat(Protocol):
    suffix: str

    def encode(self, sites: Sites, columns: Mapping[str, Column]) -> bytes:
        """Return the rows of a block as a piece that can be stored or sent elsewhere. Thread-safe.

        `columns` must have the names, kinds and order of the writer's schema.
        """

    def writer(self, path: str | os.PathLike[str], schema: Schema) -> AbstractContextManager[ResultWriter]:
        """Open a result file, which appears under `path` only if the block ends without an exception."""


def result_format(name: str) -> ResultFormat:
    """Return the format `tsv` or `parquet`, loading only the libraries that it needs."""
    if name == "tsv":
        from rarescan.io.results_tsv import TsvFormat

        return TsvFormat()
    if name == "parquet":
        from rarescan.io.results_parquet import ParquetFormat

        return ParquetFormat()
    raise InputError(f"--format must be tsv or parquet, not {name!r}")
