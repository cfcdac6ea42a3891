"""Fits, intervals, limits and refusals of `rarescan epi point-source`."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import optimize, stats

from rarescan.cli import cli
from rarescan.epi import TableOptions, fit_point_source
from rarescan.errors import InputError

CUT = stats.chi2.ppf(0.95, 1) / 2


def fit(data, **options):
    return fit_point_source(
        data, **{"outcome": "y", "distance": "d", "replicates": 0, "starts": 5, **options}
    )


def terms(result):
    return result.table.set_index("term")


def decay(distance, alpha, beta):
    return 1 + alpha * np.exp(-((distance / beta) ** 2))


def matched(sets, size=2, alpha=4.0, seed=0):
    """Sets with one case, and beta = 400."""
    rng = np.random.default_rng(seed)
    distances = rng.uniform(0, 1500, (sets, size))
    cases = np.argmax(np.log(decay(distances, alpha, 400)) + rng.gumbel(size=distances.shape), axis=1)
    is_case = np.arange(size) == cases[:, None]
    return pd.DataFrame(
        {"set": np.repeat(range(sets), size), "d": distances.ravel(), "y": 1 * is_case.ravel()}
    )


def grouped(distances, odds, each=40):
    """People at a few distances, with these odds to the nearest person."""
    cases = np.round(each * (1 - 1 / (1 + np.asarray(odds, float))))
    return pd.DataFrame(
        {"d": np.repeat(distances, each), "y": 1 * (np.arange(each) < cases[:, None]).ravel()}
    )


def pair_likelihood(data, alpha, beta):
    case, control = (decay(data.d[data.y == y].to_numpy(), alpha[..., None], beta[..., None]) for y in (1, 0))
    return np.log(case / (case + control)).sum(axis=-1)


def test_chorley(shared, tmp_path):
    """splancs 2.01-44 tribble, whose decay is exp(-b d^2); standard errors from the observed information."""
    path = shared / "data/epi/chorley.csv"
    arguments = ["epi", "point-source", str(path), "--outcome", "cc", "--distance", "dist_km"]
    run = CliRunner().invoke(cli, [*arguments, "--out", str(tmp_path / "fit.tsv")])
    assert run.exit_code == 0
    assert "Log likelihood -219.214, AIC 444.43. Without sources -223.541" in run.stdout
    assert "alpha is an extrapolation" in run.stdout
    table = pd.read_csv(tmp_path / "fit.tsv", sep="\t")
    assert list(table) == ["term", "estimate", "se", "lower", "upper", "p", "scale"]
    alpha, beta, rho = table.itertuples()
    assert (alpha.term, beta.term) == ("alpha", "beta")
    found = [alpha.estimate, beta.estimate**-2, rho.estimate]
    np.testing.assert_allclose(found, [33.747306, 1.1022255, 0.055323563], rtol=1e-5)
    found = [alpha.se, 2 * beta.se / beta.estimate**3, rho.se * rho.estimate]
    np.testing.assert_allclose(found, [54.323627, 0.96809482, 0.007834761], rtol=1e-3)
    assert 0.005 < alpha.p < 0.05
    assert np.isnan(beta.p)

    data = pd.read_csv(path)

    def deficit(alpha, beta, log_rho):
        odds = np.exp(log_rho) * decay(data.dist_km.to_numpy(), alpha, beta)
        return -219.2143 - np.sum(data.cc.to_numpy() * np.log(odds) - np.log1p(odds))

    for end in alpha.lower, alpha.upper:
        lowest = optimize.minimize(lambda x, end=end: deficit(end, np.exp(x[0]), x[1]), [-0.5, -3])
        assert lowest.fun == pytest.approx(CUT, abs=1e-3)
    for end in beta.lower, beta.upper:
        lowest = optimize.minimize(lambda x, end=end: deficit(np.exp(x[0]), end, x[1]), [4, -3])
        assert lowest.fun == pytest.approx(CUT, abs=1e-3)


@pytest.mark.parametrize("method", ["profile", "irls"])
def test_southlancs_has_no_finite_estimate(shared, method):
    result = fit(shared / "data/epi/southlancs.csv", outcome="cc", distance="dist_km", method=method)
    assert not result.converged
    assert "no finite estimate" in result.warnings[0]
    assert "nearest 3" in result.warnings[0]
    assert result.table[["estimate", "se", "lower", "upper"]].isna().all(axis=None)
    # In the limit the three nearest cases are certain, and the other 54 of 971 share one risk.
    assert result.log_likelihood == pytest.approx(54 * np.log(54 / 971) + 917 * np.log(917 / 971), abs=1e-5)


STEPS = np.arange(1.0, 7)


@pytest.mark.parametrize(
    ("distances", "odds", "cause"),
    [
        (STEPS, [np.inf, 3, 0.5, 1, 1, 1], "towards a step in the odds at distance 2 "),
        (STEPS, [3, 0.8, 1, 1, 1, 1], "towards a step in the odds at distance 1 "),
        (STEPS - 1, [0.3, 1.2, 1, 1, 1, 1], "only the people at distance 0"),
        (STEPS, 4 * np.exp(-((STEPS / 4.5) ** 4)), "alpha grows, because the odds do not level off"),
        (STEPS, 0.2 + STEPS**4 / 300, "alpha nears -1 and beta grows"),
        (STEPS - 1, [0, 0.25, 0.7, 0.9, 1, 1], "boundary alpha = -1"),
        (STEPS, np.ones(6), "no curve fits better"),
    ],
)
def test_each_limit_is_named(distances, odds, cause):
    result = fit(grouped(distances, odds))
    assert not result.converged
    assert cause in result.warnings[0]
    assert result.table["estimate"].isna().all()
    assert result.curves([1])["odds_ratio"].isna().all()


def test_profile_intervals_and_band_match_a_grid():
    data = matched(120)
    result = fit(data, strata="set")
    alpha, beta = np.meshgrid(np.geomspace(0.5, 60, 130), np.geomspace(120, 1200, 130))
    heights = pair_likelihood(data, alpha, beta)
    assert 0 <= result.log_likelihood - heights.max() < 0.01
    inside = heights >= result.log_likelihood - CUT
    limits = [[each[inside].min(), each[inside].max()] for each in (alpha, beta)]
    np.testing.assert_allclose(result.table[["lower", "upper"]], limits, rtol=0.04)
    curves = decay(np.array([[100], [400], [800]]), alpha[inside], beta[inside])
    band = result.curves([100, 400, 800])
    np.testing.assert_allclose(band[["lower", "upper"]].T, [curves.min(1), curves.max(1)], rtol=0.03)


def test_weak_evidence_leaves_the_intervals_open():
    result = fit(grouped(STEPS, [1.5, 1.35, 1.2, 1.1, 1, 1]))
    assert result.converged
    assert result.table[["lower", "upper"]][:2].to_numpy().tolist() == [[-1, np.inf], [0, np.inf]]
    assert "do not bound" in result.warnings[0]


def test_least_squares_is_the_papers_for_pairs_and_consistent_for_larger_sets():
    data = matched(150)
    case, control = (data.d[data.y == y].to_numpy() for y in (1, 0))
    theirs = optimize.least_squares(
        lambda x: 1 / (1 + decay(case, *np.exp(x)) / decay(control, *np.exp(x))),
        [1, 6],
        ftol=1e-14,
        xtol=1e-14,
    )
    table = fit(data, strata="set", method="irls").table
    np.testing.assert_allclose(table["estimate"], np.exp(theirs.x), rtol=1e-4)
    bread = np.linalg.inv(theirs.jac.T @ theirs.jac)
    sandwich = bread @ (theirs.jac.T * theirs.fun**2) @ theirs.jac @ bread
    np.testing.assert_allclose(table["se"] / table["estimate"], np.sqrt(np.diag(sandwich)), rtol=1e-3)
    table = fit(matched(800, size=4), strata="set", method="irls").table
    assert (np.abs(table["estimate"] - [4, 400]) < 2.5 * table["se"]).all()


def test_units_change_nothing():
    """Every method starts from the same bits: see test_the_sampler_gets_the_same_bits_in_any_unit."""
    data = matched(60)
    metres, miles = (fit(data.assign(d=data.d / unit), strata="set", replicates=99) for unit in (1, 1609.344))
    numbers = ["estimate", "se", "lower", "upper"]
    rescaled = miles.table[numbers].mul([1, 1609.344], axis=0)
    np.testing.assert_allclose(metres.table[numbers], rescaled, rtol=1e-9)
    assert metres.p == miles.p == 0.01


def test_a_level_without_cases_leaves_the_other_terms():
    data = grouped(STEPS, decay(STEPS, 5, 2.5) / 2).assign(ward="a")
    extra = pd.DataFrame({"d": STEPS, "y": 0, "ward": "b"})
    whole = fit(pd.concat([data, extra]), covariates="ward")
    assert whole.converged
    assert any("No finite estimate for ward=b" in warning for warning in whole.warnings)
    assert terms(whole).loc["ward=b", ["estimate", "se", "p"]].isna().all()
    numbers = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(whole.table[numbers][:3], fit(data).table[numbers], rtol=1e-3)


def test_two_sources_and_one_that_runs_off():
    road = np.tile(STEPS, 4)
    mill = np.repeat([1.0, 3, 5, 7], 6)
    data = grouped(
        road, decay(road, 5, 2.5) * np.where(mill == 1, 3, np.where(mill == 3, 0.8, 1)) / 2, each=25
    )
    result = fit(data.assign(mill=np.repeat(mill, 25)), distance=["d", "mill"], method="ml", replicates=19)
    table = terms(result)
    assert result.converged
    assert table.loc[["alpha[d]", "beta[d]"], "estimate"].tolist() == pytest.approx([5, 2.5], rel=0.15)
    assert table.loc[["alpha[mill]", "beta[mill]"], "estimate"].isna().all()
    assert table["p"].dropna().to_dict() == {"(Any source)": 0.05}


@pytest.fixture(scope="module")
def graded():
    """Counts in proportion to those of the homogeneous model with alpha = 2 and beta = 3."""
    odds = np.vander(0.6 * decay(STEPS, 2, 3), 3, increasing=True)
    counts = np.round(70 * odds / odds.sum(axis=1, keepdims=True)).astype(int).ravel()
    grades = np.repeat(np.tile([0, 1, 2], 6), counts)
    words = np.array(["well", "mild", "bad"])[grades]
    return pd.DataFrame({"d": np.repeat(np.repeat(STEPS, 3), counts), "grade": 5 * grades, "y": words})


def test_categories_keep_the_order_given(graded):
    order = ["well", "Mild", "bad"]
    shared_curve = fit(graded, model="homogeneous", categories=order, method="ml")
    assert shared_curve.table["estimate"].tolist() == pytest.approx([2, 3, 0.6, 0.6], rel=0.06)
    numbered = fit(graded, outcome="grade", model="homogeneous", method="ml")
    assert numbered.table["estimate"].equals(shared_curve.table["estimate"])
    assert list(numbered.table["term"][2:]) == ["(Intercept)[5 vs 0]", "(Intercept)[10 vs 5]"]
    result = fit(graded, model="adjacent", categories=order, method="ml")
    adjacent = terms(result)["estimate"]
    marked = {line.get_label(): len(line.get_xdata()) for line in result.plot().axes[1].lines}
    assert [marked["Cases"], marked["Reference group"]] == graded.y.value_counts()[["bad", "mild"]].tolist()
    assert adjacent[["alpha[mild vs well]", "alpha[bad vs mild]"]].tolist() == pytest.approx([2, 2], rel=0.2)


def test_matched_polychotomous_fit_is_a_binary_fit_for_each_category():
    first, second = matched(60, seed=1), matched(60, alpha=8, seed=2)
    both = pd.concat([first, second.assign(y=2 * second.y, set=second.set + 60), first[:1].assign(set=500)])
    result = fit(both, strata="set", model="polychotomous", method="ml")
    apart = pd.concat([fit(part, strata="set", method="ml").table for part in (first, second)])
    np.testing.assert_allclose(result.table[["estimate", "se"]], apart[["estimate", "se"]], rtol=1e-4)
    assert result.warnings[0].startswith("1 of 121 matched sets (1 rows) have one outcome")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {}, "3 values .* use `model='polychotomous'`"),
        ({}, {"model": "adjacent"}, "give the order of 'bad', 'mild', 'well' with `categories`"),
        ({}, {"model": "adjacent", "categories": ["well", "bad"]}, "must name each of"),
        ({}, {"model": "adjacent", "table_options": TableOptions(case="bad")}, "`case` is for a binary"),
        ({}, {"categories": ["well", "bad"]}, "`categories` needs `model="),
        ({"y": [0, 1]}, {"model": "adjacent"}, "use `model='binary'`"),
        ({"y": [0, 1, 2], "d": [1, 2, None]}, {"model": "adjacent"}, "in the category '2'"),
        ({"y": [0, 1], "d": [1, -2, 3]}, {}, "column 'd': a distance cannot be negative"),
        ({"y": [0, 1], "d": [1, 2]}, {}, "three different distances"),
        ({"y": [0, 1], "d": [1, 2, 3], "e": [2, 4, 6]}, {"distance": ["d", "e"]}, "cannot be told apart"),
        ({"y": [0, 1], "s": [0, 1]}, {"strata": "s"}, "no matched set holds both"),
        ({"y": [0, 1], "d": [1, 2, 3], "s": [0, 1, 2]}, {"strata": "s"}, "same throughout each matched set"),
        ({"y": [0, 1], "x": [3, 5]}, {"covariates": "x"}, "predict y exactly"),
        ({"y": [0, 1, 2], "s": [0]}, {"strata": "s", "model": "adjacent"}, "too many cases for the exact"),
        ({}, {"beta_prior": (1, 1)}, "a prior needs `method='mcmc'`"),
        ({}, {"method": "mcmc", "beta_max": 3}, "`beta_max` needs `prior='uniform'`"),
        ({}, {"method": "mcmc", "alpha_prior": (-1, 1)}, "mean above -1"),
    ],
)
def test_refusals(graded, changes, options, message):
    data = graded.assign(**{name: np.resize(values, len(graded)) for name, values in changes.items()})
    with pytest.raises(InputError, match=message):
        fit(data, **options)


def roadside_pairs(seed, count, curves):
    """Return pairs, and each pair's log odds that its case is the case, as a function of every u and v."""
    rng, distances = np.random.default_rng(seed), []
    for near, rate in [(0.15, 0.003), (0.2, 0.005)][: len(curves)]:
        close = rng.random(2 * count) < near
        drawn = np.where(close, rng.uniform(0, 500, 2 * count), rng.gamma(3, 1 / rate, 2 * count))
        distances.append(drawn.reshape(count, 2).round())

    def log_odds(theta):
        shapes = np.exp(np.reshape(theta, (-1, 2)))
        return sum(np.log(decay(d, a - 1, b)) for d, (a, b) in zip(distances, shapes, strict=True))

    truth = log_odds(np.log(np.add(curves, [1, 0])))
    is_case = np.arange(2) == np.argmax(truth + rng.gumbel(size=truth.shape), axis=1)[:, None]
    data = pd.DataFrame({"set": np.arange(2 * count) // 2, "y": 1 * is_case.ravel()})
    data = data.assign(**{f"d{index}": d.ravel() for index, d in enumerate(distances)})
    return data, lambda theta: np.sum(log_odds(theta) * (2 * is_case - 1), axis=1)


def test_a_profile_limit_is_not_left_on_a_lower_branch_of_the_other_source():
    data, margins = roadside_pairs(0, 400, [(1.5, 500), (1.5, 300)])
    result = fit(data, distance=["d0", "d1"], strata="set", starts=12)
    u = np.log1p(result.table["lower"][0])
    best = optimize.minimize(lambda rest: np.logaddexp(0, -margins([u, *rest])).sum(), [6.2, 1, 5.6])
    assert result.log_likelihood + best.fun == pytest.approx(CUT, abs=2e-3)


@pytest.mark.parametrize(("seed", "alpha"), [(31, 2), (32, -0.6)])
def test_least_squares_finds_its_own_minimum_away_from_the_likelihoods(seed, alpha):
    data, margins = roadside_pairs(seed, 150, [(alpha, 400)])
    estimates = fit(data, distance="d0", strata="set", method="irls", starts=12).table["estimate"]
    runs = [
        optimize.minimize(lambda theta: np.sum(stats.logistic.sf(margins(theta)) ** 2), [np.log1p(alpha), v])
        for v in (5.3, 6, 6.5)
    ]
    assert np.log(estimates + np.array([1, 0])).tolist() == pytest.approx(
        min(runs, key=lambda run: run.fun).x, abs=2e-3
    )
