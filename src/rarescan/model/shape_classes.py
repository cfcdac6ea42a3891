"""Classes of samples within which a quantitative trait's standardized residuals have one distribution.

A small tree finds them. It splits on a covariate wherever the residuals' histogram differs between the two
sides, in spread, skew or tails. A needless split does no harm, so the evidence that it asks for is modest.
A small group that a covariate marks out needs none: it may differ by too little to show, and enough to matter at 1e-6.
"""

from typing import NamedTuple

import numpy as np

from rarescan.array_types import Bytes, Floats, Indices, Ints
from rarescan.kernels.cross_tables import cross_tables, to_steps
from rarescan.model.design import Design

_SHARES = (0.005, 0.03, 0.15, 0.5, 0.85, 0.97, 0.995)
"""The quantiles of the residuals at which their bins meet."""
_MOST_RUNS, _RUN_SAMPLES = 16, 600
"""Residuals are binned within up to this many runs of the fitted mean, of at least this size."""
_TIED_SHARE = 0.02
_LEAST_CHI_SQUARE = 26.0
"""On seven degrees of freedom. A trait with nothing to find gets a split 1-3% of the time, with 3-10 covariates."""
_STRONG_CHI_SQUARE = 50.0
"""From here on, a split is no accident, and is reported."""
_LEAST_CLASS = 60
_MOST_CLASSES = 12
_SMALL_GROUP, _MOST_WITH_GROUPS = 5000, 20
"""Groups of up to this many samples become classes without evidence, until there are this many classes."""
_MOST_VARIANCE_SPLITS = 3
_VARIANCE_GAIN = 0.002
"""A split on the fitted log deviation must remove this much of its variance. That gains about 1% in efficiency."""


class ShapeClasses(NamedTuple):
    labels: Indices
    differ_by: tuple[str, ...]
    """The covariates of the splits that had strong evidence."""


class _Split(NamedTuple):
    evidence: float
    column: int
    last_step: int


def find_classes(design: Design, standardized: Floats, fitted: Floats, log_deviation: Floats) -> ShapeClasses:
    """Split first where the residuals' shape differs, and then where the fitted deviation still does."""
    classes = [np.arange(len(standardized))]
    names, steps, handicaps = _candidates(design, standardized, fitted, log_deviation)
    bins = _bins_given_mean(design.outcome, standardized, fitted)

    def best_split(members: Ints) -> _Split:
        evidence = _chi_squares(cross_tables(steps, bins, len(_SHARES) + 1, members)) - handicaps[:, None]
        column, last_step = np.unravel_index(evidence.argmax(), evidence.shape)
        return _Split(evidence[column, last_step], int(column), int(last_step))

    splits, differ_by = [best_split(members) for members in classes], []
    while len(classes) < _MOST_CLASSES and max(splits).evidence > _LEAST_CHI_SQUARE:
        chosen = splits.index(max(splits))
        members, split = classes.pop(chosen), splits.pop(chosen)
        below = steps[members, split.column] <= split.last_step
        for side in (members[below], members[~below]):
            classes.append(side)
            splits.append(best_split(side))
        if split.evidence > _STRONG_CHI_SQUARE:
            differ_by.append(names[split.column])

    classes = _with_small_groups(classes, steps, bins, len(design.columns))
    labels = np.empty(len(standardized), np.int32)
    for label, members in enumerate(_by_deviation(classes, log_deviation)):
        labels[members] = label
    return ShapeClasses(labels, tuple(dict.fromkeys(differ_by)))


