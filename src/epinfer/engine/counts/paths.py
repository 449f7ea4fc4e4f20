"""Draws of the hidden course of an outbreak that is only counted."""

from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints


class Occupants(NamedTuple):
    """Everyone at the last time, by draw, in sets who are alike. A simulation can go on from these."""

    draw: Ints  # rising
    kind: Ints
    stage: Ints
    age: (
        Floats  # the time spent in the stage, as far as it matters. For an Erlang period it is the number of the phase.
    )
    people: Floats


class Paths(NamedTuple):
    values: dict[str, Floats]  # of the free parameters, by draw
    times: Floats  # `Counted.times`
    occupants: Floats  # by draw, time, kind and stage
    infections: Floats  # by draw, time and kind: since the first time
    counts: Floats  # by draw, time and series: the true number that a row would count then
    walks: Floats  # by draw, time and walk: the value that held just before
    last: Occupants

    @classmethod
    def joined(cls, parts: "list[Paths]") -> "Paths":
        firsts = np.cumsum([0, *(len(part.occupants) for part in parts)])
        lasts = [part.last._replace(draw=part.last.draw + first) for part, first in zip(parts, firsts, strict=False)]
        values = {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values}
        occupants, infections, counts, walks = (np.concatenate([part[at] for part in parts]) for at in range(2, 6))
        last = Occupants._make(map(np.concatenate, zip(*lasts, strict=True)))
        return cls(values, parts[0].times, occupants, infections, counts, walks, last)

    def select(self, draws: Ints) -> "Paths":
        starts = np.searchsorted(self.last.draw, np.arange(len(self.occupants) + 1))
        sizes = np.diff(starts)[draws]
        rows = np.repeat(starts[draws] - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        last = Occupants._make(part[rows] for part in self.last)._replace(draw=np.repeat(np.arange(len(draws)), sizes))
        by_draw = (part[draws] for part in (self.occupants, self.infections, self.counts, self.walks))
        occupants, infections, counts, walks = by_draw
        values = {name: own[draws] for name, own in self.values.items()}
        return Paths(values, self.times, occupants, infections, counts, walks, last)
