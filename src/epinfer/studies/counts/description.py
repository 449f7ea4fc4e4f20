"""A `counts` model and its data, in words."""

import numpy as np

from epinfer.errors import counted, listing
from epinfer.model.description import Rows, calendar_rows, effect_rows, stage_in_words
from epinfer.model.rate_keys import RATE_MEANINGS
from epinfer.observations.count_rows import Record
from epinfer.observations.counts_table import CountsTable
from epinfer.studies.counts.model import CountsModel
from epinfer.tables.weeks import IN_WORDS

GAPS = {"blank": "was not counted", "zero": "is 0", "next": "is included in the next"}


def headline(model: CountsModel) -> str:
    outbreak, kinds = model.counted.model, len(model.roll.table)
    count = sum(int(np.count_nonzero(~np.isnan(series.value))) for series in model.counted.series)
    time = "discrete" if outbreak.discrete else "continuous"
    people = counted(model.roll.size, "individual") + f" of {kinds:,} kinds" * (kinds > 1)
    return (
        f"{counted(len(model.file.stages), 'stage')} in {time} time: {counted(count, 'count')} of "
        f"{listing(model.file.counts)} among {people}, up to {model.show(outbreak.end)}."
    )


def describe(model: CountsModel) -> dict[str, Rows]:
    file, outbreak = model.file, model.counted.model
    sources = dict.fromkeys(record.source for record in model.all_records)
    formulas = [(key, f"{text}  ({RATE_MEANINGS[key]})") for key, text in file.model.items() if key in RATE_MEANINGS]
    walks = effect_rows(file, (), outbreak.transmission.walks, model.window.clock)
    return {
        "Data": _data(model),
        "Stages": [(name, stage_in_words(model.keys.stages.get(name))) for name in outbreak.progression.names[:-1]],
        "Counts": [row for source in sources for row in _counts(model, source)],
        "Model": [*formulas, *walks, ("start", _start(model))],
    }


def _data(model: CountsModel) -> Rows:
    roll, window, clock = model.roll, model.window, model.window.clock
    rows = [("population", f"{roll.size:,}, who all mix alike")]
    if "file" in model.file.data:
        dropped = f", after `where` left out {len(roll.left_out):,}" if len(roll.left_out) else ""
        rows = [("file", f"{roll.table.name}: {counted(len(roll.table), 'kind')}{dropped}; N is {roll.size:,}")]
        rows += [(role, f"column {column!r}") for role, column in roll.roles.items()]
        covariates = {column: how for column, how in model.read_as.items() if column not in roll.roles.values()}
        rows += [("covariate", f"column {column!r}, as {how}") for column, how in covariates.items()]
    rows += calendar_rows(model.calendar, clock, model.counted.model.end - window.resolution)
    order = f", read {clock.order}" if clock.order else ""
    rows.append(("times", f"dates{order}; rates and periods are in days" if clock.origin else "numbers"))
    if model.keys.discrete:
        return [*rows, ("resolution", "a row counts the occupants of its day, or the entries up to and on it")]
    taken = f"at t + {window.resolution:g}" if window.resolution else "at that moment"
    if clock.origin and window.resolution == 1:
        taken = "at the end of that day"
    return [*rows, ("resolution", f"a row with the time t is taken {taken}")]


def _start(model: CountsModel) -> str:
    stages, each = model.keys.stages.items(), " of each kind" * (len(model.roll.table) > 1)
    parts = [f"a share {own.initial_share} in `{name}`" for name, own in stages if own.initial_share]
    parts += [f"{own.initial_count}{each} in `{name}`" for name, own in stages if own.initial_count]
    state = f"{', '.join(parts)}, and the rest susceptible" if parts else "everyone susceptible"
    return f"{model.window.clock.show(model.window.start)}, with {state}"


def _counts(model: CountsModel, source: CountsTable) -> Rows:
    keys, stages = source.keys, " or ".join(f"`{stage}`" for stage in source.keys.stages)
    meaning = f"the number in {stages}"
    if keys.entering:
        since = "since the row before, or the start"
        if source.every and keys.gaps != "next" and not keys.cumulative:
            days = f" day{'s' * (source.every != 1)}" * bool(model.window.clock.origin or model.keys.discrete)
            since = "in its week" if source.weeks else f"in the {source.every:g}{days} up to its time"
        meaning = f"the entries into {stages} {since}"
    law = f"each value is drawn from {keys.law}" if keys.law else "each value is exactly that"
    return [
        (source.name, f"{source.table.name}: {_layout(source)}"),
        ("", _amounts(model, source)),
        ("", f"`count` is {meaning}"),
        ("", law + (f"; a missing row {GAPS[keys.gaps]}" if keys.gaps else "")),
    ]


def _layout(source: CountsTable) -> str:
    keys, columns = source.keys, list(dict.fromkeys(level.column for level in source.levels))
    what = "a row for each case"
    if not keys.line_list:
        what = "running totals" if keys.cumulative else "values"
        what += f" in column{'s' * (len(columns) > 1)} {listing(columns)}"
    parts = [what, f"times in {source.key}" + (f" and {keys.year!r}" if keys.year else "")]
    parts += [f"by {IN_WORDS[source.weeks]}"] if source.weeks else []
    parts += [f"for {counted(len(source.levels), 'value')} of {keys.by!r}"] if keys.by else []
    return "; ".join(parts)


def _filled(records: tuple[Record, ...], source: CountsTable) -> tuple[np.ndarray, np.ndarray]:
    own = [record.select(~np.isnan(record.value)) for record in records if record.source is source]
    return np.concatenate([[], *(one.time for one in own)]), np.concatenate([[], *(one.value for one in own)])


def _amounts(model: CountsModel, source: CountsTable) -> str:
    times, values = _filled(model.records, source)
    parts = [counted(len(times), "count")]
    if len(times):
        parts[0] += f" from {model.show(times.min())} to {model.show(times.max())}"
        parts.append(f"{values.sum():,.10g} in all" if source.keys.entering else f"at most {values.max():,.10g}")
    if blank := sum(int(np.isnan(record.value).sum()) for record in model.records if record.source is source):
        parts.append(f"{blank:,} not counted")
    if later := len(_filled(model.all_records, source)[0]) - len(times):
        parts.append(f"{counted(later, 'later one')} hidden")
    return "; ".join(parts)
