"""The result of a forecast."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from epinfer.errors import counted
from epinfer.reports.display import about, count_range, printable
from epinfer.rounding import chance, decimals

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

TITLES = {
    "averted": "cases averted",
    "culled": "culled",
    "vaccinated": "vaccinated",
    "infected": "new infections",
    "detected": "new detections",
}


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """What `forecast` returns. Printing it gives what the command prints."""

    table: "pd.DataFrame"
    """By scenario, time and quantity: the mean and quantiles of new_detected, total_detected and infectious, and
    for a model with stages of new_infections and each n_STAGE. For `counts` it also has each series, as
    counts.NAME or counts.NAME[LEVEL]."""
    outcomes: "pd.DataFrame"
    """By scenario, over all the days: how many are infected, detected, culled and vaccinated, and cases averted."""
    over: "pd.DataFrame"
    """By scenario and time, from now on: the probability that nobody is infected and not yet removed."""
    risks: "pd.DataFrame"
    """By scenario, for each individual not yet detected: the probabilities of being infected, detected and culled."""
    settings: dict[str, Any]
    """How it was made, with its notes and warnings. `assumed` has the notes on what changes with time."""

    @property
    def p_over(self) -> float:
        """The probability that the outbreak is over now."""
        return float(self.over["p_over"].iloc[0])

    def plot(self) -> "Figure":
        """The number detected, or infectious if no entry is recorded, as a fan with the median of each scenario."""
        from epinfer.reports.plots import fan

        return fan(self, None)

    def __repr__(self) -> str:
        table = comparison(self).to_string()
        closing = [*self.settings["notes"], *(f"Warning: {warning}" for warning in self.settings.get("warnings", []))]
        return printable("\n\n".join(["\n".join(sentences(self)), table, "\n".join(closing)]))


def sentences(forecast: Forecast) -> list[str]:
    settings, outcomes = forecast.settings, forecast.outcomes.set_index(["scenario", "quantity"])
    names, days = list(dict.fromkeys(forecast.outcomes["scenario"])), settings["days"]
    span = counted(days, "day") if settings["unit"] == "day" else f"{days:,} units of time"
    then = forecast.over["p_over"].iloc[days]
    expected = about(outcomes.loc[(names[0], "detected")], "more case") + " to be detected"
    if not settings.get("can_detect", True):
        expected = about(outcomes.loc[(names[0], "infected")], "more infection")
    found = [f"In the next {span}, with no new measures, expect {expected}."]
    found += settings.get("sentences", [])
    if settings["can_end"]:
        found.append(
            f"The chance that no infection is left is {chance(forecast.p_over)} now, and {chance(then)} by then."
        )
    for name in names[1:]:
        costs = {done: outcomes.loc[(name, done)] for done in ("culled", "vaccinated")}
        cost = " and ".join(f"{about(row, '')} {done}" for done, row in costs.items() if row["mean"])
        change = _change(outcomes.loc[(name, "averted")], settings.get("averted", "case"))
        found.append(f"{name!r} would {change}{cost and ', with '}{cost}.")
    return found


def _change(averted: Any, noun: str) -> str:
    """Other rows, such as those of a school that opens again, may add cases."""
    if averted["mean"] > -0.5:
        return f"avert {about(averted, noun)}"
    added = {"mean": -averted["mean"], "q2.5": 0 - averted["q97.5"], "q97.5": 0 - averted["q2.5"]}
    return f"add {about(added, noun)}"


def comparison(forecast: Forecast) -> "pd.DataFrame":
    """By scenario, as text: each mean with its 95% interval."""
    outcomes = forecast.outcomes
    used = outcomes.groupby("quantity")["mean"].transform(lambda means: means.any()) | (
        outcomes["quantity"] == "infected"
    )
    cells = [f"{decimals(row['mean'], 1)} ({count_range(row['q2.5'], row['q97.5'])})" for _, row in outcomes.iterrows()]
    table = outcomes.assign(cell=cells)[used].pivot(index="scenario", columns="quantity", values="cell")
    table = table.reindex(index=outcomes["scenario"].unique(), columns=[name for name in TITLES if name in table])
    titles = TITLES | {"averted": f"{forecast.settings.get('averted', 'case')}s averted"}
    return table.rename(columns=titles).rename_axis(index=None, columns=None)
