"""The keys of [model] that give the rates of transmission, and how their formulas meet a table."""

from collections.abc import Mapping
from typing import Literal

from epinfer.errors import InputError
from epinfer.model.distance import between, planar_axes
from epinfer.model.epochs import bind_times
from epinfer.model.far_places import warn_of_far_places
from epinfer.spec.expression import Expr, gate_products, names, substitute
from epinfer.spec.model_file import ModelFile, Section, Written
from epinfer.tables.columns import Columns
from epinfer.tables.times import Clock

RATE_MEANINGS = {
    "rate": "from one infective to one susceptible",
    "probability": "each day, from one infective to one susceptible",
    "background": "on each susceptible, from outside",
}


class RateKeys(Section):
    time: Literal["continuous", "discrete"] = "continuous"
    rate: Written | None = None
    probability: Written | None = None
    background: Written | None = None


def spread_key(file: ModelFile, keys: RateKeys) -> str:
    """`rate` or `probability`, whichever the file gives."""
    if keys.probability is not None and (keys.rate is not None or keys.time != "discrete"):
        fix = "Keep one of `rate` and `probability`." if keys.rate else 'Use `rate`, or add time = "discrete".'
        raise InputError(f"{file.place('model', 'probability')}: this is the daily alternative to `rate`. {fix}")
    if keys.probability is None and keys.rate is None:
        raise InputError(f'{file.place("model", "rate")}: this key is needed. Add one such as rate = "beta / N".')
    return "rate" if keys.probability is None else "probability"


def bind_rate(formula: Expr, columns: Columns, roles: Mapping[str, str], clock: Clock) -> Expr:
    bound = gate_products(columns.bind(bind_times(formula, clock)))
    if "distance" not in names(bound):
        return bound
    distance = between(columns, roles, planar_axes(columns, roles))
    warn_of_far_places(columns.table, roles)
    return substitute(bound, {"distance": distance})
