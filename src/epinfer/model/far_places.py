"""Places that lie far from all the others. One such case can flatten a kernel."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.model.distance import Places
from epinfer.tables.outliers import beyond_gap, how_few, warn_of_rows
from epinfer.tables.table import Table

FEWEST = 4  # different places
# How many times further from the middle than the rest a place must be: among few, among many, and with a likely cause.
AMONG_FEW, AMONG_MANY, EXPLAINED = 10, 5, 2.5
MANY = 20


def warn_of_far_places(table: Table, roles: Mapping[str, str]) -> None:
    on_globe = not {"x", "y"} <= roles.keys()
    columns = [roles[axis] for axis in (("longitude", "latitude") if on_globe else "xy")]
    written = np.array([table.numbers(column) for column in columns])
    known = ~np.isnan(written).any(axis=0)
    places, place_of = np.unique(written[:, known], axis=1, return_inverse=True)
    if places.shape[1] < FEWEST:
        return
    for cause, far in _far(places, on_globe).items():
        rows = np.zeros(len(table), np.bool_)
        rows[known] = far[place_of.ravel()]
        warn_of_rows(table, rows, columns, f"far from all the other places. {cause}", roles.get("id"))


def _far(places: Floats, on_globe: bool) -> dict[str, Bools]:
    """The places that are far, by what may have caused it. Those with a likely cause need not be few."""
    x, y = places
    middle = np.median(Places(x, y, on_globe).points, axis=1, keepdims=True)

    def from_middle(x: Floats, y: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(np.linalg.norm(Places(x, y, on_globe).points - middle, axis=0))

    radius, count = from_middle(x, y), len(x)
    far = beyond_gap(radius, AMONG_MANY if count >= MANY else AMONG_FEW, how_few(count))
    far |= _if_scattered(Places(x, y, on_globe).points, radius, beyond_gap(radius, AMONG_FEW, min(count // 4, 200)))
    apart = beyond_gap(radius, EXPLAINED if count >= MANY else AMONG_FEW, (count - 1) // 2)
    apart |= beyond_gap(radius, EXPLAINED, how_few(count) if count >= MANY // 2 else 0)
    reach = 1.5 * radius[~(apart | far)].max()
    causes = {
        "A place that is not known is often saved as 0, 0. Give the true one": (x == 0) & (y == 0),
        "Its two coordinates may be swapped. Check them": from_middle(y, x) < reach,
        "A minus sign may be lost or added. Check it": np.fmin(from_middle(-x, y), from_middle(x, -y)) < reach,
    }
    found, named = {}, np.zeros(count, np.bool_)
    for cause, suits in causes.items():
        found[cause] = (apart | far) & suits & ~named
        named |= found[cause]
    return found | {"Check it": far & ~named}


def _if_scattered(points: Floats, radius: Floats, far: Bools) -> Bools:
    """More than a few far places may be another town, unless most are as far from each other."""
    if far.sum() < 2:
        return far
    with np.errstate(over="ignore"):
        apart = np.linalg.norm(points[:, far, None] - points[:, None, far], axis=0)
    nearest = np.sort(apart, axis=1)[:, 1]
    return np.asarray(far & (np.median(nearest) > AMONG_MANY * radius[~far].max()))
