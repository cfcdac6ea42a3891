"""`rarescan epi hierarchical`."""

from typing import TYPE_CHECKING, Any

import click

from rarescan.cli.epi import shared
from rarescan.errors import InputError

if TYPE_CHECKING:
    from rarescan.epi.result import EpiResult


@click.command("hierarchical")
@shared.data
@click.option("--outcome", required=True, metavar="Y", help="The outcome, binary or continuous.")
@click.option(
    "--class", "listed", multiple=True, metavar="NAME=A,B", help="A class and its exposures. Repeat it."
)
@click.option("--classes", metavar="FILE", help="Instead, a table with the columns exposure and class.")
@shared.covariates
@shared.names(
    "--tau2",
    metavar="V[,V]|estimate",
    show_default="0.125, or 0.26 times a continuous outcome's variance",
    help="Prior variance of effects within a class.",
)
@shared.level
@shared.tables
@shared.outputs
def command(
    data: str, listed: tuple[str, ...], classes: str | None, tau2: list[str], **options: Any
) -> "EpiResult":
    """Many exposures, each shrunk toward the mean of its class."""
    from rarescan.epi import fit_hierarchical

    if listed and classes is not None:
        raise InputError("give --class or --classes, not both")
    members: dict[str, list[str]] = {}
    for setting in listed:
        name, equals, exposures = (part.strip() for part in setting.partition("="))
        if not (name and equals):
            raise InputError(f"--class takes NAME=A,B,C, not {setting!r}")
        members.setdefault(name, []).extend(filter(None, map(str.strip, exposures.split(","))))
    return fit_hierarchical(data, classes=classes or members, tau2=list(map(_number, tau2)), **options)


def _number(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text
