"""Bad input is refused with a message that names the place and the fix; awkward input is fitted."""

import pandas as pd
import pytest
from support import SMALL, assert_agree, cases

import epinfer

PAIR = "id,x,y,herd,kind,removed\na,0,0,5,sheep,0\nb,1,0,7,cattle,1\n"
TWO = {"beta": "Gamma(shape=2, rate=2)", "power": "Gamma(shape=4, rate=2)"}
FIXED = {"infectious_period": "Fixed(2)"}
DAILY = {"time": "discrete", "infectious_period": "1 + Poisson(mean=2)"}
REFUSED = {
    "unknown study": (cases() | {"study": "case"}, PAIR, "study: there is no study 'case'. Did you mean 'cases'"),
    "unknown section": (cases() | {"prior": {}}, PAIR, "prior: unknown key. Did you mean 'priors'"),
    "unknown key": (cases(populaton=5), PAIR, "[data] populaton: unknown key. Did you mean 'population'"),
    "misplaced key": (cases({"population": 5}), PAIR, "[model] population: this key belongs under [data]"),
    "wrong type": (cases(population="many"), PAIR, "[data] population: 'many' cannot be used"),
    "no rate": (cases({"rate": None}), PAIR, "[model] rate: this key is needed"),
    "unknown role column": (
        cases(removed="remove"),
        PAIR,
        "[data] removed: ...no column 'remove'. Did you mean 'removed'",
    ),
    "unknown column": (cases({"rate": "beta * target.heard"}), PAIR, "[model] rate: ...Did you mean 'herd'"),
    "no prior": (cases({"rate": "bta / N"}), PAIR, "[model] rate: `bta` has no prior...[priors] has 'beta'"),
    "unused prior": (cases(priors=TWO), PAIR, "[priors] power: no formula uses"),
    "reserved name": (cases(priors=TWO | {"N": "Flat()"}), PAIR, "[priors] N: the name `N` already"),
    "unknown in derived": (cases(derived={"R": "betta"}), PAIR, "[derived] R: ...Did you mean 'beta'"),
    "no coordinates": (cases({"rate": "beta * distance"}), "removed\n0\n", "needs coordinates"),
    "blank covariate": (
        cases({"rate": "beta * target.herd"}),
        PAIR + "c,2,2,,pigs,\n",
        "row 4, column 'herd' is blank",
    ),
    "text for a number": (cases({"rate": "beta * target.kind"}), PAIR, "row 2, column 'kind': 'sheep' is not a number"),
    "missing category": (cases({"rate": "by(target.kind, {'sheep': beta})"}), PAIR, "no key for 'cattle', in ...row 3"),
    "misspelt category": (cases(where="kind == 'shep'"), PAIR, "[data] where: ...Did you mean 'sheep'"),
    "no row selected": (cases(where="herd > 9"), PAIR, "selects none"),
    "unlisted covariates": (
        cases({"rate": "beta * target.herd"}, population=9),
        PAIR,
        "`population` adds have no value",
    ),
    "small population": (cases(population=1), PAIR, "fewer than the 2 rows"),
    "repeated id": (cases(), PAIR + "a,2,2,1,pigs,\n", "row 4 has the id 'a', as row 2"),
    "ragged row": (cases(), PAIR + "c,2,2,1,5,pigs,3\n", "row 4 has 7 cells"),
    "open quotation": (cases(), PAIR + 'c,2,2,1,"pigs,3\n', "quotation marks"),
    "empty file": (cases(), "", "is empty"),
    "no removals": (cases(), "id,day\n1,0\n", "no column 'removed'...removed = "),
    "no case": (cases(), "id,removed\n1,\n", "has no case"),
    "not a time": (cases(), "id,removed\n1,0\n2,soon\n", "row 3, column 'removed': 'soon' is not a time"),
    "no such day": (cases(), "id,removed\n1,2021-02-30\n", "row 2, ...not a date in the calendar"),
    "mixed dates": (cases(), "id,removed\n1,2017-04-02\n2,05-04-2017\n", "row 3, ...Write all one way"),
    "ambiguous dates": (cases(), "id,removed\n1,03/04/2021\n", "03 April 2021 or 04 March 2021...date_order"),
    "date for numbers": (
        cases(observed_until="2021-03-01"),
        PAIR,
        "[data] observed_until: the times in the data are numbers",
    ),
    "out of order": (cases(), "id,notified,removed\n1,0,1\n2,3,2\n", "row 3: removed at 2, before notified at 3"),
    "never notified": (
        cases(),
        "id,notified,removed\n1,0,1\n2,,2\n",
        "id '2' ...row 3) was removed but never notified",
    ),
    "never removed": (cases(), "id,notified,removed\n1,0,1\n2,1,\n", "id '2' ...set observed_until"),
    "culled and detected": (cases(), "id,culled,removed\n1,1,1\n", "id '1' ...both culled and detected"),
    "no period": (cases({"infectious_period": None}), PAIR, "id 'a' ...infectious_period = "),
    "impossible period": (cases(FIXED), "id,infectious,removed\n1,0,3\n", "id '1' ...infectious for 3"),
    "no notifications": (
        cases({"after_notification": 0.5}),
        PAIR,
        "[model] after_notification: ...no times of notification",
    ),
    "unknown index": (cases(index_case="z"), PAIR, "[data] index_case: no row has the id 'z'"),
    "background without a start": (cases({"background": 0.1}), PAIR, "Add observed_from"),
    "start without a background": (cases(observed_from=0), PAIR, "[data] observed_from: this is only for"),
    "no edge list": (cases({"rate": "beta * contact"}), PAIR, "needs an edge list"),
    "unknown change point": (cases({"rate": "1 + (time > beta)"}), PAIR, "stated time, not a parameter"),
    "probability in continuous time": (cases({"rate": None, "probability": "beta"}), PAIR, 'add time = "discrete"'),
    "rate and probability": (cases(DAILY | {"probability": "beta"}), PAIR, "Keep one of"),
    "part of a day": (cases(DAILY), PAIR + "c,2,2,1,pigs,2.5\n", "row 4, column 'removed': 2.5 is not a whole day"),
    "smooth period": (cases({"time": "discrete"}), PAIR, "[model] infectious_period: ...whole days"),
    "period of no days": (cases(DAILY | {"infectious_period": "Poisson(mean=beta)"}), PAIR, "at least 1 day"),
    "same day": (cases(DAILY | FIXED), "id,removed\n1,0\n2,0\n", "nothing could have infected"),
    "same place": (
        cases({"rate": "beta * distance**-power"}, TWO),
        PAIR + "c,1,0,1,pigs,\n",
        "id 'b' ...id 'c' ...same place...(1 + distance)**-power",
    ),
    "impossible gap": (
        cases(FIXED),
        "id,removed\n1,0\n2,1\n3,200\n",
        "nothing could have infected id '3' ...`background`",
    ),
    "tied first onsets": (cases(), "id,infectious,removed\n1,0,2\n2,0,3\n", "nothing could have infected id '2'"),
    "wrong index": (
        cases(index_case=2),
        "id,infectious,removed\n1,0,2\n2,1,3\n",
        "could have infected id '1'...index_case",
    ),
    "separate groups": (cases({"rate": "beta * same(kind)"}), PAIR, "nothing could have infected...rate above 0"),
    "always negative": (
        cases({"rate": "beta * (6 - target.herd)"}),
        PAIR.replace("1\n", "\n"),
        "not negative for every pair",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name, tmp_path):
    model, text, message = REFUSED[name]
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(epinfer.InputError) as caught:
        epinfer.fit(model, tmp_path / "list.csv", seed=1)
    for part in message.split("..."):
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "centered"}, "Did you mean 'centred'"),
        ({"method": "ml"}, "some cases have no `infectious` time"),
        ({"method": "smc-hazard"}, "not a method for this model"),
        ({"particles": 500}, "--particles has no effect on --method auto"),
        ({"method": "smc", "duplicates": 2}, "--duplicates has no effect"),
        ({"chains": 0}, "--chains is 0"),
        ({"share": 1.5}, "--share is 1.5"),
        ({"seed": -1}, "--seed is -1"),
        ({"max_time": 0}, "--max-time is 0"),
        ({"until": "tomorrow"}, "--until: 'tomorrow' is not a time"),
        ({"until": -5}, "no case by -5"),
    ],
)
def test_refused_options(options, message):
    with pytest.raises(epinfer.InputError, match=message):
        epinfer.fit(cases(), SMALL, **options)


