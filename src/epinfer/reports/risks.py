"""Each individual's risks, from the fit and from any forecast, as a table and as GeoJSON."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epinfer.findings import Findings

if TYPE_CHECKING:
    from epinfer.reports.result import Result

RISKS = ("p_occult", "p_ever_infected", "p_infected", "p_detected", "p_imported", "p_acquired")


def risk_table(result: "Result") -> pd.DataFrame:
    """The id, the status and those of RISKS that the run has. The forecast's are the baseline's, and as one of them is
    `p_infected`, that of the fit is `p_ever_infected` here."""
    table, forecast = result.individuals, result.forecast
    assert table is not None
    table = table.rename(columns={"p_infected": "p_ever_infected"})
    if result.run["study"] != "ward":  # any such column is that of a stage
        table = table.drop(columns=["p_detected", "p_imported", "p_acquired"], errors="ignore")
    if forecast is not None:
        baseline = forecast.risks.drop_duplicates("id").set_index("id")
        table = table.join(baseline[["p_infected", "p_detected"]], on="id")
    return table[["id", "status", *(name for name in RISKS if name in table)]]


def geojson(result: "Result", findings: Findings) -> dict[str, Any] | None:
    """None without longitudes and latitudes. An individual whose place is blank has no geometry."""
    if (chart := findings.chart) is None or not chart.on_globe:
        return None
    rows = json.loads(risk_table(result).set_index("id").loc[list(chart.ids)].reset_index().to_json(orient="records"))
    places = zip(np.where(chart.x > 180, chart.x - 360, chart.x).tolist(), chart.y.tolist(), strict=True)
    points = [{"type": "Point", "coordinates": [x, y]} if np.isfinite(x + y) else None for x, y in places]
    features = [{"type": "Feature", "geometry": at, "properties": row} for at, row in zip(points, rows, strict=True)]
    return {"type": "FeatureCollection", "features": features}
