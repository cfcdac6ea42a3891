"""From a table of counts at sampling points to density surfaces."""

import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np

from rarescan.epi.checks import as_names, check_choice, check_count, check_fraction
from rarescan.epi.columns import DEFAULT_OPTIONS, TableOptions, TableSource
from rarescan.epi.density.circles import MAX_RADIUS, Circles, find_radius, read_circles
from rarescan.epi.density.geometry import METRES, Grid
from rarescan.epi.density.layers import make_layers
from rarescan.epi.density.outputs import FilePath, write_points_and_grids
from rarescan.epi.density.places import choose_coordinates, choose_unit
from rarescan.epi.density.result import DensityResult
from rarescan.epi.density.smoothing import SURFACES, smooth
from rarescan.epi.density.tables import point_table, summary_table
from rarescan.epi.keywords import EstimatorKeywords, estimator
from rarescan.epi.result import check_outputs
from rarescan.errors import InputError
from rarescan.io.tables.names import examples, suggest_name
from rarescan.io.tables.reader import read_table

MAX_VALUES = 20_000_000
"""Cells times (groups + 3), which holds memory to about 1 GiB."""
_FINEST, _COARSEST = 10, 3
"""Cells to a bandwidth or radius: by default, and at least."""
_USUAL_CELLS = 1_000_000
_MUCH_OVERLAP = 1.1


@estimator
def estimate_density(
    data: TableSource,
    *,
    counts: str | Sequence[str],
    radius: str | float | None = None,
    unit: str | None = None,
    group: str | None = None,
    lat: str | None = None,
    lon: str | None = None,
    xy: Sequence[str] = (),
    crs: str | None = None,
    compare: Sequence[str] = (),
    surface: str = "counts",
    bandwidth: float | None = None,
    cell: float | None = None,
    min_count: int = 5,
    level: float = 0.95,
    table_options: TableOptions = DEFAULT_OPTIONS,
    points: FilePath | None = None,
    grids: FilePath | None = None,
    **shared: Unpack[EstimatorKeywords],
) -> DensityResult:
    """Map groups of people from their counts within a radius of each sampling point (Delaney 2015, ch. 3).

    This is `rarescan epi density`. See docs/epi/density.md.

    Parameters
    ----------
    data
        A file or a DataFrame, with a row for each point or, with `group`, for each point and group.
    counts
        A column for each group or, with `group`, the one column that holds every group's count.
    radius
        A column or one number, for the points' circles. By default, the column whose name starts "radius".
    unit : {"km", "m", "mi", "ft"}
        The unit of all lengths. It is needed unless the name of the radius column ends in it.
    group
        The column that gives each row's group.
    lat, lon
        The columns of latitude and longitude in degrees. Their usual names are found without these.
    xy
        In place of those, two columns of flat coordinates, east and north. They are in `unit` unless `crs` is given.
    crs
        The coordinates' system, such as "EPSG:27700".
    compare
        The two groups to compare. By default, the first two.
    surface : {"counts", "average", "standardized"}
        "counts" integrates to the count, "average" corrects for overlapping circles, and the last is Delaney's.
    bandwidth
        Where the kernel ends. By default, the mean radius.
    cell
        The side of a grid cell. By default, a tenth of the bandwidth.
    min_count
        Hide values that rest on fewer people.
    level
        Coverage of the intervals.
    points
        Write each point's counts per unit area to this .tsv.
    grids
        Write each layer as an Esri ASCII grid, under this prefix.
    table_options
        The table keywords as one object. A keyword overrides it.

    Returns
    -------
    DensityResult
        Each group's surface in `density`, their contrasts in `comparison`, and a summary in `table`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import rarescan
    >>> rng = np.random.default_rng(1)
    >>> sites = pd.DataFrame({"x": np.arange(36) % 6, "y": np.arange(36) // 6})
    >>> sites["young"], sites["older"] = rng.poisson(30, (2, 36))
    >>> result = rarescan.estimate_density(sites, counts=["young", "older"], xy=["x", "y"], radius=1, unit="km")
    >>> ratio = result.comparison["ratio"]
    """
    force = shared.get("force", False)
    check_outputs(points, None, force)
    check_choice("--surface", surface, SURFACES)
    check_count("--min-count", min_count, 0)
    check_fraction("--level", level)
    table = read_table(data, table_options)
    coordinates = choose_coordinates(table, lat, lon, xy, crs)
    radius = find_radius(table) if radius is None else radius
    lengths = [radius] if isinstance(radius, str) else []
    if coordinates.crs is None:
        lengths += [coordinates.east, coordinates.north]
    unit = choose_unit(unit, [table.column(name).name for name in lengths])
    for flag, length in (("--bandwidth", bandwidth), ("--cell", cell)):
        if length is not None and not 0 < length * METRES[unit] <= MAX_RADIUS:
            most = MAX_RADIUS / METRES[unit]
            raise InputError(f"{flag} must be above 0 and at most {most:,.0f} {unit}, not {length:g}")
    circles = read_circles(table, coordinates, counts=as_names(counts), group=group, radius=radius, unit=unit)
    compare = _choose_pair(as_names(compare), circles.groups)

    to_map = METRES[unit] / circles.plane.metres
    width = float(circles.radius.mean()) if bandwidth is None else bandwidth * to_map
    grid = _choose_grid(circles, width, None if cell is None else cell * to_map, surface, unit)
    surfaces = smooth(circles, grid, width, surface)
    layers = make_layers(surfaces, circles.groups, compare, min_count)

    map_unit = "km" if circles.plane.metres == METRES["km"] else "mi"
    notes = [
        f"{len(circles.x):,} sampling points, with a mean radius of {circles.radius.mean() / to_map:.4g} {unit}.",
        f"Surface: {surface}. Quartic kernel with a bandwidth of {width / to_map:.4g} {unit}, on cells of "
        f"{grid.cell / to_map:.4g} {unit}; {surfaces.mapped.sum() * grid.cell**2:,.1f} sq {map_unit} are mapped.",
        *circles.notes,
    ]
    warnings = list(circles.columns.warnings)
    if min_count > 1:
        notes.append(f"Values that rest on, or would reveal, fewer than {min_count} people are left blank.")
    else:
        warnings.append("Nothing is hidden: the output may show where single people are.")
    if surface != "average" and surfaces.overlap > _MUCH_OVERLAP:
        warnings.append(
            f"The circles overlap (a sampled place lies in {surfaces.overlap:.1f} on average), so this surface "
            "is higher where sampling was denser. --surface average corrects for that."
        )
    result = DensityResult(
        title="Population density from counts at sampling points",
        table=summary_table(
            circles, surfaces, layers, compare, cell=grid.cell, unit=map_unit, min_count=min_count
        ),
        level=level,
        notes=tuple(notes),
        warnings=tuple(warnings),
        points=point_table(circles, min_count, level),
        density=layers.density,
        comparison=layers.comparison,
        compared=tuple(compare),
        hidden=layers.hidden,
        grid=grid,
        unit=map_unit,
        sites=np.column_stack([circles.x, circles.y]),
    )
    other_outputs = [shared.get("out"), shared.get("plot")]
    write_points_and_grids(result, points, grids, other_outputs=other_outputs, force=force)
    return result


