"""The formulas and laws of a model file with many sections, each known by its section and key."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from epinfer.errors import carrying_on, located
from epinfer.spec.distributions import UNIT, Distribution, read_period
from epinfer.spec.expression import ONE, Expr
from epinfer.spec.formulas import INDIVIDUAL, Scope, read_formula
from epinfer.spec.model_file import ModelFile
from epinfer.spec.parameters import Parameters, read_parameters

Key = tuple[str, str]  # such as ("stages.latent", "period")


@dataclass
class ModelFormulas:
    """A faulty one is reported, and has a stand-in while other problems are gathered."""

    file: ModelFile
    formulas: dict[Key, Expr] = field(default_factory=dict)
    laws: dict[Key, Distribution] = field(default_factory=dict)
    scopes: dict[Key, Scope] = field(default_factory=dict)

    def read(self, key: Key, text: str | None, scope: Scope = INDIVIDUAL) -> None:
        if text is not None:
            self.formulas[key], self.scopes[key] = ONE, scope
            with carrying_on(), located(self.file.place(*key)):
                self.formulas[key] = read_formula(text, scope)

    def read_law(
        self,
        key: Key,
        text: str | None,
        scope: Scope = INDIVIDUAL,
        read: Callable[[str, Scope], Distribution] = read_period,
    ) -> None:
        if text is not None:
            self.laws[key], self.scopes[key] = UNIT, scope
            with carrying_on(), located(self.file.place(*key)):
                self.laws[key] = read(text, scope)

    @property
    def parts(self) -> dict[Key, tuple[Expr, ...]]:
        """Each formula, and the arguments of each law."""
        parts: dict[Key, tuple[Expr, ...]] = {key: (formula,) for key, formula in self.formulas.items()}
        return parts | {key: law.arguments for key, law in self.laws.items()}

    def transformed(self, change: Callable[[Key, Expr], Expr]) -> "ModelFormulas":
        changed = ModelFormulas(self.file, scopes=self.scopes)
        for key, formula in self.formulas.items():
            with located(self.file.place(*key)):
                changed.formulas[key] = change(key, formula)
        for key, law in self.laws.items():
            with located(self.file.place(*key)):
                changed.laws[key] = law.transformed(partial(change, key))
        return changed

    @property
    def by_place(self) -> dict[str, tuple[Expr, ...]]:
        return {self.file.place(*key): parts for key, parts in self.parts.items()}

    def parameters(
        self,
        constants: Mapping[str, Expr],
        reported: Sequence[str],
        terms: Sequence[str],
        elsewhere: Mapping[str, Sequence[Expr]],
    ) -> Parameters:
        """The arguments are those of `read_formulas`."""
        scopes = {self.file.place(*key): scope for key, scope in self.scopes.items()}
        return read_parameters(self.file, {**self.by_place, **elsewhere}, constants, reported, scopes, terms)
