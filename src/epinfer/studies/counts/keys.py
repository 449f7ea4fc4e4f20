"""The keys of a `counts` model file. docs/counts.md says what each means."""

from dataclasses import dataclass
from typing import Any

from pydantic import Field

from epinfer.errors import InputError, choices
from epinfer.model.progression import RECOVERED, SUSCEPTIBLE
from epinfer.model.rate_keys import RateKeys
from epinfer.model.stage_keys import CourseKeys
from epinfer.observations.count_keys import CountKeys, check_count_keys
from epinfer.spec.model_file import ModelFile, Whole, Written, validated_sections
from epinfer.tables.options import Sheet, TableKeys

ROLES = ("size", "x", "y", "longitude", "latitude")
OF_A_STAGE = "Make it the `period` of a section such as [stages.infectious]."
OF_INDIVIDUALS = 'It is for individuals, as in study = "cases". Remove it.'
# Keys that the user of a line list may well try, each with what takes its place.
FOREIGN = {
    ("model", "latent_period"): "Make it the `period` of a first stage, such as [stages.latent].",
    ("model", "infectious_period"): OF_A_STAGE,
    ("model", "removal_delay"): OF_A_STAGE,
    ("model", "after_notification"): "Make it the `infectiousness` of a stage such as [stages.notified].",
    ("data", "group"): "Give each group a row of `file`, and multiply the rate by `same(COLUMN)`.",
    ("data", "contacts"): "Say how kinds mix by a formula, such as `same(COLUMN)` or `by(source.COLUMN, {...})`.",
    ("data", "index_case"): "Give a stage an `initial_count`.",
    **{("data", key): OF_INDIVIDUALS for key in ("id", "arrived", "left", "removal", "culled", "directed")},
    **{
        ("data", key): "To count a line list, name the column as the `time` of [counts.NAME], with line_list = true."
        for key in ("infectious", "notified", "removed")
    },
    **{("data", key): "It belongs under a heading such as [counts.cases]. Move it there." for key in ("value", "by")},
    **{("data", key): "Move it under [counts.NAME]." for key in ("cumulative", "weeks", "gaps", "line_list")},
}


class DataKeys(TableKeys):
    population: Whole | None = Field(None, ge=1, le=10**12)
    observed_from: Any
    observed_until: Any = None
    resolution: float | None = Field(None, ge=0, allow_inf_nan=False)
    calendar: str | None = None
    calendar_sheet: Sheet | None = None
    hide_later_rows: bool = False
    size: str | None = None
    x: str | None = None
    y: str | None = None
    longitude: str | None = None
    latitude: str | None = None


class StageKeys(CourseKeys):
    initial_count: Written | None = None


@dataclass(frozen=True)
class CountsKeys:
    data: DataKeys
    model: RateKeys
    stages: dict[str, StageKeys]
    counts: dict[str, CountKeys]

    @property
    def discrete(self) -> bool:
        return self.model.time == "discrete"


def read_keys(file: ModelFile) -> CountsKeys:
    problems = _foreign(file) + _lacking(file)
    if problems:
        raise InputError("\n".join(problems))

    stages = validated_sections(file, "stages", StageKeys, problems)
    counts = validated_sections(file, "counts", CountKeys, problems)
    try:
        data, model = file.keys(DataKeys, RateKeys)
    except InputError as error:
        problems.insert(0, str(error))
    if problems:
        raise InputError("\n".join(problems))
    known = list(dict.fromkeys([*stages, RECOVERED, SUSCEPTIBLE]))
    for name, own in counts.items():
        check_count_keys(file, f"counts.{name}", own, model.time == "discrete")
        for stage in (stage for stage in own.stages if stage not in known):
            place = file.place(f"counts.{name}", own.stages_key)
            raise InputError(f"{place}: there is no stage {stage!r}. {choices(stage, known)}")
    return CountsKeys(data, model, stages, counts)


def _foreign(file: ModelFile) -> list[str]:
    problems = [
        f"{file.place(section, key)}: a `counts` study does not take this key here. {fix}"
        for (section, key), fix in FOREIGN.items()
        if key in getattr(file, section)
    ]
    if str(file.data.get("population")).casefold().endswith((".csv", ".tsv", ".xlsx")):
        problems.append(f"{file.place('data', 'population')}: this is a number. Name a table of sizes as `file`.")
    return problems + [
        f"{file.name}, [effects.{name}]: counts take only random walks, which have `every`. For differences between "
        "kinds, give each a parameter, as in `by(target.region, {'north': a, 'south': b})`."
        for name, keys in file.effects.items()
        if "every" not in keys
    ]


def _lacking(file: ModelFile) -> list[str]:
    needs = [
        (
            "observed_from" in file.data or "observed_from" in file.model,
            f"{file.place('data', 'observed_from')}: this key is needed. Add the time at which the outbreak starts, "
            "with those of `initial_count` or `initial_share` in their stages.",
        ),
        (
            file.stages,
            f"{file.name}: the model has no stages. Add a section such as [stages.infectious], with "
            'period = "Exponential(mean=5)", infectiousness = 1 and initial_count = 1.',
        ),
        (
            file.counts,
            f"{file.name}: the model does not say what was counted. Add a section such as [counts.cases], with "
            "`file`, `time`, `value`, and `entering` or `in`.",
        ),
    ]
    return [problem for met, problem in needs if not met]
