"""The files that only a density map has."""

import os
from collections.abc import Sequence
from pathlib import Path

from rarescan.epi.density.result import DensityResult
from rarescan.errors import InputError
from rarescan.io.atomic import refuse_overwrite

FilePath = str | os.PathLike[str]


def write_points_and_grids(
    result: DensityResult,
    points: FilePath | None,
    grids: FilePath | None,
    *,
    other_outputs: Sequence[FilePath | None],
    force: bool,
) -> None:
    """Write those that are named, or nothing if any two of all the outputs are the same file."""
    grid_files = result.grid_files(grids) if grids else []
    refuse_overwrite(grid_files, force)
    named = [Path(path).resolve() for path in (*grid_files, points, *other_outputs) if path]
    for path in named:
        if named.count(path) > 1:
            raise InputError(f"cannot write two outputs to {path}")
    if points:
        result.write_points(points, force=force)
    if grids:
        result.write_grids(grids, force=force)
