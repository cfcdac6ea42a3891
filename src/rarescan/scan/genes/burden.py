"""The burden test: a set's weighted count of minor alleles goes through the scan's permutation engine."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Bytes, Flags, Floats, Indices, Ints
from rarescan.kernels.arrays import MISSING, Carriers
from rarescan.kernels.genes.columns import stand_in_missing
from rarescan.kernels.variants.firth import fit_firth
from rarescan.scan.genes.columns import SetColumns

MOST_CARRIERS = 5000
"""A draw costs time for each carrier. With more than these, the saddlepoint is as good and takes no draws."""

_ALLOWED_SHIFT = 0.3
"""In standard deviations of the score."""
_FIRTH_BELOW_P, _FIRTH_ABOVE_EFFECT = 0.01, 1.5


class Permuted(NamedTuple):
    sets: Ints
    log_p: Floats
    error: Floats
    route: Bytes


def permute_burdens(columns: SetColumns, sets: Ints, keys: NDArray[np.uint64]) -> Permuted:
    """Test those of `sets` that can be permuted."""
    strata, own = columns.model.strata, columns.genotypes
    by_rank = np.empty_like(strata.rank)
    by_rank[strata.rank] = np.arange(len(by_rank))
    chosen, rows = [], []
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
        chosen.append(index)
        rows.append(
            (np.append(samples[carrying], absent), np.append(called[carrying], np.full(len(absent), MISSING)))
        )
    sets = np.array(chosen, np.int64)
    if not chosen:
        return Permuted(sets, np.empty(0), np.empty(0), np.empty(0, np.uint8))
    burdens = columns.burdens[sets]
    result = columns.model.permuter.test(
        _as_carriers(rows),
        np.arange(len(sets)),
        keys[sets],
        columns.raw_variance[burdens],
        columns.variance[burdens],
    )
    return Permuted(sets, *result)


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
    notable = ((log_p < math.log(_FIRTH_BELOW_P)) | (abs(beta) > _FIRTH_ABOVE_EFFECT)) & ~np.isnan(beta)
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
