"""Finding the epochs, and the class of a kind, at a time."""

from epinfer._jit.jit import inner
from epinfer._jit.loops import first_above
from epinfer.engine.state import State


@inner
def epochs_between(s: State, low: float, high: float) -> tuple[int, int]:
    """A range that has every epoch with a time from `low` to `high`, both included."""
    edges = s.design.edges
    if len(edges) == 2:
        return 0, 1
    first = first_above(edges, 1, len(edges) - 1, low) - 1
    while first > 0 and edges[first] == low:
        first -= 1
    stop = first + 1
    while stop < len(edges) - 1 and edges[stop] < high:
        stop += 1
    return first, stop


@inner
def epoch_within(s: State, time: float, first: int, stop: int) -> int:
    """That of a time which is known to lie in this range. The search begins where it would be if they were even."""
    edges = s.design.edges
    epoch = min(first + int((time - edges[first]) / (edges[stop] - edges[first]) * (stop - first)), stop - 1)
    while time <= edges[epoch]:
        epoch -= 1
    while time > edges[epoch + 1]:
        epoch += 1
    return epoch


@inner
def class_at(s: State, kind: int, time: float) -> int:
    """For an entry or a test at this time. Outside its stay a kind keeps the columns of the nearest segment."""
    classes = s.design.classes
    if not classes.change:
        return int(s.design.class_of[kind])
    segment = first_above(classes.since, classes.starts[kind] + 1, classes.starts[kind + 1], time) - 1
    date = first_above(classes.dates, 1, len(classes.dates), time) - 1
    return int(classes.of_segment[segment] + classes.of_date[date])
