"""The formulas of a model with stages meet the columns of its population."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.model.calendar_table import CalendarTable
from epinfer.model.effect_keys import SIDES, WrittenEffects
from epinfer.model.effects import Effect
from epinfer.model.epochs import by_epoch, epoch_edges
from epinfer.model.levels import read_levels
from epinfer.model.outbreak import Transmission
from epinfer.model.population import precompute
from epinfer.model.rate_keys import bind_rate
from epinfer.model.roll import Roll
from epinfer.model.spells import Timeline
from epinfer.spec.expression import ZERO, Column, Expr, Feature, Number, call, names, rewrite, simplify, substitute
from epinfer.spec.model_formulas import Key, ModelFormulas
from epinfer.spec.parameters import Parameters
from epinfer.tables.columns import Columns

WITH_EFFECTS = ("rate", "probability", "background", "infectiousness")


class Bound(NamedTuple):
    formulas: ModelFormulas  # those of stages and observations, over the features of the target
    transmission: Transmission
    effects: tuple[Effect, ...]
    features: Floats  # by feature and version, as in Timeline
    read_as: dict[str, str]


def bind(
    written: ModelFormulas,
    effects: WrittenEffects,
    parameters: Parameters,
    roll: Roll,
    timeline: Timeline,
    calendar: CalendarTable | None,
    group_sizes: Ints,
    spread: str,
    discrete: bool,
) -> Bound:
    """`group_sizes` is `N` for each row, and `spread` is `rate` or `probability`."""
    anybody, group_sizes = timeline.in_use(roll.sizes > 0), group_sizes[timeline.rows]
    dates = calendar.columns() if calendar else None
    columns = Columns(timeline.table, {"target": anybody, "source": anybody}, calendar=dates)

    def size_term(sizes: Ints) -> Expr:
        if np.ptp(sizes[anybody]):
            return columns.feature("target", sizes.astype(np.float64))
        return Number(float(sizes[anybody][0]))

    def bound(formula: Expr, of_a_pair: bool) -> Expr:
        # One who is alone in a group is in no pair, so `1 / (N - 1)` need not be infinite there.
        sizes = np.maximum(group_sizes, 2) if of_a_pair else group_sizes
        formula = bind_rate(parameters.pin(effects.named(formula)), columns, roll.roles, roll.clock)
        return simplify(substitute(formula, {"N": size_term(sizes)}) if "N" in names(formula) else formula)

    def as_source(node: Expr) -> Expr | None:
        return Column("source", node.name) if isinstance(node, Column) and node.side == "target" else None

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
    in_transmission = names(*(formula for epochs in by_stage for formula in epochs))
    by_level = read_levels(effects, parameters, roll, timeline, features, in_transmission)
    levels = {f"{side}.{effect.name}": Feature(side, effect.feature) for effect in by_level for side in SIDES}
    short = {long: substitute(formula, levels) for long, formula in zip(every, computed, strict=True)}

    def shortened(_: Key, formula: Expr) -> Expr:
        return short[formula]

    *infecting, outside = (tuple(short[formula] for formula in epochs) for epochs in by_stage)
    transmission = Transmission(edges, tuple(infecting), outside)
    if calendar and dates:
        transmission = replace(transmission, calendar=calendar.calendar(dates))
    by_version = np.array(features.features).reshape(-1, len(anybody))
    return Bound(own.transformed(shortened), transmission, by_level, by_version, features.read_as)
