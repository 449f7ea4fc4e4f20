"""How a disease progresses in one individual: its stages, how long each lasts, and which follows which."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epinfer.arrays import Bools
from epinfer.spec.distributions import Distribution
from epinfer.spec.expression import ZERO, Expr

SUSCEPTIBLE, RECOVERED = "susceptible", "recovered"


@dataclass(frozen=True)
class Stage:
    """Its formulas may use parameters, and the individual's features as those of the `target`."""

    name: str
    period: Distribution | None = None  # None: it lasts for ever, or for `susceptible` until an infection
    next: tuple[tuple[int, Expr], ...] = ()  # the stages that may follow, with their probabilities
    infectiousness: Expr = ZERO
    profile: Distribution | None = None
    initial_share: Expr = ZERO
    initial_count: int = 0

    @property
    def infects(self) -> bool:
        return self.infectiousness != ZERO

    @property
    def can_be_initial(self) -> bool:
        return self.initial_share != ZERO or self.initial_count > 0


@dataclass(frozen=True)
class Progression:
    """Stages are known by their positions. The first is entered on infection, and the last is `susceptible`."""

    stages: tuple[Stage, ...]

    @property
    def names(self) -> list[str]:
        return [stage.name for stage in self.stages]

    @property
    def susceptible(self) -> int:
        return len(self.stages) - 1

    @property
    def infectious(self) -> list[int]:
        return [at for at, stage in enumerate(self.stages) if stage.infects]

    @cached_property
    def follows(self) -> Bools:
        """By two stages: whether the second can come straight after the first, other than by an infection."""
        table = np.zeros((len(self.stages), len(self.stages)), np.bool_)
        for at, stage in enumerate(self.stages):
            table[at, [following for following, _ in stage.next]] = True
        return table

    @cached_property
    def leads_to(self) -> Bools:
        """The same, in one step or more."""
        table = self.follows.copy()
        for middle in range(len(table)):
            table |= np.outer(table[:, middle], table[middle])
        return table

    @property
    def reinfects(self) -> bool:
        return bool(self.follows[:, self.susceptible].any())

    @property
    def relapsing(self) -> Bools:
        """The stages that can come round again with no new infection."""
        return np.diag(self.leads_to).copy()

    @property
    def active(self) -> Bools:
        """The stages that infect, or lead to one that does."""
        infects = np.array([stage.infects for stage in self.stages])
        return np.asarray(infects | self.leads_to[:, infects].any(axis=1))
