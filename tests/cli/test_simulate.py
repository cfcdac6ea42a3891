import gzip

from click.testing import CliRunner
from cyvcf2 import VCF

from rarescan.cli.simulate import command
from rarescan.simulate import simulate_cohort


def test_the_command_and_the_function_share_their_defaults(tmp_path):
    size = ["--samples", "400", "--variants", "30", "--seed", "5"]
    result = CliRunner().invoke(command, [*size, "--format", "vcf,bcf", "--out", str(tmp_path / "cli")])
    assert result.exit_code == 0, result.output

    cohort = simulate_cohort(tmp_path / "api", samples=400, variants=30, seed=5)
    assert (tmp_path / "cli.pheno.tsv").read_bytes() == cohort.pheno.read_bytes()
    lines = gzip.decompress(cohort.genotypes["vcf"].read_bytes()).decode().splitlines(keepends=True)
    for name in ("cli.vcf.gz", "cli.bcf"):
        assert [str(record) for record in VCF(str(tmp_path / name))] == lines[-30:]
    assert all(f"{hit.chrom}:{hit.pos}" in result.stdout for hit in cohort.planted.values())
