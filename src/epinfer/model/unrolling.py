"""The calendar and the random walks written out epoch by epoch, for methods that know only the term `time`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.model.channels import epochs_of, meanings_in
from epinfer.model.outbreak import Model, Transmission
from epinfer.spec.expression import Expr, simplify, substitute


@dataclass(frozen=True)
class Unrolling:
    """In place of a walk it leaves the `names` of its stretches."""

    edges: Floats
    stated: Ints  # by epoch: that of the term `time` in which it lies
    meanings: Sequence[Mapping[str, Expr]]  # by epoch

    @classmethod
    def of(cls, model: Model) -> "Unrolling":
        edges = epochs_of(model)
        return cls(edges, np.searchsorted(model.transmission.edges, edges[1:]) - 1, meanings_in(model, edges))

    def giving(self, values: Mapping[str, Expr]) -> "Unrolling":
        """With formulas for those names."""
        meanings = [{name: substitute(expr, values) for name, expr in meaning.items()} for meaning in self.meanings]
        return replace(self, meanings=meanings)

    def by_epoch(self, formulas: Sequence[Expr]) -> tuple[Expr, ...]:
        """From a formula for each epoch of the term `time`."""
        pairs = zip(self.stated, self.meanings, strict=True)
        return tuple(simplify(substitute(formulas[stated], meaning)) for stated, meaning in pairs)


def unrolled(model: Model) -> Model:
    """The same model, if only its transmission reads the calendar."""
    old, unrolling = model.transmission, Unrolling.of(model)
    rates, background = tuple(map(unrolling.by_epoch, old.rates)), unrolling.by_epoch(old.background)
    return replace(model, transmission=Transmission(unrolling.edges, rates, background))
