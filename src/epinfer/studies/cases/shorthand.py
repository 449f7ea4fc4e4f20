"""The shorthand of `latent_period`, `infectious_period` and `after_notification`, as stages."""

from dataclasses import replace

import numpy as np

from epinfer.model.channels import Rates, meanings_in
from epinfer.model.outbreak import Model, Transmission
from epinfer.model.progression import RECOVERED, SUSCEPTIBLE, Progression, Stage
from epinfer.model.roll import Roll
from epinfer.spec.distributions import INSTANT
from epinfer.spec.expression import ONE, ZERO, Expr, simplify, substitute
from epinfer.studies.cases.model import CaseModel

LATENT, INFECTIOUS, NOTIFIED, REMOVED = range(4)


def outbreak_of(model: CaseModel) -> Model:
    """Detection is the entry into `notified`, which lasts no time if the data have no such role. A period that the
    file leaves to the data is None here. The index case, unlike one of [stages], starts in `infectious`."""
    lines, notifies = model.lines, "notified" in model.lines.roles
    notified = Stage("notified", INSTANT, ((REMOVED, ONE),))
    if notifies:
        notified = Stage("notified", model.periods.get("removal_delay"), notified.next, model.after_notification)
    stages = (
        Stage("latent", model.latent, ((INFECTIOUS, ONE),)),
        Stage("infectious", model.periods.get("infectious_period"), ((NOTIFIED, ONE),), ONE),
        notified,
        Stage(RECOVERED),
        Stage(SUSCEPTIBLE),
    )
    rates = (model.rate, model.reduced) if notified.infects else (model.rate,)
    return Model(
        parameters=model.parameters,
        population=model.population,
        progression=Progression(stages),
        transmission=Transmission(model.edges, rates, model.background, model.calendar, model.walks),
        discrete=model.discrete,
        start=lines.start,
        end=np.inf if lines.until is None else lines.until,
    )


def rough_transmission(model: CaseModel) -> Transmission:
    """With the calendar filled in and every walk at 0, for guessing who can infect whom and when. Epochs in which the
    same channels are open are joined, and take the formulas of the first."""
    outbreak = outbreak_of(model)
    stated = outbreak.transmission
    if not (model.walks or model.calendar.values):
        return stated
    flat = replace(stated, walks=tuple(replace(walk, stretches=1) for walk in model.walks))
    rates = Rates.of(outbreak := replace(outbreak, transmission=flat))
    is_open = np.array([weight != ZERO for weight in rates.weights]).reshape(len(rates.edges) - 1, -1)
    kept = np.flatnonzero(np.append(True, (is_open[1:] != is_open[:-1]).any(axis=1)))
    meanings, written = meanings_in(outbreak, rates.edges), np.searchsorted(stated.edges, rates.edges[1:]) - 1

    def filled(formulas: tuple[Expr, ...]) -> tuple[Expr, ...]:
        return tuple(simplify(substitute(formulas[written[epoch]], meanings[epoch])) for epoch in kept)

    return Transmission(
        np.append(rates.edges[kept], np.inf), tuple(map(filled, stated.rates)), filled(stated.background)
    )


def roll_of(model: CaseModel) -> Roll:
    lines = model.lines
    sizes = np.append(np.ones(len(lines.ids), np.int64), lines.unlisted)
    return Roll(lines.table, lines.ids, sizes, np.array([""], object), lines.left_out, lines.roles, lines.clock)
