"""One pass over a table of results, which keeps only what the page can show."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rarescan.array_types import Flags, Floats
from rarescan.errors import InputError
from rarescan.report.canvas import compress
from rarescan.report.cut import Cut, CutDetector
from rarescan.report.distribution import FEWEST_TESTS, Distribution, Tally
from rarescan.report.inputs import mac_from_frequency
from rarescan.report.manhattan import passes
from rarescan.report.qq import MAC_BANDS, Band
from rarescan.report.source import TEXT_COLUMNS, Source

GENE_TESTS = {"burden": "Burden", "skat": "SKAT", "skat_o": "SKAT-O", "acat_v": "ACAT-V", "acat_o": "ACAT-O"}

HELD_POINTS = 500_000
"""New points of the Manhattan plot are thinned when they reach this number."""
_CELLS_ACROSS = 2400
_CELLS_PER_UNIT = 40


@dataclass(frozen=True)
class RowCounts:
    rows: int
    tested: int
    """With the tests that `--max-p` left without a row, where they are known."""
    passing: int
    cut: Cut | None


@dataclass(frozen=True)
class Survey(RowCounts):
    """What the overview shows of a trait."""

    top_hit: dict[str, Any] | None
    inflation: float
    """NaN where it would mean little."""


@dataclass(frozen=True)
class Digest(RowCounts):
    points: pd.DataFrame
    """`chrom`, `pos` and `neg_log10_p`. Enough of them to draw the Manhattan plot."""
    hits: pd.DataFrame
    """From the smallest p-value up, with ties in the file's order."""
    tests: dict[str, dict[Band, Distribution]]
    """By the test's title. Only bands with a p-value are present."""
    reliable: Band
    """The further band in `tests` whose inflation is meaningful."""


def digest(source: Source, threshold: float, top: int) -> Digest:
    """Read the file in memory that does not grow with it."""
    hit_columns = [name for name in source.kind.hit_columns.split() if name in source.columns]
    wanted = [name for name in (*hit_columns, *source.kind.tests) if name in source.columns]
    types = {name: pa.string() if name in TEXT_COLUMNS else pa.float64() for name in wanted}
    reliable = Band(source.reliable_mac, np.inf, MAC_BANDS[-2].colour)
    bands = dict.fromkeys((*MAC_BANDS, reliable))
    tallies: dict[str, dict[Band, Tally]] = defaultdict(lambda: defaultdict(Tally))
    points = _Points(threshold)
    hits = pa.schema({name: types[name] for name in hit_columns}).empty_table()
    counter = _RowCounter(source, threshold)

    for table in source.batches(types):
        mac = _minor_allele_counts(table)
        counter.add(table, mac)
        members = {band: band.holds(mac) for band in bands}
        for title, values in _tests(source, table):
            known = ~np.isnan(values)
            for band, member in members.items():
                if (chosen := member & known).any():
                    tallies[title][band].add(values[chosen])

        log_p = table["neg_log10_p"].to_numpy()
        hits = _merge_hits(hits, table, top)
        known = ~np.isnan(log_p)
        points.add(table["chrom"].filter(known), table["pos"].to_numpy()[known], log_p[known])

    counts = counter.counts()
    if counts.cut and counts.cut.tests:
        for band in bands:
            counts.cut.add_to(tallies[source.kind.tests["neg_log10_p"]][band], band.low, band.high)
    elif counts.cut and not counts.cut.unwritten:
        tallies.clear()
    tests = {}
    for title in (*source.kind.tests.values(), *GENE_TESTS.values()):
        if title in tallies:
            found = {band: tallies[title][band].distribution() for band in bands if band in tallies[title]}
            tests[title] = {band: distribution for band, distribution in found.items() if len(distribution)}
    return Digest(
        **vars(counts), points=points.frame(), hits=hits.to_pandas(), tests=tests, reliable=reliable
    )


def survey(source: Source, threshold: float) -> Survey:
    """Read only what a row of the overview needs, which is several times quicker than `digest`."""
    wanted = ["neg_log10_p", source.kind.identifying_column, *source.kind.required]
    wanted += ["mac"] if "mac" in source.columns else [name for name in ("n", "af") if name in source.columns]
    types = {name: pa.string() if name in TEXT_COLUMNS else pa.float64() for name in wanted}
    counter, tally = _RowCounter(source, threshold), Tally()
    least_mac = counter.cut.headline_mac(source.reliable_mac) if counter.cut else source.reliable_mac
    top_hit, strongest = None, -1.0
    for table in source.batches(types):
        mac, log_p = _minor_allele_counts(table), table["neg_log10_p"].to_numpy()
        counter.add(table, mac)
        tally.add(log_p[(mac >= least_mac) & ~np.isnan(log_p)])
        if (log_p > strongest).any():
            (top_hit,) = table.slice(np.nanargmax(log_p), 1).to_pylist()
            strongest = top_hit["neg_log10_p"]

    counts = counter.counts()
    if counts.cut:
        counts.cut.add_to(tally, least_mac, math.inf)
    tests, is_known = tally.distribution(), not counts.cut or counts.cut.unwritten
    # A gene has several tests, each with an inflation of its own.
    is_meaningful = is_known and tests.effective_size >= FEWEST_TESTS and source.command != "genes"
    return Survey(**vars(counts), top_hit=top_hit, inflation=tests.inflation() if is_meaningful else math.nan)


