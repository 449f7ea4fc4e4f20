"""The compiled binomial law, against SciPy's."""

import numba
import numpy as np
import pytest
from scipy import stats

from epinfer._jit.binomials import draw_binomials, log_binomial
from epinfer._jit.random import new_stream

DRAWS = 400_000
# Inversion, the threshold between the methods, each test of the rejection, the mirror image, and huge numbers.
LAWS = [(1, 0.3), (40, 0.2), (24, 0.5), (130, 0.1), (900, 0.35), (5000, 0.97), (10**7, 1e-6), (10**12, 3e-8)]


@numba.njit
def draw(stream, trials, chances, uniforms, out):
    draw_binomials(stream, trials, chances, uniforms, out, len(out))


@numba.njit
def log_probability(n, p, k):
    return log_binomial(n, p, k)


def drawn(n, p, count):
    out, stream = np.empty(count), new_stream(np.random.default_rng(1))
    draw(stream, np.full(count, float(n)), np.full(count, float(p)), np.empty((2, count)), out)
    return out


@pytest.mark.parametrize(("n", "p"), LAWS)
def test_draws_have_the_binomial_law(n, p):
    law = stats.binom(n, p)
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 60), 1 - 1e-3, 1 - 1e-4]))
    edges = edges[edges < n]
    expected = DRAWS * np.diff([0, *law.cdf(edges), 1])
    found = np.bincount(np.searchsorted(edges, drawn(n, p, DRAWS)), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > 1e-5


@pytest.mark.parametrize(("n", "p", "sure"), [(0, 0.4, 0), (50, 0, 0), (50, 1, 50)])
def test_sure_draws(n, p, sure):
    assert (drawn(n, p, 100) == sure).all()


@pytest.mark.parametrize(("n", "p"), LAWS[:-1])
def test_log_probabilities(n, p):
    law = stats.binom(n, p)
    for k in (-1, 0, law.median(), law.ppf(0.999), n + 1):
        assert log_probability(float(n), p, float(k)) == pytest.approx(law.logpmf(k), rel=1e-6, abs=1e-6)
