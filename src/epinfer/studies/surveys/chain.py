"""One Markov chain of `surveys`: its arrays, its start and its tuning."""

from collections.abc import Callable, Mapping
from typing import NoReturn

import numpy as np

from epinfer._jit.random import new_stream
from epinfer.arrays import Bools, Floats
from epinfer.errors import InputError
from epinfer.inference.posterior import log_prior
from epinfer.inference.stragglers import Height
from epinfer.samplers.walker import NEVER, THETA, WalkingChain, new_walker, place
from epinfer.studies.surveys.layout import Recipe
from epinfer.studies.surveys.state import EXPOSURE, INFECTIONS, LOG_PRESSURES, State, Sums
from epinfer.studies.surveys.sweep import survey_sweeps

GUESSES, ATTEMPTS = 12, 8
SETTLING = 15  # sweeps in which the parameters find the times before those move
SHARE = 0.7  # of the times that a sweep moves, after warm-up


def _sweeps() -> Callable[..., int]:
    return survey_sweeps


class FieldChain(WalkingChain):
    def __init__(self, recipe: Recipe, by_orders: bool, rng: np.random.Generator) -> None:
        """Its parameters and times are still to be `put`."""
        layout, near, parameters, kernel = recipe.layout, recipe.near, recipe.model.parameters, recipe.in_kernel
        plants, width, epochs = len(layout.plot), layout.everyone.shape[1], len(layout.edges) - 1
        channels, kernels = len(recipe.weights.formulas) // epochs, max(layout.kernels, 1)
        drawn, none = np.isin(np.arange(len(kernel)), recipe.conjugate_scales[:1]), np.zeros_like(kernel)
        blocks = [(~kernel & ~drawn, drawn, kernel), (kernel, ~kernel, none)]
        sums = Sums(
            side=np.zeros(1, np.int64),
            by_class=np.zeros((2, kernels, near.distances.shape[1])),
            active=np.full(2, -1),
            fixed=np.zeros((2, 2, channels, width)),
            felt=np.zeros((2, channels, plants)),
            exposure=np.zeros((2, epochs, channels)),
        )
        state = State(
            layout=layout,
            near=near,
            sums=sums,
            walker=new_walker(parameters, np.zeros(len(kernel)), blocks, ~none & kernel.any()),
            numbers=recipe.weights.numbers(),
            code=np.zeros(4, np.int64),
            stream=new_stream(rng),
            by_orders=by_orders,
            share=1.0,
            scales=recipe.conjugate_scales,
            weights=np.zeros((epochs, channels)),
            times=np.zeros(plants),
            starts=layout.surveys[:, 0].copy(),
            epoch=np.zeros(plants, np.int64),
            pressure=np.zeros(plants),
            totals=np.zeros(3),
            rows=np.zeros((2, 2, kernels, width)),
            peer_times=np.zeros((2, width)),
            scratch=np.zeros((5, plants + 1)),
            order=np.arange(plants),
            position=np.zeros(plants + 1, np.int64),
            tally=np.zeros((plants, 4)),
        )
        super().__init__(_sweeps, state, recipe.weights, blocks, 1 + len(layout.surveys) * layout.introduction)
        self.recipe = recipe

    def advance(self, sweeps: int, halt: Bools) -> Floats:
        self.state.code[:] = self.recipe.code
        return super().advance(sweeps, halt)

    def put(self, free: Floats, times: Floats) -> float:
        """Go to these parameters and times, and return the log likelihood there."""
        state = self.state
        place(state.walker, self.recipe.model.parameters, free)
        state.times[:] = times
        if state.layout.introduction:
            state.starts[:] = np.minimum.reduceat(times, state.layout.plot_starts[:-1])
        self.advance(0, NEVER)
        found = float(state.totals[LOG_PRESSURES] - state.totals[EXPOSURE])
        return found if found < np.inf else -np.inf

    def picture(self) -> tuple[np.ndarray, ...]:
        """The parameters, and the times of the plants that were not known to escape."""
        return self.state.walker.point[THETA].copy(), self.state.times[self.state.layout.unseen]

    def height(self) -> Height:
        totals = self.state.totals
        return self.height_at(totals[LOG_PRESSURES] - totals[EXPOSURE], len(self.state.layout.unseen))

    def tune(self, last: bool) -> None:
        super().tune(last)
        if last:
            self.state = self.state._replace(share=SHARE)


