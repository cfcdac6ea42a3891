"""`rarescan simulate`."""

from typing import Any

import click

from rarescan.cli import options


@click.command("simulate", context_settings={"show_default": True})
@click.option("--samples", type=int, required=True, help="Number of people.")
@click.option("--variants", type=int, required=True, help="Number of variants.")
@click.option("--out", metavar="PREFIX", required=True, help="Prefix of the genotype and phenotype files.")
@options.names("--format", metavar="F[,G]", default=["vcf"], help="One or several of vcf, bcf and bed.")
@click.option("--chromosomes", default=22, help="Spread the variants over this many autosomes.")
@click.option("--prevalence", default=0.04, help="Share of the samples that are cases.")
@click.option("--missing-rate", default=0.0, help="Chance that any one call is missing.")
@click.option(
    "--planted-mac",
    type=int,
    show_default="60, or a fifth of the samples if less",
    help="Minor allele count of the two planted variants.",
)
@click.option("--odds-ratio", default=25.0, help="Planted effect on disease.")
@click.option("--biomarker-effect", default=1.2, help="Planted effect on biomarker, in residual SDs.")
@options.seed
@options.force
def command(**settings: Any) -> None:
    """Write a synthetic cohort with planted effects."""
    from rarescan.simulate import simulate_cohort

    click.echo(simulate_cohort(progress=True, **settings).summary())
