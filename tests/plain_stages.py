"""A plain simulator and a plain density for models with stages, which share no logic with the product's.

They also check each other: the simulator throws contacts between pairs, and the density integrates hazards.
A course is a list of (stage, time) for one individual.
"""

import heapq
import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from epinfer.model.contacts import Network
from epinfer.model.histories import Draw, Histories
from epinfer.model.population import Population
from epinfer.observations.entries import LISTED, SOME, UNKNOWN
from epinfer.observations.observations import Observations
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import period_fault
from epinfer.spec.expression import Number, evaluate
from epinfer.spec.families import Family, Law

INF = math.inf
# How an individual's recorded entries can be written down: exactly, to a cell of width 1 or 2, as before or after some
# time, as yes or no, or not at all. The form is drawn apart from the history, so it carries no information.
FORMS = ("exact", "day", "two days", "open", "entered", "unknown")
WIDTHS = {"exact": 0, "day": 1, "two days": 2}
WINDOW, LONGEST_WAIT = 6, 20  # see `replicate`


def cdf(law, x):
    return 1.0 if x == INF else float(Laws.of(law).cdf(np.array([float(x)]))[0, 0])


def log_pdf(law, x):
    """A fixed length has probability 1."""
    if law.family == Family.FIXED:
        return 0.0 if math.isclose(x, law.a + law.shift, abs_tol=1e-9) else -INF
    if not law.support[0] <= x <= law.support[1] or (law.whole and x % 1):
        return -INF
    return float(Laws.of(law).log_density(np.array([float(x)]))[0, 0])


def log(x):
    return math.log(x) if x > 0 else -INF


class World:
    """A model at some values of its parameters, by individual."""

    def __init__(self, staged, values):
        self.staged, self.model, self.values = staged, staged.model, values
        self.stages = self.model.progression.stages
        self.susceptible = len(self.stages) - 1
        self.row = np.repeat(np.arange(len(staged.roll.sizes)), staged.roll.sizes).tolist()
        self.kind = self.model.population.kind_of[self.row]
        self.features = self.model.population.features[:, self.kind]
        group = self.model.population.group[self.kind]
        self.groups = [np.flatnonzero(group == number).tolist() for number in range(group.max() + 1)]
        self.epochs = list(itertools.pairwise(self.model.transmission.edges.tolist()))
        self._numbers = {}

    def number(self, formula, who):
        if isinstance(formula, Number):
            return formula.value
        if id(formula) not in self._numbers:
            found = evaluate(formula, self.values, {"target": self.features})
            self._numbers[id(formula)] = (found + np.zeros(len(self.row))).tolist()
        return self._numbers[id(formula)][who]

    def law(self, distribution, who):
        return Law(distribution.family, *(self.number(part, who) for part in distribution.arguments))

    @cached_property
    def rates(self):
        """By stage that infects, epoch, source and target."""
        contacts, size = self.model.population.contacts, len(self.row)
        contact = contacts.weight(self.kind[:, None], self.kind) if len(contacts.ends) else 0.0
        sides = {"source": self.features[:, :, None], "target": self.features[:, None, :]}
        group = self.model.population.group[self.kind]
        pairs = (group[:, None] == group) & ~np.eye(size, dtype=bool)
        values = {**self.values, "contact": contact}
        return {
            stage: [np.where(pairs, evaluate(formula, values, sides), 0.0).tolist() for formula in formulas]
            for stage, formulas in zip(self.model.progression.infectious, self.model.transmission.rates, strict=True)
        }

    def is_allowed(self):
        """Whether the rates are rates, the probabilities are probabilities and the laws are laws."""
        seen = self.staged.observations
        chances = [chance for stage in self.stages for _, chance in stage.next]
        chances += [stage.initial_share for stage in self.stages] + [entries.share for entries in seen.entries]
        chances += [chance for tests in seen.tests for chance in tests.positive]
        laws = [law for stage in self.stages for law in (stage.period, stage.profile)]
        laws += [entries.delay for entries in seen.entries]
        for who in np.unique(self.kind, return_index=True)[1].tolist():
            if (
                not all(0 <= self.number(chance, who) <= 1 for chance in chances)
                or sum(self.number(stage.initial_share, who) for stage in self.stages) > 1 + 1e-12
                or not all(self.number(rate, who) >= 0 for rate in self.model.transmission.background)
                or any(period_fault(self.law(law, who)) for law in laws if law)
            ):
                return False
        return all(np.min(rates) >= 0 for rates in self.rates.values())

    def stops(self, stage, time):
        """Whether a course ends with this entry."""
        return self.stages[stage].period is None or (time > self.model.end and self.model.progression.relapsing[stage])

    def recording(self, entries, who, time):
        """The probability that an entry at this time is in the data."""
        if time > self.model.end:
            return 0.0
        in_time = cdf(self.law(entries.delay, who), self.model.end - time) if entries.delay else 1.0
        return self.number(entries.share, who) * in_time

    def entry_times(self, course, stage):
        """To begin in a stage is not to enter it."""
        began = bool(course) and course[0][1] == self.model.start
        return [time for entered, time in course[began:] if entered == stage]

    def stage_at(self, course, time):
        return next((stage for stage, entered in reversed(course) if entered <= time), self.susceptible)


