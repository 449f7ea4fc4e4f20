"""No run goes on for long without saying so."""

import re

import pytest
from support import EXAMPLES, SMALL, cases
from test_runner import Autoregression

import epinfer
from epinfer.inference import progress, stretches
from epinfer.inference.progress import Silent, Timekeeper, duration
from epinfer.inference.runner import run_chains
from epinfer.inference.settings import Settings
from epinfer.inference.team import assembled
from epinfer.studies.cases.sequential import following


class Screen(Silent):
    """With a clock of its own."""

    def __init__(self):
        self.now, self.said = 0, {}

    def say(self, message):
        self.said[self.now] = message

    def wait(self, keeper, seconds):
        for _ in range(seconds):
            self.now += 1
            keeper.look()


def test_a_long_wait_is_announced_once_the_estimate_has_settled_and_then_less_and_less_often():
    keeper = Timekeeper(screen := Screen(), lambda: screen.now)
    keeper.show("sampling", 0.1)
    keeper.expect(3600, lambda: "It is hard.")
    screen.wait(keeper, 1000)
    assert list(screen.said) == [21, 142, 263, 395, 593, 890]
    assert screen.said[21].startswith("Still working after 21 seconds (sampling). It may take about 60 minutes more.")
    assert "It is hard. Ctrl-C" in screen.said[21]
    assert screen.said[890].endswith("about 45 minutes more. It is hard.")


def test_a_short_run_is_quiet_and_one_with_no_estimate_says_where_it_is():
    keeper = Timekeeper(screen := Screen(), lambda: screen.now)
    keeper.show("finding starts", None)
    keeper.expect(100, lambda: pytest.fail("no cause is needed"))
    screen.wait(keeper, 120)
    assert not screen.said
    screen.wait(keeper, 1)
    assert screen.said == {121: "Still working after 2 minutes (finding starts)."}


@pytest.mark.parametrize(
    ("seconds", "words"), [(1, "1 second"), (600, "10 minutes"), (7e3, "2 hours"), (1e6, "12 days")]
)
def test_durations(seconds, words):
    assert duration(seconds) == words


class Estimates(Silent):
    def __init__(self):
        self.given = []

    def expect(self, seconds, cause):
        self.given.append((seconds, cause()))


@pytest.mark.parametrize(("memory", "cause"), [(0.0, "mix well.*--min-ess is 4,000"), (0.99, "slowest is 'x'")])
def test_the_runner_estimates_the_time_left_and_names_its_cause(memory, cause, monkeypatch):
    """On a clock that counts the sweeps of all the chains."""
    chains = []

    def start(rng):
        chains.append(chain := Autoregression(rng))
        chain.memory, chain.value = memory, rng.normal()
        return chain

    def swept():
        return sum(chain.sweeps for chain in chains)

    class Dated(Estimates):
        def expect(self, seconds, cause):
            super().expect(swept() + seconds, cause)

    monkeypatch.setattr(stretches, "time", type("Clock", (), {"perf_counter": swept}))
    monkeypatch.setattr(stretches, "SLICE", 1000)
    settings, monitor = Settings(1, min_ess=4000), Dated()
    with assembled(settings, monitor) as team:
        run_chains(start, lambda draws: {"x": draws[:, :, 0]}, settings, team)
    end, why = monitor.given[-2]  # the last clears the estimate
    assert swept() / 4 < end < swept() * 4
    assert re.search(cause, why), why


@pytest.mark.parametrize(("method", "words"), [("auto", "slowest is|mix well"), ("smc", "SMC has 2 days to go")])
def test_the_estimate_is_given_where_there_is_no_terminal(method, words, monkeypatch, capsys):
    class Eager(Timekeeper):
        def expect(self, seconds, cause):
            super().expect(1e4, cause)
            self.has_estimated = False
            self.look()

    monkeypatch.setattr(progress, "Timekeeper", Eager)
    monkeypatch.setattr(progress, "SETTLING", 0)
    epinfer.fit(cases(population=15), SMALL, until=3, method=method, seed=1, min_ess=50)
    assert re.search(f"Still working after .* It may take about 3 hours more. .*({words})", capsys.readouterr().err)


def test_smc_begins_on_a_later_day_if_the_first_cannot_be_fitted(monkeypatch):
    usual, tried = following.run_chains, []

    def slow_at_first(start, report, settings, team, budget):
        tried.append(start.args[0].model.lines.end)
        return usual(start, report, settings, team, budget=budget if len(tried) > 1 else 50)

    monkeypatch.setattr(following, "run_chains", slow_at_first)
    result = epinfer.fit(cases(population=15), SMALL, until=3, method="smc", particles=200, seed=1, min_ess=50)
    days = result.history.groupby("time")["note"].first()
    assert (tried, days.index.tolist()) == ([0, 1], [1, 2, 3])
    assert "too few cases" in days[1]
    assert result.converged
    assert not any("did not converge" in warning for warning in result.run["warnings"])


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_smc_on_the_example_does_not_begin_with_one_case(seed):
    result = epinfer.fit(EXAMPLES / "cases/model.toml", until="2024-03-15", method="smc", seed=seed, max_time=600)
    assert result.converged
    assert result.history["detected"].min() > 1
