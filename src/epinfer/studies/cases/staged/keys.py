"""The keys of a model file with stages. docs/stages.md says what each means."""

from dataclasses import dataclass, replace
from typing import Any

from pydantic import Field

from epinfer.errors import InputError, choices
from epinfer.model.progression import RECOVERED, SUSCEPTIBLE
from epinfer.model.rate_keys import RateKeys
from epinfer.model.stage_keys import StageKeys
from epinfer.observations.entries_table import SeenKeys
from epinfer.observations.tests_table import TestsKeys
from epinfer.spec.model_file import ModelFile, Whole, validated_sections
from epinfer.studies.cases.keys import BESIDE, ChangeKeys, totals_file
from epinfer.tables.options import Sheet

ROLES = ("id", "x", "y", "longitude", "latitude")
# The keys of the shorthand, each with what takes its place.
SHORTHAND = {
    ("model", "latent_period"): "Make it the `period` of a first stage, such as [stages.latent].",
    ("model", "infectious_period"): "Make it the `period` of a stage with infectiousness = 1.",
    ("model", "after_notification"): "Make it the `infectiousness` of a stage such as [stages.notified].",
    ("model", "removal_delay"): "Make it the `period` of a stage such as [stages.notified].",
    ("data", "infectious"): "Name the column as the `time` of [seen.STAGE], for the first stage that infects.",
    ("data", "notified"): "Name the column as the `time` of [seen.STAGE], for a stage that begins with notification.",
    ("data", "removed"): "Name the column as the `time` of [seen.recovered].",
    ("data", "culled"): "Name the column as `removal` under [data].",
    ("data", "index_case"): "With stages the index case is inferred. Remove it.",
    ("data", "hide_undetected_onsets"): "For onsets that become known late, give [seen.STAGE] a `delay`.",
}


class DataKeys(ChangeKeys):
    population: Whole | None = Field(None, ge=1, le=10**12)  # or a file, which is taken out before this is checked
    population_sheet: Sheet | None = None
    size: str | None = None
    removal: str | None = None
    group: str | None = None
    resolution: float | None = Field(None, ge=0, allow_inf_nan=False)
    observed_from: Any = None
    observed_until: Any = None
    recorded_until: Any = None
    id: str | None = None
    x: str | None = None
    y: str | None = None
    longitude: str | None = None
    latitude: str | None = None


class ModelKeys(RateKeys):
    removal_delay: str | None = None  # only with `removal`


@dataclass(frozen=True)
class StagedKeys:
    data: DataKeys
    model: ModelKeys
    stages: dict[str, StageKeys]
    seen: dict[str, SeenKeys]
    tests: dict[str, TestsKeys]

    @property
    def discrete(self) -> bool:
        return self.model.time == "discrete"

    @property
    def awaiting_removal(self) -> list[str]:
        """The stages that would infect for ever, but that `removal` ends the stay."""
        return [
            name
            for name, own in self.stages.items()
            if self.data.removal and own.infectiousness and own.period is None and own.profile is None
        ]

    @property
    def observed_stages(self) -> set[str]:
        return {*self.seen, *(stage for keys in self.tests.values() for stage in keys.positive)}


def read_keys(file: ModelFile) -> StagedKeys:
    problems = [
        f"{file.place(section, key)}: this is of the shorthand, which cannot be mixed with [stages]. {fix}"
        for (section, key), fix in SHORTHAND.items()
        if key in getattr(file, section) and not (key == "removal_delay" and file.data.get("removal"))
    ]
    if problems:
        raise InputError("\n".join(problems))

    stages = validated_sections(file, "stages", StageKeys, problems)
    seen = validated_sections(file, "seen", SeenKeys, problems)
    tests = validated_sections(file, "tests", TestsKeys, problems)
    try:
        data, model = without_totals(file).keys(DataKeys, ModelKeys)
    except InputError as error:
        problems.insert(0, str(error))
    if problems := problems or _unknown_stages(file, tests):
        raise InputError("\n".join(problems))
    return StagedKeys(data, model, stages, seen, tests)


def without_totals(file: ModelFile) -> ModelFile:
    return replace(file, data=file.data | {"population": None}) if totals_file(file) else file


def _unknown_stages(file: ModelFile, tests: dict[str, TestsKeys]) -> list[str]:
    known = list(dict.fromkeys([*file.stages, RECOVERED, SUSCEPTIBLE]))
    named = [(f"{file.name}, [seen.{stage}]", stage) for stage in file.seen]
    named += [(file.place(f"tests.{name}", "positive"), stage) for name in tests for stage in tests[name].positive]
    return [
        f"{place}: there is no stage {stage!r}. {choices(stage, known)}" for place, stage in named if stage not in known
    ]


def table_paths(file: ModelFile) -> dict[str, str | None]:
    """Each table that the model may have, by its key, with the path that the file gives."""
    paths = {key: file.data.get(key) for key in ("file", *BESIDE)} | {"population": totals_file(file)}
    paths |= {
        heading: keys.get("file") for heading, keys in file.nested.items() if heading.startswith(("seen", "tests"))
    }
    return {key: path if isinstance(path, str) else None for key, path in paths.items()}
