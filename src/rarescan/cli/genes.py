"""`rarescan genes`."""

from typing import Any

import click

from rarescan.cli import adjustment_options, data_options, options, run_options


@click.command("genes", context_settings={"show_default": True})
@data_options.flags
@click.option(
    "--groups", "--set-list", metavar="FILE", required=True, help="Each gene's variants or regions."
)
@click.option(
    "--group-format",
    type=click.Choice(["auto", "table", "bed", "gtf", "set-list", "annotations", "saige", "epacts"]),
    default="auto",
    help="Layout of --groups.",
)
@click.option("--annotations", "--anno-file", metavar="FILE", help="REGENIE's annotations, for a set list.")
@click.option("--masks", "--mask-def", metavar="FILE", help="REGENIE's mask definitions.")
@click.option("--mask", metavar="NAME=A[,B]", multiple=True, help="Annotations to test together. Repeatable.")
@options.names(
    "--max-maf", metavar="F[,G]", default=["0.01"], help="Cut-offs of minor allele frequency, or singleton."
)
@options.names("--tests", metavar="T[,U]", default=["burden,skat,skat_o,acat_v,acat_o"], help="Tests to run.")
@click.option(
    "--weights",
    type=click.Choice(["auto", "beta", "equal", "groups"]),
    default="auto",
    help="auto takes those of the group file, and if it has none, beta.",
)
@options.names(
    "--beta", metavar="A,B", default=["1,25"], help="Shapes of the beta density that weights by MAF."
)
@click.option("--collapse-mac", metavar="N", default=10.0, help="Pool variants with at most N minor alleles.")
@click.option(
    "--calibration",
    type=click.Choice(["saddlepoint", "none"]),
    default="saddlepoint",
    help="none gives the textbook SKAT and ACAT-V, which are inflated when cases are few or variances differ.",
)
@click.option("--strata", metavar="risk|none|COLUMN", default="risk", help="Groups to permute within.")
@click.option(
    "--mid-p/--no-mid-p",
    default=None,
    show_default="for a binary trait",
    help="In the burden test, count permutations that tie with the data as one half.",
)
@adjustment_options.rank_normalize
@adjustment_options.pred
@adjustment_options.condition
@options.seed
@run_options.flags
def command(**settings: Any) -> None:
    """Test the rare variants of each gene in GENOTYPES together, against one or more traits."""
    from rarescan.scan.genes import scan_genes

    if settings["mask"] and settings["masks"]:
        raise click.UsageError("give --mask or --masks, not both")
    click.echo(scan_genes(progress=True, **settings).summary())


# Here --max-maf takes a list, in the place of the data flag of that name.
command.params.remove(next(flag for flag in command.params if flag.name == "max_maf"))
