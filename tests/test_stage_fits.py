"""Whole fits of models with stages. Invariance does not show that a start is found, or that a chain gets everywhere."""

import numpy as np
import pandas as pd
import pytest
from geweke import prior_values
from hypothesis import Phase, given, settings
from plain_stages import (
    FORMS,
    LONGEST_WAIT,
    WINDOW,
    draw_effects,
    log_observations,
    of_the_infected,
    replicate,
    simulate,
)
from scipy import stats
from stage_invariance import chain_at, some_forms
from stage_models import NAMED, STEADY, accepted, tiny_models
from support import error_of_mean, slow
from test_markov_filter import MODELS as MARKOV

from epinfer.engine.histories import state as names
from epinfer.engine.histories.chain import NEVER, Target
from epinfer.engine.markov.likelihood import exact_filter
from epinfer.inference.progress import Silent
from epinfer.inference.settings import Settings
from epinfer.model.histories import Draw
from epinfer.simulation.kernels import unevenness
from epinfer.studies.cases.effects import stored_effects
from epinfer.studies.cases.staged.fitting import sample, started

LEVEL = 0.0002  # of each test of calibration, of which there are some fifty
WEIGHABLE = ["superspreading", "frailty", "drifting", "daily-movements", "daily-drift"]  # and with effects or walks


def fitted(seen, min_ess, seed=1):
    return sample(seen, Settings(seed=seed, min_ess=min_ess, chains=2, workers=1), Silent())


def with_a_detection(staged, rng, forms):
    pairs = (replicate(staged, rng, forms) for _ in range(1000))
    return next(seen for seen, _ in pairs if seen.observations.detected(len(staged.roll.sizes)).any())


def infections_in(staged, histories):
    model = staged.model
    starts = np.maximum(model.population.stays[0], model.start)[
        model.population.kind_of[staged.roll.rows(histories.who)]
    ]
    began = (histories.time == starts) & (np.diff(histories.who, prepend=-1) != 0)
    return np.sum((histories.stage == 0) & ~began & (histories.time <= model.end))


def summaries_of(effects):
    return {
        f"{summary} of {name}": np.arcsinh(terms.sum())
        for name, (level, value) in effects.items()
        for summary, terms in {"sum": value, "squares": value**2, "order": np.sin(2 * level) * value}.items()
    }


def assert_means(estimate, table, log_weights):
    """`table` has draws from the prior, which the weights take to the posterior."""
    weights = np.exp(log_weights - np.max(log_weights))
    weights /= weights.sum()
    assert 1 / np.sum(weights**2) > 30
    for name, values in table.items():
        mean, draws = weights @ values, estimate.draws[name]
        error = np.hypot(np.linalg.norm(weights * (values - mean)), error_of_mean(draws) if np.ptp(draws) else 0)
        assert abs(draws.mean() - mean) <= 4.5 * error + 0.005, name


@pytest.mark.parametrize(("name", "count"), [("daily-carriage", 400), *(slow(name, 3000) for name in MARKOV)])
def test_a_fit_gives_the_posterior_of_the_exact_filter(name, count):
    staged, rng = MARKOV[name].staged(), np.random.default_rng(1)
    seen = with_a_detection(staged, rng, FORMS)
    table = pd.DataFrame([prior_values(seen.model.parameters, rng) for _ in range(count)])
    exact = exact_filter(seen.model, seen.observations)
    log_weights = np.array([exact.log_likelihood(values) for values in table.to_dict("records")])
    assert_means(fitted(seen, count), table, log_weights)


