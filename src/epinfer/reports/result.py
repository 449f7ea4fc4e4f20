"""The result of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epinfer.errors import InputError, suggestion
from epinfer.findings import CHECKS, COUNTS, EFFECT
from epinfer.reports.display import render
from epinfer.reports.forecast import Forecast

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from epinfer.findings import Findings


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
    forecast: Forecast | None = None
    """The one that is stored with the run, if any."""
    _look: Callable[[], "Findings"] | None = None
    effects: "pd.DataFrame | None" = None
    """A row for each level of each effect and each stretch of each random walk, where the model has them."""

    @property
    def converged(self) -> bool:
        return bool(self.run["converged"])

    @cached_property
    def warnings(self) -> list[str]:
        """All that should be read before the results are used. A stored run has them in `run` too. One that was not
        stored makes its checks of fit when they are first asked for, here or by printing it."""
        if self.folder is not None or self._look is None:
            return list(self.run["warnings"])
        return [*self.run["warnings"], *self._findings.warnings]

    @property
    def sources(self) -> "pd.DataFrame | None":
        """For `cases` and `surveys`: the likeliest sources of each case, and when it was infected."""
        return self._table("sources")

    @property
    def routes(self) -> "pd.DataFrame | None":
        """The share of infections by each term of the rate, and by the background."""
        return self._table("routes")

    @property
    def reproduction(self) -> "pd.DataFrame | None":
        """The reproduction number over time."""
        return self._table("reproduction")

    @property
    def spreaders(self) -> "pd.DataFrame | None":
        """For each known case, most first: how many it has infected."""
        return self._table("spreaders")

    @property
    def concentration(self) -> "pd.DataFrame | None":
        """The shares of the cases that caused 50%, 80% and 95% of the infections."""
        return self._table("concentration")

    @property
    def quantities(self) -> "pd.DataFrame | None":
        """For a model with stages: the generation time, the serial interval and other figures that people quote."""
        return self._table("quantities")

    @property
    def fitted(self) -> "pd.DataFrame | None":
        """For `counts`: each count, with the band of what the fitted model would have recorded."""
        return self._table("fitted")

    @property
    def hidden(self) -> "pd.DataFrame | None":
        """For `counts`: the infections, the share susceptible and the number in each stage, over time."""
        return self._table("hidden")

    def to_geojson(self) -> dict[str, Any]:
        """Each individual as a point with its risks. The data must have longitudes and latitudes."""
        from epinfer.reports.risks import geojson

        if (found := geojson(self, self._findings)) is None:
            raise InputError("GeoJSON needs the roles `longitude` and `latitude`, and this run's data lack them.")
        return found

    def plot_curve(self) -> "Figure":
        """Detections and infections over time, with the occults."""
        return self._plot("curve")

    def plot_counts(self, name: str | None = None) -> "Figure":
        """The counts of [counts.NAME] under the fitted band. By default they are those of the first section."""
        return self._plot(COUNTS + self._section(name))

    def plot_infections(self) -> "Figure":
        """For `counts`: the infections over time, counted or not."""
        return self._plot("infections")

    def plot_susceptible(self) -> "Figure":
        """For `counts`: the share of the population that is susceptible, over time."""
        return self._plot("susceptible")

    def plot_forecast(self, name: str | None = None) -> "Figure":
        """The stored forecast, as a fan after the cases so far. For `counts`, `name` chooses the section."""
        if name is None or self._section(name) == self._section(None):
            return self._plot("forecast")
        return self._plot(f"forecast-{name}")

    def plot_risk_map(self) -> "Figure":
        """Where the cases are, and who is likeliest to be infected."""
        return self._plot("risk_map")

    def plot_forecast_map(self) -> "Figure":
        """Who is likeliest to be infected by the end of the stored forecast."""
        return self._plot("forecast_map")

    def plot_kernel(self) -> "Figure":
        """The rate against distance."""
        return self._plot("kernel")

    def plot_reproduction(self) -> "Figure":
        """The reproduction number over time."""
        return self._plot("reproduction")

    def plot_effect(self, name: str) -> "Figure":
        """A random walk through time, or the levels of an effect."""
        if name not in (known := self._findings.variation):
            raise InputError(f"this run has no effect or random walk {name!r} to show. {suggestion(str(name), known)}")
        return self._plot(EFFECT + name)

    def plot_history(self) -> "Figure":
        """The estimates at each time that was fitted."""
        return self._plot("history")

    def plot_stages(self) -> "Figure":
        """The diagram of a model with stages."""
        return self._plot("stages")

    def plot_individuals(self) -> "Figure":
        """Who was in which stage when."""
        return self._plot("individuals")

    def plot_totals(self) -> "Figure":
        """How many were in each stage, over time."""
        return self._plot("totals")

    def plot_fit(self, number: int = 1) -> "Figure":
        """The data against simulations from the fitted model. A model with stages may have up to four such checks."""
        return self._plot("fit" if number == 1 else f"fit_{number}")

    def plot_residuals(self) -> "Figure":
        """The distances that infections travelled, against those that the kernel expects."""
        return self._plot("residuals")

    def plot_priors(self) -> "Figure":
        """Each parameter's prior and posterior."""
        return self._plot("priors")

    def plot_traces(self) -> "Figure":
        """The draws of each chain, in order."""
        return self._plot("traces")

    @cached_property
    def _findings(self) -> "Findings":
        if self._look is None:
            raise InputError("a copied result has no model to work from. Use `epinfer.load` on its folder.")
        return self._look()

    def _section(self, name: str | None) -> str:
        if not (known := self._findings.counts):
            raise InputError("this run has no [counts.NAME] to show. Those are in a `counts` study.")
        if name is not None and name not in known:
            raise InputError(f"this run has no [counts.{name}]. {suggestion(str(name), known)}")
        return name or next(iter(known))

    def _table(self, name: str) -> "pd.DataFrame | None":
        import pandas as pd

        return pd.DataFrame(self._findings.tables[name]) if name in self._findings.tables else None

    def _plot(self, name: str) -> "Figure":
        from epinfer.reports.gallery import gallery

        if name not in (plots := gallery(self, self._findings)):
            methods = dict.fromkeys(other.partition("-")[0] for other in plots if other not in CHECKS[1:])
            offered = ", ".join(f"plot_{other}" for other in methods) or "none"
            reason = f" {self._findings.left_out[name]}" if name in self._findings.left_out else ""
            raise InputError(f"this run has nothing for plot_{name} to show.{reason} It has {offered}.")
        return plots[name].draw()

    def __getstate__(self) -> dict[str, Any]:
        """A model may hold compiled code, which cannot be pickled."""
        return {"warnings": self.warnings} | vars(self) | {"_look": None}

    def _repr_html_(self) -> str:
        from epinfer.reports.page import fragment

        return fragment(self)

    def __repr__(self) -> str:
        return render(self)
