"""The sums that all traits take from one block, against dense products."""

import numpy as np
import pytest

from rarescan.kernels.arrays import VARIANCE
from rarescan.kernels.split_calls import split_calls
from rarescan.kernels.variants.block_sums import single_terms, sum_missing, sum_terms


@pytest.fixture(scope="module")
def block():
    """Rows from empty to full, over enough samples for several tiles."""
    rng = np.random.default_rng(1)
    shares = np.array([0, 0.0005, 0.004, 0.01, 0.2, 1, 0, 0.5])[:, None]
    dosages = (rng.random((8, 3001)) < shares) * rng.integers(1, 9, (8, 3001)) / 4
    missing = rng.random(dosages.shape) < np.array([0, 0.3, 0, 0.005, 0.02, 0, 1, 0.1])[:, None]
    dosages[missing] = 0
    rows, samples = np.nonzero(missing | (dosages > 0))
    codes = np.where(missing, 3, np.ceil(dosages)).astype(np.uint8)[rows, samples]
    indptr = np.searchsorted(rows, np.arange(9))
    calls = split_calls(indptr, samples.astype(np.int32), codes, dosages[rows, samples].astype(np.float32))
    return calls, dosages, missing


@pytest.mark.parametrize("covariates", range(41))
def test_sums_match_dense_products_at_every_width(block, covariates):
    (calls, dosages, missing), rng = block, np.random.default_rng(covariates)
    included = rng.random(dosages.shape[1]) < (0.8 if covariates % 3 else 1)
    analysed = np.where(included, np.cumsum(included) - 1, -1).astype(np.int32)
    terms = rng.normal(size=(included.sum(), 4 + covariates))
    rows, with_missing = np.r_[rng.permutation(8), 4], rng.random(9) < 0.7
    dosages, missing = dosages[rows][:, included], missing[rows][:, included]
    expected = dosages @ terms
    expected[:, VARIANCE] = dosages**2 @ terms[:, VARIANCE]

    carried, uncalled = sum_terms(terms, analysed, calls, rows, with_missing)
    np.testing.assert_allclose(carried, expected, atol=1e-10)
    np.testing.assert_allclose(uncalled, missing @ terms * with_missing[:, None], atol=1e-10)
    singles = sum_missing(single_terms(terms, analysed), calls, rows)
    np.testing.assert_allclose(singles[:, : terms.shape[1]], missing @ terms, atol=1e-3)

    for place in range(len(rows)):
        alone = sum_terms(terms, analysed, calls, rows[[place]], with_missing[[place]])
        np.testing.assert_array_equal(np.vstack(alone), [carried[place], uncalled[place]])
