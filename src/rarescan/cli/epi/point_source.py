"""`rarescan epi point-source`."""

from typing import TYPE_CHECKING, Any

import click

from rarescan.cli.epi import shared
from rarescan.cli.options import numbers

if TYPE_CHECKING:
    from rarescan.epi.result import EpiResult


@click.command("point-source", context_settings={"show_default": True})
@shared.data
@click.option("--outcome", required=True, metavar="Y", help="Case or control, or the category of a case.")
@shared.names("--distance", required=True, metavar="D[,D2]", help="Distance from each source, in any unit.")
@click.option("--strata", metavar="SET", help="The matched set of each row.")
@shared.covariates
@click.option(
    "--model",
    type=click.Choice(["binary", "polychotomous", "adjacent", "homogeneous"]),
    default="binary",
    help="The last three take several kinds of case; the last two take them as ordered.",
)
@shared.names("--categories", metavar="A,B,C", help="The outcome's values in order, controls first.")
@click.option(
    "--method",
    type=click.Choice(["profile", "ml", "irls", "mcmc"]),
    default="profile",
    help="The first two maximise the likelihood, with profile or Wald intervals.",
)
@click.option("--starts", default=12, help="Starting values of beta for each curve.")
@click.option("--replicates", default=999, help="Size of the Monte Carlo test; 0 skips it.")
@click.option("--prior", type=click.Choice(["lognormal", "uniform"]), help="For mcmc.  [default: lognormal]")
@numbers("--alpha-prior", metavar="MEAN,SD", help="Log-normal prior of alpha.")
@numbers("--beta-prior", metavar="MEAN,SD", help="That of beta, in the data's unit.")
@click.option("--alpha-max", type=float, help="End of alpha's uniform prior.  [default: 10]")
@click.option("--beta-max", type=float, help="End of beta's.  [default: the greatest distance]")
@shared.draws
@shared.level
@shared.seed
@shared.tables
@shared.outputs
def command(data: str, **options: Any) -> "EpiResult":
    """Odds of disease against distance from point sources."""
    from rarescan.epi import fit_point_source

    return fit_point_source(data, **options)
