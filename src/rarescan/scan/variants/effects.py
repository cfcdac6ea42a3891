"""Effect sizes."""

import math

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.kernels.arrays import PROJECTION, SCORE, VARIANCE
from rarescan.kernels.distributions import log_two_sided_p
from rarescan.kernels.variants.firth import fit_firth, fit_rare_firth
from rarescan.scan.variants.batch import Batch
from rarescan.scan.variants.results import ESTIMATORS, Results
from rarescan.scan.variants.scores import SMALL_MEAN, Scores
from rarescan.scan.variants.trait_model import TraitModel

FIRTH_BELOW_P = 0.01
FIRTH_ABOVE_EFFECT = 1.5
"""A one-step log odds ratio larger than this overshoots badly."""
_SAFE_START = 0.5


def estimate_from_score(model: TraitModel, scores: Scores, variants: Ints, results: Results) -> None:
    """Give `variants` the estimates of least squares, or of one Newton step from the null."""
    score, variance, inflation = scores.score[variants], scores.variance[variants], scores.inflation[variants]
    if model.design.binary:
        variance = variance * inflation
        se, estimator = variance**-0.5, "one_step"
    else:
        squares = model.residual_squares
        unexplained = np.maximum(squares - score**2 / variance, 1e-15 * squares)
        se = np.sqrt(unexplained / (model.freedom - 1) / variance * inflation)
        estimator = "weighted_least_squares" if model.weighted else "least_squares"
    results.beta[variants], results.se[variants] = score / variance, se
    results.estimator[variants] = ESTIMATORS.index(estimator)


def refit_notable(model: TraitModel, batch: Batch, scores: Scores, variants: Ints, results: Results) -> None:
    """Fit Firth's regression where one step is not enough, and everywhere if it is the test."""
    null, as_test = model.null.firth, model.options.test == "firth"
    assert null is not None
    if not as_test:
        significant = ~(results.log_p[variants] >= math.log(FIRTH_BELOW_P))
        variants = variants[
            significant | (abs(results.beta[variants]) * model.coded_copies > FIRTH_ABOVE_EFFECT)
        ]
    results.estimator[variants] = ESTIMATORS.index("firth")
    if model.options.is_default_test:
        variants = _refit_from_carriers(model, batch, scores, variants, results)
    for part, carriers in scores.carriers(batch, model.design.analysed, variants):
        starts = _one_step_coefficients(model, scores, part) if model.options.is_default_test else None
        fits = fit_firth(null, carriers, np.arange(len(part)), as_test, starts)
        results.beta[part], results.se[part], chi_square = fits.T
        if as_test:
            results.set_p(part, log_two_sided_p(np.sqrt(chi_square), math.inf), "firth")


def _one_step_coefficients(model: TraitModel, scores: Scores, variants: Ints) -> Floats:
    """Return one Newton step for the covariates and the variant. Where that may overshoot, return the null."""
    assert model.null.to_firth is not None
    effect = scores.score[variants] / scores.variance[variants]
    effect = np.where(abs(effect) < _SAFE_START, effect, 0.0)[:, None]
    return np.hstack(
        [-effect * np.einsum("ij,jk->ik", scores.sums[variants, PROJECTION:], model.null.to_firth), effect]
    )


def _refit_from_carriers(
    model: TraitModel, batch: Batch, scores: Scores, variants: Ints, results: Results
) -> Ints:
    """Fit the rare ones with their missing calls as sums. Return those that this leaves."""
    assert model.null.firth is not None and model.null.to_firth is not None
    is_rare = (batch.mean[variants] < SMALL_MEAN) & (scores.inflation[variants] == 1)
    rare = variants[is_rare]
    mean, uncalled = batch.mean[rare, None], scores.uncalled[rare]
    rest: Floats = mean * np.hstack(
        [
            np.einsum("ij,jk->ik", uncalled[:, PROJECTION:], model.null.to_firth),
            mean * uncalled[:, [VARIANCE]],
            uncalled[:, [SCORE]],
        ]
    )
    carriers = batch.carriers(model.design.analysed, rare, with_missing=False)
    fits = fit_rare_firth(model.null.firth, carriers, rest)
    results.beta[rare], results.se[rare] = fits[:, 0], fits[:, 1]
    is_rare[is_rare] = ~np.isnan(fits[:, 0])
    return variants[~is_rare]
