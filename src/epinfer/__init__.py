"""Bayesian inference for outbreaks that are only partly seen.

The names in `__all__` are the whole public interface. Modules inside the package may change in any release.
"""

from epinfer.api import backtest, check, compare, demo, fit, forecast, init, load, match, report, simulate, update
from epinfer.errors import InputError
from epinfer.reports.backtest import Backtest
from epinfer.reports.comparison import Comparison
from epinfer.reports.forecast import Forecast
from epinfer.reports.result import Result
from epinfer.studies.custom.simulator import Simulator
from epinfer.version import __version__ as __version__

__all__ = [
    "Backtest",
    "Comparison",
    "Forecast",
    "InputError",
    "Result",
    "Simulator",
    "backtest",
    "check",
    "compare",
    "demo",
    "fit",
    "forecast",
    "init",
    "load",
    "match",
    "report",
    "simulate",
    "update",
]
