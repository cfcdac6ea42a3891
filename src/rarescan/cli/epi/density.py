"""`rarescan epi density`."""

from typing import TYPE_CHECKING, Any

import click

from rarescan.cli.epi import shared

if TYPE_CHECKING:
    from rarescan.epi import DensityResult


def _column_or_number(
    _context: click.Context, _flag: click.Parameter, text: str | None
) -> str | float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@click.command("density", context_settings={"show_default": True})
@shared.data
@shared.names("--counts", required=True, metavar="A[,B]", help="A column of counts for each group.")
@click.option("--group", metavar="COLUMN", help="Or: the group of each row, with one column of counts.")
@click.option(
    "--radius",
    show_default="the column named radius...",
    metavar="COLUMN|NUMBER",
    callback=_column_or_number,
    help="Of each point's circle.",
)
@click.option(
    "--unit",
    type=click.Choice(["km", "m", "mi", "ft"]),
    help="Of all lengths. Needed unless the radius column's name ends in it.",
)
@click.option("--lat", metavar="COLUMN", show_default="lat or latitude", help="Latitude in degrees.")
@click.option(
    "--lon", metavar="COLUMN", show_default="lon, long, lng or longitude", help="Longitude in degrees."
)
@shared.names("--xy", metavar="X,Y", help="Or: flat coordinates, east and north.")
@click.option("--crs", metavar="CODE", help="The coordinates' system, such as EPSG:27700.")
@shared.names("--compare", metavar="A,B", show_default="the first two", help="The groups to compare.")
@click.option(
    "--surface",
    type=click.Choice(["counts", "average", "standardized"]),
    default="counts",
    help="Counts integrates to the count; average corrects for overlapping circles; standardized is Delaney's.",
)
@click.option("--bandwidth", type=float, show_default="the mean radius", help="Where the kernel ends.")
@click.option("--cell", type=float, show_default="a tenth of the bandwidth", help="Side of a grid cell.")
@click.option("--min-count", default=5, help="Hide values that rest on fewer people.")
@click.option("--points", metavar="FILE.tsv", help="Write each point's counts per unit area.")
@click.option("--grids", metavar="PREFIX", help="Write each layer as an Esri ASCII grid.")
@shared.level
@shared.tables
@shared.outputs
def command(data: str, points: str | None, grids: str | None, **options: Any) -> "DensityResult":
    """Density surfaces and hot spots from aggregated counts."""
    from rarescan.epi import estimate_density
    from rarescan.epi.density.outputs import write_points_and_grids
    from rarescan.epi.result import check_outputs

    flags = click.get_current_context().params
    check_outputs(points, None, flags["force"])
    result = estimate_density(data, **options)
    other_outputs = [flags["out"], flags["plot"]]
    write_points_and_grids(result, points, grids, other_outputs=other_outputs, force=flags["force"])
    return result
