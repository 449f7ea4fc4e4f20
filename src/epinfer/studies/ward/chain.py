"""One Markov chain of `ward`, and reversible jumps between the chains of rival models."""

from collections.abc import Callable

import numpy as np

from epinfer._jit.random import new_stream
from epinfer.arrays import Bools, Floats
from epinfer.errors import InputError
from epinfer.inference import mixture as mixtures
from epinfer.inference.mixture import Mixture
from epinfer.inference.posterior import log_prior
from epinfer.inference.stragglers import Height
from epinfer.samplers.walker import FREE, NEVER, WalkingChain, new_walker, place, together
from epinfer.studies.ward.model import REPORTED, WardModel
from epinfer.studies.ward.state import State, formulas_of, stays_of
from epinfer.studies.ward.sweep import ward_sweeps

GUESSES = 100
WARM_UP = (50, 100, 200)  # of each model's own chain, before any jumps


def _sweeps() -> Callable[..., int]:
    return ward_sweeps


class WardChain(WalkingChain):
    def __init__(self, model: WardModel, rng: np.random.Generator) -> None:
        """Its parameters and times are still to be `put`."""
        stays, formulas, everyone = stays_of(model), formulas_of(model), np.ones(len(model.parameters.free), np.bool_)
        count, room = len(stays.admitted), len(stays.admitted) + len(stays.swab_time) + 1
        state = State(
            stays=stays,
            walker=new_walker(model.parameters, np.zeros(len(everyone)), [together(everyone)], everyone),
            numbers=formulas.numbers(),
            stream=new_stream(rng),
            colonised=np.full(count, np.inf),
            exposure=np.zeros(model.width**2),
            acquired=np.zeros(model.width**2),
            counts=np.zeros(5),
            marks=np.zeros(room),
            marked=np.zeros(room, np.int64),
            order=np.zeros(count + 1, np.int64),
            tally=np.zeros((count, 4)),
        )
        super().__init__(_sweeps, state, formulas, [together(everyone)], len(REPORTED))
        self.model = model

    def put(self, free: Floats, colonised: Floats) -> float:
        """Go to these parameters and times, and return the log likelihood there."""
        place(self.state.walker, self.model.parameters, free)
        self.state.colonised[:] = colonised
        self.advance(0, NEVER)
        return float(self.state.marks[0])

    def height(self) -> Height:
        self.advance(0, NEVER)
        return self.height_at(self.state.marks[0], len(self.state.colonised))


def started(model: WardModel, rng: np.random.Generator) -> WardChain:
    """Those who were ever positive begin as imported. If that cannot be, some or all acquired it just in time."""
    chain, parameters = WardChain(model, rng), model.parameters
    stays = chain.state.stays
    points = np.array([parameters.unconstrain(parameters.guess(rng).values()) for _ in range(GUESSES)])
    early = np.where(np.isfinite(stays.first_positive), stays.admitted, np.inf)
    late = stays.admitted + (stays.first_positive - stays.admitted) * (1 - 1e-6 * rng.random(len(early)))
    swabbed = np.append(stays.swab_positive, 0)[stays.swab_starts[:-1]] * (np.diff(stays.swab_starts) > 0)
    for colonised in (early, np.where(swabbed > 0, early, late), late):
        with np.errstate(all="ignore"):
            scores = log_prior(parameters, points) + [chain.put(point, colonised) for point in points]
        if scores.max() > -np.inf:
            chain.put(points[scores.argmax()], colonised)
            return chain
    raise InputError(
        "found no values of the parameters under which the swabs can happen. Check that `imported` can be above 0, "
        "`sensitivity` below 1, and that the pressure is never negative."
    )


class JumpChain:
    """After each sweep of the present model, it proposes another, with parameters from a mixture fitted to that one's
    posterior. The times of colonisation are kept, so the ratio needs no Jacobian (Green, 1995)."""

    def __init__(self, models: list[WardModel], proposals: list[Mixture], rng: np.random.Generator) -> None:
        self.chains, self.proposals, self.rng = [started(model, rng) for model in models], proposals, rng
        self.present = int(rng.integers(len(models)))
        for chain in self.chains:
            for sweeps in WARM_UP:
                chain.advance(sweeps, NEVER)
                chain.tune(sweeps == WARM_UP[-1])

    def advance(self, sweeps: int, halt: Bools) -> Floats:
        """By sweep and model, 1 for the present one."""
        visits: list[int] = []
        while len(visits) < sweeps and not halt[0]:
            self.chains[self.present].advance(1, NEVER)
            self.jump()
            visits.append(self.present)
        return np.eye(len(self.chains))[visits]

    def tune(self, last: bool) -> None:
        pass

    def jump(self) -> None:
        state, rival = (
            self.chains[self.present].state,
            int(self.present + self.rng.integers(1, len(self.chains))) % len(self.chains),
        )
        before = self.log_weight(self.present, state.walker.point[FREE].copy(), state.colonised)
        after = self.log_weight(rival, mixtures.draw(self.proposals[rival], 1, self.rng)[0], state.colonised)
        self.present = rival if after + self.rng.standard_exponential() > before else self.present

    def log_weight(self, model: int, free: Floats, colonised: Floats) -> float:
        chain = self.chains[model]
        with np.errstate(all="ignore"):
            rest = log_prior(chain.model.parameters, free[None]) - mixtures.log_density(
                self.proposals[model], free[None]
            )
        return chain.put(free, colonised) + float(rest[0])
