import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from rarescan.errors import InputError
from rarescan.io.phenotypes import load_phenotypes
from rarescan.io.tables.reader import TableOptions

nan = np.nan


@pytest.fixture
def load(tmp_path):
    def load(pheno, covar=None, samples="abcd", traits=("y",), covariates=(), strata=None, **options):
        (tmp_path / "p.csv").write_bytes(pheno if isinstance(pheno, bytes) else pheno.encode())
        (tmp_path / "c.csv").write_text(covar or "")
        return load_phenotypes(
            tmp_path / "p.csv",
            covar=covar and tmp_path / "c.csv",
            samples=list(samples),
            traits=traits,
            covariates=covariates,
            strata=strata,
            options=TableOptions(**options),
            genotypes_name="g.vcf",
        )

    return load


def trait_table(cells):
    return "IID,y\n" + "".join(
        f"{sample},{cell}\n" for sample, cell in zip("abcd", cells.split(), strict=True)
    )


def test_everything_follows_the_order_of_the_genotypes(load):
    pheno = "#FID,IID,y,age,site\nf,d,1,40,B\nf,z,0,1,A\nf,a,0,NA,C\nf,b,NA,50,B\n"
    loaded = load(pheno, covariates=["age", "site"], strata="age")
    assert_array_equal(loaded.traits[0].values, [0, nan, nan, 1])
    age, site = loaded.covariates
    assert_array_equal(age.values, [nan, 50, nan, 40])
    assert_array_equal(site.values, [1, 0, nan, 0])
    assert_array_equal(loaded.strata.values, [nan, 1, nan, 0])
    assert (age.levels, site.levels, loaded.strata.levels) == (None, ("B", "C"), ("40", "50"))
    assert loaded.counts == {"in_genotypes": 4, "in_table": 4, "matched": 3}


def test_a_covariate_file_gives_all_its_columns(load):
    covar = "FID IID PC1 batch\nf c 0.5 x\nf a -1.5 y\n"
    loaded = load(trait_table("0 1 1 0"), covar, strata="batch")
    assert [covariate.name for covariate in loaded.covariates] == ["PC1", "batch"]
    assert_array_equal(loaded.covariates[0].values, [-1.5, nan, 0.5, nan])
    assert_array_equal(loaded.strata.values, [1, nan, 0, nan])
    assert loaded.counts["matched"] == 2


@pytest.mark.parametrize(
    ("cells", "options", "coding"),
    [
        ("0 1 NA 0", {}, "1 = case, 0 = control"),
        ("1 2 -9 1.0", {}, "2 = case, 1 = control"),
        ("2 1 . 2", {"case": "1"}, "1 = case, 2 = control"),
        ("1 2 0 1", {"missing": "y=0"}, "2 = case, 1 = control"),
        ("-1 1 NA -1", {"case": "y=1"}, "1 = case, -1 = control"),
        ("Control Case NA CONTROL", {}, "Case = case, CONTROL = control"),
        ("FALSE TRUE NA FALSE", {}, "TRUE = case, FALSE = control"),
        ("no yes -9 N", {}, "yes = case, N/no = control"),
        ("lung larynx ? lung", {"case": "Larynx"}, "larynx = case, lung = control"),
    ],
)
def test_binary_codings(load, caplog, cells, options, coding):
    caplog.set_level(logging.INFO, "rarescan")
    (trait,) = load(trait_table(cells), **options).traits
    assert_array_equal(trait.values, [0, 1, nan, 0])
    assert (trait.binary, trait.coding) == (True, coding)
    assert f"trait y ({coding}): 1 cases, 2 controls, 1 missing" in caplog.text


def test_quantitative_traits(load):
    assert not load(trait_table("0.5 1 2 3")).traits[0].binary
    (trait,) = load(trait_table("0 1 2 1"), trait_type="quantitative").traits
    assert (trait.binary, trait.values.tolist()) == (False, [0, 1, 2, 1])


