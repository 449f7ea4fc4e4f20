"""A plain simulator and an exact likelihood for `study = "counts"`, for a handful of individuals.

They share nothing with epinfer. Each individual is followed by itself, the formulas of the model file are run as
Python, and the distributions are SciPy's. In continuous time, rates may change only at multiples of a half.
"""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import sparse, stats

MOST_ENTRIES = 16  # between two rows. The exact likelihood leaves out more, which need one to be infected many times.


@dataclass(frozen=True)
class Law:
    family: object
    shapes: tuple = ()
    scale: object = None
    shift: object = 0

    def __radd__(self, shift):
        return replace(self, shift=self.shift + shift)

    def __call__(self, method, *points, **options):
        options |= {} if self.scale is None else {"scale": self.scale}
        return getattr(self.family, method)(*points, *self.shapes, loc=self.shift, **options)

    def density(self, value):
        return self("pmf" if self.scale is None else "pdf", value)


def gamma(shape, mean=None, rate=None):
    return Law(stats.gamma, (shape,), 1 / rate if mean is None else mean / shape)


TERMS = {
    "exp": np.exp,
    "Gamma": gamma,
    "Exponential": lambda **given: gamma(1, **given),
    "Weibull": lambda shape, scale: Law(stats.weibull_min, (shape,), scale),
    "LogNormal": lambda mu, sigma: Law(stats.lognorm, (sigma,), np.exp(mu)),
    "Normal": lambda mean, sd: Law(stats.norm, (), sd, mean),
    "Uniform": lambda low, high: Law(stats.uniform, (), high - low, low),
    "Beta": lambda a, b: Law(stats.beta, (a, b), 1),
    "Fixed": lambda value: Law(stats.randint, (0, 1), None, value),
    "DiscreteUniform": lambda low, high: Law(stats.randint, (low, high + 1)),
    "Poisson": lambda mean: Law(stats.poisson, (mean,)),
    "Geometric": lambda p: Law(stats.geom, (p,), None, -1),
    "NegativeBinomial": lambda mean, size: Law(stats.nbinom, (size, size / (size + mean + 1e-300))),
    "Binomial": lambda n, p: Law(stats.binom, (n, p)),
}


def draw(law, size, rng):
    """SciPy rounds a draw in whole numbers after its shift."""
    return replace(law, shift=0)("rvs", size=size, random_state=rng) + law.shift


@dataclass(frozen=True)
class Row:
    """Of a table of counts. `since` is the time of the row before, or None for the first."""

    section: str
    level: str
    time: float
    since: float | None
    kinds: tuple[int, ...]
    stages: tuple[int, ...]
    entering: bool
    law: str | None


