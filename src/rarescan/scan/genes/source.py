"""The genotypes cut into runs of whole genes, so that threads, shards and resume work as they do for variants."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.errors import InputError
from rarescan.io.genotypes.block import Block
from rarescan.io.genotypes.concatenate import join_blocks
from rarescan.io.genotypes.source import Chunk, GenotypeSource
from rarescan.io.groups.reader import Groups
from rarescan.scan.genes.blocks import GeneBlock, take_rows
from rarescan.scan.genes.matching import Matches, expand

_RUN_VARIANTS = 8192
_RUN_CHUNKS = 6
"""Neighbouring runs both read the chunk at which they meet, so a run should span several."""
_BLOCK_ENTRIES = 1 << 20
_CARRIED_BYTES = 4096
"""A chunk larger than this holds its data, as those of a gzip file do."""


@dataclass(frozen=True)
class GeneRun(Chunk):
    """Consecutive genes. `size` counts their variants."""

    first: int
    stop: int
    parts: dict[int, Chunk | Block]
    """By their number: chunks of the genotypes, or the rows of them that any gene needs."""


class GeneSource(GenotypeSource):
    """Genes come in the order of their first variant in the genotypes, and then by name."""

    def __init__(
        self,
        genotypes: GenotypeSource,
        groups: Groups,
        matches: Matches,
        in_mask: Flags,
        block_size: int | None,
    ) -> None:
        self._genotypes, self.samples, self.paths = genotypes, genotypes.samples, genotypes.paths
        self._name, self._in_mask, self._chunk_bounds = groups.source, in_mask, matches.chunk_bounds
        gene, names = np.array(groups.gene)[matches.entry], list(groups.genes)
        firsts = np.full(len(names), matches.chunk_bounds[-1])
        np.minimum.at(firsts, gene, matches.start)
        ranked = sorted(np.unique(gene).tolist(), key=lambda index: (firsts[index], names[index]))
        place = np.zeros(len(names), np.int64)
        place[ranked] = np.arange(len(ranked))
        order = np.argsort(place[gene], kind="stable")
        self._genes = [names[index] for index in ranked]
        self._bounds = np.searchsorted(place[gene][order], np.arange(len(ranked) + 1))
        self._start, self._stop = matches.start[order], matches.stop[order]
        self._annotation = np.array(groups.annotation)[matches.entry[order]]
        self._weights = np.array(groups.weights)[matches.entry[order]] if groups.weights else None
        # A run of matches never crosses a chunk's end.
        self._chunk = np.searchsorted(matches.chunk_bounds, self._start, "right") - 1
        self._runs = list(self._cut(block_size or _RUN_VARIANTS))
        self.size = sum(size for size, _, _ in self._runs)

    def _cut(self, most_variants: int) -> Iterator[tuple[int, int, int]]:
        sizes = np.add.reduceat(self._stop - self._start, self._bounds[:-1]).tolist()
        first, size, chunks = 0, 0, set[int]()
        for gene, own in enumerate(sizes):
            size += own
            chunks.update(self._chunk[self._bounds[gene] : self._bounds[gene + 1]].tolist())
            if size >= most_variants or len(chunks) >= _RUN_CHUNKS or gene == len(sizes) - 1:
                yield size, first, gene + 1
                first, size, chunks = gene + 1, 0, set()

    def chunks(self) -> Iterator[GeneRun]:
        needs = [np.unique(self._chunk[self._bounds[a] : self._bounds[b]]).tolist() for _, a, b in self._runs]
        last_run = {number: run for run, numbers in enumerate(needs) for number in numbers}
        held: dict[int, Chunk | Block] = {}
        following = enumerate(self._genotypes.chunks())
        for run, numbers in enumerate(needs):
            while numbers[-1] not in held:
                number, chunk = next(following, (0, None))
                if chunk is None:
                    raise self._changed()
                if number in last_run:
                    # Text is far larger than the carriers in it, and a long gene holds many chunks at once.
                    carried = len(pickle.dumps(chunk)) > _CARRIED_BYTES
                    held[number] = self._read_rows(number, chunk, self._needed(number)) if carried else chunk
            yield GeneRun(*self._runs[run], {number: held[number] for number in numbers})
            held = {number: part for number, part in held.items() if last_run[number] > run}

    def read(self, chunk: Chunk) -> Iterator[GeneBlock]:
        assert isinstance(chunk, GeneRun)
        gene_bounds, variants, in_mask, weights = self._members(chunk)
        wanted, pieces = np.unique(variants), []
        for number, part in chunk.parts.items():
            own = wanted[slice(*np.searchsorted(wanted, self._chunk_bounds[number : number + 2]))]
            if isinstance(part, Block):
                pieces.append(take_rows(part, np.searchsorted(self._needed(number), own)))
            else:
                pieces.append(self._read_rows(number, part, own))
        pool, rows = join_blocks(pieces), np.searchsorted(wanted, variants)
        del pieces
        entries = np.concatenate(([0], np.cumsum(np.diff(pool.indptr)[rows])))[gene_bounds]
        first = 0
        while first < len(entries) - 1:
            stop = max(int(np.searchsorted(entries, entries[first] + _BLOCK_ENTRIES, "right")) - 1, first + 1)
            span = slice(gene_bounds[first], gene_bounds[stop])
            block = pool if np.array_equal(rows[span], np.arange(len(pool))) else take_rows(pool, rows[span])
            yield GeneBlock(
                **{field.name: getattr(block, field.name) for field in fields(Block) if field.init},
                genes=self._genes[chunk.first + first : chunk.first + stop],
                gene_bounds=gene_bounds[first : stop + 1] - gene_bounds[first],
                in_mask=in_mask[span],
                weights=weights[span],
            )
            first = stop

    def _members(self, run: GeneRun) -> tuple[Ints, Ints, Flags, Floats]:
        """Return each gene's variants once, with their masks and weights, however often they are listed."""
        bounds = self._bounds[run.first : run.stop + 1]
        own = np.arange(bounds[0], bounds[-1])
        sizes, variants = self._stop[own] - self._start[own], expand(self._start[own], self._stop[own])
        genes = np.repeat(np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)), sizes)
        order = np.lexsort((variants, genes))
        genes, variants, match = genes[order], variants[order], np.repeat(own, sizes)[order]
        opens = np.flatnonzero(np.diff(genes, prepend=-1) | np.diff(variants, prepend=-1))
        weights = np.ones(len(match)) if self._weights is None else self._weights[match]
        if (unequal := np.minimum.reduceat(weights, opens) < np.maximum.reduceat(weights, opens)).any():
            gene = self._genes[run.first + genes[opens[unequal.argmax()]]]
            raise InputError(f"{self._name}: gene {gene} lists a variant twice, with different weights")
        in_mask = np.logical_or.reduceat(self._in_mask[self._annotation[match]], opens)
        return np.searchsorted(genes[opens], np.arange(len(bounds))), variants[opens], in_mask, weights[opens]

    def _needed(self, number: int) -> Ints:
        own = self._chunk == number
        return np.unique(expand(self._start[own], self._stop[own]))

    def _read_rows(self, number: int, chunk: Chunk, variants: Ints) -> Block:
        start, pieces = self._chunk_bounds[number], []
        for block in self._genotypes.read(chunk):
            if len(own := variants[slice(*np.searchsorted(variants, [start, start + len(block)]))]):
                pieces.append(take_rows(block, own - start))
            start += len(block)
        if start != self._chunk_bounds[number + 1]:
            raise self._changed()
        return join_blocks(pieces)

    def _changed(self) -> InputError:
        return InputError(f"{self._genotypes.name}: changed while it was being read")
