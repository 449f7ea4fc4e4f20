"""What a model file with stages, and its tables, are read as."""

import copy
import tomllib

import numpy as np
import pandas as pd
import pytest
from support import bound, cases, opened

import epinfer
from epinfer import InputError
from epinfer.cli import _tables
from epinfer.observations.entries import LISTED, SOME, UNKNOWN
from epinfer.spec.expression import evaluate
from epinfer.storage.run_folder import model_text
from epinfer.studies.cases.staged.description import describe, replay_notes
from epinfer.studies.cases.staged.revisions import revisions

INF = np.inf
MODEL = {
    "study": "cases",
    "data": {},
    "model": {"rate": "beta / N"},
    "stages": {
        "latent": {"period": "Gamma(shape=2, mean=3)", "next": "ill"},
        "ill": {"period": "Gamma(shape=2, mean=4)", "infectiousness": 1},
    },
    "seen": {"ill": {"time": "onset"}},
    "priors": {"beta": "Gamma(shape=2, rate=2)"},
}
PEOPLE = pd.DataFrame(
    {
        "id": list("abcdefg"),
        "home": list("xyxyxyy"),
        "age": [30, 40, 10, 40, 10, 40, 5],
        "onset": [9, 3, 4, None, None, None, 12],
    }
)
SWABS = pd.DataFrame({"id": list("addg"), "time": [10, 6, 2, 14], "result": ["pos", "neg", "neg", "pos"]})
PCR = {"tests.pcr.positive": {"ill": 0.8}}
BOUNDS = {"seen.ill": {"earliest": "first", "latest": "last", "entered": "fell_ill"}}
VAGUE = pd.DataFrame(
    {
        "id": list("abcdefgh"),
        "first": [2, 4, None, None, None, None, 8, 13],
        "last": [3, None, 5, None, None, None, 12, 13],
        "fell_ill": ["yes", None, "yes", "yes", "no", None, "yes", "yes"],
    }
)
DAILY = {"model.time": "discrete", "stages.latent.period": "Poisson(mean=2)", "stages.ill.period": "Fixed(3)"}
FROM_0 = {"data.observed_from": 0, "stages.ill.initial_share": 0.1}


def staged(changes=None):
    """MODEL with some keys changed, each named by its path."""
    model = copy.deepcopy(MODEL)
    for path, value in (changes or {}).items():
        *sections, key = path.split(".")
        place = model
        for section in sections:
            place = place.setdefault(section, {})
        place[key] = copy.deepcopy(value)
    return model


def read(changes=None, data=PEOPLE, **options):
    return bound(staged(changes), data, **options)


def records(model, at=0):
    seen = model.observations.entries[at]
    return list(zip(model.roll.ids[seen.row], seen.earliest.tolist(), seen.latest.tolist(), strict=True))


def results(model, at=0):
    tests = model.observations.tests[at]
    return list(zip(model.roll.ids[tests.row], tests.time.tolist(), tests.result.tolist(), strict=True))


def rate(model, source, target, stage=0, epoch=0, **values):
    population, formula = model.model.population, model.model.transmission.rates[stage][epoch]
    return population.evaluate(formula, values, population.kind_of[source], population.kind_of[[target]])[0]


def test_recovered_is_there_only_if_something_leads_to_it():
    assert read().model.progression.names == ["latent", "ill", "recovered", "susceptible"]
    again = read({"stages.ill.next": "susceptible", "data.observed_until": 20}).model.progression
    assert again.names == ["latent", "ill", "susceptible"]
    assert again.reinfects


def test_kinds_lie_by_group_with_the_detected_first_and_the_alike_pooled():
    model = read({"data.group": "home"})
    population = model.model.population
    assert population.kind_of.tolist() == [1, 3, 0, 5, 2, 5, 4, -1]
    assert population.group.tolist() == [0, 0, 0, 1, 1, 1]
    assert population.counts.tolist() == [1, 1, 1, 1, 1, 2]
    assert [rate(model, 0, 2, beta=12), rate(model, 1, 3, beta=12)] == [4, 3]
    tested = read({"data.group": "home"} | PCR, {"file": PEOPLE, "tests.pcr": SWABS}).model.population
    assert tested.kind_of[3] != tested.kind_of[5]


