"""The histories of a chain and what they are scored by, laid out for compiled code.

A *history* is a list of stages and times of entry, as in `model.histories`. An *episode* is the part of one from an
infection, or from the start of observation, up to and including any return to `susceptible`.

A *cell* is one distinct probability: of a start, of a branch, of a test's result, or that an entry is ever recorded.
"""

from typing import NamedTuple

from epinfer.arrays import Bools, Floats, Ints

DRAFTS = 2  # the first rows of `People` hold proposals
MOST_ENTRIES = 4096  # a longer history is never proposed
# The moves, which are the columns of `Effort`. The first two are made for a kind, those up to SPLIT for each of its
# infected members, and the rest for a group, in the row of its first kind.
JUMP, FILTER, RETIME, REPLACE, REGROW, REPEAT, SPLIT, TOGETHER, SWAP, EXCHANGE, MOVES = range(11)
# Rows of `Outbreak.times`. After the beginnings of the stages come their ends, and then their times of entry.
EXPOSED, POOLED_FROM, POOLED_UNTIL, BEGINS = range(4)
# Why a history is impossible.
UNSEEN, UNSOURCED, MALFORMED = 1, 2, 3
# What has run out of room.
ENTRIES, SLOTS, ALL_SLOTS, MEMBERS = range(1, 5)
INFECTIONS, CHANGES = range(2)
LAST, SUM, SQUARES, JUMPED = range(4)  # JUMPED is the sum of the squared changes from sweep to sweep
# The columns of the tally. One for each stage follows.
INFECTED, INDEX, TIMED, TIME, TIME_SQUARED, NOW_IN = range(6)


class Graph(NamedTuple):
    """The progression. Stages are known by their positions, and `susceptible` is the last."""

    susceptible: int
    start: float
    end: float
    reinfects: bool
    repeats: bool  # whether a stage can be entered twice, by reinfection or relapse
    has_period: Bools
    varies: Bools  # whether its period has a parameter
    relapsing: Bools
    active: Bools
    infectious: Ints  # by stage: its place among those that infect, or -1
    is_silent: Bools  # whether `last_periods.py` applies to it
    level: Ints  # the same for stages that are equally infectious
    branch_cell: Ints  # by two stages, or -1 if the second cannot follow the first
    only_next: Ints  # the one stage that can follow, or -1
    start_cell: Ints
    initial_count: Ints
    initial: Ints  # the stages that have an `initial_share`
    has_moving_fixed: bool  # whether a fixed period has a parameter


class Stays(NamedTuple):
    """By kind: the part of the time of observation for which it is present."""

    since: Floats  # when it may begin in a stage. It is infinite if it is never present.
    until: Floats  # the last time at which it can be infected
    seen_until: Floats  # and at which it can be seen


class Formulas(NamedTuple):
    """The laws of a class are a period for each stage, then the profiles, then the delays."""

    code: int  # the cells, and then the three arguments of each law
    features: Floats  # by feature and class
    values: Floats  # what the code last gave
    of_entries: Bools  # by cell: whether it is the share of entries that are recorded
    chances: Floats  # by class and cell
    logs: Floats
    spans: Floats  # by class: about how long an episode lasts


class Seen(NamedTuple):
    """The observations, by kind. Those of a kind run from its place in a list of `starts` to the next."""

    stage: Ints  # by set of entries
    of_stage: Ints  # the set of each stage, or -1
    share_cell: Ints
    delay: Ints  # where its law is, or -1
    knowledge: Ints  # by kind and set
    record_starts: Ints  # by kind and set, as one index
    earliest: Floats
    latest: Floats
    has_bounded: Bools  # whether a kind has a record with two finite ends
    has_entry: Bools  # or any recorded entry at all
    detected: Bools  # or that, or a positive test
    test_starts: Ints
    test_time: Floats
    test_outcome: Ints  # which test it was, and its result
    outcome_cell: Ints  # by outcome and stage
    pattern: Ints  # by kind: which stages it has records of, and which it cannot have entered
    permitted: Bools  # by pattern and two stages: whether that branch can agree with the records
    detectable: Bools  # by stage: whether any test tells it from `susceptible`
    clue_starts: Ints
    clues: Floats  # times shortly before which an infection is likely: positive tests, and records with one end


