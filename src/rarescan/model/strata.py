"""The strata within which carriers are permuted."""

import itertools
import logging
from typing import Protocol

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.errors import InputError
from rarescan.kernels.arrays import VARIANCE, Strata
from rarescan.kernels.variants.layout import rank_samples
from rarescan.model.design import Design
from rarescan.model.null_model import NullModel

logger = logging.getLogger("rarescan")

_SAME_FIT = 1e-11
"""Fitted values closer than this share of the largest residual differ by rounding alone."""
_LEAST_GAIN = 0.02
"""An extra cut must remove this sum of squares of the fitted values, in residual variances."""
_LEAST_SIDE = 10


class PermutationOptions(Protocol):
    """The options of a scan that shape its strata."""

    @property
    def strata(self) -> str: ...
    @property
    def statistic(self) -> str: ...
    @property
    def mid_p(self) -> bool: ...
    @property
    def permutes(self) -> bool: ...


def build_strata(design: Design, null: NullModel, options: PermutationOptions) -> Strata:
    """Assign strata, centre the residuals in each, and rank the samples."""
    levels, fitted = _tie_levels(null.fitted, _SAME_FIT * abs(null.residuals).max())
    if design.groups is not None:
        labels = design.groups.astype(np.int64)
    elif options.strata == "none":
        labels = np.zeros(len(levels), np.int64)
    else:
        count = stratum_count(design)
        variances = null.weights * (1.0 if design.binary else null.residuals.var())
        labels = _split_widest(
            risk_strata(levels, null.weights, count), levels, fitted, variances, min(count, 16)
        )
    stratum = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
    residuals = (design.outcome if design.binary else design.outcome - design.outcome.mean()) - fitted
    sizes = np.bincount(stratum)
    spread = fitted - (np.bincount(stratum, fitted) / sizes)[stratum]
    if options.strata == "risk" and not design.binary:
        # Where the linear fit is wrong, as at a trait's floor, residuals follow the covariates within strata.
        squares = np.bincount(stratum, spread**2)
        sloped = (sizes >= _LEAST_SIDE) & (squares > sizes * (_SAME_FIT * abs(residuals).max()) ** 2)
        residuals -= (
            spread
            * (sloped * np.bincount(stratum, spread * residuals) / np.where(sloped, squares, 1))[stratum]
        )
    # Where all have one outcome, residuals differ by covariates alone: permuting them would test those.
    some_member = np.empty(len(sizes))
    some_member[stratum] = design.outcome
    varied = np.bincount(stratum, design.outcome != some_member[stratum]) > 0
    residuals[~varied[stratum]] = 0.0
    if options.permutes and not varied.any():
        raise InputError(
            f"trait {design.trait} has one value within each stratum, so nothing can be permuted"
        )
    if design.groups is not None and spread.var() > 0.01 * null.residuals.var():
        logger.warning(
            "trait %s: fitted values differ within the groups of --strata %s; carriers who differ in the "
            "covariates will inflate the test, as they would not under --strata risk",
            design.trait,
            options.strata,
        )
    # With no covariates all permutations have the same variance, and the two statistics are one test.
    standardized = options.statistic == "standardized" and (
        design.basis.shape[1] > 1 or bool(np.ptp(null.weights) > 1e-9)
    )
    terms, tie_weight = null.arrays.terms[:, VARIANCE:], 0.5 if options.mid_p else 1.0
    return rank_samples(stratum, residuals, terms, standardized=standardized, tie_weight=tie_weight)


def stratum_count(design: Design) -> int:
    """Return 16 to 32 by sample size, or fewer where strata would be tiny or short of cases."""
    samples = len(design.outcome)
    count = min(max(16, samples // 1000), 32, samples // 40)
    if design.binary:
        count = min(count, design.counts["cases"] // 3, design.counts["controls"] // 3)
    return max(count, 2)


def risk_strata(levels: Ints, weights: Floats, count: int) -> Ints:
    """Cut the ranked levels of fitted risk into `count` runs with equal sums of sqrt(weight).

    Equal risks stay together. Samples with no weight get strata of their own.
    """
    mass = np.bincount(levels, np.sqrt(weights))
    if len(mass) <= count:
        return levels
    middles = (np.cumsum(mass) - mass / 2) / mass.sum()
    of_level = 1 + np.minimum(middles * count + 1e-9, count - 1).astype(np.int64)
    of_level[0] *= mass[0] > 0
    of_level[-1] += mass[-1] == 0
    return of_level[levels]


def _split_widest(labels: Ints, levels: Ints, fitted: Floats, variances: Floats, most: int) -> Ints:
    """Make up to `most` more cuts, where they remove most spread in the fitted values.

    Strata are wide where samples are sparse, as between two ancestries. Carriers from one of these then
    sit at one end of the stratum, and are not exchangeable with the rest of it.
    """
    order = np.argsort(levels, kind="stable")
    values, variances, opens = fitted[order], variances[order], np.diff(labels[order], prepend=-1) != 0

    def best_cut(start: int, stop: int) -> tuple[float, int, int, int]:
        size, centred = stop - start, values[start:stop] - values[start:stop].mean()
        left = np.arange(_LEAST_SIDE, size - _LEAST_SIDE + 1)
        left = left[centred[left] > centred[left - 1]]
        if not len(left):
            return 0.0, start, start, stop
        between = np.cumsum(centred)[left - 1] ** 2 * size / (left * (size - left))
        return between.max() / variances[start:stop].mean(), start, start + left[between.argmax()], stop

    cuts = [best_cut(*ends) for ends in itertools.pairwise([*np.flatnonzero(opens), len(order)])]
    for _ in range(most):
        cuts.sort()
        gain, start, middle, stop = cuts.pop()
        if gain < _LEAST_GAIN:
            break
        opens[middle] = True
        cuts += [best_cut(start, middle), best_cut(middle, stop)]
    labels = np.empty_like(labels)
    labels[order] = np.cumsum(opens)
    return labels


def _tie_levels(fitted: Floats, tolerance: float) -> tuple[Ints, Floats]:
    """Return each value's rank among the distinct ones, and the values with ties made exact."""
    order = np.argsort(fitted)
    opens = np.concatenate(([True], np.diff(fitted[order]) > tolerance))
    levels = np.empty(len(fitted), np.int64)
    levels[order] = np.cumsum(opens) - 1
    return levels, fitted[order][opens][levels]
