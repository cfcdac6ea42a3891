"""`rarescan gxe`."""

import numpy as np
import pytest
from click.testing import CliRunner
from gxe_oracles import make_study, scan
from pandas.testing import assert_frame_equal
from studies import phenotypes

from rarescan.cli import cli
from rarescan.io.results import read_results, read_sidecar


@pytest.fixture
def study(tmp_path):
    """Return the start of a command line, and the table that the function gives."""
    genotypes, y, e, covariates = make_study(
        np.random.default_rng(1), 1500, binary=True, frequencies=[0.3, 0.6] * 3
    )
    options = {"genetic_model": "codominant", "robust": True, "frequency_covariates": [], "suppress_below": 6}
    expected = scan(tmp_path, genotypes, y, e, covariates, **options).table()
    phenotypes(y=y, e=e, **covariates).to_csv(tmp_path / "traits.tsv", sep="\t", index=False)
    words = ["gxe", tmp_path / "study.vcf", "--pheno", tmp_path / "traits.tsv", "--out", tmp_path / "out"]
    flags = (
        "--trait y --exposure e --covariates age,site --genetic-model codominant --robust --suppress-below 6"
    )
    return [*map(str, words), *flags.split(), "--frequency-covariates", "none"], expected


def test_flags_reach_the_scan_and_its_record(study, tmp_path):
    command, expected = study
    result = CliRunner().invoke(cli, command)
    assert result.exit_code == 0 and "beta_gxe" in result.stdout
    assert_frame_equal(read_results(tmp_path / "out.y.tsv.gz"), expected, rtol=1e-6)
    record = read_sidecar(tmp_path / "out.y.tsv.gz")
    assert (record["command"], record["model"]["frequency_covariates"]) == ("gxe", [])
    assert "--force" in CliRunner().invoke(cli, command).stderr


def test_shards_merge_to_the_whole_scan(study, tmp_path):
    command, expected = study
    for shard in ("1/2", "2/2"):
        assert CliRunner().invoke(cli, [*command, "--shard", shard, "--block-size", "2"]).exit_code == 0
    parts = sorted(map(str, tmp_path.glob("out.*.tsv.gz")))
    result = CliRunner().invoke(cli, ["merge", *parts, "--out", str(tmp_path / "whole")])
    assert result.exit_code == 0, result.output
    assert_frame_equal(read_results(tmp_path / "whole.y.tsv.gz"), expected, rtol=1e-6)
