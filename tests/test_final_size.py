"""`final-size`: the recursion against exact arithmetic, and each method against the recursion."""

import itertools
import math
from decimal import Decimal, localcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
from geweke import LIMIT, drift, frozen, prior_values
from scipy import stats
from support import assert_posterior, moments, opened, refused, slow

import epinfer
from epinfer.samplers.simulators import ForwardChain, new_keys
from epinfer.samplers.walker import NEVER
from epinfer.studies.final_size import sellke
from epinfer.studies.final_size.chain import chain_at, thresholds_of
from epinfer.studies.final_size.recursion import log_likelihood
from epinfer.studies.final_size.simulators import simulator

pytestmark = pytest.mark.xdist_group("final-size")

TWO = pd.DataFrame({"dose": [0, 1], "size": [8, 9], "infected": [5, 2]})
PRIORS = {"R0": "Gamma(shape=4, rate=2)", "q": "Beta(2, 2)"}


def model(rate="R0 / N * by(target.dose, {0: 1, 1: q})", period="Gamma(shape=2, mean=1)", priors=PRIORS, **data):
    return {"study": "final-size", "data": data, "model": {"rate": rate, "infectious_period": period}, "priors": priors}


def chance(file, table, **values):
    return np.exp(log_likelihood(opened(file, table).model, {key: np.atleast_1d(x) for key, x in values.items()}))


def triangular(size, cases, escape, index_cases=1):
    """Ball's (1986) system, with 400 digits. `escape(s)` is the chance that s all escape one case."""
    with localcontext(prec=400):
        found, n = [], size - index_cases
        for k in range(cases - index_cases + 1):
            spent = sum(math.comb(n - j, k - j) * p / escape(n - k) ** (j + index_cases) for j, p in enumerate(found))
            found.append((math.comb(n, k) - spent) * escape(n - k) ** (k + index_cases))
        return float(found[-1])


@pytest.mark.parametrize(
    ("size", "cases", "r0"), [(120, 30, 1.2), (400, 310, 2.0), (40, 40, 9.0), (1000, 60, 3.0), (5, 1, 1.0)]
)
@pytest.mark.parametrize("shape", [None, 1, 0.25])
def test_the_recursion_stays_accurate(size, cases, r0, shape):
    @cache
    def escape(s):
        rate = Decimal(r0) * s / size
        return (-rate).exp() if shape is None else (1 + rate / Decimal(shape)) ** -Decimal(shape)

    file = model("R0 / N", f"Gamma(shape={shape}, mean=1)" if shape else "Fixed(1)", {"R0": "Flat()"})
    found = chance(file, pd.DataFrame({"size": [size], "infected": [cases]}), R0=r0)
    assert found[0] == pytest.approx(triangular(size, cases, escape), rel=1e-6)


@pytest.mark.parametrize(("cases", "index_cases"), [(30, 4), (5, 5), (120, 100)])
def test_the_recursion_with_several_index_cases(cases, index_cases):
    file = model("R0 / N", "Exponential(mean=1)", {"R0": "Flat()"}, index_cases=index_cases)
    found = chance(file, pd.DataFrame({"size": [120], "infected": [cases]}), R0=1.5)
    exact = triangular(120, cases, lambda s: 1 / (1 + Decimal("1.5") * s / 120), index_cases)
    assert found[0] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("period", "index_cases"), [("LogNormal(mu=0, sigma=0.6)", 1), ("Poisson(mean=1)", 1), ("Fixed(0.5)", 3)]
)
def test_the_recursion_for_two_types_agrees_with_the_simulator(period, index_cases):
    file, rng, values = model(period=period, index_cases=index_cases), np.random.default_rng(0), {"R0": 3.0, "q": 0.4}
    study = opened(file, TWO.assign(size=[2, 3], infected=2))
    outcomes = [counts for counts in itertools.product(range(3), range(4)) if sum(counts) >= index_cases]
    exact = [chance(file, TWO.assign(size=[2, 3], infected=x), **values)[0] for x in outcomes]
    drawn = [tuple(study.simulate(values, rng).columns["infected"]) for _ in range(2500)]
    assert sum(exact) == pytest.approx(1, abs=1e-9)
    assert stats.chisquare([drawn.count(x) for x in outcomes], np.multiply(exact, 2500)).pvalue > 0.001


R0, Q = (axis.ravel() for axis in np.meshgrid(np.linspace(0.05, 12, 90), (np.arange(40) + 0.5) / 40))
PRIOR = stats.gamma(4, scale=0.5).pdf(R0) * stats.beta(2, 2).pdf(Q)


@cache
def two_types():
    quantities = {"R0": R0, "q": Q, "R_population": R0 * (8 + 9 * Q) / 17}
    return moments(PRIOR * chance(model(), TWO, R0=R0, q=Q), quantities)


@pytest.mark.parametrize("method", ["exact", "collapsed", "non-collapsed", "fsmcmc", "ebc", "isebc", "cebc", "cisebc"])
def test_each_method_gives_the_exact_posterior(method):
    result = epinfer.fit(model(), TWO, method=method, seed=1, min_ess=2500)
    assert_posterior(result, two_types())
    assert all("'R0': barely identified" in warning for warning in result.run["warnings"])  # it is on that edge


