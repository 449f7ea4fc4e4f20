"""Simulation, findings and forecasts on models that hypothesis draws, against the plain simulator and density."""

import numpy as np
import pandas as pd
import plain_stages
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from stage_models import tiny_models
from support import bound, slow
from test_staged_simulation import summary_of

from epinfer import InputError
from epinfer.inference.progress import Silent
from epinfer.model.histories import Draw
from epinfer.reports import stages as drawing
from epinfer.simulation.futures import NO_CONTROL, Futures
from epinfer.simulation.scenario import read_scenario
from epinfer.simulation.starts import beginning, initial_stages
from epinfer.studies.cases.staged.particles import as_arrays
from epinfer.studies.cases.staged.simulated_tables import simulated_tables
from epinfer.studies.cases.staged.simulation import observed_outbreak
from epinfer.studies.cases.staged.spread import courses_of, findings_of, process_of

ANY_MODEL = tiny_models() | tiny_models(changing=True)
MEASURES = {"removal": {"within": 1}, "visit": {"count": 2}, "transmission": {"cut": 0.3}}


def template_of(tiny):
    """Some drawn models are refused, as for a stage that infects for ever in an outbreak that is over."""
    try:
        return tiny.staged()
    except InputError:
        reject()


def prior_values(staged, rng):
    return {name: float(law.draw(rng, 1)[0]) for name, law in staged.model.parameters.free.items()}


def index_cases_at_0(process, values, rng):
    """As in the plain simulator, a group has none if the one who is chosen is absent."""
    who = process.at_places(np.cumsum(process.group_sizes) - 1 - rng.integers(process.group_sizes))
    low, high = (ends[process.kinds(who)] for ends in process.stays)
    return beginning(values, who[(low < 0) & (high >= 0)], 0, 0.0, entered=True)


def as_the_sampler_holds(model, histories):
    """A course that relapses is cut at its first entry into a relapsing stage after the end."""
    last = (histories.time > model.end) & model.progression.relapsing[histories.stage]
    cut = np.array([last[:at][histories.who[:at] == who].any() for at, who in enumerate(histories.who)], np.bool_)
    return type(histories)(*(part[~cut] for part in histories))


@pytest.mark.parametrize("count", [20, slow(250)])
def test_a_simulated_table_is_explained_by_its_truth_and_can_be_reported_and_forecast(count):
    @settings(max_examples=count)
    @given(ANY_MODEL, st.integers(0, 2**32))
    def check(tiny, seed):
        rng, template = np.random.default_rng(seed), template_of(tiny)
        values, process = prior_values(template, rng), process_of(template)
        observed = observed_outbreak(template, process, values, rng)
        simulation = simulated_tables(template, process, observed)
        if any("more than once" in note or "Nothing ties" in note for note in simulation.notes):
            return
        staged = bound(tiny.model, tiny.data | {"file": pd.DataFrame(simulation.columns)})
        order = np.argsort(observed.course.who, kind="stable")
        course = observed.course.select(order)
        draw = Draw(values, as_the_sampler_holds(staged.model, course.histories), course.effects)
        assert np.isfinite(plain_stages.log_density(staged, draw))
        kept = {name: part for name, (_, part) in as_arrays(staged.model, [draw]).items()}
        found = findings_of(staged, kept, rng, Silent())
        assert "fit" in found.bands or found.left_out
        if "sources" in found.tables:
            assert (pd.DataFrame(found.tables["sources"]).groupby("id")["probability"].sum() > 0.9).all()
        drawing.diagram(found.diagram)
        if (process := process_of(staged)).open_ended:
            plans = [NO_CONTROL, read_scenario(MEASURES, process, 1)]
            futures = Futures(process, process.seen_until, process.now + 4, plans, np.arange(2), process.now)
            course = courses_of(staged, process, kept, 1, rng)[0]
            for outcome in futures.simulate(course, rng):
                assert np.sum(outcome.exposed <= process.now) == len(course.firsts)
                assert (process.found[outcome.who[outcome.detected < process.now]] < np.inf).all()

    check()


@pytest.mark.long
@settings(max_examples=60)
@given(ANY_MODEL, st.integers(0, 2**32))
def test_histories_have_the_law_of_the_plain_simulator(tiny, seed):
    rng, staged = np.random.default_rng(seed), template_of(tiny)
    values, process, model = prior_values(staged, rng), process_of(staged), staged.model
    groups, ours, plain = np.arange(len(process.group_sizes)), [], []
    futures = Futures(process, np.zeros(len(groups)), model.end, chosen=values)
    for _ in range(600):
        start = index_cases_at_0(process, values, rng) if model.has_index else initial_stages(process, values, rng)
        ours.append(summary_of(staged, futures.simulate(start, rng)[0].course(values).histories))
        plain.append(summary_of(staged, plain_stages.simulate(staged, values, rng)))
    error = np.sqrt((np.var(ours, axis=0) + np.var(plain, axis=0)) / len(ours))
    assert (np.abs(np.mean(ours, axis=0) - np.mean(plain, axis=0)) <= 5.5 * error + 1e-9).all()
