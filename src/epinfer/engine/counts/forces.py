"""The force of infection on each kind: the sum over channels of a weight times a kernel times the infectious."""

import math

from epinfer._jit.intrinsics import fill
from epinfer._jit.jit import inner, vectorised
from epinfer._jit.loops import add_multiple, clear
from epinfer.arrays import Floats
from epinfer.engine.counts.state import State


@inner
def renew_weights(s: State, step: int) -> None:
    """Those of the channels, for each particle. One whose walks make a weight negative or infinite is impossible."""
    cloud, theta = s.cloud, s.numbers.theta[s.cloud.draw[0]]
    fill(s.schedule.codes[step], theta, theta, cloud.rows[cloud.side[0]], theta, cloud.size[0], cloud.work)
    for channel in range(len(cloud.weights)):
        weights = cloud.weights[channel]
        for particle in range(cloud.size[0] if _count_invalid(weights, cloud.size[0]) else 0):
            if not 0 <= weights[particle] < math.inf:
                weights[particle] = 0.0
                cloud.log_weights[particle] = -math.inf


@vectorised
def _count_invalid(weights: Floats, n: int) -> float:
    count = 0.0
    for at in range(n):
        count += 0.0 if (weights[at] >= 0) & (weights[at] < math.inf) else 1.0
    return count


@inner
def renew_forces(s: State) -> None:
    """Fill `scratch.forces` for all the particles."""
    network, draw, size, kinds = s.network, s.cloud.draw[0], s.cloud.size[0], s.network.kinds
    rows, loads, mixing, weights = (
        s.cloud.rows[s.cloud.side[0]],
        s.scratch.loads,
        s.numbers.mixing[draw],
        s.cloud.weights,
    )
    for load in range(network.loads):
        clear(loads[load], size)
    for row in range(network.first_compartment, len(rows)):
        if network.load_of[row] >= 0:
            add_multiple(rows[row], s.numbers.loads[draw, row], loads[network.load_of[row]], size)
    for target in range(kinds):
        force = s.scratch.forces[target]
        clear(force, size)
        for load in range(network.loads):
            for kernel in range(network.kernels):
                factor = mixing[(kernel * kinds + load % kinds) * kinds + target]
                if factor:
                    _add_products(weights[load // kinds * network.kernels + kernel], loads[load], factor, force, size)
        for kernel in range(network.backgrounds):
            factor = mixing[(network.kernels + kernel) * kinds * kinds + target]
            add_multiple(weights[len(weights) - network.backgrounds + kernel], factor, force, size)


@vectorised
def _add_products(left: Floats, right: Floats, factor: float, total: Floats, n: int) -> None:
    for at in range(n):
        total[at] += factor * left[at] * right[at]


@inner
def couple(s: State, weights: Floats, column: int, coupling: Floats) -> None:
    """For one column of weights: the force on each kind from one member of each load, and last from the background."""
    network, mixing, kinds = s.network, s.numbers.mixing[s.cloud.draw[0]], s.network.kinds
    for load in range(network.loads + 1):
        clear(coupling[load], kinds)
    for load in range(network.loads):
        for kernel in range(network.kernels):
            weight = weights[load // kinds * network.kernels + kernel, column]
            add_multiple(mixing[(kernel * kinds + load % kinds) * kinds :], weight, coupling[load], kinds)
    for kernel in range(network.backgrounds):
        weight = weights[len(s.cloud.weights) - network.backgrounds + kernel, column]
        add_multiple(mixing[(network.kernels + kernel) * kinds * kinds :], weight, coupling[network.loads], kinds)


@inner
def forces_in(s: State, state: Floats, coupling: Floats, forces: Floats) -> None:
    """For one particle, or a mean of them."""
    network, loads = s.network, s.numbers.loads[s.cloud.draw[0]]
    for kind in range(network.kinds):
        forces[kind] = coupling[network.loads, kind]
    for row in range(network.first_compartment, len(state)):
        for kind in range(network.kinds if network.load_of[row] >= 0 else 0):
            forces[kind] += state[row] * loads[row] * coupling[network.load_of[row], kind]
