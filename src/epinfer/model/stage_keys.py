"""The sections [stages.NAME], and the progression that they describe. docs/stages.md says what each key means."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from epinfer.errors import InputError, choices, report
from epinfer.model.progression import RECOVERED, SUSCEPTIBLE, Progression, Stage
from epinfer.spec.expression import ZERO
from epinfer.spec.model_file import ModelFile, Section, Whole, Written
from epinfer.spec.model_formulas import ModelFormulas
from epinfer.tables.numerals import as_number

RESERVED = ("infected", "infections", "occult")  # p_infected, n_infections and p_occult are results of their own


def _as_branches(value: Any) -> Any:
    return {value: 1} if isinstance(value, str) else value


class CourseKeys(Section):
    """All the keys of a stage but `initial_count`, which is a number for cases and a formula for counts."""

    period: Written | None = None
    next: Annotated[dict[str, Written], BeforeValidator(_as_branches)] | None = None
    infectiousness: Written | None = None
    profile: Written | None = None
    initial_share: Written | None = None

    @property
    def branches(self) -> dict[str, str]:
        """The stages that may follow, with their probabilities as they are written."""
        if self.period is None:
            return {}
        written = {RECOVERED: "1"} if self.next is None else self.next
        return {name: chance for name, chance in written.items() if as_number(chance) != 0}


class StageKeys(CourseKeys):
    initial_count: Whole = Field(default=0, ge=0, le=10**12)


def stage_names(file: ModelFile, stages: Mapping[str, CourseKeys], named: set[str]) -> list[str]:
    """In the order of a Progression. `named` are the stages that observations name."""
    for name, keys in stages.items():
        _check_stage(file, name, keys)
    known = list(dict.fromkeys([*stages, RECOVERED, SUSCEPTIBLE]))
    problems = [
        f"{file.place(f'stages.{name}', 'next')}: there is no stage {following!r}. {choices(following, known)} "
        f"Or add [stages.{following}]."
        for name, keys in stages.items()
        for following in keys.next or ()
        if following not in known
    ]
    if problems:
        raise InputError("\n".join(problems))
    used = {*stages, *named, *(following for keys in stages.values() for following in keys.branches)}
    return [name for name in known if name != RECOVERED or name in used]


def _check_stage(file: ModelFile, name: str, keys: CourseKeys) -> None:
    section = f"stages.{name}"
    if name == SUSCEPTIBLE:
        raise InputError(
            f"{file.name}, [{section}]: this stage is built in, and lasts until an infection. Remove the section. "
            "For differences in susceptibility, use target.COLUMN in `rate`."
        )
    if name in RESERVED:
        report([f"{file.name}, [{section}]: the results use this name. Rename the stage, as `infectious` or `ill`."])
    if keys.next is not None and keys.period is None:
        raise InputError(
            f"{file.place(section, 'next')}: with no `period` this stage lasts for ever, so nothing comes next. "
            'Add one such as period = "Gamma(shape=2, mean=5)", or remove this key.'
        )
    if keys.period is not None and set(keys.branches) <= {name}:
        raise InputError(
            f"{file.place(section, 'next')}: this stage has a `period`, but leads to no other stage. "
            'Name one, as in next = "susceptible", or remove `period`.'
        )
    if keys.profile is not None and keys.infectiousness is None:
        fix = "Add infectiousness = 1."
        report([f"{file.place(section, 'profile')}: it multiplies `infectiousness`, which is 0 if left out. {fix}"])


def read_stage_formulas(formulas: ModelFormulas, stages: Mapping[str, CourseKeys]) -> None:
    for name, keys in stages.items():
        section = f"stages.{name}"
        formulas.read_law((section, "period"), keys.period)
        formulas.read_law((section, "profile"), keys.profile)
        formulas.read((section, "infectiousness"), keys.infectiousness)
        formulas.read((section, "initial_share"), keys.initial_share)
        for following, chance in keys.branches.items():
            formulas.read((section, f"next.{following}"), chance)


def progression_of(bound: ModelFormulas, stages: Mapping[str, CourseKeys], names: list[str]) -> Progression:
    def stage(name: str) -> Stage:
        keys, section = stages.get(name, CourseKeys()), f"stages.{name}"
        return Stage(
            name,
            period=bound.laws.get((section, "period")),
            next=tuple((names.index(other), bound.formulas[section, f"next.{other}"]) for other in keys.branches),
            infectiousness=bound.formulas.get((section, "infectiousness"), ZERO),
            profile=bound.laws.get((section, "profile")),
            initial_share=bound.formulas.get((section, "initial_share"), ZERO),
            initial_count=keys.initial_count if isinstance(keys, StageKeys) else 0,
        )

    return Progression(tuple(map(stage, names)))
