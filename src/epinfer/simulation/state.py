"""What the compiled simulator works on: its fixed inputs, its growing tables, and its random numbers.

An *episode* is one infection, from its first stage until its last or a return to `susceptible`. A *spell* is one stay
in one stage. Each individual that a simulation touches has a *slot*. A *piece* is a kind for a while in which it is
present and none of its columns changes.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epinfer._jit.jit import inner
from epinfer._jit.random import Stream
from epinfer.arrays import Bools, Floats, Ints

# Columns of `slots`. SUSCEPTIBLE is the time after which it can be infected, and REACHED the last search that found it.
# QUEUED and DONE have one for each ring. From PERSONAL on there is one for each personal effect.
INDIVIDUAL, LATEST, INFECTIONS, SUSCEPTIBLE, SHIELDED, NEXT_CONTACT, REACHED = range(7)
QUEUED, DONE, PERSONAL = 7, 9, 11
# Of `episodes`. Its spells run from FIRST up to LAST. REMOVED is when it stops infecting for good, by itself or not.
WHO, KIND, NUMBER, SOURCE, FIRST, LAST, EXPOSED, DETECTED, REMOVED, VERSION, EPISODE_WIDTH = range(11)
# Of `spells`. LENGTH is what it would be with no measure of control.
EPISODE, STAGE, ENTERS, LEAVES, LENGTH, REPORTED, VARIANT, SPELL_WIDTH = range(8)
CULL, VACCINATE, VISIT = range(3)
BEGINS, REACH, WAIT, EFFICACY, CAPACITY, IMMUNE_AFTER, HEAD, TAIL, DAY, USED, BOOKED = range(11)  # of `measures`
SLOTS, EPISODES, SPELLS, EVENTS, SEARCHES, FULL = range(6)  # of `sizes`
FOR_COURSE, FOR_CONTACTS, FOR_REINFECTION, FOR_MEASURE, FOR_EFFECTS, FOR_MORE = range(6)  # what a stream is for
NO_LAW, AS_SEEN = -1, -2  # in place of a law's family
OUTSIDE = -1  # the background, in place of an episode or a stage


class Members(NamedTuple):
    """Individuals in the order of their kinds. The rows of a kind are `rows[starts[kind] : starts[kind + 1]]`."""

    rows: Ints
    starts: Ints
    before: Ints  # for each of `rows`, and one more: how many individuals come before it


class Pieces(NamedTuple):
    """Within the time that is simulated. Those of a kind run from `starts[kind]` to the next kind's, and join up."""

    starts: Ints
    kind: Ints
    low: Floats
    high: Floats


class Links(NamedTuple):
    """The edges of `contact` within that time, by target and time. Those from a kind run from `starts[kind]`."""

    starts: Ints
    target: Ints
    low: Floats
    high: Floats
    weight: Floats


class Mixing(NamedTuple):
    """Who meets whom, in one draw. The kernels of pairs come first, and then those of the background."""

    code: int  # of the kernels of pairs, without their factors of the target
    kind_of: Ints  # by row
    counts: Floats
    group_starts: Ints
    members: Members
    pieces: Pieces
    links: Links
    steady: bool  # whether each kind is one piece, and always present
    dense: bool  # whether a pair with no link can have a rate
    lasting: bool  # whether a pass over all the kinds takes in the links, as those never change
    personal: Ints  # the feature of each personal effect
    checks_rates: bool
    weights_at_fault: bool
    theta: Floats
    features: Floats  # by piece and feature
    everyone: Floats  # by feature and piece
    factors: Floats  # of the target, by kernel and piece
    most: Floats  # the greatest weights without control, by stage or OUTSIDE and by kernel
    source: Floats  # the features of the source at hand
    contact: Floats  # by piece. It is all 0 between uses.
    rows: Floats  # by kernel and piece. Those of the background are all 1.
    totals: Floats  # by kernel: the most that the source's weight can sum to over time
    peaks: Floats  # and the most that it can be
    bounds: Floats  # by kind. It is all 0 between searches.


class Timetable(NamedTuple):
    """The variant of an entry is the sum of two numbers: one for its kind's segment, and one for the calendar's row."""

    starts: Ints  # by kind, its first segment
    low: Floats
    of_segment: Ints
    dates: Floats
    of_date: Ints


class World(NamedTuple):
    """What all the simulations of a scenario share."""

    group_of: Ints  # by kind
    group_starts: Ints
    timetable: Timetable
    arrives: Floats  # by kind
    last_seen: Floats  # by kind: the last time at which it is present
    kind_of: Ints  # by row
    first_numbers: Ints  # by row
    listed: int
    members: Members
    points: Floats  # by axis and place in `members.rows`
    gone: Floats  # by row
    since: Floats  # by group: when the simulation takes over from the data
    now: float
    end: float
    span: float
    discrete: bool
    reinfects: bool
    infectious: Bools  # by stage
    active: Bools
    relapsing: Bools
    ends_on_visit: Bools
    seen_lengths: Floats  # by stage, for a period that is AS_SEEN
    seen_shares: Floats  # their cumulative probabilities
    unreported_until: float  # reports that are still to be drawn come after this, or never
    stops_at_detection: bool  # if so, nobody is infected after the first detection in their group


