"""The timetable, laid out for compiled code.

Features are held by *segment*. A kind that is always present and never changes is *steady*, and is its own segment.
The segments of the other kinds are numbered after all the kinds. They are the *changing pool*: like the rest of the
pool, sums count them all as susceptible, and their slots take away what is too much. An infection takes a slot for each
segment of its owner, with its times cut to that segment, so that nothing of a slot changes with time.

The kernels are those of a pair with no dated contact. A dated contact adds a correction, for as long as it lasts.
"""

from typing import NamedTuple

from epinfer.arrays import Floats, Ints

BLOCK = 64  # segments that are passed over at once, if none of them meets a time


class Edges(NamedTuple):
    """Dated contacts. Those of a segment run from its place in `starts` to the next, in order of `low`."""

    starts: Ints
    other: Ints
    low: Floats
    high: Floats
    weight: Floats
    latest: Floats  # the greatest `high` so far among those of its segment


class Timetable(NamedTuple):
    has_segments: bool  # whether any kind is not steady
    first: Ints  # by kind, and one more: its place in `segments`
    segments: Ints  # those of each kind, in order of time
    kind: Ints  # by segment
    low: Floats  # infinite for a steady kind, and equal to `high` in the unused place of any other kind
    high: Floats
    group_starts: Ints  # the first segment of each group's changing pool, and last the number of segments
    block_low: Floats
    block_high: Floats
    outward: Edges
    inward: Edges
    code: int  # of the corrections to the kernels
    corrected: Ints  # the kernels that have one
    doubts_contacts: bool  # whether the sign of a rate must be checked for each edge


class Classes(NamedTuple):
    """Where spells or the calendar change a law or a probability, the class of a kind depends on the time. It is then
    the sum of a part for its segment and a part for the date."""

    change: bool
    starts: Ints  # by kind, and one more: its place in the next two
    since: Floats
    of_segment: Ints
    dates: Floats  # at which the calendar's rows begin
    of_date: Ints
