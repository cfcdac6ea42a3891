import json

import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from rarescan.cli import cli
from rarescan.io.results import read_results
from rarescan.meta import meta_analyse
from rarescan.report import forest_plot, meta_regression_plot

FILES = ["a.tsv", "b.tsv", "c.tsv"]


@pytest.fixture(autouse=True)
def cohorts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for index, name in enumerate(FILES):
        site = {"chrom": "chr7", "pos": [16000000, 16000001], "id": ["rs1", "rs2"], "ref": "A", "EA": "G"}
        fits = {"beta_gxe": [0.01, 0.3], "se_gxe": 0.1, "beta_marginal": 0.2 * index, "se_marginal": 0.1}
        pd.DataFrame(site | fits).to_csv(name, sep="\t", index=False)


def run(*arguments):
    return CliRunner().invoke(cli, ["meta", "--column", "alt=EA", *arguments], catch_exceptions=False)


def test_results_record_and_plots(tmp_path):
    result = run(*FILES, "--out", "all", "--exposure-mean", "20,21,22", "--plot", "top")
    assert result.exit_code == 0, result.output
    assert "a (table): 2 variants, 100.0% shared" in result.stdout
    table = read_results("all.tsv.gz")
    assert table.pos.tolist() == [16000000, 16000001] and table.beta_mr.tolist() == pytest.approx([0.2, 0.2])
    assert read_results("all.changes.tsv.gz").empty
    assert json.loads((tmp_path / "all.json").read_text())["headline"] == "awe"
    assert all(imread(f"all.chr7_16000001_A_G.{plot}.png").std() > 0 for plot in ("forest", "regression"))
    assert not list(tmp_path.glob(".*"))

    assert "--force" in run(*FILES, "--out", "all").stderr
    result = run(*FILES, "--out", "all", "--force", "--region", "7:16000001", "--plot", "rs1")
    assert result.exit_code == 1 and "no cohort has rs1" in result.stderr
    assert len(read_results("all.tsv.gz")) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.tsv", "./a.tsv"], "given 2 times"),
        (["a.tsv", "absent.tsv"], "cannot read absent.tsv"),
        ([*FILES, "--exposure-mean", "1,2"], "each of the 3 cohorts"),
        ([*FILES, "--names", "x,x,y"], "3 different names"),
        ([*FILES, "--column", "effect=b"], "'effect' is not a field"),
        ([*FILES, "--region", "8"], "in the region 8"),
        ([*FILES, "--out", "a", "--force"], "belongs to a cohort's results"),
    ],
)
def test_mistakes_get_one_line(arguments, message):
    result = run("--out", "all", *arguments)
    assert result.exit_code == 1 and message in result.stderr.splitlines()[-1]


def test_the_plots_show_the_cohorts_and_keep_names_as_text():
    names, chosen = ["$\\bad{$", "two", "three"], ["rs2", "7:16000000:a:g"]
    result = meta_analyse(
        FILES, names=names, columns={"alt": "EA"}, exposure_mean=[20, 21, 22], variants=chosen
    )
    assert [variant.id for [variant] in result.variants.values()] == ["rs2", "rs1"]
    [variant] = result.variants["rs2"]
    forest, regression = forest_plot(variant, "forest.svg"), meta_regression_plot(variant, "line.svg")
    assert [label.get_text() for label in forest.axes[0].get_yticklabels()][:3] == names
    assert forest.axes[0].collections[1].get_offsets()[:, 0].tolist() == [0.3] * 3
    fitted = next(line for line in regression.axes[0].lines if "Between" in line.get_label())
    assert fitted.get_ydata()[[0, -1]] == pytest.approx([0, 0.4])
