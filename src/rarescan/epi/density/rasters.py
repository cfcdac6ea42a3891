"""Layers as Esri ASCII grids, which GDAL and the GIS tools built on it open."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rarescan.array_types import Floats
from rarescan.epi.density.geometry import Grid
from rarescan.io.atomic import atomic_output, refuse_overwrite

NO_DATA = -1e30
"""Far from any difference of densities, which may well be -9999."""


def raster_files(
    prefix: str | os.PathLike[str], grid: Grid, groups: Iterable[str], comparisons: Iterable[str]
) -> list[Path]:
    """Return each layer's grid, and then each layer's projection."""
    names = [f"density-{name}" for name in _file_names(groups)] + list(comparisons)
    suffixes = ("asc",) if grid.plane.crs is None else ("asc", "prj")
    return [Path(f"{os.fspath(prefix)}.{name}.{suffix}") for suffix in suffixes for name in names]


def write_rasters(
    prefix: str | os.PathLike[str],
    grid: Grid,
    density: Mapping[str, Floats],
    comparison: Mapping[str, Floats],
    *,
    force: bool,
) -> None:
    paths = raster_files(prefix, grid, density, comparison)
    # GIS tools would apply an earlier run's projections to flat grids.
    stale = [path.with_suffix(".prj") for path in paths if grid.plane.crs is None]
    refuse_overwrite(paths + stale, force)
    layers = [*density.values(), *comparison.values()]
    scale = grid.plane.metres / grid.plane.file_unit
    header = (
        f"ncols {grid.shape[1]}\nnrows {grid.shape[0]}\nxllcorner {grid.west * scale:.15g}\n"
        f"yllcorner {grid.south * scale:.15g}\ncellsize {grid.cell * scale:.15g}\nNODATA_value {NO_DATA:g}"
    )
    with ExitStack() as outputs:
        temporaries = [outputs.enter_context(atomic_output(path)) for path in paths]
        for temporary, values in zip(temporaries, layers, strict=False):
            np.savetxt(
                temporary, np.nan_to_num(values[::-1], nan=NO_DATA), "%.7g", header=header, comments=""
            )
        if (crs := grid.plane.crs) is not None:
            for temporary in temporaries[len(layers) :]:
                temporary.write_text(crs.to_wkt("WKT1_ESRI"), encoding="ascii")
        for path in stale:
            path.unlink(missing_ok=True)


def _file_names(groups: Iterable[str]) -> list[str]:
    """Keep letters and digits. Groups that then look alike, as `<25` and `>25` do, make all of them numbered."""
    names = [re.sub(r"[^\w-]+", "_", group)[:40] for group in groups]
    if len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{number}-{name}" for number, name in enumerate(names, 1)]
