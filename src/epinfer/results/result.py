"""The result of a fit."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epinfer.results.display import render

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What `fit` returns and `load` reads. Printing it gives the summary that the command prints."""

    summary: "pd.DataFrame"
    """A row for each quantity, indexed by name: mean, sd, q2.5, q50, q97.5, ess and r_hat."""
    posterior: "xr.DataTree"
    """The draws, as ArviZ reads them: `result.posterior["posterior"]["beta"]` is by chain and draw."""
    individuals: "pd.DataFrame | None"
    """A row for each individual, where the study has them."""
    history: "pd.DataFrame | None"
    """The summary at each time that was fitted: every day for SMC, and otherwise once for each fit or update."""
    run: dict[str, Any]
    """The contents of run.json: the method, the seed, warnings and more."""
    folder: Path | None = None
    """Where the run is stored, if it is."""
    expected: "pd.DataFrame | None" = None
    """Observed against expected counts, where the data are counts."""

    @property
    def converged(self) -> bool:
        return bool(self.run["converged"])

    def __repr__(self) -> str:
        return render(self.summary, self.individuals, self.run, self.folder)
