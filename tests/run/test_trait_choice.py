"""Patterns of traits, and covariates of single traits."""

import gzip
import os
import threading

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from runs import Study, assert_same_files, make_study, names

from rarescan import merge_shards, scan_genes, scan_gxe, scan_variants
from rarescan.cli import cli
from rarescan.errors import InputError
from rarescan.run.fingerprint import VERSION
from rarescan.run.releases import upgraded


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = make_study(tmp_path_factory.mktemp("study"))
    table, rng = pd.read_csv(study.pheno, sep="\t")[["IID", "y", "level", "age"]], np.random.default_rng(1)
    for name in ("icd_1", "ICD-2"):
        table[name] = rng.choice(["ill", "well"], len(table))
    table["dose"] = pd.Series(rng.normal(size=len(table))).mask(table.index < 15)
    table["site"], table["sex"] = rng.choice(list("abc"), len(table)), rng.choice(["M", "F"], len(table))
    table["smokes"], table["l*"] = rng.integers(2, size=len(table)), rng.normal(size=len(table))
    table.to_csv(study.pheno, sep="\t", index=False)
    return Study(study.vcf, study.pheno, block_size=60)


@pytest.fixture(scope="module")
def table(study):
    return pd.read_csv(study.pheno, sep="\t")


def test_a_pattern_gives_the_files_of_its_columns(study, tmp_path, tmp_path_factory, caplog):
    listed = tmp_path_factory.mktemp("listed")
    study.scan(listed / "r", trait=["icd_1", "ICD-2"], case="ill")
    with caplog.at_level("INFO"):
        study.scan(tmp_path / "r", trait="icd_*", case="ill")
    assert "'icd_*' matches 2 of the columns: 'icd_1', 'ICD-2'" in caplog.text
    assert_same_files(tmp_path, listed)


def test_a_name_wins_over_a_pattern_and_no_column_comes_twice(study):
    assert list(study.scan(None, trait="l*")) == ["l*"]
    assert list(study.scan(None, trait=["LEVEL", "le*", "?", "[y]"])) == ["LEVEL", "y"]


def test_a_pattern_passes_over_the_columns_that_the_run_uses(study, table):
    pheno = table[["IID", "y", "age", "site", "sex", "smokes"]].assign(FID=1)
    settings = study.settings(pheno=pheno, trait="*", sex="sex", build="GRCh38")
    assert list(scan_variants(**settings, strata="site")) == ["y", "smokes"]
    settings |= {"covariates": (), "covar": table[["IID", "age", "site"]]}
    assert list(scan_gxe(**settings, exposure="smokes")) == ["y"]
    barcodes = table[["IID", "y", "age"]].rename(columns={"IID": "barcode"})
    assert list(study.scan(None, pheno=barcodes, trait="*")) == ["y"]


def test_case_takes_a_pattern_and_a_name_wins(study):
    result = study.scan(None, trait="icd_*", case={"icd_1": "well", "icd*": "ill"})
    codings = [each.record["trait"]["coding"] for each in result.values()]
    assert codings == ["well = case, ill = control", "ill = case, well = control"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"trait": ["y", "opcs*"]}, r"p\.tsv: `trait` 'opcs\*' matches no column"),
        ({"trait": "ag?"}, "only IDs and columns that the run uses otherwise: 'age'"),
        ({"case": {"opcs*": "1"}}, "matches none of the run's traits"),
        ({"trait_covariates": {"levle": "dose"}}, "none of the run's traits; did you mean 'level'"),
        ({"trait_covariates": {"icd*": "dose"}}, "none of the run's traits"),
        ({"trait_covariates": {"y": "does"}}, "no column 'does'"),
        ({"trait_covariates": {"y": "Y"}}, "its own covariate"),
        ({"trait_covariates": "dose"}, "a trait and its covariates"),
        ({"trait_covariates": "y="}, "a trait and its covariates"),
    ],
)
def test_what_names_nothing_is_refused(study, tmp_path, settings, words):
    with pytest.raises(InputError, match=words):
        study.scan(tmp_path / "r", **settings)
    assert not names(tmp_path)


def test_the_table_may_be_a_pipe(study, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[study.pheno.read_bytes()], daemon=True).start()
    settings = {"trait": "le*", "trait_covariates": "*=dose", "sex": "sex", "build": "GRCh38"}
    assert study.scan(None, pheno=pipe, **settings).table().equals(study.scan(None, **settings).table())