def test_a_column_called_group_makes_no_groups():
    assert len(read(data=PEOPLE.rename(columns={"home": "group"})).roll.group_names) == 1


def test_one_who_is_alone_has_no_infinite_rate():
    model = read({"data.group": "home", "model.rate": "beta / (N - 1)"}, PEOPLE.assign(home=list("zyxyxyy")))
    assert np.isfinite(rate(model, 0, 0, beta=1))


def test_infectiousness_reads_the_column_of_the_source():
    model = read({"model.rate": "beta * target.age * (1 + (time > 5))", "stages.ill.infectiousness": "target.age / 10"})
    assert [rate(model, 0, 6, epoch=epoch, beta=1) for epoch in (0, 1)] == [15, 30]
    population, stage = model.model.population, model.model.progression.stages[1]
    own = evaluate(stage.infectiousness, {}, {"target": population.features})
    assert own[population.kind_of[:-1]].tolist() == [3, 4, 1, 4, 1, 4, 0.5]


def test_infectiousness_multiplies_a_daily_probability():
    model = read(DAILY | {"model.rate": None, "model.probability": "beta", "stages.ill.infectiousness": 0.5})
    assert rate(model, 0, 1, beta=0.4) == pytest.approx(-np.log(0.8))


def test_contacts_between_groups_are_left_out_with_a_warning():
    edges = pd.DataFrame({"source": ["a", "a"], "target": ["c", "b"]})
    study = opened(staged({"data.group": "home", "model.rate": "beta * contact"}), {"file": PEOPLE, "contacts": edges})
    assert [rate(study.model, 0, target, beta=1) for target in (2, 1)] == [1, 0]
    assert "different groups" in study.tables["contacts"].warnings[0]


def test_resolution_widens_records_and_moves_tests_and_the_end():
    model = read({"data.resolution": 2, "data.observed_until": 10} | PCR, {"file": PEOPLE, "tests.pcr": SWABS})
    assert records(model) == [("a", 9, 11), ("b", 3, 5), ("c", 4, 6)]
    assert results(model) == [("a", 11, True), ("d", 3, False), ("d", 7, False)]
    assert (model.until, model.model.end) == (10, 12)


def test_plain_dates_stand_for_days_and_all_tables_share_a_clock():
    people = pd.DataFrame({"id": ["a", "b"], "onset": ["03/04/2021", "05/04/2021"]})
    swabs = pd.DataFrame({"id": ["b"], "time": ["30/03/2021"], "result": ["not detected"]})
    model = read(PCR, {"file": people, "tests.pcr": swabs})
    assert records(model) == [("a", 0, 1), ("b", 2, 3)]
    assert results(model) == [("b", -3.5, False)]
    assert read(data=people.assign(onset=["2021-04-03 10:00", "2021-04-05 11:00"])).resolution == 0
    assert records(read(DAILY, people.assign(onset=["2021-04-03", "2021-04-05"]))) == [("a", 0, 0), ("b", 2, 2)]


def test_bounds_may_be_open_and_entered_is_read_where_they_are_blank():
    model = read(BOUNDS | {"data.resolution": 1}, VAGUE)
    assert records(model) == [("a", 2, 4), ("b", 4, INF), ("c", -INF, 6), ("g", 8, 13), ("h", 13, 14)]
    assert model.observations.entries[0].knowledge[3:6].tolist() == [SOME, LISTED, UNKNOWN]


