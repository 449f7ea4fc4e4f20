"""The model of an `intervals` study, bound to its table (O'Neill and others, 2000, section 3.2)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import Field

from epinfer.arrays import Bools, Floats, Ints
from epinfer.errors import InputError, faultless
from epinfer.spec.batches import Laws
from epinfer.spec.distributions import INSTANT, Distribution
from epinfer.spec.expression import ZERO, Expr, evaluate
from epinfer.spec.formulas import SCALAR
from epinfer.spec.model_file import ModelFile, Section, Whole, Written
from epinfer.spec.parameters import Parameters, read_formulas
from epinfer.tables.options import TableKeys
from epinfer.tables.outliers import warn_of_far_intervals
from epinfer.tables.repeats import warn_of_repeats
from epinfer.tables.roles import find_roles, read_counts, require_roles, rows_in_use
from epinfer.tables.spellings import folded
from epinfer.tables.table import Table

SINGLE = "single"  # in the column of days, it marks households with one case
LONGEST = 1000  # days


class DataKeys(TableKeys):
    days: str | None = None
    households: str | None = None
    single_case_households: Whole | None = Field(None, ge=0, le=10**12)
    classes: list[int] | None = None
    coprimary_below: Whole | None = Field(None, ge=1, le=LONGEST)


class ModelKeys(Section):
    latent_period: str | None = None
    infectious_period: str
    escape: Written | None = None
    rate: Written | None = None
    coprimary: Written | None = None
    coprimary_below: Whole | None = Field(None, ge=1, le=LONGEST)


class Setting(NamedTuple):
    """The model at those of a batch of values that it allows. The numbers are columns."""

    allowed: Bools
    latent: Laws
    period: Laws
    rate: Floats
    escape: Floats
    coprimary: Floats


@dataclass(frozen=True)
class IntervalModel:
    """The cells are the classes of days, and last the households with a single case."""

    table: Table
    roles: dict[str, str]
    parameters: Parameters
    latent: Distribution
    period: Distribution
    spread: Expr
    by_escape: bool  # whether `spread` is the probability of escape, or else the rate
    coprimary: Expr
    first_days: Ints  # of the classes
    pooled: bool  # whether the last class has no end
    deemed: int  # how many classes are deemed to hold the households with two primary cases
    observed: Ints  # by cell

    @cached_property
    def edges(self) -> Floats:
        """A class holds the intervals from its edge to the next. They are rounded to the nearest day."""
        return np.append(np.maximum(self.first_days - 0.5, 0), np.inf if self.pooled else self.first_days[-1] + 0.5)

    @property
    def group(self) -> Ints:
        """By cell: 1 if its households are deemed to have two primary cases."""
        return (np.arange(len(self.observed)) < self.deemed).astype(np.int64)

    @property
    def labels(self) -> list[str]:
        spans = zip(self.first_days.tolist(), np.floor(self.edges[1:]).tolist(), strict=True)
        return [*(f"{a} or more" if b == np.inf else f"{a}" if a == b else f"{a} to {b:.0f}" for a, b in spans), SINGLE]

    def at(self, values: Mapping[str, Floats]) -> Setting:
        count = len(next(iter(values.values()), [0]))
        latent, period = Laws.at(self.latent, values), Laws.at(self.period, values)
        spread, share = (np.broadcast_to(evaluate(part, values), count) for part in (self.spread, self.coprimary))
        allowed = (spread >= 0) & (spread <= (1 if self.by_escape else 1e300)) & (share >= 0) & (share <= 1)
        allowed &= latent.are_periods & period.are_periods
        latent, period, spread = latent[allowed], period[allowed], spread[allowed, None]
        if not allowed.any():
            return Setting(allowed, latent, period, spread, spread, spread)
        rate, escape = (period.rate_for(spread), spread) if self.by_escape else (spread, period.escape(spread))
        return Setting(allowed, latent, period, rate, escape, share[allowed, None])


def read_model(file: ModelFile, data: DataKeys, keys: ModelKeys, whole: Table) -> IntervalModel:
    below = keys.coprimary_below or data.coprimary_below
    if (keys.escape is None) == (keys.rate is None):
        raise InputError(f'{file.place("model", "escape")}: give either this or `rate`, as in escape = "q".')
    if (keys.coprimary is not None) + (keys.coprimary_below is not None) + (data.coprimary_below is not None) != 1:
        raise InputError(
            f"{file.place('model', 'coprimary')}: give either this, the share of households with two primary cases, "
            "or coprimary_below = DAYS. For none, write coprimary = 0."
        )
    table, roles = rows_in_use(file, whole, data.where), find_roles(file, data, ("days", "households"), whole)
    days, households, singles = _read_table(file, data, table, roles)
    first_days = (
        np.arange(max(days.max(), below or 0) + 1) if data.classes is None else _classes(file, data.classes, below)
    )
    scopes = dict.fromkeys(("escape", "rate", "coprimary"), SCALAR)
    formulas, periods, parameters = read_formulas(file, scopes, ["latent_period", "infectious_period"])
    by_class = np.bincount(np.searchsorted(first_days, days, "right") - 1, households, len(first_days))
    return IntervalModel(
        table=table,
        roles=roles,
        parameters=parameters,
        latent=periods.get("latent_period", INSTANT),
        period=periods["infectious_period"],
        spread=formulas["rate" if keys.escape is None else "escape"],
        by_escape=keys.escape is not None,
        coprimary=formulas.get("coprimary", ZERO),
        first_days=first_days,
        pooled=data.classes is not None,
        deemed=int(np.searchsorted(first_days, below or 0)),
        observed=np.append(by_class, singles).astype(np.int64),
    )


def _read_table(file: ModelFile, keys: DataKeys, table: Table, roles: dict[str, str]) -> tuple[Ints, Ints, int]:
    require_roles(file, roles, table, "days")
    counts = read_counts(table, roles["households"]) if "households" in roles else np.ones(len(table), np.int64)
    single = np.array([folded(cell) == SINGLE for cell in table.texts(roles["days"])], dtype=np.bool_)
    if keys.single_case_households is None and not single.any():
        raise InputError(
            f"{file.place('data', 'single_case_households')}: this key is needed, as those households tell how "
            f"often infection is escaped. Add it, or a row whose days are {SINGLE!r}."
        )
    pairs = table.select(~single)
    days = read_counts(pairs, roles["days"])
    pairs.refuse(
        days > LONGEST,
        lambda row: (
            f"{pairs.place(row, roles['days'])}: {days[row]:,} is over the {LONGEST:,} days allowed. Correct it."
        ),
    )
    days = np.minimum(days, LONGEST)
    warn_of_repeats(table, roles, "household")
    warn_of_far_intervals(pairs, roles["days"], days, counts[~single])
    if not counts[~single].any() and faultless():
        raise InputError(
            f"{table.name}: no row has a household with two cases, so there is no interval to fit. Add some."
        )
    return days, counts[~single], int(counts[single].sum()) if single.any() else keys.single_case_households or 0


def _classes(file: ModelFile, classes: list[int], below: int | None) -> Ints:
    if classes[:1] != [0] or classes != sorted(set(classes)) or classes[-1] > LONGEST:
        raise InputError(
            f"{file.place('data', 'classes')}: list the first day of each class in rising order, from 0 to at most "
            f"{LONGEST:,}, as in [0, 3, 6]."
        )
    if below and below not in classes:
        raise InputError(f"{file.place('data', 'classes')}: a class must begin at coprimary_below. Add {below}.")
    return np.array(classes)
