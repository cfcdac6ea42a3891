"""Missing calls that depend on the trait.

Mean imputation then biases the score of a variant whose frequency differs between ancestries. Imputing
from the covariates instead leaves those samples with an adjusted genotype of zero, as if left out.
"""

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.kernels.arrays import MISSING, PROJECTION, SCORE, VARIANCE, Carriers, Model

_UNEVEN = 2.5
"""The z-score of the uncalled samples' summed residuals, beyond which the mean will not do."""


def impute_uneven(
    model: Model, dispersion: float, carriers: Carriers, variants: Ints, sums: Floats
) -> Carriers:
    """Return `carriers`, with such missing calls of `variants` filled in; the same object if there are none."""
    missing = np.flatnonzero(carriers.copies == MISSING)
    bounds, copies = np.searchsorted(missing, carriers.indptr), None
    for variant in variants[bounds[variants] < bounds[variants + 1]]:
        entries = missing[bounds[variant] : bounds[variant + 1]]
        samples = carriers.samples[entries]
        residuals, weights = model.terms[samples, SCORE], model.terms[samples, VARIANCE]
        if residuals.sum() ** 2 <= _UNEVEN**2 * dispersion * weights.sum():
            continue
        basis = model.basis[samples]
        information = np.eye(basis.shape[1]) - basis.T * weights @ basis
        projection = sums[variant, PROJECTION:] - carriers.mean[variant] * weights @ basis
        copies = carriers.copies.copy() if copies is None else copies
        copies[entries] = basis @ (np.linalg.pinv(information, rtol=1e-8, hermitian=True) @ projection)
    return carriers if copies is None else carriers._replace(copies=copies)
