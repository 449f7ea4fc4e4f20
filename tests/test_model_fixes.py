"""Each fix that a message suggests works when it is followed, and none leads in a circle.

A case breaks a study's example. Its steps are each some words of the message, and the change that they ask for.
"""

import re
import tomllib

import pandas as pd
import pytest
from support import EXAMPLES, SMALL, cases, opened

import epinfer
from epinfer.spec.distributions import FORMS
from epinfer.studies import STUDIES

ANY = "Gamma(shape=1, rate=1)"
FIELD = pd.DataFrame({"x": [0, 1, 2, 3], "y": 0, "sex": ["female", "male"] * 2, "first_positive": [0, 1, 2, None]})
PLOTS = pd.DataFrame({"x": [0, 1] * 4, "y": 0, "time": [0, 0, 1, 1] * 2, "status": [1, 0, 1, 1] * 2})
PLOTS["field"] = ["a"] * 4 + ["b"] * 4
REVERTED = PLOTS[:4].assign(status=[1, 1, 1, 0])
SURVEYS = {"study": "surveys", "data": {"surveys": [0, 1, 2]}, "model": {"rate": "beta"}, "priors": {"beta": ANY}}
RECRUITED = pd.DataFrame({"household_size": [2, 3], "infected": [1, 2]})
BLANK_TYPE = pd.DataFrame({"doses": [0, 1, 2, None], "size": 9, "infected": 2})


def example(study):
    if study == "surveys":
        return SURVEYS | {"table": FIELD}
    model = tomllib.loads((EXAMPLES / study / "model.toml").read_text())
    for key in model["data"].keys() & {"file", "swabs"}:
        model["data"][key] = str(EXAMPLES / study / model["data"][key])
    return model


def changed(model, change):
    """None removes a key. `table` is the data, and `fit` has the arguments of a fit."""
    merged = {key: model.get(key, {}) | value for key, value in change.items() if isinstance(value, dict)}
    return model | change | merged


def attempt(model):
    file = {key: value for key, value in model.items() if key not in ("table", "fit")}
    if "fit" in model:
        options = {key: value for key, value in model["fit"].items() if value is not None}
        return epinfer.fit(file, model.get("table"), seed=1, min_ess=10, chains=2, **options)
    return epinfer.check(file, model.get("table"))


def escape(formula):
    return {"model": {"household_escape": formula}}


def rate(formula):
    return {"model": {"rate": formula}}


def prior(text):
    return {"priors": {"qh": text}}


def data(**keys):
    return {"data": keys}


