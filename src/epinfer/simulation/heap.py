"""The events that are still to come, as a binary heap."""

import math

from epinfer._jit.jit import inner
from epinfer.arrays import Floats
from epinfer.simulation.state import EVENTS, Future, take_room

CONTACT, DETECTION, WORK = range(3)  # the order of events at one time
EVENT_WIDTH = 5


@inner
def _sooner(heap: Floats, one: int, other: int) -> bool:
    return bool(heap[one, 0] < heap[other, 0] or (heap[one, 0] == heap[other, 0] and heap[one, 1] < heap[other, 1]))


@inner
def _swap(heap: Floats, one: int, other: int) -> None:
    for column in range(EVENT_WIDTH):
        heap[one, column], heap[other, column] = heap[other, column], heap[one, column]


@inner
def push(f: Future, time: float, event: int, one: int, episode: int, version: float) -> None:
    if time > f.world.end or time == math.inf:
        return
    heap = f.heap
    at = take_room(f, EVENTS, len(heap))
    heap[at, 0], heap[at, 1], heap[at, 2], heap[at, 3], heap[at, 4] = time, event, one, episode, version
    while at and _sooner(heap, at, (at - 1) // 2):
        _swap(heap, at, (at - 1) // 2)
        at = (at - 1) // 2


@inner
def pop(f: Future) -> tuple[float, int, int, int, float]:
    heap, at = f.heap, 0
    last = f.sizes[EVENTS] = f.sizes[EVENTS] - 1
    _swap(heap, 0, last)
    while 2 * at + 1 < last:
        child = 2 * at + 1
        child += child + 1 < last and _sooner(heap, child + 1, child)
        if not _sooner(heap, child, at):
            break
        _swap(heap, child, at)
        at = child
    return heap[last, 0], int(heap[last, 1]), int(heap[last, 2]), int(heap[last, 3]), heap[last, 4]
