"""Each distribution as written, against scipy: in NumPy, and in compiled code."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from epinfer import InputError
from epinfer._jit import laws, priors, tails
from epinfer._jit.jit import entry
from epinfer._jit.random import new_stream
from epinfer.spec.distributions import read_period, read_prior

PERIODS = {
    "Gamma(shape=2.5, rate=2)": stats.gamma(2.5, scale=0.5),
    "Gamma(shape=0.3, scale=2)": stats.gamma(0.3, scale=2),
    "2 + Gamma(mean=6, shape=3)": stats.gamma(3, 2, 2),
    "Exponential(rate=4)": stats.expon(scale=0.25),
    "Exponential(mean=4)": stats.expon(scale=4),
    "Normal(mean=1, sd=2)": stats.truncnorm(-0.5, np.inf, 1, 2),
    "Normal(mean=-3, sd=1)": stats.truncnorm(3, np.inf, -3, 1),
    "LogNormal(mu=0.5, sigma=0.7)": stats.lognorm(0.7, scale=np.exp(0.5)),
    "Weibull(shape=1.7, scale=3)": stats.weibull_min(1.7, scale=3),
    "Uniform(1, high=4)": stats.uniform(1, 3),
    "Beta(2, 0.7)": stats.beta(2, 0.7),
    "DiscreteUniform(2, 5)": stats.randint(2, 6),
    "1 + Poisson(mean=5)": stats.poisson(5, 1),
    "Poisson(mean=300)": stats.poisson(300),
    "Geometric(p=0.3)": stats.geom(0.3, -1),
    "NegativeBinomial(mean=4, size=2.5)": stats.nbinom(2.5, 2.5 / 6.5),
}


@entry
def exercise(law, other, stream, out):
    """By column: a draw, its log density, where it is carried to and the slope, and the same value carried back."""
    laws.prepare(law)
    laws.prepare(other)
    for row in out:
        row[0] = laws.draw(law, stream)
        row[1] = laws.log_density(law, row[0])
        row[2], row[3] = laws.carry(law, other, row[0])
        row[4] = laws.carry(other, law, row[2])[0]
        row[5] = laws.carry(law, other, row[0] * (1 + 1e-7))[0]


@entry
def on_free_scale(prior, points, out):
    laws.prepare(prior)
    for at in range(len(points)):
        out[0, at], out[1, at] = priors.constrain(prior, points[at]), priors.log_prior(prior, points[at])


@entry
def in_the_tail(law, limits, stream, out):
    laws.prepare(law)
    for at in range(len(limits)):
        out[0, at], out[1, at] = tails.survival(law, limits[at]), tails.draw_beyond(law, limits[at], stream)


def assert_drawn_from(draws, reference):
    points = np.unique(draws)
    gap = np.abs(np.searchsorted(np.sort(draws), points, "right") / len(draws) - reference.cdf(points)).max()
    assert gap < 1.95 / np.sqrt(len(draws))  # Kolmogorov's 0.1% point


@pytest.mark.xdist_group("laws")
@pytest.mark.parametrize("text", PERIODS)
def test_periods(text):
    rng, law, reference = np.random.default_rng(1), read_period(text).at({}), PERIODS[text]
    assert law.support == pytest.approx(reference.support())
    assert_drawn_from(law.draw(rng, 20_000), reference)

    out, other = np.empty((20_000, 6)), laws.pack(law) * [1, 1.2, 1.4, 1, 1, 1, 1]
    exercise(laws.pack(law), other, new_stream(rng), out)
    draws, log_densities, carried, slopes, back, nudged = out.T
    assert_drawn_from(draws, reference)
    np.testing.assert_allclose(log_densities, (reference.logpmf if law.whole else reference.logpdf)(draws), 1e-8, 1e-8)
    if not law.whole:
        np.testing.assert_allclose(back, draws, 1e-8, 1e-12)
        np.testing.assert_allclose(((nudged - carried) / (draws * 1e-7))[draws > 0.01], slopes[draws > 0.01], 1e-4)


@pytest.mark.xdist_group("laws")
@pytest.mark.parametrize("text", PERIODS)
def test_priors_have_their_density_on_the_free_scale(text):
    law, reference = read_prior(text), PERIODS[text]
    reference = stats.norm(law.a, law.b) if text.startswith("Normal") else reference
    values = reference.ppf([0.05, 0.3, 0.6, 0.9])
    free, out, nudged = np.array([law.unconstrain(value) for value in values]), *np.empty((2, 2, 4))
    on_free_scale(laws.pack(law), free, out)
    on_free_scale(laws.pack(law), free + 1e-6, nudged)
    expected = reference.logpmf(values) if law.whole else reference.logpdf(values) + np.log(nudged[0] - out[0])
    assert out[0] == pytest.approx(values)
    assert np.ptp(out[1] - expected) < 1e-4


@pytest.mark.xdist_group("laws")
@pytest.mark.parametrize("text", PERIODS)
def test_tails(text):
    law, reference, stream = read_period(text).at({}), PERIODS[text], new_stream(np.random.default_rng(2))
    limits = np.array([-1, *reference.isf([0.99, 0.5, 0.1, 1e-6])]) - law.whole
    out = np.empty((2, 5))
    in_the_tail(laws.pack(law), limits, stream, out)
    np.testing.assert_allclose(out[0], reference.sf(limits), 1e-7)
    for limit in limits[2::2]:
        out = np.empty((2, 3000))
        in_the_tail(laws.pack(law), np.full(3000, limit), stream, out)
        assert_drawn_from(out[1], SimpleNamespace(cdf=lambda x, limit=limit: 1 - reference.sf(x) / reference.sf(limit)))


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_prior, "Gamma(2, 3)", "Write `Gamma\\(shape=, rate=\\)` or"),
        (read_prior, "Gamma(shape=2, rate=1, mean=3)", "not as expected"),
        (read_prior, "Uniform(0, 1, 2)", "Write `Uniform\\(low, high\\)`"),
        (read_prior, "Gama(shape=1, rate=1)", "Did you mean 'Gamma'"),
        (read_prior, "Gamma(shape=-1, rate=1)", "above 0"),
        (read_prior, "Exponential(mean=0)", "finite"),
        (read_prior, "Uniform(2, 1)", "low must be below high"),
        (read_prior, "Geometric(p=1.5)", "p at most 1"),
        (read_prior, "Gamma(shape=a, rate=1)", "uses `a`"),
        (read_prior, "0.5", "Fixed\\(0.5\\)"),
        (read_prior, "Poisson(mean=1) + 1", "after `k \\+`"),
        (read_period, "Flat()", "only for priors"),
        (read_period, "Uniform(-1, 1)", "negative"),
        (read_period, "Gamma(shape=2, mean=distance)", "belongs to a pair"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
