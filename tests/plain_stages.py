"""A plain simulator and a plain density for models with stages, which share no logic with the product's.

They also check each other: the simulator throws contacts between pairs, and the density integrates hazards.
A course is a list of (stage, time) for one individual. `effects` holds a Drawn for each effect and walk, by name.
"""

import bisect
import heapq
import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from epinfer.model.contacts import Network
from epinfer.model.effects import Drawn
from epinfer.model.histories import Draw, Histories
from epinfer.model.population import Population
from epinfer.model.timetable import DatedContacts, Segments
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


def pieces_of(population):
    """For each kind, the (low, high, features) of each part of its stay in which no column changes."""
    segments, found = population.segments, [[] for _ in population.counts]
    for kind, *piece in zip(*(part.T.tolist() for part in segments), strict=True):
        found[kind].append(piece)
    return [own or [[-INF, INF, usual]] for own, usual in zip(found, population.features.T.tolist(), strict=True)]


class World:
    """A model at some values of its parameters and effects, by individual."""

    def __init__(self, staged, values, effects):
        self.staged, self.model, self.values, self.effects = staged, staged.model, values, effects
        self.stages = self.model.progression.stages
        self.susceptible = len(self.stages) - 1
        self.row = np.repeat(np.arange(len(staged.roll.sizes)), staged.roll.sizes).tolist()
        self.kind = self.model.population.kind_of[self.row]
        group = self.model.population.group[self.kind]
        self.groups = [np.flatnonzero(group == number).tolist() for number in range(group.max() + 1)]
        by_kind = pieces_of(self.model.population)
        self.pieces = [by_kind[kind] for kind in self.kind.tolist()]
        self.stay = [(own[0][0], own[-1][1]) for own in self.pieces]
        self.first_piece = [0, *itertools.accumulate(map(len, self.pieces))]
        self.dates = self.model.transmission.calendar.times[1:].tolist()
        self._numbers = {}

    def start(self, who):
        return max(self.model.start, self.stay[who][0])

    def last_infection(self, who):
        return min(self.model.end, self.stay[who][1])

    def last_seen(self, who):
        return min(self.model.end, self.stay[who][1] - self.model.discrete)

    def is_observed(self, who):
        return self.start(who) <= self.last_seen(who)

    def began(self, who, course):
        """Whether it starts in a stage, with no infection."""
        return bool(course) and course[0][1] == self.start(who) and not self.model.has_index

    @cached_property
    def features(self):
        """By feature and piece, with the value of each effect in place of its level."""
        table = np.array([features for own in self.pieces for _, _, features in own]).T.copy()
        owner = np.repeat(np.arange(len(self.row)), np.diff(self.first_piece))
        for effect in self.model.effects:
            drawn = dict(zip(*(part.tolist() for part in self.effects[effect.name]), strict=True))
            if effect.personal:  # one who was never infected may lack a value, and any would do
                table[effect.feature] = [drawn.get(who, 1.0) for who in owner.tolist()]
            else:
                table[effect.feature] = [drawn[int(level)] for level in table[effect.feature]]
        return table

    def numbers(self, formula):
        """For each row of the calendar in turn, by piece."""
        if id(formula) not in self._numbers:
            dated = {name: column[:, None] for name, column in self.model.transmission.calendar.values.items()}
            found = evaluate(formula, self.values | dated, {"target": self.features})
            self._numbers[id(formula)] = (
                (found + np.zeros((len(self.dates) + 1, self.first_piece[-1]))).ravel().tolist()
            )
        return self._numbers[id(formula)]

    def number(self, formula, who, time):
        """For an entry or a test. Outside a stay the columns are as at its nearer end."""
        if isinstance(formula, Number):
            return formula.value
        piece = self.first_piece[who] + sum(low <= time for low, _, _ in self.pieces[who][1:])
        return self.numbers(formula)[bisect.bisect_right(self.dates, time) * self.first_piece[-1] + piece]

    def law(self, distribution, who, time):
        return Law(distribution.family, *(self.number(part, who, time) for part in distribution.arguments))

    @cached_property
    def epochs(self):
        """Pairs of `low` and `high`. No rate changes for the infections above the one and up to the other."""
        transmission, dated = self.model.transmission, self.model.population.dated
        changes = self.dates + [time for walk in transmission.walks for time in steps_of(walk)]
        cuts = {math.ceil(time) if self.model.discrete else math.nextafter(time, -INF) for time in changes}
        cuts |= {*transmission.edges.tolist(), *dated.low.tolist(), *dated.high.tolist()}
        cuts |= {time for own in self.pieces for low, high, _ in own for time in (low, high)}
        return list(itertools.pairwise(sorted(cuts)))

    @cached_property
    def _by_epoch(self):
        """What holds for an infection at the end of each epoch: the names, the features, and who is present."""
        transmission, ends = self.model.transmission, np.array([high for _, high in self.epochs])
        days = ends[:, None] - self.model.discrete
        named = {
            name: column[(self.dates <= days).sum(axis=1)] for name, column in transmission.calendar.values.items()
        }
        for walk in transmission.walks:
            named[walk.name] = self.effects[walk.name].value[(steps_of(walk) <= days).sum(axis=1)]
        passed = [[sum(low < end for low, _, _ in own[1:]) for own in self.pieces] for end in ends.tolist()]
        pieces = np.add(passed, self.first_piece[:-1])
        low, high = np.array(self.stay).T
        return named, self.features[:, pieces], (low < ends[:, None]) & (ends[:, None] <= high)

    def _in_epochs(self, formulas, values, sides, wanted):
        """`formulas` are for the epochs of the term `time`. The result is 0 where it is not `wanted`."""
        found, edges = np.zeros(wanted.shape), self.model.transmission.edges.tolist()
        for (low, high), formula in zip(itertools.pairwise(edges), formulas, strict=True):
            within = [low < end <= high for _, end in self.epochs] if len(formulas) > 1 else slice(None)
            found[within] = np.where(wanted, evaluate(formula, self.values | values, sides), 0.0)[within]
        return found.tolist()

    @cached_property
    def background(self):
        """By epoch and target."""
        named, features, present = self._by_epoch
        values = {name: column[:, None] for name, column in named.items()}
        return self._in_epochs(self.model.transmission.background, values, {"target": features}, present)

    @cached_property
    def rates(self):
        """By stage that infects, epoch, source and target."""
        named, features, present = self._by_epoch
        group = self.model.population.group[self.kind]
        pairs = (group[:, None] == group) & ~np.eye(len(group), dtype=bool) & present[..., None] & present[:, None]
        values = {name: column[:, None, None] for name, column in named.items()} | {"contact": self._contacts()}
        sides = {"source": features[..., None], "target": features[:, :, None]}
        return {
            stage: self._in_epochs(formulas, values, sides, pairs)
            for stage, formulas in zip(self.model.progression.infectious, self.model.transmission.rates, strict=True)
        }

    def _contacts(self):
        """By epoch, source and target."""
        population, ends = self.model.population, np.array([high for _, high in self.epochs])
        weights, lasting = np.zeros((len(ends), *[len(population.counts)] * 2)), population.contacts
        weights[:, lasting.sources, lasting.ends] = lasting.weights
        for source, target, low, high, weight in zip(*population.dated, strict=True):
            weights[(low < ends) & (ends <= high), source, target] += weight
        return weights[:, self.kind[:, None], self.kind]

    def is_allowed(self):
        """Whether the rates are rates, the probabilities are probabilities and the laws are laws."""
        seen = self.staged.observations
        chances = [chance for stage in self.stages for _, chance in stage.next]
        chances += [stage.initial_share for stage in self.stages] + [entries.share for entries in seen.entries]
        chances += [chance for tests in seen.tests for chance in tests.positive]
        laws = [law for stage in self.stages for law in (stage.period, stage.profile) if law]
        laws += [entries.delay for entries in seen.entries if entries.delay]
        return (
            all(0 <= min(case) <= max(case) <= 1 for case in self._cases(chances))
            and all(sum(case) <= 1 + 1e-12 for case in self._cases([stage.initial_share for stage in self.stages]))
            and not any(period_fault(Law(law.family, *case)) for law in laws for case in self._cases(law.arguments))
            and all(np.min(rates) >= 0 for rates in (self.background, *self.rates.values()))
        )

    def _cases(self, formulas):
        """The values that they take together."""
        size = (len(self.dates) + 1) * self.first_piece[-1]
        columns = [[one.value] * size if isinstance(one, Number) else self.numbers(one) for one in formulas]
        return set(zip(*columns, strict=True))

    def stops(self, stage, time):
        """Whether a course ends with this entry."""
        return self.stages[stage].period is None or (time > self.model.end and self.model.progression.relapsing[stage])

    def recording(self, entries, who, time):
        """The probability that an entry at this time is in the data."""
        if time > self.last_seen(who):
            return 0.0
        in_time = cdf(self.law(entries.delay, who, time), self.model.end - time) if entries.delay else 1.0
        return self.number(entries.share, who, time) * in_time

    def entry_times(self, who, course, stage):
        """To begin in a stage is not to enter it."""
        return [time for entered, time in course[self.began(who, course) :] if entered == stage]

    def positive(self, tests, who, course, time):
        """The probability of that result."""
        stage = next((stage for stage, entered in reversed(course) if entered <= time), self.susceptible)
        return self.number(tests.positive[stage], who, time)


