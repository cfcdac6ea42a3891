"""`rarescan scan`."""

from typing import Any

import click

from rarescan.cli import options


def _whole_number(text: str) -> int:
    """Accept 1e9 too."""
    number = float(text)
    if not number.is_integer():
        raise ValueError(f"{text!r} is not a whole number")
    return int(number)


@click.command("scan", context_settings={"show_default": True})
@options.study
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
@click.option("--mid-p", is_flag=True, help="Count permutations that tie with the data as one half.")
@click.option("--permutations", type=_whole_number, metavar="K", help="Count exactly K, by brute force.")
@click.option("--min-mac", type=float, default=1, help="Drop variants with fewer minor alleles.")
@click.option("--max-maf", type=float, help="Drop variants with a higher minor allele frequency.")
@options.seed
@options.running
@options.tables
def command(**settings: Any) -> None:
    """Test each variant in GENOTYPES against one or more traits."""
    from rarescan.scan import scan_variants

    click.echo(scan_variants(progress=True, **settings).summary())
