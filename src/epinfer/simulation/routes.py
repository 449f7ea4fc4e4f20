"""The rate as it was written, split into the routes that it adds up, for any pairs of rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epinfer.arrays import Floats, Ints
from epinfer.model.calendar import Calendar
from epinfer.model.calendar_table import CalendarTable
from epinfer.model.effect_keys import WrittenEffects
from epinfer.model.epochs import bind_times
from epinfer.model.outbreak import Model
from epinfer.model.roll import Roll
from epinfer.model.spells import Timeline, timeline_of
from epinfer.model.timetable import Segments
from epinfer.spec.expression import (
    COMPARISONS,
    ZERO,
    Call,
    Column,
    Expr,
    Name,
    Number,
    Text,
    call,
    factors,
    gate_products,
    names,
    substitute,
    walk,
)
from epinfer.spec.formulas import PAIR, PAIR_TERMS, TARGET, read_formula
from epinfer.tables.columns import Columns

BINDING = {"or": 0, "and": 1, **dict.fromkeys(COMPARISONS, 3), "+": 4, "-": 4, "*": 5, "/": 5, "**": 7}


class Changing(NamedTuple):
    """What a written rate may read besides the rows of the main table."""

    effects: WrittenEffects
    calendar: CalendarTable | None
    timeline: Timeline | None = None


@dataclass(frozen=True)
class Routes:
    """The formulas keep as names `distance`, `contact`, `time`, the walks, and effects such as `source.shedding`."""

    labels: list[str]
    kinds: list[str]  # of contact, in words
    formulas: list[Expr]
    background: Expr
    features: Floats  # by feature and row, and last for the unlisted
    segments: Segments  # of rows
    calendar: Calendar
    as_probability: bool

    @classmethod
    def of(
        cls, written: Mapping[str, Any], model: Model, roll: Roll, sizes: float | Floats, changing: Changing | None
    ) -> "Routes":
        """`written` is [model], which its study has already checked. `sizes` is `N`, for all or by row."""
        timeline = changing.timeline if changing else None
        timeline = timeline or timeline_of(roll.table, np.zeros(0), np.zeros(0), None, np.inf, roll.clock)
        dates = changing.calendar.columns() if changing and changing.calendar else None
        unneeded = dict.fromkeys(("source", "target"), np.zeros(len(timeline.table) + 1, np.bool_))
        columns = Columns(timeline.table, unneeded, calendar=dates)
        constants: dict[str, Expr] = {name: Number(float(value)) for name, value in model.parameters.fixed.items()}
        if isinstance(sizes, np.ndarray):
            constants["N"] = columns.feature("target", sizes[timeline.rows])
        else:
            constants["N"] = Number(float(sizes))

        def bound(formula: Expr) -> Expr:
            formula = changing.effects.named(formula) if changing else formula
            return gate_products(columns.bind(bind_times(substitute(formula, constants), roll.clock)))

        parts = split(read_formula(str(written.get("rate", written.get("probability"))), PAIR))
        formulas = [bound(part) for _, part in parts]
        background = bound(read_formula(str(written.get("background", 0)), TARGET))
        features, calendar = np.array(columns.features).reshape(-1, len(timeline.table) + 1), Calendar()
        if changing and changing.calendar and dates and dates.named:
            calendar = changing.calendar.calendar(dates)
        return cls(
            labels=[label for label, _ in parts],
            kinds=[kind_of_contact(part, bool(len(model.population.dated.source))) for _, part in parts],
            formulas=formulas,
            background=background,
            features=features[:, timeline.version_of],
            segments=timeline.segments(features),
            calendar=calendar,
            as_probability="probability" in written,
        )

    def uses(self, term: str) -> bool:
        return term in names(*self.formulas)

    def features_at(self, rows: Ints, times: Floats) -> Floats:
        """By feature, those that hold for an infection at each time."""
        if not len(self.segments.owner):
            return self.features[:, rows]
        found = self.segments.find(rows, times)
        return np.where(found < 0, self.features[:, rows], self.segments.features[:, found])


def kind_of_contact(route: Expr, dated: bool) -> str:
    """In words: what a pair must share for this route to join them."""
    words = [("dated contacts" if dated else "contacts")] * ("contact" in names(route))
    for factor in factors(route):
        match factor:
            case Call("same", (Column(_, name), _)) | Call("==", (Call("same", (Column(_, name), _)), Number(1))):
                words.append(f"same {name}")
            case (
                Call("not", (Call("same", (Column(_, name), _)),))
                | Call("-", (Number(1), Call("same", (Column(_, name), _))))
                | Call("==", (Call("same", (Column(_, name), _)), Number(0)))
            ):
                words.append(f"another {name}")
    words += ["distance"] * ("distance" in names(route))
    return ", ".join(words) or ("some pairs" if any(map(_of_the_pair, factors(route))) else "anyone")


def split(formula: Expr) -> list[tuple[str, Expr]]:
    """The terms of a sum, with their texts. A product is multiplied out over a factor that adds up kinds of pair, and
    a `by` on a comparison of the pair is a sum too."""
    match formula:
        case Call("+", terms):
            return [route for term in terms for route in split(term)]
        case Call("*" | "/" as op, (left, right)):
            for at, factor in enumerate((left, right) if op == "*" else (left,)):
                if _of_the_pair(factor) and len(routes := split(factor)) > 1:
                    return [(label, call(op, left, part) if at else call(op, part, right)) for label, part in routes]
        case Call("by", (value, *entries)) if _of_the_pair(value):
            keys, parts = entries[::2], entries[1::2]
            return [
                (f"{text_of(value, 4)} == {text_of(key)}", call("*", call("==", value, key), part))
                for key, part in zip(keys, parts, strict=True)
                if part != ZERO
            ]
    return [(text_of(formula), formula)]


def _of_the_pair(formula: Expr) -> bool:
    sides = {one.side for one in walk(formula) if isinstance(one, Column)}
    return bool(names(formula) & PAIR_TERMS) or {"source", "target"} <= sides


def text_of(formula: Expr, within: int = 0) -> str:
    """A formula as a user would write it, in brackets if it binds more loosely than `within`."""
    match formula:
        case Number(value):
            return f"{value:.10g}"
        case Text(value):
            return repr(value)
        case Name(name):
            return name
        case Column(side, name):
            return f"{side}.{name}"
        case Call("same", (Column(_, name), _)):
            return f"same({name})"
        case Call("by", (value, *_)):
            return f"by({text_of(value)}, ...)"
        case Call("neg" | "not" as op, (inner,)):
            text, binding = ("-" + text_of(inner, 6), 6) if op == "neg" else ("not " + text_of(inner, 2), 2)
        case Call(op, (left, right)) if op in BINDING:
            binding, sign = BINDING[op], op if op == "**" else f" {op} "
            text = text_of(left, binding + (op == "**")) + sign + text_of(right, 6 if op == "**" else binding + 1)
        case _:
            assert isinstance(formula, Call)
            return f"{formula.op}({', '.join(map(text_of, formula.args))})"
    return f"({text})" if binding < within else text