class Plain:
    """A model file as a mapping, at these values of its parameters. `times` are those of each section's rows."""

    def __init__(self, file, values, times, kinds=None, calendar=None):
        self.file, self.values, self.calendar = file, values, calendar
        self.kinds = pd.DataFrame({"size": [file["data"]["population"]]}) if kinds is None else kinds
        self.columns = {name: column.to_numpy() for name, column in self.kinds.items()}
        self.kind_of = np.repeat(np.arange(len(self.kinds)), self.kinds["size"])
        self.discrete = file["model"].get("time") == "discrete"
        self.start = file["data"]["observed_from"]
        stages = file["stages"] | {"recovered": file["stages"].get("recovered", {}), "susceptible": {}}
        self.names, self.stages = list(stages), list(stages.values())
        self.susceptible = len(stages) - 1
        self.rows = [row for name in file["counts"] for row in self._rows(name, times[name])]
        self.end = max(row.time for row in self.rows)
        step = 1 if self.discrete else 0.5
        self.times = np.union1d(np.arange(self.start, self.end, step), [row.time for row in self.rows]).tolist()

    def _rows(self, name, times):
        section = self.file["counts"][name]
        stages = tuple(map(self.names.index, np.atleast_1d(section.get("in") or section["entering"])))
        levels = self.columns[section["by"]] if "by" in section else np.full(len(self.kinds), "")
        for level in dict.fromkeys(levels):
            own = times[level] if isinstance(times, dict) else times
            own = [time + self.file["data"].get("resolution", 0) for time in own]
            kinds = tuple(np.flatnonzero(levels == level).tolist())
            for since, time in itertools.pairwise([None, *own]):
                yield Row(name, level, time, since, kinds, stages, "entering" in section, section.get("law"))

    def formula(self, text, target=0, source=0, time=0, **more):
        """`target` and `source` are kinds, and broadcast against each other."""
        names = TERMS | self.values | self.columns | more | {"N": len(self.kind_of), "time": time}
        names["same"] = lambda column: 1 * (column[source] == column[target])
        for side, kinds in (("source", source), ("target", target)):
            names[side] = SimpleNamespace(**{name: column[kinds] for name, column in self.columns.items()})
        if self.calendar is not None:
            names["calendar"] = self.calendar.iloc[max((self.calendar["time"] <= time).sum() - 1, 0)]
        return eval(str(text), names)

    def branches(self, stage, kinds):
        following = self.stages[stage].get("next", "recovered")
        following = {following: 1} if isinstance(following, str) else following
        return {self.names.index(name): self.formula(chance, kinds) for name, chance in following.items()}

    def initial(self, key, kind):
        return [self.formula(stage.get(key, 0), kind) for stage in self.stages[:-1]]

    def chance(self, row, value, count):
        """That of the value in a row, given the true count."""
        if np.isnan(value):
            return np.ones_like(count, float)
        if row.law is None:
            return 1.0 * (count == value)
        return self.formula(row.law, row.kinds[0], count=count).density(value)


