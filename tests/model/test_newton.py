"""The shared Newton loop, driven by a plain logistic regression."""

import subprocess
import sys

import numpy as np
import statsmodels.api as sm
from scipy import special

from rarescan.model.newton import Step, maximize


def climb_logistic(design, outcome, start=None, **settings):
    def evaluate(beta):
        predictor = design @ beta
        return outcome @ predictor - np.logaddexp(0, predictor).sum(), special.expit(predictor)

    def newton_step(beta, risk):
        covariance = np.linalg.inv(design.T * (risk * (1 - risk)) @ design)
        score = (outcome - risk) @ design
        change = covariance @ score
        return Step(change, score @ change, covariance, allowed_fall=1e-10, drift=abs(design @ change))

    start = np.zeros(design.shape[1]) if start is None else start
    return maximize(evaluate, newton_step, start, **{"tolerance": 1e-16, "max_steps": 100, **settings})


def simulate():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(300), rng.normal(size=300), np.arange(300) < 40])
    return design, (rng.random(300) < special.expit(design @ [-0.5, 1, 0.5])).astype(float)


def test_halving_reaches_the_maximum_from_a_start_where_full_steps_overshoot():
    design, outcome = simulate()
    expected = sm.Logit(outcome, design).fit(disp=False)
    far = np.array([6.0, 0, 0])
    first_step = climb_logistic(design, outcome, far, max_steps=1).last_step
    assert expected.model.loglike(far + first_step.change) < expected.model.loglike(far)

    ascent = climb_logistic(design, outcome, far)
    assert (ascent.status, ascent.separated) == ("converged", None)
    np.testing.assert_allclose(ascent.position + ascent.last_step.change, expected.params, rtol=1e-8)
    np.testing.assert_allclose(ascent.last_step.curvature, expected.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(ascent.value, expected.llf)


def test_separated_rows_are_named_and_the_other_coefficients_are_those_without_them():
    design, outcome = simulate()
    outcome[:40] = 0
    ascent = climb_logistic(design, outcome)
    assert ascent.status == "separation"
    assert np.flatnonzero(ascent.separated).tolist() == list(range(40))
    expected = sm.Logit(outcome[40:], design[40:, :2]).fit(disp=False)
    np.testing.assert_allclose(ascent.position[:2], expected.params, atol=1e-5)


def test_a_climb_that_runs_out_of_steps_or_diverges_has_not_converged():
    design, outcome = simulate()
    one_step = climb_logistic(design, outcome, max_steps=1)
    diverged = climb_logistic(design, outcome, diverged=lambda beta: beta[1] > 0.1)
    assert one_step.status == diverged.status == "not converged"
    np.testing.assert_array_equal(diverged.position, one_step.position)


def test_import_loads_no_heavy_library():
    code = "import sys, rarescan.model.newton; print({'scipy', 'pandas', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
