"""The likelihoods against enumeration and statsmodels, and the Monte Carlo test against exact answers."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from rarescan.epi import fit_point_source
from rarescan.epi.point_source.model import Derivatives, DistanceOddsModel
from rarescan.epi.point_source.monte_carlo import grid, monte_carlo_test, statistics
from rarescan.epi.point_source.newton import maximize
from rarescan.epi.point_source.search import fit_null

KINDS = ["binary", "polychotomous", "adjacent", "homogeneous"]
# One case, several cases, no control, and sets that are padded to share a group.
SETS = [
    [1, 0],
    [0, 2, 0],
    [0, 0, 0, 1, 0],
    [1, 0, 0, 0],
    [1, 1, 0, 0],
    [2, 0, 1, 1, 0],
    [1, 0, 1, 0, 1],
    [2, 0, 1, 1],
]


def small_model(kind, matched):
    rng = np.random.default_rng(1)
    sets = SETS + [[1, 2, 2]] * (kind != "binary")
    labels = np.minimum(np.concatenate(sets), 1 if kind == "binary" else 2)
    order = rng.permutation(len(labels))
    set_of = np.repeat(np.arange(len(sets)), list(map(len, sets)))[order]
    distances, covariates = rng.uniform(0, 2, (2, len(labels))), rng.normal(size=(2, len(labels)))
    model = DistanceOddsModel(labels[order], distances, covariates, set_of if matched else None, kind)
    return model, rng.normal(0, 0.6, model.size)


def plain_odds(model, kind, theta):
    """Equations 2.2, 2.4 and 2.7 of Li (2013): a row for each category, controls first."""
    coefficients = theta[: model.coefficients].reshape(-1, 2)
    alpha, beta = np.expm1(theta[model.u]).reshape(-1, 2), np.exp(theta[model.v]).reshape(-1, 2)
    odds = [np.ones(len(model.labels))]
    for step, slopes in enumerate(coefficients):
        own = 0 if kind == "homogeneous" else step
        decays = 1 + alpha[own, :, None] * np.exp(-((model.distances[:2] / beta[own, :, None]) ** 2))
        decays /= (
            1 + alpha[own, :, None] * np.exp(-((model.far[:2] / beta[own]) ** 2))[:, None]
        )  # Part of rho.
        odds.append(
            np.exp(slopes @ model.covariates) * decays.prod(0) * odds[0 if kind == "polychotomous" else -1]
        )
    return np.array(odds)


def arrangements(odds, labels, members):
    """The chance of each way to deal out a set's outcomes."""
    weights = {deal: odds[deal, members].prod() for deal in set(itertools.permutations(labels[members]))}
    return {deal: weight / sum(weights.values()) for deal, weight in weights.items()}


@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_likelihood_and_derivatives(kind, matched):
    model, theta = small_model(kind, matched)
    odds, labels = plain_odds(model, kind, theta), model.labels
    if matched:
        sets = [np.flatnonzero(model.sets == each) for each in range(model.sets.max() + 1)]
        chances = [arrangements(odds, labels, members)[tuple(labels[members])] for members in sets]
    else:
        chances = odds[labels, np.arange(len(labels))] / odds.sum(0)
    value, gradient, information = (each[0] for each in model.derivatives(theta[None]))
    assert value == pytest.approx(np.log(chances).sum(), abs=1e-10)
    steps = 1e-5 * np.eye(model.size)
    slopes = (model.log_likelihood(theta + steps) - model.log_likelihood(theta - steps)) / 2e-5
    bends = (model.derivatives(theta - steps).gradient - model.derivatives(theta + steps).gradient) / 2e-5
    np.testing.assert_allclose(gradient, slopes, atol=1e-7)
    np.testing.assert_allclose(information, bends, atol=1e-7)
    np.testing.assert_allclose(np.hstack(model.value_and_gradient(theta)), [value, *gradient], atol=1e-10)


@pytest.mark.parametrize("matched", [False, True])
def test_draws_follow_the_model(matched):
    model, theta = small_model("adjacent", matched)
    odds = plain_odds(model, "adjacent", theta)
    drawn = model.outcomes.draw(np.log(odds[1:]), 4000, np.random.default_rng(2))
    for index in range(len(SETS) + 1):
        members = np.flatnonzero(model.sets == index) if matched else [index]
        shares = {(k,): share for k, share in enumerate(odds[:, index] / odds[:, index].sum())}
        shares = arrangements(odds, model.labels, members) if matched else shares
        counts = np.array([(drawn[:, members] == deal).all(axis=1).sum() for deal in shares])
        assert counts.sum() == len(drawn)
        below = stats.binom.cdf(counts, len(drawn), list(shares.values()))
        above = stats.binom.sf(counts - 1, len(drawn), list(shares.values()))
        assert min(below.min(), above.min()) > 1e-5