def steps_of(walk):
    """The times at which it moves."""
    return [walk.origin + stretch * walk.every for stretch in range(1, walk.stretches)]


def courses_of(histories, size):
    courses = [[] for _ in range(size)]
    for who, stage, time in zip(*(part.tolist() for part in histories), strict=True):
        courses[who].append((stage, time))
    return courses


def histories_of(courses):
    rows = np.array([(who, *entry) for who, course in enumerate(courses) for entry in course], float).reshape(-1, 3)
    return Histories(rows[:, 0].astype(np.int64), rows[:, 1].astype(np.int64), rows[:, 2].copy())


# Effects


def draw_effects(staged, values, rng):
    """Every level of every effect and walk, from its law."""
    found = {}
    for effect in staged.model.effects:
        count = staged.roll.size if effect.personal else len(effect.levels)
        found[effect.name] = Drawn(np.arange(count), effect.law.at(values).draw(rng, count))
    for walk in staged.model.transmission.walks:
        steps = walk.law.at(values).draw(rng, walk.stretches - 1)
        found[walk.name] = Drawn(np.arange(walk.stretches), np.cumsum([0.0, *steps]))
    return found


def of_the_infected(staged, effects, histories):
    """A fit holds the personal effects of the infected alone."""
    infected, personal = np.unique(histories.who), {one.name for one in staged.model.effects if one.personal}
    return {
        name: Drawn(infected, drawn.value[np.isin(drawn.level, infected)]) if name in personal else drawn
        for name, drawn in effects.items()
    }


