"""The model of a `final-size` study, bound to its table."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field
from scipy.special import gammaln

from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import InputError, faultless, located
from epinfer.model.terms import is_factor
from epinfer.spec.distributions import UNIT, Distribution
from epinfer.spec.expression import Call, Column, Expr, Text, evaluate, gate_products, names, walk
from epinfer.spec.formulas import TARGET
from epinfer.spec.model_file import ModelFile, Section, Whole, Written
from epinfer.spec.parameters import Parameters, read_formulas
from epinfer.tables.columns import Columns
from epinfer.tables.options import TableKeys
from epinfer.tables.repeats import warn_of_repeats
from epinfer.tables.roles import find_roles, read_counts, read_groups, require_roles, rows_in_use
from epinfer.tables.table import Table

MOST_CASES, MOST_UNKNOWN = 2_000_000, 10_000_000


class DataKeys(TableKeys):
    size: str | None = None
    infected: str | None = None
    index_cases: Whole = Field(1, ge=1, le=MOST_CASES)


class ModelKeys(Section):
    rate: Written
    infectious_period: str | None = None


@dataclass(frozen=True)
class Groups:
    """The rows of the table. Those with the same values in the rate's columns are of one type."""

    table: Table
    roles: dict[str, str]
    columns: list[str]  # those that the rate reads
    size: Ints
    infected: Ints
    type_of: Ints  # -1 where a blank leaves it unknown
    first_row: Ints  # by type

    @cached_property
    def unknown(self) -> Ints:
        return np.flatnonzero(self.type_of < 0)

    def by_type(self, counts: Ints) -> Floats:
        """The sums over rows of known type."""
        return np.bincount(self.type_of + 1, counts, len(self.first_row) + 1)[1:].astype(np.float64)

    @cached_property
    def possible(self) -> Bools:
        """By row of unknown type and by type: whether they agree wherever the row is not blank."""
        agree = np.ones((len(self.unknown), len(self.first_row)), np.bool_)
        for column in self.columns if len(agree) else []:
            cells = np.array([self.table.category(cell, column) for cell in self.table.texts(column)], dtype=object)
            agree &= (cells[self.unknown, None] == cells[self.first_row]) | (cells[self.unknown, None] == "")
        return agree

    @property
    def labels(self) -> list[str]:
        cells = [[f"{column}={cell}" for cell in self.table.texts(column)[self.first_row]] for column in self.columns]
        return [" ".join(parts).replace("/", "|") for parts in zip(*cells, strict=True)]

    @property
    def log_arrangements(self) -> float:
        """How many sets of individuals give these counts."""
        return log_choose(self.size, self.infected)


def log_choose(size: Floats | Ints, chosen: Floats | Ints) -> float:
    return float(np.sum(gammaln(size + 1) - gammaln(chosen + 1) - gammaln(size - chosen + 1)))


@dataclass(frozen=True)
class SizeModel:
    groups: Groups
    parameters: Parameters
    rate: Expr
    features: Floats  # by feature and type
    period: Distribution
    index_cases: int

    @cached_property
    def size(self) -> Floats:
        return self.groups.by_type(self.groups.size)

    @cached_property
    def infected(self) -> Floats:
        return self.groups.by_type(self.groups.infected)

    @property
    def cases(self) -> int:
        return int(self.groups.infected.sum())

    @property
    def in_period(self) -> Bools:
        return np.array([name in self.period.parameters for name in self.parameters.free], dtype=np.bool_)

    @property
    def scale(self) -> int:
        """The position of a parameter that multiplies every rate and does nothing else, or -1."""
        for at, (name, prior) in enumerate(self.parameters.free.items()):
            positive = prior.shift == 0 and prior.support[0] >= 0 and not prior.whole
            if positive and is_factor(name, self.rate) and name not in self.period.parameters:
                return at
        return -1

    def rates(self, values: Mapping[str, Floats], types: slice = slice(None)) -> Floats:
        """By set of values and type."""
        columns = {name: np.reshape(value, (-1, 1)) for name, value in values.items()}
        features = self.features[:, types]
        count = len(next(iter(columns.values()), [0]))
        return np.broadcast_to(evaluate(self.rate, columns, {"target": features}), (count, features.shape[1]))


