"""The keys of a `cases` model file. docs/cases.md says what each means."""

import re
from typing import Any, Literal

from pydantic import Field

from epinfer.spec.model_file import ModelFile, Section, Whole, Written
from epinfer.tables.options import Sheet, TableKeys

ROLES = ("id", "x", "y", "longitude", "latitude", "infectious", "notified", "removed", "culled")


class DataKeys(TableKeys):
    contacts: str | None = None
    contacts_sheet: Sheet | None = None
    directed: bool = False
    population: Whole | None = Field(None, ge=1, le=10**12)
    index_case: Written | None = None
    observed_from: Any = None
    observed_until: Any = None
    hide_undetected_onsets: bool = False
    group: str | None = None  # with a value, this and `resolution` lead to stages. See `needs_stages`.
    resolution: float | None = Field(None, ge=0, allow_inf_nan=False)
    id: str | None = None
    x: str | None = None
    y: str | None = None
    longitude: str | None = None
    latitude: str | None = None
    infectious: str | None = None
    notified: str | None = None
    removed: str | None = None
    culled: str | None = None


class RateKeys(Section):
    time: Literal["continuous", "discrete"] = "continuous"
    rate: Written | None = None
    probability: Written | None = None
    background: Written | None = None


class ModelKeys(RateKeys):
    latent_period: str | None = None
    infectious_period: str | None = None
    after_notification: Written | None = None
    removal_delay: str | None = None


def totals_file(file: ModelFile) -> str | None:
    """The path that `population` gives. Text that is a number, or a bare word that names no file, is none."""
    population = file.data.get("population")
    if not isinstance(population, str) or re.fullmatch(r"[-+0-9.,_eE\s]*", population):
        return None
    is_word = population.isalpha() and not (file.folder / population).exists()
    return None if is_word else population


def needs_stages(file: ModelFile) -> bool:
    """Whether the file has stages, or anything that only they provide."""
    as_it_is = (None, 0, 1) if file.model.get("time") == "discrete" else (None, 0)
    return (
        bool(file.nested or file.data.get("group") or totals_file(file)) or file.data.get("resolution") not in as_it_is
    )
