"""Formulas of the parameters, and of one individual's features, for compiled samplers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epinfer._jit import laws
from epinfer._jit.formulas import compile_formulas, pad, padded
from epinfer._jit.intrinsics import fill
from epinfer._jit.jit import inner
from epinfer.arrays import Floats, Ints
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import Expr


class Numbers(NamedTuple):
    code: Ints  # the address of the compiled formulas
    size: int
    features: Floats  # by feature and individual
    values: Floats  # by formula and individual


@dataclass(frozen=True)
class Formulas:
    formulas: Sequence[Expr]
    parameters: Sequence[str]
    features: Floats = field(default_factory=lambda: np.zeros((1, 1)))

    def numbers(self) -> Numbers:
        """To be used only after `link`."""
        count = self.features.shape[1]
        features = pad(self.features if len(self.features) else np.zeros((1, count)))
        return Numbers(np.zeros(1, np.int64), count, features, np.zeros((len(self.formulas), padded(count))))

    def link(self, numbers: Numbers) -> None:
        """An address means nothing to another process, so it is set before each use."""
        numbers.code[0] = self._address

    @cached_property
    def _address(self) -> int:
        return compile_formulas(self.formulas, self.parameters)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_address"}


def law_of(distribution: Distribution) -> Floats:
    """A law whose arguments `take_law` is to set."""
    law = np.zeros(laws.LAW_SIZE)
    law[laws.FAMILY] = distribution.family
    return law


@inner
def compute(numbers: Numbers, theta: Floats) -> None:
    features = numbers.features
    fill(numbers.code[0], theta, features[0], features, features[0], numbers.size, numbers.values)


@inner
def take_law(numbers: Numbers, first: int, law: Floats) -> bool:
    """Set a law from three formulas in a row, and return whether it is that of a period."""
    for argument in range(3):
        law[laws.A + argument] = numbers.values[first + argument, 0]
    return bool(laws.prepare(law) and laws.lowest(law) >= 0)
