"""A scenario file: the measures of control whose effect is to be forecast. docs/forecasts.md describes each key."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from epinfer.errors import InputError, listing, located, suggestion
from epinfer.simulation.process import Process
from epinfer.simulation.replacements import TABLES, HasRows, Replacement, Replacements, Timing, read_replacement
from epinfer.spec.model_file import ModelSource, Section, validated
from epinfer.spec.toml import read_toml

BASELINE = "baseline"
Share = Annotated[float, Field(ge=0, le=1)]
Length = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1, le=10**9)]


class Measure(Section):
    begins: Any = Field(None, alias="from")


class Ring(Measure):
    radius: Length
    delay: Length = 0.0
    efficacy: Share = 1.0
    capacity: Count | None = None


class Vaccination(Ring):
    immune_after: Length = 0.0


class Detection(Measure):
    faster: float = Field(ge=1, allow_inf_nan=False)
    stage: str | None = None


class Removal(Measure):
    within: Length


class Transmission(Measure):
    cut: Share


class Visit(Measure):
    count: Count
    delay: Length = 0.0
    efficacy: Share = 1.0
    capacity: Count | None = None


MEASURES: dict[str, type[Measure]] = {
    "cull": Ring,
    "vaccinate": Vaccination,
    "detection": Detection,
    "removal": Removal,
    "transmission": Transmission,
    "visit": Visit,
}


class _Outline(Measure):
    name: str | None = None
    cull: dict[str, Any] | None = None
    vaccinate: dict[str, Any] | None = None
    detection: dict[str, Any] | None = None
    removal: dict[str, Any] | None = None
    transmission: dict[str, Any] | None = None
    visit: dict[str, Any] | None = None
    calendar: Any = None
    spells: Any = None
    contacts: Any = None
    stays: Any = None


@dataclass(frozen=True)
class Scenario:
    name: str
    measures: dict[str, Any]  # by the names of MEASURES, each with `begins` as a time
    written: dict[str, Any]  # from which it can be read again
    process: Process | None = None  # with the rows that it replaces, if it does
    notes: Sequence[str] = ()  # on how those were read


class Proposal(NamedTuple):
    """A scenario as it was read, before any rows are replaced. The fields are as in Scenario."""

    name: str
    measures: dict[str, Any]
    written: dict[str, Any]
    replacements: Replacements

    @property
    def notes(self) -> list[str]:
        return [
            f"{own.place} ends before the forecast begins, so it changes nothing."
            for entries in self.replacements.values()
            for own in entries
            if own.low == own.high
        ]


def read_scenario(source: ModelSource, process: Process, number: int, study: object = None) -> Scenario:
    """For a spread between individuals. Only with its `study` can rows be replaced."""
    proposal = read_proposal(source, process, number, partial(_check, process))
    name, measures, written, replacements = proposal
    if not replacements:
        return Scenario(name, measures, written)
    if not isinstance(study, HasRows):
        first = next(iter(replacements.values()))[0]
        raise InputError(f"{first.place}: only a `cases` study has rows to replace. Use [transmission] with a `cut`.")
    other, notes = study.with_rows(replacements)
    return Scenario(name, measures, written, other, notes + proposal.notes)


def check_names(names: Sequence[str]) -> None:
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f'two scenarios are named {name!r}. Give each its own, as in name = "Wider ring".')


def read_proposal(source: ModelSource, process: Timing, number: int, check: Callable[[str, Measure], None]) -> Proposal:
    """A file, or a mapping laid out like one, which is the `number`th. `check` refuses any unsuitable measure."""
    place = f"scenario {number}" if isinstance(source, Mapping) else str(source)
    content = dict(source) if isinstance(source, Mapping) else read_toml(Path(source))[0]
    outline, measures = validated(_Outline, content, f"{place}, "), {}
    for key, kind in MEASURES.items():
        if (keys := getattr(outline, key)) is not None:
            measure = validated(kind, keys, f"{place}, [{key}] ")
            with located(f"{place}, [{key}]"):
                check(key, measure)
                measures[key] = _timed(measure, outline.begins if measure.begins is None else measure.begins, process)
    folder = Path() if isinstance(source, Mapping) else Path(source).parent
    replacements, sections = _replacements(outline, place, folder, process)
    if not (measures or replacements):
        sections_known = ", ".join(f"[{key}]" for key in (*MEASURES, *TABLES))
        raise InputError(f"{place} has no measure. Add one of {sections_known}.")
    name = (outline.name or "").strip() or (place if isinstance(source, Mapping) else Path(source).stem)
    return Proposal(name, measures, content | sections | {"name": name}, replacements)


def _replacements(outline: _Outline, place: str, folder: Path, process: Timing) -> tuple[Replacements, dict[str, Any]]:
    """Also their sections as they are to be stored, with paths that hold wherever the run is used."""
    replacements, sections = dict[str, list[Replacement]](), dict[str, Any]()
    for table in TABLES:
        if (section := getattr(outline, table)) is None:
            continue
        entries = section if isinstance(section, list) else [section]
        if not (entries and all(isinstance(keys, Mapping) for keys in entries)):
            raise InputError(
                f'{place}, {table}: this is a section. For a file, write [{table}], and then file = "NAME.csv".'
            )
        headings = [f"[[{table}]] {at + 1}" for at in range(len(entries))] if entries is section else [f"[{table}]"]
        replacements[table] = [
            read_replacement(table, dict(keys), f"{place}, {heading}", folder, outline.begins, process)
            for keys, heading in zip(entries, headings, strict=True)
        ]
        stored = [
            {**keys, "file": str(own.file)} if own.file else dict(keys)
            for keys, own in zip(entries, replacements[table], strict=True)
        ]
        sections[table] = stored if entries is section else stored[0]
    return replacements, sections


def _timed(measure: Measure, begins: object, process: Timing) -> Measure:
    """In discrete time, all that is not a whole day is rounded up."""
    times = {"begins": process.now if begins is None else process.clock.read(begins)}
    times |= {key: value for key, value in measure if key in ("delay", "immune_after", "within")}
    return measure.model_copy(
        update={key: float(math.ceil(time)) if process.discrete else time for key, time in times.items()}
    )


def _check(process: Process, key: str, measure: Measure) -> None:
    places = process.places
    if key in ("cull", "vaccinate") and (
        places is None or process.unlisted or not math.isfinite(places.points[:, :-1].sum())
    ):
        raise InputError("a ring needs the coordinates of everyone, and the run's data lack some. Remove this measure.")
    if key in ("detection", "visit") and process.surveyed:
        raise InputError("in a survey every infection shows at once, so nothing is hidden. Use [removal] or [cull].")
    if key == "removal" and process.notified is None and not (process.staged or process.surveyed):
        raise InputError("the data have no `notified` times, so removal comes with detection. Use [detection].")
    if isinstance(measure, Detection):
        _check_wait(measure.stage, process)


def _check_wait(stage: str | None, process: Process) -> None:
    """There must be a wait to shorten: a reporting delay, or a stage that ends in a recorded entry."""
    progression = process.model.progression
    before_seen = progression.follows[:, list(process.reporting)].any(axis=1) & ~progression.relapsing
    possible = [name for name, allowed in zip(progression.names, before_seen, strict=True) if allowed]
    if stage is not None and stage not in possible:
        fix = suggestion(stage, possible) if possible else "Remove `stage`."
        raise InputError(f"{stage!r} is not a stage that comes once and ends in a recorded entry. {fix}")
    if stage is not None or process.waiting or any(own.delay for own in process.reporting.values()):
        return
    if not possible:
        raise InputError("the model has no wait for a recorded entry to shorten. Use [visit] with [removal].")
    raise InputError(
        "the model has no reporting delay, and no stage that detection ends. Name the stage that is to pass faster, "
        f'as in stage = "{possible[0]}". It can be {listing(possible)}.'
    )
