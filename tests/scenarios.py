"""Small models that between them use every feature of `cases`, each with its rates written again in plain NumPy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from plain_shorthand import Outbreak
from scipy import stats
from support import bound

from epinfer.studies.cases.history import History
from epinfer.studies.cases.simulation import outbreak_table

PEOPLE = pd.DataFrame(
    {
        "id": list("abcdefghi"),
        "x": [0, 0.1, 1, 1.15, 2, 0.5, 2.5, 1.5, 0.2],
        "y": [0, 0.05, 1, 1, 0.3, 2, 2, 1.6, 0],
        "herd": [1, 2, 1, 3, 2, 1, 1, 2, 1.5],
        "home": list("AABBCCCDD"),
        "removed": np.nan,
    }
)
EDGES = pd.DataFrame(
    {"source": list("aabcdeefghic"), "target": list("bccdefaghiab"), "weight": [1, 2, 1, 0.5, 1, 2, 1, 1, 1, 3, 1, 2]}
)
HERD = PEOPLE["herd"].to_numpy()
DISTANCE = np.hypot(*(np.subtract.outer(*[PEOPLE[axis].to_numpy()] * 2) for axis in "xy")) + np.eye(9)
SAME_HOME = np.equal.outer(*[PEOPLE["home"].to_numpy()] * 2)
CONTACT = EDGES.pivot(index="source", columns="target").fillna(0).to_numpy()
CALENDAR = pd.DataFrame({"time": [-50, 1, 2, 4], "season": [1, 0.4, 1.5, 0]})


@dataclass
class Scenario:
    model: dict
    priors: dict
    rate: Callable  # of the parameters and the time: by source and target
    period: Callable | None = None  # of the parameters: a law of scipy's, or None where it adds no factor
    latent: Callable | None = None
    background: Callable | None = None
    data: dict = field(default_factory=dict)
    columns: dict = field(default_factory=dict)
    changes: tuple = ()
    people: pd.DataFrame = field(default_factory=PEOPLE.copy)
    effects: dict = field(default_factory=dict)

    @property
    def discrete(self):
        return self.model.get("time") == "discrete"

    @property
    def file(self):
        return {"study": "cases", "data": self.data, "model": self.model, "priors": self.priors} | (
            {"effects": self.effects} if self.effects else {}
        )

    def tables(self, people):
        contacts = {"contacts": EDGES} if "contact" in self.model.get("rate", "") else {}
        return {"file": people} | contacts | ({"calendar": CALENDAR} if "calendar" in self.data else {})

    @cached_property
    def template(self):
        return bound(self.file, self.tables(self.people.assign(**self.columns)), simulating=True)

    def draw(self, rng):
        """Parameters and walks from the priors, an outbreak from the simulator, and the model bound to what was seen
        of it."""
        template = self.template
        while True:
            values = {name: float(law.draw(rng, 1)[0]) for name, law in template.parameters.free.items()}
            for walk in template.walks:
                values[walk.name] = np.cumsum([0, *walk.law.at(values).draw(rng, walk.stretches - 1)])
            if np.min(self.rate(values, 0.0)) >= 0:
                break
        outbreak = Outbreak(template, values, rng)
        outbreak.run()
        table = pd.DataFrame(outbreak_table(template, outbreak))
        model = bound(self.file, self.tables(table.iloc[:, :-3]))
        return values, model, true_history(model, outbreak, values, rng)


def true_history(model, outbreak, values, rng):
    """The simulator's times as a chain holds them. Periods that run past what it recorded are drawn from their laws."""
    roster, kind_of, (latent_law, period_law) = model.roster, model.population.kind_of, model.laws(values)
    rows = list(model.population.first_row[roster.first_case : roster.known])
    rows += [row for row in np.flatnonzero(outbreak.exposed <= model.lines.end) if row not in rows]
    rows = np.array(rows, dtype=int)
    onset, detected = outbreak.infectious[rows], outbreak.detected[rows]
    latent, period = onset - outbreak.exposed[rows], detected - onset
    if not model.has_background:
        latent[onset.argmin()] = latent_law.draw(rng, 1)[0]
    for at in np.flatnonzero(np.isinf(detected)):
        while not roster.horizon[kind_of[rows[at]]] < onset[at] + period[at] < np.inf:
            period[at] = period_law.draw(rng, 1)[0]
    for lengths, law in ((latent, latent_law), (period, period_law)):
        if law.support[0] == law.support[1]:
            lengths[:] = law.support[0]
    return History(kind_of[rows], onset - latent, latent, period)