def test_a_table_of_entries_may_give_several_for_one_individual():
    changes = {"stages.ill.next": "susceptible", "data.observed_until": 20, "seen.ill": {}, "data.where": "age > 5"}
    entries = pd.DataFrame({"id": ["B", "a", "b", "g", "c"], "time": [15, 2, 4, 5, 30]})
    assert records(read(changes, {"file": PEOPLE, "seen.ill": entries})) == [("a", 2, 2), ("b", 4, 4), ("b", 15, 15)]


def test_tests_may_be_in_lists_of_columns_or_have_no_time_or_one_for_all():
    people = PEOPLE[:2].assign(day1=[5, 6], pcr1=["+", "-"], day2=[2, 9], pcr2=["Neg", None], igg=[1, None])
    changes = PCR | {"tests.pcr.time": ["day1", "day2"], "tests.pcr.result": ["pcr1", "pcr2"]}
    changes |= {"tests.igg": {"result": "igg", "positive": {"recovered": 0.9}, "otherwise": 0.1}}
    model = read(changes, people)
    assert results(model) == [("a", 2, False), ("a", 5, True), ("b", 6, False)]
    assert results(model, 1) == [("a", INF, True)]
    assert [chance.value for chance in model.observations.tests[1].positive] == [0.1, 0.1, 0.9, 0.1]
    assert results(read(changes | {"data.observed_until": 20, "data.resolution": 1}, people), 1) == [("a", 21, True)]
    assert results(read(changes | {"tests.igg.time": 40}, people), 1) == [("a", 40, True)]


DATED = pd.DataFrame(
    {
        "id": list("abc"),
        "rash": ["2021-03-10", "2021-03-12", None],
        "death": ["2021-03-11", None, None],
        "wait": [2, None, 1],
        "sex": ["f", None, "m"],
    }
)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("min(rash + 3, death)", {"a": 1, "b": 5}),
        ("max(rash + 3, death)", {"a": 3, "b": 5}),
        ("rash - wait", {"a": -2}),
        ("rash + (wait > 1)", {"a": 1}),
        ("rash + 2 * (sex == 'f')", {"a": 2}),
        ("rash + by(sex, {'f': 4, 'm': 5})", {"a": 4}),
        ("rash + (death - rash) / 2", {"a": 0.5}),
    ],
)
def test_times_by_formula(formula, expected):
    model = read({"seen.ill.time": formula}, DATED)
    assert {name: first for name, first, _ in records(model)} == expected
    assert model.resolution == 1


def test_the_shorthand_takes_times_by_formula_too():
    lines = bound(cases(infectious="rash - 1", removed="min(rash + 3, death)"), DATED).lines
    np.testing.assert_equal(
        [lines.recorded["infectious"], lines.recorded["removed"]], [[-1, 1, np.nan], [1, 5, np.nan]]
    )


TOTALS = pd.DataFrame({"home": list("xxyyyz"), "age": [30, 10, 40, 5, 70, 70], "size": [1, 4, 2, 1, 0, 0]})
CASES = PEOPLE.dropna()
BY_TOTALS = {"data.group": "home", "model.rate": "beta * target.age / N"}


def test_totals_include_the_listed():
    model = read(BY_TOTALS, {"file": CASES, "population": TOTALS})
    assert model.roll.sizes.tolist() == [1, 1, 1, 1, 0, 3, 1, 0, 0, 0, 0]
    assert model.roll.group_names.tolist() == ["x", "y"]
    assert [rate(model, 0, 5, beta=1), rate(model, 1, 6, beta=3)] == [2, 40]
    pooled = read({"data.group": "home"}, {"file": CASES, "population": TOTALS})
    assert pooled.model.population.counts.tolist() == [1, 1, 3, 1, 1, 1]
    assert (
        read({"data.group": "home", "data.where": "home == 'y'"}, {"file": CASES, "population": TOTALS}).roll.size == 3
    )
    assert read({"data.population": 100}, CASES).model.population.counts.tolist() == [1, 1, 1, 1, 96]