class Outbreaks:
    """So many runs of a model. `occupants` and `entries` (so far) are by time, and then by run, kind and stage."""

    def __init__(self, plain, runs, rng):
        self.plain, self.rng, self.runs = plain, rng, runs
        shape = runs, len(plain.kind_of)
        self.stage = np.zeros(shape, int)
        self.entered = np.zeros(shape)
        self.leaves = np.zeros(shape)
        self.tally = np.zeros((runs, len(plain.kinds), len(plain.stages)), np.int16)
        self.walks = {name: np.zeros(runs) for name in plain.file.get("effects", {})}
        self.occupants, self.entries, self.walked = {}, {}, {}
        self._begin()
        self._record(plain.start)
        for now, until in itertools.pairwise(plain.times):
            self._walk(now)
            (self._day if plain.discrete else self._stretch)(now, until)
            self._record(until)

    def _choose(self, chances, size):
        """The position of one of the chances, or one past the last if they sum to under 1."""
        uniform = self.rng.random(size)
        return sum(uniform > total for total in itertools.accumulate(chances))

    def _begin(self):
        plain = self.plain
        stage = self._choose(plain.initial("initial_share", plain.kind_of), self.stage.shape)
        for kind in range(len(plain.kinds)):
            begun = np.repeat(np.arange(plain.susceptible), plain.initial("initial_count", kind))
            stage[:, np.flatnonzero(plain.kind_of == kind)[: len(begun)]] = begun
        run, who = np.indices(stage.shape).reshape(2, -1)
        self._place(run, who, stage.ravel(), np.full(len(run), float(plain.start)))
        self._leave_by(plain.start)

    def _place(self, run, who, stage, now):
        self.stage[run, who] = stage
        self.entered[run, who] = now
        self.leaves[run, who] = np.inf
        for at, keys in enumerate(self.plain.stages):
            if "period" in keys and (here := stage == at).any():
                law = self.plain.formula(keys["period"], self.plain.kind_of[who[here]])
                self.leaves[run[here], who[here]] = now[here] + draw(law, here.sum(), self.rng)

    def _enter(self, run, who, stage, now):
        np.add.at(self.tally, (run, self.plain.kind_of[who], stage), 1)
        self._place(run, who, stage, now)

    def _leave(self, run, who):
        stage, following = self.stage[run, who], np.zeros(len(run), int)
        for at in np.unique(stage):
            branches = self.plain.branches(at, self.plain.kind_of[who[stage == at]])
            following[stage == at] = np.array(list(branches))[self._choose(branches.values(), np.sum(stage == at))]
        self._enter(run, who, following, self.leaves[run, who])

    def _leave_by(self, time):
        while (due := self.leaves <= time).any():
            self._leave(*np.nonzero(due))

    def _walk(self, now):
        for name, keys in self.plain.file.get("effects", {}).items():
            if now > self.plain.start and (now - self.plain.start) % keys["every"] == 0:
                self.walks[name] = self.walks[name] + draw(self.plain.formula(keys["law"]), self.runs, self.rng)

    def _hazards(self, run, time):
        """Of infection, by run and individual."""
        plain, kinds, stage = self.plain, self.plain.kind_of, self.stage[run]
        known = {name: walk[run, None] for name, walk in self.walks.items()} | {"time": time}
        weight = np.zeros(stage.shape)
        for at, keys in enumerate(plain.stages):
            if "infectiousness" in keys:
                own = (stage == at) * plain.formula(keys["infectiousness"], kinds, kinds, **known)
                if "profile" in keys:
                    by_age = plain.formula(keys["profile"], kinds).density(np.arange(time - plain.start + 1)[:, None])
                    by_age = np.broadcast_to(by_age, (len(by_age), len(kinds)))
                    own = own * by_age[(time - self.entered[run]).astype(int), np.arange(len(kinds))]
                weight += own
        hazards = np.zeros(stage.shape) + plain.formula(plain.file["model"].get("background", 0), kinds, **known)
        for kind in range(len(plain.kinds)):
            rates = plain.formula(plain.file["model"]["rate"], kinds, kind, **known)
            hazards += (weight @ (kinds == kind))[:, None] * rates
        return hazards * (stage == plain.susceptible)

    def _day(self, today, tomorrow):
        run, who = np.nonzero(self.rng.random(self.stage.shape) > np.exp(-self._hazards(slice(None), today)))
        self._enter(run, who, np.zeros_like(run), np.full(len(run), tomorrow))
        self._leave_by(tomorrow)

    def _stretch(self, since, until):
        """Each susceptible draws a time of infection afresh after every event, and the first event happens."""
        run, now = np.arange(self.runs), np.full(self.runs, since)
        while len(run):
            hazards = self._hazards(run, (since + until) / 2)
            times = self.leaves[run]
            exposed = np.nonzero(hazards)
            times[exposed] = now[exposed[0]] + self.rng.exponential(size=len(exposed[0])) / hazards[exposed]
            who = times.argmin(axis=1)
            now = times[np.arange(len(run)), who]
            run, who, now = run[now <= until], who[now <= until], now[now <= until]
            infected = self.stage[run, who] == self.plain.susceptible
            self._enter(run[infected], who[infected], np.zeros(infected.sum(), int), now[infected])
            self._leave(run[~infected], who[~infected])

    def _record(self, time):
        occupants = np.zeros_like(self.tally)
        for who, kind in enumerate(self.plain.kind_of):
            occupants[np.arange(self.runs), kind, self.stage[:, who]] += 1
        self.occupants[time], self.entries[time], self.walked[time] = occupants, self.tally.copy(), dict(self.walks)

    def count(self, row):
        """The true one, by run."""
        counts = self.entries[row.time] - self.entries.get(row.since, 0) if row.entering else self.occupants[row.time]
        return counts[:, row.kinds][:, :, row.stages].sum(axis=(1, 2))

    def values(self):
        """As they would be recorded, by run and row. A draw from a continuous law is rounded."""
        columns = []
        for row in self.plain.rows:
            count = self.count(row)
            law = row.law and self.plain.formula(row.law, row.kinds[0], count=count)
            columns.append(np.maximum(draw(law, self.runs, self.rng).round(), 0) if law else count)
        return np.transpose(columns).astype(float)

    def chances(self, values):
        """That of the values of all the rows, by run. Their mean is the likelihood."""
        chances = np.ones(self.runs)
        for row, value in zip(self.plain.rows, values, strict=True):
            count = self.count(row)
            chances *= self.plain.chance(row, value, np.arange(count.max() + 1))[count]
        return chances


