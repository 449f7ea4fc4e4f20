"""The checks of fit of a counted outbreak. docs/report.md describes both."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from epinfer import misfit
from epinfer.arrays import Floats, Ints
from epinfer.engine.counts.paths import Paths
from epinfer.engine.counts.simulating import simulate
from epinfer.errors import counted as so_many
from epinfer.findings import CHECKS, LEVELS, REPLICATES, Band, Findings, quantiles_of
from epinfer.observations.counts import Counted, Series
from epinfer.rounding import chance
from epinfer.studies.counts.model import CountsModel
from epinfer.studies.counts.recording import recorded, true_counts
from epinfer.studies.counts.times import in_words, row_times

MOST_INFECTIONS = 100_000  # in an outbreak that is simulated event by event, hundreds of times
SMALLEST_SHARE = 0.1  # of the fitted infections, which a new outbreak must reach to be compared
RUN_WIDTHS = (2, 4, 8)
LEAST_VARIANCE = 0.25  # added to that of residuals, so that a pattern among tiny ones counts for little
SHARES_OF_LEVEL = {1: [1.0], 2: [0.8, 0.2]}  # by the number of checks. That of the residuals has more power.
RUNS = "They run above the model for a while, and then below. Let the rate change with time, as by a random walk."
SCATTER = "They scatter more than the model allows. Try a `law` with more spread, such as a NegativeBinomial."
SHAPE = "Their curve has another shape. Check the stages, the start, and whether the rate changed."
OUTLIER = "The count for {} is far out. Check it, and leave it blank if it is wrong."


class Verdict(NamedTuple):
    band: Band
    name: str  # of the series that stands out most
    symptom: str


class _Pool(NamedTuple):
    """The counts of one series that are not blank: the data's, and then those of each replicate."""

    series: Series
    time: Floats
    counts: Floats

    @classmethod
    def of(cls, series: Series, replicates: Ints) -> "_Pool":
        seen = ~np.isnan(series.value)
        return cls(series, series.time[seen], np.vstack([series.value[seen], replicates[:, seen]]))

    @property
    def name(self) -> str:
        return f"{self.series.name}, {self.series.level}" if self.series.level else self.series.name

    @property
    def roots(self) -> Floats:
        """On this scale counts are less skewed. A measurement may be negative."""
        return np.asarray(np.sign(self.counts) * np.sqrt(np.abs(self.counts)))

    @property
    def deviations(self) -> Floats:
        """Of the roots, in standard deviations."""
        roots = self.roots
        spread = roots.std(axis=0)
        return np.asarray(np.abs(roots - roots.mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf))


def add_checks(
    findings: Findings, model: CountsModel, paths: Paths, replicates: list[Ints], rng: np.random.Generator
) -> None:
    """`replicates` are by series, and drawn through its law from `paths`."""
    pools = [_Pool.of(*pair) for pair in zip(model.counted.series, replicates, strict=True)]
    pools = [pool for pool in pools if np.ptp(pool.counts, axis=0).any()]
    verdicts = [_of_residuals(model, pools)] if pools else []
    # New steps of a walk give outbreaks of nearly any shape.
    if not (verdicts and model.counted.model.transmission.walks):
        afresh = _new_outbreaks(model.counted, paths, rng)
        if not isinstance(afresh, str):
            verdicts.append(_of_new_outbreaks(model, afresh))
        elif not verdicts:
            findings.add_check(afresh)
    said = set()
    for at, (band, series, symptom) in enumerate(verdicts):
        findings.bands[CHECKS[at]] = band
        assert band.p_value is not None
        if band.p_value < misfit.LEVEL * SHARES_OF_LEVEL[len(verdicts)][at] and (series, symptom) not in said:
            said.add((series, symptom))
            findings.warnings.append(
                f"The model does not fit the data ({series}): the chance of counts as unusual is "
                f'{chance(band.p_value)}. {symptom} Estimates and forecasts may mislead. See the plot "{band.title}".'
            )