def edges(*pairs, **columns):
    return pd.DataFrame(map(list, pairs), columns=["source", "target"]).assign(**columns)


@pytest.mark.parametrize(
    ("contacts", "message"),
    [
        (edges("ab", "yz"), "no id 'y', 'z'"),
        (edges("ab", "ba", weight=[1, 2]), "another weight than row 0"),
        (edges("ab", weight=-1), "column 'weight'"),
        (edges("ab", "bc", "de"), "nothing could have infected id 'd'"),
    ],
)
def test_refused_contacts(contacts, message):
    with pytest.raises(epinfer.InputError, match=message):
        epinfer.check(cases({"rate": "beta * contact"}), {"file": SMALL, "contacts": contacts})


@pytest.mark.parametrize(
    ("removed", "period", "priors"),
    [
        ([0], "Gamma(shape=4, mean=2)", {}),
        ([7, 7, 7, 7], "Gamma(shape=4, mean=2)", {}),
        ([0, 1, 200], "Gamma(shape=4, mean=2)", {}),
        ([0, 2, 4], "Fixed(2)", {}),
        ([0, 1, 9, 9.5], "Fixed(days)", {"days": "Exponential(mean=3)"}),
        ([0, 2.9, 5.8, 8.7], "Uniform(1, 3)", {}),
        ([0, 0, 0], "Gamma(shape=0.1, mean=1)", {}),
        ([0, 3, 4, 9], "1 + Poisson(mean=1)", {}),
        ([0, 3, 4, 9, 11], "Gamma(shape=2, rate=gamma)", {"gamma": "Gamma(shape=1, rate=0.001)"}),
    ],
)
def test_awkward_outbreaks_find_a_start_and_converge(removed, period, priors):
    model = cases({"infectious_period": period}, {"beta": "Gamma(shape=2, rate=2)"} | priors, population=20)
    assert epinfer.fit(model, pd.DataFrame({"removed": removed}), seed=1).converged


def test_an_occult_can_be_the_only_link_between_cases():
    people = pd.DataFrame({"id": list("abc"), "removed": [0, None, 1]})
    tables = {"file": people, "contacts": edges("ab", "bc")}
    result = epinfer.fit(cases({"rate": "beta * contact"}, observed_until=1.5), tables, seed=1)
    assert result.individuals.iloc[0][["id", "p_occult"]].tolist() == ["b", 1.0]


def test_the_scale_of_a_prior_does_not_matter():
    def fitted(small, large):
        model = {"rate": f"beta / {small} / N", "infectious_period": f"Exponential(rate=gamma / {large})"}
        priors = {"beta": f"Gamma(shape=2, mean={small})", "gamma": f"Gamma(shape=2, mean={large})"}
        result = epinfer.fit(cases(model, priors, population=20), SMALL, seed=1)
        for name, scale in ("beta", small), ("gamma", large):
            result.summary.loc[name, ["mean", "sd"]] /= scale
        return result

    assert_agree(fitted(1e-13, 1e9), fitted(1, 1))
