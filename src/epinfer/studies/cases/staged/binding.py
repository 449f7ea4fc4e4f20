"""The formulas of a model with stages meet the columns of its population."""

from typing import NamedTuple

import numpy as np

from epinfer.arrays import Ints
from epinfer.model.epochs import by_epoch, epoch_edges
from epinfer.model.outbreak import Transmission
from epinfer.model.population import precompute
from epinfer.model.roll import Roll
from epinfer.spec.expression import ZERO, Column, Expr, Number, call, names, rewrite, simplify, substitute
from epinfer.spec.model_formulas import Key, ModelFormulas
from epinfer.spec.parameters import Parameters
from epinfer.studies.cases.rates import bind_rate
from epinfer.tables.columns import Columns


class Bound(NamedTuple):
    formulas: ModelFormulas  # those of stages and observations, over the features of the target
    transmission: Transmission
    columns: Columns  # the features


def bind(
    written: ModelFormulas, parameters: Parameters, roll: Roll, group_sizes: Ints, spread: str, discrete: bool
) -> Bound:
    """`group_sizes` is `N` for each row, and `spread` is `rate` or `probability`."""
    anybody = roll.sizes > 0
    columns = Columns(roll.table, {"target": anybody, "source": anybody})

    def size_term(sizes: Ints) -> Expr:
        if np.ptp(sizes[anybody]):
            return columns.feature("target", sizes.astype(np.float64))
        return Number(float(sizes[anybody][0]))

    def bound(formula: Expr, of_a_pair: bool) -> Expr:
        # One who is alone in a group is in no pair, so `1 / (N - 1)` need not be infinite there.
        sizes = np.maximum(group_sizes, 2) if of_a_pair else group_sizes
        formula = bind_rate(parameters.pin(formula), columns, roll.roles, roll.clock)
        return simplify(substitute(formula, {"N": size_term(sizes)}) if "N" in names(formula) else formula)

    def as_source(node: Expr) -> Expr | None:
        return Column("source", node.name) if isinstance(node, Column) else None

    own = written.transformed(lambda key, formula: bound(formula, key == ("model", spread)))
    rate = own.formulas.pop(("model", spread))
    background = own.formulas.pop(("model", "background"), ZERO)
    rates = []
    for key, formula in own.formulas.items():
        if key[1] == "infectiousness" and formula != ZERO:
            scaled = call("*", bound(rewrite(written.formulas[key], as_source), True), rate)
            rates.append(call("hazard", scaled) if spread == "probability" else scaled)
    edges = epoch_edges([*rates, background], discrete)
    by_stage = [by_epoch(formula, edges, discrete) for formula in (*rates, background)]
    every = [part for parts in (*by_stage, *own.parts.values()) for part in parts]
    computed, features = precompute(every, columns)
    short = dict(zip(every, computed, strict=True))

    def shortened(_: Key, formula: Expr) -> Expr:
        return short[formula]

    *infecting, outside = (tuple(short[formula] for formula in epochs) for epochs in by_stage)
    return Bound(own.transformed(shortened), Transmission(edges, tuple(infecting), outside), features)
