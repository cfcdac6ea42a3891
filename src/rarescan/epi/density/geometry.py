"""The plane that a map is drawn on, its grid of cells, and true distances. Lengths are in km or miles."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyproj import CRS, Transformer

from rarescan.array_types import Floats

METRES = {"km": 1000.0, "m": 1.0, "mi": 1609.344, "ft": 0.3048}
EARTH_RADIUS = 6_371_008.8
"""The mean, in metres."""


@dataclass(frozen=True)
class Plane:
    """The user's own flat coordinates or, with a `centre`, an equal-area projection of the Earth around it."""

    metres: float
    """Length of the map's unit."""
    file_unit: float = 1.0
    """Metres in a unit of the coordinates that grid files carry."""
    centre: tuple[float, float] | None = None
    """Longitude and latitude on WGS 84."""

    @classmethod
    def around(cls, longitude: Floats, latitude: Floats, metres: float) -> "Plane":
        """Centre on the distinct places' mean direction, which is right across the date line and the poles."""
        x, y, z = np.unique(directions(longitude, latitude), axis=0).mean(axis=0)
        centre = math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))
        return cls(metres, centre=(round(centre[0], 4), round(centre[1], 4)))

    @cached_property
    def crs(self) -> CRS | None:
        if self.centre is None:
            return None
        return CRS.from_dict(
            {"proj": "laea", "lon_0": self.centre[0], "lat_0": self.centre[1], "datum": "WGS84", "units": "m"}
        )

    def project(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        x, y = Transformer.from_crs("EPSG:4326", self.crs, always_xy=True).transform(longitude, latitude)
        return x / self.metres, y / self.metres

    def positions(self, x: Floats, y: Floats) -> Floats:
        """Return places on the map as places in space, along a new last axis."""
        if self.crs is None:
            return np.stack([x, y], axis=-1)
        to_space = Transformer.from_crs(self.crs.to_3d(), "EPSG:4978", always_xy=True)
        return (
            np.stack(to_space.transform(x * self.metres, y * self.metres, np.zeros_like(x)), axis=-1)
            / self.metres
        )

    def distances(self, positions: Floats, origin: Floats) -> Floats:
        """Return distances along the ground. On the Earth they come from chords, so the map's stretch plays no part."""
        chords = np.linalg.norm(positions - origin, axis=-1)
        if self.centre is None:
            return chords
        diameter = 2 * EARTH_RADIUS / self.metres
        return diameter * np.arcsin(chords / diameter)

    def stretch(self, x: Floats, y: Floats, reach: Floats) -> Floats:
        """Return a bound on how much the map lengthens a distance within `reach` of each place."""
        if self.centre is None:
            return np.ones_like(x)
        half_chord = (np.hypot(x, y) + reach) * self.metres / (2 * EARTH_RADIUS)
        return 1.01 / np.sqrt(1 - half_chord**2)


@dataclass(frozen=True)
class Grid:
    """Square cells of equal area. Rows run from south to north, and columns from west to east."""

    plane: Plane
    west: float
    south: float
    cell: float
    shape: tuple[int, int]

    @classmethod
    def covering(cls, plane: Plane, x: Floats, y: Floats, reach: Floats, cell: float) -> "Grid":
        """Return the grid that holds all ground within `reach` of each place."""
        margin = reach * plane.stretch(x, y, reach)
        first = [math.floor((along - margin).min() / cell) for along in (x, y)]
        last = [math.ceil((along + margin).max() / cell) for along in (x, y)]
        return cls(plane, first[0] * cell, first[1] * cell, cell, (last[1] - first[1], last[0] - first[0]))

    @property
    def x(self) -> Floats:
        """The centres of the columns."""
        return self.west + self.cell * (np.arange(self.shape[1]) + 0.5)

    @property
    def y(self) -> Floats:
        return self.south + self.cell * (np.arange(self.shape[0]) + 0.5)

    def window(self, x: float, y: float, margin: float) -> tuple[slice, slice]:
        """Return the rows and columns of the cells that a square around a place touches."""
        rows, columns = (
            slice(max(0, math.floor((at - margin) / self.cell)), math.floor((at + margin) / self.cell) + 1)
            for at in (y - self.south, x - self.west)
        )
        return rows, columns


def directions(longitude: Floats, latitude: Floats) -> Floats:
    """Return unit vectors from the centre of a sphere."""
    east, north = np.radians(longitude), np.radians(latitude)
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
