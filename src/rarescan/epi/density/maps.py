"""The figure of a density result: a map for each group, and three that compare two groups."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from rarescan.array_types import Flags, Floats
from rarescan.display.colours import COLOURS
from rarescan.epi.density.geometry import Grid

_RATIO_LIMIT = 8


@dataclass(frozen=True, kw_only=True)
class Surfaces:
    """What the maps show. The fields are those of `DensityResult`."""

    density: dict[str, Floats]
    comparison: dict[str, Floats]
    compared: tuple[str, ...]
    hidden: dict[str, Flags]
    grid: Grid
    unit: str
    sites: Floats


def draw_maps(figure: Figure, surfaces: Surfaces) -> None:
    columns = 3 if surfaces.compared else 1
    rows = math.ceil(len(surfaces.density) / columns)
    if surfaces.compared:
        rows += 1
    aspect = min(1.5, max(0.5, surfaces.grid.shape[0] / surfaces.grid.shape[1]))
    width = 4.4 if surfaces.compared else 6.5
    figure.set_size_inches(width * columns, 0.7 + rows * (0.7 + 0.65 * width * aspect))
    per_area = f"people per sq {surfaces.unit}"
    shared_scale = Normalize(0, max(_largest(values) for values in surfaces.density.values()))
    for place, (group, values) in enumerate(surfaces.density.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        _panel(axes, surfaces, group, values, surfaces.hidden[group], "YlGnBu", shared_scale).set_label(
            per_area
        )
    if surfaces.compared:
        panels = [figure.add_subplot(rows, columns, (rows - 1) * columns + place) for place in (1, 2, 3)]
        _draw_comparison(panels, surfaces, per_area)
    grey = (
        " Grey is hidden: too few people." if any(cells.any() for cells in surfaces.hidden.values()) else ""
    )
    figure.supxlabel(f"{_origin(surfaces)}Dots are sampling points.{grey}", fontsize=8)


def _draw_comparison(panels: list[Axes], surfaces: Surfaces, per_area: str) -> None:
    first, second = surfaces.compared
    hidden = surfaces.hidden[first] | surfaces.hidden[second]
    difference, contrast = surfaces.comparison["difference"], surfaces.comparison["hot-spots"]
    limit = _largest(abs(difference))
    colour_bar = _panel(
        panels[0], surfaces, f"{first} - {second}", difference, hidden, "RdBu_r", Normalize(-limit, limit)
    )
    colour_bar.set_label(per_area)

    # Where only the second group is absent, the ratio has no value but belongs at the top of the scale.
    ratio = np.where((surfaces.density[second] == 0) & (difference > 0), np.inf, surfaces.comparison["ratio"])
    ends = 1 / _RATIO_LIMIT, _RATIO_LIMIT
    colour_bar = _panel(
        panels[1], surfaces, f"{first} / {second}", ratio.clip(*ends), hidden, "RdBu_r", LogNorm(*ends)
    )
    labels = [f"\u22641/{_RATIO_LIMIT}", "1/2", "1", "2", f"\u2265{_RATIO_LIMIT}"]
    colour_bar.set_ticks([ends[0], 0.5, 1, 2, ends[1]], labels=labels)
    colour_bar.minorticks_off()

    colours, steps = ListedColormap([COLOURS[0], "0.94", COLOURS[1]]), BoundaryNorm([-1.5, -0.5, 0.5, 1.5], 3)
    colour_bar = _panel(
        panels[2], surfaces, "Above mean + 2 SD", contrast, np.zeros_like(hidden), colours, steps
    )
    colour_bar.set_ticks(
        [-1, 0, 1],
        labels=[f"{second[:20]}\nonly", "both or\nneither", f"{first[:20]}\nonly"],
        parse_math=False,
    )
    colour_bar.minorticks_off()


def _panel(
    axes: Axes,
    surfaces: Surfaces,
    title: str,
    values: Floats,
    hidden: Flags,
    colours: str | Colormap,
    norm: Normalize,
) -> Colorbar:
    grid = surfaces.grid
    extent = (
        grid.west,
        grid.west + grid.cell * grid.shape[1],
        grid.south,
        grid.south + grid.cell * grid.shape[0],
    )
    image = axes.imshow(values, colours, norm, origin="lower", extent=extent, interpolation="nearest")
    grey = ListedColormap(["0.65"])
    axes.imshow(np.where(hidden, 1, np.nan), grey, origin="lower", extent=extent, interpolation="nearest")
    axes.plot(*surfaces.sites.T, ".", color="0.2", markersize=min(2, 20 / math.sqrt(len(surfaces.sites))))
    axes.set_title(title[:60], fontsize=10, parse_math=False)
    axes.set(xlabel=f"{surfaces.unit} east", ylabel=f"{surfaces.unit} north")
    axes.tick_params(labelsize=8)
    return axes.figure.colorbar(image, ax=axes, shrink=0.8)


def _origin(surfaces: Surfaces) -> str:
    if surfaces.grid.plane.centre is None:
        return ""
    longitude, latitude = surfaces.grid.plane.centre
    return f"The origin is at latitude {latitude:.4f}, longitude {longitude:.4f}. "


def _largest(values: Floats) -> float:
    return float(np.nanmax(values, initial=0)) or 1.0
