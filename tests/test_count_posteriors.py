"""Whole fits of counts: against quadrature, against a line list, and by simulation-based calibration."""

import numpy as np
import pandas as pd
import pytest
from count_models import BINOMIAL, DAILY, ERLANG, EXPONENTIAL, GEOMETRIC, MODELS, SPREAD, Tiny, entering, ill
from plain_counts import Exact, Outbreaks, draw
from scipy import stats
from support import assert_agree, assert_posterior, moments, slow

import epinfer

DAYS = list(range(1, 7))


@pytest.mark.parametrize("model", [{}, slow(DAILY)])
def test_the_posterior_and_the_evidence_are_those_of_quadrature(model, tmp_path):
    period = "1 + Geometric(p=0.5)" if model else "Exponential(mean=2)"
    tiny = Tiny({"ill": ill(period)}, {"cases": entering("ill", [1, 2, 3], "Binomial(n=count, p=0.7)")}, model, 6)
    values, grid = [1, np.nan, 2], np.exp(np.arange(-5, 3, 0.25))
    weights = np.array([Exact(tiny.plain({"beta": beta})).likelihood(values) for beta in grid])
    weights *= tiny.plain().formula(tiny.file["priors"]["beta"]).density(grid) * grid * 0.25
    result = epinfer.fit(tiny.written(tmp_path, values), seed=1, min_ess=2000, evidence=True, quiet=True)
    assert_posterior(result, moments(weights, {"beta": grid}))
    assert abs(result.run["log_evidence"] - np.log(weights.sum())) < 4 * result.run["log_evidence_se"] < 0.2


def test_one_worker_and_two_give_the_same_result(tmp_path):
    file = MODELS["towns that mix"].written(tmp_path, [1, 0, 0, 2])
    one, two = (epinfer.fit(file, seed=1, min_ess=100, workers=workers, quiet=True) for workers in (1, 2))
    pd.testing.assert_frame_equal(one.summary, two.summary, check_exact=True)


@pytest.mark.long
@pytest.mark.parametrize(("model", "period"), [({}, ERLANG), (DAILY, "1 + Poisson(mean=days)")])
def test_counts_by_day_give_the_posterior_of_a_line_list_known_to_the_day(model, period, tmp_path):
    """The days on which 9 of 20 recovered. Some are still ill at the end."""
    days = [1, 2, 2, 3, 3, 3, 5, 6, 6]
    data = {} if model else {"resolution": 1}
    tiny = Tiny({"ill": ill(period)}, {"ends": entering("recovered", list(range(7)))}, model, 20, data)
    counts = epinfer.fit(tiny.written(tmp_path, np.bincount(days)), seed=1, min_ess=4000, quiet=True)
    file = {key: part for key, part in tiny.file.items() if key != "counts"}
    file |= {"study": "cases", "data": file["data"] | {"observed_until": 6}, "seen": {"recovered": {"time": "day"}}}
    cases = epinfer.fit(file, pd.DataFrame({"id": range(len(days)), "day": days}), seed=1, min_ess=4000, quiet=True)
    assert_agree(counts, cases, ["beta", "days", "n_infections", "n_ill"])


CALIBRATED = {
    "continuous": Tiny(
        {"ill": ill(EXPONENTIAL, initial_count=3)}, {"cases": entering("ill", DAYS, BINOMIAL, blank=[3])}, people=40
    ),
    "discrete": Tiny(
        {"latent": {"period": "Poisson(mean=0.7)", "next": "ill"}, "ill": ill(GEOMETRIC, initial_count=4)},
        {"cases": entering("ill", [*DAYS, 8, 10], SPREAD)},
        DAILY,
        people=80,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CALIBRATED)
def test_the_truth_has_a_uniform_rank_among_the_draws(name, tmp_path):
    """Simulation-based calibration (Talts and others, 2018), on data from the plain simulator. The test of the squares
    finds a posterior that is too narrow or too wide, which the other is slow to."""
    tiny, rng, ranks = CALIBRATED[name], np.random.default_rng(1), []
    priors = {name: tiny.plain().formula(text) for name, text in tiny.file["priors"].items()}
    for seed in range(200):
        truth = {name: draw(law, None, rng) for name, law in priors.items()}
        run = Outbreaks(tiny.plain(truth), 1, rng)
        truth["n_infections"] = run.entries[run.plain.end][0, :, 0].sum()
        truth["n_ill"] = run.occupants[run.plain.end][0, :, run.plain.names.index("ill")].sum()
        file = tiny.written(tmp_path, tiny.blanked(run.values()[0]))
        result = epinfer.fit(file, seed=seed, min_ess=200, chains=2, workers=1, quiet=True)
        assert result.converged, seed
        draws = {name: result.posterior["posterior"][name].to_numpy() for name in truth}
        ranks.append(
            {
                name: np.mean(own < truth[name]) + rng.random() * np.mean(own == truth[name])
                for name, own in draws.items()
            }
        )
    for quantity, own in pd.DataFrame(ranks).items():
        squares = (np.mean((own - 0.5) ** 2) - 1 / 12) * np.sqrt(180 * len(own))
        chances = stats.kstest(own, "uniform").pvalue, 2 * stats.norm.sf(abs(squares))
        assert min(chances) > 0.0005, quantity