@pytest.mark.parametrize(
    ("pheno", "options", "message"),
    [
        (trait_table("0 1 2 1"), {}, "0, 1, 2.*--trait-type=y=quantitative.*--missing=y=0"),
        (trait_table("0 1 0 1") + "e,9\n", {}, "line 6.*--missing=y=9"),
        (trait_table("3 7 3 7"), {}, "which of 3 and 7 is a case.*--case"),
        (trait_table("M F M F"), {}, "which of 'F', 'M' is a case.*--case"),
        (trait_table("Case Control Case Control") + "e,Csae\n", {}, "line 6.*correct 'Csae'"),
        (trait_table("0 1 0 1"), {"case": "2"}, "--case=2 is not a value"),
        (trait_table("-1 1 -1 1"), {"case": ["1", "-1"]}, "--case=1 is not a value"),
        (trait_table("1 2 3 4"), {"trait_type": "binary"}, "too many for a binary trait"),
        (trait_table("1 1 NA 1"), {}, "only one value, 1"),
        (trait_table("yes Y yes Y"), {}, "only one value"),
        (trait_table("0 0 0 0") + "e,1\n", {}, r"only one value among the genotyped samples \(all controls"),
        (trait_table("NA NA NA NA"), {}, "every value of the trait is missing"),
        (trait_table("0 1 0 1") + "b,1\n", {}, "line 6.*duplicate sample ID 'b', first seen on line 3"),
        (trait_table("0 1 0 1") + ",1\n", {}, "line 6.*sample ID is empty"),
        (trait_table("0 1 0 1"), {"covariates": ["y"]}, "'y' is a trait"),
        (trait_table("0 1 0 1"), {"missing": "yy=0"}, "--missing.*no column 'yy'; did you mean 'y'"),
        ("IID,y\n001,0\n002,1\n", {"samples": "12"}, "no sample IDs match.*'001', '002'.*g.vcf has '1', '2'"),
        ("IID,y\na,0\nb,1\n", {"covar": "IID,x\nc,1\n"}, "no sample of g.vcf is in both"),
        ("IID,disease\na,0\n", {"traits": ["desease"]}, "did you mean 'disease'"),
        ("row,y\n1,0\n2,1\n", {"samples": "12"}, "no column IID.*--id-column"),
        ("child,mother,y\na,c,0\nb,d,1\n", {}, "'child', 'mother' all hold sample IDs.*--id-column"),
        ("IID,y\na,0\nb,1\nЖ,1\n".encode("cp1251"), {"samples": "abЖ"}, "line 4.*--encoding"),
    ],
)
def test_errors(load, pheno, options, message):
    with pytest.raises(InputError, match=message):
        load(pheno, **options)


@pytest.mark.parametrize(
    ("header", "options"),
    [("Sample ID,x", {}), ("barcode,x", {}), (",x", {}), ("barcode,IID", {"id_column": "barcode"})],
)
def test_an_id_column_with_another_name(load, header, options):
    assert_array_equal(load(f"{header},y\nb,p,1\na,q,0\n", **options).traits[0].values, [0, 1, nan, nan])


def test_low_overlap_shows_examples_from_both_files(load, caplog):
    load("IID,y\na,0\nb,1\nC,0\nD,1\n")
    (record,) = [record for record in caplog.records if record.levelno == logging.WARNING]
    assert "only 2 of its 4 samples" in record.message
    assert "has 'C', 'D' and g.vcf has 'c', 'd'" in record.message


def test_a_dataframe_with_integer_ids_and_a_boolean_trait():
    frame = pd.DataFrame({"IID": [12, 7], "y": [True, False]})
    loaded = load_phenotypes(frame, samples=["7", "12"], traits=["y"], genotypes_name="g.vcf")
    assert loaded.traits[0].values.tolist() == [0, 1]


def test_a_scan_s_input_and_output_load_neither_pandas_nor_scipy(tmp_path):
    (tmp_path / "p.tsv").write_text("IID\ty\n" + "".join(f"S{row}\t{row % 2}\n" for row in range(6000)))
    script = """
import sys
import numpy as np
import numba
by_numba = set(sys.modules)
from rarescan.io.block import Sites
from rarescan.io.phenotypes import load_phenotypes
from rarescan.io.results import Column, result_format
load_phenotypes("p.tsv", samples=["S0", "S1"], traits=["y"], genotypes_name="g")
sites = Sites(np.frombuffer(b"1\\t1\\t.\\tA\\tC", np.uint8), np.array([0, 9]))
for name in ("tsv", "parquet"):
    assert "pyarrow" not in sys.modules
    with result_format(name).writer(name, {"x": "label"}) as writer:
        writer.write(result_format(name).encode(sites, {"x": Column("label", np.zeros(1, "u1"), ("ok",))}))
assert not {"pandas", "scipy"} & (set(sys.modules) - by_numba)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
