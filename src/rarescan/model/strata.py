"""The strata within which carriers are permuted."""

import itertools
import logging
from typing import Protocol

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.errors import InputError
from rarescan.kernels.arrays import VARIANCE, Strata
from rarescan.kernels.fitting import sorted_by_label
from rarescan.kernels.variants.layout import rank_samples
from rarescan.model.design import Design
from rarescan.model.null_model import NullModel
from rarescan.model.variances import Variances, varies_within

logger = logging.getLogger("rarescan")

_SAME_FIT = 1e-11
"""Fitted values closer than this share of the largest residual differ by rounding alone."""
_LEAST_GAIN = 0.02
"""An extra cut must remove this sum of squares of the fitted values, in residual variances."""
_LEAST_SIDE = 10
_CLOSE_STRATA, _CLOSE_SAMPLES = 8, 150
"""A class of an uneven trait gets at least this many strata, while they hold this many samples."""


class PermutationOptions(Protocol):
    """The options of a scan that shape its strata."""

    @property
    def strata(self) -> str: ...
    @property
    def statistic(self) -> str: ...
    @property
    def permutes(self) -> bool: ...
    def counts_cases(self, binary: bool) -> bool: ...
    def tie_weight(self, binary: bool) -> float: ...


def build_strata(
    design: Design, null: NullModel, options: PermutationOptions, variances: Variances | None = None
) -> Strata:
    """Assign strata, find what is permuted within each, and rank the samples.

    With `variances`, risk strata lie within its classes, and the residuals are standardized.
    """
    levels, fitted = _tie_levels(null.fitted, _SAME_FIT * abs(null.residuals).max())
    if design.groups is not None:
        labels = design.groups.astype(np.int64)
    elif options.strata == "none":
        labels = np.zeros(len(levels), np.int64)
    else:
        labels = _fitted_strata(design, null, levels, fitted, variances)
    stratum = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
    spread = fitted - _stratum_means(stratum, fitted)
    if design.groups is not None and spread.var() > 0.01 * null.residuals.var():
        logger.warning(
            "trait %s: fitted values differ within the groups of --strata %s; carriers who differ in the "
            "covariates will inflate the test, as they would not under --strata risk",
            design.trait,
            options.strata,
        )

    if options.counts_cases(design.binary):
        residuals = design.outcome.copy()
    elif design.binary:
        residuals = design.outcome - fitted
    else:
        residuals = design.outcome - design.outcome.mean() - fitted
        if options.strata == "risk":
            residuals -= _trend_in_strata(stratum, spread, residuals)
        if variances is not None and (variances.unequal or options.strata == "risk"):
            residuals = _standardized(stratum, residuals, variances.deviations, null.weights)
    # Where all have one outcome, residuals differ by covariates alone: permuting them would test those.
    varied = varies_within(stratum, design.outcome)
    residuals[~varied[stratum]] = 0.0
    if options.permutes and not varied.any():
        raise InputError(
            f"trait {design.trait} has one value within each stratum, so nothing can be permuted"
        )
    # With no covariates all permutations have the same variance, and the two statistics are one test.
    standardized = options.statistic == "standardized" and (
        design.basis.shape[1] > 1 or bool(np.ptp(null.weights) > 1e-9)
    )
    terms, tie_weight = null.arrays.terms[:, VARIANCE:], options.tie_weight(design.binary)
    return rank_samples(stratum, residuals, terms, standardized=standardized, tie_weight=tie_weight)


def _stratum_means(stratum: Ints, values: Floats) -> Floats:
    """Return each sample's stratum's mean."""
    return (np.bincount(stratum, values) / np.bincount(stratum))[stratum]


def _fitted_strata(
    design: Design, null: NullModel, levels: Ints, fitted: Floats, variances: Variances | None
) -> Ints:
    """Cut by the fitted value. Each class is cut apart, and gets its share of the strata."""
    count = stratum_count(design)
    weights = null.weights if design.binary else np.ones(len(levels))
    if variances is None or not variances.classes.any():
        spreads = weights if design.binary else weights * null.residuals.var()
        return _split_widest(risk_strata(levels, weights, count), levels, fitted, spreads, min(count, 16))
    if levels.max() < count:  # Each fitted value can have a stratum of its own.
        return levels * (variances.classes.max() + 1) + variances.classes
    labels, used = np.empty(len(levels), np.int64), 0
    for label in range(variances.classes.max() + 1):
        members = np.flatnonzero(variances.classes == label)
        own_count = max(round(count * len(members) / len(levels)), 1)
        # A model that had to bend this far is trusted only among close neighbours.
        if variances.unequal or variances.shape_differs_by:
            own_count = max(own_count, min(len(members) // _CLOSE_SAMPLES, _CLOSE_STRATA))
        own_levels = (np.cumsum(np.bincount(levels[members]) > 0) - 1)[levels[members]]
        runs = risk_strata(own_levels, weights[members], own_count)
        spreads = np.full(len(members), null.residuals[members].var() or 1.0)
        labels[members] = used + _split_widest(
            runs, own_levels, fitted[members], spreads, min(own_count // 2 + 1, 16)
        )
        used = labels[members].max()
    return labels


def _trend_in_strata(stratum: Ints, spread: Floats, residuals: Floats) -> Floats:
    """Where the linear fit is wrong, as at a trait's floor, residuals follow the fitted value within strata."""
    sizes, squares = np.bincount(stratum), np.bincount(stratum, spread**2)
    sloped = (sizes >= _LEAST_SIDE) & (squares > sizes * (_SAME_FIT * abs(residuals).max()) ** 2)
    slopes = np.where(sloped, np.bincount(stratum, spread * residuals) / np.where(sloped, squares, 1), 0.0)
    return spread * slopes[stratum]


def _standardized(stratum: Ints, residuals: Floats, deviations: Floats, weights: Floats) -> Floats:
    """Give all of a stratum's residuals one spread: the mean one of its terms in the score."""
    centred = residuals - _stratum_means(stratum, residuals)
    return centred / deviations * _stratum_means(stratum, deviations * weights)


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
    order = sorted_by_label(np.arange(len(levels)), levels)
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
