"""The arrays in which one thread filters a batch of draws."""

import numpy as np

from epinfer._jit import laws
from epinfer._jit.formulas import padded
from epinfer._jit.random import new_stream
from epinfer._jit.reactions import CONTROL_SIZE, LENGTH
from epinfer.arrays import Ints
from epinfer.engine.counts.state import Cloud, Effort, Guide, Network, Numbers, Results, Schedule, Scratch, State


def allocate(
    network: Network, schedule: Schedule, numbers: Numbers, effort: Effort, room: int, with_paths: bool, seed: int
) -> State:
    """`room` is that of a heap."""
    rng, width, rows = np.random.default_rng(seed), padded(int(effort.particles.max())), len(network.older)
    (reports, series), draws, flows = schedule.values.shape, len(numbers.is_valid), len(network.flows.source)
    channels = network.loads // network.kinds * network.kernels + network.backgrounds
    work, control = np.zeros((channels + 1 + (flows if effort.is_guided else 1), width)), np.zeros(CONTROL_SIZE)
    control[:LENGTH].view(np.uint64)[:] = rng.integers(1, 2**64, LENGTH, np.uint64)
    cloud = Cloud(
        draw=np.zeros(1, np.int64),
        size=np.zeros(1, np.int64),
        side=np.zeros(1, np.int64),
        rows=np.zeros((2, rows, width)),
        heaps=np.empty((2, int(effort.particles.max()), room, 3)),
        work=work,
        weights=work[:channels],
        log_weights=work[channels],
        tilts=work[channels + 1 :],
        control=control,
        log_likelihood=np.zeros(1),
        cost=np.zeros(1),
        lacking=np.zeros(1, np.bool_),
    )
    scratch = Scratch(
        shares=np.zeros(width),
        parents=np.zeros(width, np.int64),
        chances=np.zeros(width),
        uniforms=np.zeros((2, width)),
        loads=np.zeros((network.loads, width)),
        forces=np.zeros((network.kinds, width)),
        counts=np.zeros((1, width)),
        arguments=np.zeros((3, width)),
        law=np.zeros(laws.LAW_SIZE),
        taken=np.zeros(rows),
        closers=np.zeros(series, np.int64),
        closing=np.zeros(series, np.int64),
        coupling=np.zeros((network.loads + 1, network.kinds)),
        rates=np.zeros(max(flows, len(network.opening.source))),
        column=np.zeros(rows),
    )
    noted, places = reports * with_paths, network.kinds * (network.stages + 1) + series + network.walks
    results = Results(
        log_likelihood=np.full(draws, -np.inf),
        so_far=np.full((draws, reports), -np.inf),
        failure=np.full((draws, 2), -1),
        last=np.zeros((draws, rows)),
        last_heap=np.empty((draws, room, 3)),
        path=np.zeros((draws, noted, places)),
        kinship=np.zeros((draws, reports)),
        costs=np.zeros(reports),
        history=np.empty((noted, places, int(effort.particles.max()))),
        origins=np.empty((reports, width), np.int64),
        sizes=np.zeros(reports, np.int64),
    )
    guide = _guide(network, schedule, effort.is_guided, channels, width)
    return State(network, schedule, numbers, effort, cloud, scratch, guide, results, new_stream(rng))


def _guide(network: Network, schedule: Schedule, is_used: bool, channels: int, width: int) -> Guide:
    def most_ahead(before: Ints) -> int:
        return int(np.max(before[schedule.horizons + 1] - before[:-1])) * is_used

    steps, reports = most_ahead(schedule.step_starts), most_ahead(np.arange(len(schedule.step_starts)))
    series = most_ahead(np.append(0, np.cumsum((~np.isnan(schedule.values)).sum(axis=1))))
    rows, flows, lanes = len(network.older), len(network.flows.source), padded(network.walks + 1)
    pull, planned, miss, noise, change = np.zeros((5, series))
    chances, slopes, tilts = np.zeros((3, steps, flows))
    residuals, pushes = np.zeros((2, series, width))
    return Guide(
        size=np.zeros(1, np.int64),
        series=np.zeros(series, np.int64),
        reports=np.zeros(series, np.int64),
        pull=pull,
        planned=planned,
        miss=miss,
        noise=noise,
        change=change,
        mean=np.zeros((steps + 1, rows)),
        middle=np.zeros(rows),
        chances=chances,
        slopes=slopes,
        tilts=tilts,
        couplings=np.zeros((steps, network.loads + 1, network.kinds)),
        drifts=np.zeros((steps, network.walks, network.kinds)),
        forces=np.zeros((network.walks + 1, network.kinds)),
        gradient=np.zeros((steps + 1, series, rows)),
        gains=np.zeros((steps, flows, series)),
        walk_gains=np.zeros((reports, network.walks, series)),
        variance=np.zeros((series, series)),
        precision=np.zeros((steps, series, series)),
        walks=np.zeros((network.walks, lanes)),
        weights=np.zeros((channels, lanes)),
        residuals=residuals,
        pushes=pushes,
    )
