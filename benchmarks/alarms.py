"""How often the warnings about data fire: on simulated outbreaks as they are, and with one mistake put in.

Run it as `python benchmarks/alarms.py [OUTBREAKS]`. It reads the tables and fits nothing.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import epinfer
from epinfer.studies import open_study

START = pd.Timestamp("2022-03-01")
PERIODS = ["Exponential(mean=5)", "Gamma(shape=4, mean=6)", "Gamma(shape=0.5, mean=5)", "LogNormal(mu=1.5, sigma=0.7)"]
Model = dict[str, Any]


def warned(model: Model, data: Any) -> bool:
    try:
        tables = open_study(model, data, None)[1].tables.values()
    except epinfer.InputError:
        return True
    return any(table.warnings for table in tables)


def as_dates(days: Any) -> Any:
    return START + pd.to_timedelta(np.floor(days), "D")


def people(rng: np.random.Generator) -> pd.DataFrame:
    """Some kilometres across: on a square, round one centre, or in villages of unequal size."""
    size, layout = int(rng.choice([15, 30, 100, 300])), rng.integers(3)
    if layout == 0:
        places = rng.uniform(-4, 4, (size, 2))
    elif layout == 1:
        places = rng.normal(0, 2, (size, 2))
    else:
        villages = rng.choice(6, size, p=rng.dirichlet(np.full(6, 2.0)))
        places = rng.uniform(-5, 5, (6, 2))[villages] + rng.normal(0, 0.4, (size, 2))
    degrees = places / 111 + [29.2, -1.7]
    herds = np.ceil(rng.lognormal(4, 1.2, size))
    names = [f"P{number}" for number in range(size)]
    return pd.DataFrame({"case_id": names, "longitude": degrees[:, 0], "latitude": degrees[:, 1], "herd": herds})


def line_list(rng: np.random.Generator) -> tuple[Model, pd.DataFrame]:
    """An outbreak of three cases or more, in whole days or exact times, with or without onsets."""
    while True:
        table = people(rng)
        rate = "beta * target.herd**0.2 * exp(-distance / 3) / N"
        formulas = {"rate": rate, "infectious_period": str(rng.choice(PERIODS))}
        model = {"study": "cases", "model": formulas, "priors": {"beta": "Exponential(mean=1)"}}
        values, seed = {"beta": rng.uniform(0.3, 1.2)}, int(rng.integers(2**31))
        outbreak = epinfer.simulate(model, table, values=values, seed=seed, quiet=True)
        if outbreak["removed"].count() >= 3:
            break
    table["removed"] = outbreak["removed"]
    if rng.random() < 0.5:
        table["infectious"] = outbreak["true_infectious"]
    if rng.random() < 0.5:
        for column in table.columns.intersection(["infectious", "removed"]):
            table[column] = as_dates(table[column] + (column == "removed"))
    return model, table


def mistakes(table: pd.DataFrame, rng: np.random.Generator) -> Iterator[tuple[str, pd.DataFrame]]:
    row = int(rng.choice(np.flatnonzero(table["removed"].notna())))
    east, north, removed = (table[column].iloc[row] for column in ("longitude", "latitude", "removed"))
    changes: dict[str, dict[str, Any]] = {
        "a place at 0, 0": {"longitude": 0, "latitude": 0},
        "swapped coordinates": {"longitude": north, "latitude": east},
        "a latitude one degree out": {"latitude": north + 1},
    }
    if isinstance(removed, pd.Timestamp):
        first = "infectious" if "infectious" in table else "removed"
        changes["a year late"] = {"removed": removed + pd.DateOffset(years=1)}
        changes["a year early"] = {first: table[first].iloc[row] - pd.DateOffset(years=1)}
        changes["a date in 1970"] = {first: pd.Timestamp("1970-01-01")}
    for name, cells in changes.items():
        changed = table.copy()
        for column, value in cells.items():
            changed.loc[row, column] = value
        yield name, changed
    yield "a row twice", pd.concat([table, table.iloc[[row]]])


def ward(rng: np.random.Generator) -> tuple[Model, dict[str, pd.DataFrame]]:
    """Stays with a long tail, each with a swab on admission."""
    size = int(rng.choice([15, 50, 300]))
    admitted = np.cumsum(rng.exponential(rng.uniform(0.3, 3), size))
    discharged = admitted + rng.lognormal(1.6, 1.0, size)
    stays = pd.DataFrame({"patient": range(size), "admitted": admitted, "discharged": discharged})
    if rng.random() < 0.5:
        stays["admitted"], stays["discharged"] = as_dates(admitted), as_dates(discharged)
    swabs = pd.DataFrame({"patient": range(size), "time": stays["admitted"], "positive": rng.random(size) < 0.1})
    formulas = {"pressure": "b", "imported": 0.1, "sensitivity": 0.8}
    model = {"study": "ward", "model": formulas, "priors": {"b": "Exponential(mean=1)"}}
    return model, {"file": stays, "swabs": swabs}


def main(outbreaks: int) -> None:
    rng, tried, flagged = np.random.default_rng(1), Counter[str](), Counter[str]()
    for _ in range(outbreaks):
        model, table = line_list(rng)
        trials = [("a clean line list", model, table), ("a clean ward", *ward(rng))]
        for name, own, data in trials + [(name, model, changed) for name, changed in mistakes(table, rng)]:
            tried[name] += 1
            flagged[name] += warned(own, data)
    for name, count in tried.items():
        print(f"{name:28}{flagged[name]:6,} of {count:,} flagged")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