def courses_of(histories, size):
    courses = [[] for _ in range(size)]
    for who, stage, time in zip(*(part.tolist() for part in histories), strict=True):
        courses[who].append((stage, time))
    return courses


def histories_of(courses):
    rows = np.array([(who, *entry) for who, course in enumerate(courses) for entry in course], float).reshape(-1, 3)
    return Histories(rows[:, 0].astype(np.int64), rows[:, 1].astype(np.int64), rows[:, 2].copy())


# Histories


def simulate(staged, values, rng, index_time=0.0):
    """Histories. Without `observed_from`, each group's index case is infected at `index_time`."""
    world = World(staged, values)
    courses = {}
    for members in world.groups:
        courses |= _outbreak(world, members, index_time, rng)
    return histories_of([courses[who] for who in range(len(world.row))])


def _pick(options, rng):
    """From pairs of an option and its probability. None with the probability that is left."""
    left = rng.random()
    for option, chance in options:
        left -= chance
        if left < 0:
            return option
    return None


def _starters(world, members, index_time, rng):
    """Who starts, in which stage and when."""
    start = world.model.start
    if world.model.has_index:
        return [(members[rng.integers(len(members))], 0, index_time)]
    counted = [at for at, stage in enumerate(world.stages) for _ in range(stage.initial_count)]
    if counted:
        return [(who, at, start) for who, at in zip(rng.permutation(members).tolist(), counted, strict=False)]
    shares = [[(at, world.number(one.initial_share, who)) for at, one in enumerate(world.stages)] for who in members]
    picked = [_pick(options, rng) for options in shares]
    return [(who, at, start) for who, at in zip(members, picked, strict=True) if at is not None]


def _outbreak(world, members, index_time, rng):
    """Contacts come as Poisson processes, and each infects its target if that is susceptible. In discrete time a
    contact during the day t takes effect at t + 1."""
    model, contacts = world.model, []
    courses = {who: [] for who in members}

    def throw(target, rate, low, high):
        high = min(high, model.end)
        while rate > 0 and (low := low + rng.exponential(1 / rate)) < high:
            heapq.heappush(contacts, (math.floor(low) + 1.0 if model.discrete else low, target))
            if not reinfects:
                break

    def shed(source, stage, entered, left):
        profile = world.stages[stage].profile
        for (low, high), rates in zip(world.epochs, world.rates[stage], strict=True):
            for target in members:
                if not profile:
                    throw(target, rates[source][target], max(low, entered), min(high, left))
                elif count := rng.poisson(rates[source][target]):
                    for time in (entered + model.discrete + world.law(profile, source).draw(rng, count)).tolist():
                        if low < time <= min(high, left, model.end):
                            heapq.heappush(contacts, (time, target))

    def progress(who, stage, time):
        while True:
            courses[who].append((stage, time))
            here, stops = world.stages[stage], world.stops(stage, time)
            left = INF if stops else time + float(world.law(here.period, who).draw(rng, 1)[0])
            if here.infects:
                shed(who, stage, time, left)
            if stops:
                return
            stage = _pick([(following, world.number(chance, who)) for following, chance in here.next], rng)
            time = left

    reinfects = model.progression.reinfects
    for who, stage, time in _starters(world, members, index_time, rng):
        progress(who, stage, time)
    for (low, high), formula in zip(world.epochs, model.transmission.background, strict=True):
        for who in members:
            throw(who, world.number(formula, who), max(low, model.start), high)
    while contacts:
        time, who = heapq.heappop(contacts)
        if not courses[who] or (courses[who][-1][0] == world.susceptible and courses[who][-1][1] < time):
            progress(who, 0, time)
    return courses


