import gzip
import hashlib
import math

import numpy as np
import pytest
import yaml
from runs import make_study, names
from scipy import stats

from rarescan.errors import InputError
from rarescan.io.genotypes.block import Sites
from rarescan.io.results import Column, result_format
from rarescan.run.study import run_study, split_settings

SITES = [
    "chr1 5 rs12;esv3 a CT",
    "X 16000000 . G T",
    "chrM 7 my_id C A",
    "1 8 NA C <DEL>",
    "chrUn_1 9 . C A",
    "2 10 . C A",
]


def export(name, **more):
    text = [site.replace(" ", "\t").replace("my_", "my ").encode() for site in SITES]
    sites = Sites(np.frombuffer(b"".join(text), np.uint8), np.cumsum([0, *map(len, text)]))
    strength = np.array([3796 - math.log10(1.8), -math.log10(0.05), 0, 1, 1, np.nan])
    columns = {
        "n": Column("integer", np.full(6, 100)),
        "af": Column("float", np.full(6, 0.25)),
        "beta": Column("float", np.array([-2, 1.5, 0, 1, 1, np.nan])),
        "se": Column("float", np.array([0.5, 1, 1, 1, 1, np.nan])),
        "p": Column("p_value", strength),
        "neg_log10_p": Column("float", strength),
        **more,
    }
    form = result_format(name)
    piece, left_out = form.encode_counted(sites, columns)
    header = form.header({name: column.kind for name, column in columns.items()})
    return [header, *gzip.decompress(piece).decode().splitlines()], left_out


def test_ssf_text():
    lines, left_out = export("gwas-ssf", info=Column("float", np.array([1.02, 0.5, np.nan, 1, 1, 1])))
    assert [line.replace("\t", "|") for line in lines] == [
        "chromosome|base_pair_location|effect_allele|other_allele|beta|standard_error|effect_allele_frequency"
        "|p_value|neg_log_10_p_value|n|info|variant_id|rsid|ref_allele",
        "1|5|CT|A|-2|0.5|0.25|1.8e-3796|3795.745|100|1|1_5_A_CT|rs12|OA",
        "23|16000000|T|G|1.5|1|0.25|0.05|1.30103|100|0.5|23_16000000_G_T|#NA|OA",
        "25|7|A|C|0|1|0.25|1|0|100|#NA|25_7_C_A|#NA|OA",
    ]
    assert left_out == {"not_nucleotides": 1, "unplaced": 1, "no_estimate": 1}


def test_regenie_text():
    lines, left_out = export("regenie")
    assert lines[0] == "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P EXTRA"
    assert lines[2:] == [
        "23 16000000 X:16000000:G:T G T 0.25 100 ADD 1.5 1 3.841459 1.30103 NA",
        "25 7 my_id C A 0.25 100 ADD 0 1 0 0 NA",
        "1 8 NA C <DEL> 0.25 100 ADD 1 1 2.705543 1 NA",
        "chrUn_1 9 chrUn_1:9:C:A C A 0.25 100 ADD 1 1 2.705543 1 NA",
        "2 10 2:10:C:A C A 0.25 100 ADD NA NA NA NA TEST_FAIL",
    ]
    log_p = math.log(2) + stats.norm.logsf(math.sqrt(float(lines[1].split()[10])))
    assert log_p / math.log(10) == pytest.approx(-3796 + math.log10(1.8), rel=1e-6) and not left_out
    with_info = export("regenie", info=Column("float", np.full(6, 0.9)))[0]
    assert [line.split()[5:8] for line in with_info[:2]] == [["A1FREQ", "INFO", "N"], ["0.25", "0.9", "100"]]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


def test_exports_of_a_scan_hold_its_numbers(study, tmp_path):
    own, ssf, regenie = (
        study.scan(tmp_path / "r", trait="y", min_mac=0, build="hg38", format=form)["y"]
        for form in ("tsv", "gwas-ssf", "regenie")
    )
    table = own.table()
    tested = table.dropna(subset="p")
    assert np.array_equal(
        ssf.table()[["base_pair_location", "beta", "standard_error", "effect_allele_frequency", "p_value"]],
        tested[["pos", "beta", "se", "af", "p"]],
    )
    assert np.array_equal(
        regenie.table()[["GENPOS", "BETA", "SE", "LOG10P"]],
        table[["pos", "beta", "se", "neg_log10_p"]],
        equal_nan=True,
    )
    assert ssf.record["not_exported"] == {"no_estimate": len(table) - len(tested)}
    assert ssf.record["variants"]["written"] == len(tested) < len(table)

    metadata = yaml.safe_load((tmp_path / "r.y.ssf.tsv.gz-meta.yaml").read_text())
    assert metadata["data_file_name"] == ssf.path.name
    assert metadata["data_file_md5sum"] == hashlib.md5(ssf.path.read_bytes()).hexdigest()
    assert (metadata["genome_assembly"], metadata["is_sorted"]) == ("GRCh38", True)
    assert metadata["samples"][0]["case_count"] == own.record["samples"]["cases"]


def test_ssf_metadata_says_what_is_unsorted_or_unknown(study, tmp_path, caplog):
    lines = study.vcf.read_text().splitlines(keepends=True)
    (tmp_path / "g.vcf").write_text("".join(lines[:4] + lines[:3:-1]))
    study.scan(tmp_path / "r", genotypes=tmp_path / "g.vcf", trait="level", format="gwas-ssf")
    metadata = yaml.safe_load((tmp_path / "r.level.ssf.tsv.gz-meta.yaml").read_text())
    assert (metadata["genome_assembly"], metadata["is_sorted"]) == ("NR", False) and "`build`" in caplog.text
    assert not metadata["samples"][0]["case_control_study"]


@pytest.mark.parametrize("form", ["gwas-ssf", "regenie"])
def test_other_commands_refuse_an_export(study, tmp_path, form):
    data, run = split_settings(**study.settings(out=tmp_path / "r", format=form))
    with pytest.raises(InputError, match="cannot hold the results of gxe"):
        run_study("gxe", data, run, {}, pytest.fail)
    assert not names(tmp_path)


@pytest.mark.parametrize(("coding", "test"), [("dominant", "DOM"), ("recessive", "REC")])
def test_regenie_export_names_the_coding(study, tmp_path, coding, test):
    result = study.scan(tmp_path / "r", trait="y", format="regenie", genetic_model=coding)
    assert set(result.table().TEST) == {test}
