"""Describing a quantitative trait's residuals for the saddlepoint tail of `kernels.variants.residual_tails`."""

import numpy as np

from rarescan.array_types import Floats
from rarescan.kernels.arrays import SCORE
from rarescan.kernels.variants.residual_tails import ResidualShapes
from rarescan.model.null_model import NullModel
from rarescan.model.variances import Variances

_POINTS = 256


def describe_residuals(null: NullModel, variances: Variances | None, mean_square: float) -> ResidualShapes:
    """Without `variances`, all samples are one class. `mean_square` is the weighted one that the test assumes."""
    scores = null.arrays.terms[:, SCORE]
    classes = np.zeros(len(scores), np.int32) if variances is None else variances.classes
    sizes = np.bincount(classes).astype(float)
    units = np.sqrt(np.bincount(classes, null.weights) / sizes * mean_square)
    relative = np.ones(len(scores))
    if variances is not None and not variances.weighted:
        relative = variances.deviations**2
        relative /= (np.bincount(classes, relative) / sizes)[classes]

    cumulants, points, log_shares = [], [], []
    for label, unit in enumerate(units):
        standard = scores[classes == label] / unit
        standard -= standard.mean()
        squares = standard * standard
        second = squares.mean()
        cumulants.append(
            [second, squares @ standard / len(squares), squares @ squares / len(squares) - 3 * second**2]
        )
        own_points, shares = _binned(standard)
        points.append(own_points)
        log_shares.append(np.log(shares))
    bounds = np.cumsum([0, *map(len, points)], dtype=np.int32)
    return ResidualShapes(
        classes,
        relative,
        sizes,
        units,
        np.array(cumulants),
        bounds,
        np.concatenate(points),
        np.concatenate(log_shares),
    )


def _binned(standard: Floats) -> tuple[Floats, Floats]:
    """Return the bins' means and shares. Bins widen away from zero, so that no outlier is blurred, nor the bulk."""
    spaced = np.arcsinh(standard)
    bins = np.rint((spaced - spaced.min()) * (_POINTS / (np.ptp(spaced) or 1.0))).astype(np.intp)
    sizes = np.bincount(bins)
    return np.bincount(bins, standard)[sizes > 0] / sizes[sizes > 0], sizes[sizes > 0] / len(standard)
