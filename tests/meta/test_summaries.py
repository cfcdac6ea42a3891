"""Reading other programs' summaries, and matching variants across them."""

import gzip
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rarescan.errors import InputError
from rarescan.io.bgzf.writer import compress_bgzf
from rarescan.io.summaries import table as summary_table
from rarescan.meta import meta_analyse, store


def cohort(*rows, **columns):
    """Rows are pos, ref, alt, af and beta."""
    table = pd.DataFrame(rows, columns=["pos", "ref", "alt", "af", "beta"])
    return table.assign(**{"chrom": "1", "se": 0.1, "n": 5000, **columns})


def random_cohort(seed, rows=300):
    rng = np.random.default_rng(seed)
    table = cohort(*((pos, "A", "G", 0.3, round(rng.normal(), 5)) for pos in range(1, rows + 1)))
    table = table.assign(chrom=np.array(["2", "10", "X"])[table.pos % 3], id="rs" + table.pos.astype(str))
    return table.assign(beta=table.beta.where(rng.random(rows) < 0.95)).sample(frac=0.8, random_state=seed)


@pytest.mark.parametrize(
    ("first", "second", "direction", "action"),
    [
        (("T", "C", 0.2), ("T", "C", 0.2), "++", None),
        (("T", "C", 0.2), ("t", "c", 0.2), "++", None),
        (("T", "C", 0.2), ("C", "T", 0.8), "+-", "swapped"),
        (("T", "C", 0.2), ("A", "G", 0.2), "++", "strand_flipped"),
        (("T", "C", 0.2), ("G", "A", 0.8), "+-", "strand_flipped_swapped"),
        (("T", "C", 0.2), ("T", "C", 0.8), "++", "frequency_differs"),
        (("T", "A", 0.2), ("T", "A", 0.25), "++", None),
        (("T", "A", 0.2), ("A", "T", 0.8), "+-", "swapped"),
        (("T", "A", 0.2), ("A", "T", 0.2), "+-", "ambiguous_strand"),
        (("G", "C", 0.3), ("G", "C", 0.7), "++", "ambiguous_strand"),
        (("G", "C", 0.45), ("G", "C", 0.55), "++", "ambiguous_strand"),
        (("G", "C", 0.1), ("G", "C", 0.65), "++", "ambiguous_strand"),
        (("G", "C", 0.2), ("G", "C", np.nan), "++", "ambiguous_strand"),
        (("AT", "A", 0.2), ("ATT", "AT", 0.2), "++", None),
        (("AT", "A", 0.2), ("A", "AT", 0.8), "+?", None),
        (("T", "C", 0.2), ("T", "G", 0.2), "+?", None),
    ],
)
def test_alleles(first, second, direction, action):
    shared = (9, "A", "G", 0.3, 0.1)
    result = meta_analyse([cohort((5, *first, 0.3), shared), cohort((5, *second, 0.1), shared, chrom="chr1")])
    row = result.table().set_index(["pos", "ref", "alt"]).loc[5, *first[:2]]
    assert (row.chrom, row.direction) == ("1", direction)
    assert row.beta == pytest.approx({"++": 0.2, "+-": 0.1, "+?": 0.3}[direction])
    assert result.changes().action.tolist() == ([action] if action else [])
    assert len(result.table()) == 2 + (direction == "+?")


def test_a_t_and_c_g_variants_are_flipped_only_in_a_cohort_with_other_flips():
    cohorts = [
        cohort((1, "A", "T", af, 0.1), (2, "C", "G", 0.5, 0.1), (3, *alleles, 0.3, 0.1))
        for af, alleles in ((0.2, "AG"), (0.8, "TC"), (0.8, "AG"))
    ]
    expected = {"frequency": ["+-+", "+++"], "keep": ["+++", "+++"], "drop": ["+-?", "+??"]}
    for choice, directions in expected.items():
        assert meta_analyse(cohorts, palindromic=choice).table().direction.tolist() == [*directions, "+++"]


@pytest.mark.parametrize("ids", [["x", '"a', 'b"'], ["x", '"a', "b"]])
def test_stray_quotation_marks_join_no_rows(tmp_path, ids):
    table = cohort(*((pos, "A", "G", 0.3, pos / 10) for pos in (1, 2, 3)))
    table.insert(1, "id", ids)
    table.to_csv(path := tmp_path / "cohort.tsv", sep="\t", index=False, quoting=3)
    found = meta_analyse([path]).table()
    assert found.id.tolist() == ids
    assert_allclose(found.beta, [0.1, 0.2, 0.3])


