"""One window of the genome: from the cohorts' stored rows to encoded results."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rarescan.array_types import Flags, Floats, Ints
from rarescan.io.genotypes.block import Sites
from rarescan.io.results import Column, ResultFormat, Schema
from rarescan.io.summaries.reader import MARGINAL_ONLY
from rarescan.meta.analysis import STATUSES, Analysis, Pooled, directions
from rarescan.meta.harmonise import ACTIONS, FIRST_DROP, Alignment, align
from rarescan.meta.result import PooledVariant
from rarescan.meta.store import StoredCohort, Window, contig_key

CHANGES_SCHEMA: Schema = {"cohort": "label", "action": "label"}
TOP_HITS = 10

_BLOCK_CELLS = 1 << 15
"""Cohorts times variants pooled at a time: few enough to stay in cache."""
_FLAGS = ("ok", "harmonised", "frequency_differs", "ambiguous_strand", "cohort_dropped")


def _flag_of(action: str) -> int:
    """Return the index into `_FLAGS` that one cohort's action gives its variant."""
    if action in _FLAGS:
        return _FLAGS.index(action)
    if ACTIONS.index(action) >= FIRST_DROP:
        return _FLAGS.index("cohort_dropped")
    return _FLAGS.index("ok" if action == "unchanged" else "harmonised")


_FLAG_OF_ACTION = np.array([_flag_of(action) for action in ACTIONS], np.uint8)


class _Fields(dict[str, Floats]):
    """Arrays of shape (cohorts, variants). A field that no cohort's file has is NaN throughout."""

    def __missing__(self, name: str) -> Floats:
        return np.full(self["pos"].shape, np.nan)


@dataclass
class Outcome:
    pieces: list[bytes] = field(default_factory=list)
    changes: bytes = b""
    statuses: Counter[str] = field(default_factory=Counter)
    counts: Counter[tuple[int, str]] = field(default_factory=Counter)
    """By cohort and action, and `used` and `shared`."""
    hits: list[PooledVariant] = field(default_factory=list)
    chosen: list[tuple[str, PooledVariant]] = field(default_factory=list)


