"""`rarescan epi power`."""

import functools
from typing import TYPE_CHECKING, Any

import click

from rarescan.cli.epi import shared
from rarescan.cli.options import numbers

if TYPE_CHECKING:
    from rarescan.epi import PowerResult

_numbers = functools.partial(numbers, multiple=True)


@click.command("power", context_settings={"show_default": True})
@click.option("--baseline-risk", type=float, required=True, help="Risk with neither exposure.")
@_numbers("--risk-ratios", metavar="A,B", required=True, help="Risk ratio of each exposure alone.")
@_numbers("--reri", metavar="R[,S]", help="True relative excess risk due to interaction.")
@_numbers(
    "--kappa", metavar="K[,L]", help="Or: the joint risk is 1/K of the way from additive to multiplicative."
)
@_numbers("--n", metavar="N[,M]", help="People in the whole study.")
@click.option("--power", type=float, help="Or: find the number of people that gives this power.")
@click.option(
    "--design", type=click.Choice(["trial", "cohort"]), default="trial", help="A trial has four equal arms."
)
@_numbers("--prevalences", metavar="A,B", help="Share of a cohort with each exposure.")
@click.option("--exposure-odds-ratio", default=1.0, help="Association of the two exposures in a cohort.")
@shared.names(
    "--tests", metavar="T[,U]", help="Tests to simulate, as named in the output.  [default: all 13]"
)
@click.option("--alpha", default=0.05, help="Level of two-sided tests; one-sided tests use half of it.")
@click.option("--replicates", default=10_000, help="Simulated studies for each figure.")
@shared.seed
@shared.outputs
def command(**settings: Any) -> "PowerResult":
    """Power, type I error and sample size of tests of interaction."""
    from rarescan.epi import simulate_power

    return simulate_power(**settings)
