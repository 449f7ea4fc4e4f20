"""What a chain holds, laid out for compiled code. Scalars that change are arrays of one element.

Each infection has a *slot*, which holds the times that matter to transmission. The first slots are the kinds of the
roster up to `known`, so the culled hold slots too, but only as targets. Other slots come and go after those. The kinds
from `known` on are the *pool*: sums count all of them as susceptible, and their slots take away what is too much.
Groups are independent given the parameters, so the slots hold one group at a time.

`timetable/state.py` says how stays, spells and dated contacts fit in, and `effects/state.py` how effects and walks do.

A *channel* is one kernel in one epoch, for sources in one infectious stage, or for the background. The pressure on an
individual, and the exposure of all, are sums over channels of a weight times a sum over pairs.
"""

from typing import NamedTuple

from epinfer._jit.leaps import Leap
from epinfer._jit.random import Stream
from epinfer.arrays import Bools, Floats, Ints, Levels
from epinfer.engine.effects.state import EffectLaws, EffectMoves, Effects
from epinfer.engine.histories.state import Stages
from epinfer.engine.timetable.state import Classes, Timetable
from epinfer.model.contacts import Network

OUTWARD, INWARD = 0, 1  # the rates from a slot to the others, and from the others to it


class Code(NamedTuple):
    """The addresses of the compiled formulas."""

    whole: int  # the kernels from one source
    outward: int  # the same, without their factors that depend on the source alone or the target alone
    inward: int  # those to one target
    factors: int  # the factors of the source in each kernel, and then those of the target
    background: int
    numbers: int  # for the shorthand `after_notification` and the periods' arguments, and then the distinct weights
    doubts: int


class Geometry(NamedTuple):
    """Each is empty if it is not kept."""

    by_pair: Floats  # by known kind and kind: what the kernels read as `contact`
    levels: Floats  # its distinct values, if they are few, as on a lattice. The kernels are then worked out for these.
    level_of: Levels  # by known kind and kind


class Design(NamedTuple):
    """The model and the data, which all chains share. But with effects, each has its own copy of the features."""

    code: Code
    edges: Floats  # of the epochs, within the time of observation
    weight_of: Ints  # by epoch and channel: its place among `Code.numbers`
    kernels: int
    background_kernels: int
    stages: int  # that infect
    profiles: Ints  # by such stage: where its profile is in `Point.laws`, or -1
    class_of: Ints  # by kind. Those of a class have the same laws and probabilities.
    classes: Classes  # if they change, `class_of` only guides proposals
    group_starts: Ints  # the first kind of each group, and last the number of kinds
    shares_slots: bool  # whether one individual may hold several
    repeats: bool  # whether it may do so in one segment
    movable: int  # how many rows of `Outbreak.times` a move can change
    discrete: bool
    no_pressure: float  # stands for the pressure of a slot that has none in the likelihood: its factor there is 1
    symmetric: bool
    factored: bool  # whether any kernel has a factor of the source or of the target
    has_period: bool
    has_index: bool
    index_is_given: bool
    index_case: int  # its slot if it is given, or else one from which to look for it; -1 if there is none
    first_case: int  # these four, and the four arrays after them, are those of the Roster
    first_period: int
    first_exposed: int
    known: int
    onset: Floats
    horizon: Floats
    removed: Floats
    closed: Bools
    all_exposed: Floats  # by block of LANES known slots: a time by which it and all before it have been exposed
    all_removed: Floats  # and one at which none of their cases is infectious any more
    counts: Floats  # by kind
    features: Floats  # by segment and feature
    everyone: Floats  # by feature and segment
    pool: Floats  # the same, from `known` on
    geometry: Geometry
    local: bool  # whether every kernel only falls with distance
    boxes: Floats  # if so: the least and greatest, by feature and block of the pool
    contacts: Network
    contacts_back: Network
    doubted_sources: Ints  # the segments for which the signs of rates are checked
    doubts_targets: bool
    doubts_pairs: bool
    priors: Floats  # a law for each parameter
    most_slots: int
    timetable: Timetable
    effects: EffectLaws


