"""The sampler of `ward`, in compiled code.

Given everyone else, a patient is a two-state process, so its time of colonisation is drawn exactly, in one pass over
the events of its stay. Given all the times, the likelihood is

    the product over states of the ward of pressure**acquired * exp(-pressure * exposure)
    * imported**imports * (1 - imported)**others * sensitivity**positives * (1 - sensitivity)**misses.
"""

import math

from epinfer._jit.intrinsics import by_reference
from epinfer._jit.jit import entry, inner
from epinfer._jit.loops import clear, sort_by
from epinfer._jit.random import uniform
from epinfer.arrays import Bools, Floats
from epinfer.samplers.numbers import Numbers, compute
from epinfer.samplers.walker import LEAP, THETA, propose, record, resolve
from epinfer.studies.ward.records import ADMISSION, DISCHARGE, ISOLATION
from epinfer.studies.ward.state import (
    ACQUISITIONS,
    IMPORTED,
    IMPORTS,
    MISSES,
    OCCULTS,
    POSITIVES,
    PRESSURE,
    SENSITIVITY,
    State,
)

PASSES = 2  # through the parameters, in a sweep
NEGATIVE, POSITIVE = -1, -2  # in `marked`, for the stay's own swabs


@inner
def is_allowed(numbers: Numbers) -> bool:
    valid = 0 <= numbers.values[IMPORTED, 0] <= 1 and 0 <= numbers.values[SENSITIVITY, 0] <= 1
    for state in range(numbers.size):
        valid &= 0 <= numbers.values[PRESSURE, state] < math.inf
    return bool(valid)


@inner
def _stride(s: State, stay: int, event: int) -> int:
    """What a colonised patient adds to the state of the ward, just before this event."""
    return 1 if s.stays.events[stay, ISOLATION] < event else s.stays.width


@inner
def _pass_event(s: State, event: int, state: int, susceptible: int) -> tuple[int, int]:
    """The state and the number of susceptibles after it."""
    stays, stay = s.stays, s.stays.stay[event]
    carrying = s.colonised[stay] <= stays.time[event]
    if stays.kind[event] == ADMISSION:
        return state + stays.width * carrying, susceptible + 1 - carrying
    if stays.kind[event] == ISOLATION:
        return state + (1 - stays.width) * carrying, susceptible
    return state - _stride(s, stay, event) * carrying, susceptible - 1 + carrying


@inner
def _mark(s: State, count: int, time: float, what: int) -> int:
    """Insert it in order."""
    place = count
    while place and s.marks[place - 1] > time:
        s.marks[place], s.marked[place], place = s.marks[place - 1], s.marked[place - 1], place - 1
    s.marks[place], s.marked[place] = time, what
    return count + 1


@inner
def _survey(s: State, stay: int) -> tuple[int, int]:
    """Fill in the marks of a stay. Returns the state and the susceptibles, among the others, when it begins."""
    stays, count, state, susceptible = s.stays, 0, 0, 0
    first, last = stays.events[stay, ADMISSION], stays.events[stay, DISCHARGE]
    for swab in range(stays.swab_starts[stay], stays.swab_starts[stay + 1]):
        count = _mark(s, count, stays.swab_time[swab], POSITIVE if stays.swab_positive[swab] else NEGATIVE)
    for other in stays.present[stays.present_starts[stay] : stays.present_starts[stay + 1]]:
        if s.colonised[other] <= stays.time[first]:
            state += _stride(s, other, first)
        else:
            susceptible += 1
            count = _mark(s, count, s.colonised[other], other) if s.colonised[other] < stays.time[last] else count
    for event in range(first + 1, last):
        other = stays.stay[event]
        if stays.kind[event] == ADMISSION and stays.time[event] < s.colonised[other] < stays.time[last]:
            count = _mark(s, count, s.colonised[other], other)
    s.marks[count] = math.inf
    return state, susceptible