def test_a_simulation_needs_no_results():
    changes = PCR | {"tests.igg": {"result": "igg", "positive": {"recovered": 1}}}
    model = read(changes, {"file": PEOPLE[["id"]], "tests.pcr": SWABS[["id", "time"]]}, simulating=True)
    assert (records(model), len(results(model)), len(results(model, 1))) == ([], 4, 7)
    assert read({"data.population": 9}, None, simulating=True).roll.size == 9


REPLAYED = BOUNDS | {"tests.igg": {"result": "igg", "positive": {"recovered": 0.9}}}


@pytest.mark.parametrize("end", [None, 20])
def test_a_replay_takes_as_unknown_what_may_be_later_and_is_stored_so(end):
    table = VAGUE.assign(igg=1)
    study = opened(staged(REPLAYED | {"data.observed_until": end}), table, until=10)
    stored = tomllib.loads(model_text(study.file, {}, "10"))
    for model in (study.model, bound(stored, table)):
        assert records(model) == [("a", 2, 3), ("c", -INF, 5)]
        assert np.flatnonzero(model.observations.entries[0].knowledge == UNKNOWN).tolist() == [1, 3, 5, 6]
        assert results(model) == []
        assert "Hid 8 results" in replay_notes(model)[1]
    assert study.latest() == str(end or 13)
    assert len(results(bound(stored, table, until=20))) == (8 if end else 0)


def test_at_its_own_end_a_table_is_taken_at_its_word():
    model = read(REPLAYED | {"data.observed_until": 10}, VAGUE[:-1].assign(igg=1))
    assert records(model) == [("a", 2, 3), ("b", 4, INF), ("c", -INF, 5), ("g", 8, 10)]
    assert model.observations.entries[0].knowledge[3] == SOME
    assert len(results(model)) == 7


def test_a_group_waits_until_its_outbreak_is_seen():
    data = {"file": PEOPLE, "tests.pcr": SWABS}
    early = opened(staged({"data.group": "home"} | PCR), data, until=3.5)
    assert early.model.roll.ids.tolist() == list("bdfg")
    assert early.latest() == "14"
    assert "Left out 3 individuals" in replay_notes(early.model)[0]
    assert revisions(early.model, read({"data.group": "home"} | PCR, data, until=14)) == []


def test_revisions_are_told_from_news():
    changes = PCR | {"model.rate": "beta * target.age"}
    old = read(changes, {"file": PEOPLE, "tests.pcr": SWABS}, until=8)
    assert revisions(old, read(changes, {"file": PEOPLE, "tests.pcr": SWABS}, until=20)) == []
    people = PEOPLE.assign(onset=[9, 2, None, 5, 11, None, 12], age=[31, *PEOPLE["age"][1:]]).drop(5)
    new = read(changes, {"file": people, "tests.pcr": SWABS.assign(result=[0, 1, 0, 0])}, until=20)
    assert revisions(old, new) == [
        "1 row withdrawn: 'f'",
        "id 'a': age was 30, and is now 31",
        "id 'b': the entry into `ill` was 3, and is now 2",
        "id 'c': the entry into `ill` was 4, and is now blank",
        "id 'd': the entry into `ill` was blank, and is now 5",
        "id 'd': pcr at 6 was negative, and is now positive",
    ]
    with pytest.raises(InputError, match="only goes forward"):
        revisions(new, old)


def test_runs_compare_only_if_they_saw_the_same():
    def observed(changes=None, swabs=SWABS, people=PEOPLE):
        return opened(staged(PCR | FROM_0 | (changes or {})), {"file": people, "tests.pcr": swabs}).observed()

    assert observed() == observed({"data.group": "home", "seen": {"latent": {"time": "onset"}}}, people=PEOPLE[::-1])
    assert observed() != observed(swabs=SWABS.assign(result=1))
    assert observed() != observed({"data.resolution": 1})


