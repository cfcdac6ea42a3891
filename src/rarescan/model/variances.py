"""How a quantitative trait's residuals vary with the covariates, in spread and in shape.

The log of the standard deviation is linear in the covariates, plus a constant for each class of `shape_classes`.
It is always fitted, because permutation needs only a good guess. It becomes the weights of the regression only where
the evidence for it is clear, so that a trait with equal variances keeps the estimates of ordinary least squares.

Weights suit an effect of the same size in everyone. At a floor, or where spreads are far apart, a variant does least
in the samples that vary least, and weights would hide it. Such a trait is not weighted, and its tails are corrected.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarescan.array_types import Flags, Floats, Indices, Ints
from rarescan.model.design import Design
from rarescan.model.newton import Step, maximize
from rarescan.model.null_model import fit_mean
from rarescan.model.shape_classes import find_classes

_CAPPED_SHARE = 0.002
"""This share of the residuals is cut down to the size of the next, so that outliers neither make nor hide a trend."""
_PRIOR_SAMPLES = 3.0
"""Each coefficient is pulled towards equal variances as if by this many samples."""
_LEAST_DEVIATION = 0.1
"""As a share of the typical one. A group that the trait barely varies in must not get all the weight."""
_CONSTANT_DEVIATION = 100.0
"""What a class with one value of the trait is given, as a multiple of the others' deviation. No variant can show an
effect there, so weights that favoured it would hide the effects in the rest."""
_CLEAR_TREND, _CLEAR_COVARIATE, _CLEAR_CLASS = 3.0, 1e-3, 5.0
"""The evidence that variances differ: a z-score over all covariates, a p-value for the strongest after
Bonferroni's correction, and a z-score for a class, which was chosen for looking different."""
_MOST_RATIO, _MOST_AT_AN_END = 4.0, 0.1
"""Weights are used up to this ratio of deviations, and this share of samples at the trait's least or largest value."""
_SAMPLES_A_COEFFICIENT = 40
"""With fewer, a fit without clear evidence is mostly noise, and is not used at all."""


@dataclass(frozen=True)
class Variances:
    deviations: Floats
    """Each sample's fitted standard deviation, in the trait's units."""
    classes: Indices
    differ_by: tuple[str, ...] = ()
    """The covariates that the spread follows; none unless the evidence is clear."""
    shape_differs_by: tuple[str, ...] = ()
    constant: Flags | None = None
    """The samples of the classes in which the trait has one value, if there are any and the fit is weighted."""
    weighted: bool = False

    @property
    def unequal(self) -> bool:
        return bool(self.differ_by)

    @property
    def weights(self) -> Floats | None:
        """The inverse variances, scaled to a mean of one, if the fit is weighted."""
        if not self.weighted:
            return None
        inverse = self.deviations**-2
        return inverse / inverse.mean()

    @property
    def ratio(self) -> float:
        """The 99th percentile of the fitted deviation over the 1st, where the trait varies."""
        deviations = self.deviations if self.constant is None else self.deviations[~self.constant]
        low, high = np.quantile(deviations, [0.01, 0.99])
        return float(high / low)

    def describe(self) -> dict[str, Any]:
        """Return the entry of the JSON record."""
        return {
            "unequal": self.unequal,
            "weighted": self.weighted,
            "sd_ratio": round(self.ratio, 3),
            "differs_by": list(self.differ_by),
            "shape_differs_by": list(self.shape_differs_by),
            "classes": int(self.classes.max()) + 1,
            "constant_samples": 0 if self.constant is None else int(self.constant.sum()),
        }

    def finding(self) -> str:
        """Say what differs, or return an empty text."""
        said = []
        if self.unequal:
            said.append(f"the residual SD differs {self.ratio:.2f}-fold, by {', '.join(self.differ_by[:4])}")
        if self.constant is not None:
            said.append(f"the covariates mark {self.constant.sum():,} samples in which it does not vary")
        if self.shape_differs_by:
            said.append(f"the residuals' shape differs by {', '.join(self.shape_differs_by[:4])}")
        return "; ".join(said)