class Point(NamedTuple):
    """The parameters, and the numbers that follow from them alone."""

    free: Floats  # on the scale without limits
    theta: Floats  # the values of the walks and of the levels of effects follow the parameters
    weights: Floats  # by epoch and channel
    laws: Floats  # by class and law
    latent: Floats  # the shorthand's two, which are parts of `laws`
    period: Floats


class Outbreak(NamedTuple):
    """By slot. No stage is infectious past the horizon, but the periods run on."""

    size: Ints
    group: Ints  # whose slots these are
    index_case: Ints  # its slot, or -1
    kind: Ints
    segment: Ints
    seat: Ints  # by segment: the slot that it was last given
    owner: Ints  # the same for the slots of one individual
    features: Floats  # by feature and slot
    own: Floats  # the same by slot and feature
    times: Floats  # all of those below are among its rows
    exposed: Floats  # minus infinity for a slot that is empty, or only goes on from another
    pooled_from: Floats  # from when the pool counts it wrongly as susceptible. For the shorthand it is `exposed`.
    pooled_until: Floats  # and to when; minus infinity if it is not in the pool
    begins: Floats  # by infectious stage and slot
    ends: Floats
    entered: Floats  # from when a profile counts, which is before `begins` if that is the start of a segment
    latent: Floats  # these and the rest serve the shorthand alone
    period: Floats
    infectious: Floats
    detected: Floats
    removed: Floats
    occults: Floats  # by kind
    leniency: Floats  # the weight of an occult that is due to be detected on the last day. Only SMC raises it from 0.


class Pairs(NamedTuple):
    """Sums and rows of the kernels. Each has two sides: the current parameters, and a proposal."""

    side: Ints
    kept: int  # how many slots have room for their rows
    rows: Floats  # by line, kernel and other slot: a line for each side, direction and slot, and one to add up in
    missing: Ints  # by line: how many of its first columns are still to be computed
    by_level: Floats  # by side, kernel and level of the geometry
    factors: Floats  # by side, as in `Code.factors`, and by segment. A third side is spare.
    slot_factors: Floats  # the same by slot
    pool: Floats  # by side, kernel and segment of the pool: its count times its factor as a target; then by block
    reach: Floats  # by side, slot and kernel: the sum over the steady pool
    waiting: Bools  # by slot: whether it is new, and its sums over the pool are still left out
    background: Floats  # by side, kernel and segment
    background_exposure: Floats  # of the whole pool, by side, kernel and epoch


class Channels(NamedTuple):
    """The likelihood's sums before they are weighted, again on two sides."""

    side: Ints
    size: Ints  # how many slots there are, with those of one group after another
    epoch: Ints  # by side and slot: that in which it was exposed
    pressure: Floats  # by side, channel of that epoch, and slot
    floor: Floats  # by side and slot: `no_pressure` if it has none, or else `Totals.stray`
    exposure: Floats  # by side and channel
    of_pool: Floats  # the part of `exposure` that is the pool's, before its occults are taken out


class Totals(NamedTuple):
    pressure: Floats  # by slot: its rate of infection when it was exposed, or `no_pressure` for the index case
    trial: Floats  # the same under a proposal
    touched: Ints  # before this slot, the two are equal
    exposure: Floats  # the rate of infection, summed over susceptibles and time
    periods: Floats  # the sum of the infectious periods
    log_transmission: Floats
    log_courses: Floats
    log_prior: Floats
    stray: Floats  # a tiny pressure on everyone, while a start is being looked for
    stale: Bools  # set to have everything recomputed from `Point.free` and the outbreak


