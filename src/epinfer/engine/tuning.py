"""What warm-up learns about the moves of the parameters."""

import math
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from epinfer._jit.leaps import fit_leap
from epinfer.arrays import Floats
from epinfer.engine.design import Structure
from epinfer.engine.methods import Method, choose_carries, choose_leaps, walks
from epinfer.engine.state import Plan, State
from epinfer.engine.surrogate import fit_surrogate, is_worthwhile, no_surrogate
from epinfer.inference.directions import estimate_covariance
from epinfer.spec.parameters import Parameters

TRUSTED_WINDOW = 400  # sweeps from which to prefer a chain's own covariance to an earlier run's
MOST_EARLIER_DRAWS = 1000
SURROGATE_TRIALS, SURROGATE_PASSES = 4, 0.7  # the sweeps that try one, and the share of exact tests that it must pass


class Rehearsing(Protocol):
    state: State
    rng: np.random.Generator

    def rehearse(self, plan: Plan, sweeps: int) -> None:
        """Make sweeps that are no part of the run."""


def tuned(state: State, structure: Structure, method: Method, free: Floats, earlier: Floats | None, last: bool) -> Plan:
    """The plan that suits a window of draws, on the scale without limits. `earlier` is an earlier run's covariance."""
    plan, covariance = state.plan, earlier
    if covariance is None or len(free) >= TRUSTED_WINDOW:
        covariance = estimate_covariance(settled := free[len(free) // 5 :])
        if plan.moves.leaps.any():
            plan = plan._replace(leap=fit_leap(structure.leapers, settled))
    moves = walks(structure, method, covariance, plan.moves, leaping=bool(plan.moves.leaps.any()))
    moves = choose_leaps(moves, plan.moves, last) if moves.leaps.any() else moves
    by_carrying = (plan.moves.jumped * (plan.moves.carried > 0)) @ plan.moves.direction**2 / len(free)
    centred = np.maximum(np.mean(np.diff(free, axis=0) ** 2, axis=0) - by_carrying, 0)
    moves = choose_carries(moves, method, plan.moves, covariance, centred, last)
    plan = plan._replace(moves=moves, gain=0.0 if last else 0.5)
    tests, passed = plan.surrogate.record[:2] if plan.surrogate.passes else (0, 0)
    if passed < SURROGATE_PASSES * tests:
        plan = plan._replace(surrogate=no_surrogate())
    if method.by_rank:
        resistance = state.resistance[: len(plan.ranks)]
        plan = plan._replace(ranks=np.argsort(np.argsort(resistance, kind="stable")) / len(resistance))
    return plan


def scale_response(state: State, parameters: Parameters, rng: np.random.Generator) -> Floats:
    """How far each scale should follow its exposure: the data's share of what is known of it."""
    priors = list(parameters.free.values())
    exposure = state.point.weights.ravel() * state.channels.exposure[state.channels.side[0]]
    events = state.plan.scale_channels @ exposure
    spread = np.array([np.var(np.log(priors[at].draw(rng, 100) + 1e-300)) for at in state.plan.scales])
    return np.asarray(events / (events + 1 / spread))


def earlier_rows(parameters: Parameters, draws: Mapping[str, Floats] | None) -> Floats | None:
    """Some of an earlier run's draws of the free parameters, by draw and parameter. None if there are none."""
    if not (draws and parameters.free):
        return None
    rows = np.column_stack([draws[name].ravel() for name in parameters.free])
    return rows[:: math.ceil(len(rows) / MOST_EARLIER_DRAWS)]


def informed(structure: Structure, method: Method, plan: Plan, points: Floats) -> tuple[Plan, Floats]:
    """A plan for the posterior of an earlier run, from its draws on the scale without limits, and their covariance."""
    covariance = np.atleast_2d(np.cov(points.T)) + 1e-12 * np.eye(points.shape[1])
    moves = walks(structure, method, covariance, None, leaping=bool(plan.moves.leaps.any()))
    precision = np.sum(moves.direction @ np.linalg.inv(covariance) * moves.direction, axis=1)
    precision[moves.shifted >= 0] = 1.0
    leap = fit_leap(structure.leapers, points, len(points) / 2)
    return plan._replace(moves=moves._replace(step=1.5 / np.sqrt(precision)), leap=leap, gain=0.5), covariance


def tried_surrogate(
    chain: Rehearsing, structure: Structure, parameters: Parameters, plan: Plan, points: Floats
) -> Plan:
    """The plan with a surrogate fitted round these draws, if the pool is large and a few sweeps show that it fits."""
    design, slots = chain.state.design, int(chain.state.outbreak.size[0])
    if not (structure.leapers.any() and is_worthwhile(design, structure.in_pool, slots)):
        return plan
    surrogate = fit_surrogate(design, parameters, structure.in_pool, points, chain.rng)
    chain.rehearse(plan._replace(surrogate=surrogate), SURROGATE_TRIALS)
    return chain.state.plan if chain.state.plan.surrogate.record[1] > SURROGATE_PASSES * SURROGATE_TRIALS else plan