# Observations


def observe(staged, draw, rng, forms=FORMS):
    """The same model with new data. Who is tested, and when, stays as it was, and so do the tables and the `layout`.
    All individuals must be listed."""
    world = World(staged, draw.values)
    courses = dict(enumerate(courses_of(draw.histories, len(world.row))))
    return _with_data(world, courses, _recorded(world, courses, forms, rng), rng)


def _recorded(world, courses, forms, rng):
    """By the position of a `[seen]` and individual: the form of its records, and the times of its recorded entries."""
    found = {}
    for at, entries in enumerate(world.staged.observations.entries):
        for who, course in courses.items():
            times = world.entry_times(course, entries.stage)
            times = [time for time in times if rng.random() < world.recording(entries, who, time)]
            found[at, who] = forms[int(rng.random() * len(forms))], times
    return found


def _bounds(model, form, times, rng):
    if form == "open":
        cut = max(model.start, 0) + int(rng.integers(1, 4))
        return [(-INF, min(cut - model.discrete, model.end)) if time < cut else (cut, INF) for time in times]
    if width := WIDTHS[form]:
        lows = [width * math.floor(time / width) for time in times]
        return [(max(low, model.start), min(low + width - model.discrete, model.end)) for low in lows]
    return [(time, time) for time in times]


def _with_data(world, courses, recorded, rng):
    staged, size = world.staged, len(world.row)
    assert size == len(staged.roll.ids), "the unlisted can have no observations"
    all_entries, all_tests = [], []
    for at, entries in enumerate(staged.observations.entries):
        knowledge, records = np.full(len(staged.roll.sizes), LISTED), []
        for who in range(size):
            form, times = recorded[at, who]
            if form == "unknown":
                knowledge[who] = UNKNOWN
            elif form == "entered":
                knowledge[who] = SOME if times else LISTED
            elif times:
                records += [(who, *pair) for pair in _bounds(world.model, form, times, rng)]
        row, earliest, latest = np.array(records, float).reshape(-1, 3).T.copy()
        all_entries.append(replace(entries, knowledge=knowledge, row=row.astype(int), earliest=earliest, latest=latest))
    for tests in staged.observations.tests:
        chances = [
            world.number(tests.positive[world.stage_at(courses[who], time)], who)
            for who, time in zip(tests.row.tolist(), tests.time.tolist(), strict=True)
        ]
        all_tests.append(replace(tests, result=rng.random(len(chances)) < chances))
    observations = Observations(tuple(all_entries), tuple(all_tests))
    model = replace(staged.model, population=_kinds(world, observations))
    return replace(staged, model=model, observations=observations)


def _kinds(world, observations):
    """Rows are pooled unless a feature, a contact, an observation or a detection tells them apart."""
    old, rows = world.model.population, len(world.staged.roll.sizes)
    detected, group = observations.detected(rows), old.group[world.kind]
    networked = {*old.contacts.sources.tolist(), *old.contacts.ends.tolist()}
    kinds, in_order = (
        {},
        [*observations.in_order_of_detection(rows).tolist(), *(w for w in world.row if not detected[w])],
    )
    for who in sorted(in_order, key=group.__getitem__):
        alone = detected[who] or world.kind[who] in networked
        key = [group[who], world.features[:, who].tobytes(), who if alone else -1]
        key += [entries.knowledge[who] for entries in observations.entries]
        key += [tests.time[tests.row == who].tobytes() for tests in observations.tests]
        kinds.setdefault(tuple(key), []).append(who)
    kind_of, renumbered = np.full(rows, -1), np.zeros(len(old.counts), np.int64)
    for kind, members in enumerate(kinds.values()):
        kind_of[members] = renumbered[world.kind[members]] = kind
    firsts, counts = [members[0] for members in kinds.values()], np.array([len(some) for some in kinds.values()])
    contacts = Network.of(
        len(kinds), renumbered[old.contacts.sources], renumbered[old.contacts.ends], old.contacts.weights
    )
    return Population(np.ascontiguousarray(world.features[:, firsts]), counts, kind_of, contacts, group[firsts])


