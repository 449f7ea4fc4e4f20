"""The histories of one outbreak with all that a simulation or an analysis needs to know of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from epinfer.arrays import Bools, Floats, Ints
from epinfer.model.effects import Drawn
from epinfer.model.histories import Histories


@dataclass(frozen=True)
class Course:
    """By entry. An *episode* is one infection, and its entries lie together in order, as do an individual's episodes.

    A simulation draws the rest of an episode whose last stage has a period. An entry at infinity never comes.
    """

    values: dict[str, float]  # of the parameters
    who: Ints
    stage: Ints
    time: Floats
    reported: Floats  # when it made its episode known: infinity for never, and NaN if that is still to be drawn
    opens: Bools  # whether it is the first of an episode
    explained: Bools  # whether it is an infection, by another or the background, and not an index or initial case
    effects: Mapping[str, Drawn] = field(default_factory=dict)  # the walks too. A simulation draws what they lack.

    @classmethod
    def of_episodes(
        cls, values: dict[str, float], who: Ints, times: Floats, reported: Floats, explained: Bools
    ) -> "Course":
        """For a progression that is one chain. `times` and `reported` are by episode and stage, and a time is NaN for a
        stage that is skipped or still to be drawn."""
        episode, stage = np.nonzero(~np.isnan(times))
        time = times[episode, stage]
        opens = np.diff(episode, prepend=-1) > 0
        course = cls(values, who[episode], stage, time, reported[episode, stage], opens, opens & explained[episode])
        return course.select(opens | np.append(True, time[:-1] < np.inf)[: len(time)])

    @classmethod
    def joined(cls, parts: Sequence["Course"]) -> "Course":
        """Of parts that have no individual in common. It has the values and the effects of the first."""
        entries = zip(*(part._by_entry for part in parts), strict=True)
        who, stage, time, reported, opens, explained = map(np.concatenate, entries)
        return cls(parts[0].values, who, stage, time, reported, opens, explained, parts[0].effects)

    @property
    def _by_entry(self) -> tuple[np.ndarray, ...]:
        return self.who, self.stage, self.time, self.reported, self.opens, self.explained

    def select(self, entries: Bools | Ints) -> "Course":
        who, stage, time, reported, opens, explained = (part[entries] for part in self._by_entry)
        return Course(self.values, who, stage, time, reported, opens, explained, self.effects)

    @property
    def histories(self) -> Histories:
        return Histories(self.who, self.stage, self.time)

    @cached_property
    def firsts(self) -> Ints:
        """By episode, its first entry."""
        return np.flatnonzero(self.opens)

    @cached_property
    def episode(self) -> Ints:
        return np.cumsum(self.opens) - 1

    @cached_property
    def leaves(self) -> Floats:
        """When the next entry of its episode comes, or infinity."""
        return np.where(np.roll(self.opens, -1), np.inf, np.roll(self.time, -1))


Detected = Callable[[Course], Bools]  # by episode: whether it has a recorded entry or a positive test
