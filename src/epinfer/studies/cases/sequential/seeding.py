"""The first particles, from Markov chains."""

import math
from functools import partial

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.inference.genealogy import Genealogy
from epinfer.inference.runner import Run, worst
from epinfer.inference.team import Team
from epinfer.studies.cases.mcmc.chain import Chain
from epinfer.studies.cases.sequential import clouds
from epinfer.studies.cases.sequential.stages import Stage
from epinfer.studies.cases.sequential.state import Cloud
from epinfer.studies.cases.sequential.swarm import MOST_SWEEPS, Swarm


def seeded(run: Run[Chain], count: int, apart: bool, team: Team) -> list[tuple[Swarm, Floats]]:
    """`count` particles, far enough apart to be nearly independent, with the draws of all the sweeps that made them.

    The chains make one swarm together, or if they are kept `apart`, one each. There is none after a halt.
    """
    ess = worst(run.diagnoses)[0]
    time_scale = min(next(iter(run.draws.values())).size * run.thinning / ess, 10 * MOST_SWEEPS)
    each = count if apart else -(-count // len(run.chains))
    spacing = math.ceil(time_scale / 2) or 1
    team.monitor.show("drawing particles from the chains", None)
    cause = f"The chains need {spacing:,} sweeps for each of {count:,} particles. Fewer --particles would be quicker."
    team.monitor.expect(each * spacing * run.sweep_seconds, lambda: cause)
    collect = partial(_collect, each, spacing, team.halt.flag)
    found = [] if team.halt else team.map(collect, run.chains)
    if team.halt:
        return []
    recipe, steps, swarms = run.chains[0].recipe, run.chains[0].state.plan.moves.step, []
    for group in [[one] for one in found] if apart else [found]:
        swarm = Swarm(
            Stage(recipe, recipe.model.lines.end, recipe.design.known),
            clouds.pick(clouds.joined([cloud for cloud, _ in group]), slice(count)),
            Genealogy.of(np.arange(count)[None] // 10),
            steps.copy(),
            int(np.clip(time_scale / 3, 1, MOST_SWEEPS)),
        )
        swarms.append((swarm, np.concatenate([draws for _, draws in group])))
    return swarms


def _collect(count: int, spacing: int, halt: Bools, chain: Chain) -> tuple[Cloud, Floats]:
    found, draws = [], []
    for _ in range(count):
        draws.append(chain.advance(spacing, halt))
        found.append(clouds.single(chain.state.point.free, chain.state.point.theta, chain.history))
    return clouds.joined(found), np.concatenate(draws)
