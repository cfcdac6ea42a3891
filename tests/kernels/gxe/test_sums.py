"""The sparse and the dense route to the interaction sums, against their definition."""

import numpy as np
import pytest
from gxe_oracles import random_sums_input
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from rarescan.kernels.gxe.inference import wald_log_p, wald_statistic
from rarescan.scan.gxe.sums import Sums


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    count=st.sampled_from([7, 511, 513, 2049, 4100]),
    size=st.integers(2, 6),
    codes=st.integers(1, 2),
    sparse=st.booleans(),
)
def test_sums_equal_their_definition(count, size, codes, sparse):
    samples, carriers, coding, solution, columns = random_sums_input(count, size, codes)
    variants, sums = np.array([0, 1, 3, 4]), Sums(samples, "cpu", sparse=sparse, sandwich=True)
    products, meat = (
        sums.products(carriers, coding, variants),
        sums.meat(carriers, coding, solution, variants),
    )
    for index, variant in enumerate(variants):
        x = columns[variant]
        weighted = x.T * samples.weights
        expected = np.column_stack([weighted @ samples.basis, x.T @ samples.residuals])
        np.testing.assert_allclose(products[index, :, : size + 1], expected, atol=1e-9)
        np.testing.assert_allclose(np.tril(products[index, :, size + 1 :] - weighted @ x), 0, atol=1e-9)
        z = x - samples.basis @ solution.projections[variant, :, : 2 * codes]
        for model, used in enumerate([slice(None), slice(1, None, 2)]):
            residuals = samples.residuals - z @ solution.effects[variant, model, : 2 * codes]
            scores = (np.column_stack([samples.basis[:, -1], z]) * residuals[:, None])[:, used]
            np.testing.assert_allclose(
                meat[index, model, used, used], scores.T @ scores, rtol=1e-9, atol=1e-8
            )


@pytest.mark.parametrize("terms", [1, 2, 4])
def test_wald_tails_match_scipy_and_never_underflow(terms):
    statistic = np.array([0.0, 0.3, 8.0, 60.0, 900.0, np.nan])
    np.testing.assert_allclose(
        wald_log_p(statistic, terms, np.inf), stats.chi2.logsf(statistic, terms), rtol=1e-9
    )
    freedom = np.array([4.0, 4.0, 30.0, 5000.0, 99.0, 10.0])
    np.testing.assert_allclose(
        wald_log_p(statistic, terms, freedom), stats.f.logsf(statistic / terms, terms, freedom), rtol=1e-9
    )
    assert wald_log_p(np.array([1e5]), terms, np.inf)[0] == pytest.approx(-5e4, rel=1e-3)


def test_a_degenerate_covariance_gives_no_statistic():
    covariance = np.array([np.eye(2), np.ones((2, 2)), np.zeros((2, 2)), np.full((2, 2), np.nan)])
    np.testing.assert_array_equal(wald_statistic(np.ones((4, 2)), covariance), [2, np.nan, np.nan, np.nan])
