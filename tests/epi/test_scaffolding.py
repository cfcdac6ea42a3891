"""What the epi commands share: columns, design matrices, results and the sampler."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rarescan.epi import EpiResult, TableOptions
from rarescan.epi.checks import import_extra
from rarescan.epi.columns import Variable, load_columns
from rarescan.epi.design import design_matrix
from rarescan.epi.result import Row, tidy_table, wald_row
from rarescan.epi.sampler import credible_interval, diagnose, sample_posterior
from rarescan.errors import InputError


def test_incomplete_rows_are_dropped_and_counted(tmp_path):
    path = tmp_path / "d.csv"
    path.write_text("y,age,site\nyes,30,a\nno,NA,b\nno,40,c\n,50,a\nyes,60,c\n")
    columns = load_columns(path, outcome="y", covariates=["age"], labels=["site"])
    assert columns["y"].values.tolist() == [1, 0, 1]
    assert columns["site"].levels == ("a", "c")
    assert columns.warnings == ("2 of 5 rows are incomplete and left out (1 lack y, 1 lack age).",)
    with pytest.raises(InputError, match="line 6, column 'age'"):
        columns.fail("age", 2, "too old")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"outcome": "y", "covariates": ["Y"]}, "named twice"),
        ({"outcome": "x"}, "must be binary"),
        ({"counts": ["x"]}, "row 2, column 'x': '2.5' is not a count"),
        ({"outcome": "y", "options": TableOptions(case="7")}, "--case=7 is not a value"),
        ({"outcome": "y", "options": TableOptions(categorical="z")}, "no column 'z'"),
    ],
)
def test_bad_columns_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        load_columns(pd.DataFrame({"y": [0, 1, 1, 0], "x": [1, 2.5, 3, 4]}), **settings)


def test_design_drops_collinear_columns_and_undoes_its_scaling():
    x, outcome = np.random.default_rng(0).normal(size=(2, 30))
    group = Variable("g", np.arange(30.0) % 3, ("a", "b", "c"))
    design = design_matrix(
        [Variable("x", 1e3 * x + 50), group, Variable("copy", x), Variable("k", x * 0)], 30
    )
    assert design.names == ("(Intercept)", "x", "g=b", "g=c")
    assert design.dropped == ("copy", "k")
    matrix, back = design.standardized()
    assert back @ np.linalg.lstsq(matrix, outcome)[0] == pytest.approx(
        np.linalg.lstsq(design.matrix, outcome)[0]
    )


@pytest.mark.filterwarnings("error")
def test_result_is_written_and_drawn_with_any_names(tmp_path):
    rows = [wald_row(r"$\bad{$", 3.0, 0.1, "odds ratio", log=True), Row("open", 1, 1, -np.inf, 2, scale="x")]
    result = EpiResult(title="$^$", table=tidy_table(rows), converged=False)
    assert np.log(rows[0].p) == pytest.approx(np.log(2) + stats.norm.logsf(30))
    assert "DID NOT CONVERGE" in result.summary()
    result.plot(tmp_path / "a.png")
    result.write(tmp_path / "a.tsv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "a.tsv", sep="\t"), result.table)
    with pytest.raises(InputError, match="`force=True`"):
        result.write(tmp_path / "a.tsv")


def test_missing_extra_is_named():
    with pytest.raises(InputError, match=r"rarescan\[bayes\]"):
        import_extra("rarescan_absent_sampler", "bayes", "a Bayesian fit")


def test_sampler_repeats_itself_and_diagnostics_notice_chains_apart():
    def run():
        return sample_posterior(lambda x: (-x @ x / 2, -x), np.zeros(2), draws=200, tune=100, chains=2).draws

    assert np.array_equal(run(), run())
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
    assert diagnose(draws, ["a", "b"]).converged
    draws[0, :, 1] += 1
    found = diagnose(draws, ["a", "b"])
    assert not found.converged and "for b" in found.warnings[0]
    exponential = stats.expon.ppf(np.arange(0.5, 10_000) / 10_000)
    assert credible_interval(exponential, 0.9, hpd=True) == pytest.approx((0, np.log(10)), abs=0.01)


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from rarescan.cli import cli; cli(['epi', '--help'], standalone_mode=False);"
        "assert not {'pandas', 'scipy', 'statsmodels', 'nutpie', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
