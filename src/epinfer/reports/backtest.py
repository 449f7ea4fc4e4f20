"""The result of a backtest: its tables and its printed form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from epinfer.errors import counted
from epinfer.reports.display import aligned, printable
from epinfer.rounding import percent, significant

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

ALL = "all"


class Wording(NamedTuple):
    baseline: str
    target: str  # the title of a column of them

    @property
    def model(self) -> str:
        """The name of the baseline among the quantiles."""
        return self.baseline.replace(" ", "-")

    @property
    def legend(self) -> str:
        return (
            "A score is the mean weighted interval score, in cases, and lower is better. The baseline forecasts the "
            f"{self.baseline}."
        )


def wording_of(by_row: bool) -> Wording:
    return Wording("same as last count", "Series") if by_row else Wording("same as last week", "Stage")


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """What `backtest` returns. Printing it gives what the command prints."""

    scores: "pd.DataFrame"
    """By date, target and horizon: what happened, the forecast's quantiles, and its scores beside the baseline's."""
    quantiles: "pd.DataFrame"
    """The 23 quantiles of each forecast, of the model and of the baseline, in the columns that scoringutils reads."""
    fits: "pd.DataFrame"
    """By date: whether the fit converged, its least ESS and greatest R-hat, its seconds and its warnings."""
    settings: Mapping[str, Any]
    """How it was made, with its notes."""
    warnings: list[str]
    _happened: "Mapping[str, pd.Series[int]]"  # by target and time: the count that ends then

    @property
    def _wording(self) -> Wording:
        return wording_of(self.settings["by_row"])

    @property
    def converged(self) -> bool:
        """Whether every date was reached, and its fit converged."""
        return len(self.fits) == self.settings["dates"] and bool(self.fits["converged"].all())

    @property
    def summary(self) -> "pd.DataFrame":
        """By target and horizon, and for `all` horizons: how many forecasts, the shares of them whose bands held what
        happened, the mean scores, and the ratio of those."""
        import pandas as pd

        groups = pd.concat([self.scores, self.scores.assign(horizon=ALL)]).groupby(["target", "horizon"], sort=False)
        table = groups[["in_50", "in_95", "wis", "baseline_wis"]].mean()
        table.insert(0, "forecasts", groups.size())
        table["ratio"] = table["wis"] / table["baseline_wis"]
        return table.loc[list(dict.fromkeys(self.scores["target"]))]

    def plot(self, target: str | None = None) -> "Figure":
        """The forecasts over what happened. By default it is of the first target."""
        from epinfer.errors import InputError, suggestion
        from epinfer.reports.backtest_plots import fans

        targets = list(self._happened)
        if target is not None and target not in targets:
            raise InputError(f"this backtest has no target {target!r}. {suggestion(str(target), targets)}")
        return fans(self, self._happened[target or targets[0]])

    def __repr__(self) -> str:
        closing = [self._wording.legend, effort(self), *self.settings["notes"]]
        closing += [f"Warning: {text}" for text in self.warnings]
        return printable("\n\n".join(["\n".join(sentences(self)), aligned(summary_cells(self)), "\n".join(closing)]))


def span(length: int, unit: str) -> str:
    return counted(length, "day") if unit == "day" else f"{counted(length, 'unit')} of time"


def counted_as(backtest: Backtest, target: str) -> str:
    if backtest.settings["by_row"]:
        return target
    return "cases detected" if target == "detected" else f"recorded entries into {target}"


def sentences(backtest: Backtest) -> list[str]:
    found = []
    for target, row in backtest.summary.xs(ALL, level="horizon").iterrows():
        verdict = "better than" if row["ratio"] < 1 else "worse than" if row["ratio"] > 1 else "as good as"
        what = counted_as(backtest, str(target))
        found.append(
            f"In {counted(int(row['forecasts']), 'forecast')} of {what}, the 50% band held "
            f"{percent(row['in_50'])} of the counts, and the 95% band {percent(row['in_95'])}. The score is "
            f"{significant(row['wis'], 3)}, which is {verdict} the {significant(row['baseline_wis'], 3)} of "
            f'"{backtest._wording.baseline}".'
        )
    return found


def summary_cells(backtest: Backtest) -> list[list[str]]:
    """A row of titles, and then one for each target and horizon."""
    settings, summary = backtest.settings, backtest.summary.reset_index()
    period, several = settings["period"], summary["target"].nunique() > 1
    title = "days ahead" if settings["unit"] == "day" else "time ahead"
    rows = [[title, "in 50%", "in 95%", "score", "baseline", "ratio", "forecasts"]]
    for _, row in summary.iterrows():
        label = horizon = row["horizon"]
        if horizon != ALL:
            label = f"{(horizon - 1) * period + 1} to {min(horizon * period, settings['days'])}"
        scores = [significant(row[name], 3) for name in ("wis", "baseline_wis")]
        ratio = significant(row["ratio"], 2) if row["baseline_wis"] else "-"
        shares = [percent(row[name]) for name in ("in_50", "in_95")]
        rows.append([f"{row['target']}: " * several + label, *shares, *scores, ratio, f"{row['forecasts']:,}"])
    return rows


def effort(backtest: Backtest) -> str:
    settings, fits = backtest.settings, backtest.fits
    return (
        f"Method {settings['method']}, seed {settings['seed']}: {counted(len(fits), 'fit')}, "
        f"{span(settings['every'], settings['unit'])} apart, of which {int(fits['converged'].sum())} converged, "
        f"{fits['seconds'].sum():.1f} s. Each forecast rests on {counted(settings['simulations'], 'simulation')}."
    )
