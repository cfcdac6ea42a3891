"""Flags that the `epi` commands share, and the showing and writing of a result."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from rarescan.cli.options import force, names, seed, tables, together

if TYPE_CHECKING:
    from rarescan.epi.result import EpiResult

__all__ = ["covariates", "data", "draws", "level", "names", "outputs", "seed", "tables"]

data = click.argument("data")
covariates = names("--covariates", metavar="X,Z", help="Columns to adjust for.")
level = click.option("--level", default=0.95, show_default=True, help="Coverage of the intervals.")
draws = click.option("--draws", default=1000, show_default=True, help="Posterior draws in each of 4 chains.")


def outputs(command: Callable[..., "EpiResult"]) -> Callable[..., None]:
    """Add --out, --plot and --force to a command that returns a result. Put it nearest to the function."""

    @functools.wraps(command)
    def with_outputs(*, out: str | None, plot: str | None, force: bool, **settings: Any) -> None:
        from rarescan.epi.result import check_outputs

        check_outputs(out, plot, force)
        result = command(**settings)
        click.echo(result.summary())
        if out is not None:
            result.write(out, force=force)
        if plot is not None:
            result.plot(plot, force=force)
        if not result.converged:
            raise click.ClickException("the fit did not converge; the output above gives the cause")

    return together(
        click.option("--out", metavar="FILE.tsv", help="Write the table of estimates."),
        click.option("--plot", metavar="FILE.png", help="Draw the result, as PNG, PDF or SVG."),
        force,
    )(with_outputs)