def read_model(file: ModelFile, keys: DataKeys, whole: Table, simulating: bool) -> SizeModel:
    table, roles = rows_in_use(file, whole, keys.where), find_roles(file, keys, ("size", "infected"), whole)
    require_roles(file, roles, table, *["infected"] * (not simulating))
    size = read_counts(table, roles["size"]) if "size" in roles else np.ones(len(table), np.int64)
    infected = read_counts(table, roles["infected"]) if "infected" in roles else np.zeros_like(size)
    _check_counts(table, roles, size, infected, simulating)
    warn_of_repeats(table, roles)
    available = int((size if simulating else infected).sum())
    if faultless() and keys.index_cases > available:
        raise InputError(
            f"{file.place('data', 'index_cases')}: {keys.index_cases:,} is more than the {available:,} "
            f"{'individuals' if simulating else 'infected'} in {table.name}. Lower it, or count the index cases there."
        )
    formulas, periods, parameters = read_formulas(file, {"rate": TARGET}, ["infectious_period"], {"N": size.sum()})
    with located(file.place("model", "rate")):
        if "time" in names(formulas["rate"]):
            raise InputError("a final size has no times. Remove `time`.")
        read = list(dict.fromkeys(node.name for node in walk(formulas["rate"]) if isinstance(node, Column)))
        unknown = np.any(
            [table.blank(column) for column in read if not _blank_has_meaning(formulas["rate"], column)] or [size < 0],
            axis=0,
        )
        if unknown.all():
            raise InputError(f"every row of {table.name} has a blank in a column that it uses. Fill in some.")
        columns = Columns(table, {"target": np.append(~unknown, False)})
        rate = gate_products(columns.bind(formulas["rate"]))
    type_of, known = np.full(len(table), -1), np.flatnonzero(~unknown)
    type_of[known], first = read_groups(table.select(~unknown), *read, blanks=True)
    groups = Groups(table, roles, read, size, infected, type_of, known[first])
    _check_unknown(groups)
    features = np.array(columns.features).reshape(-1, len(table) + 1)[:, groups.first_row]
    return SizeModel(groups, parameters, rate, features, periods.get("infectious_period", UNIT), keys.index_cases)


def _blank_has_meaning(rate: Expr, column: str) -> bool:
    """Whether the formula gives blanks a rate of their own, through the key '' or a comparison with it."""
    return any(isinstance(node, Call) and {Text(""), Column("target", column)} <= set(node.args) for node in walk(rate))


def _check_counts(table: Table, roles: dict[str, str], size: Ints, infected: Ints, simulating: bool) -> None:
    fix = "Correct one." if "size" in roles else 'Without a column `size`, a row is one person. Add size = "COLUMN".'
    table.refuse(
        infected > size,
        lambda row: f"{table.place(row)}: {infected[row]:,} infected out of {size[row]:,}. {fix}",
        *roles.values(),
    )
    if not faultless():
        return
    if size.sum() < 2:
        raise InputError(f"{table.name} has fewer than two individuals. Give the size of each group.")
    rows = f"{table.name}, row{f's {table.rows[0]} to' * (len(table) > 1)} {table.rows[-1]}"
    if not (simulating or infected.any()):
        raise InputError(f"{rows}: nobody is infected. An outbreak has at least its index case; count that too.")
    if infected.sum() > MOST_CASES:
        raise InputError(
            f"{rows}: {infected.sum():,} cases are more than the {MOST_CASES:,} allowed. Check the counts."
        )


def _check_unknown(groups: Groups) -> None:
    groups.table.refuse(
        groups.unknown[~groups.possible.any(axis=1)],
        lambda row: (
            f"{groups.table.place(row)} has a blank, and no complete row agrees with the rest of it. "
            "Add one, with a size of 0 if need be."
        ),
    )
    if groups.size[groups.unknown].sum() > MOST_UNKNOWN:
        raise InputError(
            f"{groups.table.place(groups.unknown[0])}: over {MOST_UNKNOWN:,} are of unknown type. Check the counts."
        )
