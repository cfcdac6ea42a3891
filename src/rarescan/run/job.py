"""The work on one chunk, wherever it runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from rarescan.io.genotypes.source import Chunk, GenotypeSource
from rarescan.io.results import ResultFormat
from rarescan.run.protocol import Tester, hit_columns
from rarescan.run.totals import Totals, top_hits
from rarescan.threads import stop_if_cancelled


class Task(NamedTuple):
    chunk: Chunk
    traits: tuple[str, ...]
    """Those that still lack the chunk: a killed run may have stored it for some only."""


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
    device: str = ""

    def start(self, device: str) -> None:
        for tester in self.testers.values():
            tester.start(device)
        self.device = device

    def run(self, task: Task) -> Outcome:
        """Read, test and encode a chunk. Thread-safe."""
        outcome = Outcome(
            task.chunk.size, {trait: ([], Totals(devices={self.device})) for trait in task.traits}
        )
        for block in self.source.read(task.chunk):
            for trait, (pieces, totals) in outcome.rows.items():
                stop_if_cancelled()
                rows = self.testers[trait].test_block(block)
                piece, left_out = self.form.encode_counted(rows.sites, rows.columns)
                pieces.append(piece)
                hits = top_hits(rows, hit_columns(self.testers[trait]))
                totals.add(Totals(rows.counts, hits, histograms=rows.histograms, minima=rows.minima))
                for reason, count in left_out.items():
                    totals.counts.update({f"not_exported.{reason}": count, "variants.written": -count})
        return outcome
