"""The sections [effects.NAME], and the effects and walks that they describe. docs/changes.md has the keys."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from epinfer.arrays import Floats
from epinfer.errors import InputError, carrying_on, faultless, located, report
from epinfer.model.effects import Walk
from epinfer.spec.distributions import UNIT, Distribution, read_distribution
from epinfer.spec.expression import Call, Column, Expr, Name, names, rewrite, simplify, walk
from epinfer.spec.families import Family
from epinfer.spec.formulas import CALENDAR, RESERVED
from epinfer.spec.model_file import ModelFile, Section, Written, validated
from epinfer.spec.parameters import Parameters

MOST_STRETCHES = 5000
SIDES = ("source", "target")


class EffectKeys(Section):
    law: Written
    by: str | None = None
    every: float | None = Field(None, gt=0, allow_inf_nan=False)


@dataclass(frozen=True)
class WrittenEffects:
    file: ModelFile
    keys: dict[str, EffectKeys]
    laws: dict[str, Distribution]

    @property
    def walks(self) -> list[str]:
        return [name for name, keys in self.keys.items() if keys.every is not None]

    @property
    def by_level(self) -> list[str]:
        return [name for name, keys in self.keys.items() if keys.every is None]

    @property
    def arguments(self) -> dict[str, Sequence[Expr]]:
        """Those of each law, by its place in the file."""
        return {self.place(name, "law"): law.arguments for name, law in self.laws.items()}

    def place(self, name: str, key: str = "") -> str:
        return self.file.place(f"effects.{name}", key).rstrip()

    def law(self, name: str, parameters: Parameters) -> Distribution:
        return self.laws[name].transformed(lambda argument: simplify(parameters.pin(argument)))

    def named(self, formula: Expr) -> Expr:
        """With Names such as `source.shedding` for the effects by level.

        An effect may have the name of its `by` column. What is matched, as by `same` or `==`, is then the column.
        """

        def rule(node: Expr) -> Expr | None:
            match node:
                case Column(side, name) if side in SIDES and name in self.by_level:
                    return Name(f"{side}.{name}")
                case Call("same" | "==" | "!=" | "by" as op, args):
                    return replace(node, args=tuple(inner(op, at, arg) for at, arg in enumerate(args)))
            return None

        def inner(op: str, at: int, arg: Expr) -> Expr:
            is_matched = isinstance(arg, Column) and (op != "by" or at == 0)
            return arg if is_matched else self.named(arg)

        return rewrite(formula, rule)

    def check_uses(self, formulas: Mapping[str, Sequence[Expr]], allowed: Collection[str]) -> None:
        """`formulas` are all those of the model, by their places and after `named`. Those `allowed` may use effects."""
        used: set[str] = set()
        for place, parts in {**formulas, **self.arguments}.items():
            found = {name for name in self.walks if name in names(*parts)}
            found |= {name for name in self.by_level if names(*parts) & {f"{side}.{name}" for side in SIDES}}
            columns = {node.name for part in parts for node in walk(part) if isinstance(node, Column)}
            for name in sorted(found) if place not in allowed else ():
                raise InputError(
                    f"{place}: `{name}` is of [effects], which only `rate`, `probability`, `background` and "
                    "`infectiousness` can use. Remove it here, or use a parameter."
                )
            for name in (name for name in self.by_level if name in names(*parts) and name not in self.file.priors):
                raise InputError(
                    f"{place}: `{name}` differs between individuals. Write source.{name} or target.{name}. "
                    f"For a random walk, add `every` to [effects.{name}]."
                )
            for name in (name for name in self.walks if name in columns and name not in found):
                raise InputError(f"{place}: `{name}` is a random walk, the same for all. Write it with no prefix.")
            used |= found
        report(
            f"{self.place(name)}: no formula uses it. Use it in `rate`, as in `{self._example(name)}`, or remove it."
            for name in self.keys
            if name not in used and faultless()
        )

    def _example(self, name: str) -> str:
        return f"beta * exp({name})" if name in self.walks else f"beta * source.{name}"

    def read_walks(
        self, parameters: Parameters, start: float, end: float, recorded: Floats, discrete: bool
    ) -> tuple[Walk, ...]:
        """`start` and `end` are those of observation. With no end, the stretches go as far again as the `recorded`
        times do."""
        recorded = recorded[np.isfinite(recorded)]
        origin = start if start > -math.inf else float(recorded.min()) if len(recorded) else 0.0
        if end == math.inf:
            end = 2 * float(recorded.max(initial=origin)) - origin
        walks = []
        for name in self.walks:
            every, place = self.keys[name].every or 1.0, self.place(name, "every")
            if discrete and every % 1:
                raise InputError(f"{place}: in discrete time this is a whole number of days. Round it.")
            if (end - origin) / every > MOST_STRETCHES:
                raise InputError(
                    f"{place}: the walk would have over {MOST_STRETCHES:,} stretches. "
                    f"Make it {math.ceil((end - origin) / MOST_STRETCHES):,} or more."
                )
            walks.append(Walk(name, self.law(name, parameters), origin, float(every), 1).through(end))
        return tuple(walks)


def read_effects(file: ModelFile) -> WrittenEffects:
    written = WrittenEffects(file, {}, {})
    for name, content in file.effects.items():
        keys = written.keys[name] = validated(EffectKeys, content, file.place(f"effects.{name}", ""))
        if not name.isidentifier():
            raise InputError(f"{written.place(name)}: formulas use this name, so write it in letters, digits and `_`.")
        if name in (*RESERVED, CALENDAR, *file.priors, *file.derived):
            raise InputError(f"{written.place(name)}: the name `{name}` already has a meaning. Choose another.")
        if keys.by is not None and keys.every is not None:
            raise InputError(
                f"{written.place(name, 'by')}: a random walk is the same for all. Keep one of `by` and `every`."
            )
        written.laws[name] = UNIT  # it stands in for a faulty one, while other problems are gathered
        with carrying_on(), located(written.place(name, "law")):
            written.laws[name] = _read_law(keys.law)
    return written


def _read_law(text: str) -> Distribution:
    law = read_distribution(text)
    if law.family in (Family.FLAT, Family.FIXED) or law.family.whole:
        raise InputError(
            "this needs a law with a density, such as `Gamma(shape=k, mean=1)` or `Normal(mean=0, sd=spread)`."
        )
    if "N" in law.parameters:
        raise InputError("its arguments are formulas of parameters. Write a number in place of `N`.")
    if not law.parameters and (fault := law.at({}).fault):
        raise InputError(f"{text} is not a distribution: {fault}.")
    return law
