"""Effects by individual or by a column meet the population: the level that each row has."""

from collections.abc import Collection

import numpy as np

from epinfer.arrays import Floats, Texts
from epinfer.errors import InputError, located
from epinfer.model.effect_keys import WrittenEffects
from epinfer.model.effects import Effect
from epinfer.model.roll import Roll
from epinfer.model.spells import Timeline
from epinfer.spec.expression import Column
from epinfer.spec.parameters import Parameters
from epinfer.tables.columns import Columns


def read_levels(
    written: WrittenEffects,
    parameters: Parameters,
    roll: Roll,
    timeline: Timeline,
    columns: Columns,
    in_transmission: Collection[str],
) -> tuple[Effect, ...]:
    """Each adds a feature to `columns`. `in_transmission` are the names in the rates and the background."""
    effects = []
    for name in written.by_level:
        by = written.keys[name].by or None
        if roll.table.has(name) and not (
            by and roll.table.knows(by) and roll.table.position(by) == roll.table.position(name)
        ):
            raise InputError(
                f"{written.place(name)}: {roll.table.name} has a column of this name too, so `source.{name}` could "
                f'mean either. Rename the effect, or for a draw for each value of that column, add by = "{name}".'
            )
        personal = by is None and f"target.{name}" not in in_transmission
        if by is not None:
            with located(written.place(name, "by")):
                levels, numbers = _of_column(by, roll, columns)
        elif personal:
            levels, numbers = roll.ids, np.zeros(len(columns.table) + 1)
        elif roll.size == len(roll.ids):
            levels, numbers = roll.ids, timeline.rows.astype(np.float64)
        else:
            raise InputError(
                f"{written.place(name)}: as `target.{name}`, each individual needs a draw of its own, and so a row. "
                f"List everyone in {roll.table.name} and remove `population`, or use it only as `source.{name}`."
            )
        columns.features.append(numbers)
        effects.append(Effect(name, written.law(name, parameters), len(columns.features) - 1, by, levels, personal))
    return tuple(effects)


def _of_column(by: str, roll: Roll, columns: Columns) -> tuple[Texts, Floats]:
    """The levels, each as it is first spelt, and by version its number. Ids and groups are compared as text."""
    table = columns.table
    columns.require(Column("target", by), np.append(table.blank(by), True))
    columns.read_as.setdefault(by, "categories")
    exact = [table.position(roll.roles[role]) for role in ("id", "group") if role in roll.roles]
    categories = {} if table.position(by) in exact else table.categories(by)
    in_use = set(table.texts(by)[columns.needed["target"][:-1]])
    levels: dict[float | str, tuple[int, str]] = {}
    number_of = {
        cell: levels.setdefault(categories.get(cell, cell), (len(levels), cell))[0]
        for cell in dict.fromkeys(table.texts(by))
        if cell in in_use
    }
    numbers = np.nan_to_num(np.append(table.mapped(by, number_of), 0.0))
    return np.array([cell for _, cell in levels.values()], object), numbers
