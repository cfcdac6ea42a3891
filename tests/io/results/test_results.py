import gzip
import json
import math
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from rarescan.errors import InputError
from rarescan.io.genotypes.block import Sites
from rarescan.io.results import Column, read_results, read_sidecar, result_format, write_sidecar

FORMATS = ["tsv", "parquet"]
SCHEMA = {"n": "integer", "mac_cases": "integer", "beta": "float", "p": "p_value", "status": "label"}


def make_sites(rows):
    encoded = [row.encode() for row in rows]
    return Sites(np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)]))


def block(rows=slice(None)):
    sites = ["1\t5\tNA\tA\tC", '1\t16000000\t"é,x\tT\t<DEL>', "1\t16000001\t1\tNA\t*"]
    return make_sites(sites[rows]), {
        "n": Column("integer", np.array([2504, 0, 2_000_000], np.int32)[rows]),
        "mac_cases": Column("integer", np.full(3, np.nan)[rows]),
        "beta": Column("float", np.array([-2.0, np.nan, 1e7])[rows]),
        "p": Column("p_value", np.array([3796 - math.log10(1.8), np.nan, 2.0])[rows]),
        "status": Column("label", np.array([1, 2, 0], np.uint8)[rows], ("", "ok", "monomorphic")),
    }


def write(folder, name, blocks):
    form = result_format(name)
    path = folder / f"out.trait{form.suffix}"
    with form.writer(path, SCHEMA) as writer:
        for sites, columns in blocks:
            writer.write(form.encode(sites, columns))
    return path


def printed(kind, values):
    sites = make_sites(["1\t1\t.\tA\tC"] * len(values))
    piece = result_format("tsv").encode(sites, {"x": Column(kind, np.array(values))})
    return [line.split("\t")[5] for line in gzip.decompress(piece).decode().splitlines()]


def test_tsv_text(tmp_path):
    assert gzip.decompress(write(tmp_path, "tsv", [block()]).read_bytes()).decode() == (
        "chrom\tpos\tid\tref\talt\tn\tmac_cases\tbeta\tp\tstatus\n"
        "1\t5\tNA\tA\tC\t2504\tNA\t-2\t1.8e-3796\tok\n"
        '1\t16000000\t"é,x\tT\t<DEL>\t0\tNA\tNA\tNA\tmonomorphic\n'
        "1\t16000001\t1\tNA\t*\t2000000\tNA\t1e+07\t0.01\tNA\n"
    )


@given(
    st.lists(st.floats(allow_nan=False) | st.integers(-(10**9), 10**9).map(lambda n: n / 1e8), max_size=30)
)
@example([0.0, -0.0, 9.9999996, 9999999.5, 1234567.5, 0.0001, 9.99999996e-5, 5e-324, 1.7976931348623157e308])
def test_floats_print_as_python_prints_them(values):
    assert printed("float", values) == [f"{value + 0.0:.7g}" for value in values]


def test_floats_beside_every_power_of_ten():
    powers = np.array([float(f"1e{exponent}") for exponent in range(-323, 309)])
    values = np.concatenate([powers, np.nextafter(powers, 0), -np.nextafter(powers, np.inf)])
    assert printed("float", values) == [f"{value:.7g}" for value in values]


@given(st.lists(st.tuples(st.integers(10**6, 10**7 - 1), st.integers(-320, 300)), max_size=30))
def test_floats_halfway_between_two_roundings(halves):
    """The kernel leaves these to Python, so they are mixed with numbers that it prints itself."""
    values = [value for digits, power in halves for value in (float(f"-{digits}.5e{power}"), digits / 7)]
    assert printed("float", values) == [f"{value:.7g}" for value in values]


def test_floats_of_every_bit_pattern_and_every_length():
    rng = np.random.default_rng(3)
    patterns = rng.integers(-(2**63), 2**63 - 1, 20_000).view(np.float64)
    short = rng.integers(1, 10 ** rng.integers(1, 8, 20_000)) * 10.0 ** rng.integers(-12, 9, 20_000)
    values = np.concatenate([patterns[~np.isnan(patterns)], short, -short])
    assert printed("float", values) == [f"{value:.7g}" for value in values]


@pytest.mark.parametrize("exponent", [-1, -4, -5, -100, -400])
@pytest.mark.parametrize(("low", "high"), [("1.234567", "1.234568"), ("1.199999", "1.2"), ("9.999999", "10")])
def test_p_halfway_between_two_roundings(low, high, exponent):
    ends = [Decimal(f"{digits}e{exponent}") for digits in (low, high)]
    (text,) = printed("p_value", [float(-(sum(ends) / 2).log10())])
    assert Decimal(text) in ends
    assert exponent < -300 or text == f"{float(text):.7g}"


@given(st.lists(st.integers(-(2**53), 2**53), max_size=30))
def test_integers_print_whole(values):
    assert printed("integer", values) == list(map(str, values))


