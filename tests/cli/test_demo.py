import functools
import re

import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from reports import Page

from rarescan import demo
from rarescan.cli.demo import command
from rarescan.errors import InputError
from rarescan.simulate.consortium import INTERACTION


def test_the_demo_finds_the_planted_variants_and_draws_its_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(command, catch_exceptions=False)
    assert result.exit_code == 0, result.output

    folder = tmp_path / "rarescan-demo"
    top = pd.read_csv(folder / "results.disease.tsv.gz", sep="\t").nlargest(1, "neg_log10_p").iloc[0]
    assert re.search(r"Planted on disease: (\S+)", result.stdout)[1] == f"{top.chrom}:{top.pos}"
    assert top.p < 5e-8
    assert "is the top hit" in result.stdout
    plots = ("manhattan.png", "qq.png", "forest.png", "meta-regression.png")
    assert all(imread(folder / name).std() > 0 for name in plots)

    top = pd.read_csv(folder / "meta.tsv.gz", sep="\t").nlargest(1, "neg_log10_p").iloc[0]
    assert f"The planted interaction, {top.chrom}:{top.pos} ({top.id}), is the top hit" in result.stdout
    assert top.p < 5e-8
    assert abs(top.beta_awe - INTERACTION) < 3 * top.se_awe < 3 * top.se_uivw

    assert result.stdout.endswith("Report: rarescan-demo/report.html\n")
    page = Page(folder / "report.html")
    assert page.plots[2:5] == [
        *(f"results.disease.qq-{n}tons.png" for n in ("single", "double")),
        "meta.manhattan.png",
    ]
    assert top.id in page.column("hits", "id")


def test_the_demo_fails_when_another_variant_comes_first(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "VARIANTS", 1000)
    monkeypatch.setattr(demo, "simulate_cohort", functools.partial(demo.simulate_cohort, odds_ratio=1))
    result = CliRunner().invoke(command, ["--out", str(tmp_path)], catch_exceptions=False)
    assert result.exit_code == 1
    assert "is not the top hit" in result.stdout


def test_a_rerun_needs_force(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "VARIANTS", 100)
    demo.run_demo(tmp_path)
    with pytest.raises(InputError, match="`force=True`"):
        demo.run_demo(tmp_path)
    assert demo.run_demo(tmp_path, force=True).found


def test_a_file_is_not_a_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="not a folder"):
        demo.run_demo(tmp_path / "file")