class Stages(NamedTuple):
    """The progression at one value of the parameters, by stage and then by variant."""

    periods: Floats  # laws
    profiles: Floats
    delays: Floats
    shares: Floats
    branches: Floats  # cumulative probabilities, by the stage that follows
    effects: Floats  # the law of each personal effect


class Given(NamedTuple):
    """The entries from which a simulation starts, as in a Course."""

    who: Ints
    stage: Ints
    time: Floats
    reported: Floats
    opens: Bools
    effects: Floats  # by entry and personal effect. One that is NaN is drawn.


class Policy(NamedTuple):
    edges: Floats
    weights: Floats  # by epoch, stage or OUTSIDE, and kernel
    faster: Floats  # from when, and by what factor
    hastened: Bools  # the stages that pass faster
    within: Floats  # from when, and the longest delay to removal
    measures: Floats  # by measure
    queues: Ints  # by measure: the individuals who are due for it, in order
    dues: Floats
    contacts_stand: bool  # whether a contact that has been queued is sure to happen


class Future(NamedTuple):
    """One simulation under one scenario."""

    world: World
    stages: Stages
    given: Given
    policy: Policy
    key: int  # from which all its random numbers follow
    mixing: Mixing
    usual: Mixing  # that of the baseline
    usual_lengths: Floats  # by stage, or none: what its bounds allow for, in place of each episode's own periods
    tops_up: bool  # whether those bounds may be too low
    slot_of: NDArray[np.int32]  # by individual: 1 more than its slot, or 0
    slots: Floats
    episodes: Floats
    spells: Floats
    heap: Floats  # by event: time, type, individual or measure, episode, and the episode's version
    sizes: Ints
    stops: Floats  # by group
    fault: Floats  # a rate that cannot be used: its source or OUTSIDE, its target, and its value
    gaps: Floats
    stream: Stream


@inner
def _mixed(word: np.uint64) -> np.uint64:
    """One step of SplitMix64 (Steele, Lea and Flood, 2014)."""
    word += np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inner
def start_stream(f: Future, purpose: int, one: int, number: int, other: int, count: int) -> None:
    """The same arguments give the same stream in every scenario, whatever has happened in it so far."""
    word = _mixed(np.uint64(f.key) + np.uint64(purpose))
    word = _mixed(word ^ np.uint64(one))
    word = _mixed(word ^ np.uint64(number))
    word = _mixed(word ^ np.uint64(other))
    word = word ^ np.uint64(count)
    for at in range(4):
        word = _mixed(word)
        f.stream[at] = word


@inner
def take_room(f: Future, table: int, room: int) -> int:
    """The next free row of a table. If there is none, the simulation is void, and it gives the last."""
    if f.sizes[table] == room:
        f.sizes[FULL] = 1
    else:
        f.sizes[table] += 1
    return int(f.sizes[table] - 1)


@inner
def slot_for(f: Future, one: int) -> int:
    if not f.slot_of[one]:
        slot = take_room(f, SLOTS, len(f.slots))
        f.slot_of[one] = slot + 1
        for column in range(f.slots.shape[1]):
            f.slots[slot, column] = math.inf
        f.slots[slot, INDIVIDUAL] = one
        f.slots[slot, LATEST] = OUTSIDE
        f.slots[slot, INFECTIONS] = 0
        f.slots[slot, SUSCEPTIBLE] = -math.inf
    return int(f.slot_of[one] - 1)


@inner
def last_up_to(values: Ints | Floats, low: int, high: int, limit: float) -> int:
    """The last place from `low` up to `high` whose value is at most `limit`, or else `low`."""
    while high - low > 1:
        middle = (low + high) // 2
        if values[middle] <= limit:
            low = middle
        else:
            high = middle
    return low


@inner
def row_of(world: World, one: int) -> int:
    if one < world.listed:
        return one
    return last_up_to(world.first_numbers, world.listed, len(world.first_numbers), one)


@inner
def variant_at(world: World, kind: int, time: float) -> int:
    """Of an entry at this time."""
    table = world.timetable
    segment = last_up_to(table.low, table.starts[kind], table.starts[kind + 1], time)
    return int(table.of_segment[segment] + table.of_date[last_up_to(table.dates, 0, len(table.dates), time)])


@inner
def is_present(world: World, kind: int, time: float) -> bool:
    return bool(world.arrives[kind] <= time <= world.last_seen[kind])


@inner
def member_of(world: World, members: Members, kind: int, member: int) -> int:
    """The individual that has this place among those of its kind."""
    place = members.before[members.starts[kind]] + member
    at = last_up_to(members.before, members.starts[kind], members.starts[kind + 1], place)
    return int(world.first_numbers[members.rows[at]] + place - members.before[at])
