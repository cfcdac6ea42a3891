import numpy as np
import pytest
from gene_oracles import imhof_p
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from rarescan.kernels.genes.mixtures import mixture_tails
from rarescan.scan.genes.acat import cauchy_combination
from rarescan.scan.genes.skat import RHOS, Covariance, skat_o


def log_tail(weights, freedom, q):
    return mixture_tails(np.array([weights], float), np.array(freedom, float), np.array([q], float))[0, 0]


@pytest.mark.parametrize("freedom", [1, 2, 7.5, 300, 1e5])
@pytest.mark.parametrize("p", [1 - 1e-9, 0.99, 0.6, 0.4, 1e-3, 1e-30, 1e-250])
def test_one_weight_is_a_chi_square(freedom, p):
    assert log_tail([3], [freedom], 3 * stats.chi2.isf(p, freedom)) == pytest.approx(np.log(p), abs=1e-5)


@pytest.mark.parametrize("q", [0.1, 9, 200, 1e5, 1e8])
def test_a_sum_of_exponentials_however_far_out(q):
    weights = np.array([4.0, 1.5, 0.2])
    factors = [np.prod([own / (own - other) for other in weights if other != own]) for own in weights]
    assert log_tail(weights, [2, 2, 2], q) == pytest.approx(
        special.logsumexp(-q / weights / 2, b=factors), abs=1e-5
    )


@settings(max_examples=25)
@given(st.lists(st.floats(1e-4, 1), min_size=1, max_size=30), st.floats(0.05, 5))
def test_any_weights_match_imhof(weights, times_mean):
    q = times_mean * sum(weights)
    assert np.exp(log_tail(weights, [1] * len(weights), q)) == pytest.approx(
        imhof_p(np.array(weights), q), abs=3e-6
    )


@pytest.mark.parametrize(("size", "linkage"), [(2, 0.0), (3, 0.97), (12, 0.3)])
def test_skat_o_matches_simulation_of_its_smallest_p(size, linkage):
    rng = np.random.default_rng(size)
    scale = rng.uniform(0.5, 3, size)
    matrix = (linkage + (1 - linkage) * np.eye(size)) * np.outer(scale, scale)
    root = np.linalg.cholesky(matrix)
    scores = rng.standard_normal((300_000, size)) @ root.T
    statistics = np.outer(1 - RHOS, (scores**2).sum(axis=1)) + np.outer(RHOS, scores.sum(axis=1) ** 2)
    smallest = (1 - statistics.argsort(axis=1).argsort(axis=1) / len(scores)).min(axis=0)
    order = smallest.argsort()
    for level in (0.01, 0.1, 0.6):
        own = scores[order[int(level * len(scores))]]
        _, log_p, _ = skat_o(Covariance(matrix, np.ones(size)), own @ own, own.sum() / matrix.sum() ** 0.5)
        assert log_p == pytest.approx(np.log(level), abs=0.08)


@pytest.mark.parametrize("scores", [[0.0, 0.0, 0.0], [1e-9, 0, 0], [300, -300, 0], [300, 300, 300]])
def test_skat_o_at_the_extremes(scores):
    own = np.array(scores, float)
    skat_log_p, log_p, _ = skat_o(Covariance(np.eye(3), np.ones(3)), own @ own, own.sum() / 3**0.5)
    assert -np.inf < log_p <= min(skat_log_p + np.log(len(RHOS)), 0) + 1e-9


def test_cauchy_combination():
    p, weights = np.array([0.3, 0.002, 0.8]), np.array([1.0, 2, 5])
    expected = stats.cauchy.logsf(np.average(np.tan((0.5 - p) * np.pi), weights=weights))
    assert cauchy_combination(np.log(p), weights) == pytest.approx(expected)
    assert cauchy_combination(np.array([-5000.0, 0, 0, 0]), np.ones(4)) == pytest.approx(-5000 + np.log(4))
    assert np.exp(cauchy_combination(np.log([1e-5, 1]), np.ones(2))) == pytest.approx(2e-5, rel=0.01)
    assert cauchy_combination(np.zeros(3), np.ones(3)) == 0
    assert np.isnan(cauchy_combination(np.array([np.nan, -1]), np.ones(2)))
