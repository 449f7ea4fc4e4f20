"""The arrays of one chain. None has a row and a column for each individual: only the infected have rows."""

import numpy as np

from epinfer._jit import laws
from epinfer._jit.formulas import padded
from epinfer._jit.random import Stream
from epinfer.engine.design import has_unseen_onsets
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
from epinfer.model.terms import is_scalar
from epinfer.studies.cases.model import CaseModel

ROW_MEMORY = 128 * 2**20  # bytes of kernel rows that a chain keeps; the rest are computed when needed
LARGEST_GROUP = 16


def allocate(model: CaseModel, design: Design, plan: Plan, stream: Stream, slots: int) -> State:
    """A state with room for at least this many slots. Its parameters and outbreak are still to be set."""
    slots, kinds, parameters = padded(min(slots, design.most_slots)), len(design.counts), len(design.priors)
    weights = np.zeros((len(design.edges) - 1, design.kernels * (1 + design.notified) + design.background_kernels))
    latent, period = np.zeros((2, laws.LAW_SIZE))
    latent[laws.FAMILY], period[laws.FAMILY] = model.latent.family, model.period.family
    return State(
        design=design,
        plan=plan,
        point=Point(np.zeros(parameters), np.zeros(parameters), weights, latent, period),
        outbreak=Outbreak(
            size=np.zeros(1, np.int64),
            index_case=np.full(1, -1),
            kind=np.zeros(slots, np.int64),
            exposed=_aligned(slots),
            latent=_aligned(slots),
            period=_aligned(slots),
            infectious=_aligned(slots),
            detected=_aligned(slots),
            removed=_aligned(slots),
            pooled_until=_aligned(slots),
            features=_aligned(len(design.everyone), slots),
            occults=np.zeros(kinds),
            leniency=np.zeros(1),
        ),
        pairs=_pairs(model, design, slots),
        channels=Channels(np.zeros(1, np.int64), _aligned(2, weights.size, slots), *np.zeros((2, 2, weights.size))),
        totals=Totals(
            pressure=_aligned(slots),
            trial=_aligned(slots),
            touched=np.zeros(1, np.int64),
            exposure=np.zeros(1),
            periods=np.zeros(1),
            log_transmission=np.zeros(1),
            log_periods=np.zeros(1),
            log_prior=np.zeros(1),
            stale=np.ones(1, np.bool_),
        ),
        scratch=Scratch(
            numbers=np.zeros((weights.size + 7, padded(1))),
            kinds=_aligned(max(design.kernels, 1), padded(kinds)),
            nearest=_aligned(len(design.pool), padded(design.boxes.shape[2])),
            bounds=_aligned(max(design.kernels, 1), padded(design.boxes.shape[2])),
            hazard=np.zeros(kinds),
            contact_by_kind=np.zeros(padded(kinds) + padded(1)),
            contact_by_slot=np.zeros(slots),
            row=_aligned(slots),
            order=np.zeros(slots, np.int64),
            group=np.zeros(LARGEST_GROUP, np.int64),
            undo_count=np.zeros(1, np.int64),
            undo_slot=np.zeros(slots, np.int64),
            undo_times=np.zeros((slots, 4)),
            free=np.zeros(parameters),
            laws=np.zeros((2, laws.LAW_SIZE)),
            scaled_exposure=np.zeros(parameters),
        ),
        stream=stream,
        resistance=np.zeros(kinds),
        tally=np.zeros((kinds, 6)),
    )


def _pairs(model: CaseModel, design: Design, slots: int) -> Pairs:
    ways = 1 if design.symmetric else 2
    by_pair = not all(map(is_scalar, model.rate))
    # Where no time can move, a row is read once, and is best left in the cache.
    reused = has_unseen_onsets(model) or "latent_period" in model.periods
    worth_keeping = by_pair and design.kernels and reused
    kept = min(slots, ROW_MEMORY // (2 * ways * design.kernels * slots * 8)) if worth_keeping else 0
    return Pairs(
        side=np.zeros(1, np.int64),
        kept=kept,
        rows=_aligned(2 * ways * (kept + 1) + 1, max(design.kernels, 1), slots),
        missing=np.full(2 * ways * (kept + 1), slots),
        by_level=_aligned(2, design.kernels, len(design.geometry.levels)),
        factors=_aligned(3, 2 * design.kernels, padded(len(design.counts))),
        slot_factors=_aligned(2, 2 * design.kernels, slots),
        pool=_aligned(2, design.kernels, design.pool.shape[1] + padded(design.boxes.shape[2])),
        reach=np.zeros((2, slots, design.kernels)),
        background=np.zeros((2, design.background_kernels, padded(len(design.counts)))),
        background_reach=np.zeros((2, design.background_kernels)),
    )


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    block = np.zeros(size + 8)
    return block[-block.ctypes.data % 64 // 8 :][:size].reshape(shape)
