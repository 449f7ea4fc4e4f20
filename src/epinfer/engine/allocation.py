"""The arrays of one chain. None has a row and a column for each individual: only the infected have rows."""

from typing import NamedTuple

import numpy as np

from epinfer._jit.formulas import padded
from epinfer._jit.random import Stream
from epinfer._jit.vector_math import LANES
from epinfer.arrays import Floats
from epinfer.engine.effects.design import allocate_effects
from epinfer.engine.histories.state import Stages
from epinfer.engine.state import (
    Channels,
    Design,
    Outbreak,
    Pairs,
    Plan,
    Point,
    Scratch,
    State,
    Totals,
)

ROW_MEMORY = 128 * 2**20  # bytes of kernel rows that a chain keeps; the rest are computed when needed
LARGEST_GROUP = 16


class Needs(NamedTuple):
    slots: int  # at least so many for one group
    all_slots: int  # and for all groups together
    times: int  # rows of `Outbreak.times`
    tallies: int  # sums for each kind
    keeps_rows: bool  # of the kernels
    persons: int = 0  # who may have personal effects


def allocate(design: Design, plan: Plan, stream: Stream, families: Floats, stages: Stages, needs: Needs) -> State:
    """`families` is `Point.laws`, with no arguments yet. The parameters and the outbreak are still to be set."""
    slots, kinds, parameters = padded(min(needs.slots, design.most_slots)), len(design.counts), len(design.priors)
    segments, theta = len(design.features), np.zeros(parameters + design.effects.starts[-1])
    if len(design.effects.levels):
        everyone = design.everyone.copy()
        design = design._replace(features=design.features.copy(), everyone=everyone, pool=everyone)
    all_slots = max(slots, padded(needs.all_slots))
    weights = np.zeros((len(design.edges) - 1, design.kernels * design.stages + design.background_kernels))
    times, unused = _aligned(needs.times, slots), np.zeros(0)
    return State(
        design=design,
        plan=plan,
        point=Point(np.zeros(parameters), theta, weights, families, families[0, 0], families[0, -1]),
        outbreak=Outbreak(
            size=np.zeros(1, np.int64),
            group=np.zeros(1, np.int64),
            index_case=np.full(1, -1),
            kind=np.zeros(slots, np.int64),
            segment=np.zeros(slots, np.int64),
            seat=np.zeros(segments, np.int64),
            owner=np.zeros(slots, np.int64),
            features=_aligned(len(design.everyone), slots),
            own=np.zeros((slots, len(design.everyone))),
            times=times,
            exposed=times[0],
            pooled_from=times[1],
            pooled_until=times[2],
            begins=times[3 : 3 + design.stages],
            ends=times[3 + design.stages : 3 + 2 * design.stages],
            entered=times[3 + 2 * design.stages : 3 + 3 * design.stages],
            latent=unused,
            period=unused,
            infectious=unused,
            detected=unused,
            removed=unused,
            occults=np.zeros(kinds),
            leniency=np.zeros(1),
        ),
        pairs=_pairs(design, slots, needs.keeps_rows),
        channels=Channels(
            side=np.zeros(1, np.int64),
            size=np.zeros(1, np.int64),
            epoch=np.zeros((2, all_slots), np.int64),
            pressure=_aligned(2, weights.shape[1], all_slots),
            floor=_aligned(2, all_slots),
            exposure=np.zeros((2, weights.size)),
            of_pool=np.zeros((2, weights.size)),
        ),
        totals=Totals(
            pressure=_aligned(all_slots),
            trial=_aligned(slots),
            touched=np.zeros(1, np.int64),
            exposure=np.zeros(1),
            periods=np.zeros(1),
            log_transmission=np.zeros(1),
            log_courses=np.zeros(1),
            log_prior=np.zeros(1),
            stray=np.zeros(1),
            stale=np.ones(1, np.bool_),
        ),
        scratch=Scratch(
            numbers=np.zeros((weights.size + 7, padded(1))),
            kinds=_aligned(max(design.kernels, 1), padded(segments) + LANES),
            masses=np.zeros(len(weights)),
            steps=np.zeros(len(design.edges)),
            changing=np.zeros((design.kernels, len(weights))),
            nearest=_aligned(len(design.pool), padded(design.boxes.shape[2])),
            bounds=_aligned(max(design.kernels, 1), padded(design.boxes.shape[2])),
            hazard=np.zeros(kinds),
            contact_by_kind=np.zeros(padded(segments) + padded(1)),
            contact_by_slot=np.zeros(slots),
            row=_aligned(slots),
            order=np.zeros(slots, np.int64),
            group=np.zeros(LARGEST_GROUP, np.int64),
            undo_count=np.zeros(1, np.int64),
            undo_slot=np.zeros(slots, np.int64),
            undo_times=np.zeros((slots, design.movable)),
            free=np.zeros(parameters),
            laws=np.zeros_like(families),
            scaled_exposure=np.zeros(parameters),
        ),
        stages=stages,
        effects=allocate_effects(design.effects, theta[parameters:], needs.persons),
        stream=stream,
        resistance=np.zeros(kinds),
        tally=np.zeros((kinds, needs.tallies)),
    )


def _pairs(design: Design, slots: int, keeps_rows: bool) -> Pairs:
    ways = 1 if design.symmetric else 2
    kept = min(slots, ROW_MEMORY // (2 * ways * design.kernels * slots * 8)) if keeps_rows and design.kernels else 0
    return Pairs(
        side=np.zeros(1, np.int64),
        kept=kept,
        rows=_aligned(2 * ways * (kept + 1) + 1, max(design.kernels, 1), slots),
        missing=np.full(2 * ways * (kept + 1), slots),
        by_level=_aligned(2, design.kernels, len(design.geometry.levels)),
        factors=_aligned(3, 2 * design.kernels, padded(len(design.features))),
        slot_factors=_aligned(2, 2 * design.kernels, slots),
        pool=_aligned(2, design.kernels, design.pool.shape[1] + padded(design.boxes.shape[2])),
        reach=np.zeros((2, slots, design.kernels)),
        waiting=np.zeros(slots, np.bool_),
        background=np.zeros((2, design.background_kernels, padded(len(design.features)))),
        background_exposure=np.zeros((2, design.background_kernels, len(design.edges) - 1)),
    )


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    block = np.zeros(size + 8)
    return block[-block.ctypes.data % 64 // 8 :][:size].reshape(shape)
