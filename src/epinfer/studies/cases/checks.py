"""Whether a model and its line list make sense together, before anything is compiled."""

import json

import numpy as np

from epinfer.arrays import Bools
from epinfer.errors import InputError, counted, faultless, report
from epinfer.spec.distributions import Distribution, period_fault
from epinfer.spec.expression import ONE, names
from epinfer.spec.families import Family
from epinfer.studies.cases.dateless import warn_of_dateless_cases
from epinfer.studies.cases.model import CaseModel
from epinfer.tables.roles import header_of
from epinfer.tables.times import MOST_DAYS

MOST_GAPS = 3
LEAD = 30  # days before the first time, in an example of `observed_from`
GAP_RATIO, GAP_CASES = 5, 10  # whatever the priors, a gap is long at this many times the rest, with so many cases


def check_model(model: CaseModel) -> None:
    """What both a fit and a simulation need."""
    file, lines = model.file, model.lines
    if model.has_background and lines.start == -np.inf:
        raise InputError(
            f"{file.place('model', 'background')}: a background rate needs the time from which it acts. "
            f"Add observed_from under [data]{_example_of_a_start(model)}."
        )
    if model.has_background and lines.index_case is not None:
        raise InputError(
            f"{file.place('data', 'index_case')}: with a background rate there is no index case. Remove this key, "
            "and give anyone infected from the start an `infectious` time at or before observed_from."
        )
    if not model.has_background and lines.start > -np.inf:
        raise InputError(
            f"{file.place('data', 'observed_from')}: this is only for a model with a `background` rate. "
            "Without one, the time of the first infection is inferred. Remove the key."
        )
    if lines.hides_onsets and "infectious_period" not in model.periods:
        raise InputError(
            f"{file.place('data', 'hide_undetected_onsets')}: onsets that are hidden must be inferred, which needs "
            f"the law of the infectious period. {_add_a_period(model)}"
        )
    if model.discrete:
        _check_whole_days(model)


def _example_of_a_start(model: CaseModel) -> str:
    """Early enough for the first case to have been infected after it."""
    times = np.concatenate(list(model.lines.recorded.values()))
    if np.isnan(times).all():
        return ""
    start = np.floor(np.nanmin(times)) - LEAD
    return f", before the first infection, as in observed_from = {model.lines.clock.show(start)}"


def _check_whole_days(model: CaseModel) -> None:
    file, lines = model.file, model.lines
    fix = 'Round to whole days, or remove time = "discrete".'
    if "probability" in file.model:
        fix = 'Round to whole days, or remove time = "discrete" and give a `rate` in place of `probability`.'
    for event in filter(lines.roles.__contains__, lines.recorded):
        column, times = lines.roles[event], lines.recorded[event]
        cells = set(lines.table.texts(column)[times % 1 > 0])
        lines.table.refuse_cells(column, cells, lambda cell: f"{cell} is not a whole day. {fix}")
    _check_span(model)
    for name, time in (("observed_from", lines.start), ("observed_until or --until", lines.until or 0.0)):
        if time > -np.inf and time % 1:
            raise InputError(f"{file.name}, {name}: {lines.clock.show(time)} is not a whole day. {fix}")
    for key, period in model.periods.items():
        # Arguments with parameters are checked as those are sampled. Here they stand in as valid ones.
        a, b, shift = (ONE if names(argument) else argument for argument in period.arguments)
        law = Distribution(period.family, a, b, shift).at({})
        if not law.fault and (fault := model.period_fault(key, law)):
            raise InputError(f"{file.place('model', key)}: {fault}.")


