from click.testing import CliRunner

from rarescan.cli import cli


def test_both_kinds_of_mask_are_a_usage_error():
    arguments = "genes a.vcf --pheno a.tsv --trait y --groups genes.tsv --out a --mask lof --masks a.masks"
    result = CliRunner().invoke(cli, arguments)
    assert result.exit_code == 2
    assert "give --mask or --masks, not both" in result.stderr
