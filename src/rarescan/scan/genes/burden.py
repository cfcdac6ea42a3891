"""The burden test: a set's weighted count of minor alleles is permuted as the scan permutes one variant."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Bytes, Flags, Floats, Indices, Ints
from rarescan.kernels.arrays import MISSING, Carriers
from rarescan.kernels.genes.columns import stand_in_missing
from rarescan.kernels.subsets import take_layout
from rarescan.kernels.variants.firth import fit_firth
from rarescan.kernels.variants.layout import lay_out
from rarescan.scan.genes.columns import SetColumns
from rarescan.scan.variants.effects import FIRTH_ABOVE_EFFECT, FIRTH_BELOW_P
from rarescan.scan.variants.permutation import ROUTES

MOST_CARRIERS = 5000
"""A draw costs time for each carrier. With more than these, the saddlepoint is as good and takes no draws."""

_SAME_WEIGHT = 0.025
"""Weights within this share of their mean are equal. The default ones are, up to a MAF of 0.001."""
_ALLOWED_SHIFT = 0.3
"""In standard deviations of the score."""


class Permuted(NamedTuple):
    sets: Ints
    log_p: Floats
    error: Floats
    route: Bytes


def whole_counts(burdens: Floats) -> Floats | None:
    """Return the carriers' counts of alleles if that is what their burdens are, as under equal weights."""
    counts = np.rint(burdens)
    return counts if (abs(burdens - counts) <= _SAME_WEIGHT * counts).all() else None


def permute_burdens(columns: SetColumns, sets: Ints, keys: NDArray[np.uint64]) -> Permuted:
    """Test those of `sets` that can be permuted."""
    model, strata, own = columns.model, columns.model.strata, columns.genotypes
    by_rank = np.empty_like(strata.rank)
    by_rank[strata.rank] = np.arange(len(by_rank))
    chosen, rows, is_exact = [], [], []
    for index in sets:
        column = columns.burdens[index]
        entries = slice(own.indptr[column], own.indptr[column + 1])
        samples, called, imputed = own.samples[entries], own.called[entries], own.imputed[entries]
        carrying = called.astype(np.float32) > 0
        if np.count_nonzero(carrying) > MOST_CARRIERS:
            continue
        absent = np.empty(0, np.int32)
        if imputed.any():
            absent, shift = stand_in_missing(strata, by_rank, samples, called, imputed)
            # Where nearly all are carriers, too few others are left to stand in for the missing calls.
            variance = columns.dispersion * columns.variance[column]
            if abs(shift) > _ALLOWED_SHIFT * math.sqrt(variance):
                continue
        counts = whole_counts(called[carrying]) if model.design.binary else None
        values = called[carrying] if counts is None else counts
        chosen.append(index)
        rows.append((np.append(samples[carrying], absent), np.append(values, np.full(len(absent), MISSING))))
        is_exact.append(counts is not None and counts.max() <= 2)
    sets = np.array(chosen, np.int64)
    route = np.full(len(sets), ROUTES.index("perm_exact"), np.uint8)
    found = Permuted(sets, np.empty(len(sets)), np.zeros(len(sets)), route)
    if not chosen:
        return found
    layout = lay_out(strata, _as_carriers(rows), np.arange(len(sets)), keys[sets])
    if len(exact := np.flatnonzero(is_exact)):
        found.log_p[exact] = model.kernels.count_cases(model.case_counts, take_layout(layout, exact))
    if len(rest := np.flatnonzero(np.logical_not(is_exact))):
        burdens = columns.burdens[sets[rest]]
        found.log_p[rest], found.error[rest], found.route[rest] = model.permuter.test_layout(
            take_layout(layout, rest), columns.raw_variance[burdens], columns.variance[burdens]
        )
    return found


def burden_effects(columns: SetColumns, log_p: Floats) -> tuple[Floats, Floats, Flags]:
    """Return the effect of an allele of mean weight, its standard error, and whether it is Firth's estimate."""
    model, own, burdens = columns.model, columns.genotypes, columns.burdens
    variance = np.where(columns.informative[burdens], columns.variance[burdens], np.nan)
    score = columns.score[burdens]
    beta = score / variance
    if model.null.firth is None:
        unexplained = np.maximum(model.residual_squares - score * beta, 1e-15 * model.residual_squares)
        return beta, np.sqrt(unexplained / (model.freedom - 1) / variance), np.zeros(len(beta), np.bool_)
    se = variance**-0.5
    notable = ((log_p < math.log(FIRTH_BELOW_P)) | (abs(beta) > FIRTH_ABOVE_EFFECT)) & ~np.isnan(beta)
    if notable.any():
        spans = [slice(own.indptr[column], own.indptr[column + 1]) for column in burdens[notable]]
        carriers = _as_carriers([(own.samples[span], own.called[span] + own.imputed[span]) for span in spans])
        beta[notable], se[notable], _ = fit_firth(model.null.firth, carriers, np.arange(len(spans)), False).T
    return beta, se, notable


def _as_carriers(rows: list[tuple[Indices, Floats]]) -> Carriers:
    return Carriers(
        np.cumsum([0, *(len(samples) for samples, _ in rows)]),
        np.concatenate([samples for samples, _ in rows]),
        np.concatenate([values for _, values in rows], dtype=np.float32),
        np.zeros(len(rows)),
    )
