"""The result of `estimate_density`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from rarescan.array_types import Flags, Floats
from rarescan.epi.density.geometry import Grid
from rarescan.epi.density.rasters import raster_files, write_rasters
from rarescan.epi.result import EpiResult, Section, text_table, write_table
from rarescan.keywords import public

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DensityResult(EpiResult):
    """The result of `estimate_density`: an `EpiResult` whose table sums up each group's surface.

    Arrays have the shape of `grid`, and NaN where nothing is shown.
    """

    points: pd.DataFrame
    """A row for each sampling point and group: its count per unit area, with an exact Poisson interval."""
    density: dict[str, Floats]
    """Each group's people per square `unit`."""
    comparison: dict[str, Floats]
    """The `difference`, `ratio` and `hot-spots` of the two groups `compared`."""
    compared: tuple[str, ...]
    hidden: dict[str, Flags]
    """The cells that rest on too few of a group's people."""
    grid: Grid
    """Its `x`, `y` and `cell` are in `unit`."""
    unit: str
    """`km` or `mi`."""
    sites: Floats
    """The sampling points' x and y on the grid."""

    @public()
    def write_points(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write `points` as tab-separated text."""
        write_table(self.points, path, force=force)

    def grid_files(self, prefix: str | os.PathLike[str]) -> list[Path]:
        """Return the files that `write_grids` writes."""
        return raster_files(prefix, self.grid, self.density, self.comparison)

    @public()
    def write_grids(self, prefix: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write each layer as an Esri ASCII grid, with its projection if the points are on the Earth."""
        write_rasters(prefix, self.grid, self.density, self.comparison, force=force)

    def _sections(self) -> list[Section]:
        by_group = self.table.dropna(subset="group")
        groups = [
            rows["estimate"].reset_index(drop=True).rename(group)
            for group, rows in by_group.groupby("group", sort=False)
        ]
        labels = by_group.drop_duplicates("measure").reset_index(drop=True)
        sections: list[Section] = [
            text_table(pd.concat([labels["measure"], *groups, labels["scale"]], axis=1))
        ]
        if self.compared:
            contrast = self.table[self.table["group"].isna()]
            sections.append(text_table(contrast[["measure", "estimate", "scale"]]))
        return sections

    def _draw(self, figure: "Figure") -> None:
        from rarescan.epi.density.maps import Surfaces, draw_maps

        surfaces = Surfaces(
            density=self.density,
            comparison=self.comparison,
            compared=self.compared,
            hidden=self.hidden,
            grid=self.grid,
            unit=self.unit,
            sites=self.sites,
        )
        draw_maps(figure, surfaces)