def _choose_pair(compare: Sequence[str], groups: Sequence[str]) -> Sequence[str]:
    if not compare:
        return groups[:2] if len(groups) > 1 else ()
    for name in compare:
        if name not in groups:
            raise InputError(f"--compare: there is no group {name!r}; {suggest_name(name, groups)}")
    if len(compare) != 2 or compare[0] == compare[1]:
        raise InputError(f"--compare takes two different groups, not {examples(compare)}")
    return compare


def _choose_grid(circles: Circles, bandwidth: float, cell: float | None, surface: str, unit: str) -> Grid:
    def covering(size: float) -> Grid:
        return Grid.covering(circles.plane, circles.x, circles.y, circles.radius + bandwidth, size)

    to_user = circles.plane.metres / METRES[unit]
    detail, what, remedy = bandwidth, "bandwidth", "raise --bandwidth"
    # This surface ends at the circles' edges, so its cells must resolve them too.
    if surface == "average" and circles.radius.mean() < bandwidth:
        detail, what, remedy = float(circles.radius.mean()), "mean radius", "use another --surface"
    described = f"{what} of {detail * to_user:.4g} {unit}"
    coarsest = detail / _COARSEST
    most = MAX_VALUES // (len(circles.groups) + 3)
    if math.prod(covering(coarsest).shape) > most:
        away = np.hypot(circles.x - np.median(circles.x), circles.y - np.median(circles.y))
        circles.columns.fail(
            circles.coordinates.east,
            circles.rows[away.argmax()],
            f"the map would reach {(away.max() + bandwidth) * to_user:,.0f} {unit} from its middle, too far for a "
            f"{described}; check this point and --unit, map distant areas apart, or {remedy}",
        )
    if cell is None:
        excess = math.prod(covering(detail / _FINEST).shape) / min(_USUAL_CELLS, most // 2)
        return covering(min(coarsest, detail / _FINEST * math.sqrt(max(1, excess))))
    if cell > coarsest * (1 + 1e-9):
        raise InputError(f"--cell must be at most a third of the {described}")
    if (cells := math.prod(covering(cell).shape)) > most:
        raise InputError(f"--cell {cell * to_user:g} makes {cells:,} cells, and the limit is {most:,}")
    return covering(cell)
