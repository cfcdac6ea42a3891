"""Which columns hold a table's coordinates, in what unit, and where that puts its rows on a map."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from rarescan.array_types import Floats
from rarescan.epi.checks import as_names, check_choice
from rarescan.epi.columns import Columns
from rarescan.epi.density.geometry import EARTH_RADIUS, METRES, Plane, directions
from rarescan.errors import InputError
from rarescan.io.tables.names import examples, name_key
from rarescan.io.tables.reader import Table

MAX_SPREAD = 5_000_000.0
"""Metres from the centre of the points. One flat map serves no wider area."""

_LATITUDES = ("lat", "latitude")
_LONGITUDES = ("lon", "long", "lng", "longitude")
_UNIT_WORDS = {
    "km": ("km", "kilometres", "kilometers"),
    "m": ("m", "metres", "meters"),
    "mi": ("mi", "mile", "miles"),
    "ft": ("ft", "feet"),
}


@dataclass(frozen=True)
class Coordinates:
    """Two columns, east first."""

    east: str
    north: str
    crs: CRS | None
    """None for flat coordinates in the unit of the radius."""


def choose_coordinates(
    table: Table, lat: str | None, lon: str | None, xy: str | Sequence[str], crs: str | None
) -> Coordinates:
    names = as_names(xy)
    if not names:
        north, east = lat or _usual(table, _LATITUDES), lon or _usual(table, _LONGITUDES)
        if name_key(north) in _LONGITUDES or name_key(east) in _LATITUDES:
            raise InputError(f"--lat {north} and --lon {east} look swapped")
        system = _read_crs(crs or "EPSG:4326")
        if not system.is_geographic:
            raise InputError(f"--crs {crs} is not in degrees; name its coordinates with --xy")
        return Coordinates(east, north, system)
    if lat or lon:
        raise InputError("give --lat and --lon, or --xy, but not both")
    if len(names) != 2:
        raise InputError(f"--xy takes two columns, east and north, not {examples(names)}")
    if any(name_key(name) in _LATITUDES + _LONGITUDES for name in names):
        raise InputError(f"--xy is for flat coordinates; name {examples(names)} with --lat and --lon")
    return Coordinates(names[0], names[1], _read_crs(crs) if crs else None)


def choose_unit(unit: str | None, names: Sequence[str]) -> str:
    """Return the unit of the columns `names`, which may end in it, as `radius_mi` does."""
    source = f"--unit is {unit}"
    if unit is not None:
        check_choice("--unit", unit, METRES)
    for name in names:
        words = re.findall(r"[a-z]+", name.casefold())[1:]
        for stated, spellings in _UNIT_WORDS.items():
            if not words or words[-1] not in spellings:
                continue
            if unit not in (None, stated):
                raise InputError(
                    f"column {name!r} is named as if in {stated}, but {source}; convert or rename it"
                )
            unit, source = stated, f"{name!r} is in {stated}"
    if unit is None:
        raise InputError(f"say in what unit the radius is, with --unit {'|'.join(METRES)}")
    return unit


def place_rows(columns: Columns, coordinates: Coordinates, unit: str) -> tuple[Plane, Floats, Floats]:
    """Return the map's plane, in km or miles, and each row's place on it."""
    metres = METRES["km" if unit in ("km", "m") else "mi"]
    east, north = columns[coordinates.east].values, columns[coordinates.north].values
    if coordinates.crs is None:
        return Plane(metres, METRES[unit]), east * METRES[unit] / metres, north * METRES[unit] / metres
    if coordinates.crs.is_geographic:
        bad_latitude = abs(north) > 90
        if bad_latitude.any():
            row = int(bad_latitude.argmax())
            columns.fail(coordinates.north, row, f"{north[row]:g} is not a latitude, from -90 to 90")
        bad_longitude = (east < -180) | (east > 360)
        if bad_longitude.any():
            row = int(bad_longitude.argmax())
            columns.fail(coordinates.east, row, f"{east[row]:g} is not a longitude, from -180 to 360")
    try:
        to_degrees = Transformer.from_crs(coordinates.crs, "EPSG:4326", always_xy=True)
    except ProjError as error:
        raise InputError(f"--crs {coordinates.crs.name} cannot be placed on the Earth") from error
    longitude, latitude = to_degrees.transform(east, north)
    outside = ~np.isfinite(longitude + latitude)
    if outside.any():
        row = int(outside.argmax())
        columns.fail(coordinates.east, row, f"the point lies outside {coordinates.crs.name}")
    plane = Plane.around(longitude, latitude, metres)
    centre = directions(*np.array(plane.centre)[:, None])[0]
    away = EARTH_RADIUS * np.arccos(np.clip(directions(longitude, latitude) @ centre, -1, 1))
    if away.max() > MAX_SPREAD:
        cause = f"the point is {away.max() / 1000:,.0f} km from the middle of the points, too far for one map"
        columns.fail(coordinates.east, int(away.argmax()), cause)
    return plane, *plane.project(longitude, latitude)


def _usual(table: Table, usual: Sequence[str]) -> str:
    found = [name for name in table.names if name_key(name) in usual]
    if len(found) != 1:
        raise InputError(
            f"{table.source}: name the coordinates with --lat and --lon, or with --xy if they are flat; "
            f"it has {examples(table.names, 15)}"
        )
    return found[0]


def _read_crs(text: str) -> CRS:
    try:
        crs = CRS.from_user_input(text)
    except ProjError as error:
        raise InputError(f"--crs {text!r} is not a known coordinate system, such as EPSG:27700") from error
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(f"--crs {text!r} is neither in degrees nor a map projection")
    return crs