@pytest.mark.long
@pytest.mark.parametrize("name", ["late-reports", "profile", "final-sizes", "lifelong", "daily-zeros", *WEIGHABLE])
def test_a_fit_gives_the_posterior_of_plain_simulation(name):
    """Simulations are weighted by the chance of the data, which are coarse so that enough of them have one."""
    staged, rng, rows, log_weights = NAMED[name].staged(), np.random.default_rng(1), [], []
    seen = with_a_detection(staged, rng, ("two days", "unknown", "unknown") if staged.model.has_index else FORMS[3:])
    for _ in range(20_000):
        values = prior_values(seen.model.parameters, rng)
        effects, time = draw_effects(seen, values, rng), rng.uniform(-LONGEST_WAIT / 2, min(WINDOW, seen.model.end))
        histories = simulate(seen, values, rng, np.ceil(time) if seen.model.discrete else time, effects)
        found = summaries_of(of_the_infected(seen, effects, histories))
        rows.append(values | found | {"n_infections": infections_in(seen, histories)})
        log_weights.append(log_observations(seen, Draw(values, histories, effects)))
    estimate = fitted(seen, 3000)
    kept = {key: part for key, (_, part) in estimate.kept.items()}
    stored = pd.DataFrame([summaries_of(stored_effects(kept, at)) for at in range(len(kept["entries"]))])
    estimate.draws |= {key: column.to_numpy()[None] for key, column in stored.items()}
    assert_means(estimate, pd.DataFrame(rows), np.array(log_weights))


def batch_means(chain, sweeps):
    """By batch: the parameters, the totals, and for each kind its shares infected, first, and in each stage."""
    for last in (False, False, True):
        chain.advance(sweeps // 2, NEVER)
        chain.tune(last)
    rows = []
    for _ in range(8):
        chain.state.tally[:] = 0
        totals = np.arcsinh(chain.advance(sweeps, NEVER)).mean(axis=0)
        shares = np.delete(chain.state.tally, [names.TIME, names.TIME_SQUARED], axis=1) / sweeps
        rows.append(np.append(totals, shares))
    return np.array(rows)


def stays_apart(seen, draw, sweeps, rng):
    """Whether a chain from a start that was searched for disagrees with one that starts in the posterior."""
    found = batch_means(started(seen, Target(seen.model, seen.observations), rng), sweeps)
    true = batch_means(chain_at(seen, draw, rng), sweeps)
    error = np.sqrt((found.var(axis=0) + true.var(axis=0)) / len(found))
    return (np.abs(found.mean(axis=0) - true.mean(axis=0)) > 0.1 + 8 * error).any()


def assert_gets_everywhere(staged, count):
    """Chains that are only slow get more time."""
    rng = np.random.default_rng(1)
    for _ in range(count):
        seen, draw = replicate(staged, rng, some_forms(rng))
        assert not all(stays_apart(seen, draw, sweeps, rng) for sweeps in (40, 400, 4000, 4000))


@pytest.mark.parametrize(("name", "count"), [*((name, 2) for name in STEADY), *(slow(name, 40) for name in NAMED)])
def test_a_start_is_found_and_forgotten(name, count):
    assert_gets_everywhere(NAMED[name].staged(), count)


@pytest.mark.parametrize(("changing", "count"), [(False, 5), slow(False, 150), slow(True, 150)])
def test_a_start_is_found_and_forgotten_in_drawn_models(changing, count):
    @settings(max_examples=count, phases=[Phase.generate])
    @given(tiny_models(changing=changing))
    def check(model):
        assert_gets_everywhere(accepted(model), 3)

    check()


@pytest.mark.long
@pytest.mark.parametrize("name", ["households", "waning", "daily-households", "daily-carriage"])
def test_calibration(name):
    """The rank of the truth among the draws is uniform (Talts and others, 2018). Ties are broken at random."""
    staged, rng, ranks = NAMED[name].staged(), np.random.default_rng(1), []
    for seed in range(200):
        seen, (values, histories) = replicate(staged, rng, some_forms(rng))
        draws = fitted(seen, 100, seed).draws
        ranks.append(
            {
                name: np.mean(draws[name] < value) + rng.random() * np.mean(draws[name] == value)
                for name, value in (values | {"n_infections": infections_in(seen, histories)}).items()
            }
        )
    for quantity, column in pd.DataFrame(ranks).items():
        assert stats.kstest(column, "uniform").pvalue > LEVEL, quantity
        assert stats.chi2.sf(unevenness(column.to_numpy()), 2) > LEVEL, quantity
