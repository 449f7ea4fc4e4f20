"""A model in the shorthand that uses what only stages provide, such as groups or spells, written out as stages."""

from dataclasses import replace
from typing import Any

import numpy as np

from epinfer.errors import InputError
from epinfer.spec.model_file import ModelFile
from epinfer.studies.cases.keys import reason_for_stages
from epinfer.studies.cases.linelist import EVENTS
from epinfer.studies.cases.staged.keys import SHORTHAND
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.tables.spellings import loosely
from epinfer.tables.table import Table
from epinfer.tables.time_keys import is_formula

NOTE = "The shorthand was read as stages, which are shown above. A run stores the model in that form."


def as_stages(file: ModelFile, table: Table | None, simulating: bool) -> ModelFile:
    """`table` is the main one, whose columns take roles unasked. It is None until it has been read."""
    roles = _roles(file, table)
    _refuse_what_would_change(file)
    if table is not None:
        _check_notification(file, table, roles, simulating)
    data, model = (
        {key: value for key, value in getattr(file, section).items() if (section, key) not in SHORTHAND}
        for section in ("data", "model")
    )
    stages: dict[str, dict[str, Any]] = {}
    if "latent_period" in file.model:
        stages["latent"] = {"period": file.model["latent_period"], "next": "infectious"}
    stages["infectious"] = {"period": file.model["infectious_period"], "infectiousness": 1}
    seen = {"infectious": {"time": roles["infectious"], "blank": "unknown"}} if "infectious" in roles else {}
    removals = [roles["culled"]] if "culled" in roles else []
    delay = file.model.get("removal_delay")
    if "notified" in roles:
        stages["infectious"]["next"] = "notified"
        stages["notified"] = {"infectiousness": file.model.get("after_notification", 1)}
        seen["notified"] = {"time": roles["notified"]}
    if "notified" in roles and simulating:  # which draws the removals, where a fit is given them
        stages["notified"]["period"] = delay
        seen["recovered"] = {"time": roles.get("removed", "removed")}
    elif "notified" in roles and "removed" in roles:
        removals.append(roles["removed"])
        model |= {"removal_delay": delay} if delay else {}
    elif "removed" in roles or (simulating and not (file.seen or file.tests)):
        seen["recovered"] = {"time": roles.get("removed", "removed")}
    for stage, role in (("infectious", "infectious"), ("notified", "notified"), ("recovered", "removed")):
        if stage in file.seen and file.data.get(role):
            raise InputError(f"{file.place('data', role)}: [seen.{stage}] gives these times too. Keep one of the two.")
    if removals:
        data["removal"] = removals[0] if len(removals) == 1 else _earliest(removals, table)
    notes = (*file.notes, NOTE)
    name = f"{file.name} (as stages)"
    return replace(file, name=name, data=data, model=model, stages=stages, seen=seen | file.seen, notes=notes)


def _roles(file: ModelFile, table: Table | None) -> dict[str, Any]:
    stated = {event: file.data[event] for event in EVENTS if event in file.data}
    named = [*file.data.values(), *(column for keys in file.seen.values() for column in keys.values())]
    taken = {loosely(str(column)) for column in named}
    implied = {event: event for event in EVENTS if table is not None and table.has(event) and event not in taken}
    return {event: column for event, column in (implied | stated).items() if column != ""}


def _earliest(roles: list[str], table: Table | None) -> str:
    """A formula for the first of the times in these columns or formulas."""
    return f"min({', '.join(text if table is not None and is_formula(table, text) else f'`{text}`' for text in roles)})"


def _check_notification(file: ModelFile, table: Table, roles: dict[str, Any], simulating: bool) -> None:
    if "notified" not in roles:
        for key in (key for key in ("after_notification", "removal_delay") if key in file.model):
            raise InputError(
                f"{file.place('model', key)}: the data have no times of notification. "
                'Name their column under [data], as in notified = "report date", or remove this key.'
            )
    elif simulating:
        if "removal_delay" not in file.model:
            raise InputError(
                f"{file.place('model', 'removal_delay')}: with {reason_for_stages(file)}, a simulation needs the law "
                'of the wait from notification to removal. Add one such as removal_delay = "Fixed(2)".'
            )
    elif "removed" not in roles:
        raise InputError(
            f"{file.place('data', 'removed')}: {table.name} has no column 'removed'. Name that of the times of "
            'removal. If cases stop spreading when notified, name that column here, and set notified = "".'
        )


def refuse_unnotified(written: ModelFile, staged: StagedModel) -> None:
    """`written` is the model in the shorthand. As stages, such a row would pass for a cull."""
    table = staged.changes.tables.stays.table
    roles = _roles(written, table)
    if "notified" not in roles or not table.knows(roles["removed"]) or "notified" in written.seen:
        return
    seen = next(one for one in staged.layout.entries if one.stage == "notified")
    blanks = table.placeholders(roles["removed"], table.filled(roles["removed"]))
    removed = ~table.blank(roles["removed"]) & ~table.among(roles["removed"], blanks)
    table.refuse(
        removed & np.isnan(staged.layout.times[seen.times["time"]]),
        lambda row: (
            f"{staged.roll.describe(row)} was removed but never notified. Fill in the notification, or if it was "
            "removed with its status unknown, move the time to a column `culled`."
        ),
    )


def _refuse_what_would_change(file: ModelFile) -> None:
    why = f"with {reason_for_stages(file)} the model runs as stages"
    if "removal" in file.data:
        raise InputError(f"{file.place('data', 'removal')}: this is for [stages]. Use `removed` or `culled`.")
    if "infectious_period" not in file.model:
        raise InputError(
            f"{file.place('model', 'infectious_period')}: {why}, which need the law of each period. "
            'Add one such as infectious_period = "Gamma(shape=2, mean=period)", or describe the disease by [stages].'
        )
    for key in (key for key in ("index_case", "hide_undetected_onsets") if file.data.get(key, False) is not False):
        raise InputError(f"{file.place('data', key)}: {why}, which lack this key. {SHORTHAND['data', key]}")
    positives = [keys.get("positive") for keys in file.tests.values()]
    sees_latent = "latent" in file.seen or any(isinstance(named, dict) and "latent" in named for named in positives)
    if sees_latent and "latent_period" in file.model and "background" not in file.model:
        raise InputError(
            f"{file.place('model', 'latent_period')}: the shorthand's index case starts infectious, so its latent "
            "stage cannot be seen. Write [stages.latent] and [stages.infectious], in which it starts latent."
        )


def refuse_initial_cases(staged: StagedModel) -> None:
    """To the shorthand, a time at observed_from marks one who was infected before. To stages it is an entry."""
    for seen in staged.observations.entries:
        for row in seen.row[seen.earliest == staged.model.start][:1]:
            raise InputError(
                f"{staged.file.place('data', 'observed_from')}: {staged.roll.describe(row)} has a time at the very "
                "start. Move observed_from earlier, or write [stages] with an `initial_share` or `initial_count`."
            )
