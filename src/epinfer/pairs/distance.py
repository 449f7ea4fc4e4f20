"""The term `distance`, written out as a formula of the two individuals' coordinates."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.spec.expression import ONE, Column, Expr, Number, call, combine
from epinfer.tables.columns import Columns

EARTH_RADIUS = 6371.0088  # kilometres: the mean radius of the WGS 84 ellipsoid


def planar_axes(columns: Columns, roles: Mapping[str, str]) -> list[Floats] | None:
    """The coordinates x and y, or None if the places are given by longitude and latitude."""
    planar, globe = ({*pair} <= roles.keys() for pair in (("x", "y"), ("longitude", "latitude")))
    if planar and globe:
        raise InputError('`distance` could use x and y, or longitude and latitude. Set x = "" or longitude = "".')
    if not planar and not globe:
        raise InputError(
            f"`distance` needs coordinates, and {columns.table.name} has no columns x and y, or longitude "
            "and latitude. "
            'Name them under [data], as in x = "easting".'
        )
    return [columns.numbers(Column("target", roles[axis])) for axis in "xy"] if planar else None


def between(columns: Columns, roles: Mapping[str, str], axes: list[Floats] | None) -> Expr:
    """`axes` is what `planar_axes` gave."""
    return _on_globe(columns, roles["longitude"], roles["latitude"]) if axes is None else _euclidean(columns, axes)


def _on_globe(columns: Columns, longitude: str, latitude: str) -> Expr:
    """Kilometres along a great circle, from the chord between two points on the unit sphere."""
    east, north = _radians(columns, longitude, 360), _radians(columns, latitude, 90)
    chord = _euclidean(columns, [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    return call("*", Number(2 * EARTH_RADIUS), call("asin", call("min", call("*", chord, Number(0.5)), ONE)))


def _radians(columns: Columns, name: str, limit: int) -> Floats:
    degrees = columns.numbers(Column("target", name))
    for row in np.flatnonzero(np.abs(degrees) > limit)[:1]:
        place = columns.table.place(row, name)
        raise InputError(f"{place}: {degrees[row]:g} is beyond {limit} degrees. For a grid, use the roles x and y.")
    return np.radians(degrees)


def _euclidean(columns: Columns, axes: list[Floats]) -> Expr:
    gaps = [call("-", columns.feature("source", axis), columns.feature("target", axis)) for axis in axes]
    return call("sqrt", combine("+", [call("**", gap, Number(2.0)) for gap in gaps]))
