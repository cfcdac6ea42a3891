"""What is done to the blocks of every format alike: variant lists, and the rules for X and Y."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rarescan.array_types import Bytes, Singles
from rarescan.io.genotypes.block import FEMALE, MALE, MISSING_CALL, X_LINKED, Y_LINKED, Block, Sites
from rarescan.io.genotypes.builder import dense_rows, rebuilt
from rarescan.io.genotypes.dense import NO_CALL
from rarescan.io.genotypes.id_lists import exclusions
from rarescan.io.genotypes.options import ReadOptions
from rarescan.io.genotypes.ploidy import site_inheritance
from rarescan.io.genotypes.source import Chunk, GenotypeSource


class AnnotatedSource(GenotypeSource):
    """Fills in `excluded`, `inheritance` and `sexes` of another source's blocks."""

    sexes: Bytes | None = None
    """Set it before reading to make missing the calls that a sample's sex rules out."""

    def __init__(self, source: GenotypeSource, options: ReadOptions) -> None:
        self._source, self._options = source, options
        self.samples, self.size, self.paths, self.name = (
            source.samples,
            source.size,
            source.paths,
            source.name,
        )
        self.piped, self.recorded_sexes = source.piped, source.recorded_sexes
        self.chunk_variants = source.chunk_variants
        self.build = options.build or source.build

    def chunks(self) -> Iterator[Chunk]:
        return self._source.chunks()

    def read(self, chunk: Chunk) -> Iterator[Block]:
        for block in self._source.read(chunk):
            excluded = block.excluded
            if excluded is None:
                excluded = exclusions(block.sites, self._options.extract, self._options.exclude)
            inheritance = site_inheritance(block.sites, self.build)
            block = replace(block, excluded=excluded, inheritance=inheritance, sexes=self.sexes)
            if inheritance is None or self.sexes is None:
                yield block
                continue
            block = _without_impossible_calls(block, inheritance, self.sexes)
            if (inheritance == Y_LINKED).any():
                yield from rebuilt(
                    block, _without_female_y(block, inheritance, self.sexes), len(self.samples)
                )
            else:
                yield block

    def sites(self, chunk: Chunk) -> Iterator[Sites]:
        return self._source.sites(chunk)

    def close(self) -> None:
        self._source.close()


def _without_impossible_calls(block: Block, inheritance: Bytes, sexes: Bytes) -> Block:
    """Make heterozygous males missing, except in rows of dosages, where a 1 is a male of uncertain allele."""
    single = np.isin(inheritance, (X_LINKED, Y_LINKED))
    if block.excluded is not None:
        single &= block.excluded == 0
    if block.dosages is not None:
        fractional = np.flatnonzero((block.dosages != block.calls) & (block.calls != MISSING_CALL))
        single[np.searchsorted(block.indptr, fractional, "right") - 1] = False
    impossible = (
        np.repeat(single, np.diff(block.indptr)) & (block.calls == 1) & (sexes[block.samples] == MALE)
    )
    return replace(
        block,
        calls=np.where(impossible, np.uint8(MISSING_CALL), block.calls),
        tallies={**block.tallies, "male_heterozygous": int(impossible.sum())},
    )


def _without_female_y(block: Block, inheritance: Bytes, sexes: Bytes) -> Iterator[Singles]:
    females = np.flatnonzero(sexes == FEMALE)
    for values, kind in zip(dense_rows(block, len(sexes)), inheritance, strict=True):
        if kind == Y_LINKED:
            values[females] = NO_CALL
        yield values
