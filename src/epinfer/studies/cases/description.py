"""A `cases` model and its data, in words."""

import numpy as np

from epinfer.errors import counted
from epinfer.model.description import calendar_rows, effect_rows
from epinfer.model.rate_keys import RATE_MEANINGS
from epinfer.studies.cases.checks import gap_warnings, replay_notes
from epinfer.studies.cases.model import CaseModel

MEANINGS = RATE_MEANINGS | {
    "latent_period": "from exposure to becoming infectious",
    "infectious_period": "from becoming infectious to detection",
    "after_notification": "multiplies it, from notification to removal",
    "removal_delay": "from notification to removal, in simulations only",
}


def compartments(model: CaseModel) -> str:
    return "S" + "E" * ("latent_period" in model.periods) + "I" + "N" * ("notified" in model.lines.roles) + "R"


def headline(model: CaseModel) -> str:
    lines = model.lines
    cases = counted(int(np.count_nonzero(~np.isnan(lines.detected))), "case")
    state = "the outbreak is over" if lines.until is None else f"observed until {lines.clock.show(lines.until)}"
    time = "discrete" if model.discrete else "continuous"
    return f"{compartments(model)} in {time} time: {cases} among {counted(lines.size, 'individual')}; {state}."


def describe(model: CaseModel) -> dict[str, list[tuple[str, str]]]:
    formulas = [
        (key, f"{model.file.model[key]}  ({meaning})") for key, meaning in MEANINGS.items() if key in model.file.model
    ]
    warnings = [("warning", warning) for warning in gap_warnings(model)]
    notes = [("note", note) for note in replay_notes(model)]
    effects = effect_rows(model.file, (), model.walks, model.lines.clock)
    return {"Data": _data(model) + notes, "Model": formulas + effects + _unknowns(model) + warnings}


def _data(model: CaseModel) -> list[tuple[str, str]]:
    lines, table = model.lines, model.lines.table
    dropped = f", after `where` left out {len(lines.left_out):,}" if len(lines.left_out) else ""
    rows = [("file", f"{table.name}: {counted(len(table), 'row')}{dropped}")]
    if lines.unlisted:
        rows.append(("population", f"{counted(lines.unlisted, 'more individual')}, never detected"))
    rows += [(role, f"column {column!r}{_events(model, role)}") for role, column in lines.roles.items()]
    covariates = {column: kind for column, kind in model.read_as.items() if column not in lines.roles.values()}
    rows += [("covariate", f"column {column!r}, as {kind}") for column, kind in covariates.items()]
    if edges := len(model.population.contacts.ends):
        rows.append(("contacts", f"{edges:,} ordered pairs"))
    rows += calendar_rows(lines.calendar, lines.clock, lines.until)
    order = f", read {lines.clock.order}" if lines.clock.order else ""
    return [*rows, ("times", f"dates{order}; rates and periods are in days" if lines.clock.origin else "numbers")]


def _events(model: CaseModel, role: str) -> str:
    lines = model.lines
    if role not in lines.recorded:
        return ""
    seen = lines.seen(role)[~np.isnan(lines.seen(role))]
    later = np.count_nonzero(~np.isnan(lines.recorded[role])) - len(seen)
    span = f" from {lines.clock.show(seen.min())} to {lines.clock.show(seen.max())}" if len(seen) else ""
    return f": {counted(len(seen), 'time')}{span}" + (f"; {later:,} later ones are hidden" if later else "")


def _unknowns(model: CaseModel) -> list[tuple[str, str]]:
    lines, roster = model.lines, model.roster
    if model.has_background:
        initial = counted(roster.first_exposed - roster.first_case, "case")
        beginning = ("start", f"{lines.clock.show(lines.start)}, with {initial} already infected")
    else:
        beginning = ("index case", "inferred" if lines.index_case is None else f"id {lines.ids[lines.index_case]!r}")
    onsets = int(np.isnan(roster.onset[roster.first_case : roster.known]).sum())
    exposures = (roster.known - roster.first_exposed) * ("latent_period" in model.periods)
    hidden = int(model.population.counts[model.hideouts].sum())
    inferred = [counted(onsets, "infectious time")] * bool(onsets) + [counted(exposures, "exposure time")] * bool(
        exposures
    )
    inferred += [f"occults among {counted(hidden, 'individual')}"] * bool(hidden)
    return [beginning, ("unseen", ", ".join(inferred) or "nothing")]
