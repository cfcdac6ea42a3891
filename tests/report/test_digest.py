import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reports import null_scan, save
from scipy import stats
from scipy.spatial import KDTree

from rarescan.errors import InputError
from rarescan.io.results import batches as results_batches
from rarescan.report import digest as digesting
from rarescan.report.distribution import Tally
from rarescan.report.source import open_sources
from rarescan.report.tables import inflation_table


def read(path, threshold=5e-8, top=20):
    return digesting.digest(open_sources(path)[0], threshold, top)


def inflation(neg_log10_p):
    return np.median(stats.chi2.isf(10.0**-neg_log10_p, 1)) / stats.chi2.median(1)


@given(st.lists(st.floats(0, 1e6) | st.integers(0, 9), min_size=1, max_size=30))
def test_a_tally_keeps_every_order_statistic(values):
    tally = Tally()
    tally.add(np.array(values, float))
    kept = tally.distribution().at(np.arange(1, len(values) + 1))
    np.testing.assert_allclose(kept, sorted(values, reverse=True), rtol=2**-12, atol=2**-12)


def test_counts_at_a_power_of_ten_are_exact():
    tally = Tally()
    tally.add(np.array([1.999999, 2, 2.000001, 3, 3.000001]))
    assert [tally.distribution().count_below(p) for p in (0.01, 0.001, 1e-9)] == [3, 1, 0]


@pytest.mark.parametrize("name", ["r.tsv", "r.parquet"])
def test_a_streamed_file_gives_what_the_whole_table_does(name, tmp_path, monkeypatch):
    monkeypatch.setattr(results_batches, "BLOCK_BYTES", 50_000)
    monkeypatch.setattr(results_batches, "BATCH_ROWS", 700)
    chi_square = 1.3 * np.random.default_rng(1).chisquare(1, 6000)
    table = null_scan(6000, neg_log10_p=-stats.chi2.logsf(chi_square, 1) / np.log(10))
    table.loc[::7, "neg_log10_p"] = np.nan
    table.loc[[5, 2500, 5998], "neg_log10_p"] = 4000
    seen = read(save(tmp_path / name, table, samples={"analysed": 9000}), threshold=1e-3)

    tested = table.dropna()
    assert (seen.rows, seen.tested, seen.passing) == (6000, len(tested), (tested.neg_log10_p > 3).sum())
    assert seen.hits["id"].tolist() == tested.nlargest(20, "neg_log10_p")["id"].tolist()
    assert len(seen.tests["Association"]) == 6
    for band, kept in seen.tests["Association"].items():
        own = tested.neg_log10_p[tested.mac.between(band.low, band.high, "left")]
        assert (len(kept), kept.count_below(0.01)) == (len(own), (own > 2).sum())
        assert kept.inflation() == pytest.approx(inflation(own), rel=5e-4)


def test_thinning_bounds_the_points_and_leaves_one_beside_each(tmp_path, monkeypatch):
    monkeypatch.setattr(results_batches, "BATCH_ROWS", 5000)
    for name, value in {"HELD_POINTS": 5000, "_CELLS_ACROSS": 100, "_CELLS_PER_UNIT": 5}.items():
        monkeypatch.setattr(digesting, name, value)
    table = null_scan(50_000, chrom="1")
    table.loc[[777, 778], "neg_log10_p"] = 9.001, 9.002
    points = read(save(tmp_path / "r.parquet", table)).points
    assert len(points) < 4000
    assert points.pos[points.neg_log10_p.idxmax()] == table.pos[778]
    kept, every = (np.column_stack((each.pos / 50_000, each.neg_log10_p * 5)) for each in (points, table))
    assert KDTree(kept).query(every, p=np.inf)[0].max() <= 1


def test_a_p_value_rounded_past_an_equal_threshold_does_not_pass(tmp_path):
    table = null_scan(2, neg_log10_p=[3.522879, 3.5229])  # -log10(0.0003) is 3.5228787.
    assert read(save(tmp_path / "r.tsv", table), threshold=0.0003).passing == 1


def test_counts_come_from_the_frequency_of_whichever_allele_is_rarer(tmp_path):
    table = null_scan(4, n=1000, af=[0.001, 0.9985, 0.5, np.nan], n_studies=2).drop(columns="mac")
    bands = read(save(tmp_path / "r.tsv", table)).tests["Pooled test"]
    assert [band.name for band in bands] == [
        "MAC < 3",
        "3 ≤ MAC < 5",
        "MAC ≥ 200",
        "MAC unknown",
        "MAC ≥ 500",
    ]


@pytest.mark.parametrize(
    ("samples", "meaningful"),
    [
        ({"analysed": 5000}, ["20 ≤ MAC < 200", "MAC ≥ 200", "MAC ≥ 20"]),
        ({"cases": 2500, "controls": 2500}, ["MAC ≥ 200"]),
        ({"cases": 4800, "controls": 200}, ["MAC ≥ 250"]),
        ({"cases": 30, "controls": 4970}, []),
    ],
)
def test_inflation_is_called_meaningful_only_where_p_values_are_uniform(samples, meaningful, tmp_path):
    rows = inflation_table(read(save(tmp_path / "r.parquet", null_scan(5000), samples=samples))).rows
    assert [row.cells[1].text for row in rows if row.cells[-1].text == "yes"] == meaningful


def test_quotation_marks_join_no_rows(tmp_path):
    names = ['"a', 'b"', '"c"', "NA"]
    seen = read(save(tmp_path / "r.tsv", null_scan(4, id=names, neg_log10_p=[4, 3, 2, 1])))
    assert seen.hits["id"].tolist() == names


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (null_scan(2, neg_log10_p=[1, np.inf]), "row 2: neg_log10_p is negative or infinite"),
        (null_scan(2, neg_log10_p=[-1, 1]), "row 1: neg_log10_p is negative"),
        (null_scan(2, neg_log10_p=["1", "low"]), "cannot read .*low"),
        (null_scan(2, pos=[1, np.nan]), "row 2: pos is missing"),
        (null_scan(2, gene="A", mask="all", test=["skat", "other"]), "row 2: test must be one of"),
        (null_scan(2).drop(columns="neg_log10_p"), "no column neg_log10_p"),
        (pd.DataFrame(), "no column neg_log10_p"),
    ],
)
def test_bad_tables_are_refused(table, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path / "r.tsv", table))


@pytest.mark.parametrize("name", ["r.tsv.gz", "r.parquet"])
def test_a_cut_file_is_refused(name, tmp_path):
    path = save(tmp_path / name, null_scan())
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cannot read"):
        read(path)


def test_a_file_saved_on_windows_reads_the_same(tmp_path):
    path = save(tmp_path / "r.tsv", null_scan())
    other = tmp_path / "w.tsv.gz"
    other.write_bytes(gzip.compress(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n")))
    pd.testing.assert_frame_equal(read(other).hits, read(path).hits)
