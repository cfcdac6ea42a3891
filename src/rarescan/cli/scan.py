"""`rarescan scan`."""

from typing import Any

import click

from rarescan.cli import adjustment_options, data_options, options, run_options


@click.command("scan", context_settings={"show_default": True})
@data_options.flags
@click.option(
    "--test",
    type=click.Choice(["auto", "perm", "spa", "score", "firth"]),
    default="auto",
    help="auto permutes rare variants, and gives the rest the score test with a saddlepoint tail.",
)
@click.option("--strata", metavar="risk|none|COLUMN", default="risk", help="Groups to permute within.")
@click.option(
    "--statistic", type=click.Choice(["score", "standardized"]), default="score", help="What to permute."
)
@click.option(
    "--mid-p/--no-mid-p",
    default=None,
    show_default="for the exact test of a binary trait",
    help="Count permutations that tie with the data as one half.",
)
@click.option(
    "--genetic-model",
    type=click.Choice(["additive", "dominant", "recessive"]),
    default="additive",
    help="Coding of the ALT allele.",
)
@click.option("--max-p", type=float, metavar="P", help="Write only the rows with a p-value at or under P.")
@click.option(
    "--permutations", type=options.whole_number, metavar="K", help="Count exactly K, by brute force."
)
@click.option(
    "--family-wise", is_flag=True, help="Find the study's own 5% significance threshold by permutation."
)
@click.option("--shuffles", default=1000, help="Permutations of the whole study, for --family-wise.")
@adjustment_options.rank_normalize
@adjustment_options.pred
@adjustment_options.condition
@options.seed
@run_options.flags
def command(**settings: Any) -> None:
    """Test each variant in GENOTYPES against one or more traits."""
    from rarescan.scan import scan_variants

    click.echo(scan_variants(progress=True, **settings).summary())