def test_the_shorthand_with_groups_is_read_as_stages():
    people = PEOPLE.assign(removed=PEOPLE["onset"] + 2, infectious=[8, None, None, None, None, None, None])
    study = opened(cases({"latent_period": "Fixed(2)"}, group="home"), people)
    assert study.model.model.progression.names == ["latent", "infectious", "recovered", "susceptible"]
    assert records(study.model) == [("a", 8, 8)]
    assert set(study.model.observations.entries[0].knowledge[1:-1]) == {UNKNOWN}
    assert [name for name, *_ in records(study.model, 1)] == list("abcg")
    assert opened(tomllib.loads(model_text(study.file, {}, None)), people).observed() == study.observed()
    assert hasattr(bound(cases(resolution=0), people), "lines")


def test_the_description_says_how_it_was_understood():
    study = opened(staged(PCR | {"data.group": "home"}), {"file": PEOPLE, "tests.pcr": SWABS}, until=10)
    text = study.headline() + repr(describe(study.model, study._keys))
    for part in ("3 detected among 7 individuals in 2 groups", "2 groups of 3 to 4", "3 recorded from 3 to 9"):
        assert part in text
    assert "3 tests of 2 individuals from 2 to 10; 1 positive; 1 later one hidden" in text


def test_a_run_stores_all_its_tables_and_takes_a_new_one_for_any_key(tmp_path, bare_reports):
    run, swabs = tmp_path / "run", tmp_path / "swabs.csv"
    SWABS.assign(rapid=[1, 0, None, 0]).to_csv(swabs, index=False)
    rapid = {"tests.rapid": {"file": str(swabs), "result": "rapid", "positive": {"ill": 0.5}}}
    model = staged(PCR | BY_TOTALS | rapid | {"tests.pcr.file": str(swabs), "model.rate": "beta * target.age / 200"})
    tables = {"file": PEOPLE, "population": TOTALS.assign(size=[1, 4, 3, 1, 2, 0])}
    epinfer.fit(model, tables, out=run, until=10, seed=1, min_ess=10, chains=2, workers=1)
    copies = sorted(path.name for path in (run / "inputs").iterdir())
    assert copies == ["data.csv", "model.toml", "population.csv", "tests.pcr.csv"]
    assert opened(run / "inputs/model.toml", None).observed() == opened(model, tables, until=10).observed()
    assert "3 tests of 2 individuals" in epinfer.check(run / "inputs/model.toml")

    result = epinfer.update(run, {"tests.pcr": SWABS.assign(result=[0, 0, 0, 1])}, workers=1)
    assert result.run["until"] == "14"
    assert "  id 'a': pcr at 10 was positive, and is now negative" in result.run["notes"]
    assert result.history["time"].unique().tolist() == [10, 14]
    with pytest.raises(InputError, match="Use --method auto"):
        epinfer.fit(model, tables, method="non-centred")


def test_the_command_line_names_tables_by_key():
    assert {key: str(path) for key, path in _tables(["a=b c.csv", "tests.pcr=swabs.csv"]).items()} == {
        "a": "b c.csv",
        "tests.pcr": "swabs.csv",
    }
    assert list(_tables(["day 3=new.csv"])) == ["file"]