@inner
def _draw_colonisation(s: State, stay: int) -> None:
    """`free` and `held` are the weights of all so far, if it is not and if it is colonised. `chosen` is a draw from
    the times that make up `held`, renewed as more are added."""
    stays, pressure, missed = s.stays, s.numbers.values[PRESSURE], 1 - s.numbers.values[SENSITIVITY, 0]
    state, susceptible = _survey(s, stay)
    held, chosen, now = s.numbers.values[IMPORTED, 0], stays.admitted[stay], stays.admitted[stay]
    free, event, mark = 1 - held, stays.events[stay, ADMISSION] + 1, 0
    while free > 0 and event <= stays.events[stay, DISCHARGE]:
        time = min(stays.time[event], s.marks[mark])
        without, within = pressure[state], pressure[state + _stride(s, stay, event)]
        if time > now:
            decay = (without * (susceptible + 1) - within * susceptible) * (time - now)
            fall = math.expm1(-abs(decay))  # either weight may be the one that falls
            more = free * without * (time - now) * (-fall / abs(decay) if decay else 1.0)
            free, held = (free * (1 + fall), held + more) if decay > 0 else (free, held * (1 + fall) + more)
            if uniform(s.stream) * held < more:
                share = -math.log1p(uniform(s.stream) * fall) / abs(decay) if decay else uniform(s.stream)
                chosen = now + (time - now) * (share if decay > 0 else 1 - share)
            now = time
        if s.marks[mark] <= stays.time[event]:
            what, mark = s.marked[mark], mark + 1
            if what >= 0:
                free, held, state, susceptible = (
                    free * without,
                    held * within,
                    state + _stride(s, what, event),
                    susceptible - 1,
                )
            else:
                free, held = (0.0, held) if what == POSITIVE else (free, held * missed)
        else:
            if stays.stay[event] != stay:
                state, susceptible = _pass_event(s, event, state, susceptible)
            event += 1
        if free + held < 1e-50 or free + held > 1e50:
            free, held = free / (free + held), held / (free + held)
    if free + held > 0:
        s.colonised[stay] = chosen if uniform(s.stream) * (free + held) < held else math.inf


@inner
def _count(s: State) -> None:
    """All that the likelihood needs of the times."""
    stays, counts, found = s.stays, s.counts, 0
    for array in (counts, s.exposure, s.acquired):
        clear(array, len(array))
    for stay in range(len(s.colonised)):
        time = s.colonised[stay]
        counts[IMPORTS] += time == stays.admitted[stay]
        counts[OCCULTS] += time < stays.first_positive[stay] == math.inf
        s.order[found] = stay
        found += stays.admitted[stay] < time < math.inf
        for swab in range(stays.swab_starts[stay], stays.swab_starts[stay + 1]):
            counts[POSITIVES if stays.swab_positive[swab] else MISSES] += time <= stays.swab_time[swab]
    sort_by(s.order[:found], s.colonised)
    counts[ACQUISITIONS], state, susceptible, now, done = found, 0, 0, stays.time[0], 0
    for event in range(len(stays.time)):
        while done < found and s.colonised[s.order[done]] <= stays.time[event]:
            stay, done = s.order[done], done + 1
            s.exposure[state] += susceptible * (s.colonised[stay] - now)
            s.acquired[state] += 1
            state, susceptible, now = state + _stride(s, stay, event), susceptible - 1, s.colonised[stay]
        s.exposure[state] += susceptible * (stays.time[event] - now)
        state, susceptible = _pass_event(s, event, state, susceptible)
        now = stays.time[event]


@inner
def _times_log(count: float, chance: float) -> float:
    return count * math.log(chance) if count else 0.0


@inner
def _log_likelihood(s: State) -> float:
    compute(s.numbers, s.walker.point[THETA])
    values, counts = s.numbers.values, s.counts
    total = _times_log(counts[IMPORTS], values[IMPORTED, 0]) + _times_log(
        len(s.colonised) - counts[IMPORTS], 1 - values[IMPORTED, 0]
    )
    total += _times_log(counts[POSITIVES], values[SENSITIVITY, 0]) + _times_log(
        counts[MISSES], 1 - values[SENSITIVITY, 0]
    )
    for state in range(s.numbers.size):
        total += _times_log(s.acquired[state], values[PRESSURE, state]) - s.exposure[state] * values[PRESSURE, state]
    return total if is_allowed(s.numbers) and total < math.inf else -math.inf


@inner
def _record(s: State, draw: Floats) -> None:
    record(s.walker, draw)
    for at in range(OCCULTS + 1):
        draw[2 * len(s.walker.priors) + at] = s.counts[at]
    for stay in range(len(s.colonised)):
        wait, tally = s.colonised[stay] - s.stays.admitted[stay], s.tally[stay]
        tally[0] += wait == 0
        if 0 < wait < math.inf:
            tally[1], tally[2], tally[3] = tally[1] + 1, tally[2] + wait, tally[3] + wait * wait


@entry
def ward_sweeps(state: State, draws: Floats, halt: Bools) -> int:
    """A draw ends with the three counts. With no rows, it leaves the log likelihood in `marks[0]`."""
    s = by_reference(state)
    if not len(draws):
        _count(s)
        s.marks[0] = _log_likelihood(s)
    for done in range(len(draws)):
        if halt[0]:
            return done
        compute(s.numbers, s.walker.point[THETA])
        for stay in range(len(s.colonised)):
            _draw_colonisation(s, stay)
        _count(s)
        now, moves = _log_likelihood(s), len(s.walker.step)
        for turn in range(PASSES * (moves + 1)):
            move = turn % (moves + 1) + LEAP
            log_ratio = propose(s.walker, move, s.stream)
            proposed = _log_likelihood(s)
            now = proposed if resolve(s.walker, move, log_ratio + proposed - now, s.stream) else now
        _record(s, draws[done])
    return len(draws)
