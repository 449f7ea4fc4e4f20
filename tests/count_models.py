"""Tiny models of counts, which between them use every feature. Each is read both by epinfer and by `plain_counts`."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from plain_counts import Plain

from epinfer.studies import open_study

TOWNS = pd.DataFrame({"town": ["up", "down"], "size": [3, 2], "seeds": [1, 0], "frail": [1.0, 1.8]})
AGES = pd.DataFrame({"town": ["up", "up", "down"], "size": [2, 1, 2], "seeds": [1, 0, 0], "frail": [0.7, 2.0, 1.2]})
TERMS = pd.DataFrame({"time": [0, 1, 3], "open": [1.0, 0.2, 1.7]})
VALUES = {"beta": 1.6, "days": 1.4, "rho": 0.7, "k": 2.5, "noise": 0.8}
MIXING = "beta * (same(town) + 0.4 * (1 - same(town)) * source.frail) / target.size"
POISSON = "Poisson(mean=rho * count)"
BINOMIAL = "Binomial(n=count, p=rho)"
SPREAD = "NegativeBinomial(mean=rho * count, size=k)"


@dataclass(frozen=True)
class Tiny:
    """Each section of `counts` also has its times `at`, and may name those that are `blank`."""

    stages: dict
    counts: dict
    model: dict = field(default_factory=dict)
    people: int | pd.DataFrame = 5
    data: dict = field(default_factory=dict)
    calendar: pd.DataFrame | None = None
    effects: dict = field(default_factory=dict)
    summable: bool = True  # by `Exact`
    runs: int = 20_000  # of the plain simulator, for the likelihood of one that is not
    recorded: list | None = None  # the values of the rows, where they are not to be drawn from the model

    @property
    def values(self):
        text = repr([self.stages, self.counts, self.model, self.effects, "beta"])
        return {name: value for name, value in VALUES.items() if name in re.findall(r"\w+", text)}

    @property
    def file(self):
        data = {"population": self.people} if isinstance(self.people, int) else {}
        counts = {
            name: {key: given for key, given in keys.items() if key not in ("at", "blank")}
            for name, keys in self.counts.items()
        }
        return {
            "study": "counts",
            "data": {"observed_from": 0} | data | self.data,
            "model": {"rate": "beta / N"} | self.model,
            "stages": self.stages,
            "counts": counts,
            "priors": {name: "Beta(2, 2)" if name == "rho" else "Gamma(shape=2, mean=1)" for name in self.values},
        } | ({"effects": self.effects} if self.effects else {})

    def plain(self, values=None):
        times = {name: keys["at"] for name, keys in self.counts.items()}
        kinds = None if isinstance(self.people, int) else self.people
        return Plain(self.file, values or self.values, times, kinds, self.calendar)

    def blanked(self, values):
        """The values, whose last axis is by row, with the blanks in them."""
        blank = [row.time in self.counts[row.section].get("blank", ()) for row in self.plain().rows]
        return np.where(blank, np.nan, values)

    def written(self, folder, values):
        """The model file, with its tables in the folder."""

        def path(name, table):
            table.to_csv(folder / f"{name}.csv", index=False)
            return str(folder / f"{name}.csv")

        file = self.file
        rows = pd.DataFrame(self.plain().rows).assign(value=pd.array(values, "Int64"))
        rows["time"] -= self.data.get("resolution", 0)
        for name, keys in file["counts"].items():
            own = rows[rows["section"] == name].rename(columns={"level": keys.get("by", "level")})
            own = own[["time", "value", keys["by"]] if "by" in keys else ["time", "value"]]
            keys |= {"file": path(name, own), "time": "time", "value": "value"}
        if not isinstance(self.people, int):
            file["data"]["file"] = path("kinds", self.people)
        if self.calendar is not None:
            file["data"]["calendar"] = path("calendar", self.calendar)
        return file

    def counted(self, folder, values):
        return open_study(self.written(folder, values), None, None)[1].counted


def ill(period, **keys):
    return {"period": period, "infectiousness": 1, "initial_count": 1} | keys


def spreading(period, **keys):
    """With nobody in it for certain at the start."""
    return {"period": period, "infectiousness": 1} | keys


def entering(stage, at, law=None, **keys):
    return {"entering": stage, "at": at} | ({"law": law} if law else {}) | keys


def inside(stages, at, law=None, **keys):
    return {"in": stages, "at": at} | ({"law": law} if law else {}) | keys


EXPONENTIAL, ERLANG, GEOMETRIC = (
    "Exponential(mean=days)",
    "Gamma(shape=2, mean=days)",
    "1 + Geometric(p=1 / (1 + days))",
)
DAILY = {"time": "discrete"}
WALK = {"drift": {"law": "Normal(mean=0, sd=noise)", "every": 1}}

CONTINUOUS = {
    "exact entries, uneven and with a blank": Tiny(
        {"ill": ill(EXPONENTIAL)}, {"cases": entering("ill", [0.4, 1, 1.3, 3], blank=[1])}
    ),
    "two exact counts at once, from the start": Tiny(
        {"ill": ill(EXPONENTIAL)}, {"well": inside("susceptible", [0, 0.7, 2]), "sick": inside("ill", [0, 0.7, 2])}
    ),
    "Erlang stages that branch": Tiny(
        {
            "latent": {"period": "Gamma(shape=2, mean=0.5)", "next": {"ill": 0.6, "mild": 0.4}},
            "ill": ill(ERLANG),
            "mild": {"period": "Exponential(rate=1)", "infectiousness": 0.5},
        },
        {"cases": entering("ill", [1, 2.5], BINOMIAL), "sick": inside(["ill", "mild"], [1.5, 2.5])},
        people=4,
    ),
    "reinfection and background": Tiny(
        {"ill": spreading(EXPONENTIAL, initial_share=0.3, next={"susceptible": 0.7, "recovered": 0.3})},
        {"cases": entering("ill", [1, 2], SPREAD), "well": inside("susceptible", [0.5, 2])},
        {"background": 0.2},
        people=4,
    ),
    "shares, of which some are immune": Tiny(
        {"ill": spreading(EXPONENTIAL, initial_share=0.25), "immune": {"initial_share": "rho / 2"}},
        {"sick": inside("ill", [0, 1, 2]), "over": inside("recovered", [1, 2])},
        people=6,
    ),
    "towns that mix": Tiny(
        {"ill": ill("Exponential(mean=days * target.frail)", initial_count="target.seeds")},
        {"cases": entering("ill", {"up": [1, 2], "down": [0.6, 2]}, POISSON, by="town")},
        {"rate": MIXING},
        TOWNS,
    ),
    "exact counts that pool kinds": Tiny(
        {"ill": ill(EXPONENTIAL, initial_count="target.seeds")},
        {"cases": entering("ill", [0.5, 1.5], by="town"), "ends": entering("recovered", [2])},
        {"rate": MIXING + " * target.frail"},
        AGES,
    ),
    "time and a calendar": Tiny(
        {"ill": ill(ERLANG, infectiousness="calendar.open")},
        {"cases": entering("ill", [1, 2, 2.75], BINOMIAL)},
        {"rate": "beta * (1 + (time < 0.5)) / N", "background": "0.3 * (time >= 2.5)"},
        data={"resolution": 0.75},
        calendar=TERMS,
    ),
    "nobody ill until the background begins": Tiny(
        {"ill": spreading(EXPONENTIAL)}, {"cases": entering("ill", [1, 2, 3])}, {"background": "0.4 * (time >= 1.5)"}
    ),
    "a stage that is passed straight through": Tiny(
        {
            "exposed": {"period": "Fixed(0)", "next": {"ill": "rho", "recovered": "1 - rho"}},
            "ill": ill(EXPONENTIAL),
        },
        {"cases": entering("exposed", [1, 2]), "over": inside("recovered", [2])},
    ),
    "a relapse": Tiny(
        {
            "latent": {"period": "Exponential(mean=0.3)", "next": "ill"},
            "ill": ill("Exponential(mean=days / 2)", next={"resting": 0.6, "recovered": 0.4}),
            "resting": {"period": "Exponential(mean=0.5)", "next": "ill"},
        },
        {"cases": entering("ill", [1, 2])},
        people=3,
    ),
    "other laws": Tiny(
        {"ill": ill(EXPONENTIAL)},
        {
            "beds": inside("ill", [1, 2], "Normal(mean=count, sd=noise)"),
            "calls": entering("ill", [1.5], "1 + Poisson(mean=0.3 + count**2 / 3)"),
        },
    ),
    "a walk": Tiny(
        {"ill": ill(EXPONENTIAL)},
        {"cases": entering("ill", [0.7, 2, 3.2])},
        {"rate": "beta * exp(drift) / N", "background": "0.1 * exp(-drift)"},
        effects=WALK,
        summable=False,
    ),
    "Weibull": Tiny(
        {"ill": ill("Weibull(shape=2.5, scale=days)")},
        {"ends": entering("recovered", [1, 2, 3]), "cases": entering("ill", [1.5], POISSON)},
        summable=False,
    ),
    "Fixed, and ending as a row is taken": Tiny(
        {"latent": {"period": "Fixed(0.4)", "next": "ill"}, "ill": ill("Fixed(1.5)")},
        {"cases": entering("ill", [1, 2, 3]), "sick": inside("ill", [1.5])},
        summable=False,
    ),
    "shifted and other periods, with reinfection": Tiny(
        {
            "latent": {"period": "0.2 + Exponential(mean=0.3)", "next": "ill"},
            "ill": spreading("Gamma(shape=1.5, mean=days)", initial_share=0.3, next={"immune": 0.5, "bed": 0.5}),
            "bed": {"period": "LogNormal(mu=-0.5, sigma=0.5)"},
            "immune": {"period": "Uniform(0.1, 0.6)", "next": "susceptible"},
        },
        {"cases": entering("ill", [1, 3], BINOMIAL), "well": inside(["susceptible", "immune"], [2, 3])},
        people=4,
        summable=False,
    ),
    "Weibull in towns": Tiny(
        {"ill": ill("Weibull(shape=0.8, scale=days * target.frail)", initial_count="target.seeds")},
        {"sick": inside("ill", [1, 2], BINOMIAL, by="town")},
        {"rate": MIXING},
        TOWNS,
        summable=False,
    ),
    "a start that is passed straight through": Tiny(
        {"exposed": {"period": "Fixed(0)", "next": "ill", "initial_count": 2}, "ill": spreading(EXPONENTIAL)},
        {"cases": entering("ill", [1, 2]), "sick": inside("ill", [0, 2])},
    ),
    "a hundred": Tiny(
        {"latent": {"period": "Exponential(mean=0.3)", "next": "ill"}, "ill": ill(ERLANG, initial_count=10)},
        {"cases": entering("ill", [0.5, 1.5], BINOMIAL), "over": inside("recovered", [1.5], POISSON)},
        people=100,
        summable=False,
        runs=2000,
    ),
}
DISCRETE = {
    "daily exact entries, with a blank": Tiny(
        {"ill": ill(GEOMETRIC)}, {"cases": entering("ill", [1, 2, 3, 5], blank=[2])}, DAILY
    ),
    "daily exact counts at once": Tiny(
        {"ill": ill("1 + Poisson(mean=days)")},
        {"well": inside("susceptible", [0, 2, 4]), "sick": inside("ill", [0, 2, 4]), "cases": entering("ill", [1, 4])},
        DAILY,
    ),
    "daily latent stage": Tiny(
        {"latent": {"period": "1 + Geometric(p=0.6)", "next": "ill"}, "ill": ill(GEOMETRIC, initial_count=2)},
        {"cases": entering("ill", [1, 2, 3, 4, 5], SPREAD)},
        DAILY | {"rate": "beta * (1 - 0.6 * (time >= 2)) / N"},
    ),
    "daily periods of 0, branches and reinfection": Tiny(
        {
            "latent": {"period": "Geometric(p=0.6)", "next": {"ill": "rho", "mild": "1 - rho"}},
            "ill": spreading("Poisson(mean=days)", initial_share=0.4, next="susceptible"),
            "mild": {"period": "Fixed(0)"},
        },
        {
            "cases": entering("ill", [1, 3], BINOMIAL),
            "mild": entering("mild", [3]),
            "well": inside("susceptible", [0, 2]),
        },
        DAILY | {"background": 0.15},
        people=4,
    ),
    "daily profile": Tiny(
        {"ill": ill("DiscreteUniform(2, 4)", profile="Poisson(mean=1.2)", infectiousness=2.5)},
        {"cases": entering("ill", [1, 2, 4], POISSON), "over": inside("recovered", [4])},
        DAILY,
    ),
    "daily profile that never ends": Tiny(
        {"ill": {"profile": "1 + Geometric(p=0.5)", "infectiousness": 2, "initial_count": 1}},
        {"cases": entering("ill", [2, 3, 5])},
        DAILY,
    ),
    "daily fixed delay": Tiny(
        {"latent": {"period": "Fixed(2)", "next": "ill"}, "ill": ill("Fixed(3)")},
        {"cases": entering("ill", [3, 4, 6]), "sick": inside(["latent", "ill"], [5], BINOMIAL)},
        DAILY,
    ),
    "daily towns and a calendar": Tiny(
        {"ill": ill("1 + Geometric(p=0.5 / target.frail)", initial_count="target.seeds")},
        {"cases": entering("ill", {"up": [1, 4], "down": [2, 3, 4]}, BINOMIAL, by="town")},
        DAILY | {"rate": MIXING + " * calendar.open / 2", "background": "0.1 * target.frail * (time > 2)"},
        TOWNS,
        calendar=TERMS,
    ),
    "daily exact counts that pool kinds": Tiny(
        {
            "ill": spreading(GEOMETRIC, initial_share="0.2 * target.frail", next={"dead": 0.4, "recovered": 0.6}),
            "dead": {},
        },
        {"sick": inside("ill", [0, 2], by="town"), "deaths": entering("dead", [3])},
        DAILY | {"rate": MIXING + " / 2"},
        AGES,
    ),
    "daily walk, from a later day": Tiny(
        {"ill": ill("1 + NegativeBinomial(mean=days, size=2)")},
        {"cases": entering("ill", [11, 13, 14, 15])},
        DAILY | {"rate": "beta * exp(drift) / N / 2"},
        data={"observed_from": 10},
        effects={"drift": WALK["drift"] | {"every": 2}},
        summable=False,
    ),
    "daily shifts, and a law for each town": Tiny(
        {
            "latent": {"period": "2 + Geometric(p=0.7)", "next": "ill", "initial_count": "1 - target.seeds"},
            "ill": ill(GEOMETRIC, initial_count="target.seeds", profile="Geometric(p=0.4)", next="susceptible"),
        },
        {
            "cases": entering("ill", [3, 5], "Binomial(n=count, p=rho / target.frail)", by="town"),
            "well": entering("susceptible", [4]),
        },
        DAILY | {"rate": "2 * " + MIXING},
        TOWNS,
    ),
    "daily hundreds": Tiny(
        {
            "latent": {"period": "Poisson(mean=1)", "next": "ill", "initial_share": 0.15},
            "ill": spreading(GEOMETRIC),
        },
        {"cases": entering("ill", [2, 4], BINOMIAL), "well": inside("susceptible", [3], POISSON)},
        DAILY,
        people=300,
        summable=False,
        runs=5000,
    ),
    "daily hundreds, counted exactly": Tiny(
        {"ill": ill(GEOMETRIC, initial_count=40)},
        {"sick": inside("ill", [3])},
        DAILY,
        people=300,
        summable=False,
        runs=5000,
    ),
}
MODELS = CONTINUOUS | DISCRETE

# In each, one count is far beyond anything that the model is likely to give.
OUTLIERS = {
    "a burst": Tiny(
        {"ill": ill(EXPONENTIAL)},
        {"cases": entering("ill", [1, 1.2, 3], BINOMIAL)},
        people=16,
        model={"rate": "beta / N / 2"},
        recorded=[0, 7, 1],
    ),
    "a daily burst": Tiny(
        {"ill": ill(GEOMETRIC)},
        {"cases": entering("ill", [1, 2, 3])},
        DAILY | {"rate": "beta / N / 2"},
        people=16,
        recorded=[0, 13, 1],
    ),
}
