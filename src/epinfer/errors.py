"""The one error that bad input raises, and helpers for wording it and for listing many problems at once."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice

MOST_ALIKE, MOST_PROBLEMS = 20, 100  # that are listed: from one check, and in all
LONGEST_PROBLEM = 2000  # characters

Cell = tuple[int, int, int]  # its table, row and column


class InputError(ValueError):
    """The model file, the data or an argument is wrong. Each line of the message names a place and its fix."""


@dataclass
class _Gathered:
    problems: list[str] = field(default_factory=list)
    blamed: set[Cell] = field(default_factory=set)


_gathered: ContextVar[_Gathered | None] = ContextVar("gathered", default=None)


@contextmanager
def gathering() -> Iterator[None]:
    """Let reading go on past each problem that is reported, and raise them all at the end."""
    if _gathered.get():
        yield
        return
    token = _gathered.set(found := _Gathered())
    try:
        yield
    except InputError as error:
        found.problems += str(error).split("\n")
    except MemoryError:
        found.problems.append("the data need more memory than is free. Use fewer rows, or allow more memory.")
    except Exception:
        if not found.problems:  # otherwise it came of a value that stood in for a bad one
            raise
    finally:
        _gathered.reset(token)
    if problems := list(dict.fromkeys(found.problems)):
        heading = ["there are several problems."] * (len(problems) > 1)
        raise InputError("\n".join(heading + _first(problems, len(problems), MOST_PROBLEMS, "problem"))) from None


def report(problems: Iterable[str], count: int | None = None) -> None:
    """Raise these problems, if there are any. While `gathering` it returns, and the caller carries on as it can.

    With their `count`, only those that will be listed are worded.
    """
    if count is None:
        count = len(problems := list(problems))
    if not (listed := _first(problems, count, MOST_ALIKE, "such problem")):
        return
    if not (found := _gathered.get()):
        raise InputError("\n".join(listed))
    found.problems += listed


def _first(problems: Iterable[str], count: int, most: int, noun: str) -> list[str]:
    half = LONGEST_PROBLEM // 2
    texts = [f"{text[:half]} ... {text[-half:]}" if text[LONGEST_PROBLEM:] else text for text in islice(problems, most)]
    return texts + [f"and {counted(count - most, f'more {noun}')}."] * (count > most)


def faultless() -> bool:
    """Whether no problem has been reported. A check of the data as a whole means nothing after one."""
    return not ((found := _gathered.get()) and found.problems)


def blamed() -> set[Cell]:
    """The cells that checks have reported, so that a mistake is not listed again for what follows from it."""
    return found.blamed if (found := _gathered.get()) else set()


@contextmanager
def carrying_on() -> Iterator[None]:
    """Report an InputError raised inside, so that while `gathering` the code after the block still runs."""
    try:
        yield
    except InputError as error:
        if not (found := _gathered.get()):
            raise
        found.problems += str(error).split("\n")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before each problem that is raised or reported inside."""
    problems = found.problems if (found := _gathered.get()) else []
    before = len(problems)
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(f"{place}: {line}" for line in str(error).split("\n"))) from None
    finally:
        problems[before:] = [f"{place}: {line}" for line in problems[before:]]


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quote the first few items, and count the rest."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: str, options: Iterable[str], most: int = 20) -> str:
    """A sentence that offers the nearest of `options`, or else lists them, up to the `most`."""
    by_folded = {option.casefold(): option for option in options}
    if close := get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.7):
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from {listing(by_folded.values(), most)}." if by_folded else "There are none to choose from."


def choices(name: str, options: Iterable[str]) -> str:
    """A `suggestion` among keys or names, which are listed in full: unlike data, they cannot be looked up."""
    return suggestion(name, listed := list(options), len(listed))


def briefly(error: Exception) -> str:
    """An error that was not foreseen, to go within a sentence."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(".")


def counted(number: int, noun: str) -> str:
    """`1 case`, `1,200 cases`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
