"""The work on one chunk, wherever it runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from rarescan.io.genotypes.source import Chunk, GenotypeSource
from rarescan.io.results import ResultFormat
from rarescan.run.protocol import Tester, hit_columns
from rarescan.run.totals import Totals, top_hits
from rarescan.threads import map_in_order, stop_if_cancelled


class Task(NamedTuple):
    chunk: Chunk
    hit_floors: Mapping[str, float]
    """The -log10(p) that a top hit must exceed, for each trait that still lacks the chunk.

    A killed run may have stored the chunk for some traits only.
    """


class Outcome(NamedTuple):
    size: int
    rows: dict[str, tuple[list[bytes], Totals]]
    """Each trait's encoded blocks."""


@dataclass
class Job:
    """The genotypes and the fitted models. It pickles until `start` is called."""

    source: GenotypeSource
    testers: Mapping[str, Tester]
    form: ResultFormat
    threads: int = 1
    """How many may set up the testers."""
    device: str = ""

    def start(self, device: str) -> None:
        if device == "cpu" and min(self.threads, len(self.testers)) > 1:
            list(map_in_order(lambda tester: tester.start(device), self.testers.values(), self.threads))
        else:
            for tester in self.testers.values():
                tester.start(device)
        self.device = device

    def run(self, task: Task) -> Outcome:
        """Read, test and encode a chunk. Thread-safe."""
        outcome = Outcome(
            task.chunk.size, {trait: ([], Totals(devices={self.device})) for trait in task.hit_floors}
        )
        for block in self.source.read(task.chunk):
            for trait, (pieces, totals) in outcome.rows.items():
                stop_if_cancelled()
                rows = self.testers[trait].test_block(block)
                hits = top_hits(rows, hit_columns(self.testers[trait]), task.hit_floors[trait])
                totals.add(
                    Totals(rows.counts, hits, set(), rows.histograms, rows.minima, unwritten=rows.unwritten)
                )
                if not len(rows.sites):
                    continue
                piece, left_out = self.form.encode_counted(rows.sites, rows.columns)
                pieces.append(piece)
                for reason, count in left_out.items():
                    totals.counts.update({f"not_exported.{reason}": count, "variants.written": -count})
        return outcome
