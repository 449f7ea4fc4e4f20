"""The table of individuals, from sums over the draws."""

from typing import Any

import numpy as np

from epinfer.arrays import Floats
from epinfer.inference.estimate import mean_and_sd
from epinfer.studies.cases.model import CaseModel


def individuals(model: CaseModel, tally: Floats, sweeps: int) -> dict[str, Any]:
    """A row for each listed individual, the likeliest occults first.

    `tally` has, by kind: how often one was infected, how often one was the index case, and the sum and sum of squares
    of the time of exposure and then of onset, both counted from the horizon. Members of a kind share its results.
    """
    lines, roster, kinds = model.lines, model.roster, model.population.kind_of[:-1]
    infected, index, *moments = tally[kinds].T
    draws = sweeps * model.population.counts[kinds]
    undetected = np.isnan(lines.detected)
    columns: dict[str, Any] = {
        "id": lines.ids,
        "p_occult": np.where(lines.infected, 1.0, infected / draws) * undetected,
        "status": np.select(
            [~undetected, lines.infected, ~np.isnan(lines.seen("culled"))],
            ["detected", "infected", "culled"],
            "undetected",
        ),
        "p_index": index / draws,
    }
    for event, sums in (("exposed", moments[:2]), ("infectious", moments[2:])):
        mean, sd = mean_and_sd(infected, *sums)
        mean, sd = mean + roster.horizon[kinds], np.where(sd < 1e-5 * np.abs(mean), 0.0, sd)
        if event == "infectious" or "latent_period" not in model.periods:
            seen = lines.seen("infectious")
            mean, sd = np.where(np.isnan(seen), mean, seen), np.where(np.isnan(seen), sd, 0.0)
        columns[f"{event}_mean"], columns[f"{event}_sd"] = lines.clock.column(mean), sd
    order = np.argsort(-columns["p_occult"], kind="stable")
    return {name: values[order] for name, values in columns.items()}
