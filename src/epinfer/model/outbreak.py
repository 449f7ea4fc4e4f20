"""The model of an outbreak: who there is, how the disease progresses in each, and how it is transmitted."""

from dataclasses import dataclass, field

import numpy as np

from epinfer.arrays import Floats
from epinfer.model.calendar import Calendar
from epinfer.model.effects import Effect, Walk
from epinfer.model.population import Population
from epinfer.model.progression import Progression
from epinfer.model.terms import feature_ranges
from epinfer.spec.bounds import Interval
from epinfer.spec.expression import Expr, Feature, Name
from epinfer.spec.parameters import Parameters


@dataclass(frozen=True)
class Transmission:
    """Formulas over the features of the population. Rates between groups are zero, whatever these give.

    They may also name the calendar's values and the walks, which `channels.py` fills in.
    """

    edges: Floats  # of the epochs of the term `time`, between which the formulas stay the same. The ends are infinite.
    # For each stage that infects, in order, and each epoch: the rate of a pair times the source's infectiousness.
    # Only a profile is left to be multiplied in. A daily `probability` is held as the rate that gives it.
    rates: tuple[tuple[Expr, ...], ...]
    background: tuple[Expr, ...]  # for each epoch
    calendar: Calendar = field(default_factory=Calendar)  # the formulas of stages and observations may read it too
    walks: tuple[Walk, ...] = ()


@dataclass(frozen=True)
class Model:
    """In discrete time, one who is exposed on day t enters the first stage at the time t + 1, and a stage that is
    entered at e and left at f infects those who enter the first stage at the times above e and up to f. That last
    holds in continuous time too."""

    parameters: Parameters
    population: Population
    progression: Progression
    transmission: Transmission
    discrete: bool
    start: float  # of observation. With minus infinity, each group has an index case whose time has a flat prior.
    end: float  # of observation, with any resolution added. It is infinite if the outbreak has run its course.
    effects: tuple[Effect, ...] = ()

    @property
    def has_index(self) -> bool:
        return self.start == -np.inf

    @property
    def unknowns(self) -> list[str]:
        """The names that compiled formulas read, in order: the free parameters, and then the values of the walks."""
        return [*self.parameters.free, *(name for walk in self.transmission.walks for name in walk.names)]

    @property
    def ranges(self) -> dict[Expr, Interval]:
        """The least and greatest value of each leaf of the formulas."""
        features, segments = self.population.features, self.population.segments
        known = self.parameters.supports | {Name("contact"): (0.0, np.inf)} | self.transmission.calendar.ranges
        known |= feature_ranges(np.hstack([features, segments.features]) if len(segments.owner) else features)
        return known | {
            Feature(side, effect.feature): effect.support(known)
            for effect in self.effects
            for side in ("source", "target")
        }
