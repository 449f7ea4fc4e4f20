"""Who infected whom, the reproduction number, and the residuals of a kernel."""

import numpy as np
import pandas as pd
import pytest
from support import cases, large_outbreak

import epinfer
from epinfer.simulation.routes import split, text_of
from epinfer.spec.formulas import PAIR, read_formula

pytestmark = pytest.mark.xdist_group("reports")


def test_sources_and_routes_are_in_proportion_to_their_rates():
    people = pd.DataFrame({"id": list("abcd"), "home": list("AABA"), "infectious": [0, 1, 2, 3.0]})
    people = people.assign(notified=[2.5, 9, 9, 9], removed=9)
    keys = {"rate": "beta * (3 * same(home) + 1)", "background": "2 * beta", "after_notification": 0.5}
    result = epinfer.fit(cases(keys | {"infectious_period": None}, observed_from=0), people, seed=1)
    chances = result.sources.set_index(["id", "source"])["probability"]
    assert chances["a"].to_dict() == {"(index case)": 1}
    assert chances["b"].to_dict() == pytest.approx({"a": 4 / 6, "(background)": 2 / 6})
    assert chances["d"].to_dict() == pytest.approx({"b": 4 / 9, "a": 2 / 9, "(background)": 2 / 9, "c": 1 / 9})
    routes = result.routes.set_index("route")["infections"].to_dict()
    expected = {"3 * same(home)": 3 / 6 + 4.5 / 9, "1": 1 / 6 + 2 / 4 + 2.5 / 9, "background": 2 / 6 + 2 / 4 + 2 / 9}
    assert routes == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        (
            "b * (a * source.cows + source.sheep) * exp(-k * distance)",
            ["b * (a * source.cows + source.sheep) * exp(-k * distance)"],
        ),
        ("(near * (distance < 2) + far * contact) / N", ["near * (distance < 2)", "far * contact"]),
        ("b * by(same(class), {0: 1, 1: r})", ["same(class) == 0", "same(class) == 1"]),
    ],
)
def test_routes_are_the_terms_that_add_up_kinds_of_pair(formula, labels):
    assert [label for label, _ in split(read_formula(formula, PAIR))] == labels


@pytest.mark.parametrize("text", ["(a**b)**c - (d - e)", "(-a)**2 / (b * c)", "not (a < b or c) and distance**-k"])
def test_a_route_s_label_reads_back_as_its_formula(text):
    assert read_formula(text_of(formula := read_formula(text, PAIR)), PAIR) == formula


def branching_with_a_cut(rng):
    """Each case infects at the rate 2 until time 6, and then at a quarter of that, until time 10."""
    onsets, generations = np.zeros(1), []
    while len(onsets):
        periods = rng.gamma(2, 0.5, len(onsets))
        generations.append(np.column_stack([onsets, onsets + periods]))
        contacts = rng.poisson(2 * periods)
        times = np.repeat(onsets, contacts) + np.repeat(periods, contacts) * rng.random(contacts.sum())
        onsets = times[(times < 6) | ((times < 10) & (rng.random(len(times)) < 0.25))]
    return pd.DataFrame(np.concatenate(generations), columns=["infectious", "removed"])


def test_the_reproduction_number_follows_a_cut_in_transmission():
    keys = {"rate": "beta / N * (1 - 0.75 * (time >= 6))", "infectious_period": "Gamma(shape=2, mean=1)"}
    model = cases(keys, population=10**6, observed_until=10)
    rng = np.random.default_rng(1)
    outbreaks = (branching_with_a_cut(rng) for _ in range(1000))
    outbreak = next(one for one in outbreaks if 400 <= len(one) <= 600)
    table = epinfer.fit(model, outbreak.query("removed <= 10"), seed=1, min_ess=50).reproduction
    before, after = table.query("3 < time <= 6"), table.query("6 <= after < 9")
    assert (before["mean"].mean(), after["mean"].mean()) == pytest.approx((2, 0.5), rel=0.2)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_residuals_expose_a_wrong_kernel_and_pass_the_right_one(time):
    def model(kernel):
        keys = {"time": time, "rate": f"beta * {kernel}", "infectious_period": "Fixed(3)"}
        return cases(keys, {"beta": "Exponential(mean=1)", "k": "Exponential(mean=2)"})

    farms = pd.DataFrame(np.random.default_rng(1).random((500, 2)) * 34, columns=["x", "y"]).assign(removed=np.nan)
    outbreak = large_outbreak(300, model("(1 + distance)**-k"), farms, values={"beta": 0.8, "k": 3})
    right, wrong = (
        epinfer.fit(model(kernel), outbreak, seed=1, min_ess=30)._findings
        for kernel in ("(1 + distance)**-k", "exp(-((k * distance) ** 2))")
    )
    assert "do not fit the kernel" not in str(right.warnings)
    assert np.abs(right.bands["residuals"].quantiles[2] - 1).max() < 0.25
    assert "do not fit the kernel" in str(wrong.warnings)