def test_an_effect_allele_that_is_not_alt_is_never_misread():
    agrees, differs = (
        cohort((1, "A", "G", 0.3, beta), A1=a1, OMITTED=other)
        for a1, other, beta in (("G", "A", 0.5), ("A", "G", -0.5))
    )
    assert meta_analyse([agrees]).table().beta[0] == pytest.approx(0.5)
    for columns in ({}, {"alt": "A1"}):
        with pytest.raises(InputError, match=r"column 'A1': the effect allele is"):
            meta_analyse([agrees, differs], columns=columns)
    assert (
        meta_analyse([agrees, differs], columns={"alt": "A1", "ref": "OMITTED"}).table().direction[0] == "++"
    )
    with pytest.raises(InputError, match="no file has a column 'A11'"):
        meta_analyse([agrees], columns={"alt": "A11"})


def test_an_unknown_exposure_mean_gives_no_genetic_effect(caplog):
    table = cohort((1, "A", "G", 0.3, 0), beta_gxe=0.02, se_gxe=0.01, beta_g=0.2, se_g=0.04, cov_g_gxe=0.0)
    known, unknown = (
        meta_analyse([table, table], exposure_mean=[27, mean], robust=True).table().iloc[0]
        for mean in (27, np.nan)
    )
    assert known.beta_g == pytest.approx(0.2) and unknown.neg_log10_p == known.neg_log10_p
    assert np.isnan([unknown.beta_g, unknown.neg_log10_p_joint]).all()
    assert "no carrier counts" in caplog.text


def test_every_row_is_accounted_for(caplog):
    good = [(pos, "A", "G", 0.3, 0.1) for pos in (1, 2, 3)]
    bad = [good[0], (2, "G", "A", 0.7, 0.2), good[1], (3, "A", "G", 0.3, None), (None, "A", "G", 0.3, 1)]
    result = meta_analyse({"a": cohort(*good), "b": cohort(*bad, (4, "A", None, 0.3, 1))})
    assert result.table().direction.tolist() == ["++", "+?", "+?"]
    counts = result.record["cohorts"][1]["counts"]
    names = ("read", "used", "unchanged", "no_site", "dropped_duplicate", "dropped_no_alleles")
    assert [counts[name] for name in names] == [6, 1, 2, 1, 2, 1]
    assert "dropped as duplicate: 2" in caplog.text


def test_cohorts_that_share_nothing_leave_no_file(tmp_path):
    with pytest.raises(InputError, match=r"shares no variant .* genome build"):
        meta_analyse([cohort((pos, "A", "G", 0.3, 0.1)) for pos in (1, 2)], out=tmp_path / "meta")
    assert not list(tmp_path.iterdir())


@settings(max_examples=8, deadline=None)
@given(seed=st.integers(0, 1000), window=st.sampled_from([64, 200, 5000]), block=st.integers(600, 9000))
def test_row_order_and_block_sizes_change_nothing(tmp_path_factory, seed, window, block):
    tables, folder = [random_cohort(seed + index) for index in range(3)], tmp_path_factory.mktemp("order")
    for index, table in enumerate(tables):
        table.to_csv(folder / f"{index}.tsv.gz", sep="\t", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(store, "WINDOW_ROWS", window)
        patch.setattr(store, "_SAMPLING", 8)
        patch.setattr(summary_table, "BLOCK_BYTES", block)
        found = meta_analyse(sorted(folder.iterdir()), threads=2).table()
    expected = pd.concat(tables).groupby("pos").beta.agg(["mean", "count"]).loc[found.pos]
    assert len(found) == pd.concat(tables).pos.nunique()
    assert_allclose(found.beta, expected["mean"], atol=1e-12)
    assert found.n_studies.tolist() == expected["count"].tolist()
    assert found.chrom.unique().tolist() == ["2", "10", "X"]
    assert found.groupby("chrom").pos.is_monotonic_increasing.all()


RESAVED = {
    "csv": lambda table, path: table.to_csv(path),
    "quoted": lambda table, path: table.to_csv(path, index=False, quoting=1, na_rep="NA"),
    "spaces": lambda table, path: table.to_csv(path, index=False, sep=" ", na_rep="NA"),
    "aligned": lambda table, path: path.write_text(table.to_string(index=False)),
    "german": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "tab_and_comma": lambda table, path: table.to_csv(path, index=False, sep="\t", decimal=","),
    "utf16": lambda table, path: table.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "windows": lambda table, path: table.to_csv(
        path, index=False, encoding="utf-8-sig", lineterminator="\r\n"
    ),
    "title": lambda table, path: path.write_text("My results\n\n" + table.to_csv(index=False) + "\n\n"),
    "comment": lambda table, path: path.write_text("#dispersion: 1\n" + table.to_csv(index=False)),
    "capitals": lambda table, path: table.rename(columns=str.upper).to_csv(path, index=False, na_rep="n/a"),
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
}


@pytest.mark.parametrize("form", RESAVED)
def test_a_resaved_summary_gives_the_clean_result(tmp_path, form):
    first, second = random_cohort(1, 40), random_cohort(2, 40)
    RESAVED[form](first, path := tmp_path / f"cohort.{form}")
    pd.testing.assert_frame_equal(meta_analyse([path, second]).table(), meta_analyse([first, second]).table())


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("beta", "high", "line 4, column 'beta': 'high' is not a number"),
        ("pos", "3.5", "line 4, column 'pos': 3.5 is not a position"),
        ("af", "30", "line 4, column 'af': 30 is not a frequency"),
        ("p", "7.3", "line 4, column 'p': '7.3' is not a p-value"),
        ("p", "<0.001", "line 4, column 'p': '<0.001' is not a p-value"),
    ],
)
def test_a_bad_cell_is_named(tmp_path, column, value, message):
    table = random_cohort(1, 10).assign(p=0.5).astype(str).reset_index(drop=True)
    table.loc[2, column] = value
    table.to_csv(path := tmp_path / "cohort.tsv", sep="\t", index=False)
    with pytest.raises(InputError, match=message):
        meta_analyse([path])