class Exact:
    """The likelihood, by summing over every state. There are no walks, and a period in continuous time is Erlang.

    An individual is its kind, its stage, and its age in that: in days, or else in phases. A state is all the
    individuals, in order, with the entries so far towards the next row of each series that counts them.
    """

    def __init__(self, plain):
        self.plain = plain
        self.series = sorted({(row.section, row.kinds, row.stages) for row in plain.rows if row.entering})
        self.none = (0,) * len(self.series)
        self.formula, self.period, self.placed, self.aged = map(
            cache, (plain.formula, self._period, self._placed, self._aged)
        )

    def likelihood(self, values):
        plain = self.plain
        states = self._start()
        for before, now in itertools.pairwise([None, *plain.times]):
            if before is not None:
                states = self._day(states, before) if plain.discrete else self._stretch(states, before, now)
            for row, value in zip(plain.rows, values, strict=True):
                if row.time == now:
                    states = self._observe(states, row, value)
        return sum(states.values())

    def _period(self, kind, stage):
        keys = self.plain.stages[stage]
        return self.formula(keys["period"], kind) if "period" in keys else None

    def _placed(self, kind, stage, entering=True):
        """The chance, the individual and its entries, for each way of coming to rest after any periods of 0."""
        entry = tuple(int(entering and kind in kinds and stage in stages) for _, kinds, stages in self.series)
        period = self.period(kind, stage)
        passes = float(period("cdf", 0)) if period else 0.0
        ways = [(1 - passes, (kind, stage, 0), self.none), *(self._left(kind, stage, passes) if passes else [])]
        return [(chance, one, added(entry, entries)) for chance, one, entries in ways if chance]

    def _left(self, kind, stage, leaves):
        return [
            (leaves * branch * chance, one, entries)
            for following, branch in self.plain.branches(stage, kind).items()
            for chance, one, entries in self.placed(kind, following)
        ]

    def _aged(self, kind, stage, age):
        """The ways in which one who is not susceptible moves on: their chances in a day, or else their rates."""
        if not (period := self.period(kind, stage)):
            return [(1.0, (kind, stage, age + 1), self.none)] if self.plain.discrete else []
        if self.plain.discrete:
            stays = float(period("sf", age + 1) / period("sf", age))
            ways = [(stays, (kind, stage, age + 1), self.none), *self._left(kind, stage, 1 - stays)]
            if "profile" not in self.plain.stages[stage] and period.family is stats.geom and age >= period.shift:
                ways[0] = stays, (kind, stage, age), self.none  # it has no memory
            return [way for way in ways if way[0]]
        assert period.family is stats.gamma
        if age + 1 < period.shapes[0]:
            return [(1 / period.scale, (kind, stage, age + 1), self.none)]
        return self._left(kind, stage, 1 / period.scale)

    def _hazard(self, target, people, time):
        keys = self.plain.file["model"]
        total = self.formula(keys.get("background", 0), target, 0, time)
        for kind, stage, age in people:
            own = self.plain.stages[stage]
            weight = self.formula(own.get("infectiousness", 0), kind, kind, time)
            weight *= profile_at(self.formula(own["profile"], kind), age) if "profile" in own else 1
            total += weight * self.formula(keys["rate"], target, kind, time)
        return total

    def _infected(self, kind, chance):
        return [(chance * rests, one, entries) for rests, one, entries in self.placed(kind, 0)]

    def _start(self):
        plain, fates = self.plain, []
        for kind, size in enumerate(plain.kinds["size"]):
            shares = plain.initial("initial_share", kind)
            begun = np.repeat(np.arange(plain.susceptible), plain.initial("initial_count", kind)).tolist()
            by_share = [
                (share * chance, one, entries)
                for stage, share in enumerate([*shares, 1 - sum(shares)])
                for chance, one, entries in self.placed(kind, stage, False)
                if share
            ]
            fates += [self.placed(kind, stage, False) for stage in begun] + [by_share] * (size - len(begun))
        return together(fates, self.none, 1.0)

    def _day(self, states, today):
        after = defaultdict(float)
        for (people, tally), chance in states.items():
            fates = []
            for kind, stage, age in people:
                if stage == self.plain.susceptible:
                    escapes = math.exp(-self._hazard(kind, people, today))
                    fates.append([(escapes, (kind, stage, 0), self.none), *self._infected(kind, 1 - escapes)])
                elif self.period(kind, stage) or "profile" in self.plain.stages[stage]:
                    fates.append(self.aged(kind, stage, age))
                else:
                    fates.append([(1.0, (kind, stage, 0), self.none)])
            for state, share in together(fates, tally, chance).items():
                after[state] += share
        return after

    def _events(self, people, tally, time):
        for at, (kind, stage, age) in enumerate(people):
            susceptible = stage == self.plain.susceptible
            ways = (
                self._infected(kind, self._hazard(kind, people, time)) if susceptible else self.aged(kind, stage, age)
            )
            for rate, one, entries in ways:
                if rate:
                    yield rate, (tuple(sorted((*people[:at], one, *people[at + 1 :]))), added(tally, entries))

    def _stretch(self, states, since, until):
        """The matrix exponential by uniformisation, whose terms are all positive, so that rare states keep digits."""
        order = list(states)
        number = {state: at for at, state in enumerate(order)}
        moves = [(0.0, 0, 0)]
        for at, (people, tally) in enumerate(order):  # which grows
            if max(tally, default=0) <= MOST_ENTRIES:
                for rate, state in self._events(people, tally, (since + until) / 2):
                    if number.setdefault(state, len(order)) == len(order):
                        order.append(state)
                    moves.append((rate * (until - since), number[state], at))
        rates, ends, starts = zip(*moves, strict=True)
        matrix = sparse.csr_array((rates, (ends, starts)), (len(order), len(order)))
        out = matrix.sum(axis=0)
        most = out.max() + 1
        term, total = np.array([states.get(state, 0.0) for state in order]) * math.exp(-most), 0.0
        for jumps in range(1, int(3 * most) + 60):
            total += term
            term = (matrix @ term + (most - out) * term) / jumps
        return dict(zip(order, total, strict=True))

    def _observe(self, states, row, value):
        after = defaultdict(float)
        chances = self.plain.chance(row, value, np.arange(8 * MOST_ENTRIES))
        for (people, tally), chance in states.items():
            if row.entering:
                at = self.series.index((row.section, row.kinds, row.stages))
                count, left = tally[at], (*tally[:at], 0, *tally[at + 1 :])
            else:
                count, left = sum(kind in row.kinds and stage in row.stages for kind, stage, _ in people), tally
            if chances[count]:
                after[people, left] += chance * chances[count]
        return after


@cache
def profile_at(law, age):
    return float(law.density(age))


@cache
def added(one, other):
    return tuple(map(sum, zip(one, other, strict=True)))


def together(fates, tally, chance):
    """The states that come of each individual meeting one of its fates, independently."""
    states = {((), tally): chance}
    for ways in fates:
        longer = defaultdict(float)
        for (people, so_far), before in states.items():
            for share, one, entries in ways:
                if share:
                    longer[tuple(sorted((*people, one))), added(so_far, entries)] += before * share
        states = longer
    return states
