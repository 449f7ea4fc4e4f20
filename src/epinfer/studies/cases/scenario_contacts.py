"""A scenario's [contacts]: the run's edges, cut for a while, and any from a file in their place."""

import numpy as np

from epinfer.errors import InputError
from epinfer.model.contacts import Network, network_of, read_edges
from epinfer.model.dated_contacts import dated_contacts
from epinfer.model.timetable import DatedContacts
from epinfer.simulation.process import Process
from epinfer.simulation.replacements import Replacement
from epinfer.studies.cases.contact_dates import date_columns
from epinfer.studies.scenario_tables import ScenarioReader


def replaced_contacts(reader: ScenarioReader[Process], replacements: list[Replacement]) -> DatedContacts:
    """Between rows."""
    population = reader.process.population
    if replacements and not reader.process.routes.uses("contact"):
        raise InputError(f"{replacements[0].place}: the rate does not use `contact`. Use [transmission] with a `cut`.")
    edges = population.dated if len(population.dated.source) else _lasting(population.contacts)
    edges = edges._replace(source=population.first_row[edges.source], target=population.first_row[edges.target])
    for own in replacements:
        during = _read(reader, own) if own.file else edges._replace(weight=edges.weight * (1 - own.cut))
        parts = _within(edges, -np.inf, own.low), _within(during, own.low, own.high), _within(edges, own.high, np.inf)
        edges = DatedContacts._make(map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(edges.low, kind="stable")
    return DatedContacts._make(part[order] for part in edges).renumbered(np.arange(len(population.kind_of)))


def _lasting(network: Network) -> DatedContacts:
    always = np.full(len(network.ends), np.inf)
    return DatedContacts(network.sources, network.ends, -always, always, network.weights)


def _within(edges: DatedContacts, low: float, high: float) -> DatedContacts:
    edges = edges._replace(low=np.maximum(edges.low, low), high=np.minimum(edges.high, high))
    kept = (edges.low < edges.high) & (edges.weight > 0)
    return DatedContacts._make(part[kept] for part in edges)


def _read(reader: ScenarioReader[Process], own: Replacement) -> DatedContacts:
    process, table = reader.process, reader.table("contacts", own)
    edges = read_edges(table, list(process.ids), list(process.roll.left_out))
    table.refuse(
        edges.row[process.groups(edges.source) != process.groups(edges.target)],
        lambda row: f"{table.place(row)}: these two are in different groups, which never infect each other. Remove it.",
    )
    directed, columns = bool(reader.file.data.get("directed")), date_columns(table, True)
    if not columns:
        if table.has("date"):
            raise InputError(
                f"{own.place}: the dates of {table.name} go in `time`, or in `from` and `to`. Rename 'date'."
            )
        return _lasting(network_of(table, edges, len(process.roll.sizes), directed))
    spans = reader.spans(own, table, *(("time", "time") if columns == ["time"] else ("from", "to")))
    if columns == ["time"] and not spans.step:
        raise InputError(
            f"{own.place}: {table.name} has one `time` for each contact, and the run's times are exact, so no contact "
            "would last any time. Give `from` and `to`."
        )
    spans = spans.select(edges.row)
    return dated_contacts(edges, spans.first, spans.high, directed)
