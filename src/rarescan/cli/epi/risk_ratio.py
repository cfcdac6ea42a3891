"""`rarescan epi risk-ratio`."""

from typing import TYPE_CHECKING, Any

import click

from rarescan.cli.epi import shared

if TYPE_CHECKING:
    from rarescan.epi.result import EpiResult


@click.command("risk-ratio")
@shared.data
@click.option("--outcome", required=True, metavar="Y", help="The binary outcome.")
@shared.names("--covariates", required=True, metavar="X,Z", help="Columns that each get a risk ratio.")
@click.option("--cluster", metavar="COLUMN", help="Rows with the same value may be correlated.")
@click.option(
    "--method",
    type=click.Choice(["efficient", "bounded", "independent", "poisson", "log-binomial"]),
    default="efficient",
    show_default=True,
    help="The estimator. Efficient turns to bounded if a fitted risk nears 1.",
)
@click.option(
    "--correlation",
    type=click.Choice(["exchangeable", "autoregressive", "unstructured", "independence"]),
    show_default="exchangeable, with --cluster",
    help="Working correlation within a cluster.",
)
@click.option("--visit", metavar="COLUMN", help="Time of each row, for the correlation and the baselines.")
@click.option("--baseline-by-visit", is_flag=True, help="Give each visit its own baseline risk.")
@click.option(
    "--small-sample", is_flag=True, help="Correct the sandwich for few clusters, and use t intervals."
)
@click.option(
    "--degree",
    type=int,
    show_default="sixth root of the clusters",
    help="Of the polynomial that bounds risks.",
)
@shared.level
@shared.tables
@shared.outputs
def command(data: str, **options: Any) -> "EpiResult":
    """Risk ratios from independent or clustered binary data."""
    from rarescan.epi import fit_risk_ratio

    return fit_risk_ratio(data, **options)
