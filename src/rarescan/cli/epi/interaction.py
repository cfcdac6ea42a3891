"""`rarescan epi interaction`."""

from typing import TYPE_CHECKING, Any

import click

from rarescan.cli.epi import shared

if TYPE_CHECKING:
    from rarescan.epi import InteractionResult


@click.command("interaction", context_settings={"show_default": True})
@shared.data
@click.option("--outcome", metavar="Y", required=True, help="Binary outcome, or the count of cases.")
@shared.names("--exposures", metavar="A,B", required=True, help="Two binary exposures.")
@click.option("--exposed", metavar="[A=]VALUE", multiple=True, help="The value that marks the exposed.")
@shared.covariates
@click.option("--controls", metavar="COLUMN", help="Count of non-cases, where --outcome counts cases.")
@click.option("--total", metavar="COLUMN", help="Count of people, where --outcome counts cases.")
@click.option("--count", metavar="COLUMN", help="Count of people, where --outcome is binary.")
@click.option("--case-control", is_flag=True, help="People were sampled by outcome, so risks are unknown.")
@click.option(
    "--model",
    type=click.Choice(["logistic", "log-binomial", "poisson", "linear-risk", "linear-odds"]),
    default="logistic",
    help="The first and last give odds ratios, the others risk ratios.",
)
@click.option(
    "--interval",
    type=click.Choice(["delta", "mover", "profile", "bootstrap", "bayes"]),
    default="delta",
    help="Method of the intervals and p-values.",
)
@shared.level
@click.option("--recode", is_flag=True, help="Make the cell of lowest risk the reference.")
@click.option("--tests", is_flag=True, help="Add 13 tests, with those for sufficient-cause interaction.")
@click.option("--cluster", metavar="COLUMN", help="Allow for clusters, by GEE unless told otherwise.")
@click.option(
    "--correlation",
    type=click.Choice(["exchangeable", "independence"]),
    help="Working correlation of GEE.  [default: exchangeable; independence for a profile]",
)
@click.option("--small-sample", is_flag=True, help="Correct GEE for few clusters.")
@click.option("--random-intercepts", is_flag=True, help="An intercept for each cluster, in place of GEE.")
@click.option("--resamples", default=1000, help="Bootstrap resamples.")
@shared.draws
@click.option("--hpd", is_flag=True, help="Shortest posterior intervals, in place of equal-tailed ones.")
@click.option("--prior-sd", default=10.0, help="SD of the normal prior on each coefficient.")
@click.option(
    "--cluster-prior",
    type=click.Choice(["half-cauchy", "gamma"]),
    help="Prior on the SD of the random intercepts.  [default: half-cauchy]",
)
@shared.seed
@shared.tables
@shared.outputs
def command(**settings: Any) -> "InteractionResult":
    """Additive and multiplicative interaction of two exposures: RERI, AP and S."""
    from rarescan.epi import fit_interaction

    return fit_interaction(**settings)
