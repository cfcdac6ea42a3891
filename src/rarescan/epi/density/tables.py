"""The table of sampling points, and the tidy table that sums up the surfaces."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from rarescan.array_types import Flags, Floats
from rarescan.epi.density.circles import Circles
from rarescan.epi.density.layers import Layers
from rarescan.epi.density.smoothing import Surfaces
from rarescan.epi.result import Row, tidy_table


def hidden_counts(counts: Floats, min_count: int) -> Flags:
    """Mark one group's small counts, and its next smallest if the total would otherwise give them away."""
    hidden = (counts > 0) & (counts < min_count)
    if 0 < counts[hidden].sum() < min_count <= counts.max():
        hidden[np.where(counts >= min_count, counts, np.inf).argmin()] = True
    return hidden


def point_table(circles: Circles, min_count: int, level: float) -> pd.DataFrame:
    """Return a row for each circle and group, with the exact Poisson interval of its density."""
    hidden = np.column_stack([hidden_counts(counts, min_count) for counts in circles.counts.T]).ravel()
    counts = np.where(hidden, np.nan, circles.counts.ravel())
    circle = np.repeat(np.arange(len(circles.x)), len(circles.groups))
    system, area = circles.coordinates.crs, circles.area[circle]
    east, north = ("lon", "lat") if system is not None and system.is_geographic else ("x", "y")
    return pd.DataFrame(
        {
            east: circles.columns[circles.coordinates.east].values[circles.rows[circle]],
            north: circles.columns[circles.coordinates.north].values[circles.rows[circle]],
            "area": area,
            "group": np.tile(circles.groups, len(circles.x)),
            "count": pd.array(counts, dtype="Int64"),
            "density": counts / area,
            "lower": np.where(counts == 0, 0, gammaincinv(counts, (1 - level) / 2)) / area,
            "upper": gammaincinv(counts + 1, (1 + level) / 2) / area,
        }
    )


def summary_table(
    circles: Circles,
    surfaces: Surfaces,
    layers: Layers,
    compare: Sequence[str],
    *,
    cell: float,
    unit: str,
    min_count: int,
) -> pd.DataFrame:
    area, per_area = f"sq {unit}", f"people per sq {unit}"
    entries: list[tuple[str, str, float, str]] = []
    for group, counts, values in zip(circles.groups, circles.counts.T, surfaces.density, strict=True):
        integral, unhidden = values.sum() * cell**2, np.nansum(layers.density[group]) * cell**2
        reveals_hidden = layers.hidden[group].any() and integral - unhidden < min_count
        measures = [
            ("count", counts.sum(), "people"),
            ("integral", integral, "people"),
            ("integral shown", np.nan if reveals_hidden else unhidden, "people"),
            ("mean at the points", np.mean(counts / circles.area), per_area),
            ("mean of the surface", values[surfaces.mapped].mean(), per_area),
            ("hot-spot threshold", layers.thresholds[group], per_area),
            ("hot-spot area", layers.hot[group].sum() * cell**2, area),
            ("hidden area", layers.hidden[group].sum() * cell**2, area),
        ]
        too_few = 0 < counts.sum() < min_count
        entries += [
            (group, measure, np.nan if too_few else value, scale) for measure, value, scale in measures
        ]
    if compare:
        first, second = (layers.hot[group] for group in compare)
        parts = {
            f"hot for {compare[0]} only": first & ~second,
            f"hot for {compare[1]} only": second & ~first,
            "hot for both": first & second,
        }
        entries += [("", measure, cells.sum() * cell**2, area) for measure, cells in parts.items()]
    table = tidy_table(
        Row(f"{group}: {measure}" if group else measure, float(value), scale=scale)
        for group, measure, value, scale in entries
    )
    table[["group", "measure"]] = [(group or None, measure) for group, measure, _, _ in entries]
    return table