# Histories


def simulate(staged, values, rng, index_time=0.0, effects=None):
    """Histories. Without `observed_from`, each group's index case is infected at `index_time`, or nobody is if the
    chosen one is absent then. `effects` must have every level, and by default they are drawn from their laws."""
    world = World(staged, values, draw_effects(staged, values, rng) if effects is None else effects)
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
    if world.model.has_index:
        who = members[rng.integers(len(members))]
        return [(who, 0, index_time)] if world.stay[who][0] < index_time <= world.stay[who][1] else []
    starts = {who: world.start(who) for who in members if world.is_observed(who)}
    counted = [at for at, stage in enumerate(world.stages) for _ in range(stage.initial_count)]
    if counted:
        chosen = rng.permutation(list(starts)).tolist()
        return [(who, at, starts[who]) for who, at in zip(chosen, counted, strict=False)]
    picked = {who: _pick(enumerate(_initial_shares(world, who)), rng) for who in starts}
    return [(who, at, starts[who]) for who, at in picked.items() if at is not None]


def _initial_shares(world, who):
    return [world.number(stage.initial_share, who, world.start(who)) for stage in world.stages]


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
                    waits = world.law(profile, source, entered).draw(rng, count)
                    for time in (entered + model.discrete + waits).tolist():
                        if low < time <= min(high, left, model.end):
                            heapq.heappush(contacts, (time, target))

    def progress(who, stage, time):
        while True:
            courses[who].append((stage, time))
            here, stops = world.stages[stage], world.stops(stage, time)
            left = INF if stops else time + float(world.law(here.period, who, time).draw(rng, 1)[0])
            if here.infects:
                shed(who, stage, time, left)
            if stops:
                return
            stage = _pick([(following, world.number(chance, who, time)) for following, chance in here.next], rng)
            time = left

    reinfects = model.progression.reinfects
    for who, stage, time in _starters(world, members, index_time, rng):
        progress(who, stage, time)
    for (low, high), rates in zip(world.epochs, world.background, strict=True):
        for who in members:
            throw(who, rates[who], max(low, model.start), high)
    while contacts:
        time, who = heapq.heappop(contacts)
        if not courses[who] or (courses[who][-1][0] == world.susceptible and courses[who][-1][1] < time):
            progress(who, 0, time)
    return courses


# Observations