BRANCHING = {"stages.latent.next": {"ill": "p", "recovered": "1 - p"}, "priors.p": "Beta(1, 1)"}
BAD_MODELS = [
    ({"stages.spare": {"period": "Fixed(1)"}}, r"\[stages.spare\]: nobody can ever be in"),
    (BRANCHING | {"stages.latent.next": {"ill": 0, "recovered": 1}, "priors.p": None}, "nobody can ever be in"),
    ({"stages.latent.next": "il"}, r"\[stages.latent\] next: there is no stage 'il'. Did you mean 'ill'"),
    ({"stages.latent.next": {"ill": 0.5, "recovered": 0.4}}, "sum to 0.9, and must sum to 1"),
    (BRANCHING | {"stages.latent.next.recovered": "p"}, "where p = .*must sum to 1"),
    ({"stages.latent.next": {"ill": "target.age / 30", "recovered": 0.5}}, "for id '.*must sum to 1"),
    ({"stages.latent.next": {"ill": 1.5, "recovered": -0.5}}, "next.ill: it is 1.5"),
    ({"stages.latent.period": None}, "lasts for ever, so nothing comes next"),
    ({"stages.recovered": {"period": "Fixed(9)"}}, "leads to no other stage"),
    ({"stages.latent.period": "Gamma(shape=2, mean=target.age - 5)"}, "period: for id 'g'"),
    ({"stages.latent.period": 3}, r"write `Fixed\(3\)`"),
    ({"stages.latent.perod": "Fixed(3)"}, r"\[stages.latent\] perod: unknown key. Did you mean 'period'"),
    ({"stages.period": "Fixed(3)"}, "needs a section with a name"),
    ({"stages.ill.infectiousness": None}, "no stage infects"),
    ({"stages.ill.infectiousness": "weak"}, r"\[stages.ill\] infectiousness: `weak` has no prior"),
    ({"stages.ill.infectiousness": "source.age"}, "cannot be used here"),
    ({"stages.ill.infectiousness": "(time > 3)"}, "in `rate`"),
    ({"stages.latent.profile": "Gamma(shape=2, mean=3)"}, "Add infectiousness = 1"),
    ({"stages.ill.profile": "Poisson(mean=3)"}, "must have a density"),
    ({"model.infectious_period": "Fixed(3)"}, "infectious_period: this is of the shorthand"),
    ({"data.removed": "onset"}, r"removed: .*cannot be mixed.*\[seen.recovered\]"),
    ({"stages.occult": {}}, "the results use this name"),
    ({"stages.susceptible": {}}, "built in"),
    ({"study": "ward"}, 'only study = "cases"'),
    ({"model.background": 0.1}, "background: this needs .* observed_from"),
    ({"stages.ill.initial_share": 0.1}, "initial_share: this needs .* observed_from"),
    ({"data.observed_from": 0}, "nobody can ever be infected"),
    ({"data.observed_from": 0, "model.background": 0.1}, "never ends. Add observed_until"),
    ({"stages.ill.next": "susceptible"}, "with reinfection.*Add observed_until"),
    ({"stages.ill.period": None}, "infects for ever"),
    ({"stages.ill.next": "latent"}, "go round for ever"),
    (FROM_0 | {"stages.latent.initial_count": 1}, "Keep one kind"),
    (FROM_0 | {"stages.latent.initial_share": 0.95}, "shares sum to 1.05"),
    ({"data.observed_from": 0, "stages.ill.initial_count": 4, "data.group": "home"}, "group 'x' has only 3"),
    ({"data.observed_from": 0, "stages.recovered.initial_share": 0.5}, r"\[stages.latent\]: nobody can ever be in"),
    (FROM_0 | {"data.observed_from": 3.5}, "row 1, column 'onset': the entry .* before observed_from"),
    (DAILY | {"stages.ill.period": "Gamma(shape=2, mean=beta)"}, r"\[stages.ill\] period: .*whole days"),
    (DAILY | {"stages.ill.profile": "Gamma(shape=2, mean=2)"}, "profile: .*whole days"),
    (DAILY | {"seen.ill.time": "onset + 0.5"}, "9.5 is not a whole day"),
    (DAILY | {"data.resolution": 7}, "for continuous time"),
    ({"data.group": "id"}, "ties the id 'd', 'e', 'f' to a time"),
    ({"seen.ill": {"latest": "onset"}}, "ties the outbreak to a time"),
    ({"data.group": "home", "data.population": 20}, "how large each group is"),
    ({"data.group": "home", "derived.r": "beta / N"}, "groups differ in size"),
    ({"derived.r": "n_ill"}, "counted at observed_until"),
    ({"seen": None}, "does not say what was seen"),
    ({"seen.sick": {"time": "onset"}}, r"\[seen.sick\]: there is no stage"),
    ({"seen.susceptible": {"time": "onset"}}, "nobody can ever enter"),
    ({"seen.ill.time": "onst"}, r"\[seen.ill\] time: .*Did you mean 'onset'"),
    ({"seen.ill.time": "onset - days"}, "no column 'days'"),
    ({"seen.ill.latest": "onset"}, "but not both"),
    ({"seen.ill": {"earliest": "onset", "latest": "onset - 1"}}, "is before the earliest"),
    ({"seen.ill.share": 80}, "share: it is 80"),
    ({"tests.pcr": {"result": "age"}}, "positive: this key is needed"),
    ({"tests.pcr.positive": {"sick": 1}}, "positive: there is no stage 'sick'"),
    (PCR, "no column 'result'"),
    (PCR | {"tests.pcr.time": ["onset", "age"]}, "as many of each"),
]


