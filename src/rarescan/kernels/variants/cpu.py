"""CPU launchers: one thread takes a block's variants in turn, as a single lane."""

import numpy as np

from rarescan.array_types import Flags, Floats, Indices, Ints, Singles
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import (
    Carriers,
    CaseCounts,
    DrawTable,
    Layout,
    Model,
    Scratch,
    Shuffled,
    SplitCalls,
    Strata,
    Tilts,
)
from rarescan.kernels.variants.block_sums import single_terms, sum_missing, sum_terms
from rarescan.kernels.variants.case_counts import count_cases, scratch_width
from rarescan.kernels.variants.counting import count_batch, count_sequentially
from rarescan.kernels.variants.draws import BATCH, make_scratch, toggle_absent
from rarescan.kernels.variants.saddlepoint import saddlepoint_log_p
from rarescan.kernels.variants.score import add_score_terms
from rarescan.kernels.variants.series import series_log_p
from rarescan.kernels.variants.tail import MAX_CLASSES, sample_tails
from rarescan.kernels.variants.windows import count_in_windows, restore_missing, withhold_missing

_TILE = 2048


class CpuKernels:
    """`Kernels` on the CPU."""

    fixed_work = 1 << 26

    def __init__(self, model: Model, strata: Strata, table: DrawTable) -> None:
        self._model, self._strata, self._table = model, strata, table
        self._single_terms: Singles | None = None

    def score(self, carriers: Carriers) -> Floats:
        return _score(self._model, carriers)

    def score_calls(
        self, calls: SplitCalls, analysed: Indices, rows: Ints, with_missing: Flags
    ) -> tuple[Floats, Floats]:
        return sum_terms(self._model.terms, analysed, calls, rows, with_missing)

    def score_missing(self, calls: SplitCalls, analysed: Indices, rows: Ints) -> Singles:
        if self._single_terms is None:  # Two threads may both make it, to no harm.
            self._single_terms = single_terms(self._model.terms, analysed)
        return sum_missing(self._single_terms, calls, rows)[:, : self._model.terms.shape[1]]

    def count_cases(self, trait: CaseCounts, layout: Layout) -> Floats:
        return count_cases(trait, layout, scratch_width(layout))

    def count_windows(
        self, shuffled: Shuffled, layout: Layout, variants: Ints, wanted_p: float, most_draws: int
    ) -> Floats:
        scratch = make_scratch(self._strata, layout, 0)
        return _count_windows(self._strata, shuffled, layout, variants, wanted_p, most_draws, scratch)

    def saddlepoint(self, carriers: Carriers, variants: Ints, sums: Floats) -> Floats:
        return _saddlepoint(self._model, carriers, variants, sums)

    def saddlepoint_series(self, carriers: Carriers, sums: Floats) -> Floats:
        return _saddlepoint_series(self._model, carriers, sums)

    def count(self, layout: Layout, variants: Ints) -> Floats:
        return _count(self._strata, self._table, layout, variants, make_scratch(self._strata, layout, 0))

    def count_fixed(self, layout: Layout, first: int, stop: int) -> Floats:
        no_table = self._table._replace(depth=np.zeros_like(self._table.depth))
        return _count_fixed(
            self._strata, no_table, layout, first, stop, make_scratch(self._strata, layout, 0)
        )

    def sample_tails(self, layout: Layout, tilts: Tilts) -> Floats:
        return _sample_tails(self._strata, layout, tilts, make_scratch(self._strata, layout, MAX_CLASSES))


@portable
def _alone(value: float) -> float:
    return value


@cpu_kernel
def _score(model: Model, carriers: Carriers) -> Floats:
    sums = np.zeros((len(carriers.mean), model.terms.shape[1]))
    cursors = carriers.indptr[:-1].copy()
    # All variants take their turn at a cache-sized run of samples. Each sum keeps its order.
    for stop in range(_TILE, len(model.terms) + _TILE, _TILE):
        for variant in range(len(sums)):
            entry, end = cursors[variant], carriers.indptr[variant + 1]
            limit = stop if end - carriers.indptr[variant] > 64 else len(model.terms)
            while entry < end and carriers.samples[entry] < limit:
                add_score_terms(model, carriers, variant, entry, sums[variant], 0, 1)
                entry += 1
            cursors[variant] = entry
    return sums


@cpu_kernel
def _saddlepoint(model: Model, carriers: Carriers, variants: Ints, sums: Floats) -> Floats:
    log_p = np.empty(len(variants))
    for index, variant in enumerate(variants):
        log_p[index] = saddlepoint_log_p(model, carriers, variant, sums[variant], 0, 1, _alone)
    return log_p


@cpu_kernel
def _saddlepoint_series(model: Model, carriers: Carriers, sums: Floats) -> Floats:
    log_p = np.empty(len(sums))
    for variant in range(len(sums)):
        log_p[variant] = series_log_p(model, carriers, variant, sums[variant], 0, 1, _alone)
    return log_p


@cpu_kernel
def _count(strata: Strata, table: DrawTable, layout: Layout, variants: Ints, scratch: Scratch) -> Floats:
    result, scores = np.empty((len(variants), 2)), np.empty(BATCH)
    for index, variant in enumerate(variants):
        toggle_absent(layout, variant, scratch.absent)
        counts = count_sequentially(strata, table, layout, variant, scores, scratch, 0, 1, _alone)
        result[index, 0], result[index, 1] = counts
        toggle_absent(layout, variant, scratch.absent)
    return result


@cpu_kernel
def _count_windows(
    strata: Strata,
    shuffled: Shuffled,
    layout: Layout,
    variants: Ints,
    wanted_p: float,
    most_draws: int,
    scratch: Scratch,
) -> Floats:
    result, scores, pool = (
        np.empty((len(variants), 3)),
        np.empty(BATCH, shuffled.residuals.dtype),
        shuffled.residuals.copy(),
    )
    for index, variant in enumerate(variants):
        withhold_missing(strata, shuffled, layout, variant, pool)
        counts = count_in_windows(
            strata, layout, variant, wanted_p, most_draws, pool, scores, scratch, 0, 1, _alone
        )
        result[index, 0], result[index, 1], result[index, 2] = counts
        restore_missing(strata, shuffled, layout, variant, pool)
    return result


@cpu_kernel
def _count_fixed(
    strata: Strata, table: DrawTable, layout: Layout, first: int, stop: int, scratch: Scratch
) -> Floats:
    hits, scores = np.zeros(len(layout.key)), np.empty(BATCH)
    for variant in range(len(hits)):
        toggle_absent(layout, variant, scratch.absent)
        for draw in range(first, stop, BATCH):
            size = min(BATCH, stop - draw)
            hits[variant] += count_batch(
                strata, table, layout, variant, draw // BATCH, size, scores, scratch, 0, 1
            )
        toggle_absent(layout, variant, scratch.absent)
    return hits


@cpu_kernel
def _sample_tails(strata: Strata, layout: Layout, tilts: Tilts, scratch: Scratch) -> Floats:
    result = np.empty((len(layout.key), 2))
    for variant in range(len(result)):
        toggle_absent(layout, variant, scratch.absent)
        result[variant, 0], result[variant, 1] = sample_tails(
            strata, layout, tilts, variant, scratch, 0, 1, _alone
        )
        toggle_absent(layout, variant, scratch.absent)
    return result
