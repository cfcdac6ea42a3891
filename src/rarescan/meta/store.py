"""Cohorts' rows parked on disk in sorted runs, so that files in any order merge in bounded memory."""

import logging
import re
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rarescan.array_types import Floats
from rarescan.io.genotypes.region import Region, canonical_contig
from rarescan.io.summaries.reader import ReadOptions, SummaryReader, SummaryRows
from rarescan.io.summaries.table import Irregular, SummaryTable, WholeTable, stream_table
from rarescan.io.tables.column import MISSING
from rarescan.io.tables.grid import tidy
from rarescan.io.tables.reader import TableOptions, TableSource
from rarescan.meta.weighted_z import skewness_sums

logger = logging.getLogger("rarescan")

WINDOW_ROWS = 1 << 16
"""About how many rows, over all cohorts, are harmonised at a time."""
_SAMPLING = 128


class Run(NamedTuple):
    """Rows of one contig in one stored batch, in order of position."""

    batch: int
    start: int
    stop: int
    last: float
    landmarks: Floats
    """Every `_SAMPLING`-th position, from the first."""


class Window(NamedTuple):
    contig: str
    start: float
    stop: float


@dataclass
class StoredCohort:
    name: str
    reader: SummaryReader
    path: Path
    runs: dict[str, list[Run]] = field(default_factory=lambda: defaultdict(list))
    """By canonical contig."""
    spellings: dict[str, str] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=lambda: {"read": 0, "no_site": 0, "outside_region": 0})
    skewness_sums: Floats = field(default_factory=lambda: np.zeros(2))
    weakest: float = np.inf
    """The least -log10 p."""
    exposure: tuple[float, float] = (np.nan, np.nan)
    """Mean and variance."""

    def read(self, window: Window) -> Iterator[pa.RecordBatch]:
        """Yield the rows of a window. They are mapped from the file only while they are in use."""
        runs = self.runs.get(window.contig, ())
        if runs := [run for run in runs if run.landmarks[0] < window.stop and run.last >= window.start]:
            with pa.memory_map(str(self.path)) as mapped:
                file = pa.ipc.open_file(mapped)
                for run in runs:
                    rows = file.get_batch(run.batch).slice(run.start, run.stop - run.start)
                    start, stop = np.searchsorted(rows["pos"].to_numpy(), window[1:])
                    yield rows.slice(start, stop - start)


def contig_key(spelling: str) -> str:
    """Return the canonical name of a contig, or "" if it is missing. A spreadsheet may have made it 01."""
    name = tidy(spelling)
    if number := re.fullmatch(r"(?:chr)?0*(\d+)(?:[.,]0+)?", name, re.IGNORECASE):
        name = number[1]
    return "" if name.casefold() in MISSING else canonical_contig(name)


@dataclass(frozen=True)
class Loader:
    table_options: TableOptions
    region: Region | None
    cancelled: threading.Event

    def load(self, name: str, source: TableSource, options: ReadOptions, path: Path) -> StoredCohort:
        """Read a cohort's summary into the file `path`."""
        if table := stream_table(source, self.table_options):
            try:
                return self._store(name, table, options, path)
            except Irregular as cause:
                logger.info("%s is read whole, as it is irregular at %s", table.source, cause)
        return self._store(name, WholeTable(source, self.table_options, name), options, path)

    def _store(self, name: str, table: SummaryTable, options: ReadOptions, path: Path) -> StoredCohort:
        cohort, writer = StoredCohort(name, SummaryReader(table, options), path), None
        with pa.OSFile(str(path), "wb") as sink:
            for index, rows in enumerate(cohort.reader):
                if self.cancelled.is_set():
                    raise CancelledError
                if "score" in rows.numbers:
                    cohort.skewness_sums += skewness_sums(rows.numbers, cohort.reader.genetic_model)
                if (strengths := rows.numbers.get("neg_log10_p")) is not None:
                    cohort.weakest = float(np.fmin.reduce(strengths, initial=cohort.weakest))
                if "exposure_mean" in rows.numbers and np.isnan(cohort.exposure[0]):
                    moments = (rows.numbers[f"exposure_{name}"] for name in ("mean", "variance"))
                    mean, variance = (float(np.fmax.reduce(each, initial=np.nan)) for each in moments)
                    cohort.exposure = (mean, variance)
                batch = self._sort(cohort, rows, index)
                writer = writer or pa.ipc.new_file(sink, batch.schema)
                writer.write_batch(batch)
            assert writer is not None
            writer.close()
        return cohort

    def _sort(self, cohort: StoredCohort, rows: SummaryRows, index: int) -> pa.RecordBatch:
        """Order a batch by contig and position, and note its runs."""
        written, position = rows.text["chrom"].dictionary_encode(), rows.numbers["pos"]
        spellings = written.dictionary.to_pylist()
        keys = list(map(contig_key, spellings))
        contigs, codes = np.unique(np.array(keys, object), return_inverse=True)
        codes = codes[written.indices.to_numpy()]
        for key, spelling in zip(keys, map(tidy, spellings), strict=True):
            cohort.spellings.setdefault(key, spelling if spelling[:1].isalpha() else key)

        placed = kept = (contigs != "")[codes] & np.isfinite(position)
        if region := self.region:
            on_contig = (contigs == contig_key(region.contig))[codes]
            kept = placed & on_contig & (position >= region.start) & (position <= region.end)
        cohort.counts["read"] += len(position)
        cohort.counts["no_site"] += int((~placed).sum())
        cohort.counts["outside_region"] += int((placed & ~kept).sum())

        batch = pa.record_batch({name: rows.text[name] for name in ("id", "ref", "alt")} | rows.numbers)
        order = np.flatnonzero(kept)
        order = order[np.argsort((codes * 2.0**32 + position)[order], kind="stable")]
        if not np.array_equal(order, np.arange(len(position))):
            batch, codes, position = batch.take(order), codes[order], position[order]
        bounds = np.searchsorted(codes, np.arange(len(contigs) + 1))
        for contig, start, stop in zip(contigs, bounds[:-1], bounds[1:], strict=True):
            if stop > start:
                landmarks = position[start:stop:_SAMPLING].copy()
                cohort.runs[contig].append(Run(index, start, stop, position[stop - 1], landmarks))
        return batch


def plan_windows(cohorts: Sequence[StoredCohort]) -> list[Window]:
    """Cut the genome, in natural order, into windows of about `WINDOW_ROWS` rows."""

    def rank(contig: str) -> tuple[int, int, str]:
        named = {"X": 1, "Y": 2, "XY": 3, "MT": 4}
        return (0, int(contig), "") if contig.isdecimal() else (named.get(contig, 5), 0, contig)

    windows: list[Window] = []
    step = max(WINDOW_ROWS // _SAMPLING, 1)
    for contig in sorted({contig for cohort in cohorts for contig in cohort.runs}, key=rank):
        landmarks = [run.landmarks for cohort in cohorts for run in cohort.runs.get(contig, ())]
        cuts = [*np.unique(np.sort(np.concatenate(landmarks))[::step]), np.inf]
        windows += map(Window, [contig] * len(cuts), cuts, cuts[1:])
    return windows