def observe(staged, draw, rng, forms=FORMS):
    """The same model with new data. Who is tested, and when, stays as it was, and so do the tables and the `layout`.
    No unlisted individual may have a recorded entry."""
    world = World(staged, draw.values, draw.effects)
    courses = dict(enumerate(courses_of(draw.histories, len(world.row))))
    return _with_data(world, courses, _recorded(world, courses, forms, rng), rng)


def _recorded(world, courses, forms, rng):
    """By the position of a `[seen]` and individual: the form of its records, and the times of its recorded entries."""
    found = {}
    for at, entries in enumerate(world.staged.observations.entries):
        for who, course in courses.items():
            times = world.entry_times(who, course, entries.stage)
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


def _reports_the_unlisted(world, recorded):
    return any(times for (_, who), (_, times) in recorded.items() if who >= len(world.staged.roll.ids))


def _with_data(world, courses, recorded, rng):
    staged, size = world.staged, len(world.staged.roll.ids)
    assert not _reports_the_unlisted(world, recorded)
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
            world.positive(tests, who, courses[who], time)
            for who, time in zip(tests.row.tolist(), tests.time.tolist(), strict=True)
        ]
        all_tests.append(replace(tests, result=rng.random(len(chances)) < chances))
    observations = Observations(tuple(all_entries), tuple(all_tests))
    model = replace(staged.model, population=_kinds(world, observations))
    return replace(staged, model=model, observations=observations)


def _kinds(world, observations):
    """Rows are pooled unless a feature, a timetable, a contact, an observation or a detection tells them apart."""
    old, sizes = world.model.population, world.staged.roll.sizes
    detected, group = observations.detected(len(sizes)), old.group[old.kind_of]
    networked = set(np.concatenate([old.contacts.sources, old.contacts.ends, old.dated.source, old.dated.target]))
    kinds, undetected = {}, np.flatnonzero(~detected & (sizes > 0))
    for row in sorted([*observations.in_order_of_detection(len(sizes)), *undetected], key=group.__getitem__):
        alone = detected[row] or old.kind_of[row] in networked
        key = [group[row], repr(world.pieces[world.row.index(row)]), row if alone else -1]
        key += [entries.knowledge[row] for entries in observations.entries]
        key += [tests.time[tests.row == row].tobytes() for tests in observations.tests]
        kinds.setdefault(tuple(key), []).append(row)
    kind_of, renumbered = np.full(len(sizes), -1), np.zeros(len(old.counts), np.int64)
    for kind, rows in enumerate(kinds.values()):
        kind_of[rows] = renumbered[old.kind_of[rows]] = kind
    was = old.kind_of[[rows[0] for rows in kinds.values()]]
    return Population(
        features=np.ascontiguousarray(old.features[:, was]),
        counts=np.array([sizes[rows].sum() for rows in kinds.values()]),
        kind_of=kind_of,
        contacts=Network.of(
            len(kinds), renumbered[old.contacts.sources], renumbered[old.contacts.ends], old.contacts.weights
        ),
        group=old.group[was],
        segments=_segments_of(old.segments, was),
        dated=_renumbered(old.dated, renumbered),
    )


def _segments_of(segments, kinds):
    owner, at = np.nonzero(kinds[:, None] == segments.owner)
    return Segments(owner.copy(), segments.low[at], segments.high[at], np.ascontiguousarray(segments.features[:, at]))


def _renumbered(dated, numbers):
    edges = dated._replace(source=numbers[dated.source], target=numbers[dated.target])
    order = np.lexsort((edges.low, edges.target, edges.source))
    return DatedContacts(*(part[order] for part in edges))


def replicate(staged, rng, forms=FORMS):
    """A model with new data, and a Draw from its posterior: parameters from the prior, then effects, then histories,
    then data. Data in which an unlisted individual is reported are rejected.

    An index case's time has a flat prior, from which nothing can be drawn. But the joint law is proper on the event
    that in each group the first entry that is recorded with both bounds lies from 0 to WINDOW, and to select on the
    data leaves each posterior as it is. If nothing in the model depends on the time, each group is shifted into that
    window, which is exact. Otherwise index times are uniform from -LONGEST_WAIT and misses are rejected, which is right
    but for the chance of a longer wait for that entry. Summaries of absolute times are valid in both cases.
    """
    for _ in range(100_000):
        values = {name: float(law.draw(rng, 1)[0]) for name, law in staged.model.parameters.free.items()}
        world, courses, recorded = World(staged, values, draw_effects(staged, values, rng)), {}, {}
        if not world.is_allowed():
            continue
        for members in world.groups:
            if (group := _selected_group(world, members, forms, rng)) is None or _reports_the_unlisted(world, group[1]):
                break  # the parameters are rejected with it
            courses |= group[0]
            recorded |= group[1]
        else:
            histories = histories_of([courses[who] for who in range(len(world.row))])
            draw = Draw(values, histories, of_the_infected(staged, world.effects, histories))
            return _with_data(world, courses, recorded, rng), draw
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
    """Of the histories and the observations given the parameters and effects, with individuals labelled. It leaves out
    the densities of those, and takes 1 for the flat density of an index case's time."""
    return log_histories(staged, draw) + log_observations(staged, draw)