def replicate(staged, rng, forms=FORMS):
    """A model with new data, and a Draw from its posterior: parameters from the prior, then histories, then data.

    An index case's time has a flat prior, from which nothing can be drawn. But the joint law is proper on the event
    that in each group the first entry that is recorded with both bounds lies from 0 to WINDOW, and to select on the
    data leaves each posterior as it is. If nothing in the model depends on the time, each group is shifted into that
    window, which is exact. Otherwise index times are uniform from -LONGEST_WAIT and misses are rejected, which is right
    but for the chance of a longer wait for that entry. Summaries of absolute times are valid in both cases.
    """
    for _ in range(100_000):
        values = {name: float(law.draw(rng, 1)[0]) for name, law in staged.model.parameters.free.items()}
        world, courses, recorded = World(staged, values), {}, {}
        if not world.is_allowed():
            continue
        for members in world.groups:
            if (group := _selected_group(world, members, forms, rng)) is None:
                break  # the parameters are rejected with it
            courses |= group[0]
            recorded |= group[1]
        else:
            histories = histories_of([courses[who] for who in range(len(world.row))])
            return _with_data(world, courses, recorded, rng), Draw(values, histories)
    raise AssertionError("hardly any outbreak of this model has an entry that ties it to a time")


def _selected_group(world, members, forms, rng):
    model = world.model

    def uniform(low, high):
        return float(rng.integers(low, high)) if model.discrete else rng.uniform(low, high)

    timeless = model.end == INF and len(world.epochs) == 1
    index_time = 0.0 if timeless else uniform(-LONGEST_WAIT, WINDOW)
    if model.has_index and index_time > model.end:
        return None
    courses = _outbreak(world, members, index_time, rng)
    recorded = _recorded(world, courses, forms, rng)
    if not model.has_index:
        return courses, recorded
    first = min((times[0] for form, times in recorded.values() if times and form in WIDTHS), default=INF)
    if not timeless or first == INF:
        return (courses, recorded) if 0 <= first < WINDOW else None
    shift = uniform(0, WINDOW) - first
    return (
        {who: [(stage, time + shift) for stage, time in course] for who, course in courses.items()},
        {key: (form, [time + shift for time in times]) for key, (form, times) in recorded.items()},
    )


# Densities


def log_density(staged, draw):
    """Of the histories and the observations given the parameters, with individuals labelled. It leaves out the prior
    of the parameters, and takes 1 for the flat density of an index case's time."""
    return log_histories(staged, draw) + log_observations(staged, draw)


def log_histories(staged, draw):
    world = World(staged, draw.values)
    if not world.is_allowed():
        return -INF
    courses, total = courses_of(draw.histories, len(world.row)), 0.0
    for members in world.groups:
        infected = [who for who in members if courses[who]]
        index = min(infected, key=lambda who: courses[who][0][1], default=None) if world.model.has_index else None
        total += _log_start(world, members, courses, index)
        spells = [
            (who, stage, time, left)
            for who in infected
            for (stage, time), (_, left) in itertools.pairwise([*courses[who], (None, INF)])
            if world.stages[stage].infects
        ]
        for who in members:
            total += _log_progression(world, who, courses[who])
            total += _log_infections(world, who, courses[who], spells, who == index)
    return total


def _log_start(world, members, courses, index):
    model = world.model
    if model.has_index:
        possible = index is not None and courses[index][0][0] == 0 and courses[index][0][1] <= model.end
        return -math.log(len(members)) if possible else -INF
    began = {who: courses[who][0][0] for who in members if courses[who] and courses[who][0][1] == model.start}
    counts = [stage.initial_count for stage in world.stages]
    if any(counts):
        if [list(began.values()).count(at) for at in range(len(counts))] != counts:
            return -INF
        orders = math.prod(map(math.factorial, counts))
        return math.log(orders) - math.log(math.perm(len(members), sum(counts)))
    total = 0.0
    for who in members:
        shares = [world.number(stage.initial_share, who) for stage in world.stages]
        total += log(shares[began[who]] if who in began else 1 - sum(shares))
    return total