def test_infert(shared):
    """survival 3.5-3, clogit(case ~ spontaneous + induced + strata(stratum))."""
    data = pd.read_csv(shared / "data/epi/infert.csv")
    data["km"] = np.random.default_rng(0).uniform(0, 5, len(data))
    result = fit_point_source(
        data,
        outcome="case",
        distance="km",
        strata="stratum",
        covariates=["spontaneous", "age", "induced"],
        method="ml",
        replicates=0,
    )
    assert result.null_log_likelihood == pytest.approx(-64.202237, abs=1e-6)
    np.testing.assert_allclose(np.log(result.null_table["estimate"]), [1.9858755, 1.4090116], rtol=1e-5)
    np.testing.assert_allclose(result.null_table["se"], [0.35244354, 0.36071244], rtol=1e-5)
    assert "Dropped as constant or collinear within the matched sets: age." in result.warnings


def test_null_fits_match_statsmodels():
    from statsmodels.discrete.conditional_models import ConditionalLogit
    from statsmodels.discrete.discrete_model import MNLogit

    rng = np.random.default_rng(3)
    x, sets, distances = rng.normal(size=(2, 120)), np.arange(120) % 8, rng.random((1, 120))
    labels = np.digitize(x[0] + rng.logistic(size=120), [0, 1.5])
    theirs = ConditionalLogit(np.sign(labels), x.T, groups=sets)
    ours = fit_null(DistanceOddsModel(np.sign(labels), distances, x, sets, "binary"))
    assert ours.value[0] == pytest.approx(theirs.loglike(ours.points[0]), abs=1e-9)
    np.testing.assert_allclose(theirs.score(ours.points[0]), 0, atol=1e-4)

    x[1] = 1
    theirs = MNLogit(labels, x.T).fit(disp=False)
    nominal, ordered = (
        fit_null(DistanceOddsModel(labels, distances, x, None, kind))
        for kind in ("polychotomous", "adjacent")
    )
    np.testing.assert_allclose(nominal.points.reshape(2, 2), theirs.params.T, atol=1e-5)
    np.testing.assert_allclose(np.linalg.inv(nominal.information[0]), theirs.cov_params(), atol=1e-5)
    np.testing.assert_allclose(ordered.points.reshape(2, 2).cumsum(0), theirs.params.T, atol=1e-5)


def test_monte_carlo_p_is_that_of_all_arrangements():
    rng = np.random.default_rng(4)
    distances = rng.uniform(0, 2, (8, 2))
    distances[:6].sort(axis=1)
    model = DistanceOddsModel(
        np.tile([1, 0], 8), distances.reshape(1, -1), np.empty((0, 16)), np.arange(16) // 2, "binary"
    )
    u, v = grid(distances.ravel())
    odds = 1 + np.expm1(u) * np.exp(-((distances[..., None] / np.exp(v)) ** 2))
    logs = np.log(2 * odds / odds.sum(axis=1, keepdims=True))
    ratios = np.array(
        [2 * logs[range(8), cases].sum(0).max() for cases in itertools.product([0, 1], repeat=8)]
    )
    exact = np.mean(ratios >= ratios[0] - 1e-9)
    test = monte_carlo_test(model, fit_null(model), 9999, 0)
    assert test.exact
    assert test.statistic == pytest.approx(ratios[0], abs=1e-8)
    assert abs(np.log(test.p / exact)) < 3 / np.sqrt(9999 * exact)


@pytest.mark.parametrize("permuted", [True, False])
def test_replicates_score_as_if_they_were_the_data(permuted):
    rng = np.random.default_rng(5)
    distances = rng.gamma(3, 1 / 3, (1, 150))
    covariate = np.arange(150) % 2 if permuted else distances[0] - 1 + rng.normal(0, 0.7, 150)
    x = np.array([np.ones(150), covariate])
    labels = (rng.random((4, 150)) < special.expit(-0.5 + 0.5 * covariate)).astype(np.int8)
    if permuted:
        labels[1:] = [rng.permuted(labels[0].reshape(-1, 2), axis=0).ravel() for _ in range(3)]
    models = [DistanceOddsModel(row.astype(np.intp), distances, x, None, "binary") for row in labels]
    together = statistics(models[0], fit_null(models[0]), labels)
    alone = [
        statistics(model, fit_null(model), row[None])[0] for model, row in zip(models, labels, strict=True)
    ]
    np.testing.assert_allclose(
        together, alone, **({"atol": 1e-7} if permuted else {"rtol": 0.05, "atol": 0.05})
    )
    assert monte_carlo_test(models[0], fit_null(models[0]), 9, 0).exact == permuted


def test_newton_leaves_a_saddle_and_keeps_held_parameters():
    def objective(points, _):
        x, y = points.T
        information = np.einsum("pb,pq->bpq", [12 * x**2 - 4, 2 + 0 * y], np.eye(2))
        return Derivatives(
            -((x**2 - 1) ** 2) - y**2, np.column_stack([4 * x - 4 * x**3, -2 * y]), information
        )

    peaks = maximize(
        objective, np.array([[0.01, 9], [-7, 3]]), held=np.array([[False, False], [False, True]])
    )
    np.testing.assert_allclose(np.abs(peaks.points), [[1, 0], [1, 3]], atol=1e-4)
    assert peaks.stationary.all()
