"""A plain simulator of the shorthand, event by event, which shares no code with the package's own."""

import heapq

import numpy as np

OUTSIDE = -1


class Outbreak:
    """Individuals are the rows of the line list, then the unlisted. A time that never comes is infinite.

    `values` has those of the parameters, and for each random walk its value in every stretch.
    """

    def __init__(self, model, values, rng):
        self.model, self.values, self.rng = model, values, rng
        lines, population = model.lines, model.population
        self.kinds = np.repeat(population.kind_of, np.append(np.ones(len(lines.table), np.int64), lines.unlisted))
        self.members = np.argsort(self.kinds, kind="stable")
        self.first_member = np.cumsum(population.counts) - population.counts
        self.exposed, self.infectious, self.detected, self.removed = np.full((4, lines.size), np.inf)
        self.source = np.full(lines.size, OUTSIDE)
        self.culled = np.append(np.nan_to_num(lines.recorded["culled"], nan=np.inf), np.full(lines.unlisted, np.inf))
        self.until = np.inf if lines.until is None else lines.until
        changes = [*model.calendar.times[1:], *(time for walk in model.walks for time in walk.starts[1:])]
        self.edges = np.union1d(model.edges, changes)
        self.timeless = False  # whether to ignore changes of rate
        self.queue = []
        self.latent = self._lengths("latent_period", np.zeros(1))
        self.period = self._lengths("infectious_period", lines.recorded[lines.detection] - lines.recorded["infectious"])
        delays = lines.recorded["removed"] - lines.recorded["notified"]
        self.delay = self._lengths("removal_delay", delays) if "notified" in lines.roles else lambda: 0.0

    def _lengths(self, key, seen):
        """Draws from the model's law, or where it has none from the lengths in the data."""
        if key in self.model.periods:
            law = self.model.periods[key].at(self.values)
            return lambda: float(law.draw(self.rng, 1)[0])
        seen = seen[~np.isnan(seen)]
        return lambda: float(seen[self.rng.integers(len(seen))])

    def run(self):
        lines = self.model.lines
        if self.model.has_background:
            for row in np.flatnonzero(np.fmin(lines.recorded["infectious"], lines.detected) <= lines.start):
                self._continue_initial(int(row))
            self._contacts(OUTSIDE, self.model.background, lines.start, self.until)
            return self._spread()
        index = int(self.rng.integers(lines.size)) if lines.index_case is None else lines.index_case
        onset = lines.recorded["infectious"][index] if lines.index_case is not None else np.nan
        if np.isnan(onset):
            return self._run_to_first_detection(index)
        self._infect(index, onset, onset)
        return self._spread()

    def _continue_initial(self, row):
        """Someone infected before observation began keeps what was recorded by then."""
        lines = self.model.lines
        onset = np.fmin(lines.recorded["infectious"][row], lines.detected[row])
        past = [
            time if time <= lines.start else np.nan for time in (lines.detected[row], lines.recorded["removed"][row])
        ]
        self._infect(row, onset, onset, *past)

    def _run_to_first_detection(self, index):
        """Run so that the first detection falls at the data's first, or at 0. The index case's time has a flat prior,
        so this is how the model counts time."""
        model, lines = self.model, self.model.lines
        seen = lines.recorded[lines.detection]
        first = np.nanmin(seen) if np.isfinite(seen).any() else 0.0
        assert min(self.edges[1], self.culled.min()) > first
        # Until then nothing depends on the clock, so run without one, and keep only the infections before it.
        early = Outbreak(model, self.values, self.rng)
        early.timeless, early.culled, early.until = True, np.full(lines.size, np.inf), np.inf
        early._infect(index, 0.0, 0.0)
        while early.queue and early.queue[0][0] <= early.detected.min():
            early._next()
        offset, self.source = first - early.detected.min(), early.source
        infected = np.flatnonzero(np.isfinite(early.exposed))
        for one in infected:
            detected = first + (early.detected[one] - early.detected.min())
            self._infect(int(one), early.exposed[one] + offset, early.infectious[one] + offset, detected, since=first)
        self._spread()

    def _spread(self):
        while self.queue:
            self._next()

    def _next(self):
        time, target, source = heapq.heappop(self.queue)
        if self.exposed[target] == np.inf and time <= self.culled[target]:
            self.source[target] = source
            self._infect(target, time, time + self.latent())

    def _infect(self, one, exposed, onset, detected=np.nan, removed=np.nan, since=-np.inf):
        """Record an infection, draw its times that are NaN, and queue its contacts after `since`."""
        since = max(since, self.model.lines.start)
        detected = self._after(onset, self.period, since) if np.isnan(detected) else detected
        removed = (
            self._after(detected, self.delay, since if detected < since else -np.inf) if np.isnan(removed) else removed
        )
        ends = min(detected, self.culled[one])
        if detected > self.culled[one]:
            detected = removed = np.inf
        self.exposed[one], self.infectious[one], self.detected[one], self.removed[one] = (
            exposed,
            onset,
            detected,
            removed,
        )
        self._contacts(one, self.model.rate, max(onset, since), min(ends, self.until))
        self._contacts(one, self.model.reduced, max(detected, since), min(removed, self.until))

    def _after(self, start, length, limit):
        """The end of a period that is known not to have ended before `limit`."""
        while (end := start + length()) < limit:
            pass
        return end

    def _contacts(self, source, formulas, begins, ends):
        """Queue the first contact, if any, with each individual: in each epoch its wait is exponential.

        In discrete time a contact takes effect at the end of its day.
        """
        edges, counts = (
            (np.array([-np.inf, np.inf]) if self.timeless else self.edges),
            self.model.population.counts,
        )
        for epoch in range(len(edges) - 1):
            low, high = max(begins, edges[epoch]), min(ends, edges[epoch + 1])
            if low >= high:
                continue
            rates = self._rates(source, formulas, edges[epoch])
            chances = -np.expm1(-rates * np.where(rates > 0, high - low, 0.0))
            reached = self.rng.binomial(counts, chances)
            for kind in np.flatnonzero(reached):
                chosen = self.rng.choice(counts[kind], reached[kind], replace=False)
                waits = -np.log1p(-self.rng.random(reached[kind]) * chances[kind]) / rates[kind]
                waits = np.maximum(np.ceil(waits), 1) if self.model.discrete else waits
                for wait, target in zip(waits, self.members[self.first_member[kind] + chosen], strict=True):
                    if self.exposed[target] == np.inf:
                        heapq.heappush(self.queue, (low + float(wait), int(target), source))

    def _rates(self, source, formulas, since):
        """In the epoch that begins at this time."""
        model, population, kind = self.model, self.model.population, int(self.kinds[source])
        now = {name: column[sum(model.calendar.times[1:] <= since)] for name, column in model.calendar.values.items()}
        now |= {walk.name: self.values[walk.name][sum(walk.starts[1:] <= since)] for walk in model.walks}
        rates = population.evaluate(formulas[sum(model.edges[1:] <= since)], self.values | now, kind, slice(None))
        if source != OUTSIDE and population.counts[kind] == 1:
            rates[kind] = 0.0
        assert ((rates >= 0) & (rates < np.inf)).all()
        return rates