def test_a_cut_off_file_is_refused(tmp_path):
    text = random_cohort(1, 5000).to_csv(index=False).encode()
    for data in (compress_bgzf(text), gzip.compress(text)[:-500]):
        (path := tmp_path / "cohort.gz").write_bytes(data)
        with pytest.raises(InputError, match=r"cut.off"):
            meta_analyse([path])


def test_a_mapped_table_with_a_p_value_too_small_for_a_double(tmp_path):
    paths = [tmp_path / "a.txt", tmp_path / "b.txt"]
    paths[0].write_text("CHR BP A2 A1 b s P\n1 5 A G 1.3 0.01 1.8e-3796\n1 6 A G 0.5 0.01 0\n1 7 A G 1 1 1\n")
    paths[1].write_text("CHR BP A2 EA b s P\n1 7 A G 1 1 0.3\n")
    columns = {"chrom": "CHR", "pos": "BP", "ref": "A2", "alt": ["A1", "EA"], "beta": "b", "se": "s"}
    table = meta_analyse(paths, columns=columns).table()
    assert table.neg_log10_p[0] == pytest.approx(3796 - math.log10(1.8))
    assert table.neg_log10_p[1] == pytest.approx(544.665, abs=1e-3)
    with pytest.raises(InputError, match=r"no column 'A1'.*`columns` alt=NAME"):
        meta_analyse(paths, columns=columns | {"alt": "A1"})


def test_regenie_associations_and_interactions(tmp_path):
    def write(name, tests):
        rows = (f"1 5 rs1 A G 0.001 9000 {test} {beta} 0.1 1 {p} NA\n" for test, beta, p in tests)
        header = "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P EXTRA\n"
        (tmp_path / name).write_text(header + "".join(rows))
        return tmp_path / name

    # The corrected p-value is used, not beta / se: two of z = 1.96 give z = 2.77.
    paths = [write(name, [("ADD", 0.9, -math.log10(0.05))]) for name in "ab"]
    row = meta_analyse([*paths, write("c", [("ADD", 0.9, "NA")])]).table().iloc[0]
    assert (row.direction, row.status, row.p) == ("++?", "approximate", pytest.approx(0.005575, rel=1e-3))

    def interaction(name, marginal, term="bmi"):
        tests = [("ADD-CONDTL", marginal, 1), ("ADD-INT_SNP", 9, 1), (f"ADD-INT_SNPx{term}", 0.2, 1)]
        return write(name, [*tests, ("ADD-INT_2DF", "NA", 1)])

    row = meta_analyse([interaction("a", 0.1), interaction("b", 0.9)], exposure_mean=[20, 22]).table().iloc[0]
    assert (row.beta_uivw, row.beta_mr, row.beta_awe) == pytest.approx((0.2, 0.4, 0.3))
    levels = write("d", [("ADD-INT_SNPxE=1", 0.1, 1), ("ADD-INT_SNPxE=2", 0.2, 1)])
    with pytest.raises(InputError, match="`test`"):
        meta_analyse([levels])
    assert meta_analyse([levels], test="ADD-INT_SNPxE=2").table().beta_awe[0] == pytest.approx(0.2)