def _log_progression(world, who, course):
    total = 0.0 if not course or world.stops(*course[-1]) else -INF
    for (stage, time), (following, left) in itertools.pairwise(course):
        if stage == world.susceptible:
            continue
        if world.stops(stage, time):
            return -INF
        total += log_pdf(world.law(world.stages[stage].period, who), left - time)
        total += log(sum(world.number(chance, who) for to, chance in world.stages[stage].next if to == following))
    return total


def _log_infections(world, who, course, spells, is_index):
    """Of being infected when it was, and of escaping at all other times at which it was susceptible."""
    model, total = world.model, 0.0
    given = is_index or (course and course[0][1] == model.start)
    steps = [*([] if given else [(world.susceptible, model.start)]), *course, (None, INF)]
    for (stage, since), (following, time) in itertools.pairwise(steps):
        if stage != world.susceptible:
            continue
        if following is None:
            total -= _exposure(world, who, spells, since, model.end)
        elif following != 0 or not since < time <= model.end or (model.discrete and time % 1):
            return -INF
        elif model.discrete:
            total -= _exposure(world, who, spells, since, time - 1)
            total += log(-math.expm1(-_exposure(world, who, spells, time - 1, time)))
        else:
            total += log(_hazard(world, who, spells, time)) - _exposure(world, who, spells, since, time)
    return total


def _exposure(world, who, spells, since, until):
    """The hazard of entering the first stage, integrated over the times above `since` and up to `until`."""
    total, lag = 0.0, world.model.discrete
    for epoch, (low, high) in enumerate(world.epochs):
        low, high = max(low, since), min(high, until)
        if low < high and (rate := world.number(world.model.transmission.background[epoch], who)):
            total += rate * (high - low)
        for source, stage, entered, left in spells:
            first, last = max(low, entered), min(high, left)
            if first >= last or not (rate := world.rates[stage][epoch][source][who]):
                continue
            if profile := world.stages[stage].profile:
                law = world.law(profile, source)
                total += rate * (cdf(law, last - entered - lag) - cdf(law, first - entered - lag))
            else:
                total += rate * (last - first)
    return total


def _hazard(world, who, spells, time):
    epoch = next(at for at, (low, high) in enumerate(world.epochs) if low < time <= high)
    total = world.number(world.model.transmission.background[epoch], who)
    for source, stage, entered, left in spells:
        if entered < time <= left:
            profile = world.stages[stage].profile
            height = math.exp(log_pdf(world.law(profile, source), time - entered)) if profile else 1.0
            total += world.rates[stage][epoch][source][who] * height
    return total


def log_observations(staged, draw):
    """Given the histories. An exact record asks only that its entry be at that time."""
    world = World(staged, draw.values)
    courses, total = courses_of(draw.histories, len(world.row)), 0.0
    for who, row in enumerate(world.row):
        for entries in staged.observations.entries:
            total += log(_chance_of_records(world, entries, who, world.entry_times(courses[who], entries.stage)))
        for tests in staged.observations.tests:
            for at in np.flatnonzero(tests.row == row):
                positive = world.number(tests.positive[world.stage_at(courses[who], tests.time[at])], who)
                total += log(positive if tests.result[at] else 1 - positive)
    return total


def _chance_of_records(world, entries, who, times):
    """A sum over which of the entries at these times were the recorded ones."""
    row = world.row[who]
    chances = [world.recording(entries, who, time) for time in times]
    if entries.knowledge[row] == UNKNOWN:
        return 1.0
    if entries.knowledge[row] == SOME:
        return 1 - math.prod(1 - chance for chance in chances)
    records, total = np.flatnonzero(entries.row == row), 0.0
    for chosen in itertools.combinations(range(len(times)), len(records)):
        pairs = zip(chosen, records, strict=True)
        if all(entries.earliest[record] - 1e-9 <= times[at] <= entries.latest[record] + 1e-9 for at, record in pairs):
            total += math.prod(chance if at in chosen else 1 - chance for at, chance in enumerate(chances))
    return total