class People(NamedTuple):
    """A row for each *person*. Those of a kind lie together, and its first `infected` ones have a history."""

    first: Ints  # by kind, and last the number of rows
    infected: Ints  # by kind
    kind: Ints
    length: Ints
    stage: Ints  # by person and entry
    time: Floats
    segments: Ints  # by kind: how many it has
    held: Ints  # how many slots a person holds
    slot: Ints  # by person: which those are, by episode and then by segment
    score: Floats  # the log density of its progression and observations
    log_periods: Floats  # by person and entry: the part of that for each period
    scored: Ints  # the `Sums.turn` at which that was worked out
    spare_time: Floats  # `time` before a non-centred move
    is_carried: Bools  # by that move


class Sums(NamedTuple):
    """The log density of all the courses, in parts that are NaN while they are out of date."""

    turn: Ints  # counts the changes of the parameters
    counted: Bools  # whether `counts` and `sound` are up to date
    sound: Bools  # whether every history is well formed
    counts: Floats  # by class and cell
    log_periods: Floats  # by stage
    log_entries: Floats
    pending: Bools  # by stage


class Effort(NamedTuple):
    """By kind and move."""

    repeats: Floats  # in a sweep, on average
    tries: Floats
    accepted: Floats
    boost: Floats  # by kind alone: the factor in its repeats for being slow to mix
    traces: (
        Floats  # by kind, by its number infected and its `log_cells`, and by LAST to JUMPED. Only warm-up keeps them.
    )


class Work(NamedTuple):
    impossible: Floats  # the probability given to an observation that cannot be: 0, but while a start is looked for
    lacking: Ints  # what has run out of room, or 0. The sweep must then be made again.
    faults: Ints  # by kind
    offered: Ints  # the person for whom each draft is proposed
    offers: Ints  # how many there are
    first_new: Ints  # the first slot that they have added
    change: Floats  # in exposure
    added: Ints  # in the number of infections
    infections: Ints  # of all groups, but for index cases, while the scale of the rates is integrated out; or else -1
    stretches: Floats  # the times that the slots of a draft should have
    ways: Floats
    others: Floats  # by slot: 1 if it is another person's
    fences: Floats  # the times of a group's INFECTIONS and of its CHANGES in infectiousness, for `carrying.py`
    fence_count: Ints


class Days(NamedTuple):
    """The working space of `filtering.py`, which says what each holds. They have no days where it does not apply."""

    escapes: Floats
    factors: Floats
    pressed: Floats  # by infectious stage and slot: the person's rate on it when it was infected
    steps: Floats
    weights: Floats
    odds: Floats  # by stage
    path: Ints  # the stage on each day


class Cuts(NamedTuple):
    """The histories that `last_periods.py` has cut short. There is room for none if no stage is silent."""

    redrawn: Bools  # whether this sweep will draw those periods, so that no other move need
    in_use: Bools
    size: Ints  # how many there are
    person: Ints
    first_test: Ints  # at or after the cut
    survivals: Floats  # by cut and later test


class Tilt(NamedTuple):
    """A factor in the density that only annealing uses. `tilt.py` explains it."""

    power: Floats  # 0 in a fit
    frames: Floats  # by kind: how its times are mapped to bins
    logs: Floats  # by kind and bin


class Stages(NamedTuple):
    graph: Graph
    stays: Stays
    formulas: Formulas
    seen: Seen
    people: People
    sums: Sums
    effort: Effort
    work: Work
    tilt: Tilt
    days: Days
    cuts: Cuts
