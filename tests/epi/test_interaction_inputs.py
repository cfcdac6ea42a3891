"""The forms that data may take, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from interaction_studies import ORAL_CANCER, cohort, counts, fit

from rarescan.cli import cli
from rarescan.epi import fit_interaction
from rarescan.errors import InputError

NUMBERS = ["estimate", "se", "lower", "upper", "p"]


def assert_same(first, second, rows=10):
    np.testing.assert_allclose(first.table[NUMBERS][:rows], second.table[NUMBERS][:rows], rtol=1e-6)


@pytest.mark.parametrize(
    "settings", [{"model": "poisson"}, {"cluster": "site"}, {"interval": "bootstrap", "resamples": 100}]
)
def test_counts_and_people_give_one_answer(settings):
    people = cohort().assign(age=lambda rows: (rows["age"] > 40).astype(int))
    keys, settings = ["a", "b", "age", "site"], {"covariates": ["age"], **settings}
    wide = people.groupby(keys, as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    long = people.groupby([*keys, "y"], as_index=False).size()
    expected = fit(people, **settings)
    assert_same(fit(wide, total="n", **settings), expected)
    assert_same(fit(wide.assign(controls=wide["n"] - wide["y"]), **settings), expected)
    assert_same(fit(long, count="size", **settings), expected)


def test_a_frequency_table_read_as_people_is_pointed_out():
    long = cohort().groupby(["a", "b", "y"], as_index=False).size().rename(columns={"size": "Freq"})
    assert "If Freq counts people" in fit(long).warnings[0]


def test_exposures_in_words():
    words = ORAL_CANCER.assign(a=["Never", "Ever"] * 2, b=["water", "water", "gin", "gin"])
    with pytest.raises(InputError, match="`exposed='b=VALUE'`"):
        fit(words)
    assert_same(fit(words, exposed=["b=gin"]), fit(ORAL_CANCER))
    assert_same(fit(ORAL_CANCER.assign(a=[2, 1, 2, 1]), exposed="a=1"), fit(ORAL_CANCER))


def test_units_collinear_columns_and_odd_names_change_nothing():
    data, name = cohort(), "I(__import__('os')) ~ $x^"
    changed = data.assign(**{name: data["age"] * 1e6 + 1e9, "copy": data["a"]})
    result = fit(changed, covariates=[name, "copy"], model="log-binomial")
    assert_same(result, fit(data, covariates=["age"], model="log-binomial"))
    assert "collinear: copy" in result.warnings[0]


@pytest.mark.parametrize("level", ["first", "zlast"])
@pytest.mark.parametrize("model", ["logistic", "log-binomial", "poisson"])
def test_a_level_without_cases_is_named_and_the_fit_succeeds(level, model):
    data = cohort().assign(group=lambda rows: np.where(rows["age"] > 40, "old", "young"))
    data.loc[data.index[data["y"] == 0][:15], "group"] = level
    result = fit(data, covariates=["group"], model=model)
    assert result.converged and f"group={level} has no cases" in result.warnings[0]
    assert_same(result, fit(data[data["group"] != level], covariates=["group"], model=model))


def test_complete_separation_gives_no_numbers():
    data = cohort().assign(marker=lambda rows: rows["y"] * 100 + rows["age"])
    result = fit(data, covariates=["marker"])
    assert not result.converged and result.table["estimate"].isna().all()


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (ORAL_CANCER[:3], {}, "nobody has a=1, b=1"),
        (ORAL_CANCER.assign(a=[0, 1, 2, 1]), {}, "must have two values"),
        (ORAL_CANCER.drop(columns="controls"), {}, "`controls`"),
        (ORAL_CANCER.rename(columns={"controls": "n"}), {"total": "n"}, "row 4.*more than the total"),
        (counts([1, 2, 3, -4], [5] * 4), {}, "not a count"),
        (ORAL_CANCER, {"total": "controls"}, "only one of"),
        (ORAL_CANCER, {"exposed": ["a=7"]}, "the values are"),
        (ORAL_CANCER, {"exposed": ["c=1"]}, "not one of `exposures`"),
        (ORAL_CANCER, {"model": "probit"}, "`model` must be"),
        (ORAL_CANCER, {"level": 95}, "between 0 and 1"),
        (ORAL_CANCER, {"model": "poisson", "case_control": True}, "case-control"),
        (ORAL_CANCER, {"model": "poisson", "interval": "bayes"}, "log-binomial"),
        (ORAL_CANCER, {"small_sample": True}, "needs `cluster`"),
        (ORAL_CANCER, {"hpd": True}, "needs `interval='bayes'`"),
        (cohort(clusters=3), {"cluster": "site"}, "too few"),
        (cohort().assign(site=range(600)), {"cluster": "site", "random_intercepts": True}, "one person"),
    ],
)
def test_bad_input_is_refused(data, settings, message):
    with pytest.raises(InputError, match=message):
        fit(data, **settings)


def test_two_exposures_are_needed():
    with pytest.raises(InputError, match="two different columns"):
        fit_interaction(cohort(), outcome="y", exposures="a")


def test_command_prints_writes_and_keeps_files(tmp_path):
    ORAL_CANCER.to_csv(tmp_path / "oral.csv", index=False, sep=";")
    arguments = ["epi", "interaction", str(tmp_path / "oral.csv"), "--outcome=y", "--controls=controls"]
    arguments += ["--exposures=a,b", "--tests", f"--out={tmp_path}/out.tsv", f"--plot={tmp_path}/out.png"]
    run = CliRunner().invoke(cli, arguments)
    assert run.exit_code == 0 and "225/166" in run.output and "9.04 (2.64, 30.91)" in run.output
    table = pd.read_csv(tmp_path / "out.tsv", sep="\t")
    assert list(table.columns[:7]) == ["term", *NUMBERS, "scale"] and len(table) == 10 + 13
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    again = CliRunner().invoke(cli, arguments)
    assert again.exit_code == 1 and "--force" in again.output


@pytest.mark.parametrize("interval", ["delta", "mover"])
def test_a_cell_in_one_cluster_gets_no_interval(interval):
    cell = np.repeat([*np.arange(45) % 3, 3], 50)
    outcome = (np.random.default_rng(0).random(len(cell)) < 0.3) * 1
    people = pd.DataFrame({"a": cell & 1, "b": cell >> 1, "site": np.arange(len(cell)) // 50, "y": outcome})
    result = fit(people, cluster="site", model="poisson", interval=interval, tests=True)
    table = result.table.set_index("term")
    assert table.loc["RERI", NUMBERS].isna().tolist() == [False, True, True, True, True]
    assert result.table.loc[0, NUMBERS].notna().all()
    assert any(each.startswith("No interval") and "RERI" in each for each in result.warnings)
    assert set(result.tests["result"]) == {"too few clusters"}


def test_a_fit_that_does_not_converge_is_written_and_exits_1(tmp_path):
    (data := tmp_path / "counts.csv").write_text(
        "a,b,y,controls\n0,0,0,20\n1,0,8,18\n0,1,6,12\n1,1,225,166\n"
    )
    flags = [
        "--outcome",
        "y",
        "--controls",
        "controls",
        "--exposures",
        "a,b",
        "--out",
        str(tmp_path / "o.tsv"),
    ]
    run = CliRunner().invoke(cli, ["epi", "interaction", str(data), *flags])
    assert run.exit_code == 1 and "DID NOT CONVERGE" in run.output and (tmp_path / "o.tsv").exists()