def gamma(shape, mean):
    return stats.gamma(shape, scale=mean / shape)


def season(time):
    return CALENDAR["season"].to_numpy()[np.searchsorted(CALENDAR["time"].to_numpy()[1:], time, "right")]


def walked(path, time, every):
    return path[int(np.clip(time // every, 0, len(path) - 1))]


FIRST_ONSET = [0.0] + [np.nan] * 8
SCENARIOS = {
    "homogeneous": Scenario(
        {"rate": "beta / N", "infectious_period": "Gamma(shape=2, rate=gamma)"},
        {"beta": "Gamma(shape=3, rate=2)", "gamma": "Gamma(shape=4, rate=2)"},
        lambda p, t: np.full((9, 9), p["beta"] / 9),
        lambda p: gamma(2, 2 / p["gamma"]),
        data={"observed_until": 1.0},
    ),
    "close neighbours": Scenario(
        {"rate": "beta * distance**-power", "infectious_period": "Weibull(shape=k, scale=s)"},
        {
            "beta": "Uniform(0.1, 0.6)",
            "power": "Gamma(shape=20, mean=2)",
            "k": "1 + Exponential(mean=1)",
            "s": "LogNormal(mu=0, sigma=0.4)",
        },
        lambda p, t: p["beta"] * DISTANCE ** -p["power"],
        lambda p: stats.weibull_min(p["k"], scale=p["s"]),
    ),
    "seinr": Scenario(
        {
            "rate": "beta * source.herd**a * target.herd * exp(-distance)",
            "latent_period": "Gamma(shape=k, mean=m)",
            "infectious_period": "Gamma(shape=3, rate=gamma)",
            "after_notification": "kappa",
            "removal_delay": "Uniform(0, 1.5)",
        },
        {
            "beta": "Gamma(shape=3, mean=0.8)",
            "a": "Normal(mean=0.5, sd=0.5)",
            "k": "Gamma(shape=6, mean=2)",
            "m": "Gamma(shape=5, mean=0.5)",
            "gamma": "Gamma(shape=6, rate=2)",
            "kappa": "Beta(2, 2)",
        },
        lambda p, t: p["beta"] * np.outer(HERD ** p["a"], HERD) * np.exp(-DISTANCE),
        lambda p: gamma(3, 3 / p["gamma"]),
        lambda p: gamma(p["k"], p["m"]),
        data={"observed_until": 1.5},
        columns={"notified": np.nan},
    ),
    "homes and background": Scenario(
        {
            "rate": "home * same(home) + other * (1 + slope * target.herd)",
            "background": "epsilon * target.herd**c",
            "infectious_period": "0.2 + LogNormal(mu=mu, sigma=sigma)",
        },
        {
            "home": "Gamma(shape=3, mean=3)",
            "other": "Exponential(mean=0.1)",
            "slope": "Normal(mean=0, sd=0.4)",
            "epsilon": "Gamma(shape=2, mean=0.1)",
            "c": "DiscreteUniform(0, 1)",
            "mu": "Normal(mean=-0.3, sd=0.3)",
            "sigma": "Uniform(0.3, 0.8)",
        },
        lambda p, t: p["home"] * SAME_HOME + p["other"] * (1 + p["slope"] * HERD),
        lambda p: stats.lognorm(p["sigma"], 0.2, np.exp(p["mu"])),
        background=lambda p, t: p["epsilon"] * HERD ** p["c"],
        data={"observed_from": 0, "observed_until": 2.0},
        columns={"infectious": FIRST_ONSET},
    ),
    "network with a known index": Scenario(
        {"rate": "R * contact / days", "infectious_period": "Uniform(0.2, 2 * days)", "latent_period": "Fixed(wait)"},
        {"R": "Gamma(shape=4, mean=2)", "days": "0.3 + Gamma(shape=4, mean=0.7)", "wait": "Gamma(shape=3, mean=0.3)"},
        lambda p, t: p["R"] * CONTACT / p["days"],
        lambda p: stats.uniform(0.2, 2 * p["days"] - 0.2),
        data={"directed": True, "index_case": "a", "observed_until": 2.0},
        columns={"infectious": FIRST_ONSET},
    ),
    "culls and a change of rate": Scenario(
        {
            "rate": "beta * by(time >= 0.5, {0: 1, 1: cut}) * exp(-decay * distance)",
            "infectious_period": "Normal(mean=m, sd=0.6)",
        },
        {
            "beta": "Gamma(shape=4, mean=1.2)",
            "cut": "Beta(2, 2)",
            "decay": "Gamma(shape=4, mean=1)",
            "m": "Uniform(0.3, 1.5)",
        },
        lambda p, t: p["beta"] * (p["cut"] if t >= 0.5 else 1) * np.exp(-p["decay"] * DISTANCE),
        lambda p: stats.truncnorm(-p["m"] / 0.6, np.inf, p["m"], 0.6),
        data={"observed_until": 1.5},
        columns={"culled": [np.nan, 0.2, np.nan, 0.4, np.nan, 0.8, np.nan, 0.3, 3]},
        changes=(0.5,),
    ),
    "whole days": Scenario(
        {"rate": "beta / N", "infectious_period": "1 + Poisson(mean=m)", "latent_period": "Beta(a, 2)"},
        {"beta": "Gamma(shape=3, mean=1)", "m": "Gamma(shape=3, mean=1)", "a": "Gamma(shape=6, mean=2)"},
        lambda p, t: np.full((9, 9), p["beta"] / 9),
        lambda p: stats.poisson(p["m"], 1),
        lambda p: stats.beta(p["a"], 2),
        data={"observed_until": 2.5},
    ),
    "onsets seen": Scenario(
        {"rate": "beta * exp(-distance)", "latent_period": "Gamma(shape=2, mean=m)"},
        {"beta": "Gamma(shape=4, mean=1.5)", "m": "Gamma(shape=4, mean=0.6)"},
        lambda p, t: p["beta"] * np.exp(-DISTANCE),
        latent=lambda p: gamma(2, p["m"]),
        data={"observed_until": 1.5},
        columns={"infectious": [-1.0, 0.0] + [np.nan] * 7, "removed": [0.0, 1.5] + [np.nan] * 7},
    ),
    "daily farms": Scenario(
        {
            "time": "discrete",
            "rate": "beta * source.herd**a * target.herd**b * exp(-decay * distance) * (1 - 0.6 * (time >= 2))",
            "infectious_period": "1 + NegativeBinomial(mean=m, size=3)",
            "after_notification": "kappa",
            "removal_delay": "DiscreteUniform(0, 2)",
        },
        {"beta": "Gamma(shape=3, mean=0.5)", "a": "Exponential(mean=0.5)", "b": "Exponential(mean=0.5)"}
        | {"decay": "Gamma(shape=4, mean=1)", "m": "Gamma(shape=4, mean=1.5)", "kappa": "Uniform(0, 1)"},
        lambda p, t: (
            p["beta"]
            * np.outer(HERD ** p["a"], HERD ** p["b"])
            * np.exp(-p["decay"] * DISTANCE)
            * (0.4 if t >= 2 else 1)
        ),
        lambda p: stats.nbinom(3, 3 / (3 + p["m"]), 1),
        data={"observed_until": 4},
        columns={"notified": np.nan, "culled": [np.nan, 1, np.nan, 2, np.nan, 4, np.nan, np.nan, 9]},
        changes=(2,),
    ),
    "daily probability": Scenario(
        {
            "time": "discrete",
            "probability": "p * exp(-decay * distance)",
            "latent_period": "Poisson(mean=wait)",
            "infectious_period": "1 + Geometric(p=0.5)",
            "after_notification": "kappa",
            "removal_delay": "Fixed(2)",
        },
        {
            "p": "Beta(3, 3)",
            "decay": "Gamma(shape=4, mean=1)",
            "wait": "Gamma(shape=3, mean=0.7)",
            "kappa": "Beta(2, 2)",
        },
        lambda p, t: p["p"] * np.exp(-p["decay"] * DISTANCE),
        lambda p: stats.geom(0.5),
        lambda p: stats.poisson(p["wait"]),
        data={"observed_until": 3},
        columns={"notified": np.nan},
    ),
    "daily background": Scenario(
        {
            "time": "discrete",
            "rate": "beta / N",
            "background": "epsilon * (time < 2)",
            "infectious_period": "Fixed(days)",
        },
        {"beta": "Gamma(shape=3, mean=0.6)", "epsilon": "Gamma(shape=3, mean=0.1)", "days": "DiscreteUniform(2, 3)"},
        lambda p, t: np.full((9, 9), p["beta"] / 9),
        background=lambda p, t: p["epsilon"] * (t < 2),
        data={"observed_from": 0, "observed_until": 5},
        changes=(2,),
    ),
}

CHANGING = {
    "a drifting rate": Scenario(
        {"rate": "beta * exp(walk) / N", "infectious_period": "Gamma(shape=2, rate=gamma)"},
        {"beta": "Gamma(shape=3, rate=2)", "gamma": "Gamma(shape=4, rate=2)", "drift": "Gamma(shape=3, mean=0.5)"},
        lambda p, t: np.full((9, 9), p["beta"] * np.exp(walked(p["walk"], t, 0.5)) / 9),
        lambda p: gamma(2, 2 / p["gamma"]),
        data={"observed_until": 2.2},
        changes=(0.5, 1, 1.5, 2),
        effects={"walk": {"law": "Normal(mean=0, sd=drift)", "every": 0.5}},
    ),
    "a rate that drifts in small steps": Scenario(  # enough for the passes of `long_spans.py`
        {
            "rate": "beta * exp(walk - distance)",
            "background": "epsilon * exp(walk)",
            "infectious_period": "Gamma(shape=2, rate=gamma)",
        },
        {"beta": "Gamma(shape=3, rate=3)", "gamma": "Gamma(shape=4, rate=2)", "drift": "Gamma(shape=3, mean=0.15)"}
        | {"epsilon": "Gamma(shape=3, mean=0.1)"},
        lambda p, t: p["beta"] * np.exp(walked(p["walk"], t, 1 / 16) - DISTANCE),
        lambda p: gamma(2, 2 / p["gamma"]),
        background=lambda p, t: np.full(9, p["epsilon"] * np.exp(walked(p["walk"], t, 1 / 16))),
        data={"observed_from": 0, "observed_until": 2.2},
        changes=tuple(np.arange(1, 36) / 16),
        effects={"walk": {"law": "Normal(mean=0, sd=drift)", "every": 1 / 16}},
    ),
    "seasons and a drifting reach": Scenario(
        {
            "rate": "beta * calendar.season * exp(-exp(reach) * distance) * (1 - 0.5 * (time >= 1.5))",
            "background": "epsilon * target.herd**calendar.season",
            "latent_period": "Gamma(shape=2, mean=m)",
            "infectious_period": "Gamma(shape=3, rate=gamma)",
            "after_notification": "kappa",
            "removal_delay": "Uniform(0, 1.5)",
        },
        {"beta": "Gamma(shape=3, mean=1.2)", "epsilon": "Gamma(shape=3, mean=0.1)", "m": "Gamma(shape=5, mean=0.4)"}
        | {"gamma": "Gamma(shape=6, rate=2)", "kappa": "Beta(2, 2)", "drift": "Uniform(0.2, 1)"},
        lambda p, t: (
            p["beta"] * season(t) * np.exp(-np.exp(walked(p["reach"], t, 0.75)) * DISTANCE) * (0.5 if t >= 1.5 else 1)
        ),
        lambda p: gamma(3, 3 / p["gamma"]),
        lambda p: gamma(2, p["m"]),
        background=lambda p, t: p["epsilon"] * HERD ** season(t),
        data={"observed_from": 0, "observed_until": 2.5, "calendar": "calendar.csv"},
        columns={"notified": np.nan},
        changes=(0.75, 1, 1.5, 2, 2.25),
        effects={"reach": {"law": "Uniform(-drift, drift)", "every": 0.75}},
    ),
    "daily seasons and drift": Scenario(
        {
            "time": "discrete",
            "rate": "beta * calendar.season * exp(walk - decay * distance)",
            "background": "epsilon * exp(walk)",
            "infectious_period": "1 + Poisson(mean=m)",
        },
        {"beta": "Gamma(shape=3, mean=0.5)", "epsilon": "Gamma(shape=3, mean=0.06)", "m": "Gamma(shape=4, mean=1)"}
        | {"decay": "Gamma(shape=4, mean=1)", "drift": "Gamma(shape=3, mean=0.4)"},
        lambda p, t: p["beta"] * season(t) * np.exp(walked(p["walk"], t, 2) - p["decay"] * DISTANCE),
        lambda p: stats.poisson(p["m"], 1),
        background=lambda p, t: p["epsilon"] * np.exp(walked(p["walk"], t, 2)),
        data={"observed_from": 0, "observed_until": 6, "calendar": "calendar.csv"},
        changes=(1, 2, 4),
        effects={"walk": {"law": "Normal(mean=0, sd=drift)", "every": 2}},
    ),
}

# Enough cases, over enough time, for passes to skip the earlier ones. The first nine have the contacts.
CROWD = pd.DataFrame({"id": [*PEOPLE["id"], *range(91)], "x": np.arange(100) / 5, "y": 0, "herd": np.resize(HERD, 100)})
CROWD["removed"] = np.nan
ALONG = np.abs(np.subtract.outer(*[CROWD["x"].to_numpy()] * 2))
CROWDS = {
    "a crowd": Scenario(
        {
            "rate": "beta * target.herd**b * exp(-decay * distance) * (1 - 0.2 * (time >= 3)) + link * contact",
            "latent_period": "Gamma(shape=2, mean=0.2)",
            "infectious_period": "Gamma(shape=3, mean=m)",
            "after_notification": "kappa",
            "removal_delay": "Fixed(0.3)",
        },
        {"beta": "Uniform(0.6, 1)", "b": "Uniform(0, 1)", "decay": "Uniform(1.5, 2)", "link": "Uniform(0, 1)"}
        | {"m": "Uniform(0.8, 1)", "kappa": "Uniform(0, 1)"},
        lambda p, t: (
            p["beta"] * np.resize(HERD, 100) ** p["b"] * np.exp(-p["decay"] * ALONG) * (0.8 if t >= 3 else 1)
            + p["link"] * np.pad(CONTACT, (0, 91))
        ),
        lambda p: gamma(3, p["m"]),
        lambda p: gamma(2, 0.2),
        data={"observed_until": 6, "directed": True},
        columns={"notified": np.nan, "culled": np.where(np.arange(100) % 40 == 5, 0.5, np.nan)},
        changes=(3,),
        people=CROWD,
    ),
    "a daily crowd": Scenario(
        {"time": "discrete", "rate": "beta * exp(-decay * distance)", "infectious_period": "1 + Poisson(mean=m)"},
        {"beta": "Uniform(0.3, 0.6)", "decay": "Uniform(1.5, 2)", "m": "Uniform(0.5, 1)"},
        lambda p, t: p["beta"] * np.exp(-p["decay"] * ALONG),
        lambda p: stats.poisson(p["m"], 1),
        data={"observed_until": 14},
        people=CROWD,
    ),
}
