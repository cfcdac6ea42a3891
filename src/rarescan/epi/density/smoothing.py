"""Kernel surfaces from counts in circles."""

import functools
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Flags, Floats
from rarescan.epi.density.circles import Circles
from rarescan.epi.density.geometry import Grid

SURFACES = ("counts", "average", "standardized")

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


@dataclass(frozen=True)
class Surfaces:
    density: Floats
    """Shape (groups, rows, columns): people a unit of area, and 0 where nothing is `mapped`."""
    people: Floats
    """The same shape: Kish's effective number of people behind each value."""
    mapped: Flags
    """The cells that are near enough to a circle to have a value."""
    overlap: float
    """In how many circles the average sampled place lies."""


def smooth(circles: Circles, grid: Grid, bandwidth: float, surface: str) -> Surfaces:
    """Spread each circle's counts over the grid. `surface` is described in docs/epi/density.md."""
    plane = grid.plane
    cells = plane.positions(*np.meshgrid(grid.x, grid.y))
    centres = plane.positions(circles.x, circles.y)
    reach = circles.radius + bandwidth
    margins = reach * plane.stretch(circles.x, circles.y, reach)
    sums, squares = np.zeros((2, len(circles.groups), *grid.shape))
    effort, depth = np.zeros((2, *grid.shape))
    sampled = np.zeros(grid.shape, np.bool_)
    for index, (x, y, radius) in enumerate(zip(circles.x, circles.y, circles.radius, strict=True)):
        rows, columns = grid.window(x, y, margins[index])
        distances = plane.distances(cells[rows, columns], centres[index])
        if surface == "standardized":
            person = quartic(distances, bandwidth)
        else:
            person = np.interp(distances, *smoothed_disc(radius, bandwidth), right=0)
        # Cell centres sample the kernel to within a few parts in a thousand; this makes its mass exact.
        person /= person.sum() * grid.cell**2
        effort[rows, columns] += np.pi * radius**2 * person
        if surface == "standardized":
            person /= radius**2
        sums[:, rows, columns] += np.multiply.outer(circles.counts[index], person)
        squares[:, rows, columns] += np.multiply.outer(circles.counts[index], person**2)
        inside = distances <= radius
        depth[rows, columns] += inside
        sampled[rows, columns] |= inside | (distances == distances.min())
    people = np.divide(sums**2, squares, out=squares, where=squares > 0)
    overlap = float(depth.sum() / np.count_nonzero(depth)) if depth.any() else 1.0
    if surface == "average":
        return Surfaces(
            np.divide(sums, effort, out=np.zeros_like(sums), where=sampled), people, sampled, overlap
        )
    return Surfaces(sums, people, effort > 0, overlap)


def quartic(distances: Floats, bandwidth: float) -> Floats:
    """The kernel, which has mass 1 and ends at `bandwidth`."""
    return 3 / (np.pi * bandwidth**2) * np.maximum(1 - (distances / bandwidth) ** 2, 0) ** 2


@functools.lru_cache(maxsize=64)
def smoothed_disc(radius: float, bandwidth: float) -> tuple[Floats, Floats]:
    """Return distances from a circle's centre, and the smoothed density there of one person anywhere inside it.

    That is the kernel's mass inside the circle, over the circle's area. The mass is summed over rings around the
    kernel's centre: those wholly inside in closed form, and those that the edge cuts by quadrature. Nearer than
    the first distance the density is constant.
    """
    distances = np.linspace(max(0, radius - bandwidth), radius + bandwidth, 513)
    whole = 1 - (1 - np.clip((radius - distances) / bandwidth, 0, 1) ** 2) ** 3
    d = np.maximum(distances, 1e-9 * radius)[:, None]
    first, last = np.minimum(abs(d - radius), bandwidth), np.minimum(d + radius, bandwidth)
    # The arc's length has square-root ends, which a cosine substitution makes smooth.
    phase = np.pi * (_NODES + 1) / 2
    ring = first + (last - first) * (1 - np.cos(phase)) / 2
    widths = (last - first) * np.sin(phase) * np.pi / 4 * _WEIGHTS
    arcs = 2 * ring * np.arccos(np.clip((ring**2 + (d - radius) * (d + radius)) / (2 * ring * d), -1, 1))
    mass = whole + np.sum(quartic(ring, bandwidth) * arcs * widths, axis=1)
    mass[-1] = 0
    return distances, mass / (np.pi * radius**2)
