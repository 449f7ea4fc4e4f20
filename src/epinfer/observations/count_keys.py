"""The keys of `[counts.NAME]`. docs/counts.md says what each means."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from epinfer.errors import InputError
from epinfer.spec.model_file import ModelFile, Section, Written
from epinfer.tables.options import Sheet
from epinfer.tables.weeks import WEEK, Weeks

LENGTHS = {"day": 1, "week": WEEK}
SYNONYMS = {"mmwr": "us", "cdc": "us"}


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _as_word(value: Any) -> Any:
    word = value.strip().casefold() if isinstance(value, str) else None
    return value if word is None else SYNONYMS.get(word, word)


def _as_length(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if _as_word(value) not in LENGTHS:
        raise ValueError('write "day", "week", or a number without quotes')
    return LENGTHS[_as_word(value)]


def _as_columns(value: Any) -> Any:
    """A list names columns after their own levels, and one column alone has the level ''."""
    if isinstance(value, list):
        return {str(column): column for column in value}
    return {"": value} if isinstance(value, str | int) else value


Stages = Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)]


class CountKeys(Section):
    file: str | None = None
    sheet: Sheet | None = None
    where: str | None = None
    time: str = "time"
    value: Annotated[dict[str, Written], BeforeValidator(_as_columns), Field(min_length=1)] | None = None
    inside: Stages | None = Field(None, alias="in")
    entering: Stages | None = None
    law: Written | None = None
    by: str | None = None
    cumulative: bool | None = None
    line_list: bool = False
    every: Annotated[float, BeforeValidator(_as_length), Field(gt=0, allow_inf_nan=False)] | None = None
    weeks: Annotated[Weeks, BeforeValidator(_as_word)] | None = None
    year: str | None = None
    gaps: Annotated[Literal["blank", "zero", "next"], BeforeValidator(_as_word)] | None = None
    counted_from: Any = None

    @property
    def stages(self) -> list[str]:
        return list(dict.fromkeys(self.entering or self.inside or ()))

    @property
    def stages_key(self) -> str:
        return "entering" if self.entering else "in"


def check_count_keys(file: ModelFile, section: str, keys: CountKeys, discrete: bool) -> None:
    """Those that cannot go together."""
    if bool(keys.inside) == bool(keys.entering):
        raise InputError(
            f'{file.name}, [{section}]: give one of `in` and `entering`. For new cases write entering = "STAGE", and '
            'for those who are in a stage at the time, such as in beds, in = "STAGE".'
        )
    of_entries = 'Use entering = "STAGE" in place of `in`, or remove this key.'
    one_row_each = "with line_list = true each row is one case, and a time with no row has none. Remove this key."
    clashes = [
        ("cumulative", keys.cumulative and keys.inside, f"a running total is of entries. {of_entries}"),
        ("line_list", keys.line_list and keys.inside, f"the rows of a line list are entries. {of_entries}"),
        ("value", keys.line_list and keys.value, one_row_each),
        ("cumulative", keys.line_list and keys.cumulative, one_row_each),
        ("gaps", keys.line_list and keys.gaps, one_row_each),
        (
            "gaps",
            keys.cumulative and keys.gaps in ("blank", "zero"),
            "a total includes any gap before it. Remove this.",
        ),
        ("gaps", keys.inside and keys.gaps == "next", f"only entries can be carried to the next row. {of_entries}"),
        ("every", keys.weeks and keys.every not in (None, WEEK), "with `weeks`, a row stands for 7 days. Remove this."),
        ("every", discrete and (keys.every or 0) % 1, "in discrete time this is a whole number of days. Round it."),
        (
            "value",
            keys.value and "" not in keys.value and not keys.by,
            'several columns are for several kinds. Add by = "COLUMN", for their names in the table of kinds.',
        ),
        (
            "year",
            keys.year and not keys.weeks,
            'weeks are numbered in two ways. Add weeks = "iso" for those from Monday, or "us" for those from Sunday.',
        ),
    ]
    if problems := [f"{file.place(section, key)}: {text}" for key, clash, text in clashes if clash]:
        raise InputError("\n".join(problems))