PLAIN = escape("qh")
FIXES = [
    ("households", escape("qh ** (1 / N)"), "`households` study lacks. Write a number", escape("qh ** (1 / 4)")),
    ("households", escape("qh * target.age"), "Use numbers and parameters.", PLAIN),
    ("households", escape("qh * distance"), "use numbers and parameters.", PLAIN),
    ("households", escape("qh * same(home)"), "use numbers and parameters.", PLAIN),
    ("households", escape("qh * (time >= 20)"), "cannot change with `time`", PLAIN),
    ("households", escape("by(size, {1: qh})"), "use numbers and parameters.", PLAIN),
    ("households", escape("qh * (qc == 'a')"), "Use numbers and parameters.", PLAIN),
    ("households", escape("qh * '1'"), "Drop the quotes", escape("qh * 1")),
    ("households", escape("qh * k"), f'such as k = "{ANY}".', {"priors": {"k": ANY}, "fit": {}}),
    ("households", escape("qh * draw"), "Choose another", escape("qh * k"), "k = ", {"priors": {"k": ANY}}),
    ("households", escape("1 - secondary_attack_rate"), "Write its formula here", escape("1 - (1 - qh)")),
    ("households", escape("qh ^ 2"), "Write a power as `**`", escape("qh ** 2")),
    ("households", escape("qh * (qc = 1)"), "Write a comparison as `==`", escape("qh * (qc == 1)")),
    ("households", escape("qh * (qc in 1)"), "as in `k in [1, 2]`", escape("qh * (qc in [1, 2])")),
    ("households", escape("ex(-qh)"), "Did you mean 'exp'", escape("exp(-qh)")),
    ("households", escape("exp(x=-qh)"), "Remove `x=`", escape("exp(-qh)")),
    ("households", escape("min(qh)"), "as in `min(x, y)`", escape("min(qh, 1)")),
    ("households", prior("0.5"), "write `Fixed(0.5)`", prior("Fixed(0.5)")),
    ("households", prior("Gamma(1, 2)"), "`Gamma(shape=, rate=)`", prior("Gamma(shape=1, rate=2)")),
    ("households", prior("Bta(1, 2)"), "Did you mean 'Beta'", prior("Beta(1, 2)")),
    ("households", prior("Beta(1, qc)"), "Put a number there", prior("Beta(1, 2)")),
    ("households", prior("Poisson(mean=5) + 1"), "`1 + Poisson(mean=5)`", prior("1 + Poisson(mean=5)")),
    ("households", {"priors": {"k": ANY}}, "Use it, or remove it", {"priors": {"k": None}}),
    ("households", {"derived": {"R": "qh * N"}}, "Write a number", {"derived": {"R": "qh * 4"}}),
    ("households", {"derived": {"R": "qhh"}}, "Did you mean 'qh'", {"derived": {"R": "qh"}}),
    (
        "households",
        {"model": {"infectious_period": "Flat()"}},
        "such as `Gamma(shape=2, mean=m)`",
        {"model": {"infectious_period": "Gamma(shape=2, mean=m)"}},
        f'm = "{ANY}"',
        {"priors": {"m": ANY}},
    ),
    (
        "households",
        {"model": {"at_least_one_case": False}},
        "belongs under [data]. Move it there",
        {"model": {"at_least_one_case": None}} | data(at_least_one_case=False),
    ),
    (
        "households",
        {"model": {"community_escape": None}, "priors": {"qc": None}, "table": RECRUITED},
        "set at_least_one_case = true under [data]",
        data(at_least_one_case=True),
    ),
    ("households", data(at_least_one_case=True), "or the setting", data(at_least_one_case=None)),
    ("households", {"fit": {"method": "exat"}}, "Did you mean 'exact'", {"fit": {"method": "exact"}}),
    ("households", {"fit": {"particles": 50}}, "Remove it", {"fit": {"particles": None}}),
    ("households", {"fit": {"until": 5}}, "Remove it", {"fit": {"until": None}}),
    ("households", prior("Flat()") | {"fit": {"evidence": True}}, "Replace `Flat()` by a proper", prior(ANY)),
    (
        "households",
        escape("qh / 10") | prior("DiscreteUniform(1, 9)") | {"fit": {"method": "ml"}},
        "Use --method auto",
        {"fit": {"method": "auto"}},
    ),
    ("final-size", rate("R0 * q1 * q2 * doses"), "write target.doses.", rate("R0 * q1 * q2 * target.doses")),
    ("final-size", rate("R0 * q1 * q2 * source.doses"), "N and target.COLUMN", rate("R0 * q1 * q2 * target.doses / N")),
    ("final-size", rate("R0 * q1 * q2 * (time > 1)"), "Remove `time`", rate("R0 * q1 * q2")),
    (
        "final-size",
        {"table": pd.DataFrame({"doses": [0, 1, 2], "people": 9, "infected": 2})},
        'Add size = "COLUMN"',
        data(size="people"),
    ),
    (
        "final-size",
        {"table": BLANK_TYPE, "fit": {"method": "exact", "evidence": True}},
        "by the key '' of `by`",
        rate("R0 / N * by(target.doses, {0: 1, 1: q1, 2: q2, '': 1})"),
    ),
    ("intervals", {"model": {"escape": None}}, 'as in escape = "q"', {"model": {"escape": "q"}}),
    (
        "intervals",
        {"model": {"coprimary": None}, "priors": {"share": None}},
        "For none, write coprimary = 0",
        {"model": {"coprimary": 0}},
    ),
    (
        "intervals",
        {"model": {"coprimary": None, "coprimary_below": 7}, "priors": {"share": None}},
        "Add 7",
        data(classes=[0, 3, 7, 12]),
    ),
    ("intervals", data(classes=[3, 1]), "as in [0, 3, 6]", data(classes=[0, 3, 6])),
    (
        "intervals",
        data(single_case_households=None),
        "a row whose days are 'single'",
        {"table": pd.DataFrame({"days": ["9", "single"], "households": 5})},
    ),
    ("intervals", {"model": {"escape": "q / N"}}, "Write a number", {"model": {"escape": "q / 2"}}),
    ("genotypes", {"model": {"population": 100}}, "has 473. Raise it", {"model": {"population": 473}}),
    ("genotypes", {"model": {"population": 1e7}}, "at most 1,000,000", {"model": {"population": 10**6}}),
    ("genotypes", {"model": {"birth": "a / N"}}, "Write a number", {"model": {"birth": "a / 2"}}),
    ("ward", {"model": {"imported": "phi * n_open"}}, "Remove it", {"model": {"imported": "phi"}}),
    ("ward", {"model": {"imported": "phi * n_imported"}}, "Remove it", {"model": {"imported": "phi"}}),
    ("ward", {"priors": {"n_open": ANY}}, "Remove this prior", {"priors": {"n_open": None}}),
    ("ward", {"derived": {"R": "beta1 * n_open"}}, "Write a number", {"derived": {"R": "beta1 * 3"}}),
    ("ward", data(whole_days=True), "or remove this", data(whole_days=None)),
    ("ward", data(swabs=None), 'Add swabs = "NAME.csv"', data(swabs=str(EXAMPLES / "ward/swabs.csv"))),
    ("surveys", data(surveys=[]), "as in surveys = [0, 14, 30]", data(surveys=[0, 1, 2])),
    ("surveys", data(surveys=[0, 2, 1]), "Put them in order", data(surveys=[0, 1, 2])),
    ("surveys", rate("beta * time"), "as in `(time >= 20)`", rate("beta * (1 + (time >= 20))")),
    ("surveys", rate("beta * x"), "write source.x or target.x", rate("beta * (1 + source.x + target.x)")),
    ("surveys", rate("beta * contact"), "Remove it", rate("beta")),
    ("surveys", rate("beta * same(sex, x)"), "as in `same(household)`", rate("beta * (1 + same(sex))")),
    (
        "surveys",
        rate("beta * (1 + (sex == 'female'))"),
        "as in `target.sex == 'female'`",
        rate("beta * (1 + (target.sex == 'female'))"),
    ),
    (
        "surveys",
        rate("by(target.sex, beta)"),
        "`by(target.sex, {'female': a, 'male': b})`",
        rate("by(target.sex, {'female': beta, 'male': 1})"),
    ),
    ("surveys", data(where="'a' == 'female'"), "as in `sex == 'female'`", data(where="sex == 'female'")),
    ("surveys", data(where="target.sex == 'female'"), "with no prefix", data(where="sex == 'female'")),
    (
        "surveys",
        rate("beta * distance") | {"table": FIELD.rename(columns={"x": "easting"})},
        'as in x = "easting"',
        data(x="easting"),
    ),
    (
        "surveys",
        rate("beta * distance") | {"table": FIELD.assign(longitude=FIELD["x"], latitude=0)},
        'Set x = "" or longitude = ""',
        data(x=""),
    ),
    ("surveys", data(surveys=None) | {"table": PLOTS}, 'add plot = "COLUMN"', data(plot="field")),
    ("surveys", data(surveys=None) | {"table": REVERTED}, '"first-positive"', data(reversions="first-positive")),
    ("surveys", data(surveys=None) | {"table": REVERTED}, '"last-negative"', data(reversions="last-negative")),
    (
        "surveys",
        {"model": {"introduction": True}, "table": FIELD.assign(first_positive=[1, 1, 2, None]), "fit": {}},
        "Remove this key and use a `background` rate",
        {"model": {"introduction": None, "background": 0.1}},
    ),
    ("surveys", rate("beta * same(sex)") | {"fit": {}}, "add a `background` rate", {"model": {"background": 0.1}}),
    (
        "surveys",
        rate("beta * distance**-2") | {"table": FIELD.assign(id=range(4), x=[0, 0, 2, 3]), "fit": {}},
        "`(1 + distance)**-power`",
        rate("beta * (1 + distance)**-2"),
    ),
    (
        "surveys",
        {"model": {"introduction": True}, "fit": {"evidence": True}},
        "Remove that key",
        {"model": {"introduction": None}},
    ),
]


