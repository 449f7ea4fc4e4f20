"""Whatever the draws hold, a run is stored, and its report is written or left out with a message."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, SMALL, cases, opened

import epinfer
from epinfer import rounding
from epinfer.findings import Band
from epinfer.inference.diagnostics import diagnose
from epinfer.inference.estimate import from_run
from epinfer.inference.identification import identification_warnings
from epinfer.inference.runner import Run
from epinfer.reports import plots
from epinfer.reports.canvas import svg
from epinfer.reports.display import about
from epinfer.studies import STUDIES
from epinfer.workflows import report as reporting

ODD = {
    "NaN": lambda draws: np.full_like(draws, np.nan),
    "some infinite": lambda draws: np.where(draws > np.median(draws), np.inf, draws),
    "tiny": lambda draws: 1e-300 * draws,
    "constant": lambda draws: np.full_like(draws, draws.flat[0]),
    "zero": np.zeros_like,
    "huge": lambda draws: 1e300 * draws,
    "far apart": lambda draws: np.where(draws > np.median(draws), 431.0, 6e-132),
}
QUICK = {("cases", "far apart"), ("households", "NaN"), ("households", "huge"), ("ward", "some infinite")}


def spoilt(estimate, names, change):
    """The estimate of a sampler that gave such draws of these parameters."""
    with np.errstate(all="ignore"):
        draws = {name: change(values) if name in names else values for name, values in estimate.draws.items()}
        rows = from_run(Run([], draws, {name: diagnose(values) for name, values in draws.items()}, 0, 1, ""), 1).rows
        kept = estimate.kept and estimate.kept | {
            "value": (estimate.kept["value"][0], change(estimate.kept["value"][1]))
        }
    return replace(estimate, draws=draws, rows=rows, kept=kept)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("study", "kind"),
    [
        pytest.param(study, kind, marks=() if (study, kind) in QUICK else pytest.mark.long)
        for study in STUDIES
        for kind in ODD
    ],
)
def test_odd_draws_still_give_a_report(study, kind, tmp_path, monkeypatch):
    model = EXAMPLES / study / "model.toml"
    kind_of_study = type(opened(model, None))
    usual = kind_of_study.fit

    def fit(self, *arguments):
        estimate = spoilt(usual(self, *arguments), self.parameters.free, ODD[kind])
        if study != "cases":
            identification_warnings(self.parameters, estimate.draws, self.signature)
        return estimate

    monkeypatch.setattr(kind_of_study, "fit", fit)
    result = epinfer.fit(model, out=tmp_path, seed=1, min_ess=10, chains=2, max_time=0.05)
    page = html.unescape(re.sub('src="[^"]*"', "", (tmp_path / "report.html").read_text()))
    assert 'id="fit"' in page or "not checked against the model, as" in page
    assert 'id="traces"' in page
    assert "could not be drawn" not in page
    assert not re.search(r"\bnan\b|\d{20}|(\d{3},){6}", page.partition("How this was made")[0] + str(result))
    assert str(epinfer.load(tmp_path)) == str(result)


@pytest.mark.parametrize("overflowing", [2, 5])
def test_a_kernel_that_overflows_is_drawn_where_it_does_not(overflowing):
    """One chain that is stuck at a power of 431 makes the top of the band infinite at short distances."""
    distances = np.linspace(0.1, 2, 5)
    quantiles = np.outer([1, 2, 3, 4, 5], distances**-3)
    quantiles[-1, :overflowing] = np.inf
    figure = plots.band(Band("", "", distances, quantiles, "Distance", "Rate", style="log"))
    assert svg(figure)
    assert sum(len(line.get_xdata()) for line in figure.axes[0].lines) == 5 - overflowing


def fail(*_):
    raise ValueError("Axis limits cannot be NaN or Inf")


def test_a_plot_or_a_page_that_fails_is_left_out_with_a_message(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "traces", fail)
    result = epinfer.fit(cases(population=10**10), SMALL, out=tmp_path, seed=1, min_ess=20)
    for text in (str(result), html.unescape((tmp_path / "report.html").read_text())):
        assert 'The plot "Traces" could not be drawn' in text
        assert "not checked against the model, as a simulation holds at most" in text
    files = {path.name for path in tmp_path.iterdir()}
    monkeypatch.setattr(reporting, "page", fail)
    with pytest.raises(epinfer.InputError, match="The report was left out"):
        epinfer.report(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == files - {"report.html"}
    result = epinfer.update(tmp_path, SMALL)
    assert "Warning: The report was left out" in str(result)
    assert "with a report" not in str(result)
    monkeypatch.undo()
    epinfer.report(tmp_path)
    assert not re.search("left out|could not be", str(epinfer.load(tmp_path)))


@pytest.mark.parametrize(
    ("shown", "text"),
    [
        (rounding.significant(0.99996, 4), "0.99996"),
        (rounding.significant(1.004, 2), "1.004"),
        (rounding.significant(1.0, 2), "1"),
        (rounding.significant(123.0, 2), "120"),
        (rounding.significant(2.5e300, 2), "2.5e+300"),
        (rounding.decimals(0.02, 1), "0.02"),
        (rounding.decimals(-0.0, 1), "0.0"),
        (rounding.percent(0.999), ">99%"),
        (rounding.percent(0.005), "<1%"),
        (rounding.percent(1.0), "100%"),
        (rounding.interval(0.999, 0.5, 0.99995), "0.999 (0.50 to 0.99995)"),
        (rounding.interval(3.0, 1.0, 7.0), "3 (1 to 7)"),
        (rounding.interval(1.23456e-7, 1.2341e-7, 1.2352e-7), "1.2346e-07 (1.2341e-07 to 1.2352e-07)"),
        (about({"mean": 0.3, "q2.5": 0, "q97.5": 2}, "case"), "about 0.3 cases (0 to 2)"),
        (about({"mean": 1234.4, "q2.5": 1, "q97.5": 2e3}, ""), "about 1,234 (1 to 2,000)"),
    ],
)
def test_no_number_is_rounded_to_never_or_always(shown, text):
    assert shown == text


def test_a_comparison_that_nearly_always_holds_is_given_as_a_chance(tmp_path):
    model = {
        "study": "households",
        "model": {"household_escape": 0.5, "community_escape": "q"},
        "priors": {"q": "Beta(1.5, 1)"},
        "derived": {"likely": "q > 0.1", "often": "1 + (q > 0.1)"},
    }
    table = pd.DataFrame({"household_size": 1, "infected": [0, 1]})
    epinfer.fit(model, table, out=tmp_path, seed=1, min_ess=4000)
    page = (tmp_path / "report.html").read_text()
    assert re.search(r"The chance that likely is true \(1\) is 9\d%", page)
    assert re.search(r"The chance that often is 2 is 9\d%", page)
