"""The keys of a `cases` model file. docs/cases.md says what each means."""

import re
from typing import Any

from pydantic import Field

from epinfer.model.rate_keys import RateKeys
from epinfer.spec.model_file import ModelFile, Whole, Written
from epinfer.tables.options import Sheet, TableKeys
from epinfer.tables.table import Table

ROLES = ("id", "x", "y", "longitude", "latitude", "infectious", "notified", "removed", "culled")
STAY = ("arrived", "left")
BESIDE = ("contacts", "spells", "calendar")  # the keys of the tables beside the main one


class ChangeKeys(TableKeys):
    """Those of contacts and of what changes with time, which the shorthand and stages share. See docs/changes.md."""

    contacts: str | None = None
    contacts_sheet: Sheet | None = None
    directed: bool = False
    dated_contacts: bool | None = None
    arrived: str | None = None
    left: str | None = None
    spells: str | None = None
    spells_sheet: Sheet | None = None
    calendar: str | None = None
    calendar_sheet: Sheet | None = None
    hide_later_rows: bool = False


class DataKeys(ChangeKeys):
    population: Whole | None = Field(None, ge=1, le=10**12)
    index_case: Written | None = None
    observed_from: Any = None
    observed_until: Any = None
    hide_undetected_onsets: bool = False
    group: str | None = None  # with a value, this and `resolution` lead to stages. See `reason_for_stages`.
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


def stay_columns(file: ModelFile, table: Table) -> dict[str, str]:
    """What `arrived` and `left` name. They take the columns of their own names only beside the other or `spells`."""
    stated = {role: file.data[role] for role in STAY if role in file.data}
    others = [text for key, text in file.data.items() if key not in STAY]
    others += [text for keys in file.nested.values() for text in keys.values()]
    words = {word.casefold() for text in (*others, *file.model.values()) for word in re.findall(r"\w+", str(text))}
    unasked = [role for role in STAY if role not in stated and table.has(role)]
    if any(stated.values()) or file.data.get("spells"):
        for role in unasked:
            table.note(f'the column {role!r} was taken as an end of each stay. To leave it unused, set {role} = "".')
        stated |= {role: role for role in unasked}
    else:
        for role in (role for role in unasked if role not in words):
            table.note(f'the column {role!r} was left unused. If it is an end of each stay, set {role} = "{role}".')
    return {role: text for role, text in stated.items() if text}


def reason_for_stages(file: ModelFile) -> str | None:
    """What the file has that only stages provide, in words."""
    as_it_is = (None, 0, 1) if file.model.get("time") == "discrete" else (None, 0)
    walks = [f"effects.{name}" for name, keys in file.effects.items() if "every" in keys]
    reasons = [f"[{heading}]" for heading in file.nested if heading not in walks]
    reasons += [f"`{key}`" for key in ("group", *STAY, "spells") if file.data.get(key)]
    reasons += ["a table of totals"] * bool(totals_file(file))
    reasons += ["dated contacts"] * bool(file.data.get("dated_contacts"))
    reasons += ["`resolution`"] * (file.data.get("resolution") not in as_it_is)
    return next(iter(reasons), None)
