"""Missing calls that depend on the trait, for the tests that do not permute.

Mean imputation then biases the score of a variant whose frequency differs between ancestries. Imputing
from the covariates instead leaves those samples with an adjusted genotype of zero, as if left out.
The samples that remain also differ from the null model, in their risk or in their spread, and the score's
variance must follow.
"""

import itertools

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.kernels.arrays import CASES, MISSING, PROJECTION, SCORE, VARIANCE, Carriers, Model

_UNEVEN = 2.5
"""The z-score of the uncalled samples' summed residuals, beyond which the mean will not do."""
_UNEVEN_SPREAD = 3.5
"""Likewise for their squared residuals."""


def is_uneven(uncalled: Floats, dispersion: float) -> Flags:
    """Tell which variants need `impute_from_covariates`, given the sums over their missing calls."""
    return uncalled[:, SCORE] ** 2 > _UNEVEN**2 * dispersion * uncalled[:, VARIANCE]


def impute_from_covariates(model: Model, carriers: Carriers, carried: Floats) -> tuple[Floats, Floats]:
    """Fill in the missing calls of `carriers`, which follow each variant's others. `carried` is the others' sums.

    Return the new sums, and (variants, K): how far leaving those samples out moves the null model's coefficients.
    """
    sums, shifts = carried.copy(), np.empty((len(carried), model.basis.shape[1]))
    for variant, (start, stop) in enumerate(itertools.pairwise(carriers.indptr)):
        entries = slice(stop - np.count_nonzero(carriers.copies[start:stop] == MISSING), stop)
        terms, basis = model.terms[carriers.samples[entries]], model.basis[carriers.samples[entries]]
        values, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - basis.T @ terms[:, PROJECTION:])
        estimable = values > 1e-8 * values.max()
        inverse = vectors[:, estimable] / values[estimable] @ vectors[:, estimable].T
        carriers.copies[entries] = basis @ (inverse @ carried[variant, PROJECTION:])
        copies = carriers.copies[entries].astype(float)
        added = copies @ terms
        added[CASES], added[VARIANCE] = 0.0, copies**2 @ terms[:, VARIANCE]
        sums[variant] += added
        shifts[variant] = -inverse @ (terms[:, SCORE] @ basis)
    return sums, shifts


def weight_among_called(carried: Floats, mac: Floats, shifts: Floats) -> Floats:
    """Return the factor by which leaving out the uncalled changes a binary trait's weight at the carriers."""
    before = ((carried[:, CASES] - carried[:, SCORE]) / mac).clip(1e-12, 1 - 1e-12)
    after = before + np.einsum("ij,ij->i", carried[:, PROJECTION:], shifts) / mac
    return np.maximum(after * (1 - after) / (before * (1 - before)), 0.05)


def spread_among_called(squares: Floats, uncalled: Floats, n_uncalled: Ints) -> Floats:
    """Return the called samples' residual variance over that of all, where it clearly differs; elsewhere 1.

    `squares` is the count and the mean of all samples' weighted squared residuals, and their variance in those means.
    """
    samples, mean, variance = squares
    excess = uncalled[:, CASES] / mean - n_uncalled
    clear = excess**2 > _UNEVEN_SPREAD**2 * n_uncalled * variance + 1e-12
    return np.where(clear, np.maximum(1 - excess / np.maximum(samples - n_uncalled, 1), 0.05), 1.0)