@pytest.mark.parametrize("case", FIXES, ids=lambda case: f"{case[0]}: {case[2]}")
def test_following_the_message_mends_the_model(case):
    study, fault, *steps = case
    model = changed(example(study), fault)
    for words, change in zip(steps[::2], steps[1::2], strict=True):
        with pytest.raises(epinfer.InputError, match=re.escape(words)):
            attempt(model)
        model = changed(model, change)
    assert attempt(model)


@pytest.mark.parametrize("study", ["households", "intervals", "genotypes", "ward"])
def test_a_study_without_columns_or_n_never_suggests_them(study):
    key = next(key for key, text in example(study)["model"].items() if "(" not in str(text))
    for formula in ("age", "target.age", "distance", "time", "by(age, {1: 2})"):
        with pytest.raises(epinfer.InputError) as caught:
            attempt(changed(example(study), {"model": {key: formula}}))
        assert not re.search(r"\bN\b|write (source|target)\.|as in", str(caught.value))


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize("section", ["data", "model"])
def test_an_unknown_key_gets_every_valid_one(study, section):
    with pytest.raises(epinfer.InputError, match="Choose from") as caught:
        attempt(changed(example(study), {section: {"zzzz": 1}}))
    assert " more" not in str(caught.value)
    assert set(re.findall(r"'(\w+)'", str(caught.value))) >= set(example(study)[section])


