"""`genotypes` against rejection sampling, and users' own simulators against closed forms."""

import math
from collections import Counter
from functools import cache

import numba
import numpy as np
import pandas as pd
import pytest
from geweke import LIMIT, drift
from scipy import stats
from support import assert_agree, assert_posterior, opened, refused, slow

import epinfer
from epinfer.inference import mixture
from epinfer.inference.exact import ExactChain
from epinfer.samplers.simulators import NoisyPosterior, new_keys
from epinfer.samplers.walker import NEVER
from epinfer.studies.genotypes import backward, forward

pytestmark = [pytest.mark.xdist_group("simulators"), pytest.mark.usefixtures("bare_reports")]


def model(population=9, **priors):
    keys = {"birth": "a", "death": "d", "mutation": "1 - a - d", "population": population}
    return {"study": "genotypes", "model": keys, "priors": {"a": "Uniform(0.3, 0.9)", "d": "Uniform(0, 0.4)"} | priors}


def clusters(*sizes):
    return pd.DataFrame({"cluster_size": sizes})


def plain_sample(a, d, population, size, rng):
    """The sizes of the clusters in a sample, or None if the process dies out."""
    alive = [0.0]
    while 0 < len(alive) < population:
        at, event = int(rng.random() * len(alive)), rng.random()
        alive[at : at + 1] = [alive[at]] * 2 if event < a else [] if event < a + d else [event]
    return tuple(sorted(Counter(rng.permutation(alive)[:size].tolist()).values(), reverse=True)) if alive else None


@pytest.mark.parametrize(
    ("a", "d", "population"), [(0.6, 0.2, 30), slow(0.8, 0.1, 90), (0.35, 0.4, 6), (0.4, 0.4, 5), (0.7, 0.0, 9)]
)
def test_both_estimators_are_unbiased(a, d, population):
    rng, count = np.random.default_rng(0), 12_000
    seen = Counter(plain_sample(a, d, population, 5, rng) for _ in range(count))
    for sizes in ((5,), (3, 2), (2, 1, 1, 1), (1, 1, 1, 1, 1)):
        bound, share = opened(model(population), clusters(*sizes)).model, seen[sizes] / count
        found = []
        for simulator in (backward.simulator(bound), forward.simulator(bound, forward.MATCH)):
            chances = np.exp(simulator.run(np.tile([a, d], (count, 1)), new_keys(rng, count, 1), NEVER)[0])
            found.append((chances.mean(), chances.var() / count))
            assert abs(chances.mean() - share) <= 4 * math.sqrt((chances.var() + chances.mean()) / count)
        assert abs(found[0][0] - found[1][0]) <= 4 * math.sqrt(found[0][1] + found[1][1])


@cache
def by_rejection():
    rng, kept = np.random.default_rng(0), []
    for a, d, population in rng.uniform([0.3, 0, 5.5], [0.9, 0.4, 12.5], (90_000, 3)):
        if a + d < 1 and plain_sample(a, d, round(population), 5, rng) == (3, 1, 1):
            kept.append((a, d, round(population)))
    return pd.DataFrame(kept, columns=["a", "d", "K"])


@pytest.mark.parametrize("method", ["auto", "fsmcmc", "isebc", "abc"])
def test_each_method_agrees_with_rejection_sampling(method):
    """Among samples of five, the three summaries of `abc` tell every outcome apart."""
    result, kept = (
        epinfer.fit(model("K", K="DiscreteUniform(6, 12)"), clusters(3, 1, 1), method=method, seed=1, min_ess=2000),
        by_rejection(),
    )
    error = kept.std() * np.sqrt(1 / len(kept) + 1 / result.summary["ess"])
    assert ((result.summary["mean"] - kept.mean()).abs() < 4 * error).all()
    assert ((result.summary["sd"] - kept.std()).abs() < 4 * error).all()
    assert ("approximate" in str(result)) == (method == "abc")


def test_the_chain_on_a_noisy_likelihood_keeps_the_joint_law():
    study, rng = opened(model(), clusters(3, 1, 1)), np.random.default_rng(0)
    posterior = NoisyPosterior(study.parameters, backward.simulator(study.model))
    points = rng.logistic(size=(40_000, 2))  # the uniform priors
    chances = np.exp(posterior.log_likelihood(points))
    chosen = iter(points[rng.random(len(points)) * chances.max() < chances])
    proposal = mixture.fit_mixture(points[:30] + 0.5, np.full(30, 1 / 30), 1, rng)

    def replicate(rng):
        chain, point = ExactChain(posterior, proposal, 1.0, rng), next(chosen)
        chain.point, chain.log_weight, chain.tuning = point, chain.weigh(point[None])[0], False
        return [[*free, *free**2, *posterior.log_likelihood(free[None])] for free in (point, chain.block()[2])]

    assert drift(replicate, 300) < LIMIT