@pytest.mark.parametrize(("changes", "message"), BAD_MODELS)
def test_a_bad_model_is_refused_with_the_place_and_the_fix(changes, message):
    model = {key: value for key, value in staged(changes).items() if value is not None}
    with pytest.raises(InputError, match=message):
        opened(model, PEOPLE)


@pytest.mark.parametrize(
    ("changes", "tables", "message"),
    [
        (PCR, {"tests.pcr": SWABS.assign(id="z")}, "row 0, column 'id': .* has no id 'z'"),
        (PCR, {"tests.pcr": SWABS.assign(time=None)}, "is blank, but 'result' has a result"),
        (PCR, {"tests.pcr": SWABS.assign(result="weak")}, "neither yes nor no"),
        (PCR, {"tests.pcr": SWABS.assign(time="2021-03-01")}, "has dates for times, and .* has numbers"),
        (PCR, {"tests.pcr": SWABS.rename(columns={"time": "swab day"})}, 'add time = "swab day"'),
        (PCR | FROM_0, {"tests.pcr": SWABS.assign(time=-1)}, "the test at -1 is before observed_from"),
        ({"seen.ill": {}}, {"seen.ill": SWABS}, "id 'd' .* has several entries"),
        ({"seen.ill.time": "death - rash"}, {"file": DATED}, "does not give one"),
        (BY_TOTALS, {"population": TOTALS}, "the size is 2, but .* lists 3 individuals with home 'y' and age '40'"),
        (BY_TOTALS, {"file": CASES, "population": TOTALS[1:]}, "has no row with home 'x' and age '30'"),
        (BY_TOTALS, {"population": TOTALS[["home", "size"]]}, "no column 'age', which the model uses"),
        (BY_TOTALS, {"file": CASES, "population": pd.concat([TOTALS, TOTALS[:1]])}, "same individuals as row 0"),
        ({"model.rate": "beta / distance"}, {"file": PEOPLE.assign(x=PEOPLE["age"], y=0)}, "at the same place"),
    ],
)
def test_bad_tables_are_refused(changes, tables, message):
    with pytest.raises(InputError, match=message):
        read(changes, {"file": PEOPLE} | tables)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (cases(group="home", notified="onset"), "has no column 'removed'"),
        (cases({"after_notification": 0.5}, group="home", removed="onset"), "no times of notification"),
        (cases(group="home", removed="onset", index_case="a"), "index_case: with `group`"),
        (cases({"infectious_period": None}, group="home"), "need the law of each period"),
        (cases({"background": 0.1}, group="home", removed="onset", observed_from=3, observed_until=20), "very start"),
        (cases({"latent_period": "Fixed(1)"}) | {"seen": {"latent": {"time": "onset"}}}, "starts infectious"),
    ],
)
def test_a_shorthand_whose_meaning_would_change_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        opened(model, PEOPLE)
