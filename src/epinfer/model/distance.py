"""The term `distance`, written out as a formula of the two individuals' coordinates."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError
from epinfer.spec.expression import ONE, Column, Expr, Number, call, combine
from epinfer.tables.columns import Columns
from epinfer.tables.table import Table

EARTH_RADIUS = 6371.0088  # kilometres: the mean radius of the WGS 84 ellipsoid


@dataclass(frozen=True)
class Places:
    """The coordinates of each row, and last a blank for the unlisted."""

    x: Floats
    y: Floats
    on_globe: bool

    @classmethod
    def of(cls, table: Table, roles: Mapping[str, str]) -> "Places | None":
        """None if there are no coordinates. Where the model has no use for them, they may not even be numbers."""
        for axes in (("longitude", "latitude"), ("x", "y")):
            if {*axes} <= roles.keys():
                with suppress(InputError):
                    x, y = (np.append(table.numbers(roles[axis]), np.nan) for axis in axes)
                    return cls(x, y, "x" not in axes) if np.isfinite(x + y).any() else None
        return None

    @cached_property
    def points(self) -> Floats:
        """By axis and row, in a space where straight lines put pairs in the order of their distances."""
        flat = [self.x, self.y, np.zeros_like(self.x)]
        return np.array(_on_sphere(np.radians(self.x), np.radians(self.y)) if self.on_globe else flat)

    def straight(self, distance: float) -> float:
        """The length among `points` of a distance."""
        return 2 * math.sin(min(distance / EARTH_RADIUS, math.pi) / 2) if self.on_globe else distance

    def distance(self, rows: Ints, others: Ints) -> Floats:
        """The two broadcast against each other."""
        length = np.sqrt(sum((axis[rows] - axis[others]) ** 2 for axis in self.points[: 2 + self.on_globe]))
        return np.asarray(2 * EARTH_RADIUS * np.arcsin(np.minimum(length / 2, 1)) if self.on_globe else length)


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
    chord = _euclidean(columns, _on_sphere(_radians(columns, longitude, 360), _radians(columns, latitude, 90)))
    return call("*", Number(2 * EARTH_RADIUS), call("asin", call("min", call("*", chord, Number(0.5)), ONE)))


def _on_sphere(east: Floats, north: Floats) -> list[Floats]:
    return [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]


def _radians(columns: Columns, name: str, limit: int) -> Floats:
    degrees = columns.numbers(Column("target", name))
    for row in np.flatnonzero(np.abs(degrees) > limit)[:1]:
        place = columns.table.place(row, name)
        raise InputError(
            f"{place}: {degrees[row]:g} is beyond {limit} degrees. Check that longitude and latitude are not swapped. "
            "For a grid, name the columns with the roles x and y, in place of those."
        )
    return np.radians(degrees)


def _euclidean(columns: Columns, axes: list[Floats]) -> Expr:
    gaps = [call("-", columns.feature("source", axis), columns.feature("target", axis)) for axis in axes]
    return call("sqrt", combine("+", [call("**", gap, Number(2.0)) for gap in gaps]))
