"""Whether a `cases` model runs in the shorthand or as stages."""

from dataclasses import replace

from epinfer.spec.model_file import ModelFile
from epinfer.studies.cases.contact_dates import UNUSED, date_columns
from epinfer.studies.cases.keys import BESIDE, STAY, DataKeys, ModelKeys, reason_for_stages
from epinfer.studies.cases.study import Cases
from epinfer.studies.request import Request
from epinfer.studies.study import Study
from epinfer.tables.dates import read_date
from epinfer.tables.reader import by_key
from epinfer.tables.table import Table


def open_cases(request: Request) -> Study:
    request = replace(request, file=_completed(request))
    if not reason_for_stages(request.file) and request.file.data.get("contacts"):
        request = _with_dates_of_contacts(request)
    if not reason_for_stages(request.file):
        return Cases(request)
    from epinfer.studies.cases.staged.study import Staged

    return Staged(request)


def _completed(request: Request) -> ModelFile:
    """With a key for each table that only the caller gives.

    A stored run has --until as its `observed_until`, so its file must also say whether the later rows are hidden.
    """
    data = dict(request.file.data)
    data |= {key: f"{key}.csv" for key in by_key(request.data) if key in BESIDE and key not in data}
    if request.until is not None and not request.simulating:
        data.pop("hide_later_rows", None)
        if request.hides_later_rows and any(data.get(key) for key in (*STAY, *BESIDE)):
            data["hide_later_rows"] = True
    return replace(request.file, data=data)


def _with_dates_of_contacts(request: Request) -> Request:
    """A model in the shorthand takes the dates of its edge list unasked, if it can run as stages with them."""
    file = request.file
    data, _ = file.keys(DataKeys, ModelKeys)
    tables = request.tables({"file": data.file, "contacts": data.contacts, "calendar": data.calendar})
    request, edges = replace(request, data=tables), tables["contacts"]
    if not (columns := date_columns(edges, data.dated_contacts)):
        return request
    shown = " and ".join(map(repr, columns))
    if obstacle := _obstacle(file, edges, columns, request.until):
        edges.warn(
            f"{shown} went unused, so every contact holds at all times. Dated contacts need {obstacle}. "
            f"If the contacts are not dated, {UNUSED}."
        )
        return request
    edges.warn(
        f"the contacts are dated by {shown}, so each holds only then, and the model runs as stages. "
        f"To confirm that, set dated_contacts = true. To have them hold at all times, {UNUSED}."
    )
    return replace(request, file=replace(file, data=file.data | {"dated_contacts": True}))


def _obstacle(file: ModelFile, edges: Table, columns: list[str], until: object) -> str | None:
    if "infectious_period" not in file.model:
        return "an `infectious_period` under [model]"
    for key in (key for key in ("index_case", "hide_undetected_onsets") if file.data.get(key, False) is not False):
        return f"a model without `{key}`"
    if "background" in file.model and until is None and "observed_until" not in file.data:
        return "observed_until, in a model with a `background` rate"
    if columns != ["time"] or file.model.get("time") == "discrete":
        return None
    cells = edges.cells[:, edges.position("time")]
    are_days = all(read_date(cell) and ":" not in cell for cell in set(cells) if cell.casefold() not in edges.missing)
    return (
        None if are_days and "resolution" not in file.data else 'resolution = 1, time = "discrete", or `from` and `to`'
    )
