"""A `GenotypeMatrix` as a source of blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Ints, Singles
from rarescan.io.genotypes.block import MISSING_CALL, Block, Sites
from rarescan.io.genotypes.builder import BlockBuilder
from rarescan.io.genotypes.matrix.genotype_matrix import GenotypeMatrix
from rarescan.io.genotypes.matrix.storage import SparseWindow
from rarescan.io.genotypes.options import ReadOptions
from rarescan.io.genotypes.source import Chunk, GenotypeSource

NAME = "the genotype matrix"

_TILE_SAMPLES = 256


@dataclass(frozen=True)
class ColumnRange(Chunk):
    """Columns `start:stop`, of which `size` lie in the region."""

    start: int
    stop: int


class MatrixSource(GenotypeSource):
    """Progress is counted in variants. A chunk lies within one window of the storage."""

    def __init__(self, matrix: GenotypeMatrix, options: ReadOptions) -> None:
        self._storage, self._variants, self._options = matrix._storage, matrix._variants, options
        self.samples, self.paths, self.name = matrix.samples, (), NAME
        self._wanted = np.ones(len(self._variants), np.bool_)
        if region := options.region:
            if not any(map(region.is_on, self._variants.contigs)):
                raise region.absent_from(f"the variants of {NAME}", self._variants.contigs)
            self._wanted = self._variants.in_region(region)
        self.size = int(self._wanted.sum())
        self.chunk_variants = options.block_size or int(np.diff(self._storage.bounds).max(initial=1))

    def chunks(self) -> Iterator[ColumnRange]:
        for start, stop in pairwise(self._storage.bounds):
            columns = start + np.flatnonzero(self._wanted[start:stop])
            step = self._options.block_size or stop - start
            for first in range(0, len(columns), step):
                part = columns[first : first + step]
                yield ColumnRange(len(part), int(part[0]), int(part[-1]) + 1)

    def sites(self, chunk: Chunk) -> Iterator[Sites]:
        assert isinstance(chunk, ColumnRange)
        yield self._variants.sites.take(chunk.start + self._columns(chunk))

    def read(self, chunk: Chunk) -> Iterator[Block]:
        assert isinstance(chunk, ColumnRange)
        columns = self._columns(chunk)
        sites = self._variants.sites.take(chunk.start + columns)
        window = self._storage.window(chunk.start, chunk.stop)
        if not isinstance(window, SparseWindow):
            yield from self._from_rows(sites, _dense_rows(window, columns))
        elif _has_fractions(window.values):
            yield from self._from_rows(sites, _scattered_rows(window, columns, len(self.samples)))
        else:
            yield _from_hard_calls(sites, window, columns)

    def _columns(self, chunk: ColumnRange) -> Ints:
        """Return the columns that lie in the region, counted from the chunk's start."""
        return np.flatnonzero(self._wanted[chunk.start : chunk.stop])

    def _from_rows(self, sites: Sites, rows: Iterator[Singles]) -> Iterator[Block]:
        """Round dosages and choose the counted allele with the code that the readers of files use."""
        builder = BlockBuilder(Path(), len(self.samples), len(sites))
        for name, values in zip(sites.names(), rows, strict=True):
            yield from builder.add_dense(name, values, hard_calls=self._options.hard_calls)
        yield from builder.take()


def _dense_rows(window: NDArray[Any], columns: Ints) -> Iterator[Singles]:
    by_variant = window.T
    if abs(window.strides[0]) > abs(window.strides[1]):
        # Tiles stay in the processor's cache, which one transposition of the whole window does not.
        by_variant = np.empty(by_variant.shape, window.dtype)
        for first in range(0, len(window), _TILE_SAMPLES):
            by_variant[:, first : first + _TILE_SAMPLES] = window[first : first + _TILE_SAMPLES].T
    for column in columns.tolist():
        yield by_variant[column].astype(np.float32)


def _has_fractions(values: NDArray[Any]) -> bool:
    return values.dtype.kind == "f" and bool(((values > 0) & (values != 1) & (values != 2)).any())


def _scattered_rows(window: SparseWindow, columns: Ints, n_samples: int) -> Iterator[Singles]:
    """Yield each variant as a dense row, which lasts until the next is asked for."""
    row = np.zeros(n_samples, np.float32)
    for column in columns.tolist():
        entries = slice(window.indptr[column], window.indptr[column + 1])
        row[window.samples[entries]] = window.values[entries]
        yield row
        row[window.samples[entries]] = 0


def _from_hard_calls(sites: Sites, window: SparseWindow, columns: Ints) -> Block:
    """A sparse window is already a block that counts ALT, so the work goes by entries and not by samples."""
    counts = np.diff(window.indptr)
    wanted = np.zeros(len(counts), np.bool_)
    wanted[columns] = True
    entries = np.repeat(wanted, counts)
    values = window.values[entries]
    return Block(
        sites=sites,
        indptr=np.concatenate(([0], np.cumsum(counts[columns]))),
        samples=window.samples[entries],
        calls=np.where(values > 0, values, MISSING_CALL).astype(np.uint8),
        counts_ref=np.zeros(len(columns), np.bool_),
        problem=np.zeros(len(columns), np.uint8),
    )
