"""The plots and the report take results as they are."""

import dataclasses

import numpy as np
import pytest
from reports import MARKUP, Page, null_scan
from small_results import small_fit, small_meta, small_scan

from rarescan.errors import InputError
from rarescan.report import forest_plot, manhattan_plot, plot_cohorts, qq_plot, section, write_report


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("results")


@pytest.fixture(scope="module")
def scan(folder):
    return small_scan(folder)


@pytest.fixture(scope="module")
def stored(folder):
    return small_scan(folder, out=folder / "scan", format="parquet")


@pytest.fixture(scope="module")
def meta():
    return small_meta(variants=["v15", "absent"])


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(section, "_png", lambda figure: b"png")


def heights(figure):
    return sorted(y for line in figure.axes[0].lines if line.get_marker() == "." for y in line.get_ydata())


@pytest.mark.parametrize("plot", [manhattan_plot, qq_plot])
def test_a_result_is_plotted_as_its_table(plot, scan, stored, meta):
    expected = sorted(scan.table("ill")["neg_log10_p"])
    chosen = plot(scan, trait="ill")
    assert chosen.axes[0].get_title() == "ill"
    for figure in (chosen, plot(scan["ill"]), plot(stored["ill"]), plot(stored["ill"].path)):
        assert heights(figure) == expected
    assert heights(plot(meta)) == sorted(meta.table()["neg_log10_p"])


def test_qq_bands_come_from_frequencies_where_there_is_no_mac():
    table = null_scan(4, n=[1000, 1000, 1000, np.nan], af=[0.001, 0.999, 0.5, 0.5]).drop(columns="mac")
    figure = qq_plot(table)
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == [
        "MAC < 3 (n = 2)",
        "MAC \N{GREATER-THAN OR EQUAL TO} 200 (n = 1)",
        "MAC unknown (n = 1)",
    ]
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "position"), [(None, 1), ("v15", 15), ("v3", 3), ("1:4", 4), ("1:5:A:G", 5)]
)
def test_a_forest_plot_takes_the_top_hit_or_a_named_variant(meta, name, position):
    axes = forest_plot(meta, name=name).axes[0]
    assert axes.collections[1].get_offsets()[:, 0].tolist() == pytest.approx([0.6 / position, 0.3 / position])
    half_width = 1.96 * 0.1 / np.sqrt(2)
    corners = 0.45 / position + np.array([-half_width, 0, half_width])
    assert axes.patches[-1].get_xy()[:3, 0] == pytest.approx(corners, abs=1e-5)


def test_a_variant_with_only_logistic_fits_has_a_forest_plot(meta, tmp_path):
    hit = meta.top_hits[0]
    hit = dataclasses.replace(hit, headline="uivw", pooled={**hit.pooled, "beta_uivw": 2.0, "se_uivw": 1.0})
    assert forest_plot(hit).axes[0].patches[-1].get_xy()[1, 0] == 2
    assert plot_cohorts(meta, tmp_path / "m") == [tmp_path / "m.1_1_A_G.forest.png"]


def test_a_forest_plot_takes_an_estimators_result():
    axes = forest_plot(small_fit()).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["smoker", MARKUP]
    assert axes.collections[1].get_offsets()[:, 0].tolist() == pytest.approx([np.exp(0.5)] * 2)


def test_the_wrong_result_gets_one_line(scan, meta, folder, tmp_path):
    export = small_scan(folder, format="regenie")
    page = tmp_path / "r.html"
    mistakes = {
        "2 traits .* name one with trait=": lambda: manhattan_plot(scan),
        "no trait 'Ill'; did you mean 'ill'": lambda: qq_plot(scan, trait="Ill"),
        "not from MetaResult": lambda: qq_plot(meta, trait="ill"),
        "not EpiResult; use its plot": lambda: manhattan_plot(small_fit()),
        "meta_analyse.* not ScanResult": lambda: forest_plot(scan),
        "absent: no cohort has it": lambda: forest_plot(meta, name="absent"),
        r"variants=\['v14'\]": lambda: forest_plot(meta, name="v14"),
        "format regenie": lambda: qq_plot(export, trait="ill"),
        "need tsv or parquet": lambda: write_report(export, out=page),
        "not int": lambda: write_report(3, out=page),
        "DataFrame has no column mac": lambda: write_report(null_scan().drop(columns="mac"), out=page),
        "DataFrame, column beta": lambda: write_report(null_scan(beta="big"), out=page),
        "two columns called pos": lambda: write_report(null_scan().rename(columns={"id": "pos"}), out=page),
        "^`top` must": lambda: write_report(scan, out=page, top=0),
    }
    for message, call in mistakes.items():
        with pytest.raises(InputError, match=message):
            call()
    assert not list(tmp_path.iterdir())


def test_results_in_memory_give_the_report_of_their_files(scan, stored, meta, tmp_path, undrawn):
    stored_meta = small_meta(out=tmp_path / "meta", format="parquet")
    files = [stored["ill"].path, stored[MARKUP].path, stored_meta.path]
    by_name = write_report(files, out=tmp_path / "names.html").path
    by_result = write_report([stored, stored_meta, files[0]], out=tmp_path / "results.html").path
    assert by_result.read_bytes() == by_name.read_bytes()

    report = write_report([scan, meta, scan["ill"]], out=tmp_path / "memory.html", plots=tmp_path / "plots")
    page, expected = Page(report.path), Page(by_name)
    for table in ("hits", "inflation", "count", "cohorts"):
        assert page.tables[table] == expected.tables[table]
    assert not any(attributes.get("class") == "caution" for _, attributes in page.tags)
    assert len(report.plots) == 9 and {plot.parent for plot in report.plots} == {tmp_path / "plots"}


def test_a_dataframe_is_reported_with_a_caution(tmp_path, undrawn):
    table = null_scan(3, chrom=7, neg_log10_p=[1, np.nan, 9], id=["a", "b", None])
    page = Page(write_report(table, out=tmp_path / "r.html").path)
    assert page.column("hits", "variant") == ["7:201:A:G", "7:1:A:G"]
    assert page.column("hits", "id") == ["\N{EN DASH}", "a"]
    assert "no record of the run" in page.text


def test_an_estimators_result_gets_a_section(tmp_path, undrawn):
    fit = small_fit(converged=False, warnings=(MARKUP,))
    page = Page(write_report(fit, out=tmp_path / "r.html").path)
    assert page.column("summary", "term") == ["smoker", MARKUP]
    assert page.column("summary", "estimate") == ["1.649"] * 2
    assert "DID NOT CONVERGE" in page.text and page.plots == ["epi.png"]
    assert [tag for tag, _ in page.tags if tag in ("img", "script")] == ["img", "script"]