def test_impossible_samples_are_refused():
    refused("it is at most 4, but the sample", model(4), clusters(3, 1, 1))
    refused("it is at most 4", model("K", K="DiscreteUniform(2, 4)"), clusters(3, 1, 1))
    refused("row 1, column 'cluster_size'", model(), clusters(3, 0))


def coins(theta, u):
    """Of 10 people, 4 test positive. Each is infected with the chance p, and the test finds a share of the infected."""
    infected = 0
    for _ in range(10):
        infected += u.next() < theta[1]
    ways = math.log(infected * (infected - 1) * (infected - 2) * (infected - 3) / 24) if infected >= 4 else -math.inf
    return ways + 4 * math.log(theta[0]) + (infected - 4) * math.log(1 - theta[0])


def counts(theta, u):
    positive = 0
    for _ in range(10):
        positive += u.next() < theta[0] * theta[1]
    return (float(positive),)


PRIORS = {"share": "Fixed(0.8)", "p": "Beta(2, 2)"}
DENSITY = stats.beta(2, 2).pdf(P := np.linspace(0, 1, 2001)) * stats.binom.pmf(4, 10, 0.8 * P)
MEAN = np.average(P, weights=DENSITY)
EXACT = {"p": (MEAN, math.sqrt(np.average((P - MEAN) ** 2, weights=DENSITY)))}


@pytest.mark.parametrize("method", ["fsmcmc", "ebc", "isebc"])
def test_a_user_s_simulator_gives_the_exact_posterior(method):
    assert_posterior(epinfer.fit(epinfer.Simulator(coins, PRIORS), method=method, seed=1, min_ess=1500), EXACT)


@pytest.mark.parametrize("method", ["abc", "ebc", slow("fsmcmc")])
def test_summaries_that_are_matched_exactly_do_too(method):
    assert_posterior(
        epinfer.fit(epinfer.Simulator(counts, PRIORS, observed=[4]), method=method, seed=1, min_ess=1500), EXACT
    )


@pytest.mark.parametrize(("function", "observed"), [(coins, None), (counts, [4])])
def test_numba_and_plain_python_and_any_workers_give_the_same_draws(function, observed):
    plain = epinfer.fit(epinfer.Simulator(function, PRIORS, observed=observed), seed=1, workers=1)
    quick = epinfer.fit(epinfer.Simulator(numba.njit(function), PRIORS, observed=observed), seed=1, workers=3)
    pd.testing.assert_frame_equal(plain.summary, quick.summary)


def test_the_stream_grows_on_demand_and_abc_narrows_its_tolerance():
    def waiting(theta, u):
        return (np.mean([-math.log(u.next()) / theta[0] for _ in range(1500 if theta[0] > 2.6 else 30)]),)

    result = epinfer.fit(
        epinfer.Simulator(waiting, {"rate": "Gamma(shape=2, rate=2)"}, observed=[0.8]), seed=1, min_ess=150
    )
    assert_posterior(result, {"rate": (32 / 26, math.sqrt(32) / 26)})
    assert result.run["tolerance"] < 0.1


def test_a_stored_run_opens_but_cannot_be_updated(tmp_path):
    result = epinfer.fit(epinfer.Simulator(coins, PRIORS, derived={"q": "1 - p"}), seed=1, out=tmp_path)
    assert_agree(result, epinfer.load(tmp_path))
    with pytest.raises(epinfer.InputError, match="code is not stored"):
        epinfer.update(tmp_path)


def test_dominant_weights_are_warned_of():
    def wild(theta, u):
        return -3 * math.log(u.next())

    result = epinfer.fit(epinfer.Simulator(wild, {"p": "Beta(2, 2)"}), method="isebc", seed=1, max_time=0.3)
    assert "A few weights dominate" in str(result)


def raising(theta, u):
    if theta[0] > 0.7:
        raise ValueError("too high")
    return 0.0


@pytest.mark.parametrize("method", ["fsmcmc", "isebc"])
@pytest.mark.parametrize(
    ("function", "words"),
    [
        (raising, "raised ValueError('too high') in raising"),
        (numba.njit(raising), "ValueError('too high')"),
        (lambda theta, u: math.nan, "returned nan at p = 0."),
        (lambda theta, u: None, "returned None at p = 0."),
        (lambda theta, u: -math.inf, "simulations matched the data"),
    ],
)
def test_a_faulty_simulator_is_reported(function, words, method, monkeypatch):
    for module in ("inference.importance", "samplers.simulators"):
        monkeypatch.setattr(f"epinfer.{module}.PATIENCE", 0.2)
    refused(words, epinfer.Simulator(function, {"p": "Beta(2, 2)"}), method=method, seed=1)


def test_faulty_summaries_are_reported():
    refused("must return 2 summaries", epinfer.Simulator(counts, PRIORS, observed=[4, 1]))
    refused("must return 2 summaries", epinfer.Simulator(numba.njit(counts), PRIORS, observed=[4, 1]))
    refused("numba cannot compile", epinfer.Simulator(numba.njit(counts), PRIORS))
    refused("it needs `observed`", epinfer.Simulator(coins, PRIORS), method="abc")
