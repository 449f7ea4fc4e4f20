"""What the compiled simulator works on: its fixed inputs, its growing tables, and its random numbers.

An *episode* is one infection, from its first stage until its last or a return to `susceptible`. A *spell* is one stay
in one stage. Each individual that a simulation touches has a *slot*.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epinfer._jit.jit import inner
from epinfer._jit.random import Stream
from epinfer.arrays import Bools, Floats, Ints
from epinfer.model.contacts import Network

# Columns of `slots`. SUSCEPTIBLE is the time after which it can be infected. QUEUED and DONE have one for each ring.
INDIVIDUAL, LATEST, INFECTIONS, SUSCEPTIBLE, SHIELDED, NEXT_CONTACT = range(6)
QUEUED, DONE, SLOT_WIDTH = 6, 8, 10
# Of `episodes`. Its spells run from FIRST up to LAST. REMOVED is when it stops infecting for good, by itself or not.
WHO, KIND, NUMBER, SOURCE, FIRST, LAST, EXPOSED, DETECTED, REMOVED, VERSION, EPISODE_WIDTH = range(11)
# Of `spells`. LENGTH is what it would be with no measure of control.
EPISODE, STAGE, ENTERS, LEAVES, LENGTH, REPORTED, SPELL_WIDTH = range(7)
CULL, VACCINATE, VISIT = range(3)
BEGINS, REACH, WAIT, EFFICACY, CAPACITY, IMMUNE_AFTER, HEAD, TAIL, DAY, USED, BOOKED = range(11)  # of `measures`
SLOTS, EPISODES, SPELLS, EVENTS, FULL = range(5)  # of `sizes`
FOR_COURSE, FOR_CONTACTS, FOR_REINFECTION, FOR_MEASURE = range(4)  # what a stream is for
NO_LAW, AS_SEEN = -1, -2  # in place of a law's family
OUTSIDE = -1  # the background, in place of an episode


class Members(NamedTuple):
    """Individuals in the order of their kinds. The rows of a kind are `rows[starts[kind] : starts[kind + 1]]`."""

    rows: Ints
    starts: Ints
    before: Ints  # for each of `rows`, and one more: how many individuals come before it


class World(NamedTuple):
    """What all simulations share."""

    code: int  # of the kernels, without their factors of the source and of the target
    features: Floats  # by kind and feature
    everyone: Floats  # by feature and kind
    counts: Floats
    contacts: Network
    group_of: Ints  # by kind
    group_starts: Ints
    variant_of: Ints  # by kind: its place in the arrays of `Stages`
    kind_of: Ints  # by row
    first_numbers: Ints  # by row
    listed: int
    members: Members
    points: Floats  # by axis and place in `members.rows`
    gone: Floats  # by row
    edges: Floats  # of the epochs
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
    checks_rates: bool
    stops_at_detection: bool  # if so, nobody is infected after the first detection in their group


class Stages(NamedTuple):
    """The progression at one value of the parameters, by stage and then by `variant_of` a kind."""

    periods: Floats  # laws
    profiles: Floats
    delays: Floats
    shares: Floats
    branches: Floats  # cumulative probabilities, by the stage that follows


class Given(NamedTuple):
    """The entries from which a simulation starts, as in a Course."""

    who: Ints
    stage: Ints
    time: Floats
    reported: Floats
    opens: Bools


class Policy(NamedTuple):
    edges: Floats
    weights: Floats  # by epoch, stage and kernel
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
    theta: Floats
    factors: Floats  # by source or target, kernel and kind
    most: Floats  # the greatest weights without control, by stage and kernel
    background: Floats  # by epoch and kind
    slot_of: NDArray[np.int32]  # by individual: 1 more than its slot, or 0
    slots: Floats
    episodes: Floats
    spells: Floats
    heap: Floats  # by event: time, type, individual or measure, episode, and the episode's version
    sizes: Ints
    stops: Floats  # by group
    fault: Floats  # a rate that cannot be used: its source or OUTSIDE, its target, and its value
    rows: Floats
    bounds: Floats
    contact: Floats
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
        for column in range(SLOT_WIDTH):
            f.slots[slot, column] = math.inf
        f.slots[slot, INDIVIDUAL] = one
        f.slots[slot, LATEST] = OUTSIDE
        f.slots[slot, INFECTIONS] = 0
        f.slots[slot, SUSCEPTIBLE] = -math.inf
    return int(f.slot_of[one] - 1)


@inner
def _last_up_to(values: Ints, low: int, high: int, limit: int) -> int:
    """The last place from `low` up to `high` whose value is at most `limit`."""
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
    return _last_up_to(world.first_numbers, world.listed, len(world.first_numbers), one)


@inner
def member_of(world: World, kind: int, member: int) -> int:
    """The individual that has this place among those of its kind."""
    members = world.members
    place = members.before[members.starts[kind]] + member
    at = _last_up_to(members.before, members.starts[kind], members.starts[kind + 1], place)
    return int(world.first_numbers[members.rows[at]] + place - members.before[at])
