"""A model of counts and its particles, laid out for compiled code.

A particle is a column of numbers. Its first rows are the walks and the filter's own notes, then come the counters of
infections and of each series' entries, and last the *compartments*: those of one kind who are alike in one stage.
A *flow* takes one individual from a compartment to another, and adds to the counters on the way.
"""

from typing import NamedTuple

from epinfer._jit.random import Stream
from epinfer.arrays import Bools, Floats, Ints

ORIGIN, OUTLOOK, TIMED, NOTES = range(4)  # after the walks: its ancestor, its look ahead, and the size of its heap
EXIT, ENTRY, ROW = range(3)  # of one individual in a heap
EXACT = -1  # in place of a law's family


class Flows(NamedTuple):
    source: Ints
    target: Ints
    gain_starts: Ints
    gains: Ints  # the rows that gain 1: the target, and any counters
    infects: Ints  # the kind whose force of infection multiplies it, or -1
    change: Floats  # by flow and series: in the true number


class Network(NamedTuple):
    walks: int
    kinds: int
    stages: int
    first_counter: int  # of the series. Those of the infections come just before.
    first_compartment: int
    kernels: int
    backgrounds: int
    loads: int  # infectious stages times kinds
    is_stepped: bool  # whether time goes in whole steps, and not from event to event
    older: Ints  # by row: where those who stay in it are one step later
    load_of: Ints  # by row, or -1
    cell_of: Ints  # by row: its kind and stage as one index, or -1
    law_of: Ints  # by row: its place among the laws if its members are timed one by one, or else -1
    member_starts: Ints  # by series
    members: Ints  # the rows whose sum is its true number
    opening: Flows  # into the initial stages
    flows: Flows
    code: Ints  # the addresses of the vector simulation, blind and tilted, or 0


class Schedule(NamedTuple):
    """*Reports* are the times at which anything is counted or noted. Steps lead from each to the next."""

    start: float
    step_starts: Ints  # by report, and one more: the first step of those that lead to it
    ends: Floats  # by step
    lengths: Floats
    codes: Ints  # the address of the weights of its channels, which read the walks as features
    values: Floats  # by report and series, or NaN
    resets: Bools  # whether the series has a row there
    walk_steps: Bools  # by report and walk: whether it takes a step there
    horizons: Ints  # by report: the last to which a guide looks on the way there
    families: Ints  # by series
    law_codes: Ints  # the address of its law's arguments, which read the true number as a feature
    features: Floats  # by series and feature


class Numbers(NamedTuple):
    """All that follows from the parameters. Each array is by draw."""

    is_valid: Bools
    theta: Floats
    initial: Floats  # by row
    opening: Floats  # by flow: its probability
    flows: Floats  # its probability in a step, its rate, or for a timed source its share. For an infection, its share.
    loads: Floats  # by row: the infectiousness of its profile
    mixing: Floats  # by kernel, source and target, as one index. The kernels of the background follow, with one source.
    laws: Floats
    walk_laws: Floats
    aged_starts: Ints  # where the draw's timed individuals are in `aged`, if the start has such a list
    aged: Floats  # as in a heap, with no exits yet


class Effort(NamedTuple):
    particles: Ints  # by report
    is_guided: bool
    is_softened: bool  # whether no count is impossible, for a first rough search
    floors: Floats  # by report: the log likelihood so far below which a draw is hopeless


class Cloud(NamedTuple):
    draw: Ints
    size: Ints
    side: Ints
    rows: Floats  # by side, row and particle
    heaps: Floats  # by side, particle and place: the timed individuals, the next to leave first
    work: Floats  # by row and particle, as in `_jit/reactions.py`. These three are parts of it:
    weights: Floats  # of the channels
    log_weights: Floats
    tilts: Floats
    control: Floats
    log_likelihood: Floats
    cost: Floats  # in about nanoseconds
    lacking: Bools  # whether a heap has run out of room. The results are then void.


class Scratch(NamedTuple):
    shares: Floats  # by particle
    parents: Ints
    chances: Floats  # by particle
    uniforms: Floats
    loads: Floats  # by load and particle
    forces: Floats  # by kind and particle
    counts: Floats  # one row, by particle
    arguments: Floats
    law: Floats
    taken: Floats  # by row: the probability of the flows from it that have been drawn
    closers: Ints  # by series: a flow, or -1
    closing: Ints  # the series in the order in which they are closed
    coupling: Floats  # by load, or last the background, and by kind
    rates: Floats  # by flow
    column: Floats  # one particle


class Guide(NamedTuple):
    """`guide.py` explains it. Arrays by step hold those from one report to its horizon."""

    size: Ints  # how many values are counted up to the horizon. Below, *series* stands for these.
    series: Ints
    reports: Ints
    pull: Floats
    planned: Floats  # the true number
    miss: Floats
    noise: Floats
    change: Floats
    mean: Floats  # by step, and one more, and by row
    middle: Floats
    chances: Floats  # by step and flow: tilted, for each individual
    slopes: Floats  # of the mean flow against the force of infection
    tilts: Floats
    couplings: Floats  # by step
    drifts: Floats  # by step, walk and kind: the slope of the force against the walk
    forces: Floats  # by lane and kind
    gradient: Floats  # by step, and one more, by series and by row
    gains: Floats  # by step, flow and series
    walk_gains: Floats  # by report after the next, walk and series: that of a step of 1
    variance: Floats
    precision: Floats  # by step and two series
    walks: Floats  # by walk and lane
    weights: Floats  # by channel and lane
    residuals: Floats  # by series and particle
    pushes: Floats


class Results(NamedTuple):
    """Each but `costs` is by draw. One particle is chosen by its weight, to stand for the draw."""

    log_likelihood: Floats
    so_far: Floats  # by report: the log likelihood
    failure: Ints  # the report and the series that no particle explained, or -1
    last: Floats  # by row: the chosen particle
    last_heap: Floats
    path: Floats  # by report: its occupants, infections, counts and walks. It has no reports unless they are wanted.
    kinship: Floats  # by report: the probability that two particles chosen so have one ancestor there
    costs: Floats  # by report, for all the draws
    history: Floats  # by report, place in a path and particle, for the draw in hand
    origins: Ints  # by report and particle
    sizes: Ints  # by report: how many particles there were


class State(NamedTuple):
    network: Network
    schedule: Schedule
    numbers: Numbers
    effort: Effort
    cloud: Cloud
    scratch: Scratch
    guide: Guide
    results: Results
    stream: Stream