class _RowCounter:
    """Checks and counts a table's rows."""

    def __init__(self, source: Source, threshold: float) -> None:
        self._source, self._threshold, self._detector = source, threshold, CutDetector()
        self._rows = self._tested = self._passing = 0
        self.cut = source.read_cut()

    def add(self, table: pa.Table, mac: Floats) -> None:
        _check(self._source, table, self._rows)
        log_p = table["neg_log10_p"].to_numpy()
        self._rows += len(table)
        self._tested += int(np.count_nonzero(~np.isnan(log_p)))
        self._passing += int(passes(log_p, self._threshold).sum())
        self._detector.add(log_p, mac)

    def counts(self) -> RowCounts:
        is_unrecorded_scan = self._source.command == "scan" and not self._source.record
        cut = self._detector.cut() if is_unrecorded_scan else self.cut
        return RowCounts(self._rows, self._tested + (cut.tests if cut else 0), self._passing, cut)


def _merge_hits(hits: pa.Table, batch: pa.Table, top: int) -> pa.Table:
    """Return the `top` smallest p-values of the hits so far and a further batch."""
    log_p = batch["neg_log10_p"].to_numpy()
    weakest_hit = hits["neg_log10_p"][-1].as_py() if len(hits) == top else -1.0
    candidates = np.flatnonzero(log_p > weakest_hit)
    if not len(candidates):
        return hits
    candidates = candidates[np.argsort(-log_p[candidates], kind="stable")[:top]]
    merged = pa.concat_tables([hits, batch.select(hits.column_names).take(candidates)])
    return merged.take(np.argsort(-merged["neg_log10_p"].to_numpy(), kind="stable")[:top])


def _check(source: Source, table: pa.Table, before: int) -> None:
    def refuse(bad: Flags, cause: str) -> None:
        if bad.any():
            raise InputError(f"{source.name}, row {before + int(bad.argmax()) + 1:,}: {cause}")

    for name in table.column_names:
        if name.startswith("neg_log10_p") or name == "mac":
            values = table[name].to_numpy()
            refuse((values < 0) | (values == np.inf), f"{name} is negative or infinite")
    tested = ~np.isnan(table["neg_log10_p"].to_numpy())
    refuse(tested & ~(abs(table["pos"].to_numpy()) <= 2**53), "pos is missing or out of range")
    if source.command == "genes":
        known_test = pc.is_in(table["test"], pa.array(list(GENE_TESTS))).to_numpy()
        refuse(tested & ~known_test, f"test must be one of {', '.join(GENE_TESTS)}")


def _minor_allele_counts(table: pa.Table) -> Floats:
    if "mac" in table.column_names:
        return table["mac"].to_numpy()
    if not {"n", "af"} <= set(table.column_names):
        return np.full(len(table), np.nan)
    return mac_from_frequency(table["n"].to_numpy(), table["af"].to_numpy())


def _tests(source: Source, table: pa.Table) -> Iterator[tuple[str, Floats]]:
    """Yield each test's title and its values, NaN in rows that do not have it."""
    if source.command == "genes":
        for name, title in GENE_TESTS.items():
            own = pc.equal(table["test"], name).fill_null(False).to_numpy()
            yield title, np.where(own, table["neg_log10_p"].to_numpy(), np.nan)
    else:
        for name, title in source.kind.tests.items():
            if name in table.column_names:
                yield title, table[name].to_numpy()


class _Points:
    """Keeps a point in each cell of a grid finer than the plot's, and the strongest point of all.

    The genome's length is not known until the end. Cells double in width as it grows, so that old cells
    nest in new ones, and a point is never further than one cell from the one that stands for it.
    """

    def __init__(self, threshold: float) -> None:
        self._threshold, self._added_since_thinning = threshold, 0
        self._contigs: dict[str, int] = {}
        self._parts = [np.empty((3, 0))]

    def add(self, chrom: pa.ChunkedArray, pos: Floats, log_p: Floats) -> None:
        coded = chrom.fill_null("").combine_chunks().dictionary_encode()
        codes = [self._contigs.setdefault(name, len(self._contigs)) for name in coded.dictionary.to_pylist()]
        self._parts.append(np.array([np.array(codes)[coded.indices.to_numpy()], pos, log_p], float))
        self._added_since_thinning += len(pos)
        if self._added_since_thinning >= HELD_POINTS:
            self._thin()

    def _thin(self) -> None:
        contig, pos, log_p = points = np.concatenate(self._parts, axis=1)
        ends = pd.Series(pos).groupby(contig.astype(np.intp)).agg(["min", "max"])
        width = 2.0 ** np.floor(np.log2(max((ends["max"] - ends["min"]).sum() / _CELLS_ACROSS, 1)))
        cells = (
            contig,
            np.floor(pos / width),
            compress(log_p) * _CELLS_PER_UNIT,
            passes(log_p, self._threshold),
        )
        kept = ~pd.DataFrame(dict(enumerate(each.astype(np.int64) for each in cells))).duplicated().to_numpy()
        kept[log_p.argmax()] = True
        self._parts, self._added_since_thinning = [points[:, kept]], 0

    def frame(self) -> pd.DataFrame:
        contig, pos, log_p = np.concatenate(self._parts, axis=1)
        chrom = pd.Categorical.from_codes(contig.astype(np.intp), pd.Index(list(self._contigs)))
        return pd.DataFrame({"chrom": chrom, "pos": pos, "neg_log10_p": log_p})
