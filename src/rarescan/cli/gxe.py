"""`rarescan gxe`."""

from typing import Any

import click

from rarescan.cli import adjustment_options, data_options, options, run_options


@click.command("gxe", context_settings={"show_default": True})
@data_options.flags
@click.option("--exposure", metavar="E", required=True, help="Column with numbers, or with two values.")
@click.option(
    "--genetic-model",
    type=click.Choice(["additive", "dominant", "recessive", "codominant"]),
    default="additive",
    help="Coding of the ALT allele.",
)
@click.option("--robust", is_flag=True, help="Use sandwich errors for the tests and the se columns.")
@options.names(
    "--frequency-covariates",
    metavar="X,Y|none",
    help="Covariates that model allele frequency in the retrospective fits.  [default: all]",
)
@click.option(
    "--score-only", is_flag=True, help="Give a binary trait only the logistic score test, for speed."
)
@click.option("--min-carriers", default=5, metavar="N", help="Fewest carriers needed in each exposure group.")
@click.option(
    "--suppress-below",
    type=int,
    metavar="N",
    help="Leave out rows with fewer than N carriers in an exposure group, or among its cases or controls.",
)
@adjustment_options.rank_normalize
@adjustment_options.condition
@run_options.flags
def command(frequency_covariates: list[str], **settings: Any) -> None:
    """Test each variant in GENOTYPES for interaction with an exposure."""
    from rarescan.scan.gxe import scan_gxe

    chosen = frequency_covariates or None
    if chosen == ["none"]:
        chosen = []
    click.echo(scan_gxe(progress=True, frequency_covariates=chosen, **settings).summary())
