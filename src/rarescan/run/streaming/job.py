"""The work of one task, wherever it runs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Ints
from rarescan.io.genotypes.block import Block, Sites
from rarescan.io.genotypes.builder import BLOCK_ENTRIES
from rarescan.io.genotypes.concatenate import join_neighbours
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.results import Column, ResultFormat
from rarescan.run.protocol import Rows, Tester, hit_columns
from rarescan.run.streaming.tasks import GROUP_VARIANTS, Task
from rarescan.run.totals import Totals, top_hits
from rarescan.threads import map_in_order, stop_if_cancelled

_JOINED_ENTRIES = 3 * BLOCK_ENTRIES
_ALL_THREADS_ENTRIES = 8 * _JOINED_ENTRIES
"""Past eight threads, joined blocks get smaller, until they take no more memory than a reader's."""


class Outcome(NamedTuple):
    size: int
    rows: dict[str, tuple[list[bytes], Totals]]
    """Each trait's encoded blocks."""
    chunks: int = 1


@dataclass
class Job:
    """The genotypes and the fitted models. It pickles until `start` is called."""

    source: GenotypeSource
    testers: Mapping[str, Tester]
    form: ResultFormat
    threads: int = 1
    """How many set up the testers, and run tasks in this process."""
    device: str = ""

    def start(self, device: str) -> None:
        if device == "cpu" and min(self.threads, len(self.testers)) > 1:
            list(map_in_order(lambda tester: tester.start(device), self.testers.values(), self.threads))
        else:
            for tester in self.testers.values():
                tester.start(device)
        self.device = device

    def run(self, task: Task) -> Outcome:
        """Read, test and encode a task's chunks. Thread-safe."""
        outcome = Outcome(
            task.size,
            {trait: ([], Totals(devices={self.device})) for trait in task.hit_floors},
            len(task.chunks),
        )
        for block, bounds in self._blocks(task):
            for trait, (pieces, totals) in outcome.rows.items():
                stop_if_cancelled()
                rows = self.testers[trait].test_block(block)
                hits = top_hits(rows, hit_columns(self.testers[trait]), task.hit_floors[trait])
                totals.add(
                    Totals(rows.counts, hits, set(), rows.histograms, rows.minima, unwritten=rows.unwritten)
                )
                for sites, columns in _as_read(rows, bounds):
                    piece, left_out = self.form.encode_counted(sites, columns)
                    pieces.append(piece)
                    for reason, count in left_out.items():
                        totals.counts.update({f"not_exported.{reason}": count, "variants.written": -count})
            del block  # The next one is read without it.
        return outcome

    def _blocks(self, task: Task) -> Iterator[tuple[Block, Ints]]:
        """Yield the blocks to test, each with the bounds of the reader's blocks in it."""
        blocks = chain.from_iterable(map(self.source.read, task.chunks))
        if len(task.chunks) == 1:
            return ((block, np.array([0, len(block)])) for block in blocks)
        most_entries = min(_JOINED_ENTRIES, max(_ALL_THREADS_ENTRIES // self.threads, BLOCK_ENTRIES // 2))
        return join_neighbours(blocks, most_variants=GROUP_VARIANTS, most_entries=most_entries)


def _as_read(rows: Rows, bounds: Ints) -> Iterator[tuple[Sites, Mapping[str, Column]]]:
    """Cut results where the reader cut the variants, so that joining blocks changes no byte of a table."""
    if not len(rows.sites):
        return
    if len(bounds) == 2 or rows.block_rows is None:
        yield rows.sites, rows.columns
        return
    for start, stop in pairwise(np.searchsorted(rows.block_rows, bounds).tolist()):
        if start < stop:
            offsets = rows.sites.offsets[start : stop + 1]
            sites = Sites(rows.sites.text[offsets[0] : offsets[-1]], offsets - offsets[0])
            columns = {
                name: Column(column.kind, column.values[start:stop], column.labels)
                for name, column in rows.columns.items()
            }
            yield sites, columns
