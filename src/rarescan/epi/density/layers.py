"""The layers of a map: each group's surface without its small numbers, and two groups compared."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Flags, Floats
from rarescan.epi.density.smoothing import Surfaces

_ROUNDING = 1e-9
"""Rounding must neither hide a count that equals the minimum nor make hot spots in a level surface."""


@dataclass(frozen=True)
class Layers:
    """Arrays of the grid's shape. Numbers are NaN where a cell is hidden or not mapped."""

    density: dict[str, Floats]
    comparison: dict[str, Floats]
    """`difference`, `ratio` and `hot-spots`, if two groups are compared."""
    hidden: dict[str, Flags]
    hot: dict[str, Flags]
    """The cells above the group's threshold. A hidden cell is never one."""
    thresholds: dict[str, float]


def make_layers(surfaces: Surfaces, groups: Sequence[str], compare: Sequence[str], min_count: int) -> Layers:
    layers = Layers({}, {}, {}, {}, {})
    for group, values, people in zip(groups, surfaces.density, surfaces.people, strict=True):
        layers.hidden[group] = surfaces.mapped & (people > 0) & (people < min_count * (1 - _ROUNDING))
        layers.density[group] = np.where(surfaces.mapped & ~layers.hidden[group], values, np.nan)
        mapped = values[surfaces.mapped]
        layers.thresholds[group] = float(mapped.mean() + 2 * mapped.std())
        layers.hot[group] = layers.density[group] > layers.thresholds[group] * (1 + _ROUNDING)
    if compare:
        first, second = (layers.density[group] for group in compare)
        contrast = layers.hot[compare[0]].astype(float) - layers.hot[compare[1]]
        layers.comparison["difference"] = first - second
        layers.comparison["ratio"] = np.divide(
            first, second, out=np.full_like(first, np.nan), where=second > 0
        )
        layers.comparison["hot-spots"] = np.where(surfaces.mapped, contrast, np.nan)
    return layers
