"""A model in the shorthand that uses groups, tests, a resolution or totals, written out as stages."""

from dataclasses import replace
from typing import Any

from epinfer.errors import InputError
from epinfer.spec.model_file import ModelFile
from epinfer.studies.cases.keys import reason_for_stages
from epinfer.studies.cases.linelist import EVENTS
from epinfer.studies.cases.staged.keys import SHORTHAND
from epinfer.studies.cases.staged.model import StagedModel
from epinfer.tables.spellings import loosely
from epinfer.tables.table import Table

NOTIFIED = (
    'Write [stages.infectious] with next = "notified", and [stages.notified] with a `period` and with the '
    "`infectiousness` that `after_notification` gave. Name the columns under [seen.notified] and [seen.recovered]."
)
NOTE = "The shorthand was read as stages, which are shown above. A run stores the model in that form."


def as_stages(file: ModelFile, table: Table | None, simulating: bool) -> ModelFile:
    """`table` is the main one, whose columns take roles unasked. It is None until it has been read."""
    roles = _roles(file, table)
    _refuse_what_would_change(file, roles)
    stages: dict[str, dict[str, Any]] = {}
    if "latent_period" in file.model:
        stages["latent"] = {"period": file.model["latent_period"], "next": "infectious"}
    stages["infectious"] = {"period": file.model["infectious_period"], "infectiousness": 1}
    seen = {}
    if "infectious" in roles:
        seen["infectious"] = {"time": roles["infectious"], "blank": "unknown"}
    if "removed" in roles or (simulating and not (file.seen or file.tests)):
        seen["recovered"] = {"time": roles.get("removed", "removed")}
    for stage, role in (("infectious", "infectious"), ("recovered", "removed")):
        if stage in file.seen and file.data.get(role):
            raise InputError(f"{file.place('data', role)}: [seen.{stage}] gives these times too. Keep one of the two.")
    data, model = (
        {key: value for key, value in getattr(file, section).items() if (section, key) not in SHORTHAND}
        for section in ("data", "model")
    )
    notes = (*file.notes, NOTE)
    name = f"{file.name} (as stages)"
    return replace(file, name=name, data=data, model=model, stages=stages, seen=seen | file.seen, notes=notes)


def _roles(file: ModelFile, table: Table | None) -> dict[str, Any]:
    stated = {event: file.data[event] for event in EVENTS if event in file.data}
    named = [*file.data.values(), *(column for keys in file.seen.values() for column in keys.values())]
    taken = {loosely(str(column)) for column in named}
    implied = {event: event for event in EVENTS if table is not None and table.has(event) and event not in taken}
    return {event: column for event, column in (implied | stated).items() if column != ""}


def _refuse_what_would_change(file: ModelFile, roles: dict[str, Any]) -> None:
    why = f"with {reason_for_stages(file)} the model runs as stages"
    if "infectious_period" not in file.model:
        raise InputError(
            f"{file.place('model', 'infectious_period')}: {why}, which need the law of each period. "
            'Add one such as infectious_period = "Gamma(shape=2, mean=period)", or describe the disease by [stages].'
        )
    notified = [("data", "notified")] * ("notified" in roles)
    for section, key in notified + [
        ("model", key) for key in ("after_notification", "removal_delay") if key in file.model
    ]:
        unasked = ' To leave the column unused, set notified = "".' * (key == "notified" and key not in file.data)
        raise InputError(
            f"{file.place(section, key)}: {why}, where the wait from notification to removal is part of the model. "
            f"{NOTIFIED}{unasked}"
        )
    if "culled" in roles:
        raise InputError(
            f"{file.place('data', 'culled')}: {why}, which do not provide for culls. "
            f'Set culled = "" to do without them, or remove {reason_for_stages(file)}.'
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
