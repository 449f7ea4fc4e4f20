"""Whether a `counts` model makes sense, whatever was counted."""

from functools import partial

import numpy as np

from epinfer.errors import InputError, counted, faultless, report
from epinfer.model.ranges import DRAWS, Trial, check_stage_ranges, size_fault
from epinfer.model.stage_checks import check_graph, reach
from epinfer.observations.counts import COUNT
from epinfer.spec.expression import ZERO, Feature, Number, combine, evaluate, substitute, walk
from epinfer.studies.counts.model import CountsModel

TRUE_COUNT, RATE_DRAWS = Number(60.0), 50  # the count at which laws are tried; its half and its third are whole


def check_model(model: CountsModel) -> None:
    _check_start(model)
    check_graph(model.file, model.counted.model)
    _check_stages_counted(model)
    trial = _KindsTrial(model)
    if faultless() and check_stage_ranges(model.file, trial):
        _check_initial_counts(model, trial)
        _check_laws(model, trial)
        _check_rates(model, trial)


class _KindsTrial(Trial):
    def __init__(self, model: CountsModel) -> None:
        super().__init__(model.counted.model, model.roll)

    def name(self, row: int) -> str:
        return self.roll.table.place(row) if len(self.roll.table) > 1 else "the population"


def _check_start(model: CountsModel) -> None:
    file, stages = model.file, model.keys.stages
    shares = [name for name, own in stages.items() if own.initial_share]
    counts = [name for name, own in stages.items() if own.initial_count not in (None, "0")]
    if shares and counts:
        raise InputError(
            f"{file.place(f'stages.{counts[0]}', 'initial_count')}: the start is given by `initial_share` or by "
            "`initial_count`. Keep one kind."
        )
    if not (shares or counts or model.keys.model.background is not None):
        raise InputError(
            f"{file.place('data', 'observed_from')}: everyone is susceptible then, and nothing comes from outside, so "
            "nobody can ever be infected. Give a stage an `initial_count` or `initial_share`, or add a `background`."
        )


def _check_stages_counted(model: CountsModel) -> None:
    occupied, entered = reach(model.file, model.counted.model)
    names = model.counted.model.progression.names
    for name, keys in model.keys.counts.items():
        possible, verb = (entered, "enter") if keys.entering else (occupied, "be in")
        report(
            f"{model.file.place(f'counts.{name}', keys.stages_key)}: nobody can ever {verb} `{stage}`, as no stage "
            "leads to it. Name it in the `next` of another, or count another stage."
            + f' New infections are entering = "{names[0]}".'
            * bool(keys.entering)
            for stage in keys.stages
            if not possible[names.index(stage)]
        )


def _count_fault(value: float) -> str | None:
    if value % 1 > 0:
        return f"it is {value:.4g}, and must be a whole number, as from a prior such as `1 + Poisson(mean=3)`"
    return size_fault(value)


def _check_initial_counts(model: CountsModel, trial: Trial) -> None:
    outbreak, formulas = model.counted.model, model.counted.initial_counts
    population = outbreak.population
    places = []
    for name, formula in zip(outbreak.progression.names, formulas, strict=True):
        if formula != ZERO:
            places.append(model.file.place(f"stages.{name}", "initial_count"))
            trial.some_draw(places[-1], [formula], _count_fault)
    if not (places and faultless()):
        return
    total, sides = combine("+", formulas), {"target": population.features}
    totals = np.min([evaluate(total, trial.draw(number), sides) for number in range(DRAWS)], axis=0)
    least = np.broadcast_to(totals, population.counts.shape)
    report(
        f"{places[0]}: {counted(int(least[kind]), 'individual')} must begin in a stage, and {trial.name(kind)} has "
        f"only {population.counts[kind]:,}. Lower the count."
        for kind in np.flatnonzero(least > population.counts).tolist()
    )


def _check_laws(model: CountsModel, trial: Trial) -> None:
    features, tried = model.counted.model.population.features, set()
    for series in (series for series in model.counted.series if series.law):
        assert series.law
        place = model.file.place(f"counts.{series.name}", "law")
        used = [node.index for part in series.law.arguments for node in walk(part) if isinstance(node, Feature)]
        if np.ptp(features[used][:, series.kinds], axis=1).any():
            report(
                [
                    f"{place}: it reads a column that differs between kinds who are counted together. Count them "
                    "apart with `by`, or use a column that is the same for them all."
                ]
            )
        if series.name not in tried:
            tried.add(series.name)
            law = series.law.transformed(partial(substitute, values={COUNT: TRUE_COUNT}))
            trial.law(f"{place} (at a count of {TRUE_COUNT.value:g})", law, lambda own: own.fault)


def _check_rates(model: CountsModel, trial: Trial) -> None:
    """Two individuals of one kind are at distance 0, where a kernel such as `distance**-2` is infinite."""
    transmission, features = model.counted.model.transmission, model.counted.model.population.features
    sides, shape = {"source": features[:, :, None], "target": features[:, None, :]}, (features.shape[1],) * 2
    dates = {name: float(values[0]) for name, values in transmission.calendar.values.items()}
    for rate in (rate for epochs in transmission.rates for rate in epochs):
        faulty = np.ones(shape, np.bool_)
        for number in range(RATE_DRAWS):
            values = np.broadcast_to(evaluate(rate, trial.draw(number) | dates, sides), shape)
            if not (faulty := faulty & ~((values >= 0) & (values < np.inf))).any():
                break
        for source, target in np.argwhere(faulty)[:1]:
            pair = (
                f"from {trial.name(source)} to {trial.name(target)}"
                if source != target
                else f"within {trial.name(source)}"
            )
            raise InputError(
                f"{model.file.place('model', 'rate' if model.keys.model.rate else 'probability')}: {pair} it is "
                "negative or infinite, or not a probability, at every draw from the priors. Correct it. A kernel must "
                "be finite at distance 0, as `(1 + distance)**-power` is."
            )
