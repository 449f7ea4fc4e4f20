"""The model of a `surveys` study, bound to its field. The likelihood and the simulator both work from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.errors import InputError, located
from epinfer.model.distance import between, planar_axes
from epinfer.model.epochs import bind_times, by_epoch, epoch_edges
from epinfer.model.far_places import warn_of_far_places
from epinfer.spec.expression import ZERO, Expr, evaluate, gate_products, names, substitute
from epinfer.spec.formulas import PAIR, ROW, TARGET, read_formula
from epinfer.spec.model_file import ModelFile, Section, Written
from epinfer.spec.parameters import Parameters, read_formulas
from epinfer.studies.surveys.data import DataKeys, Field
from epinfer.tables.columns import Columns


class ModelKeys(Section):
    rate: Written
    background: Written | None = None
    introduction: bool = False
    introduction_time: Any = None


@dataclass(frozen=True)
class FieldModel:
    field: Field
    parameters: Parameters
    edges: Floats  # of the epochs, between which rates are constant
    rate: tuple[Expr, ...]  # for each epoch
    background: tuple[Expr, ...]
    features: Floats  # by feature and plant
    distance: Expr | None  # as it stands in the rates
    places: Floats | None  # by axis and plant, if the distance is on a plane
    introduction: bool
    covariates: list[str]

    def rates(self, values: Mapping[str, float], epoch: int, source: int | None, targets: Ints) -> Floats:
        """From one plant, or from the background."""
        formula = self.background[epoch] if source is None else self.rate[epoch]
        sides = {"source": self.features[:, source or 0], "target": self.features[:, targets]}
        return np.broadcast_to(evaluate(formula, values, sides), len(targets))

    def epoch_after(self, time: float) -> int:
        return int(np.searchsorted(self.edges, time, "right")) - 1


def read_model(file: ModelFile, data: DataKeys, keys: ModelKeys, field: Field) -> FieldModel:
    introduction, table = keys.introduction or data.introduction, field.table
    reported = ["n_occult", *["introduction_time"] * (introduction and not field.plot.any())]
    formulas, _, parameters = read_formulas(file, {"rate": PAIR, "background": TARGET}, [], {"N": len(table)}, reported)
    everyone = np.append(np.ones(len(table), np.bool_), False)
    columns, distance, places, bound = Columns(table, {"source": everyone, "target": everyone}), None, None, []
    for key in ("rate", "background"):
        with located(file.place("model", key)):
            formula = gate_products(columns.bind(bind_times(formulas.get(key, ZERO), field.clock)))
            if "contact" in names(formula) or (introduction and "time" in names(formula)):
                raise InputError("surveys take no `contact`, and with an introduction no `time`. Remove it.")
            if "distance" in names(formula):
                axes = _axes(file, data, field, columns)
                distance, places = between(columns, field.roles, axes), None if axes is None else np.array(axes)[:, :-1]
                formula = substitute(formula, {"distance": distance})
                for plot in np.unique(field.plot):
                    warn_of_far_places(table.select(field.plot == plot), field.roles)
            bound.append(formula)
    _check_constant(field, list(columns.read_as))
    edges, features = epoch_edges(bound, daily=False), np.array(columns.features or [everyone * 0.0])[:, :-1]
    rate, background = (by_epoch(formula, edges, daily=False) for formula in bound)
    return FieldModel(
        field, parameters, edges, rate, background, features, distance, places, introduction, list(columns.read_as)
    )


def _axes(file: ModelFile, keys: DataKeys, field: Field, columns: Columns) -> list[Floats] | None:
    """The coordinates on a plane, times their spacings."""
    axes = planar_axes(columns, field.roles)
    for at, key in enumerate(("x_spacing", "y_spacing")):
        if (text := getattr(keys, key)) is None:
            continue
        with located(file.place("data", key)):
            rows = Columns(field.table, {"row": columns.needed["target"]})
            spacing = rows.values(rows.bind(read_formula(text, ROW)))
            if axes is None or not ((spacing > 0) & (spacing < np.inf))[:-1].all():
                raise InputError("a spacing is a length above 0, by which the role x or y is multiplied. Correct it.")
            with np.errstate(over="ignore"):
                axes[at] = axes[at] * spacing
            field.table.refuse(
                np.isinf(axes[at][:-1]), lambda row: f"{field.table.place(row)} is too far out. Correct its place."
            )
    return axes


def _check_constant(field: Field, columns: list[str]) -> None:
    """In a long table, a plant's rows must agree on its place and covariates."""
    table, first = field.whole, field.first_row[field.plant_of]
    for column in columns:
        cells = table.texts(column)
        for row in np.flatnonzero(cells != cells[first]).tolist():
            if table.category(cells[row]) != table.category(cells[first[row]]):
                raise InputError(
                    f"{table.place(row, column)}: {cells[row]!r} is not this plant's {cells[first[row]]!r} of row "
                    f"{table.rows[first[row]]}. A plant has one value; correct it."
                )


def check_for_fit(model: FieldModel, file: ModelFile) -> None:
    field, (_, diseased) = model.field, model.field.windows
    if max(map(len, field.surveys)) < 2:
        raise InputError(f"{field.table.name}: at least two surveys are needed. Add one, or give a later --until.")
    for plot, (name, surveys) in enumerate(zip(field.plot_names, field.surveys, strict=True)):
        if model.introduction and not (len(surveys) and (diseased[field.plot == plot] == surveys[0]).any()):
            raise InputError(
                f"{file.place('model', 'introduction')}: no plant of {name!r} was diseased at its first survey. "
                "Remove this key and use a `background` rate, or leave out the surveys before the first case."
            )
