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
}
EXPONENTIAL, ERLANG, GEOMETRIC = "Exponential(mean=length)", "Gamma(shape=2, mean=wait)", "1 + Geometric(p=leave)"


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


def tiny(stages, sizes=(3,), *, seen=None, tests=None, start=0, end=6, discrete=False, **formulas):
    """`seen` and `tests` are as in a model file, less their columns. A test has `times`, with None for the end.

    Everyone has the columns `risk` (0 or 1) and `x`. With `contact` in the rate, each group is a directed ring.
    """
    group, place = np.repeat(np.arange(len(sizes)), sizes), np.concatenate([np.arange(size) for size in sizes])
    people = pd.DataFrame({"id": [f"p{at}" for at in range(len(group))], "home": group, "risk": place % 2, "x": place})
    keys = {"group": "home" if len(sizes) > 1 else None, "observed_from": start, "observed_until": end}
    model = {
        "study": "cases",
        "data": {key: value for key, value in keys.items() if value is not None},
        "model": {"rate": "beta / N", "time": "discrete" if discrete else "continuous"} | formulas,
        "stages": stages,
    }
    for stage, own in (seen or {}).items():
        people[f"entered_{stage}"] = np.where((place == 0) & (start is None), 3.0, np.nan)
        model.setdefault("seen", {})[stage] = own | {"time": f"entered_{stage}"}
    for name, own in (tests or {}).items():
        times, own = own["times"], {key: value for key, value in own.items() if key != "times"}
        own["result"] = [f"{name}_result{at}" for at in range(len(times))]
        people[own["result"]] = 0
        if times != [None]:
            own["time"] = [f"{name}_time{at}" for at in range(len(times))]
            people[own["time"]] = times
        model.setdefault("tests", {})[name] = own
    data = {"file": people}
    if "contact" in model["model"]["rate"]:
        following = np.arange(len(group)) - place + (place + 1) % np.array(sizes)[group]
        ends = {"source": people["id"], "target": people["id"].to_numpy()[following]}
        data["contacts"] = pd.DataFrame(ends | {"weight": 1.0 + place % 2})
        model["data"]["directed"] = True
    words = re.findall(r"\w+(?![\w=]|':)", repr(model))
    return Tiny(model | {"priors": {name: prior for name, prior in PRIORS.items() if name in words}}, data)


def stage(period=None, next=None, infectiousness=None, **others):
    keys = {"period": period, "next": next, "infectiousness": infectiousness} | others
    return {key: value for key, value in keys.items() if value is not None}


def swabs(times, *stages, otherwise="stray"):
    return {"times": times, "positive": dict.fromkeys(stages, "sensitivity"), "otherwise": otherwise}


NAMED = {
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
def tiny_models(draw, discrete=None):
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
    costly = start == "index" and (end is not None or "time" in formulas["rate"])
    sizes = draw(st.lists(st.integers(2, 5), min_size=1, max_size=1 if costly else 2))
    start = None if start == "index" else 0
    return tiny(stages, sizes, seen=seen, tests=tests, start=start, end=end, discrete=discrete, **formulas)


def _following(own):
    following = own.get("next", [])
    return [following] if isinstance(following, str) else list(following)
