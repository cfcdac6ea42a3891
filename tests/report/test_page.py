import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from reports import Page, null_scan, save

from rarescan.cli import cli
from rarescan.errors import InputError
from rarescan.report import section, write_report

FAMILY_WISE = {"alpha": 0.05, "shuffles": 1000, "threshold": 1e-5, "lower": 1e-6, "upper": 1e-4}


@pytest.fixture(autouse=True)
def figures(monkeypatch):
    """Keep the figures in place of drawing them, which is slow. The browser's tests see real ones."""
    made: list[Figure] = []
    monkeypatch.setattr(section, "_png", lambda figure: made.append(figure) or b"png")
    return made


def report(path, **options):
    return Page(write_report(path, out=path.with_name("r.html"), **options).path)


def test_without_histograms_the_rarest_are_drawn_against_uniform_and_the_page_says_so(tmp_path, figures):
    page = report(save(tmp_path / "r.tsv", null_scan(), command="scan"))
    assert "no permutation null for MAC 1 and 2" in page.text
    assert figures[1].axes[0].get_legend().texts[0].get_text().startswith("MAC < 3")
    assert "excess" not in page.tables


@pytest.mark.parametrize(("given", "height", "passing"), [(None, 5, "2"), (1e-7, 7, "1")])
def test_the_line_is_the_family_wise_threshold_unless_one_is_given(given, height, passing, tmp_path, figures):
    path = save(tmp_path / "r.tsv", null_scan(3, neg_log10_p=[4.9, 5.1, 8]), family_wise=FAMILY_WISE)
    page = report(path, threshold=given)
    axes = figures[0].axes[0]
    assert [line.get_ydata()[0] for line in axes.lines if line.get_linestyle() == "--"] == [height]
    assert len(axes.patches) == ("family-wise 5% threshold" in page.text) == (given is None)
    assert ["past the threshold", passing] in page.tables["count"]


def test_each_test_of_an_interaction_has_its_own_plot(tmp_path):
    table = null_scan(n=5000, af=0.2, beta_gxe=0.5, neg_log10_p_joint=3.5, neg_log10_p_eb=np.nan)
    record = {"command": "gxe", "trait": {"name": "hdl"}, "options": {"exposure": "bmi"}}
    page = report(save(tmp_path / "r.tsv", table.drop(columns="mac"), **record))
    assert page.plots == ["r.manhattan.png", "r.qq-interaction.png", "r.qq-joint-test.png"]
    assert "hdl, by bmi" in page.text
    assert page.tables["hits"][0] == ["variant", "id", "p", "n", "af", "beta_gxe", "p_joint", "status"]
    assert page.column("inflation", "p < 0.001, observed / expected")[-1] == "200 / 0.2"


def test_a_meta_analysis_accounts_for_each_cohort(tmp_path):
    cohorts = [{"name": "a", "counts": {"used": 7}}, {"name": "b", "counts": {"used": 5, "swapped": 1200}}]
    table = null_scan(n_studies=2, direction="+-").drop(columns="mac")
    page = report(save(tmp_path / "r.tsv", table, command="meta", cohorts=cohorts))
    assert page.column("cohorts", "swapped") == ["0", "1,200"]
    assert page.column("inflation", "Band") == ["MAC unknown"]


def test_genes_get_a_bonferroni_line_and_a_plot_for_each_test(tmp_path, figures):
    table = null_scan(4, gene=["A", "A", "007", "007"], mask="lof", test=["acat_o", "burden"] * 2, mac=900)
    groups = {"genes": 4, "entries": 70, "matched": 60, "left_out": {"C": "no match", "D": "no match (3)"}}
    page = report(save(tmp_path / "r.tsv", table.assign(neg_log10_p=[1, np.nan, 6, 0.2]), groups=groups))
    assert page.plots == ["r.manhattan.png", "r.qq-burden.png", "r.qq-acat-o.png"]
    assert "p = 0.0167: 0.05 over the 3 p-values" in page.text
    assert page.column("hits", "gene") == ["007", "A", "007"]
    assert [text.get_text() for text in figures[0].axes[0].texts] == ["007"]
    assert page.column("inflation", "Meaningful?")[-1].startswith("no")
    assert ["no match", "2"] in page.tables["count"]


@pytest.mark.parametrize(
    ("table", "record", "caution"),
    [
        (null_scan(0), {}, "r.json is missing"),
        (null_scan(0), {"variants": {"written": 5000}}, "has 0 rows, but r.json records 5,000"),
        (null_scan(0), {"checksum": "1:00000000"}, "was changed"),
        (null_scan(0), {"shard": {"index": 1}}, "one shard"),
        (null_scan(neg_log10_p=np.nan), {"samples": [], "trait": 3, "cohorts": [1]}, "No row has a p-value"),
    ],
)
def test_what_is_amiss_is_said_on_the_page_and_in_the_log(table, record, caution, tmp_path, caplog):
    assert caution in report(save(tmp_path / "r.tsv", table, **record)).text
    assert caution in caplog.text


def test_long_text_cannot_swell_the_page(tmp_path):
    table = null_scan(100, id="x" * 9000, ref="A" * 9000, chrom="c" * 9000)
    report(save(tmp_path / "r.parquet", table, options={"list": list(range(50_000))}))
    assert (tmp_path / "r.html").stat().st_size < 100_000


def test_the_command_takes_a_wildcard_and_tells_results_of_one_name_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in "ab":
        (tmp_path / folder).mkdir()
        save(tmp_path / folder / "s.y.tsv.gz", null_scan(), command="scan")
    words = [
        "report",
        "a/s.y.json",
        "a/s.y.tsv.gz",
        "b/s.y",
        "--out",
        "r.html",
        "--plots",
        "plots",
        "--top",
        "3",
    ]
    result = CliRunner().invoke(cli, words)
    assert result.stdout.endswith("Report: r.html\n"), result.output
    page = Page(tmp_path / "r.html")
    assert len(page.tables["hits"]) == 2 * (1 + 3)
    assert page.plots[:2] == ["overview.scan.png", "variant.png"]
    assert page.plots[2:] + page.plots[:2] == sorted(path.name for path in (tmp_path / "plots").iterdir())

    assert "r.html already exists" in CliRunner().invoke(cli, words).stderr
    (tmp_path / "r.html").unlink()
    assert "overview.scan.png already exists" in CliRunner().invoke(cli, words).stderr
    assert not (tmp_path / "r.html").exists()
    assert CliRunner().invoke(cli, [*words, "--force"]).exit_code == 0


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        ({}, {"out": "r.tsv", "force": True}, "must end in .html"),
        ({}, {"threshold": 7.3}, "`threshold`"),
        ({}, {"threshold": np.nan}, "`threshold`"),
        ({}, {"top": 0}, "`top`"),
        ({}, {"plots": "r.tsv"}, "not a folder"),
        ({}, {"results": []}, "no results"),
        ({}, {"results": ["r.tsv", "absent.tsv"]}, "absent.tsv is not a result file"),
        ({"command": "meta"}, {}, "columns of scan, but r.json is a record of meta"),
        ({"format_version": 99}, {}, "upgrade"),
        ({"family_wise": FAMILY_WISE | {"lower": None}}, {}, "family_wise needs"),
    ],
)
def test_bad_input_writes_nothing(record, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "r.tsv", null_scan(), **record)
    before = set(tmp_path.iterdir())
    with pytest.raises(InputError, match=message):
        write_report(**{"results": "r.tsv", "out": "r.html", "plots": "plots"} | options)
    assert set(tmp_path.iterdir()) == before
