"""The particle filter for counts, and its simulator, against the plain ones of `plain_counts.py`.

A filter's estimate is unbiased for any number of particles. Most faults in one fade as the particles grow many, so
these tests average many filters of few.
"""

from dataclasses import replace

import numpy as np
import pytest
from count_models import MODELS, OUTLIERS
from plain_counts import Exact, Outbreaks
from support import slow

from epinfer.engine.counts.filtering import Filter
from epinfer.engine.counts.simulating import simulate

ERRORS = 4.5  # one comparison in 150,000 lies further out by chance
QUICK = [
    "two exact counts at once, from the start",
    "Erlang stages that branch",
    "Weibull",
    "a walk",
    "daily periods of 0, branches and reinfection",
    "daily profile",
    "daily towns and a calendar",
]
SIZES = [*((name, 1) for name in QUICK), *(slow(name, 4) for name in MODELS)]

# The guided filter's rare large estimates still spoil its mean on one data set of each of these.
HEAVY_TAILED = ["exact entries, uneven and with a blank", "daily walk, from a later day"]


def mean_and_error(draws):
    return draws.mean(axis=0), draws.std(axis=0) / np.sqrt(len(draws))


def agree(one, other, errors=ERRORS):
    """Each is a mean and its standard error."""
    return np.abs(one[0] - other[0]) <= errors * np.hypot(one[1], other[1]) + 1e-9 * np.abs(other[0])


def data_sets(tiny, number, least, rng):
    """Different ones from the model, those of larger outbreaks first. Blind runs, weighted by their chances of giving
    each, are worth at least the share `least` of their number."""
    pilot = Outbreaks(tiny.plain(), round(20 / least), rng)
    infections = pilot.entries[pilot.plain.end][:200, :, 0].sum(axis=1)
    drawn = tiny.blanked(pilot.values()[np.argsort(-infections)])
    found = {}
    for values in drawn:
        chances = pilot.chances(values)
        if chances.mean() ** 2 >= least * np.mean(chances**2) > 0:
            found[str(values)] = values
        if len(found) == number:
            break
    assert found
    return list(found.values())


def points_of(counted, values, number):
    parameters = counted.model.parameters
    return np.tile(parameters.unconstrain([values[name] for name in parameters.free]), (number, 1))


def estimates(counted, values, guided, filters, particles, rng):
    return np.exp(Filter(counted, guided).log_likelihoods(points_of(counted, values, filters), particles, rng))


@pytest.mark.parametrize(("name", "effort"), SIZES)
def test_the_mean_of_the_estimates_is_the_likelihood(name, effort, tmp_path, request):
    request.applymarker(pytest.mark.xfail(name in HEAVY_TAILED, reason="the guided estimates have a heavy tail"))
    tiny, rng = MODELS[name], np.random.default_rng(1)
    runs = None if tiny.summable else Outbreaks(tiny.plain(), tiny.runs * effort, rng)
    for values in data_sets(tiny, 1 if effort == 1 else 2, 0.01, rng):
        truth = (Exact(tiny.plain()).likelihood(values), 0) if tiny.summable else mean_and_error(runs.chances(values))
        counted = tiny.counted(tmp_path, values)
        for guided in (True, False):
            found = mean_and_error(estimates(counted, tiny.values, guided, 500 * effort, 32, rng))
            assert agree(found, truth), (values, guided, found, truth)
            assert found[1] < 0.1 * truth[0], (values, guided, "too noisy to show a bias")


@pytest.mark.parametrize("name", [slow(name) for name, tiny in MODELS.items() if tiny.summable])
def test_the_plain_simulator_agrees_with_the_exact_likelihood(name):
    tiny, rng = MODELS[name], np.random.default_rng(2)
    runs = Outbreaks(tiny.plain(), 30_000, rng)
    for values in data_sets(tiny, 2, 0.01, rng):
        assert agree(mean_and_error(runs.chances(values)), (Exact(tiny.plain()).likelihood(values), 0))


@pytest.mark.parametrize("name", ["Erlang stages that branch", "daily profile"])
def test_each_point_of_a_batch_gets_its_own_likelihood(name, tmp_path):
    tiny, rng = MODELS[name], np.random.default_rng(3)
    [values] = data_sets(tiny, 1, 0.01, rng)
    counted = tiny.counted(tmp_path, values)
    both = [tiny.values, {name: 0.7 * value for name, value in tiny.values.items()}]
    points = np.stack([points_of(counted, own, 300) for own in both], axis=1)
    found = Filter(counted, True).log_likelihoods(points.reshape(600, -1), 32, rng).reshape(300, 2)
    truths = np.array([Exact(tiny.plain(own)).likelihood(values) for own in both])
    assert agree(mean_and_error(np.exp(found)), (truths, 0)).all()


@pytest.mark.parametrize("name", OUTLIERS)
def test_the_guided_filter_survives_an_outlier_that_kills_the_blind_one(name, tmp_path):
    tiny, rng = OUTLIERS[name], np.random.default_rng(4)
    counted, truth = tiny.counted(tmp_path, tiny.recorded), Exact(tiny.plain()).likelihood(tiny.recorded)
    assert not estimates(counted, tiny.values, False, 10, 200, rng).any()
    guided = estimates(counted, tiny.values, True, 100, 200, rng)
    assert np.mean(guided > 0) > 0.85
    assert agree(mean_and_error(guided), (truth, 0))
    assert mean_and_error(guided)[1] < 0.2 * truth


