"""The files of a backtest: its tables, and one page that needs nothing else."""

import math
from typing import Any

import pandas as pd

from epinfer.reports.backtest import Backtest, counted_as, effort, sentences, summary_cells
from epinfer.reports.backtest_plots import scores_by_date
from epinfer.reports.display import count_range, number
from epinfer.reports.page import Picture, Sheet, compact, encoded, plain, templates
from epinfer.rounding import significant
from epinfer.tables.guards import guarded_csv

PAGE = "backtest.html"
FILES = ("scores.csv", "quantiles.csv", "hub.csv", "fits.csv", PAGE)


def files_of(backtest: Backtest) -> dict[str, bytes]:
    tables = backtest.scores, backtest.quantiles, _for_a_hub(backtest), backtest.fits
    return dict(zip(FILES, [*map(guarded_csv, tables), _page(backtest).encode()], strict=True))


def _for_a_hub(backtest: Backtest) -> pd.DataFrame:
    """The model's forecasts, as the hubverse lays out a model's output."""
    quantiles = backtest.quantiles
    table = quantiles[quantiles["model"] != backtest._wording.model].drop(columns=["model", "observed"])
    table.insert(len(table.columns) - 2, "output_type", "quantile")
    return table.rename(columns={"quantile_level": "output_type_id", "predicted": "value"})


def _page(backtest: Backtest) -> str:
    pictures = []
    for at, (target, scores) in enumerate(backtest.scores.groupby("target", sort=False)):
        caption = (
            "Each fan opens on the date of its forecast, and rests only on the data up to then. The dots are the "
            "counts that were scored."
        )
        if not backtest.settings["by_row"] and (scores["days"] < backtest.settings["period"]).any():
            caption += " The last, shorter period of a forecast is scaled up to the length of the others."
        what = counted_as(backtest, str(target))
        fans = Picture(f"Forecasts of {what}", caption, encoded(backtest.plot(str(target))))
        caption = "The mean over the horizons, by the date of the forecast. Lower is better."
        by_date = Picture(f"Scores for {what}", caption, encoded(scores_by_date(scores, backtest._wording.baseline)))
        pictures += [(f"forecasts-{at + 1}", fans), (f"scores-{at + 1}", by_date)]
    titles, *rows = summary_cells(backtest)
    fits = backtest.fits
    return (
        templates()
        .get_template("backtest.html")
        .render(
            settings=backtest.settings,
            warnings=backtest.warnings,
            sentences=sentences(backtest),
            pictures=pictures,
            summary=plain([[title.capitalize() for title in titles], *rows], backtest._wording.legend),
            forecasts=_forecasts(backtest.scores, backtest._wording.target),
            fits=_fits(fits),
            fit_warnings=[
                (_moment(date), text)
                for date, text in zip(fits["reference_date"], fits["warnings"], strict=True)
                if text
            ],
            effort=effort(backtest),
            model=compact(backtest.settings["model_text"]),
        )
    )


def _moment(time: Any) -> str:
    return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00") if isinstance(time, pd.Timestamp) else f"{time:.10g}"


def _forecasts(scores: pd.DataFrame, target: str) -> Sheet:
    several = scores["target"].nunique() > 1
    rows = [["From", *[target] * several, "Period to", "Seen", "Forecast", "Score", "Baseline's score"]]
    for _, row in scores.iterrows():
        rows.append(
            [
                _moment(row["reference_date"]),
                *[row["target"]] * several,
                _moment(row["target_end_date"]),
                significant(round(row["observed"], 2), 9) + "*" * (not row["in_95"]),
                f"{significant(round(row['q50'], 2), 9)} ({count_range(row['q2.5'], row['q97.5'])})",
                *(significant(row[name], 3) for name in ("wis", "baseline_wis")),
            ]
        )
    return plain(rows, "Medians, with 95% bands. A star marks a count outside its band.")


def _fits(fits: pd.DataFrame) -> Sheet:
    rows = [["Data up to", "Converged", "Least ESS", "Greatest R-hat", "Seconds"]]
    for _, row in fits.iterrows():
        diagnoses = [number(row[name], name) for name in ("ess", "r_hat")]
        state = "yes" if row["converged"] else "NO"
        rows.append([_moment(row["reference_date"]), state, *diagnoses, f"{math.ceil(row['seconds']):,}"])
    return plain(rows)
