"""Counts that the model cannot produce, as far as that can be seen without simulating."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from epinfer.arrays import Bools, Floats
from epinfer.errors import InputError, faultless, report
from epinfer.observations.counts import COUNT, Counted, Series
from epinfer.spec.expression import ZERO, Name, evaluate, names
from epinfer.spec.families import Family
from epinfer.studies.counts.model import CountsModel

MOST_TOGETHER = 3  # exact series whose sum is looked at
PRIOR_DRAWS = 200
NOISE = 6  # Poisson standard deviations, by which a noisy count may exceed the population before it is refused
ALLOW_ERROR = 'or allow for error with a `law` such as "NegativeBinomial(mean=count, size=k)"'


def check_values(model: CountsModel) -> None:
    for at in range(len(model.counted.series)):
        _check_size(model, at)
        _check_entries_at_start(model, at)
    for together in _exact_sets(model.counted):
        if faultless():
            _check_occupants(model, together)
    if faultless():
        _check_twins(model)


def unexplained(model: CountsModel, series: int, row: int) -> InputError:
    """For the first count that no simulation produced."""
    own = model.counted.series[series]
    noisy = "or allow for stray reports, as in `mean=rho * count + 0.1`" if own.law else ALLOW_ERROR
    return InputError(
        f"{model.cell(series, row)}: no simulation of the model produced this count, {own.value[row]:,.10g}, after "
        f"the earlier ones. Check it, and the start, periods and priors; {noisy} in [counts.{own.name}]."
    )


def _start(counted: Counted, kinds: Bools) -> tuple[Floats, Floats]:
    """By stage, the least and the most of these kinds that can begin in it."""
    model = counted.model
    sizes = model.population.counts[kinds]
    least, most = np.zeros((2, len(model.progression.stages)))
    for at, (stage, formula) in enumerate(zip(model.progression.stages, counted.initial_counts, strict=True)):
        if stage.initial_share != ZERO or names(formula):
            most[at] = sizes.sum()
        else:
            counts = evaluate(formula, {}, {"target": model.population.features[:, kinds]})
            least[at] = most[at] = np.broadcast_to(counts, sizes.shape).sum()
    least[-1], most[-1] = max(sizes.sum() - most.sum(), 0), sizes.sum() - least.sum()
    return least, most


def _moves(counted: Counted) -> Bools:
    """By two stages: whether the second can come straight after the first, by an infection too."""
    moves = counted.model.progression.follows.copy()
    moves[-1, 0] = True
    return moves


def _most(counted: Counted, series: Series) -> float:
    """The most that can be in its stages at once, or can ever enter them."""
    progression, size = counted.model.progression, counted.model.population.counts[series.kinds].sum()
    if not series.entering:
        return float(size)
    if progression.reinfects or progression.relapsing[list(series.stages)].any():
        return np.inf
    least, _ = _start(counted, series.kinds)
    return float(sum(size - least[:-1][~progression.leads_to[:-1, stage]].sum() for stage in series.stages))


def _is_at_most_true(series: Series) -> bool:
    law = series.law
    return law is None or (law.family == Family.BINOMIAL and law.a == Name(COUNT) and law.shift == ZERO)


def _highest_mean(counted: Counted, series: Series, count: float) -> float:
    """Of a law in whole numbers at this true count, over draws from the priors. It is infinite for other laws."""
    law, model, rng = series.law, counted.model, np.random.default_rng(0)
    if law is None or law.family not in (Family.POISSON, Family.NEGATIVE_BINOMIAL):
        return count if _is_at_most_true(series) else np.inf
    values = {name: prior.draw(rng, PRIOR_DRAWS) for name, prior in model.parameters.free.items()}
    values |= {name: own[:, None] for name, own in model.transmission.calendar.values.items()}
    sides = {"target": model.population.features[:, series.kinds.argmax()]}
    return float(sum(np.max(evaluate(part, {**values, COUNT: count}, sides)) for part in (law.a, law.shift)))


def _check_size(model: CountsModel, at: int) -> None:
    counted, series = model.counted, model.counted.series[at]
    most, values = _most(counted, series), np.nan_to_num(series.value)
    totals = np.cumsum(values) if series.entering else values
    if not (totals > most).any() or not _highest_mean(counted, series, most) <= most * 1.01:
        return
    refused = totals > most
    if not _is_at_most_true(series):
        assert series.law
        refused = (totals if series.law.family == Family.POISSON else values) > most + NOISE * (np.sqrt(most) + 1)
    row = int((refused if refused.any() else totals > most).argmax())
    problem = _too_many(model, series, row, most)
    if refused.any():
        report([f"{model.cell(at, row)}: {problem}"])
    else:
        model.records[at].source.table.warn(f"by {model.show(series.time[row])}, {problem}")


def _too_many(model: CountsModel, series: Series, row: int, most: float) -> str:
    values = np.nan_to_num(series.value[: row + 1])
    size = model.counted.model.population.counts[series.kinds].sum()
    people = f"{size:,} people" + f" in {series.level!r}" * bool(series.level)
    limit = f"there are only {people}" if most == size else f"only {most:,.0f} can enter, of the {people}"
    found, fix = f"it is {values[-1]:,.0f}", "Correct the count, or the size of the population."
    if series.entering and values[:-1].any():
        found = f"the counts so far add up to {values.sum():,.0f}"
        if (np.diff(values) >= 0).all() and not model.keys.counts[series.name].cumulative:
            fix += f" If these are running totals, set cumulative = true in [counts.{series.name}]."
    return f"{found}, and {limit}. That is more cases than people. {fix}"


def _check_entries_at_start(model: CountsModel, at: int) -> None:
    """A row at the start sees only those who begin in its stages, unless a period of 0 takes some further at once."""
    counted, series = model.counted, model.counted.series[at]
    if series.time[0] > counted.model.start or not series.value[0] > 0 or (series.law is None and not series.entering):
        return
    if _may_pass_at_once(counted):
        return
    most = 0.0 if series.entering else _start(counted, series.kinds)[1][list(series.stages)].sum()
    highest = _highest_mean(counted, series, most)
    if highest == 0 or (_is_at_most_true(series) and series.value[0] > highest):
        seen = "nobody has yet entered a stage" if series.entering else f"at most {most:,.0f} are in its stages"
        report(
            [
                f"{model.cell(at, 0)}: this count of {series.value[0]:,.0f} is at observed_from, when {seen}. Move "
                "observed_from earlier, or clear the count and give it as an `initial_count`."
            ]
        )


def _exact_sets(counted: Counted) -> Iterator[tuple[int, ...]]:
    """Series that count exactly the occupants of different stages, among the same kinds."""
    by_kinds: dict[bytes, list[int]] = {}
    for at, series in enumerate(counted.series):
        if series.law is None and not series.entering:
            by_kinds.setdefault(series.kinds.tobytes(), []).append(at)
    for count in range(1, MOST_TOGETHER + 1):
        for together in (together for alike in by_kinds.values() for together in combinations(alike, count)):
            stages = [stage for at in together for stage in counted.series[at].stages]
            if len(set(stages)) == len(stages):
                yield together


def _check_occupants(model: CountsModel, together: tuple[int, ...]) -> None:
    """Their sum must suit the start and the population, and can rise or fall only where the stages allow."""
    counted, all_series = model.counted, [model.counted.series[at] for at in together]
    first, stage_names = all_series[0], counted.model.progression.names
    totals = first.value.copy()
    for other in all_series[1:]:
        value_at = dict(zip(other.time.tolist(), other.value.tolist(), strict=True))
        totals += [value_at.get(time, np.nan) for time in first.time.tolist()]
    inside = np.isin(np.arange(len(stage_names)), [stage for series in all_series for stage in series.stages])
    moves, size = _moves(counted), counted.model.population.counts[first.kinds].sum()
    can_rise, can_fall = moves[~inside][:, inside].any(), moves[inside][:, ~inside].any()
    least, most = _start(counted, first.kinds)
    low, high = (
        max(least[inside].sum(), size - most[~inside].sum()),
        min(most[inside].sum(), size - least[~inside].sum()),
    )
    stages, before = " or ".join(f"`{name}`" for name in np.array(stage_names)[inside]), "at the start"
    passes = _may_pass_at_once(counted)
    for row in np.flatnonzero(~np.isnan(totals)).tolist():
        total, at_start = totals[row], first.time[row] == counted.model.start and not passes
        problem = ""
        if total > size:
            problem = f"there are only {size:,} people"
        elif at_start and not low <= total <= high:
            problem = f"the model starts with {_range(low, high)} there, by `initial_count` and the population"
        elif total > high and not can_rise:
            problem = f"there were {_range(low, high)} {before}, and nobody can join them"
        elif total < low and not can_fall:
            problem = f"there were {_range(low, high)} {before}, and nobody can leave"
        if problem:
            others = "".join(f" with [counts.{series.name}]" for series in all_series[1:])
            fix = f"Correct the counts or the model, {ALLOW_ERROR}."
            report([f"{model.cell(together[0], row)}:{others} {total:,.0f} are in {stages}, but {problem}. {fix}"])
            return
        low, high, before = total, total, f"at {model.show(first.time[row])}"


def _may_pass_at_once(counted: Counted) -> bool:
    """Whether a period may be 0, so that some have moved on by the time of a row at the start."""
    periods = [stage.period for stage in counted.model.progression.stages if stage.period]
    return any(law.shift == ZERO and (law.family.whole or law.family == Family.FIXED) for law in periods)


def _range(low: float, high: float) -> str:
    return f"{low:,.0f}" if low == high else f"from {low:,.0f} to {high:,.0f}"


def _check_twins(model: CountsModel) -> None:
    """Two exact counts of the same occupants must agree."""
    seen: dict[tuple[bytes, frozenset[int], float], tuple[int, int]] = {}
    for at, series in enumerate(model.counted.series):
        for row in (
            np.flatnonzero(~np.isnan(series.value)).tolist() if series.law is None and not series.entering else ()
        ):
            other, its = seen.setdefault(
                (series.kinds.tobytes(), frozenset(series.stages), series.time[row]), (at, row)
            )
            if (value := model.counted.series[other].value[its]) != series.value[row]:
                raise InputError(
                    f"{model.cell(at, row)}: it is {series.value[row]:,.0f}, but {model.cell(other, its)} counts the "
                    f"same people then as {value:,.0f}. Correct one, {ALLOW_ERROR}."
                )
