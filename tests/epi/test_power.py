"""Power by simulation, against the fitted models, normal theory and Delaney (2015)."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

from rarescan.cli import cli
from rarescan.epi import simulate_power
from rarescan.epi.interaction.delaney import TESTS, run_tests
from rarescan.epi.interaction.options import Options
from rarescan.epi.interaction.study import Study
from rarescan.epi.power.designs import make_design
from rarescan.epi.power.statistics import p_values
from rarescan.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FIGURE_3 = {"baseline_risk": 0.05, "risk_ratios": (2.75, 2.25)}


def test_closed_forms_equal_the_fitted_models():
    random = np.random.default_rng(0)
    totals = random.integers(15, 400, (8, 4))
    cases = random.binomial(totals, random.uniform(0.05, 0.6, (8, 4))).astype(float)
    cases[0, 0], cases[1, 3], totals = 0, totals[1, 3], totals.astype(float)
    studies = [Study(np.arange(4), np.empty((4, 0)), *table) for table in zip(cases, totals, strict=True)]
    expected = np.array([run_tests(study, Options())["p"] for study in studies])
    found = np.column_stack([p_values(test, cases, totals) for test in TESTS])
    np.testing.assert_allclose(np.log(found), np.log(expected), rtol=1e-4, atol=1e-6)


def test_power_passes_80_percent_near_a_reri_of_1_25():
    tests = ["ic-linear-risk", "reri-log-binomial-lr", "reri-poisson-lr"]
    table = simulate_power(**FIGURE_3, kappa=[2, 1.75], n=4000, tests=tests, replicates=4000).table
    assert table["reri"].unique().tolist() == [1.09375, 1.25]
    assert ((table["estimate"] > 0.8) == (table["reri"] == 1.25)).all()


def test_type_1_error():
    result = simulate_power(**FIGURE_3, reri=1, n=400_000, replicates=4000)
    table = result.table.set_index("term")
    for test in TESTS:
        level = test.threshold(0.05)
        assert table["type1_null"][test.name] == pytest.approx(level, abs=4 * np.sqrt(level / 4000))
    assert table["type1_additive"]["reri-logistic"] > 0.9
    assert "reri-logistic" in result.warnings[0] and "reri-poisson" not in result.warnings[0]


@pytest.mark.parametrize(
    ("settings", "shares"),
    [({}, [0.25] * 4), ({"design": "cohort", "prevalences": (0.3, 0.1)}, [0.63, 0.27, 0.07, 0.03])],
)
def test_sample_size_agrees_with_normal_theory(settings, shares):
    risks = 0.05 * np.array([1, 2.75, 2.25, 4.5])
    expected = stats.norm.ppf([0.975, 0.9]).sum() ** 2 * np.sum(risks * (1 - risks) / shares) / 0.025**2
    result = simulate_power(
        **FIGURE_3, reri=0.5, power=0.9, tests=["ic-linear-risk", "sufficient-reri"], **settings
    )
    found, hopeless = result.table["estimate"]
    assert found == pytest.approx(expected, rel=0.04)
    assert np.isnan(hopeless) and "never" in result.summary()


def test_exposures_can_be_associated():
    neither, a, b, both = make_design("cohort", (0.3, 0.8), 3.0).shares
    assert (a + both, b + both, neither * both / a / b) == pytest.approx((0.3, 0.8, 3))


def test_studies_with_empty_cells_do_not_reject():
    result = simulate_power(**FIGURE_3, reri=1, n=40, replicates=2000)
    expected = 1 - np.prod(1 - (1 - 0.05 * np.array([1, 2.75, 2.25, 5])) ** 10)
    assert result.table["undefined"].tolist() == pytest.approx([expected] * 13, abs=0.03)
    assert "count as not rejecting" in result.warnings[-1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reri": 1}, "either `n`"),
        ({"n": 100}, "either `reri`"),
        ({"reri": 20, "n": 100}, "between 0 and 1"),
        ({"reri": 1, "n": 100.5}, "whole number"),
        ({"reri": 1, "power": 80}, "`power` must"),
        ({"reri": 1, "n": 100, "design": "cohort"}, "needs `prevalences`"),
        ({"reri": 1, "n": 100, "prevalences": (0.1, 0.1)}, "need `design='cohort'`"),
        ({"reri": 1, "n": 100, "tests": ["wald"]}, "`tests` must be"),
    ],
)
def test_bad_input_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        simulate_power(**FIGURE_3, **settings)


@pytest.mark.parametrize("flags", [["--reri=0,1", "--n=400,4e3"], ["--kappa=2", "--power=0.8"]])
def test_command(tmp_path, flags):
    arguments = [
        "epi",
        "power",
        "--baseline-risk=0.05",
        "--risk-ratios=2.75,2.25",
        "--replicates=200",
        *flags,
    ]
    arguments += [
        "--tests=reri-poisson,sufficient-joint",
        f"--out={tmp_path}/p.tsv",
        f"--plot={tmp_path}/p.png",
    ]
    run = CliRunner().invoke(cli, arguments)
    assert run.exit_code == 0, run.output
    assert pd.read_csv(tmp_path / "p.tsv", sep="\t")["estimate"].notna().any()