def _bins_given_mean(outcome: Floats, standardized: Floats, fitted: Floats) -> Bytes:
    """Bin each residual among those of a similar fitted mean. Strata follow that anyway, so no class need.

    Where many share one value of the trait, as at a floor, their residuals differ by the covariates alone. The
    trait itself is binned then, with its ties broken at random.
    """
    values, ordered = standardized, np.sort(outcome)
    reach = max(int(_TIED_SHARE * len(outcome)), 1)
    if (ordered[reach:] == ordered[:-reach]).any():
        gaps = np.diff(ordered)
        values = outcome + np.random.default_rng(0).random(len(outcome)) * gaps[gaps > 0].min()
    count = min(max(len(outcome) // _RUN_SAMPLES, 1), _MOST_RUNS)
    runs = np.zeros(len(outcome), np.uint8)
    for edge in np.sort(fitted)[np.arange(1, count) * len(outcome) // count]:
        runs += fitted > edge + 1e-9 * abs(edge)
    bins, order = np.zeros(len(outcome), np.uint8), np.argsort(runs, kind="stable")
    for members in np.split(order, np.cumsum(np.bincount(runs))[:-1]):
        own = values[members]
        if len(own):
            edges = np.sort(own)[(np.array(_SHARES) * len(own)).astype(int)]
            bins[members] = (own >= edges[:, None]).sum(axis=0, dtype=np.uint8)
    return bins


def _with_small_groups(classes: list[Ints], steps: Bytes, bins: Bytes, covariates: int) -> list[Ints]:
    """Split off the groups that a gap in a covariate marks, such as a batch or a cluster of components.

    The smallest go first, since evidence is hardest to find in them. Only the largest class gives them up: the
    others were found to differ, and need their samples for narrow strata.
    """
    *others, rest = sorted(classes, key=len)
    while len(others) + 1 < _MOST_WITH_GROUPS:
        counts = cross_tables(steps, bins, len(_SHARES) + 1, rest)[:covariates].sum(axis=2)
        below = counts.cumsum(axis=1)
        sizes = np.minimum(below, len(rest) - below)
        sizes = np.where((counts == 0) & (sizes >= _LEAST_CLASS), sizes, np.inf)
        if sizes.min() > _SMALL_GROUP:
            break
        column, last_step = np.unravel_index(sizes.argmin(), sizes.shape)
        is_below = steps[rest, column] <= last_step
        group, rest = sorted((rest[is_below], rest[~is_below]), key=len)
        others.append(group)
    return [*others, rest]


def _by_deviation(classes: list[Ints], log_deviation: Floats) -> list[Ints]:
    """Cut classes at their mean log deviation, while that makes the deviation more even within them."""
    if log_deviation.var() < _VARIANCE_GAIN:
        return classes

    def gain(members: Ints) -> float:
        centred = log_deviation[members] - log_deviation[members].mean()
        above = np.count_nonzero(centred > 0)
        if min(above, len(members) - above) < _LEAST_CLASS:
            return 0.0
        return centred[centred > 0].sum() ** 2 * len(members) / (above * (len(members) - above))

    for _ in range(_MOST_VARIANCE_SPLITS):
        gains = [gain(members) for members in classes]
        if max(gains) < _VARIANCE_GAIN * len(log_deviation):
            break
        members = classes.pop(int(np.argmax(gains)))
        above = log_deviation[members] > log_deviation[members].mean()
        classes += [members[~above], members[above]]
    return classes


def _candidates(
    design: Design, standardized: Floats, fitted: Floats, log_deviation: Floats
) -> tuple[list[str], Bytes, Floats]:
    """Return what a split may follow: names, each sample's steps, and the evidence that chance alone gives each.

    Beside the covariates there are combinations of them. One of those finds a group that no single column marks,
    such as the reference level of a text covariate, or an ancestry that lies along several components.
    """
    basis, bounded = design.basis, standardized.clip(-3, 3)
    assert design.loadings is not None
    squares = bounded * bounded
    features = {
        "the fitted mean": fitted,
        "the fitted variance": log_deviation,
        "a combination of covariates": bounded * (squares - 3),  # Hermite's polynomial for skew,
        "several covariates": squares * (squares - 6),  # and for heavy tails.
    }
    combinations = np.array([feature @ basis for feature in features.values()]).T
    combinations[0] = 0.0
    lengths = np.linalg.norm(combinations, axis=0)
    combinations *= len(basis) ** 0.5 / np.where(lengths > 1e-9 * lengths.max(), lengths, np.inf)
    steps = to_steps(basis @ np.hstack([design.loadings, combinations]))
    # A combination that was fitted to the residuals differs from the rest by about a unit for each covariate.
    handicaps = np.zeros(steps.shape[1])
    handicaps[-2:] = len(design.columns)
    return [*design.columns, *features], steps, handicaps


def _chi_squares(tables: Ints) -> Floats:
    """Return (columns, steps): the likelihood-ratio statistic between the samples up to each step and the rest."""
    below = tables.cumsum(axis=1).astype(float)
    everyone = below[:, -1:]
    above = everyone - below

    def log_likelihood(counts: Floats) -> Floats:
        shares = counts / np.maximum(counts.sum(axis=2, keepdims=True), 1)
        return (counts * np.log(np.maximum(shares, 1e-300))).sum(axis=2)

    statistic = 2 * (log_likelihood(below) + log_likelihood(above) - log_likelihood(everyone))
    return np.where(np.minimum(below.sum(axis=2), above.sum(axis=2)) >= _LEAST_CLASS, statistic, 0.0)