def _check_span(model: CaseModel) -> None:
    """Discrete time goes through every day. With dates, reading has checked this."""
    lines = model.lines
    times = np.concatenate([*lines.recorded.values(), [lines.start, np.nan if lines.until is None else lines.until]])
    times = np.sort(times[np.isfinite(times)])
    if lines.clock.origin or not len(times) or times[-1] <= times[0] + MOST_DAYS:
        return
    middle = times[(len(times) - 1) // 2]
    problem = f"is far from the other times, and all must lie within {MOST_DAYS:,} days. Correct it."
    for event in filter(lines.roles.__contains__, lines.recorded):
        cells = lines.table.texts(lines.roles[event])[np.abs(lines.recorded[event] - middle) > MOST_DAYS / 2]
        lines.table.refuse_cells(lines.roles[event], set(cells), lambda cell: f"{cell} {problem}")
    for name, time in (("observed_from", lines.start), ("observed_until or --until", lines.until)):
        if time is not None and MOST_DAYS / 2 < abs(time - middle) < np.inf:
            report([f"{model.file.name}, {name}: {lines.clock.show(time)} {problem}"])


def check_for_fit(model: CaseModel) -> None:
    _check_roles(model)
    _check_rows(model)
    if faultless():
        _check_seen_periods(model)
        _check_shared_places(model)
        warn_of_dateless_cases(model.lines, all_alike=not model.read_as and not len(model.population.contacts.ends))


def _check_roles(model: CaseModel) -> None:
    file, lines = model.file, model.lines
    if "removed" not in lines.roles:
        raise InputError(
            f"{lines.table.name} has no column 'removed'. Under [data] in {file.name}, name the column that holds "
            f'the times of removal, as in removed = "cull date". Its columns are {list(lines.table.headers)}.'
            + _removed_when_notified(model)
        )
    if "after_notification" in file.model and "notified" not in lines.roles:
        raise InputError(
            f"{file.place('model', 'after_notification')}: the data have no times of notification. "
            'Name their column under [data], as in notified = "report date", or remove this key.'
        )
    if not faultless():
        return
    if not lines.infected.any() and not (model.has_background and lines.until is not None):
        by = "" if lines.until is None else f" by {lines.clock.show(lines.until)}"
        raise InputError(f"{lines.table.name} has no case{by}. Check the column {lines.roles[lines.detection]!r}.")
    if not model.has_background and np.isnan(lines.detected).all() and np.isnan(lines.seen("infectious")).all():
        raise InputError(f"{file.name}: nothing was seen by the end of observation. Move it later.")
    if model.has_background and lines.end <= lines.start:
        raise InputError(f"{file.place('data', 'observed_from')}: the outbreak was over by then. Move it earlier.")


def _removed_when_notified(model: CaseModel) -> str:
    if "notified" not in model.lines.roles:
        return ""
    column = json.dumps(header_of(model.lines.table, model.lines.roles["notified"]), ensure_ascii=False)
    advice = f" If cases stop spreading when notified, write removed = {column}"
    if "after_notification" in model.file.model:
        return f"{advice}, and remove `after_notification` from [model], with any prior that only it uses."
    return f"{advice}."


def _refuse(model: CaseModel, rows: Bools, problem: str) -> None:
    lines = model.lines
    lines.table.refuse(rows, lambda row: f"{lines.describe(row)} {problem}", *lines.event_columns)


def _check_rows(model: CaseModel) -> None:
    lines = model.lines
    has = {event: ~np.isnan(times) for event, times in lines.recorded.items()}
    _refuse(model, has["culled"] & has[lines.detection], "is both culled and detected. `culled` is only for those "
            "removed with their status unknown: clear one of the two.")  # fmt: skip
    _refuse(model, has["removed"] & ~has[lines.detection], "was removed but never notified. Fill in the notification, "
            "or if it was removed with its status unknown, move the time to a column `culled`.")  # fmt: skip
    if lines.until is None:
        _refuse(model, lines.infected & ~has["removed"] & ~has["culled"], "was infected but never removed. Fill in the "
                "removal, or if the outbreak is still going on, set observed_until under [data].")  # fmt: skip
    if "infectious_period" not in model.periods:
        unknown = lines.infected & ~has["infectious"] & ~(lines.detected <= lines.start)
        _refuse(model, unknown, f"has no `infectious` time, so the model needs its law. {_add_a_period(model)}")


def _add_a_period(model: CaseModel) -> str:
    law = "1 + Poisson(mean=period)" if model.discrete else "Gamma(shape=2, mean=period)"
    return (
        f'Under [model], add one such as infectious_period = "{law}", '
        'and under [priors], period = "Gamma(shape=4, mean=5)".'
    )


def _check_seen_periods(model: CaseModel) -> None:
    """Periods that were seen whole must be ones that the law can give."""
    lines, period = model.lines, model.period
    if "infectious_period" not in model.periods:
        return
    lengths = lines.detected - lines.seen("infectious")
    text = f"infectious_period = {model.file.model['infectious_period']!r}"
    law = period.at(dict.fromkeys(model.parameters.free, np.nan))  # NaN where it depends on a parameter
    if period.family == Family.FIXED and period.parameters:
        _refuse(
            model, lengths >= 0, f"has a period that was seen, so {text} has nothing to estimate. Put in the number."
        )
    low, high = law.support
    outside = (lengths < low - 1e-9) | (lengths > high + 1e-9)
    if law.whole:
        outside |= np.abs(lengths - law.shift - np.round(lengths - law.shift)) > 1e-9
    elif period.family in (Family.GAMMA, Family.WEIBULL, Family.LOG_NORMAL):
        outside |= (lengths == low) & (period.family == Family.LOG_NORMAL or law.a != 1)
    lines.table.refuse(
        outside,
        lambda row: (
            f"{lines.describe(row)} was infectious for {lengths[row]:g} before detection, which {text} cannot "
            "give. Correct the times, leave `infectious` blank, or choose another law."
        ),
    )


def _check_shared_places(model: CaseModel) -> None:
    """Two individuals at one point get an infinite rate from a kernel such as `distance**-2`."""
    lines, population = model.lines, model.population
    axes = [lines.roles[role] for role in ("x", "y", "longitude", "latitude") if lines.roles.get(role) in model.read_as]
    if not axes:
        return
    points = [lines.table.numbers(axis) for axis in axes]
    _, place, crowd = np.unique(points, return_inverse=True, return_counts=True, axis=1)
    rng = np.random.default_rng(0)
    at_first = {name: float(values[0]) for name, values in model.calendar.values.items()}
    at_first |= {walk.name: 0.0 for walk in model.walks}
    guesses = [model.parameters.guess(rng) | at_first for _ in range(5)]
    shared = np.flatnonzero(crowd[place.ravel()] > 1)
    can_infect = lines.infected[shared] | np.isin(population.kind_of[shared], model.hideouts)
    pairs: dict[int, tuple[int, int]] = {}  # one for each place
    for row in shared[can_infect][:200]:
        others = np.setdiff1d(shared[place.ravel()[shared] == place.ravel()[row]], row)
        kind, kinds = int(population.kind_of[row]), population.kind_of[others]
        rates = [[population.evaluate(rate, guess, kind, kinds) for rate in model.rate] for guess in guesses]
        for other in others[(~np.isfinite(rates)).any(axis=1).all(axis=0)][:1]:
            pairs.setdefault(place.ravel()[row], (int(row), int(other)))
    report(
        f"{lines.describe(row)} and {lines.describe(other)} are at the same place, where {model.rate_place} is not "
        "finite. Move one of them, or use a kernel that is finite at distance 0, such as `(1 + distance)**-power`."
        for row, other in pairs.values()
    )


def gap_warnings(model: CaseModel) -> list[str]:
    """Pauses in the outbreak that only a very long period can bridge, where nothing comes in from outside."""
    lines = model.lines
    if model.has_background or "infectious_period" not in model.periods:
        return []
    first_seen = np.fmin(lines.seen("infectious"), lines.detected)
    rows = np.argsort(first_seen)[: np.count_nonzero(~np.isnan(first_seen))]
    ends = np.fmin(np.fmin(lines.seen("removed"), lines.seen("culled")), lines.end)
    gaps = first_seen[rows[1:]] - np.maximum.accumulate(ends[rows])[:-1]
    if not (gaps > 0).any():
        return []
    rest = np.ptp(first_seen[rows]) - gaps
    dwarfs_the_rest = (gaps > GAP_RATIO * rest) & (rest > 0) & (len(rows) >= GAP_CASES)
    long = np.flatnonzero((gaps > _longest_wait(model)) | dwarfs_the_rest)
    return [
        f"No case is seen for a gap of {gaps[at]:.4g}{' days' * bool(lines.clock.origin)} before "
        f"{lines.describe(int(rows[at + 1]))}. Only a very long period can bridge it, which distorts the estimates. "
        "Check its times, or allow infection from outside with a `background` rate."
        for at in long[np.argsort(-gaps[long])][:MOST_GAPS]
    ]


def _longest_wait(model: CaseModel) -> float:
    """The time from exposure to detection that the priors give one chance in a thousand of being passed."""
    free = model.parameters.free
    priors = {name: free[name] for name in sorted(model.latent.parameters | model.period.parameters)}
    if any(law.family == Family.FLAT for law in priors.values()):
        return np.inf
    rng, waits = np.random.default_rng(0), []
    with np.errstate(all="ignore"):
        for _ in range(200):
            latent, period = model.laws({name: float(law.draw(rng, 1)[0]) for name, law in priors.items()})
            if not (period_fault(latent) or period_fault(period)):
                waits.append(latent.draw(rng, 100) + period.draw(rng, 100))
    return float(np.quantile(waits, 0.999, method="higher")) if waits else np.inf


def replay_notes(model: CaseModel) -> list[str]:
    """What the end of observation lets through, or cuts off, that the user may not expect."""
    lines, notes = model.lines, []
    if lines.until is None:
        return []
    end = lines.clock.show(lines.until)
    foreseen = np.count_nonzero(lines.early_onsets & (lines.recorded[lines.detection] > lines.until))
    if lines.hides_onsets and (hidden := np.count_nonzero(lines.early_onsets)):
        notes.append(f"Hid the onset of {counted(int(hidden), 'individual')} who had not been detected by {end}.")
    elif foreseen:
        needs = "" if "infectious_period" in model.periods else ", with an `infectious_period` under [model]"
        notes.append(
            f"This uses the onset of {counted(int(foreseen), 'case')} detected after {end}, which may not have been "
            f"known by then. To replay only what was known, set hide_undetected_onsets = true under [data]{needs}."
        )
    if lines.calendar and (lines.calendar.times > lines.calendar.known_until).any():
        notes.append(
            f"The rows of the calendar after {end} are hidden. For forecasts that use them, set observed_until in the "
            "model file in place of --until."
        )
    times = np.concatenate(list(lines.recorded.values()))
    later = np.count_nonzero((times > lines.until) & (times < lines.until + 1))
    if lines.clock.origin and lines.until % 1 == 0 and later:
        notes.append(
            f"Observation ends at the start of {end}, which hides {counted(int(later), 'event')} later that day. "
            f'To include the day, end at "{end} 23:59".'
        )
    return notes


def scant_warnings(model: CaseModel) -> list[str]:
    roster, free = model.roster, len(model.parameters.free)
    events = max(roster.known - roster.first_exposed - (not model.has_background), 0)
    return [
        f"The data show {counted(events, 'infection')} beyond those that began the outbreak, to estimate "
        f"{counted(free, 'parameter')}. So the prior dominates: check that it says what you believe."
    ] * (events < free)