@dataclass(frozen=True)
class WindowPooler:
    """Threads may share an instance."""

    cohorts: Sequence[StoredCohort]
    analysis: Analysis
    form: ResultFormat
    palindromic: str
    strands_differ: Flags
    chosen: Sequence[str]

    def schema(self) -> Schema:
        shape = (len(self.cohorts), 1)
        rows = _Fields(pos=np.zeros(shape))
        pooled = self._pool_block(rows, np.zeros(shape, bool), np.zeros(1, np.uint8))
        return {name: column.kind for name, column in pooled.columns.items()}

    def pool(self, window: Window) -> Outcome:
        batches = [(index, each) for index, cohort in enumerate(self.cohorts) for each in cohort.read(window)]
        cohort = np.repeat([index for index, _ in batches], [len(each) for _, each in batches])
        text = {name: pa.concat_arrays([each[name] for _, each in batches]) for name in ("id", "ref", "alt")}
        names = {name for _, each in batches for name in each.schema.names} - text.keys()
        numbers = {
            name: np.concatenate([_numbers(each, name) for _, each in batches])
            for name in names | {"af", MARGINAL_ONLY}
        }
        del batches
        marginal_only = numbers.pop(MARGINAL_ONLY) == 1
        aligned = align(
            cohort,
            marginal_only.astype(np.intp),
            numbers["pos"],
            text["ref"],
            text["alt"],
            numbers["af"],
            palindromic=self.palindromic,
            can_swap=self.analysis.can_swap,
            strands_differ=self.strands_differ,
        )
        spelling = next(each.spellings[window.contig] for each in self.cohorts if window.contig in each.runs)

        def sites(rows: Ints) -> Sites:
            alleles = (aligned.ref.take(rows), aligned.alt.take(rows))
            return _sites(spelling, numbers["pos"][rows], text["id"].take(rows), *alleles)

        outcome = Outcome()
        self._account(outcome, aligned, cohort, ~marginal_only)
        changed = np.flatnonzero((aligned.action > 0) & ~marginal_only)
        changed = changed[np.argsort(aligned.variant[changed], kind="stable")]
        who = Column("label", cohort[changed], tuple(each.name for each in self.cohorts))
        changes = {"cohort": who, "action": Column("label", aligned.action[changed], ACTIONS)}
        outcome.changes = self.form.encode(sites(changed), changes) if len(changed) else b""

        # For each cohort and variant, the row that holds its fit and the one that holds its marginal fit.
        holders = np.full((2, len(self.cohorts), len(aligned.anchors)), -1)
        for part, where in enumerate((~marginal_only, marginal_only)):
            rows = np.flatnonzero(where & (aligned.action < FIRST_DROP))
            holders[part:, cohort[rows], aligned.variant[rows]] = rows
        flags = np.zeros(len(aligned.anchors), np.uint8)
        np.maximum.at(flags, aligned.variant[changed], _FLAG_OF_ACTION[aligned.action[changed]])
        wanted = self._find_chosen(window, aligned, numbers["pos"], text["id"])
        variants = np.flatnonzero(aligned.action[aligned.anchors] != ACTIONS.index("dropped_no_alleles"))
        step = max(_BLOCK_CELLS // len(self.cohorts), 1)
        for start in range(0, len(variants), step):
            block = variants[start : start + step]
            main, marginal = (np.ascontiguousarray(each[:, block]) for each in holders)
            fields = _Fields()
            for name, values in numbers.items():
                holder = marginal if "_marginal_" in name or name.startswith("exposure") else main
                fields[name] = np.where(holder >= 0, values[holder], np.nan)
            pooled = self._pool_block(
                fields, aligned.swapped[np.maximum(main, marginal)] & (marginal >= 0), flags[block]
            )
            named = sites(aligned.anchors[block])
            outcome.pieces.append(self.form.encode(named, pooled.columns))
            self._keep(outcome, pooled, named, [(name, block == variant) for name, variant in wanted])
        return outcome

    def _pool_block(self, rows: _Fields, swapped: Flags, flags: np.ndarray) -> Pooled:
        # A cohort's file can hold any number, and what is not finite ends as NA.
        with np.errstate(all="ignore"):
            pooled = self.analysis.pool(rows, swapped)
            used, frequency = pooled.used, np.where(swapped, 1 - rows["af"], rows["af"])
            sizes = np.where(used, rows["n"], 0.0)
            weights = np.where(used & np.isfinite(frequency), np.nan_to_num(sizes, nan=1.0), 0.0)
            mean_frequency = np.nansum(weights * frequency, axis=0) / weights.sum(axis=0)
        pooled.cohorts = {"n": rows["n"], "af": frequency, **pooled.cohorts}
        untested = np.isnan(pooled.columns["neg_log10_p"].values)
        reasons = [~used.any(axis=0), untested, pooled.approximate, pooled.logistic_only]
        pooled.columns = {
            "n_studies": Column("integer", used.sum(axis=0)),
            "n": Column("integer", np.rint(np.minimum(sizes.sum(axis=0), 2**53))),
            "af": Column("float", mean_frequency),
            "direction": directions(pooled),
            **pooled.columns,
            "alleles": Column("label", flags, _FLAGS),
            "status": Column("label", np.select(np.broadcast_arrays(*reasons), [1, 2, 3, 4]), STATUSES),
        }
        return pooled

    def _account(self, outcome: Outcome, aligned: Alignment, cohort: Ints, main: Flags) -> None:
        count = len(self.cohorts)
        tally = np.bincount((cohort * len(ACTIONS) + aligned.action)[main], minlength=count * len(ACTIONS))
        for slot in np.flatnonzero(tally).tolist():
            outcome.counts[slot // len(ACTIONS), ACTIONS[slot % len(ACTIONS)]] = int(tally[slot])
        present = np.zeros((count, len(aligned.anchors)), bool)
        present[cohort, aligned.variant] = True
        for name, rows in {"variants": present, "shared": present & (present.sum(axis=0) > 1)}.items():
            outcome.counts.update(
                {(index, name): total for index, total in enumerate(rows.sum(axis=1).tolist())}
            )

    def _find_chosen(
        self, window: Window, aligned: Alignment, position: Floats, ids: pa.Array
    ) -> list[tuple[str, int]]:
        """Match each of `chosen`, as an ID or as CHROM:POS[:REF:ALT], against every cohort's spelling."""
        found = []
        for name in self.chosen:
            rows = np.flatnonzero(pc.equal(ids, name).to_numpy(zero_copy_only=False)).tolist()
            contig, _, rest = name.partition(":")
            place, *alleles = rest.upper().split(":")
            if place.isdecimal() and contig_key(contig) == window.contig:
                for row in np.flatnonzero(position == float(place)).tolist():
                    if alleles in ([], [aligned.ref[row].as_py(), aligned.alt[row].as_py()]):
                        rows.append(row)
            found += [(name, variant) for variant in np.unique(aligned.variant[rows]).tolist()]
        return found

    def _keep(self, outcome: Outcome, pooled: Pooled, sites: Sites, wanted: list[tuple[str, Flags]]) -> None:
        def detach(row: int) -> PooledVariant:
            chrom, pos, name, ref, alt = sites.fields(row)
            values = {
                key: each.labels[each.values[row]] if each.kind == "label" else float(each.values[row])
                for key, each in pooled.columns.items()
                if each.kind != "p_value"
            }
            cohorts = {key: values[:, row].tolist() for key, values in pooled.cohorts.items()}
            by_cohort = {"cohort": [each.name for each in self.cohorts], **cohorts}
            headline = "uivw" if values["status"] == "logistic_only" else self.analysis.headline
            return PooledVariant(chrom, int(pos), name, ref, alt, headline, values, by_cohort)

        strength = pooled.columns["neg_log10_p"].values
        floor = outcome.hits[-1].neg_log10_p if len(outcome.hits) == TOP_HITS else -1.0
        best = [row for row in np.argsort(-strength, kind="stable")[:TOP_HITS] if strength[row] > floor]
        outcome.hits = strongest([*outcome.hits, *map(detach, best)])
        outcome.chosen += [(name, detach(int(where.argmax()))) for name, where in wanted if where.any()]
        statuses = np.bincount(pooled.columns["status"].values, minlength=len(STATUSES))
        outcome.statuses.update(dict(zip(STATUSES, statuses.tolist(), strict=True)))
        outcome.counts.update(
            {(k, "used"): total for k, total in enumerate(pooled.used.sum(axis=1).tolist())}
        )


def strongest(hits: list[PooledVariant]) -> list[PooledVariant]:
    return sorted(hits, key=lambda hit: -hit.neg_log10_p)[:TOP_HITS]


def _numbers(batch: pa.RecordBatch, name: str) -> Floats:
    index = batch.schema.get_field_index(name)
    return batch.column(index).to_numpy() if index >= 0 else np.full(len(batch), np.nan)


def _sites(contig: str, position: Floats, ids: pa.Array, ref: pa.Array, alt: pa.Array) -> Sites:
    # A quoted cell may hold a tab or a line break, which would break the result file.
    ids = pc.replace_substring_regex(pc.utf8_trim_whitespace(ids), r"\s", "_")
    ids = pc.if_else(pc.is_in(ids, pa.array(["", "NA"])), ".", ids)
    place = pa.array(position.astype(np.int64)).cast(pa.string())
    lines = pc.binary_join_element_wise("_".join(contig.split()), place, ids, ref, alt, "\t")
    _, offsets, text = lines.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(lines) + 1).astype(np.int64)
    return Sites(np.frombuffer(text, np.uint8, bounds[-1]), bounds)
