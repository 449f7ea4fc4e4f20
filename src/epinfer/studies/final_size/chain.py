"""Starting a Markov chain on the Sellke construction."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from epinfer._jit.random import new_stream
from epinfer.arrays import Floats, Ints
from epinfer.inference.exact import first_points
from epinfer.inference.posterior import ExactPosterior, Values
from epinfer.inference.stragglers import Height
from epinfer.samplers.numbers import Formulas, law_of
from epinfer.samplers.walker import NEVER, Block, WalkingChain, new_walker, together
from epinfer.spec.batches import Laws
from epinfer.studies.final_size import sellke
from epinfer.studies.final_size.model import SizeModel
from epinfer.studies.final_size.sellke import AUTO, Sellke

SETTLING = 40  # sweeps of `auto` that bring a start to the data, for every method


def formulas_of(model: SizeModel) -> Formulas:
    return Formulas([model.rate, *model.period.arguments], list(model.parameters.free), model.features)


def _sweeps() -> Callable[..., int]:
    return sellke.sellke_sweeps


class SellkeChain(WalkingChain):
    def height(self) -> Height:
        """Of the order of infection, and of the others' escape."""
        sums = self.state.sums[sellke.NOW]
        escape = sums[sellke.LEFT] * (sums[sellke.PRESSURE] - sums[sellke.REACHED])
        return self.height_at(sums[sellke.LOG_ORDER] - escape, len(self.state.thresholds))


def _blocks(model: SizeModel, method: int) -> list[Block]:
    period, none = model.in_period, np.zeros(len(model.in_period), np.bool_)
    if method == AUTO:
        return [together(~period), (period, ~period, none)]
    return [((np.arange(len(period)) != model.scale) | (model.cases == model.groups.size.sum()), none, none)]


def chain_at(
    model: SizeModel,
    method: int,
    free: Floats,
    kinds: Ints,
    origins: Ints,
    spared: Floats,
    thresholds: Floats,
    periods: Floats,
    rng: np.random.Generator,
) -> WalkingChain:
    """The arrays are those of `Sellke`."""
    groups, formulas, blocks, sums = model.groups, formulas_of(model), _blocks(model, method), np.full((2, 7), np.nan)
    sums[:, sellke.BOOST] = 1.0

    def sides(values: Any) -> Any:
        return np.array([values, values])

    state = Sellke(
        walker=new_walker(model.parameters, free, blocks, ~model.in_period & (method == AUTO)),
        numbers=formulas.numbers(),
        stream=new_stream(rng),
        method=method,
        scale=model.scale,
        law=sides(law_of(model.period)),
        kind=sides(kinds),
        origin=sides(origins),
        steps=np.zeros((2, len(kinds))),
        periods=sides(periods),
        sums=sums,
        spared=sides(spared),
        known_spared=model.size - model.infected,
        unknown_spared=(groups.size - groups.infected)[groups.unknown],
        possible=groups.possible.astype(np.float64),
        shares=np.array([[0.2] * 3, [0.0] * 3]),
        thresholds=thresholds.copy(),
        by_type=np.zeros((4, len(spared))),
        index_cases=model.index_cases,
    )
    return SellkeChain(_sweeps, state, formulas, blocks, 2 * len(spared) * bool(len(groups.unknown)))


def _rough_likelihood(model: SizeModel, values: Values) -> Floats:
    """As if every period had its mean, and the types were infected independently."""
    rates, period, groups = model.rates(values), Laws.at(model.period, values), model.groups
    valid = ((rates >= 0) & (rates < np.inf)).all(axis=1) & period.are_periods
    valid &= ((rates @ groups.possible.T > 0) | (groups.infected[groups.unknown] == 0)).all(axis=1)
    found = np.full(len(rates), -np.inf)
    if valid.any():
        hazards, infected = rates[valid] * period[valid].mean[:, None] * model.cases, model.infected > 0
        found[valid] = np.log(-np.expm1(-hazards[:, infected])) @ model.infected[infected] - hazards @ (
            model.size - model.infected
        )
    return found


def started(model: SizeModel, method: int, rng: np.random.Generator, settling: int = SETTLING) -> WalkingChain:
    groups, parameters = model.groups, model.parameters
    points, heights = first_points(
        parameters, ExactPosterior(parameters, partial(_rough_likelihood, model)).log_density, 60, rng
    )
    free = points[heights.argmax()]
    values = parameters.named(parameters.constrain(free))
    likeliest = (groups.possible * (1 + model.rates(values))).argmax(axis=1) if len(groups.unknown) else groups.unknown
    type_of, origin_of = groups.type_of.copy(), np.full(len(groups.size), -1)
    type_of[groups.unknown], origin_of[groups.unknown] = likeliest, np.arange(len(likeliest))
    rows = rng.permutation(np.repeat(np.arange(len(type_of)), groups.infected))
    law = model.period.at({name: float(value) for name, value in values.items()})
    periods = law.draw(rng, model.cases)
    periods[0] = law.draw(rng, 1000).max() if periods[0] < 1e-100 else periods[0]
    thresholds = np.append(0.0, np.cumsum(periods)[:-1] * (1 - 0.5 / np.sqrt(model.cases)))
    thresholds[: model.index_cases] = 0.0
    spared = np.bincount(type_of, groups.size - groups.infected, len(model.size)).astype(np.float64)
    chain = chain_at(model, AUTO, free, type_of[rows], origin_of[rows], spared, thresholds, periods, rng)
    if not settling:
        return chain
    chain.advance(settling, NEVER)
    state, now = chain.state, sellke.NOW
    return chain_at(
        model,
        method,
        state.walker.point[0],
        state.kind[now],
        state.origin[now],
        state.spared[now],
        thresholds_of(model, state),
        state.periods[now],
        rng,
    )


def thresholds_of(model: SizeModel, state: Sellke) -> Floats:
    """The pressure at which each case was infected."""
    rates, now = state.numbers.values[0, : len(model.size)] * state.sums[0, sellke.BOOST], sellke.NOW
    alphas = state.spared[now] @ rates + np.cumsum(rates[state.kind[now, :0:-1]])[::-1]
    gaps = (state.steps[now, :-1] / alphas)[model.index_cases - 1 :]
    return np.append(np.zeros(model.index_cases), np.cumsum(gaps))