def _of_residuals(model: CountsModel, pools: list[_Pool]) -> Verdict:
    """A residual is the normal score of a count among its replicates."""
    residuals = [misfit.normal_scores(pool.counts) for pool in pools]
    scatter = [np.sum(own**2, axis=1) for own in residuals]
    p_value, pool, symptom = _judged(model, pools, {SCATTER: scatter, RUNS: list(map(_runs, residuals))})
    times = np.concatenate([row_times(model, one.time) for one in pools])
    order = np.argsort(times, kind="stable")
    observed = np.concatenate([own[0] for own in residuals])[order]
    caption = (
        "How far each count lies from the fitted band, in standard deviations. They should scatter within these bands, "
        f"with no long runs on one side. {_together(p_value)}"
    )
    bounds = np.repeat(ndtri(LEVELS)[:, None], len(times), axis=1)
    band = Band("Residuals of the counts", caption, times[order], bounds, "", "Residual", observed, p_value=p_value)
    return Verdict(band, pool.name, symptom)


def _runs(residuals: Floats) -> Floats:
    """By replicate: the squares of moving sums, against those of the residuals themselves. A law with a fitted spread
    can take up the size of a misfit, but not its sign."""
    rows, so_far = residuals.shape[1], np.cumsum(np.pad(residuals, ((0, 0), (1, 0))), axis=1)
    total = np.zeros(len(residuals))
    for width in (width for width in RUN_WIDTHS if width <= rows / 2):
        total += np.sum((so_far[:, width:] - so_far[:, :-width]) ** 2, axis=1) / width
    return np.asarray(total / (np.mean(residuals**2, axis=1) + LEAST_VARIANCE))


def _new_outbreaks(counted: Counted, paths: Paths, rng: np.random.Generator) -> list[_Pool] | str:
    """From the start, at draws of the parameters. Text is the reason why there are none."""
    model, infections = counted.model, paths.infections[:, -1].sum(axis=1)
    largest = model.population.counts.sum() if model.transmission.walks else infections.mean()
    if largest > MOST_INFECTIONS and not model.discrete:
        return "outbreaks of this size take too long to simulate hundreds of times"
    draws = rng.integers(len(infections), size=2 * REPLICATES)
    new = simulate(counted, {name: own[draws] for name, own in paths.values.items()}, rng)
    large = np.flatnonzero(new.infections[:, -1].sum(axis=1) >= SMALLEST_SHARE * np.median(infections))
    if len(large) < 2 * misfit.FEWEST_REPLICATES:
        return f"the fitted model gave only {so_many(len(large), 'outbreak')} near this size, too few to judge by"
    new = new.select(large)
    pools = [
        _Pool.of(series, recorded(counted, series, true_counts(counted, new, at), new.values, rng))
        for at, series in enumerate(counted.series)
    ]
    return [pool for pool in pools if len(pool.time)]


def _of_new_outbreaks(model: CountsModel, pools: list[_Pool]) -> Verdict:
    drift = [np.sum(misfit.normal_scores(pool.counts) ** 2, axis=1) for pool in pools]
    roughness = [np.sum(np.diff(pool.roots, 3, axis=1) ** 2, axis=1) for pool in pools]
    p_value, pool, symptom = _judged(model, pools, {SHAPE: drift, SCATTER: roughness})
    which = f" This is the least usual of {len(pools):,} series." * (len(pools) > 1)
    caption = (
        f"The data against {len(pool.counts) - 1:,} new outbreaks from the fitted parameters, of those that reached a "
        f"tenth of the size of this one.{which} {_together(p_value)}"
    )
    times, bounds = row_times(model, pool.time), quantiles_of(pool.counts[1:])
    band = Band("Data against new outbreaks", caption, times, bounds, "", pool.name, pool.counts[0], p_value=p_value)
    return Verdict(band, pool.name, symptom)


def _judged(model: CountsModel, pools: list[_Pool], scores: dict[str, list[Floats]]) -> tuple[float, _Pool, str]:
    """The p-value, the series that stands out most, and how. `scores` are by symptom, series and replicate, and are
    summed over the series. One more is added: how far out a count lies, against the scatter of its series."""
    squares = [pool.deviations**2 for pool in pools]
    farthest = [own.max(axis=1) / (own.mean(axis=1) + LEAST_VARIANCE) for own in squares]
    p_value, worst = misfit.rarest([*(np.sum(own, axis=0) for own in scores.values()), np.max(farthest, axis=0)])
    symptom, by_series = [*scores.items(), (OUTLIER, farthest)][worst]
    pool = pools[int(np.argmax([(own[0] - own.mean()) / (own.std() + 1e-9) for own in by_series]))]
    return p_value, pool, symptom.format(in_words(model, pool.time[pool.deviations[0].argmax()]))


def _together(p_value: float) -> str:
    return f"Taking all the counts together, the chance of a simulation as unusual as the data is {chance(p_value)}."
