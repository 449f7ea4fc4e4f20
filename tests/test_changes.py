"""What stays, spells, dated contacts, a calendar, effects and random walks are read as."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_agree, bound, cases, opened, refused, slow
from test_stage_files import DAILY, staged

import epinfer
from epinfer import InputError
from epinfer.model.histories import Draw, Histories
from epinfer.spec.expression import Feature, evaluate, walk
from epinfer.storage.run_folder import model_text
from epinfer.studies import open_stored
from epinfer.studies.cases.revisions import revisions as shorthand_revisions
from epinfer.studies.cases.staged.awaiting import until_removal
from epinfer.studies.cases.staged.description import describe
from epinfer.studies.cases.staged.revisions import revisions
from epinfer.studies.cases.staged.spread import course_of

INF = np.inf
OPEN = {"data.observed_from": 0, "data.observed_until": 20, "stages.ill.initial_share": 0.1}
STAYS = OPEN | {"data.arrived": "arrived", "data.left": "left"}
PEOPLE = pd.DataFrame(
    {
        "id": list("abcdef"),
        "arrived": [0, 2, 2, None, 2, 25],
        "left": [10, 30, 30, None, 30, None],
        "ward": list("AAABAB"),
        "dose": [1, 1, 1, 2, 1, 3],
        "onset": [5, None, None, None, None, None],
    }
)
SPELLS = pd.DataFrame(
    {"id": list("abbc"), "from": [3, 4, 22, 6], "to": [6, 8, None, 24], "ward": ["B", "a", "ICU", None]}
).assign(dose=[None, None, None, 0])
MOVES = pd.DataFrame({"source": list("aab"), "target": list("bba"), "time": [3, 3, 25], "weight": [1, 2, 4]})
CALENDAR = pd.DataFrame({"time": [7, 0, 25], "open": [0, 1, 1], "term": ["Holiday", "school", "exams"]})
BY_DOSE, BY_CONTACT = {"model.rate": "beta * source.dose"}, {"model.rate": "beta * contact"}
BY_DATE = OPEN | {"model.rate": "beta * calendar.open"}
SHEDDING = {"model.rate": "beta * source.shed", "effects.shed.law": "Gamma(shape=2, mean=1)"}
WALK = {"model.rate": "beta * exp(walk)", "effects.walk": {"law": "Normal(mean=0, sd=1)", "every": 7}}


def study(changes, until=None, file=PEOPLE, **tables):
    return opened(staged(changes), {"file": file, **tables}, until=until)


def read(changes, **options):
    return study(changes, **options).model


def segments(model, name):
    population = model.model.population
    own = population.segments.owner == population.kind_of[list(model.roll.ids).index(name)]
    return list(zip(population.segments.low[own].tolist(), population.segments.high[own].tolist(), strict=True))


def rate_at(model, source, target, time, stage=0, **values):
    """Between two rows, for an infection at this time."""
    population, calendar = model.model.population, model.model.transmission.calendar
    kinds, at = population.kind_of[[source, target]], np.array(float(time))
    source, target = population.features_at(kinds, at).T
    values |= {name: own[calendar.rows_at(at)] for name, own in calendar.values.items()}
    values["contact"] = population.dated.weights_at(*kinds, at) if len(population.dated.source) else 0.0
    formula = model.model.transmission.rates[stage][0]
    return float(evaluate(formula, {"beta": 1.0} | values, {"source": source, "target": target}))


def said(found):
    return " ".join(text for table in found.tables.values() for text in (*table.notes, *table.warnings))


def test_rows_pool_only_if_their_segments_agree():
    model = read(STAYS | {"model.rate": "beta * same(ward)"}, spells=SPELLS[:2])
    assert segments(model, "a") == [(0, 3), (3, 6), (6, 10)]
    assert segments(model, "b") == [(2, 30)]  # its spell changes nothing
    assert segments(model, "d") == []
    assert len(set(model.model.population.kind_of[[1, 2, 4]])) == 1
    assert len(model.model.population.counts) == 4


SPANS = st.tuples(st.integers(0, 8) | st.none(), st.integers(0, 4) | st.none())


def ends(first, length):
    return first, None if length is None else (first or 0) + length


def holds(span, day):
    first, last = ends(*span)
    return (first is None or first <= day) and (last is None or day <= last)


@given(
    st.lists(SPANS, min_size=2, max_size=2),
    st.lists(st.tuples(st.integers(0, 1), SPANS, *[st.sampled_from([None, 2, 3])] * 2), min_size=1, max_size=5),
)
def test_spells_give_each_day_the_value_that_a_plain_search_does(stays, spells):
    people = pd.DataFrame([(*ends(*stay), 1, 1) for stay in stays], columns=["arrived", "left", "u", "v"])
    people = pd.concat([people, pd.DataFrame({"u": [1], "v": [1]})]).assign(id=[0, 1, 2], onset=None)
    table = pd.DataFrame(
        [(who, *ends(*span), *own) for who, span, *own in spells], columns=["id", "from", "to", "u", "v"]
    )
    changes = DAILY | STAYS | {"model.rate": "beta * (source.u + 10 * source.v)"}

    def values(who, day, at):
        return {own[at] for row, span, *own in spells if row == who and holds(span, day)} - {None} or {1}

    days = [(who, day) for who in (0, 1) for day in range(-1, 15)]
    if any(len(values(*pair, at)) > 1 for pair in days for at in (0, 1)):
        with pytest.raises(InputError, match="where it overlaps that of row"):
            read(changes, file=people, spells=table)
        return
    model = read(changes, file=people, spells=table)
    low, high = (side[model.model.population.kind_of] for side in model.model.population.stays)
    for who, day in days:
        assert (low[who] < day + 1 <= high[who]) == holds(stays[who], day)
        if holds(stays[who], day):
            assert rate_at(model, who, 2, day + 1) == values(who, day, 0).pop() + 10 * values(who, day, 1).pop()


@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.permutations(range(3)), SPANS, st.sampled_from([0, 0.1, 0.7, 3])), min_size=1, max_size=8),
    st.booleans(),
)
def test_dated_contacts_add_up_as_a_plain_sum_does(edges, directed):
    rows = [("abc"[pair[0]], "abc"[pair[1]], *ends(*span), weight) for pair, span, weight in edges]
    table = pd.DataFrame(rows, columns=["source", "target", "from", "to", "weight"])
    model = read(DAILY | BY_CONTACT | {"data.directed": directed, "data.dated_contacts": True}, contacts=table)
    assert not len(model.model.population.contacts.ends)
    for one, other in ((0, 1), (1, 0), (2, 0), (1, 2), (0, 3)):
        ways = [[one, other]] if directed else [[one, other], [other, one]]
        for day in range(-1, 14):
            total = sum(weight for pair, span, weight in edges if pair[:2] in ways and holds(span, day))
            assert rate_at(model, one, other, day + 1) == pytest.approx(total, rel=1e-12, abs=0)


def test_plain_dates_stand_for_whole_days_in_each_table_and_all_share_a_clock(tmp_path):
    (tmp_path / "spells.csv").write_text("Moves\n\nID;From;To;Dose\nA;13/03/2024;14/03/2024;0,5\nb;01/03/2024;-;?\n")
    people = PEOPLE[:2].assign(arrived="2024-03-10 12:00", left=None, onset=["2024-03-12", None])
    swabs = pd.DataFrame({"id": ["b"], "time": "2024-03-10", "result": 0})
    changes = BY_DOSE | {"data.arrived": "arrived", "tests.pcr.positive.ill": 1}
    model = read(
        changes, file=people.assign(arrived="2024-03-10 18:00"), spells=tmp_path / "spells.csv", **{"tests.pcr": swabs}
    )
    first = model.roll.clock.read("2024-03-10")
    assert np.array(segments(model, "a")) - first == pytest.approx(np.array([(0.75, 3), (3, 5), (5, INF)]))
    assert rate_at(model, 0, 1, first + 4) == 0.5
    assert model.observations.tests[0].time - first == [0.75]  # not at noon, which is before it arrived


def test_spells_that_meet_but_for_rounding_do_not_overlap():
    spells = pd.DataFrame({"id": "b", "from": [0, 0.3], "to": [0.2, 1], "dose": [2, 3]})
    assert (
        len(
            segments(
                read(
                    BY_DOSE | {"data.resolution": 0.1, "data.left": ""},
                    spells=spells,
                    file=PEOPLE.drop(columns="arrived"),
                ),
                "b",
            )
        )
        == 4
    )


def test_spells_and_effects_work_beside_totals_and_groups():
    people = PEOPLE[:2].assign(home=["x", "y"], onset=[5, 7])[["id", "home", "ward", "onset"]]
    totals = pd.DataFrame({"home": list("xxy"), "ward": list("ACA"), "size": [3, 2, 10]})
    effect = {"effects.care": {"law": "Gamma(shape=2, mean=1)", "by": "ward"}}
    changes = effect | {"data.group": "home", "model.rate": "beta * source.care * (1 + (source.ward == 'B')) / N"}
    model = read(changes, file=people, population=totals, spells=SPELLS[:1].drop(columns="dose"))
    assert model.model.effects[0].levels.tolist() == ["A", "C", "B"]
    assert sorted(model.model.population.counts) == [1, 1, 2, 2, 9]
    assert [rate_at(model, 0, 2, time) for time in (1, 4)] == [0, 2 * 2 / 5]  # the level stands in for the draw


def test_a_blank_in_the_main_table_matters_only_where_no_spell_fills_it():
    people, spells = PEOPLE.assign(dose=[None, 1, 1, 1, 1, 1]), SPELLS[:1].assign(dose=4)
    assert rate_at(read(STAYS | BY_DOSE, file=people, spells=spells.assign(**{"from": 0, "to": 10})), 0, 1, 1) == 4
    with pytest.raises(InputError, match="row 0, column 'dose' is blank"):
        read(STAYS | BY_DOSE, file=people, spells=spells)


def test_a_calendar_gives_numbers_categories_and_matches():
    rate = "beta * by(calendar.term, {'holiday': target.dose, 'school': 7, 'exams': 9}) + (calendar.term == 'exams')"
    model = read(
        OPEN | {"model.rate": f"{rate} + 100 * (target.ward == calendar.shut)"},
        calendar=CALENDAR.assign(shut=["b", "", "A"]).replace("", "C"),
    )
    assert [rate_at(model, 0, 3, time) for time in (1, 8, 26)] == [7, 102, 10]


def test_until_hides_later_rows_and_observed_until_keeps_them(tmp_path):
    rate = "beta * calendar.open * source.dose * (1 + contact) * (target.ward != 'ICU')"
    changes = STAYS | {"model.rate": rate, "data.resolution": 1}
    tables = {"spells": SPELLS, "contacts": MOVES, "calendar": CALENDAR}
    kept, replay = read(changes, **tables), study(changes, until=20, **tables)
    assert segments(kept, "c") == [(2, 6), (6, 25), (25, 31)]
    assert (segments(kept, "b"), segments(kept, "f")) == ([(2, 22), (22, 31)], [(25, INF)])
    assert len(kept.model.population.dated.low) == 4
    assert len(kept.model.transmission.calendar.times) == 3
    stored = opened(tomllib.loads(model_text(replay.file, {}, 20)), replay.tables)
    for hidden in (replay.model, stored.model):
        assert segments(hidden, "c") == [(2, 6), (6, INF)]
        assert (segments(hidden, "b"), segments(hidden, "f")) == ([(2, INF)], [(25, 25)])
        assert hidden.model.population.dated.weight.tolist() == [3, 3]
        assert hidden.model.transmission.calendar.times.tolist() == [0, 7]
        assert hidden.roll.size == 6
    again = opened(stored.file, replay.tables, until=21, hides_later_rows=False)  # as in an update with no --until
    assert segments(again.model, "f") == [(25, INF)]
    text = str(describe(replay.model, replay._keys))
    assert "3 spells from 3 to 8, 1 with no end; 1 later one hidden" in text
    assert "2 rows from 0 to 7; 1 later one hidden" in text
    assert "1 never present" in text


def test_grown_tables_are_news_and_changed_ones_are_revisions():
    changes = STAYS | {"model.rate": "beta * calendar.open * source.dose * (1 + contact)", "data.resolution": 1}
    tables = {"file": PEOPLE, "spells": SPELLS, "contacts": MOVES, "calendar": CALENDAR}
    earlier = {"file": PEOPLE[:5].assign(left=[10, *[None] * 4]), "spells": SPELLS[3:].assign(to=None)}
    old = read(changes, **earlier, contacts=MOVES[:2], calendar=CALENDAR[:2])
    assert revisions(old, read(changes, until=40, **tables)) == []
    tables = {
        "file": PEOPLE.assign(left=[11, 30, 30, None, 30, None]),
        "spells": SPELLS.assign(to=[6, 8, None, 19]),
        "contacts": MOVES[1:],
        "calendar": CALENDAR.assign(open=1),
    }
    assert revisions(old, read(changes, until=40, **tables)) == [
        "the stay of 'a' changed",
        "the spells of 'c' changed",
        "the contacts of 'a', 'b' changed",
        "the calendar changed at '7'",
    ]


def test_an_effect_of_sources_leaves_individuals_pooled():
    model = read(SHEDDING | {"data.population": 1000, "stages.ill.infectiousness": "target.shed"}).model
    assert model.effects[0].personal
    assert sorted(model.population.counts) == [1, 999]
    assert Feature("source", model.effects[0].feature) in walk(model.transmission.rates[0][0])


def test_effects_have_features_of_their_own_that_hold_their_levels():
    effects = {"ward": {"law": "Normal(mean=0, sd=1)", "by": "ward"}, "frail": {"law": "Gamma(shape=2, mean=1)"}}
    rate = "beta * same(ward) * exp(2 * target.ward) * target.frail"
    model = read(STAYS | {"model.rate": rate, "effects": effects}, spells=SPELLS).model
    (ward, frail), population = model.effects, model.population
    assert ward.levels.tolist() == ["A", "B", "ICU"]
    assert ward.law.at({}).support[0] == -INF
    assert population.features_at(population.kind_of[:1], np.array([2, 4, 7]))[ward.feature].tolist() == [0, 1, 0]
    assert population.features[frail.feature, population.kind_of[:6]].tolist() == list(range(6))


def test_a_walk_reaches_the_end_of_observation_or_twice_as_far_as_the_records():
    (own,) = read(OPEN | WALK).model.transmission.walks
    assert own.starts.tolist() == [0, 7, 14]
    (own,) = read(WALK, file=PEOPLE.assign(onset=[5, 16, None, None, None, None])).model.transmission.walks
    assert own.starts.tolist() == [5, 12, 19, 26]


def test_columns_that_only_happen_to_have_these_names_are_not_taken_silently():
    found = study(BY_CONTACT, contacts=MOVES[:1].assign(time="morning"))
    assert not len(found.model.model.population.segments.owner)
    assert len(found.model.model.population.contacts.ends) == 2
    assert all(f"the column {name!r} was left unused" in said(found) for name in ("arrived", "left", "time"))
    assert "each contact holds only at its 'time'" in said(study(DAILY | BY_CONTACT, contacts=MOVES))
    found = opened(cases({"rate": "beta * contact"}, removed="onset"), {"file": PEOPLE, "contacts": MOVES[:1]})
    assert not found.file.stages
    assert "'time' went unused" in said(found)


def test_a_run_from_before_contacts_had_dates_keeps_its_meaning(tmp_path):
    PEOPLE.to_csv(tmp_path / "data.csv")
    MOVES[:1].to_csv(tmp_path / "contacts.csv")
    file = study(DAILY | BY_CONTACT, contacts=MOVES).file
    (tmp_path / "model.toml").write_text(model_text(file, {"file": "data.csv"}, None))
    for rules, dated in ((2, 0), (3, 2)):
        population = open_stored(tmp_path / "model.toml", {"table_rules": rules}).model.model.population
        assert (len(population.dated.low), len(population.contacts.ends)) == (dated, 2 - dated)


TESTED = {"tests.pcr.positive.ill": 1}
BAD = [
    (STAYS, {"file": PEOPLE.assign(left=1)}, "row 1: the end, 1 in column 'left', is before the start, 2"),
    (
        STAYS,
        {"file": PEOPLE.assign(onset=[11, *[None] * 5])},
        "row 0, column 'onset': .* at 11 is after id 'a' .* left",
    ),
    (STAYS | TESTED, {"tests.pcr": pd.DataFrame({"id": ["b"], "time": 1, "result": 0})}, "test at 1 is before id 'b'"),
    (STAYS | TESTED, {"file": PEOPLE.assign(result=[0, *[None] * 5])}, "row 0: a test with no time"),
    (STAYS, {"file": PEOPLE.assign(arrived=25, left=30)}, "nobody's stay meets"),
    (OPEN | {"data.removal": "left"}, {"file": PEOPLE.assign(left=4)}, "at 5 is after id 'a' .* was removed, at 4"),
    (OPEN | {"data.removal": "left", "model.removal_delay": "Fixed(1)"}, {}, "removal_delay: .* there is none"),
    (STAYS | {"data.left": "gone"}, {}, "left: .* has no column 'gone'"),
    (BY_DOSE, {"spells": SPELLS.assign(id="z")}, "row 0, column 'id': .* has no id 'z'"),
    (BY_DOSE, {"spells": SPELLS.assign(dosage=1)}, "has the column 'dosage', which .* lacks. Did you mean 'dose'"),
    (BY_DOSE, {"spells": SPELLS.drop(columns="from")}, "has no column 'from'"),
    (BY_DOSE, {"spells": SPELLS.assign(dose=[1, 1, 1, "high"])}, "row 3, column 'dose': 'high' is not a number"),
    (BY_DOSE, {"spells": SPELLS.assign(to="2024-03-01")}, "Write all one way"),
    (BY_DOSE | DAILY, {"spells": SPELLS[:2].assign(id="a", to=[4, 8])}, "row 1, .* end that of row 0 earlier, by 1"),
    (BY_DOSE | DAILY, {"spells": SPELLS.assign(to=30.5)}, "30.5 is not a whole day"),
    ({"data.group": "ward"}, {"spells": SPELLS}, "nobody can move between groups"),
    ({"stages.ill.period": "Fixed(target.dose)"}, {"spells": SPELLS}, "period: a `Fixed` length"),
    ({"seen.ill.share": "1 / (1 + target.dose)"}, {"spells": SPELLS.assign(dose=-0.5)}, "id 'a' .*, from 3, it is 2"),
    (BY_CONTACT, {"contacts": MOVES}, "no contact would last any time"),
    (BY_CONTACT | DAILY, {"contacts": MOVES.assign(target="z")}, "row 0: the line list has no id 'z'"),
    (BY_CONTACT | {"data.dated_contacts": True}, {"contacts": MOVES.drop(columns="time")}, "with a column 'time'"),
    (BY_DATE, {}, "`calendar.open` needs a calendar"),
    (BY_DATE, {"calendar": CALENDAR[::2]}, "row 0, column 'time': the calendar starts at 7, .* after observed_from"),
    ({"model.rate": "beta * calendar.open"}, {"calendar": CALENDAR[::2]}, "after the first recorded time, 5"),
    (BY_DATE, {"calendar": CALENDAR.assign(time=0)}, "row 1, column 'time': 0 is the time of row 0 too"),
    (BY_DATE, {"calendar": CALENDAR.assign(open=[1, None, 1])}, "row 1, column 'open' is blank"),
    (OPEN | {"seen.ill.share": "2 - 2 * calendar.open"}, {"calendar": CALENDAR}, "with the calendar of 7, it is 2"),
    (OPEN | {"stages.ill.period": "calendar.open + Exponential(mean=1)"}, {"calendar": CALENDAR}, "cannot change"),
    (SHEDDING | {"model.rate": "beta"}, {}, r"\[effects.shed\]: no formula uses it"),
    (SHEDDING | {"model.rate": "beta * shed"}, {}, "Write source.shed or target.shed"),
    (SHEDDING | {"seen.ill.share": "target.shed"}, {}, "share: `shed` is of"),
    (SHEDDING | {"effects.shed.law": "Normal(mean=1, sd=1)"}, {}, "`shed` is in a factor that may be negative"),
    (SHEDDING | {"effects.shed.law": "Gamma(shape=k, mean=1)"}, {}, "law: `k` has no prior"),
    (SHEDDING | {"effects.shed.law": "Gamma(shape=-beta, mean=1)"}, {}, "law: its arguments must be above 0"),
    (SHEDDING | {"effects.shed.by": "room"}, {}, "by: .* has no column 'room'"),
    (SHEDDING | {"model.rate": "beta * target.shed", "data.population": 9}, {}, "List everyone"),
    (SHEDDING, {"file": PEOPLE.assign(shed=1)}, "could mean either"),
    (WALK | {"model.rate": "beta * exp(target.walk)"}, {}, "Write it with no prefix"),
    (WALK | {"stages.ill.period": "Exponential(mean=exp(walk))"}, {}, "period: `walk` is of"),
    (WALK | {"effects.walk.by": "ward"}, {}, "Keep one of `by` and `every`"),
    (WALK | {"derived.now": "exp(walk)"}, {}, "changes over time"),
    (OPEN | WALK | {"effects.walk.every": 0.001}, {}, "over 5,000 stretches"),
    (OPEN | WALK | {"effects.walk.every": 0.2, "model.rate": "beta * target.dose**walk"}, {}, "at most 64"),
]


@pytest.mark.parametrize(("changes", "tables", "message"), BAD)
def test_bad_input_is_refused_with_its_place(changes, tables, message):
    with pytest.raises(InputError, match=message):
        read(changes, **tables)


def test_other_studies_refuse_these():
    sizes, model = pd.DataFrame({"size": [3], "cases": [1]}), {"study": "households", "model": {"escape": "q"}}
    refused(
        'only study = "cases" or "counts" has this section', model | {"effects": {"shed": {"law": "Beta(1, 1)"}}}, sizes
    )
    refused('spells: only study = "cases" has this key', model | {"data": {"spells": "spells.csv"}}, sizes)
    model = {"study": "final-size", "model": {"rate": "calendar.open", "infectious_period": "Fixed(1)"}}
    refused(
        'Only study = "cases" or "counts" has one', model, pd.DataFrame({"size": [30], "infected": [10], "initial": 1})
    )


def test_the_shorthand_reads_a_calendar_and_a_walk_itself():
    model = cases({"rate": "beta * calendar.open * exp(walk)"}, removed="onset", observed_until=20)
    walking = model | {"effects": {"walk": {"law": "Normal(mean=0, sd=beta)", "every": 7}}}
    data = {"file": PEOPLE, "calendar": CALENDAR}
    found = opened(walking, data)
    assert found.model.calendar.values["calendar.open"].tolist() == [1, 0, 1]
    assert found.model.walks[0].starts.tolist() == [5, 12, 19]
    assert bound(walking, data, until=20).calendar.times.tolist() == [0, 7]
    assert not {"smc", "ml"} & {*found.methods}
    refused("cannot follow the random walk", walking, data, method="smc")
    revised = bound(walking, data | {"calendar": CALENDAR.assign(open=[0.5, 1, 0])})
    assert shorthand_revisions(found.model, revised) == ["the calendar changed at '7'"]


FARMS = pd.DataFrame(
    {
        "id": list("abcdef"),
        "notified": [3, 5, 8, None, None, None],
        "removed": [6, 5, 12, None, None, None],
        "culled": [None, None, None, 7, 11, None],
    }
)
SINR = {"time": "discrete", "infectious_period": "1 + Poisson(mean=2)", "after_notification": 0.5}


def test_notification_and_culls_become_a_stage_and_the_ends_of_stays():
    model = cases(SINR | {"rate": "beta * (1 + contact)"}, observed_until=10)
    found = opened(model, {"file": FARMS, "contacts": MOVES})
    assert "the model runs as stages" in said(found)
    assert [found.model.model.progression.names[at] for at in found.model.counted_stages] == ["infectious", "notified"]
    assert segments(found.model, "b") == [(-INF, 5), (5, 6)]  # it is notified on the day of its removal
    assert segments(found.model, "c") == segments(found.model, "e") == []  # later removals are not known
    assert [rate_at(found.model, 0, 5, day + 1, stage=1) for day in (5, 6)] == [0.5, 0]
    assert [rate_at(found.model, 2, 3, day + 1) for day in (6, 7)] == [1, 0]
    assert found.latest() == "12"
    stored = opened(tomllib.loads(model_text(found.file, {}, None)), found.tables)
    assert segments(stored.model, "b") == segments(found.model, "b")
    with pytest.raises(InputError, match=r"id 'd' .* was removed but never notified"):
        opened(model, {"file": FARMS.assign(removed=[6, 5, 12, 7, None, None]), "contacts": MOVES})
    with pytest.raises(InputError, match=r"id 'c' .* was infected but never removed"):
        opened(cases(SINR, left="culled"), FARMS.assign(removed=[6, 5, *[None] * 4]))


@pytest.mark.parametrize(
    ("time", "until"), [("discrete", 10), slow("discrete", None), slow("continuous", 10), slow("continuous", None)]
)
def test_the_shorthand_with_culls_has_the_same_posterior_as_stages(time, until):
    period = "1 + Poisson(mean=2)" if time == "discrete" else "Gamma(shape=2, mean=3)"
    model = {"time": time, "rate": "beta", "infectious_period": period, "after_notification": "kappa"}
    priors = {"beta": "Gamma(shape=2, rate=10)", "kappa": "Gamma(shape=2, rate=2)"}
    native, translated = (
        epinfer.fit(cases(model, priors, observed_until=until, **data), FARMS.assign(born=None), seed=1, min_ess=2000)
        for data in ({}, {"arrived": "born"})
    )
    assert_agree(native, translated, ["beta", "kappa"])
    culled = translated.individuals.set_index("id").loc["d"]
    assert culled["p_occult"] == 0
    assert culled["p_infected"] == pytest.approx(native.individuals.set_index("id").loc["d", "p_occult"], abs=0.05)


def test_a_case_that_is_not_yet_removed_waits_as_those_in_the_data_did():
    found = opened(cases(SINR, left="culled", culled="", observed_until=10), FARMS)
    process = found.process()
    delays = process.periods[process.notified]
    assert (delays.seen.tolist(), delays.chances.tolist()) == ([0, 3, 4], pytest.approx([1 / 3, 2 / 3, 0]))
    assert process.stays[1][process.kinds(np.arange(4))].tolist() == [INF, INF, INF, 8]  # a replay may spare a case
    draw = Draw({"beta": 1.0}, Histories(np.array([0, 0, 2, 2]), np.array([0, 1, 0, 1]), np.array([1.0, 3, 6, 8])))
    course = until_removal(found.model, process, course_of(found.model, process, draw), np.random.default_rng(1))
    assert (course.stage.tolist(), course.time.tolist()) == ([0, 1, 2] * 2, [1, 3, 6, 6, 8, 11])


@pytest.mark.parametrize(
    ("changes", "tables", "message"),
    [
        (BY_CONTACT | DAILY, {"contacts": MOVES.assign(time=19)}, "id 'b' .*: no contact leads to it by then"),
        slow({}, {"file": PEOPLE[:2].assign(arrived=[0, 12], onset=[5, 15])}, "id 'b' .*: nobody else was present"),
    ],
)
def test_a_case_out_of_reach_is_named_with_the_reason(changes, tables, message):
    model = staged(STAYS | changes | {"stages.ill.initial_share": 0, "stages.latent.initial_share": "target.id == 'a'"})
    with pytest.raises(InputError, match=message):
        epinfer.check(model, {"file": PEOPLE.assign(onset=[5, 9, *[None] * 4])} | tables)