def test_a_pattern_with_predictions_shards_and_resume(study, table, tmp_path):
    rng, traits = np.random.default_rng(2), ["icd_1", "ICD-2"]
    header = " ".join(["FID_IID", *(f"{sample}_{sample}" for sample in table.IID)])
    for trait in traits:
        (tmp_path / f"{trait}.loco").write_text(
            f"{header}\n1 {' '.join(map(str, rng.normal(size=200) / 4))}\n"
        )
    (tmp_path / "pred.list").write_text("".join(f"{trait} {trait}.loco\n" for trait in traits))
    settings = {"pred": tmp_path / "pred.list", "case": "ill"}
    study.scan(tmp_path / "r", trait="ICD-2", shard="1/2", **settings)
    for shard in ("1/2", "2/2"):
        study.scan(tmp_path / "r", trait="icd_*", shard=shard, resume=True, **settings)
    merged = merge_shards(tmp_path / "r", out=tmp_path / "r")
    for trait in traits:
        alone = study.scan(tmp_path / "alone", trait=trait, **settings)[trait]
        assert merged[trait].path.read_bytes() == alone.path.read_bytes()
        assert merged[trait].record["options"]["pred"] == [str(tmp_path / f"{trait}.loco")]


@pytest.mark.parametrize(
    ("function", "own"),
    [
        (scan_variants, {"remove": ["s20", "s21"]}),
        (
            scan_genes,
            {
                "groups": pd.DataFrame({"gene": "A", "variant": [f"1:{pos}:A:G" for pos in range(1, 30)]}),
                "max_maf": 0.5,
            },
        ),
        (scan_gxe, {"exposure": "smokes", "min_carriers": 3, "condition": "1:12"}),
    ],
)
def test_each_table_is_that_of_a_run_with_the_joined_covariates(study, tmp_path, function, own):
    added = {"y": ["dose", "age"], "[yl]*": ["site", "level"]}
    joined = {"y": ["age", "dose", "site", "level"], "level": ["age", "site"], "icd_1": ["age"]}
    settings = study.settings(case={"icd_1": "ill"}, **own)
    together = function(**settings | {"trait": list(joined), "out": tmp_path / "all"}, trait_covariates=added)
    for trait, covariates in joined.items():
        alone = function(**settings | {"trait": trait, "covariates": covariates, "out": tmp_path / "one"})[
            trait
        ]
        assert together[trait].record == alone.record
        assert gzip.decompress(together[trait].path.read_bytes()) == gzip.decompress(alone.path.read_bytes())
    assert [each.record["samples"]["missing_covariate"] for each in together.values()] == [15, 0, 0]


def test_a_trait_covariate_is_found_in_either_table(study, table):
    split = {"pheno": table[["IID", "y", "level"]], "covar": table[["IID", "age", "dose"]]}
    result = study.scan(None, **split, trait_covariates={"y": ["dose", "level"]})
    assert (
        result["y"].table().equals(study.scan(None, trait="y", covariates=["age", "dose", "level"]).table())
    )


def test_the_flag_repeats_and_resume_notices_a_change(study, tmp_path):
    flags = ["--trait-covariates", "y=dose, level", "--trait-covariates", "y=smokes"]
    assert CliRunner().invoke(cli, study.arguments(tmp_path / "r", *flags)).exit_code == 0
    result = study.scan(tmp_path / "r", resume=True, trait_covariates={"y": ["dose", "level", "smokes"]})
    assert result["y"].record["model"]["covariates"] == ["age", "dose", "level", "smokes"]
    with pytest.raises(InputError, match=r"r\.y\.tsv\.gz is not this run's.*covariates"):
        study.scan(tmp_path / "r", resume=True)


@pytest.mark.parametrize(("now", "is_same"), [(["second"], True), (["other"], False), (None, False)])
def test_a_fingerprint_of_0_2_0_lists_the_predictions_of_all_traits(now, is_same):
    stored = {VERSION: "0.2.0", "--pred": ["first", "second"]}
    later = {VERSION: "0.2.0", "--pred": now}
    assert (upgraded(stored, later) == later) == is_same