def test_every_form_of_a_distribution_that_is_offered_can_be_written():
    for name in FORMS:
        with pytest.raises(epinfer.InputError) as caught:
            attempt(changed(example("households"), prior(f"{name}(wrong=1)")))
        for form in re.findall(r"`(\w+\(.*?\))`", str(caught.value)):
            text = re.sub(r"\b(high|b)\)", "2)", re.sub(r"\((low|a|value)\b", "(1", form.replace("=", "=0.5")))
            assert "Ready to fit" in attempt(changed(example("households"), prior(text)))


def test_the_fixes_of_a_simulation():
    model = example("households")
    with pytest.raises(epinfer.InputError, match="Did you mean 'qh'"):
        epinfer.simulate(model, values={"qhh": 0.5})
    with pytest.raises(epinfer.InputError, match="Add --set qc=VALUE"):
        epinfer.simulate(model, values={"qh": 0.5})
    assert len(epinfer.simulate(model, values={"qh": 0.5, "qc": 0.5}, seed=1))


def test_the_fixes_of_a_scenario():
    from epinfer.simulation.scenario import read_scenario

    sir, field = opened(cases(observed_until=2), SMALL).process(), opened(SURVEYS, FIELD).process()
    for process, faulty, words, mended in [
        (sir, {"detection": {"faster": 2, "start": 3}}, "'from'", {"detection": {"faster": 2, "from": 3}}),
        (sir, {"removal": {"within": 1}}, "Use [detection]", {"detection": {"faster": 2}}),
        (sir, {}, "[transmission]", {"transmission": {"cut": 0.5}}),
        (field, {"visit": {"count": 1}}, "Use [removal] or [cull]", {"removal": {"within": 1}, "cull": {"radius": 1}}),
    ]:
        with pytest.raises(epinfer.InputError, match=re.escape(words)):
            read_scenario(faulty, process, 1)
        assert read_scenario(mended, process, 1).measures.keys() == mended.keys()


def test_the_fixes_of_a_forecast(tmp_path):
    model, table = cases(population=9), pd.DataFrame({"notified": [0, 1, 1.5], "removed": [4, 4, 4]})
    epinfer.fit(model, table, out=tmp_path, seed=1, min_ess=20)
    with pytest.raises(epinfer.InputError, match="fit it with --until"):
        epinfer.forecast(tmp_path, 3)
    with pytest.raises(epinfer.InputError, match="add --overwrite"):
        epinfer.fit(model, table, out=tmp_path, until=2)
    epinfer.fit(model, table, out=tmp_path, until=2, seed=1, min_ess=20, overwrite=True)
    with pytest.raises(epinfer.InputError, match="Add --removal-delay DAYS"):
        epinfer.forecast(tmp_path, 3)
    assert len(epinfer.forecast(tmp_path, 3, removal_delay=2, simulations=20).table) == 9
