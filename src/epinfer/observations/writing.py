"""Simulated entries as a table would record them: to its resolution, and as vaguely as its own rows do."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.observations.entries import LISTED, UNKNOWN, Entries
from epinfer.observations.entries_table import EntriesTable
from epinfer.observations.window import Window
from epinfer.spec.expression import Call, Column, Expr, Number, walk


class Written(NamedTuple):
    """By recorded entry. A blank is NaN."""

    who: Ints
    earliest: Floats
    latest: Floats


@dataclass(frozen=True)
class Vagueness:
    """By row of the Roll, how the entries into one stage are written. It is settled before any outbreak is simulated,
    and so says nothing of it."""

    knowledge: Ints
    widths: Floats  # from `earliest` to `latest`, as written
    cuts: Floats  # for a row with an open side, the one time that an entry is known to be before or after. Else NaN.

    @classmethod
    def of(cls, seen: Entries, table: EntriesTable, window: Window, rng: np.random.Generator) -> "Vagueness":
        """A row keeps its own way. One that had no entry takes the width of a record at random."""
        rows, knowledge = len(seen.knowledge), seen.knowledge.copy()
        if (knowledge[:-1] == UNKNOWN).all() or not ("entered" in table.columns or table.blank_is_unknown):
            knowledge[:] = LISTED
        bounded = np.isfinite(seen.earliest) & np.isfinite(seen.latest)
        known = np.maximum(seen.latest[bounded] - seen.earliest[bounded] - window.resolution, 0.0)
        widths, cuts = np.zeros(rows), np.full(rows, np.nan)
        if len(known) and "time" not in table.columns:
            widths = rng.choice(known, rows)
            widths[seen.row[bounded]] = known
        sides = np.where(np.isfinite(seen.earliest), seen.earliest, seen.latest - window.resolution)
        cuts[seen.row[~bounded]] = np.where(np.isfinite(sides), sides, np.nan)[~bounded]
        return cls(knowledge, widths, cuts)

    def write(
        self, who: Ints, rows: Ints, times: Floats, window: Window, discrete: bool, rng: np.random.Generator
    ) -> Written:
        step = window.resolution or float(discrete)
        widths, cuts = self.widths[rows], self.cuts[rows]
        if step:
            times = as_recorded(times, window)
            earliest = times - step * rng.integers(np.floor(widths / step + 1e-9).astype(np.int64) + 1)
        else:
            earliest = times - widths * rng.random(len(times))
        latest = np.minimum(earliest + widths, window.until)
        earliest = np.maximum(earliest, np.minimum(window.start, times))
        earliest = np.select([np.isnan(cuts), times > cuts], [earliest, cuts], np.nan)
        latest = np.select([np.isnan(cuts), times <= cuts], [latest, cuts], np.nan)
        timed = self.knowledge[rows] == LISTED
        return Written(who, np.where(timed, earliest, np.nan), np.where(timed, latest, np.nan))


def as_recorded(times: Floats, window: Window) -> Floats:
    """Rounded down to the resolution."""
    if window.resolution:
        anchor = next(time for time in (window.until, window.start, 0.0) if np.isfinite(time))
        times = anchor + window.resolution * np.floor((times - anchor) / window.resolution)
    return np.minimum(times, window.until)


def solved(formula: Expr, taken: set[str]) -> tuple[str, float, list[str]] | None:
    """How to make a formula of times give any time t: the column to fill, what to add to t there, and the columns to
    leave blank. None if that cannot be done without the columns `taken`."""
    match formula:
        case Column(_, name) if name not in taken:
            return name, 0.0, []
        case Call("+" | "-" as op, (inner, Number(days))) | Call("+" as op, (Number(days), inner)):
            found = solved(inner, taken)
            return found and (found[0], found[1] + (days if op == "-" else -days), found[2])
        case Call("min" | "max", (first, *others)):
            found = solved(first, taken)
            rest = [node.name for other in others for node in walk(other) if isinstance(node, Column)]
            if found and not {*rest} & {*taken, found[0]}:
                return found[0], found[1], [*found[2], *rest]
    return None
