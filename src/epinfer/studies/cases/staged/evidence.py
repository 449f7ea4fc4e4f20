"""The evidence with stages: the probability (density) of all entries and results, with individuals labelled.

Without `observed_from`, the flat prior of an index case's time has a density of 1. As for the shorthand, the evidence
is then that of the times counted from each group's first detection.
"""

from collections.abc import Mapping

from epinfer.arrays import Floats
from epinfer.engine.markov.likelihood import MOST_STATES, Filter, exact_filter
from epinfer.errors import InputError
from epinfer.inference import evidence as general
from epinfer.inference.evidence import Evidence, of_posterior, points_of
from epinfer.inference.posterior import ExactPosterior
from epinfer.inference.progress import Monitor
from epinfer.inference.settings import Settings
from epinfer.inference.team import assembled
from epinfer.studies.cases.staged.model import StagedModel


def check_evidence(staged: StagedModel, method: str) -> None:
    _checked_filter(staged, method)


def evidence(staged: StagedModel, draws: Mapping[str, Floats], settings: Settings, monitor: Monitor) -> Evidence:
    """`draws` are from the posterior."""
    method, parameters = settings.evidence or "auto", staged.model.parameters
    posterior = ExactPosterior(parameters, _checked_filter(staged, method).log_likelihoods)
    with assembled(settings, monitor, resumable=False) as team:
        return of_posterior(posterior, points_of(parameters, draws), method, settings.seed, team)


def _checked_filter(staged: StagedModel, method: str) -> Filter:
    found = exact_filter(staged.model, staged.observations)
    general.check_evidence(staged.model.parameters, method, is_exact=found is not None)
    if found is None:
        raise InputError(
            f"--evidence: with stages it needs groups of at most {MOST_STATES:,} joint states, periods that are "
            "Exponential, Gamma with a whole shape or Geometric, and no `profile` or `delay`. Leave the flag out."
        )
    return found