@pytest.mark.parametrize("index_cases", [4, slow(7)])
@pytest.mark.parametrize(
    "method", ["auto", "collapsed", slow("non-collapsed"), slow("fsmcmc"), "isebc", "cebc", "cisebc"]
)
def test_each_method_with_several_index_cases(method, index_cases, monkeypatch):
    monkeypatch.setattr("epinfer.studies.final_size.study.QUICK", 0)
    file = model(index_cases=index_cases)
    exact = moments(PRIOR * chance(file, TWO, R0=R0, q=Q), {"R0": R0, "q": Q})
    assert exact["R0"][0] < two_types()["R0"][0] - 0.2
    assert_posterior(epinfer.fit(file, TWO, method=method, seed=1, min_ess=2500), exact)


@pytest.mark.parametrize("rate", ["R0 / N * by(target.dose, {0: 1, 1: q})", "by(target.dose, {0: R0, 1: R0 * q}) / N"])
def test_the_sampler_for_large_outbreaks_needs_no_scale(rate, monkeypatch):
    monkeypatch.setattr("epinfer.studies.final_size.study.QUICK", 0)
    assert_posterior(epinfer.fit(model(rate), TWO, seed=1, min_ess=8000), two_types())


@pytest.mark.parametrize("method", ["auto", "collapsed", "non-collapsed", "cisebc"])
def test_an_unknown_shape_when_everyone_was_infected(method, monkeypatch):
    monkeypatch.setattr("epinfer.studies.final_size.study.QUICK", 0)
    file = model("R0 / N", "Gamma(shape=k, mean=1)", {"R0": "Gamma(shape=4, rate=2)", "k": "Uniform(0.3, 3)"})
    table, shape = pd.DataFrame({"size": [7], "infected": [7]}), 0.3 + 2.7 * Q
    weights = stats.gamma(4, scale=0.5).pdf(R0) * chance(file, table, R0=R0, k=shape)
    assert_posterior(
        epinfer.fit(file, table, method=method, seed=1, min_ess=3000), moments(weights, {"R0": R0, "k": shape})
    )


@pytest.mark.parametrize(("method", "index_cases"), [("auto", 1), ("auto", 3), ("collapsed", 1), ("non-collapsed", 1)])
def test_unknown_types_agree_with_enumeration(method, index_cases):
    """Of five of unknown type, two are infected. Each way to give them types has its Dirichlet-multinomial weight."""
    weights, dosed, file = [], [], model(index_cases=index_cases)
    for ill, well in itertools.product(range(3), range(4)):
        size, infected = np.array([3 + 5 - ill - well, 4 + ill + well]), np.array([2 + 2 - ill, 1 + ill])
        labelled = chance(file, TWO.assign(size=size, infected=infected), R0=R0, q=Q) / np.prod(
            list(map(math.comb, size, infected))
        )
        weights.append(
            PRIOR * labelled * math.comb(2, ill) * math.comb(3, well) * np.prod(list(map(math.factorial, size)))
        )
        dosed.append((size[1], infected[1]))
    quantities = {"R0": R0, "q": Q, "size[dose=1]": np.array(dosed)[:, :1], "infected[dose=1]": np.array(dosed)[:, 1:]}
    table = pd.DataFrame({"dose": [0, 1, None], "size": [3, 4, 5], "infected": [2, 1, 2]})
    assert_posterior(
        epinfer.fit(file, table, method=method, seed=1, min_ess=4000), moments(np.array(weights), quantities)
    )


SHAPED = model(period="Gamma(shape=k, mean=1)", priors=PRIORS | {"k": "Gamma(shape=4, mean=2)"})


@cache
def shaped(infected, index_cases=1):
    return opened(SHAPED | {"data": {"index_cases": index_cases}}, TWO.assign(size=[3, 4], infected=infected)).model


def sellke_replicate(method, rng, spared=0, index_cases=1):
    """An outbreak from thresholds for everyone, as Sellke built it."""
    values, kinds = prior_values(shaped((1, 0)).parameters, rng), np.repeat([0, 1], [3, 4])
    rates = values["R0"] / 7 * np.where(kinds, values["q"], 1)
    thresholds = rng.standard_exponential(7) / rates
    first = np.argsort(rng.standard_exponential(7) / rates)[:index_cases]  # drawn in turn, in proportion to the rates
    thresholds[first] = 1e-300 * np.arange(index_cases)
    kinds, thresholds, periods = (
        kinds[np.argsort(thresholds)],
        np.sort(thresholds),
        rng.gamma(values["k"], 1 / values["k"], 7),
    )
    cases = 1 + np.argmax(np.append(thresholds[1:], np.inf) > np.cumsum(periods))
    bound = shaped(tuple(np.bincount(kinds[:cases], minlength=2)), index_cases)
    free, left = bound.parameters.unconstrain(values.values()), bound.size - bound.infected + spared
    chain = frozen(
        chain_at(bound, method, free, kinds[:cases], np.full(cases, -1), left, thresholds[:cases], periods[:cases], rng)
    )

    def summaries(sweeps):
        chain.advance(sweeps, NEVER)
        state, free = chain.state, chain.state.walker.point[0]
        return [
            *free,
            *free**2,
            thresholds_of(bound, state).sum(),
            state.periods[0].sum(),
            state.periods[0, 0],
            state.kind[0, 0],
        ]

    return summaries(0), summaries(5)