@given(st.floats(0, 300) | st.floats(0, 900_000))
def test_p_is_printed_from_its_logarithm(neg_log10_p):
    exact = Decimal(10) ** Decimal(-neg_log10_p)
    assert abs(Decimal(printed("p_value", [neg_log10_p])[0]) / exact - 1) < 5.001e-7


def test_round_p_values():
    assert printed("p_value", [0, -1e-17, 1e-12, math.log10(20), 8]) == ["1", "1", "1", "0.05", "1e-08"]


def test_both_formats_read_back_the_same(tmp_path):
    pieces = [block(slice(1)), block(slice(0)), block(slice(1, 3))]
    tsv, parquet = (read_results(write(tmp_path, name, pieces)) for name in FORMATS)
    pd.testing.assert_frame_equal(tsv, parquet)
    assert tsv["chrom"].tolist() == ["1", "1", "1"]
    assert tsv["id"].tolist() == ["NA", '"é,x', "1"]
    assert tsv["pos"].tolist() == [5, 16000000, 16000001]
    assert tsv["status"].isna().tolist() == [False, False, True]
    np.testing.assert_allclose(tsv["p"], [0, np.nan, 0.01])
    assert tsv.dtypes[["pos", "n", "mac_cases", "beta"]].tolist() == ["int64", "Int64", "Int64", "float64"]


def test_parquet_has_nulls(tmp_path):
    row = pq.read_table(write(tmp_path, "parquet", [block()])).to_pylist()[1]
    assert (row["n"], row["mac_cases"], row["beta"], row["p"]) == (0, None, None, None)


@pytest.mark.parametrize("name", FORMATS)
def test_no_rows_keep_the_header_and_dtypes(tmp_path, name):
    full = read_results(write(tmp_path, name, [block()]))
    pd.testing.assert_frame_equal(read_results(write(tmp_path, name, [])), full.iloc[:0])


@pytest.mark.parametrize("name", FORMATS)
def test_chosen_columns(tmp_path, name):
    path = write(tmp_path, name, [block()])
    assert list(read_results(path, ["p", "pos"])) == ["p", "pos"]
    with pytest.raises(InputError, match="no column 'betta'; did you mean 'beta'"):
        read_results(path, ["betta"])


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_off_result_is_refused(tmp_path, name):
    path = write(tmp_path, name, [block()])
    path.write_bytes(path.read_bytes()[:-28])
    with pytest.raises(InputError, match=r"out\.trait"):
        read_results(path)


@pytest.mark.parametrize("name", FORMATS)
def test_a_bad_column_fails_and_leaves_no_file(tmp_path, name):
    sites, columns = block()
    columns["status"] = Column("label", np.array([0, 0, 1], np.uint8), ("ok",))
    with pytest.raises(ValueError, match="code with no label"):
        write(tmp_path, name, [block(), (sites, columns)])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", FORMATS)
def test_threads_encode_the_same_bytes(name):
    encode = result_format(name).encode
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: encode(*block()), range(40))) == {encode(*block())}


def test_row_groups_do_not_follow_the_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("rarescan.io.results.parquet.ROW_GROUP_ROWS", 7)
    file = pq.ParquetFile(write(tmp_path, "parquet", [block()] * 5))
    assert [file.metadata.row_group(index).num_rows for index in range(file.num_row_groups)] == [7, 7, 1]
    assert file.read()["n"].to_pylist() == [2504, 0, 2_000_000] * 5


@pytest.mark.skipif(not shutil.which("tabix"), reason="tabix is not installed")
def test_tabix_indexes_the_tsv(tmp_path):
    path = write(tmp_path, "tsv", [block(slice(1)), block(slice(1, 3))])
    subprocess.run(["tabix", "-s1", "-b2", "-e2", "-S1", path], check=True)
    found = subprocess.run(["tabix", path, "1:1-10"], check=True, capture_output=True, text=True)
    assert found.stdout == "1\t5\tNA\tA\tC\t2504\tNA\t-2\t1.8e-3796\tok\n"


def test_sidecar_round_trip(tmp_path):
    write_sidecar(tmp_path / "a.b.json", {"n": np.int64(3), "file": Path("x.vcf"), "lambda": math.nan})
    expected = {"format_version": 1, "n": 3, "file": "x.vcf", "lambda": None}
    assert read_sidecar(tmp_path / "a.b.tsv.gz") == read_sidecar(tmp_path / "a.b.parquet") == expected


def test_a_newer_format_is_refused(tmp_path):
    path = write(tmp_path, "tsv", [block()])
    (tmp_path / "out.trait.json").write_text(json.dumps({"format_version": 2}))
    for read in (read_sidecar, read_results):
        with pytest.raises(InputError, match=r"format version 2.*upgrade rarescan"):
            read(path)