def log_effects(staged, draw):
    """Of the levels that the draw has, and of the steps of its walks, given the parameters."""
    parts = [(effect.law, draw.effects[effect.name].value) for effect in staged.model.effects]
    parts += [(walk.law, np.diff(draw.effects[walk.name].value)) for walk in staged.model.transmission.walks]
    return sum(log_pdf(law.at(draw.values), value) for law, drawn in parts for value in drawn.tolist())


def log_histories(staged, draw):
    world = World(staged, draw.values, draw.effects)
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
    if world.model.has_index:
        if index is None:
            return -INF
        stage, time = courses[index][0]
        return log((stage == 0 and world.start(index) < time <= world.last_infection(index)) / len(members))
    observed = [who for who in members if world.is_observed(who)]
    began = {who: courses[who][0][0] for who in members if world.began(who, courses[who])}
    if not began.keys() <= set(observed):
        return -INF
    counts = [stage.initial_count for stage in world.stages]
    if any(counts):
        if [list(began.values()).count(at) for at in range(len(counts))] != counts:
            return -INF
        orders = math.prod(map(math.factorial, counts))
        return math.log(orders) - math.log(math.perm(len(observed), sum(counts)))
    total = 0.0
    for who in observed:
        shares = _initial_shares(world, who)
        total += log(shares[began[who]] if who in began else 1 - sum(shares))
    return total


def _log_progression(world, who, course):
    total = 0.0 if not course or world.stops(*course[-1]) else -INF
    for (stage, time), (following, left) in itertools.pairwise(course):
        if stage == world.susceptible:
            continue
        if world.stops(stage, time):
            return -INF
        total += log_pdf(world.law(world.stages[stage].period, who, time), left - time)
        chances = [chance for to, chance in world.stages[stage].next if to == following]
        total += log(sum(world.number(chance, who, time) for chance in chances))
    return total


def _log_infections(world, who, course, spells, is_index):
    """Of being infected when it was, and of escaping at all other times at which it was susceptible."""
    model, total = world.model, 0.0
    given = is_index or world.began(who, course)
    steps = [*([] if given else [(world.susceptible, world.start(who))]), *course, (None, INF)]
    for (stage, since), (following, time) in itertools.pairwise(steps):
        if stage != world.susceptible:
            continue
        if following is None:
            total -= _exposure(world, who, spells, since, model.end)
        elif following != 0 or not since < time <= world.last_infection(who) or (model.discrete and time % 1):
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
        if low < high and (rate := world.background[epoch][who]):
            total += rate * (high - low)
        for source, stage, entered, left in spells:
            first, last = max(low, entered), min(high, left)
            if first >= last or not (rate := world.rates[stage][epoch][source][who]):
                continue
            if profile := world.stages[stage].profile:
                law = world.law(profile, source, entered)
                total += rate * (cdf(law, last - entered - lag) - cdf(law, first - entered - lag))
            else:
                total += rate * (last - first)
    return total


def _hazard(world, who, spells, time):
    epoch = next(at for at, (low, high) in enumerate(world.epochs) if low < time <= high)
    total = world.background[epoch][who]
    for source, stage, entered, left in spells:
        if entered < time <= left:
            profile = world.stages[stage].profile
            height = math.exp(log_pdf(world.law(profile, source, entered), time - entered)) if profile else 1.0
            total += world.rates[stage][epoch][source][who] * height
    return total


def log_observations(staged, draw):
    """Given the histories. An exact record asks only that its entry be at that time."""
    world = World(staged, draw.values, draw.effects)
    courses, total = courses_of(draw.histories, len(world.row)), 0.0
    for who, row in enumerate(world.row):
        for entries in staged.observations.entries:
            times = world.entry_times(who, courses[who], entries.stage)
            total += log(_chance_of_records(world, entries, who, times))
        for tests in staged.observations.tests:
            for at in np.flatnonzero(tests.row == row):
                positive = world.positive(tests, who, courses[who], tests.time[at])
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
