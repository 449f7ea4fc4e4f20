"""The model of a `ward` study (Kypraios and others, 2010). The likelihood and the simulator both work from it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epinfer.arrays import Floats
from epinfer.errors import InputError
from epinfer.spec.expression import Expr, Feature, evaluate, gate_products, names, substitute
from epinfer.spec.formulas import SCALAR
from epinfer.spec.model_file import ModelFile, Section, Written
from epinfer.spec.parameters import Parameters, read_formulas
from epinfer.studies.ward.records import ADMISSION, ISOLATION, Records

KEYS = ("pressure", "imported", "sensitivity")
COUNTS = ("n_open", "n_isolated")
REPORTED = ("n_imported", "n_acquired", "n_occult")


class ModelKeys(Section):
    pressure: Written
    imported: Written
    sensitivity: Written


@dataclass(frozen=True)
class WardModel:
    """A *state* of the ward is `n_open * width + n_isolated`."""

    records: Records
    parameters: Parameters
    formulas: list[Expr]  # of the KEYS, with the COUNTS as features

    @property
    def width(self) -> int:
        return self.records.beds + 1

    @property
    def features(self) -> Floats:
        """By count and state. A state that no susceptible can meet has those of the empty ward."""
        counts = np.array(np.divmod(np.arange(self.width**2), self.width), dtype=np.float64)
        possible = (counts.sum(axis=0) < self.records.beds) & (
            (counts[1] == 0) | np.isfinite(self.records.isolated).any()
        )
        return np.asarray(counts * possible)

    def pressures(self, values: Mapping[str, float]) -> Floats:
        """By state."""
        return np.broadcast_to(evaluate(self.formulas[0], values, {"target": self.features}), self.width**2)


def read_model(file: ModelFile, records: Records) -> WardModel:
    formulas, _, parameters = read_formulas(file, dict.fromkeys(KEYS, SCALAR), reported=REPORTED, terms=COUNTS)
    for key in KEYS[1:]:
        if used := names(formulas[key]) & set(COUNTS):
            raise InputError(f"{file.place('model', key)}: only `pressure` can use `{min(used)}`. Remove it.")
    counts: dict[str, Expr] = {name: Feature("target", at) for at, name in enumerate(COUNTS)}
    return WardModel(records, parameters, [gate_products(substitute(formulas[key], counts)) for key in KEYS])


def simulate(model: WardModel, values: Mapping[str, float], rng: np.random.Generator) -> tuple[Floats, Floats]:
    """When each stay was colonised, which is its admission if imported and infinity if never; and each swab's
    result."""
    records, pressures = model.records, model.pressures(values)
    imported, sensitivity = (float(evaluate(formula, values)) for formula in model.formulas[1:])
    if not (0 <= imported <= 1 and 0 <= sensitivity <= 1 and ((pressures >= 0) & (pressures < np.inf)).all()):
        raise InputError("--set: at these values the pressure is negative, or a probability is outside 0 to 1.")
    times, apart, clear, state, now = np.full(len(records.admitted), np.inf), set(), list[int](), 0, -np.inf
    for time, kind, stay in zip(*(part.tolist() for part in records.events), strict=True):
        while (rate := pressures[state] * len(clear)) and (now := now + rng.standard_exponential() / rate) < time:
            times[chosen := clear.pop(rng.integers(len(clear)))] = now
            state += 1 if chosen in apart else model.width
        now = time
        if kind == ADMISSION and rng.random() < imported:
            times[stay], state = time, state + model.width
        elif kind == ADMISSION:
            clear.append(stay)
        elif kind == ISOLATION:
            apart.add(stay)
            state += (1 - model.width) * (stay not in clear)
        elif stay in clear:
            clear.remove(stay)
        else:
            state -= 1 if stay in apart else model.width
    positive = (times[records.stay] <= records.time) & (rng.random(len(records.time)) < sensitivity)
    return times, np.where(np.isnan(records.positive) | (records.stay < 0), np.nan, positive)
