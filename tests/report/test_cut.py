"""Results that `--max-p` has cut, against the full run's."""

import json
import shutil

import numpy as np
import pytest
from reports import Page, null_scan, save
from scipy import sparse, stats
from studies import phenotypes

from rarescan import GenotypeMatrix, InputError, manhattan_plot, qq_plot, scan_variants, write_report
from rarescan.report import section
from rarescan.report.digest import digest
from rarescan.report.source import open_sources


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr(section, "_png", lambda figure: b"png")


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """Enough samples for the screen, and mostly rare variants."""
    rng, samples, folder = np.random.default_rng(0), 10_000, tmp_path_factory.mktemp("cut")
    macs = rng.permutation([*rng.integers(1, 20, 9000), *[250] * 1500])
    carriers = np.concatenate([rng.choice(samples, mac, replace=False) for mac in macs])
    calls = sparse.csc_array(
        (np.ones(len(carriers), np.int8), carriers, np.cumsum([0, *macs])), (samples, len(macs))
    )
    pheno = phenotypes(y=rng.normal(size=samples), ill=(rng.random(samples) < 0.2).astype(int))
    matrix = GenotypeMatrix(calls, samples=pheno.IID)

    def run(name, trait="y", **options):
        return scan_variants(matrix, pheno=pheno, trait=trait, out=folder / name, **options)[trait]

    return run


@pytest.fixture(scope="module")
def full(scan):
    return scan("full").table()


@pytest.fixture(scope="module")
def cut(scan):
    return scan("cut", max_p=5e-4)


def points(figure):
    return np.concatenate([line.get_xydata() for line in figure.axes[0].lines if line.get_marker() == "."])


def test_each_band_has_the_full_runs_tests_tail_and_bulk(full, cut):
    for band, tests in digest(open_sources(cut)[0], 5e-8, 10).tests["Association"].items():
        p = full.p[band.holds(full.mac.to_numpy(float))]
        assert len(tests) == len(p)
        # Counting stops sooner where a p-value is clearly above the cut, so one near 0.001 may cross it.
        assert abs(tests.count_below(1e-3) - (p < 1e-3).sum()) <= 1
        if band.low >= 20:
            assert tests.count_below(0.1) == (p < 0.1).sum()
            assert tests.inflation() == pytest.approx(stats.chi2.isf(p.median(), 1) / 0.4549, abs=0.02)
        else:
            error = 0.3 / np.sqrt(len(p) / cut.record["unwritten"]["sampled_one_in"])
            assert tests.count_below(0.1) / len(p) == pytest.approx((p < 0.1).mean(), abs=3 * error)


def test_the_plots_look_like_the_full_runs_and_say_what_is_sampled(full, cut):
    whole, drawn = qq_plot(full), qq_plot(cut.path)
    labels = [[text.get_text() for text in each.axes[0].get_legend().texts] for each in (whole, drawn)]
    assert labels[0] == labels[1]
    np.testing.assert_allclose(points(drawn).max(axis=0), points(whole).max(axis=0), rtol=1e-3)
    assert "sample of 1 in" in drawn.get_supxlabel().replace("\n", " ") and not whole.get_supxlabel()

    figure = manhattan_plot(cut)
    x, y = points(figure).T
    for pos, height in full.query("neg_log10_p > 3")[["pos", "neg_log10_p"]].to_numpy():
        assert ((abs(x - pos) <= 16) & (abs(y - height) < 0.1)).any()
    assert np.diff(np.unique([0, *x[y < 0.5], len(full)])).max() <= 32
    assert "filled in" in figure.get_supxlabel()


def test_the_page_counts_tests_and_not_rows(scan, full, tmp_path):
    empty = scan("empty", "ill", max_p=1e-9)
    page = Page(write_report(empty, out=tmp_path / "r.html").path)
    assert empty.table().empty and "the table has no rows" in page.text
    assert f"Bonferroni's threshold for 10,500 tests is {0.05 / len(full):.3g}" in page.text
    assert page.plots[:2] == ["empty.ill.manhattan.png", "empty.ill.qq-association.png"]
    for words in (
        "come from a sample of 1 in",
        "copies in cases less its expectation",
        "mid-p",
        "neither listed",
    ):
        assert words in page.text
    assert len(points(qq_plot(empty))) and len(points(manhattan_plot(empty)))


def test_a_cut_table_without_its_record_is_not_drawn_as_whole(cut, tmp_path, caplog):
    alone = shutil.copy(cut.path, tmp_path)
    for given in (alone, cut.table()):
        for plot in (qq_plot, manhattan_plot):
            assert "chosen by p-value" in plot(given).get_supxlabel().replace("\n", " ")
        page = Page(write_report(given, out=tmp_path / "r.html", force=True).path)
        assert "inflation" not in page.tables and len(page.plots) == 1
        assert "no QQ plot" in page.text and "Bonferroni" not in page.text
    assert "chosen by p-value" in caplog.text


@pytest.mark.parametrize(
    ("largest_p", "mac", "is_cut"), [(0.3, 1, True), (0.6, 1, False), (0.6, 900, True), (1, 900, False)]
)
def test_a_lenient_cut_is_told_from_rare_variants_mid_p(largest_p, mac, is_cut):
    table = null_scan(mac=mac, neg_log10_p=-np.log10(np.linspace(0.01, largest_p, 200)))
    assert bool(qq_plot(table).get_supxlabel()) == is_cut


@pytest.mark.parametrize(
    "damage",
    [
        {"cell_bases": 0},
        {"cell_bases": 2},
        {"bands": []},
        {"complete_below": "x"},
        {"bands": [{"least_mac": 0, "counted": "-1", "sample": "", "sampled_from": 0}]},
        {"bands": [{"least_mac": 0, "counted": 3, "sample": "", "sampled_from": 0}]},
        {"contigs": [{"name": "1"}]},
    ],
)
def test_a_damaged_summary_is_refused(damage, cut, tmp_path):
    record = json.loads(json.dumps(cut.record))
    record["unwritten"] |= damage
    with pytest.raises(InputError, match=r"r\.json: unwritten is not as rarescan writes it"):
        qq_plot(save(tmp_path / "r.tsv", cut.table(), **record))