def test_the_guided_filter_meets_a_count_that_most_particles_have_too_few_left_for(tmp_path):
    """All four must be infected after the blank row, within which most particles have infected some. Rare estimates
    are still large here, so only the size of the mean is tested. A guide that presses on gives a fiftieth of it."""
    tiny, rng = MODELS["exact entries, uneven and with a blank"], np.random.default_rng(7)
    values = [0, np.nan, 0, 4]
    found = mean_and_error(estimates(tiny.counted(tmp_path, values), tiny.values, True, 20, 1024, rng))
    assert 0.5 < found[0] / Exact(tiny.plain()).likelihood(values) < 2


def test_the_guided_filter_keeps_every_course_through_a_blank_before_an_exact_count(tmp_path):
    """A guide that looks past the blank drops those in which the first case recovers at once, and gives 0.56 of it."""
    tiny, rng = MODELS["daily exact entries, with a blank"], np.random.default_rng(8)
    values = [2, np.nan, 2, 0]
    found = mean_and_error(estimates(tiny.counted(tmp_path, values), tiny.values, True, 100, 256, rng))
    assert agree(found, (Exact(tiny.plain()).likelihood(values), 0))


def test_a_biased_filter_is_caught(tmp_path):
    """One averages the logs of two estimates, one keeps the greater, and one has its parameters a tenth too low."""
    tiny, rng = MODELS["two exact counts at once, from the start"], np.random.default_rng(6)
    values = [4, 2, 0, 1, 3, 3]
    counted, truth = tiny.counted(tmp_path, values), (Exact(tiny.plain()).likelihood(values), 0)
    pairs = estimates(counted, tiny.values, False, 2000, 32, rng).reshape(-1, 2)
    assert agree(mean_and_error(pairs.ravel()), truth)
    assert not agree(mean_and_error(np.sqrt(pairs.prod(axis=1))), truth)
    assert not agree(mean_and_error(pairs.max(axis=1)), truth)
    lower = {name: 0.9 * value for name, value in tiny.values.items()}
    assert not agree(mean_and_error(estimates(counted, lower, True, 500, 32, rng)), truth)


def summaries(occupants, counts, walks):
    """By run: each number at each time, its square, and its product with the same number at the time before."""
    numbers = np.concatenate([occupants.reshape(*counts.shape[:2], -1), counts, walks], axis=2).astype(float)
    parts = [numbers, numbers**2, numbers[:, 1:] * numbers[:, :-1]]
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def plain_summaries(counted, runs):
    """With the stages and kinds in epinfer's order, and the infections after the stages."""
    plain, times = runs.plain, counted.times.tolist()
    stages = [plain.names.index(name) for name in counted.model.progression.names]
    kinds = counted.model.population.first_row
    by_time = [np.dstack([runs.occupants[time][:, :, stages], runs.entries[time][:, :, :1]]) for time in times]
    counts = np.zeros((runs.runs, len(times), len(counted.series)))
    for at, series in enumerate(counted.series):
        for row in plain.rows:
            if (row.section, row.level) == (series.name, series.level):
                counts[:, times.index(row.time), at] = runs.count(row)
    walks = np.array([list(runs.walked[time].values()) for time in times]).reshape(len(times), -1, runs.runs)
    return summaries(np.stack(by_time, axis=1)[:, :, kinds], counts, walks.transpose(2, 0, 1))


def summaries_of(counted, paths):
    rows = np.transpose([np.isin(paths.times, series.time) for series in counted.series])
    occupants = np.concatenate([paths.occupants, paths.infections[..., None]], axis=3)
    return summaries(occupants, paths.counts * rows, paths.walks)


def between(counted, start, end):
    """With the rows after the start, and up to the end."""
    series = []
    for one in counted.series:
        kept = ((one.time > start) | (start == counted.model.start)) & (one.time <= end)
        series.append(replace(one, time=one.time[kept], value=one.value[kept]))
    return replace(counted, model=replace(counted.model, start=start, end=end), series=tuple(series))


def simulated_in_two_parts(counted, values, cut, rng):
    """What the second part counts from its own start is added to what the first had counted by then."""
    first = simulate(between(counted, counted.model.start, cut), values, rng)
    walks = {walk.name: first.walks[:, -1, at] for at, walk in enumerate(counted.model.transmission.walks)}
    second = simulate(between(counted, cut, counted.model.end), values, rng, first.last, walks)
    np.testing.assert_array_equal(second.occupants[:, 0], first.occupants[:, -1])
    second = second._replace(infections=second.infections + first.infections[:, -1:], counts=second.counts.copy())
    for at, series in enumerate(counted.series):
        if series.entering and cut not in series.time and series.time[-1] > cut:
            next_row = np.searchsorted(second.times, series.time[series.time > cut][0])
            second.counts[:, next_row, at] += first.counts[:, -1, at]
    parts = ("occupants", "infections", "counts", "walks")
    joined = {part: np.concatenate([getattr(first, part), getattr(second, part)[:, 1:]], axis=1) for part in parts}
    return first._replace(times=counted.times, **joined)


@pytest.mark.parametrize(("name", "effort"), SIZES)
def test_simulations_have_the_plain_law_and_so_do_those_that_go_on(name, effort, tmp_path):
    tiny, rng, draws = MODELS[name], np.random.default_rng(5), 2000 * effort
    runs = Outbreaks(tiny.plain(), draws, rng)
    counted = tiny.counted(tmp_path, runs.values()[0])
    values = {name: np.full(draws, value) for name, value in tiny.values.items()}
    truth = mean_and_error(plain_summaries(counted, runs))
    cut = counted.times[(len(counted.times) - 1) // 2]
    for paths in (simulate(counted, values, rng), simulated_in_two_parts(counted, values, cut, rng)):
        found = mean_and_error(summaries_of(counted, paths))
        assert agree(found, truth, ERRORS + 0.5).all()  # of some hundreds
