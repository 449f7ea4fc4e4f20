"""The result of comparing models: its tables, its printed form and its plot."""

import io
from dataclasses import dataclass
from typing import TYPE_CHECKING

from epinfer.reports.display import printable
from epinfer.rounding import significant

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

TITLES = {"log_evidence": "log evidence", "bayes_factor": "Bayes factor", "probability": "probability"}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` returns. Printing it gives what the command prints."""

    table: "pd.DataFrame"
    """By model: its evidence, its Bayes factor against the best, and its probability, each with an error."""
    by_day: "pd.DataFrame | None"
    """The same for each time that all the runs were fitted to, if there are several."""
    sensitivity: "pd.DataFrame | None"
    """The probabilities, by how many times as wide the priors are of the parameters that some model lacks."""
    warnings: list[str]

    def __repr__(self) -> str:
        table = self.table
        errors = dict(table.items()) | {"bayes_factor_se": table["bayes_factor"] * table["log_bayes_factor_se"]}
        shown = table[[]].rename_axis(None)
        for column, title in ((column, title) for column, title in TITLES.items() if column in table):
            values = [f"{value:.3f}" if column == "log_evidence" else significant(value, 3) for value in table[column]]
            if column == "probability":
                values = [">0.999" if value >= 0.9995 else significant(value, 3) for value in table[column]]
            shown[title] = [
                f"{value} +/- {error:.2g}" for value, error in zip(values, errors[f"{column}_se"], strict=True)
            ]
        parts = [
            shown.to_string()
            + "\nBayes factors are against the best. The models are taken as equally likely beforehand."
        ]
        if self.by_day is not None:
            days = self.by_day.pivot(index="time", columns="model", values="probability")[table.index]
            parts.append(
                "Probabilities day by day\n"
                + days.rename_axis(index=None, columns=None).to_string(float_format=_probability)
            )
        if self.sensitivity is not None:
            widths = self.sensitivity.rename(index="{:g} times as wide".format).rename_axis(index=None, columns=None)
            title = f"Probabilities with other priors for {', '.join(self.sensitivity.attrs['parameters'])}"
            parts.append(f"{title}\n{widths.to_string(float_format=_probability, na_rep='-')}")
        return printable("\n\n".join([*parts, *(f"Warning: {warning}" for warning in self.warnings)]))

    def plot(self) -> "Figure":
        """The probabilities with 95% Monte Carlo intervals, and beside them any day by day."""
        from epinfer.reports.canvas import COLOURS, Plot

        figure = Plot(figsize=(6 if self.by_day is None else 11, 3.6), layout="constrained")
        bars, *days = figure.subplots(1, 1 + (self.by_day is not None), squeeze=False)[0]
        names = [str(name).replace("$", r"\$") for name in self.table.index]
        colours = [COLOURS[at % len(COLOURS)] for at in range(len(names))]
        bars.barh(names, self.table["probability"], xerr=1.96 * self.table["probability_se"], color=colours, height=0.6)
        bars.set(xlim=(0, 1), xlabel="Posterior probability")
        bars.invert_yaxis()
        for axes in days if self.by_day is not None else []:
            assert self.by_day is not None
            for model, colour in zip(self.table.index, colours, strict=True):
                rows = self.by_day[self.by_day["model"] == model]
                axes.errorbar(
                    rows["time"], rows["probability"], 1.96 * rows["probability_se"].fillna(0), marker="o", color=colour
                )
            axes.set(ylim=(-0.02, 1.02), xlabel="Data up to", ylabel="Posterior probability")
            axes.tick_params(axis="x", labelrotation=30)
            axes.legend(axes.containers, names, frameon=False)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
        return figure


def _probability(value: float) -> str:
    if value < 0.0005:
        return "<0.001"
    return ">0.999" if value >= 0.9995 else f"{value:.3f}"


def files_of(comparison: Comparison) -> dict[str, bytes | None]:
    """By name, with None for a table that this comparison lacks."""
    from epinfer.tables.guards import guarded_csv

    comparison.plot().savefig(picture := io.BytesIO(), format="png", dpi=150)
    tables = {"comparison": comparison.table, "sensitivity": comparison.sensitivity, "by-day": comparison.by_day}
    texts = {
        f"{name}.csv": None
        if table is None
        else guarded_csv(table.reset_index(drop=name == "by-day", allow_duplicates=True))
        for name, table in tables.items()
    }
    return texts | {"comparison.png": picture.getvalue()}
