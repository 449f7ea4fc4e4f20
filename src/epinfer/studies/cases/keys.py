"""The keys of a `cases` model file. docs/cases.md says what each means."""

from typing import Any, Literal

from pydantic import Field

from epinfer.spec.model_file import Section, Whole, Written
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
    id: str | None = None
    x: str | None = None
    y: str | None = None
    longitude: str | None = None
    latitude: str | None = None
    infectious: str | None = None
    notified: str | None = None
    removed: str | None = None
    culled: str | None = None


class ModelKeys(Section):
    time: Literal["continuous", "discrete"] = "continuous"
    rate: Written | None = None
    probability: Written | None = None
    background: Written | None = None
    latent_period: str | None = None
    infectious_period: str | None = None
    after_notification: Written | None = None
    removal_delay: str | None = None