def _score(chain: FieldChain, free: Floats, times: Floats) -> tuple[float, Floats]:
    """The log posterior of a guess, and the guess, after its scales have been brought to the data.

    It is worked out again after scaling. A wild guess can be off by 1e100, and a correction would leave only rounding.
    """
    scales, totals, parameters = chain.recipe.scales, chain.state.totals, chain.recipe.model.parameters

    def scored(point: Floats) -> tuple[float, Floats]:
        return chain.put(point, times) + float(log_prior(parameters, point[None])[0]), point

    with np.errstate(all="ignore"):
        guess = scored(free)
        if guess[0] == -np.inf or not len(scales):
            return guess
        values = parameters.constrain(free)
        values[scales] *= (totals[INFECTIONS] + 1) / totals[EXPOSURE]
        low, high = np.transpose([law.support for law in parameters.free.values()])
        if not np.all((low < values) & (values < high)):
            return guess
        return max(guess, scored(parameters.unconstrain(values)), key=lambda found: found[0])


def started(recipe: Recipe, by_orders: bool, rng: np.random.Generator) -> FieldChain:
    chain, parameters, layout, stranded = (
        FieldChain(recipe, by_orders, rng),
        recipe.model.parameters,
        recipe.layout,
        None,
    )
    low = np.maximum(layout.low, layout.surveys[layout.plot, 0] - np.ptp(layout.surveys))
    times = np.where(layout.may_escape, layout.high, low + (layout.high - low) * rng.random(len(low)))
    for attempt in range(ATTEMPTS):
        guesses = [parameters.guess(rng) for _ in range(GUESSES)]
        if attempt:  # times at random will not do for a kernel with a limited range
            times, stranded = _grown(recipe, guesses[0], low)
        score, free = max(
            (_score(chain, parameters.unconstrain(guess.values()), times) for guess in guesses),
            key=lambda found: found[0],
        )
        if score > -np.inf:
            chain.put(free, times)
            chain.state = chain.state._replace(share=0.0)
            chain.advance(SETTLING, NEVER)
            chain.state, chain.window = chain.state._replace(share=1.0), []
            return chain
    _refuse(recipe, guesses[0], stranded)


def _grown(recipe: Recipe, values: Mapping[str, float], low: Floats) -> tuple[Floats, int | None]:
    """Times at which each plant falls as soon as it may and something can infect it, and a plant that nothing can."""
    layout, model, times, stranded = recipe.layout, recipe.model, recipe.layout.high.copy(), None
    for plot, surveys in enumerate(layout.surveys):
        members = np.arange(*layout.plot_starts[plot : plot + 2])
        waiting, plants = np.isin(members, layout.unseen), recipe.plants[members]
        sources = ~waiting & (layout.high[members] == surveys[0]) | (layout.start_odds[members] > 0)
        sources[0] |= layout.introduction
        times[members[sources]], waiting = low[members[sources]], waiting & ~sources
        for begin, end in zip([low[members].min(), *surveys[:-1]], surveys, strict=True):
            epoch, new, wave = model.epoch_after((begin + end) / 2), np.flatnonzero(sources), 0
            reached = model.rates(values, epoch, None, plants) > 0
            while begin < end and (len(new) or not wave):
                for source in new:
                    reached |= model.rates(values, epoch, plants[source], plants) > 0
                new, wave = np.flatnonzero(waiting & reached & (low[members] <= begin)), wave + 1
                times[members[new]] = begin + (end - begin) * (wave + np.arange(len(new)) / (len(new) + 1)) / (
                    wave + 9 + np.arange(len(new)) / (len(new) + 1)
                )
                sources[new], waiting[new] = True, False
            late = members[waiting & (layout.high[members] <= end) & ~layout.may_escape[members]]
            stranded = int(recipe.plants[late[0]]) if len(late) and stranded is None else stranded
    return times, stranded


def _refuse(recipe: Recipe, values: Mapping[str, float], stranded: int | None) -> NoReturn:
    model, field = recipe.model, recipe.model.field
    for source in np.flatnonzero(np.isfinite(field.windows[1])).tolist():
        others = np.flatnonzero((field.plot == field.plot[source]) & (np.arange(len(field.plot)) != source))
        for target in others[np.isinf(model.rates(values, 0, source, others))][:1]:
            raise InputError(
                f"the rate from {field.describe(source)} to {field.describe(target)} is infinite. If they stand at "
                "one place, use a kernel that is finite there, such as `(1 + distance)**-power`."
            )
    if stranded is not None:
        raise InputError(
            f"nothing could have infected {field.describe(stranded)}: no plant that was diseased in time has a rate "
            "above 0 to it. Check its surveys, widen the kernel, or add a `background` rate."
        )
    raise InputError(
        "found no values of the parameters under which the data can happen. Check that no rate is negative."
    )
