"""What every result format provides."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from rarescan.io.genotypes.block import Sites
from rarescan.io.results.columns import Column, Schema


class ResultWriter(Protocol):
    def write(self, piece: bytes, /) -> object:
        """Append the rows of one piece from `ResultFormat.encode`."""


class ResultFormat(ABC):
    """A format holds no state, so it pickles."""

    name: str
    suffix: str
    is_export = False
    """An export is another tool's layout for single-variant results. rarescan's commands do not read it."""

    @abstractmethod
    def encode(self, sites: Sites, columns: Mapping[str, Column]) -> bytes:
        """Return the rows of a block as a piece that can be stored or sent elsewhere. Thread-safe.

        `columns` must have the names, kinds and order of the writer's schema.
        """

    def encode_counted(self, sites: Sites, columns: Mapping[str, Column]) -> tuple[bytes, Mapping[str, int]]:
        """Return the piece, and how many rows the format could not hold, by reason."""
        return self.encode(sites, columns), {}

    @abstractmethod
    def writer(self, path: str | os.PathLike[str], schema: Schema) -> AbstractContextManager[ResultWriter]:
        """Open a result file, which appears under `path` only if the block ends without an exception."""

    @abstractmethod
    def pieces(self, path: Path) -> Iterator[bytes]:
        """Yield the rows of a file that `writer` made, as pieces for another writer."""

    def companions(self, path: Path) -> list[Path]:
        """Return the files that the format requires beside a table."""
        return []

    def write_companions(self, path: Path, record: Mapping[str, Any]) -> None:  # noqa: B027
        """Write those files, given a whole table and its JSON record."""