class Scratch(NamedTuple):
    numbers: Floats
    kinds: Floats  # rows over all kinds, and all other segments
    masses: Floats  # by epoch: 0 between uses
    steps: Floats  # by edge
    changing: Floats  # by kernel and epoch: the exposure of the changing pool to one source
    nearest: Floats  # by feature and block of the pool
    bounds: Floats  # by kernel and block
    hazard: Floats  # by kind
    contact_by_kind: Floats
    contact_by_slot: Floats
    row: Floats
    order: Ints
    group: Ints
    undo_count: Ints
    undo_slot: Ints
    undo_times: Floats
    free: Floats
    laws: Floats  # `Point.laws` before a step
    scaled_exposure: Floats


class Moves(NamedTuple):
    """Random walks of the parameters, each along one direction."""

    direction: Floats  # by move and parameter
    changes_kernel: Bools
    changes_period: Bools
    changes_doubt: Bools
    carried: Floats  # the share of unseen periods that follow their law: 0 is centred, 1 non-centred
    leaps: Bools  # takes the plan's Leap instead of a step. Its direction only marks the parameters that change.
    repeats: Floats  # in a sweep, on average
    step: Floats
    tries: Floats
    accepted: Floats  # the sum of the probabilities of acceptance
    jumped: Floats  # the sum of squared steps times their probabilities of acceptance
    changes_effect: Bools  # or its law
    most_events: Floats  # of the effects that follow their laws, as `carry_effects` takes it
    shifted: Ints  # the law whose draws it shifts in place of any parameter, or -1


class Surrogate(NamedTuple):
    """Polynomials that stand in for the sums over the pool. `surrogate.py` explains them."""

    passes: int  # through the moves of the kernels, before each exact test; 0 if there is no surrogate
    in_use: Bools
    parameters: Ints  # those in the sums
    centre: Floats
    spread: Floats
    powers: Ints  # by term: which of the standardised parameters it multiplies. One past the last stands for 1.
    points: Floats  # by point, the values of all the parameters
    projection: Floats  # by point and term: from logarithms of sums to coefficients
    pools: Floats  # `Pairs.pool` at each point
    coefficients: Floats  # by segment, kernel and term
    fitted: Bools  # by segment
    terms: Floats  # at the present parameters
    start: Floats  # `Point.free` before the walk
    record: Floats  # the number of exact tests, the sum of their probabilities of acceptance, and 1 once `pools` is set


class Plan(NamedTuple):
    """What a sweep does. A parameter is given by its position, and -1 is none."""

    share: float  # of the cases whose times are drawn afresh
    shifts: float  # random walks of the times, for each case
    neighbours: float  # attempts to move close neighbours, for each case
    jumps: int  # attempts to add or delete an occult
    births: Floats  # by kind: the cumulative probability of being proposed as an occult
    conjugate_scale: int  # a factor of every rate, with a Gamma prior
    conjugate_rate: int  # the rate of a Gamma infectious period, with a Gamma prior
    collapse_scale: bool
    collapse_rate: bool
    scales: Ints  # factors of some channels, which move against the others to keep the exposure level
    scale_channels: Floats  # by scale and channel: 1 where it is a factor
    scale_response: Floats  # by scale: 1 keeps the exposure exactly level, 0 leaves the scale alone
    moves: Moves
    leap: Leap
    surrogate: Surrogate
    ranks: Floats  # by known kind: a period follows its law if this is below the share carried. NaN tosses a coin.
    gain: float  # of the adaptation of steps; 0 after warm-up
    effect_moves: EffectMoves


class State(NamedTuple):
    design: Design
    plan: Plan
    point: Point
    outbreak: Outbreak
    pairs: Pairs
    channels: Channels
    totals: Totals
    scratch: Scratch
    stages: Stages  # None for the shorthand
    effects: Effects
    stream: Stream
    resistance: Floats  # by kind: the sum of the sizes of the log ratios, capped, when its periods were drawn afresh
    tally: Floats  # by kind: sums over the sweeps, for the table of individuals
