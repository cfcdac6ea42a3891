"""The overview across traits, and one variant against all of them."""

import os
import resource

import numpy as np
import pytest
from click.testing import CliRunner
from reports import MARKUP, Page, null_scan, save
from scipy import stats

from rarescan import InputError, phewas_plot, write_report
from rarescan.cli import cli
from rarescan.report import section

UNEQUAL = {
    "unequal": True,
    "weighted": True,
    "sd_ratio": 1.5,
    "differs_by": ["ancestry=B"],
    "shape_differs_by": ["sex"],
}


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr(section, "_png", lambda figure: b"png")


def save_trait(folder, trait, table, prefix="run", **record):
    record = {"command": "scan", "trait": {"name": trait}, "samples": {"analysed": 900}} | record
    return save(folder / f"{prefix}.{trait}.tsv", table, **record)


def with_effect(neg_log10_p, beta, rows=200, seed=0):
    """The variant is v7, at 1:701."""
    table = null_scan(rows, seed)
    table.loc[7, ["neg_log10_p", "beta"]] = neg_log10_p, beta
    return table


@pytest.fixture
def run(tmp_path):
    save_trait(tmp_path, "t1", with_effect(9, -1, 3000, 1), model={"variance": UNEQUAL})
    save_trait(tmp_path, "t2", with_effect(12, 2), options={"genetic_model": "dominant"})
    save_trait(tmp_path, "t3", null_scan(2, chrom="1", neg_log10_p=5), options={"max_p": 1e-4})
    save_trait(tmp_path, "t10", with_effect(np.nan, np.nan), samples={"analysed": 50, "cases": 20})
    return tmp_path / "run"


def markers(figure):
    lines = figure.axes[0].lines
    return {line.get_marker(): line.get_xydata().tolist() for line in lines if line.get_linestyle() == "None"}


@pytest.mark.parametrize("variant", [None, "v7", "1:701", "chr1:701:A:G"])
def test_the_plot_shows_directions_cut_rows_and_missing_p_values(variant, run):
    figure = phewas_plot(run, variant=variant)
    axes = figure.axes[0]
    assert axes.get_title() == "1:701:A:G (v7)"
    assert [label.get_text() for label in axes.get_xticklabels()] == ["t1", "t2", "t3", "t10"]
    assert markers(figure) == {"v": [[0, 9]], "^": [[1, 12]], "x": [[3, 0]]}
    (bars,) = axes.patches
    assert bars.get_data().values[::2].tolist() == [0, 0, 4, 0] and "--max-p" in bars.get_label()


def test_a_variant_is_followed_by_its_site_and_not_its_id(tmp_path):
    first = save_trait(tmp_path, "a", with_effect(9, 1))
    second = save_trait(tmp_path, "b", with_effect(3, 1).assign(id=".", chrom="chr1"))
    other_allele = save_trait(tmp_path, "c", with_effect(5, 1).assign(id=".", alt="T"))
    figure = phewas_plot([first, second, other_allele], variant="v7")
    assert markers(figure) == {"^": [[0, 9], [1, 3]], "x": [[2, 0]]}
    with pytest.raises(InputError, match="1:701 could mean 1:701:A:G or 1:701:A:T"):
        phewas_plot(tmp_path / "run", variant="1:701")


@pytest.mark.parametrize("variant", ["rs1", "2:701", "1:701:G:A", "1:" + "9" * 40, "\udc80", ".", 7])
def test_an_unknown_variant_is_refused_and_nothing_is_written(variant, run):
    with pytest.raises(InputError, match=r"CHROM:POS:REF:ALT"):
        write_report(run, out=run.with_name("r.html"), variant=variant)
    assert not run.with_name("r.html").exists()


def test_the_overview_has_a_row_for_each_trait(run):
    words = ["report", str(run), "--out", f"{run}.html", "--variant", "v1", "--sections", "2"]
    assert CliRunner().invoke(cli, words).exit_code == 0
    page = Page(run.with_name("run.html"))
    assert page.column("traits", "trait") == ["t2", "t1", "t3", "t10"]
    assert page.column("traits", "hits") == ["1", "1", "0", "0"]
    assert page.column("traits", "cases")[-1] == "20"
    assert page.column("traits", "tests") == ["200", "3,000", "\N{EN DASH}", "199"]
    assert page.column("traits", "top hit")[:2] == ["1:701:A:G"] * 2
    assert page.column("traits", "variances")[1] == "unequal: SD differs 1.50-fold by ancestry=B"
    p = 10 ** -with_effect(9, -1, 3000, 1).query("mac >= 20").neg_log10_p
    inflation = float(page.column("traits", "\N{GREEK SMALL LETTER LAMDA}")[1])
    assert inflation == pytest.approx(stats.chi2.isf(p.median(), 1) / stats.chi2.isf(0.5, 1), abs=0.002)

    assert [name for name in page.plots if "manhattan" in name] == [f"run.t{n}.manhattan.png" for n in (1, 2)]
    assert "only the 2 traits with the smallest p-values" in page.text
    assert "t3: Only the rows with p at or under 0.0001" in page.text
    assert "1:101:A:G (v1)" in page.text and page.column("phewas", "trait")[0] == "t3"
    for words in ("weighted least squares", "shape differs by sex", "The model is dominant"):
        assert words in page.text


def test_a_prefix_takes_only_its_own_run(run, tmp_path, caplog):
    save_trait(tmp_path, "t1", null_scan(), prefix="run.old")
    save(tmp_path / "run.t5.shard-1-of-2.tsv", null_scan())
    (tmp_path / "run.pheno.tsv").write_text("IID\ty\n")
    (tmp_path / "run.t6.checkpoint").touch()
    assert len(phewas_plot(run).axes[0].get_xticks()) == 4
    assert "1 unfinished trait" in caplog.text
    save(tmp_path / "parts.y.shard-1-of-2.tsv", null_scan())
    with pytest.raises(InputError, match="rarescan merge"):
        phewas_plot(tmp_path / "parts")


def test_more_traits_than_open_files_make_a_small_page(tmp_path):
    for number in range(120):
        save(tmp_path / f"{number}.tsv", with_effect(number / 10, 1, 10), trait={"name": f"{MARKUP}{number}"})
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(map(int, os.listdir("/dev/fd"))) + 40, limits[1]))
    try:
        path = write_report(sorted(tmp_path.glob("*.tsv")), out=tmp_path / "r.html", sections=1).path
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    page = Page(path)
    assert len(page.column("traits", "trait")) == 120 and page.column("phewas", "trait")[0] == f"{MARKUP}119"
    assert [tag for tag, _ in page.tags].count("img") == 4
    assert path.stat().st_size < 120 * 1000