@pytest.mark.parametrize("index_cases", [1, 3])
@pytest.mark.parametrize("method", [sellke.AUTO, sellke.COLLAPSED, sellke.NON_COLLAPSED])
def test_sellke_moves_keep_the_joint_law(method, index_cases):
    assert drift(lambda rng: sellke_replicate(method, rng, index_cases=index_cases), 1500) < LIMIT


def test_a_miscounted_population_is_caught():
    assert drift(lambda rng: sellke_replicate(sellke.AUTO, rng, spared=1), 1000) > LIMIT


def test_forward_simulation_keeps_the_joint_law():
    """Inputs that are accepted with the simulation's chance are an exact draw, with their parameters."""
    bound, rng = shaped((1, 1)), np.random.default_rng(0)
    steered, keys = simulator(bound, "fsmcmc"), new_keys(rng, 60_000, 7)
    thetas = np.column_stack([law.draw(rng, len(keys)) for law in bound.parameters.free.values()])
    log_chances = steered.run(thetas, keys, NEVER)[0]
    chosen = iter(np.flatnonzero(rng.random(len(keys)) < np.exp(log_chances)))

    def replicate(rng):
        at = next(chosen)
        chain = frozen(ForwardChain(steered, bound.parameters.unconstrain(thetas[at]), keys[at], log_chances[at], rng))
        return [*thetas[at], log_chances[at]], [*chain.advance(6, NEVER)[-1], chain.state.status[-1]]

    assert drift(replicate, 1500) < LIMIT


@pytest.mark.parametrize("method", ["collapsed", "exact", "fsmcmc", "cisebc"])
def test_one_worker_equals_many(method):
    one, many = (epinfer.fit(model(), TWO, method=method, seed=3, workers=workers).summary for workers in (1, 3))
    pd.testing.assert_frame_equal(one, many)


def test_a_large_outbreak_recovers_its_rate():
    table = pd.DataFrame({"size": [100_000], "infected": [5000]})
    result = epinfer.fit(model("beta / N", "Exponential(mean=1)", {"beta": "Flat()"}), table, seed=1)
    assert result.converged
    assert result.summary.loc["R0", "mean"] == pytest.approx(-math.log(0.95) / 0.05, abs=0.004)
    assert result.summary.loc["R0", "sd"] == pytest.approx(1.026 * math.sqrt(2 / 5000), rel=0.12)
    assert 0.8 < result.summary.loc["P(R0>1)", "mean"] < 0.97


def test_a_row_for_each_person_is_the_same_as_counts():
    people = pd.DataFrame({"dose": [0] * 8 + [1] * 9, "ill": ["yes"] * 5 + ["no"] * 10 + ["yes"] * 2})
    found = epinfer.fit(model(infected="ill"), people, method="ml", seed=1).run["maximum"]
    assert found == pytest.approx(epinfer.fit(model(), TWO, method="ml", seed=1).run["maximum"], rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "collapsed"])
def test_an_improper_posterior_is_named_and_ends(method):
    table = pd.DataFrame({"size": [12], "infected": [12]})
    result = epinfer.fit(model("R0 / N", "Fixed(1)", {"R0": "Flat()"}), table, method=method, seed=1)
    assert not result.converged
    assert "improper (give 'R0'" in result.run["warnings"][0]


def test_parameters_that_cannot_be_told_apart_are_named():
    priors = {"beta": "Gamma(shape=3, rate=2)", "days": "Gamma(shape=3, rate=2)"}
    result = epinfer.fit(model("beta / N", "Exponential(mean=days)", priors), TWO, seed=1)
    assert "'beta', 'days': not identified" in result.run["warnings"][0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"infected": [9, 2]}, "row 0: 9 infected out of 8"),
        ({"infected": [1, -2]}, "row 1, column 'infected': '-2'"),
        ({"size": [8, 9.5]}, "row 1, column 'size': '9.5'"),
        ({"size": [8, None]}, "row 1, column 'size': it is blank"),
        ({"infected": [0, 0]}, "rows 0 to 1: nobody is infected"),
        ({"dose": [0, 2]}, "no key for '2'"),
    ],
)
def test_bad_counts_are_refused(changes, words):
    refused(words, model(), TWO.assign(**changes))


def test_more_index_cases_than_cases_are_refused():
    refused("index_cases: 8 is more than the 7 infected", model(index_cases=8), TWO)


def test_methods_that_do_not_suit_say_why():
    refused("`R0` is improper", model(priors=PRIORS | {"R0": "Flat()"}), TWO, method="isebc")
    refused("cannot infer unknown types", model(), TWO.assign(dose=[0, None]), method="exact")
    refused("multiplies the whole rate", model("R0 + q * target.dose"), TWO, method="collapsed")
    refused("no times", model(), TWO, until=3)
