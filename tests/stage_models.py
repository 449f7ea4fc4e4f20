"""Tiny models with stages: some by name, which between them have every feature, and a strategy that draws more.

Their tables fix who there is, and who is tested when. `plain_stages.replicate` fills in what was seen. The priors are
proper and keep periods short, as its treatment of an index case needs.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from hypothesis import reject
from hypothesis import strategies as st

from epinfer import InputError
from epinfer.studies import open_study

PRIORS = {
    "beta": "Gamma(shape=4, rate=3)",
    "alpha": "Gamma(shape=4, rate=40)",
    "effect": "Normal(mean=0, sd=0.5)",
    "length": "Uniform(0.5, 2)",
    "wait": "Uniform(0.5, 1.5)",
    "shape": "Uniform(1, 3)",
    "leave": "Uniform(0.35, 0.8)",
    "branch": "Beta(3, 3)",
    "weak": "Uniform(0, 1)",
    "peak": "Uniform(0.5, 2)",
    "prevalence": "Uniform(0.1, 0.5)",
    "reported": "Beta(6, 2)",
    "lag": "Uniform(0.5, 2)",
    "sensitivity": "Beta(6, 2)",
    "stray": "Beta(2, 18)",
    "spread": "Gamma(shape=3, rate=5)",
    "drift": "Gamma(shape=3, rate=6)",
    "evenness": "Uniform(0.6, 3)",
}
EXPONENTIAL, ERLANG, GEOMETRIC = "Exponential(mean=length)", "Gamma(shape=2, mean=wait)", "1 + Geometric(p=leave)"

# In discrete time, the times of all these are rounded down.
STAYS = [(None, 4.2), (1.3, None), (-1, 2.6), (0.4, 3.1)]
MISSING = [(-3, -1), (9, 12)]  # stays that miss observation
SPELLS = [  # the members of each group take these in turn
    [{"from": 1.5, "to": 3.5, "ward": "B", "risk": 1}, {"from": 5.2, "to": 7.3, "risk": 1}],
    [{"from": 0.7, "to": 2.4, "risk": 0, "x": 3.5}, {"from": 2.1, "to": None, "ward": "B"}],
    [],
]
VISITS = [(0.5, 2.5, 1), (1.2, 3.4, 2), (3.1, 8, 1), (-2, 1.6, 0.5)]
MIXED_VISITS = [(None, None, 0.5), *VISITS]
CALENDAR = {"time": [-40, 1.4, 2.5, 4.5, 7], "open": [1, 0, 1, 1, 0], "season": [1, 1.6, 0.5, 1, 2]}


class Tiny(NamedTuple):
    model: dict
    data: dict[str, pd.DataFrame]

    def staged(self):
        return open_study(self.model, self.data, None, simulating=True)[1].model


def accepted(model):
    """Some drawn models are refused, as for a stage that infects for ever in an outbreak that is over."""
    try:
        return model.staged()
    except InputError:
        reject()


def tiny(stages, sizes=(3,), *, seen=None, tests=None, start=0, end=6, discrete=False, **others):
    """`seen` and `tests` are as in a model file, less their columns. A test has `times`, with None for the end.

    Everyone has the columns `risk` (0 or 1), `x`, `ward`, `room` (within a group) and `site` (across groups). With
    `contact` in the rate, each group is a directed ring. A formula may read `calendar.open` (0 or 1) and
    `calendar.season`. The `others` are the formulas of [model], and:

    | `stays`      | Pairs of `arrived` and `left`, which the members of each group take in turn |
    | `spells`     | The columns that change, as in SPELLS                                       |
    | `dates`      | Triples of `from`, `to` and `weight`, as in VISITS                          |
    | `effects`    | As in a model file                                                          |
    | `population` | With the unlisted                                                           |
    """
    stays, spells, dates, effects, population = (
        others.pop(key, None) for key in ("stays", "spells", "dates", "effects", "population")
    )
    group, place = np.repeat(np.arange(len(sizes)), sizes), np.concatenate([np.arange(size) for size in sizes])
    people = pd.DataFrame({"id": [f"p{at}" for at in range(len(group))], "home": group, "risk": place % 2, "x": place})
    people["ward"] = np.where(place % 3 == 2, "B", "A")
    people["room"] = [f"r{home}{at // 2}" for home, at in zip(group, place, strict=True)]
    people["site"] = [f"s{at % 2}" for at in place]
    keys = {"group": "home" if len(sizes) > 1 else None, "observed_from": start, "observed_until": end}
    model = {
        "study": "cases",
        "data": {key: value for key, value in (keys | {"population": population}).items() if value is not None},
        "model": {"rate": "beta / N", "time": "discrete" if discrete else "continuous"} | others,
        "stages": stages,
    } | ({"effects": effects} if effects else {})
    on_clock = np.floor if discrete else np.asarray
    arrived, left = on_clock(np.array(stays or [(None, None)], float))[place % len(stays or [None])].T
    if stays:
        people["arrived"], people["left"] = arrived, left
        model["data"] |= {"arrived": "arrived", "left": "left"}
    for stage, own in (seen or {}).items():
        people[f"entered_{stage}"] = np.where((place == 0) & (start is None), 3.0, np.nan)
        model.setdefault("seen", {})[stage] = own | {"time": f"entered_{stage}"}
    for name, own in (tests or {}).items():
        times, own = own["times"], {key: value for key, value in own.items() if key != "times"}
        own["result"] = [f"{name}_result{at}" for at in range(len(times))]
        for column, time in zip(own["result"], times, strict=True):
            time = (np.inf if end is None else end) if time is None else time
            people[column] = pd.Series(0, people.index).mask((time < arrived) | (time > left))
        if times != [None]:
            own["time"] = [f"{name}_time{at}" for at in range(len(times))]
            for column, result, time in zip(own["time"], own["result"], times, strict=True):
                people[column] = people[result] + time
        model.setdefault("tests", {})[name] = own
    data = {"file": people}
    if "contact" in model["model"]["rate"]:
        following = np.arange(len(group)) - place + (place + 1) % np.array(sizes)[group]
        ends = {"source": people["id"], "target": people["id"].to_numpy()[following]}
        ring = pd.DataFrame(ends | {"weight": 1.0 + place % 2})
        data["contacts"] = _dated(ring, dates, on_clock) if dates else ring
        model["data"]["directed"] = True
    if spells:
        rows = [{"id": people["id"][at]} | spell for at in people.index for spell in SPELLS[place[at] % len(SPELLS)]]
        table = pd.DataFrame(rows)[["id", "from", "to", *spells]].dropna(subset=spells, how="all")
        data["spells"] = table.assign(**{side: on_clock(table[side]) for side in ("from", "to")})
    if "calendar." in repr(model):
        columns = [name for name in CALENDAR if f"calendar.{name}" in repr(model)]
        data["calendar"] = pd.DataFrame(
            {"time": on_clock(CALENDAR["time"])} | {name: CALENDAR[name] for name in columns}
        )
    model["data"] |= {key: f"{key}.csv" for key in ("spells", "calendar") if key in data}
    words = re.findall(r"\w+(?![\w=]|':)", repr(model))
    return Tiny(model | {"priors": {name: prior for name, prior in PRIORS.items() if name in words}}, data)


def _dated(ring, dates, on_clock):
    """Each edge takes the next two of `dates`, and its reverse the one after."""
    back = ring.rename(columns={"source": "target", "target": "source"})
    table, turn = pd.concat([ring, ring, back], ignore_index=True), np.arange(len(ring))
    low, high, weight = np.array(dates, float)[np.concatenate([turn, turn + 1, turn + 2]) % len(dates)].T
    return table.assign(**{"from": on_clock(low), "to": on_clock(high), "weight": weight})


def stage(period=None, next=None, infectiousness=None, **others):
    keys = {"period": period, "next": next, "infectiousness": infectiousness} | others
    return {key: value for key, value in keys.items() if value is not None}


def swabs(times, *stages, otherwise="stray"):
    return {"times": times, "positive": dict.fromkeys(stages, "sensitivity"), "otherwise": otherwise}


STEADY = {
    "removals": tiny(
        {"ill": stage("Gamma(shape=shape, mean=length)", "gone", 1), "gone": stage()},
        (5,),
        seen={"gone": {}},
        start=None,
        end=None,
    ),
    "households": tiny(
        {
            "latent": stage(ERLANG, {"early": "1 - branch", "silent": "branch"}),
            "early": stage("Exponential(mean=1)", "ill", 1),
            "ill": stage(EXPONENTIAL, None, 1),
            "silent": stage("Gamma(shape=2, mean=2)", None, "weak"),
        },
        (2, 3),
        seen={"ill": {}},
        tests={"pcr": swabs([2.3, 5.1], "early", "ill", "silent"), "blood": swabs([None], "recovered", otherwise=0)},
        start=None,
        end=None,
    ),
    "late-reports": tiny(
        {"latent": stage("Fixed(0.7)", "ill"), "ill": stage("Weibull(shape=2, scale=length)", None, 1)},
        (4,),
        seen={"ill": {"share": "reported", "delay": "Exponential(mean=lag)"}},
        start=None,
        end=4,
        rate="beta / N * (1 - 0.6 * (time >= 2))",
    ),
    "profile": tiny(
        {
            "infectious": stage("Uniform(1, 3)", "ill", 2, profile="Gamma(shape=2, mean=peak)", initial_count=1),
            "ill": stage("Fixed(100)", None, "weak", profile="LogNormal(mu=0, sigma=0.5)"),
        },
        (4,),
        seen={"ill": {"share": 0.8}},
        end=None,
        rate="beta * exp(-abs(source.x - target.x) / 2) * exp(effect * target.risk) / 2",
    ),
    "carriage": tiny(
        {"carrier": stage(EXPONENTIAL, "susceptible", 1, initial_share="prevalence")},
        (3, 3),
        tests={"swab": swabs([0, 1.3, 3.1, 5.9], "carrier"), "sure": swabs([2.2], "carrier", otherwise=0)},
        background="alpha",
    ),
    "waning": tiny(
        {
            "ill": stage(ERLANG, {"immune": "branch", "susceptible": "1 - branch"}, 1, initial_share="prevalence"),
            "immune": stage("Exponential(mean=length * (1 + target.risk))", "susceptible", initial_share=0.2),
        },
        seen={"ill": {"share": "reported"}},
        tests={"blood": swabs([None], "immune")},
        end=4,
        background="alpha * (1 + 2 * (time < 2))",
    ),
    "relapse": tiny(
        {
            "ill": stage(EXPONENTIAL, {"dormant": "branch", "recovered": "1 - branch"}, 1, initial_count=1),
            "dormant": stage("0.2 + Gamma(shape=2, mean=wait)", "ill"),
        },
        (2, 3),
        seen={"ill": {"share": "reported"}, "recovered": {"share": 0.5}},
        rate="beta * contact / 2",
    ),
    "final-sizes": tiny(
        {"ill": stage("Fixed(1)", None, 1, initial_share="prevalence")},
        (5, 4),
        tests={"blood": {"times": [None], "positive": {"recovered": 1}}},
        end=None,
    ),
    "lifelong": tiny(
        {"hidden": stage(EXPONENTIAL, "visible", "weak"), "visible": stage(None, None, 0.5)},
        (5,),
        tests={"survey": {"times": [2.5, 5.5], "positive": {"visible": 1}}},
        background="alpha",
    ),
    "village": tiny(
        {"latent": stage(ERLANG, "ill", initial_count=2), "ill": stage(EXPONENTIAL, "susceptible", 1)},
        (12,),
        seen={"ill": {"share": 0.3}},
        end=4,
    ),
    "fixed-stay": tiny(
        {
            "ill": stage(EXPONENTIAL, {"admitted": "1 - branch", "dead": "branch"}, 1),
            "admitted": stage("Fixed(0.7)", {"dead": 0.6, "recovered": 0.4}, "weak"),
            "dead": stage(),
        },
        (4,),
        seen={"ill": {}, "dead": {}},
        start=None,
        end=None,
    ),
    "unknown-fixed": tiny(
        {"latent": stage("Fixed(wait)", "ill"), "ill": stage(EXPONENTIAL, "susceptible", 1, initial_share=0.3)},
        (4,),
        seen={"ill": {"share": 0.6}},
        tests={"swab": swabs([1.3, 3.1], "ill")},
        end=4,
        background="alpha",
    ),
    "episodes": tiny(
        {
            "early": stage("Exponential(mean=0.4)", "ill", 1, initial_share="prevalence"),
            "ill": stage("Exponential(mean=wait / 2)", "susceptible"),
        },
        (2,),
        seen={"early": {"share": 0.4}, "ill": {"share": 0.4}},
        end=4,
        background="8 * alpha",
    ),
    "deaths": tiny(
        {"ill": stage(EXPONENTIAL, {"susceptible": "1 - branch / 2", "dead": "branch / 2"}, 1), "dead": stage()},
        seen={"ill": {"share": "reported"}, "dead": {}},
        end=4,
        background="5 * alpha",
    ),
    "shedding": tiny(
        {
            "ill": stage(ERLANG, "shedding", 1, initial_share=0.2),
            "shedding": stage("Gamma(shape=shape, mean=length)", initial_share=0.1),
        },
        (3, 2),
        tests={"swab": swabs([0, 1.3, 2.2, 3.1], "ill", "shedding"), "blood": swabs([None], "recovered")},
        end=4,
        background="alpha",
    ),
    "relapse-or-reinfection": tiny(
        {
            "ill": stage(EXPONENTIAL, {"dormant": "branch", "susceptible": "1 - branch"}, 1, initial_count=1),
            "dormant": stage("Exponential(mean=wait)", "ill", initial_count=1),
        },
        seen={"ill": {"share": 0.6}},
        end=4,
        background="alpha",
    ),
    "daily-carriage": tiny(
        {"carrier": stage(GEOMETRIC, "susceptible", 1, initial_share="prevalence")},
        (3, 2),
        tests={"swab": swabs([0, 2, 3, 6], "carrier")},
        discrete=True,
        background="alpha",
    ),
    "daily-households": tiny(
        {
            "latent": stage("Poisson(mean=wait)", {"ill": "1 - branch", "silent": "branch"}),
            "ill": stage("1 + NegativeBinomial(mean=length, size=3)", None, 2, profile="Poisson(mean=peak)"),
            "silent": stage("Fixed(2)", None, "weak"),
        },
        (3, 2),
        seen={"ill": {"share": "reported"}},
        tests={"pcr": swabs([2, 5], "ill", "silent"), "blood": swabs([None], "recovered")},
        start=None,
        end=None,
        discrete=True,
    ),
    "daily-reports": tiny(
        {"latent": stage("DiscreteUniform(0, 2)", "ill"), "ill": stage(GEOMETRIC, "susceptible", "1 + target.risk")},
        (4,),
        seen={"ill": {"share": "reported", "delay": "Poisson(mean=lag)"}},
        start=None,
        end=5,
        discrete=True,
        rate="beta / N * (1 - 0.5 * (time >= 3))",
    ),
    "daily-zeros": tiny(
        {
            "latent": stage("Geometric(p=leave)", "ill", initial_count=1),
            "ill": stage("Geometric(p=0.4)", {"dormant": "branch", "susceptible": "1 - branch"}, 1),
            "dormant": stage("Fixed(1)", "ill", initial_count=1),
        },
        seen={"ill": {"share": "reported"}},
        tests={"swab": swabs([0, 3], "ill")},
        end=4,
        discrete=True,
        background="alpha",
    ),
}

SHEDDING = {"law": "Gamma(shape=evenness, mean=1)"}
NORMAL = {"law": "Normal(mean=0, sd=spread)"}
WALK = {"law": "Normal(mean=0, sd=drift)", "every": 2}
CHANGING = {
    "admissions": tiny(
        {"carrier": stage(EXPONENTIAL, "susceptible", 1, initial_share="prevalence * (1 + target.risk) / 2")},
        (6,),
        tests={"swab": swabs([0, 1.3, 3.1, 5.9], "carrier")},
        rate="beta * same(ward) * (1 - 0.7 * source.risk) / 2",
        background="alpha * (1 + target.risk)",
        stays=STAYS + MISSING,
        spells=["ward", "risk"],
    ),
    "cohorts": tiny(
        {
            "latent": stage(ERLANG, "ill", initial_count=2),
            "ill": stage("Gamma(shape=shape, mean=length)", None, 1),
        },
        (10,),
        seen={"ill": {"share": 0.4, "delay": "Exponential(mean=lag)"}},
        end=5,
        rate="2 * beta / N",
        stays=[*STAYS, MISSING[1]],
    ),
    "seasons": tiny(
        {
            "ill": stage(
                "Gamma(shape=2, mean=length * calendar.season)",
                {"dormant": "branch * (1 + target.risk) / 3", "susceptible": "1 - branch * (1 + target.risk) / 3"},
                "1 + target.risk",
                initial_share="prevalence * calendar.season",
            ),
            "dormant": stage("Exponential(mean=wait * (1 + target.risk))", "ill"),
        },
        (3, 2),
        seen={"ill": {"share": "reported * (1 - calendar.open / 2)", "delay": "Exponential(mean=1 + target.risk)"}},
        tests={"swab": {"times": [1.5, 2.5], "positive": {"ill": "sensitivity * (1 - target.risk / 3)"}}},
        end=4,
        rate="beta * exp(-abs(source.x - target.x) / calendar.season) / 2",
        background="2 * alpha * calendar.open",
        spells=["risk", "x"],
    ),
    "visits": tiny(
        {
            "infectious": stage("Uniform(1, 3)", "ill", 2, profile="Gamma(shape=2, mean=peak * (1 + target.risk))"),
            "ill": stage(EXPONENTIAL, None, "weak"),
        },
        (4,),
        seen={"ill": {}},
        start=None,
        end=5,
        rate="beta * contact * calendar.season / 2 + alpha",
        stays=[(None, 4.2), (1.3, None), (-1, 3.6), (None, None)],
        spells=["risk"],
        dates=MIXED_VISITS,
    ),
    "superspreading": tiny(
        {"latent": stage(ERLANG, "ill", initial_count=1), "ill": stage(EXPONENTIAL, None, 1)},
        (4,),
        seen={"ill": {"share": 0.4}},
        end=None,
        rate="beta * source.shedding / N",
        effects={"shedding": SHEDDING},
        population=8,
    ),
    "frailty": tiny(
        {"ill": stage(ERLANG, "susceptible", "target.shedding", initial_share="prevalence")},
        (3, 2),
        seen={"ill": {"share": "reported"}},
        end=4,
        rate="beta * exp(source.mixing + target.mixing) / N",
        background="2 * alpha * target.place",
        effects={
            "mixing": NORMAL,
            "place": {"law": "LogNormal(mu=0, sigma=drift)", "by": "site"},
            "shedding": {"law": "Uniform(0, 2)"},
        },
    ),
    "drifting": tiny(
        {
            "latent": stage(ERLANG, "ill"),
            "ill": stage(EXPONENTIAL, None, 1, profile="Exponential(mean=peak)", initial_share="prevalence"),
        },
        (4, 3),
        seen={"ill": {"share": "reported"}},
        rate="2 * beta * exp(walk + effect * target.risk) / N",
        background="alpha * exp(walk)",
        effects={"walk": WALK | {"every": 1.7}},
    ),
    "many-epochs": tiny(  # enough for the passes of `long_spans.py`
        {
            "ill": stage("Gamma(shape=2, mean=2 * length)", "carrier", 1, initial_share="prevalence"),
            "carrier": stage("Exponential(mean=3)", "susceptible", "weak"),
        },
        (5,),
        seen={"carrier": {"share": "reported"}},
        rate="exp(walk) * (beta * same(ward) / 4 + alpha + contact / 5)",
        background="alpha * exp(-walk) * (1 + target.risk)",
        stays=STAYS,
        spells=["ward"],
        dates=MIXED_VISITS,
        effects={"walk": {"law": "Normal(mean=0, sd=drift / 3)", "every": 0.15}},
    ),
    "wards": tiny(
        {"carrier": stage("Weibull(shape=2, scale=2 * length)", None, 1, initial_share="prevalence")},
        (5,),
        tests={"swab": swabs([1.3, 2.2, 4], "carrier")},
        end=5,
        rate="beta * same(ward) * target.hygiene * exp(-abs(source.x - target.x) * exp(reach) / 3) + contact / 5",
        background="alpha * target.hygiene",
        stays=STAYS,
        spells=["ward"],
        dates=VISITS,
        effects={"hygiene": SHEDDING | {"by": "ward"}, "reach": {"law": "Uniform(-drift, drift)", "every": 2}},
    ),
    "clusters": tiny(
        {"ill": stage("Gamma(shape=shape, mean=length)", "gone", 1), "gone": stage()},
        (3, 3),
        seen={"gone": {}},
        start=None,
        end=None,
        rate="beta * source.shedding * exp(target.crowding) / N",
        effects={"shedding": {"law": "Weibull(shape=1 + evenness, scale=1)"}, "crowding": NORMAL | {"by": "home"}},
    ),
    "daily-admissions": tiny(
        {"carrier": stage(GEOMETRIC, "susceptible", 1, initial_share="prevalence * (1 + target.risk) / 2")},
        (6, 2),
        tests={"swab": swabs([0, 1, 3, 6], "carrier")},
        discrete=True,
        rate="beta * same(ward) * (1 - 0.7 * source.risk) / 2",
        background="alpha * calendar.season",
        stays=[*STAYS, MISSING[0], (6, None)],
        spells=["ward", "risk"],
    ),
    "daily-school": tiny(
        {
            "latent": stage("Poisson(mean=wait * calendar.season)", "ill", initial_count=2),
            "ill": stage(
                "1 + Poisson(mean=length * (1 + target.risk) / 2)",
                {"recovered": "1 - branch * calendar.open", "susceptible": "branch * calendar.open"},
                2,
                profile="Poisson(mean=peak)",
            ),
        },
        (12,),
        seen={"ill": {"share": "0.2 + 0.3 * target.risk", "delay": "Poisson(mean=lag)"}},
        end=5,
        discrete=True,
        rate="2 * beta * (0.2 + calendar.open) * (1 - target.risk / 2) / N",
        stays=STAYS[:3],
        spells=["risk"],
    ),
    "daily-movements": tiny(
        {"latent": stage("Geometric(p=leave)", "ill"), "ill": stage("2 + Poisson(mean=wait)", None, 1)},
        (4,),
        seen={"recovered": {}},
        tests={"visit": swabs([3], "ill")},
        start=None,
        end=5,
        discrete=True,
        rate="beta * exp(-abs(source.x - target.x) / (1 + contact)) * source.shedding / 2",
        stays=[(None, None), (1, None), (-1, 3)],
        dates=MIXED_VISITS,
        effects={"shedding": SHEDDING},
    ),
    "daily-drift": tiny(
        {"ill": stage(GEOMETRIC, "susceptible", 1, initial_share="prevalence")},
        (4, 3),
        seen={"ill": {"share": 0.5}},
        end=5,
        discrete=True,
        rate="beta * exp(walk + source.mixing + target.mixing) * source.shedding / N",
        background="alpha * exp(target.mixing) * target.place",
        effects={
            "walk": WALK,
            "mixing": NORMAL | {"by": "room"},
            "place": {"law": "Beta(evenness, 1)", "by": "site"},
            "shedding": {"law": "LogNormal(mu=-spread ** 2 / 2, sigma=spread)"},
        },
    ),
}
NAMED = STEADY | CHANGING

RESULTS = {
    "households": {"entered_ill": [3, 5.5, 3, None, None], "pcr_result1": [0, 1, 0, 1, 0]},
    "carriage": {"swab_result1": [1, 0, 0, 1, 1, 0], "sure_result0": [1, 1, 0, 0, 1, 0]},
    "daily-reports": {"entered_ill": [1, 3, None, 4]},
}


def with_results(name):
    """A named model with some data in its table, for a whole fit."""
    model, data = NAMED[name]
    return model, data | {"file": data["file"].assign(**RESULTS[name])}


PERIODS = {
    False: [
        EXPONENTIAL,
        ERLANG,
        "Fixed(0.7)",
        "Gamma(shape=shape, mean=length)",
        "Gamma(shape=0.7, mean=1)",
        "Exponential(mean=wait * (1 + target.risk / 2))",
        "0.3 + Exponential(mean=wait)",
        "Weibull(shape=2, scale=length)",
        "LogNormal(mu=0, sigma=0.5)",
        "Uniform(0.5, 2)",
        "Normal(mean=wait, sd=0.7)",
    ],
    True: [
        GEOMETRIC,
        "Fixed(1)",
        "Fixed(2)",
        "1 + Poisson(mean=wait)",
        "1 + NegativeBinomial(mean=wait, size=2)",
        "1 + Poisson(mean=wait * (1 + target.risk) / 2)",
    ],
}
ZERO_DAYS = ["Geometric(p=leave)", "Poisson(mean=wait)", "DiscreteUniform(0, 2)"]
PROFILES = {False: ["Gamma(shape=2, mean=peak)", "Uniform(0, 2)"], True: ["Poisson(mean=peak)", "Geometric(p=0.5)"]}
DELAYS = {False: ["Exponential(mean=lag)", "Fixed(0.5)"], True: ["Poisson(mean=lag)", "Fixed(1)"]}
RATES = [
    "beta / N",
    "beta * exp(effect * target.risk) / N",
    "beta / (2 + abs(source.x - target.x))",
    "beta * contact / 2",
]


@st.composite
def graphs(draw, discrete, reinfects):
    """One to four stages. Each can be reached from the first, and has a way to the end of the course."""

    def one_in(count):
        return draw(st.integers(1, count)) == count

    names = ["first", "second", "third", "fourth"][: draw(st.integers(1, 4))]
    ends = ["susceptible", "recovered"] if reinfects else ["recovered"]
    source, stages, reached = draw(st.sampled_from(names)), {}, {"first"}
    for at, name in enumerate(names):
        later = names[at + 1 :]
        main = later[0] if later and later[0] not in reached else draw(st.sampled_from([*later, ends[0]]))
        others = [other for other in [*later, *ends, *names[:at] * one_in(3)] if other != main]
        following = main
        if others and one_in(2):
            other = draw(st.sampled_from(others))
            chance = "branch / 2" if other in names[:at] else draw(st.sampled_from(["branch", "0.2 + target.risk / 2"]))
            following = {main: f"1 - ({chance})", other: chance}
            reached.add(other)
        reached.add(main)
        period = draw(st.sampled_from(PERIODS[discrete] + ZERO_DAYS * discrete))
        stages[name] = stage(period, following)
        if not later and not reinfects and one_in(5):
            stages[name] = stage()
        if name == source or one_in(3):
            stages[name]["infectiousness"] = 1 if name == source else draw(st.sampled_from(["weak", "1 + target.risk"]))
            if one_in(4):
                stages[name]["profile"] = draw(st.sampled_from(PROFILES[discrete]))
    return stages


@st.composite
def changes(draw, formulas, can_walk):
    """The keys of `tiny` with some of the things that change with time, and of the unknown variation, added."""

    def pick(*options):
        return draw(st.sampled_from(options))

    def multiply(factor, keys=("rate", "background")):
        for key in found.keys() & set(keys):
            found[key] = f"({found[key]}) * {factor}"

    found, effects = dict(formulas), {}
    features = ["stays", "spells", "dates", "calendar", "personal", "levels", *["walk"] * can_walk]
    wanted = draw(st.sets(st.sampled_from(features), min_size=1, max_size=4))
    if "stays" in wanted:
        found["stays"] = pick(STAYS, STAYS[:2], [*STAYS[:3], *MISSING])
    if "spells" in wanted:
        found["spells"] = ["risk", "ward", "x"]
        multiply(pick("(0.5 + same(ward))", "(1.5 - source.risk)", "2 * same(ward)"), ["rate"])
    if "dates" in wanted:
        found["dates"] = pick(VISITS, MIXED_VISITS)
        found["rate"] += pick(" + contact / 3", " * sqrt(contact)", " * (contact == 0)", " / (1 + contact)")
    if "calendar" in wanted:
        multiply(pick("calendar.open", "calendar.season", "calendar.season ** target.risk"))
    if "personal" in wanted:
        effects["shedding"] = pick(SHEDDING, {"law": "Uniform(0, 2)"})
        multiply(pick("source.shedding", "source.shedding ** (1 - target.risk / 2)"), ["rate"])
    if "levels" in wanted:
        effects["mixing"] = NORMAL | pick({}, *({"by": column} for column in ("ward", "room", "site", "home")))
        multiply("exp(target.mixing)")
        multiply(pick("1", "exp(source.mixing)", "exp(-abs(source.mixing - target.mixing))"), ["rate"])
    if "walk" in wanted:
        effects["walk"] = WALK | {"every": pick(1, 2)}
        multiply(pick("exp(walk)", "exp(walk * target.risk)"), pick(["rate"], ["rate", "background"]))
    return found | {"effects": effects}


@st.composite
def tiny_models(draw, discrete=None, changing=False):
    def pick(*options):
        return draw(st.sampled_from(options))

    discrete = draw(st.booleans()) if discrete is None else discrete
    start, end = pick("share", "count", "index", "background"), pick(5, 3, None)
    if start == "background":
        end = end or 4
    stages = draw(graphs(discrete, reinfects=end is not None and draw(st.booleans())))
    formulas = {"rate": pick(*RATES) + pick("", "", " * (1 - 0.6 * (time >= 2))")}
    if start == "background" or (start != "index" and end is not None and draw(st.booleans())):
        formulas["background"] = pick("alpha", "alpha * (1 + target.risk)", "alpha * (1 + (time < 2))")
    if start in ("share", "count"):
        key, sizes = ("initial_share", ["prevalence", 0.2]) if start == "share" else ("initial_count", [1, 1])
        for name, size in zip(dict.fromkeys(["first", pick(*stages)]), sizes, strict=False):
            stages[name][key] = size
    reached = {name for own in stages.values() for name in _following(own)}
    visible = [*stages, *reached & {"recovered"}]
    seen, tests = {}, {}
    for name in draw(st.lists(st.sampled_from(visible), min_size=start == "index", max_size=2, unique=True)):
        seen[name] = {"share": pick(1, "reported", "0.9 - 0.4 * target.risk")}
        if end is not None and draw(st.booleans()):
            seen[name]["delay"] = pick(*DELAYS[discrete])
    for name in ["swab", "blood"][: draw(st.integers(not seen, 2))]:
        times = pick([None], [0, 2], [1, 2, 3]) if discrete else pick([None], [0, 1.9], [0.6, 1.7, 2.9])
        positive = draw(st.lists(st.sampled_from(visible), min_size=1, max_size=3, unique=True))
        tests[name] = swabs(times, *positive, otherwise=pick("stray", 0))
        if pick(False, False, True):
            tests[name]["positive"] = dict.fromkeys(positive, 1)
    # With an index case, `replicate` rejects most draws of each group unless nothing depends on the time.
    costly = start == "index" and (end is not None or "time" in formulas["rate"] or changing)
    sizes = draw(st.lists(st.integers(2, 5), min_size=1, max_size=1 if costly else 2))
    start = None if start == "index" else 0
    if changing:
        formulas = draw(changes(formulas, can_walk=start is not None and end is not None))
    return tiny(stages, sizes, seen=seen, tests=tests, start=start, end=end, discrete=discrete, **formulas)


def _following(own):
    following = own.get("next", [])
    return [following] if isinstance(following, str) else list(following)