def fit_variances(design: Design, prediction: Floats | None = None) -> Variances:
    fitted, residuals = fit_mean(design, prediction)
    samples, columns = design.basis.shape
    overall = np.full(samples, np.sqrt(np.mean(residuals**2)))
    if columns == 1:
        return Variances(overall, np.zeros(samples, np.int32))

    sizes = _capped(abs(residuals))
    differ_by = _covariates_of_spread(design, sizes)
    trend = overall
    if differ_by or samples >= _SAMPLES_A_COEFFICIENT * columns:
        trend = _fit_trend(design.basis, sizes)
    classes = find_classes(design, residuals / trend, fitted, np.log(trend))
    if not differ_by and _classes_differ(_capped(abs(residuals / trend)), classes.labels):
        differ_by = classes.differ_by or ("several covariates",)

    deviations = _scaled_by_class(trend, residuals, classes.labels, None)
    unweighted = Variances(deviations, classes.labels, differ_by, classes.differ_by)
    if not differ_by:
        return unweighted

    constant = _in_constant_classes(design.outcome, classes.labels)
    deviations = _scaled_by_class(trend, residuals, classes.labels, constant)
    # Weights move the fitted mean, and with it the classes' residuals.
    residuals = fit_mean(design, prediction, deviations**-2 / np.mean(deviations**-2))[1]
    deviations = _scaled_by_class(trend, residuals, classes.labels, constant)
    weighted = replace(unweighted, deviations=deviations, constant=constant, weighted=True)
    varying = design.outcome if constant is None else design.outcome[~constant]
    at_an_end = max(np.mean(varying == varying.min()), np.mean(varying == varying.max()))
    return weighted if weighted.ratio <= _MOST_RATIO and at_an_end <= _MOST_AT_AN_END else unweighted


def varies_within(labels: Ints | Indices, values: Floats) -> Flags:
    """Tell for each label whether its samples have more than one value."""
    some_member = np.empty(labels.max() + 1)
    some_member[labels] = values
    return np.bincount(labels, values != some_member[labels]) > 0


def _in_constant_classes(outcome: Floats, classes: Indices) -> Flags | None:
    """Mark the samples whose class has one value of the trait. Return None for none of them, and for all."""
    constant = ~varies_within(classes, outcome)
    return constant[classes] if constant.any() and not constant.all() else None


def _capped(sizes: Floats) -> Floats:
    place = len(sizes) - 1 - max(int(_CAPPED_SHARE * len(sizes)), 1)
    return np.minimum(sizes, np.partition(sizes, place)[place] or math.inf)


def _covariates_of_spread(design: Design, sizes: Floats) -> tuple[str, ...]:
    """Name the covariates that the residuals' size follows, strongest first; none unless the evidence is clear.

    This is Glejser's test in Koenker's studentized form, which does not assume normal residuals.
    """
    assert design.loadings is not None
    if sizes.std() <= 1e-9 * sizes.mean():
        return ()
    scores, freedom = (sizes - sizes.mean()) @ design.basis / sizes.std(), len(design.columns)
    # Wilson and Hilferty's cube root makes the chi-square normal.
    over_all = ((scores @ scores / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) / math.sqrt(2 / (9 * freedom))
    alone = abs(scores @ design.loadings) / len(sizes) ** 0.5
    order = np.argsort(-alone, kind="stable")
    clear = [column for column in order if freedom * math.erfc(alone[column] / 2**0.5) < _CLEAR_COVARIATE]
    if not clear and over_all > _CLEAR_TREND:
        clear = [order[0]]
    return tuple(design.columns[column] for column in clear)


def _fit_trend(basis: Floats, sizes: Floats) -> Floats:
    """Return the fitted mean of `sizes`, by a gamma regression with a log link and Fisher's scoring."""
    pull = _PRIOR_SAMPLES * np.einsum("ij,ij->i", basis, basis)
    target = (sizes / sizes.mean() + pull) / (1 + pull)

    def evaluate(log_mean: Floats) -> tuple[float, Floats]:
        ratios = target * np.exp(np.minimum(-log_mean, 100))
        return -(ratios.sum() + log_mean.sum()), ratios

    def scoring_step(log_mean: Floats, ratios: Floats) -> Step[None]:
        score = (ratios - 1) @ basis
        return Step(change=basis @ score, remaining=float(score @ score), curvature=None)

    ascent = maximize(evaluate, scoring_step, np.zeros(len(sizes)), tolerance=1e-2, max_steps=50)
    return sizes.mean() * np.maximum(np.exp(ascent.position + ascent.last_step.change), _LEAST_DEVIATION)


def _classes_differ(sizes: Floats, classes: Indices) -> bool:
    members = np.bincount(classes)
    gaps = np.bincount(classes, sizes - sizes.mean())
    return bool((gaps**2 > _CLEAR_CLASS**2 * sizes.var() * members * (1 - members / len(sizes)) + 1e-9).any())


def _scaled_by_class(trend: Floats, residuals: Floats, classes: Indices, constant: Flags | None) -> Floats:
    """Return deviations that follow `trend`, and give each class's standardized residuals a mean square of one."""
    scales = np.sqrt(np.bincount(classes, (residuals / trend) ** 2) / np.bincount(classes))
    deviations = trend * scales[classes]
    sizes = abs(residuals if constant is None else residuals[~constant])
    deviations = np.maximum(deviations, _LEAST_DEVIATION * _capped(sizes).mean())
    if constant is not None:
        deviations[constant] = _CONSTANT_DEVIATION * deviations[~constant].mean()
    return deviations
