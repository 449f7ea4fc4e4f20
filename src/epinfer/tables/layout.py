"""Where the table is on a sheet: which row names the columns, and which rows round the data are not data."""

import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from epinfer.arrays import Bools, Texts
from epinfer.tables.numerals import any_number
from epinfer.tables.options import Options
from epinfer.tables.spellings import folded, loosely

MOST_ABOVE = 100  # rows above the names of the columns
# The columns that studies look for unasked. They only help to find the row of names.
USUAL_COLUMNS = {"id", "x", "y", "longitude", "latitude", "infectious", "notified", "removed", "culled", "size"}
USUAL_COLUMNS |= {"infected", "household", "households", "household_size", "days", "plot", "time", "status"}
USUAL_COLUMNS |= {"first_positive", "cluster_size", "clusters", "patient", "admitted", "discharged", "isolated"}
USUAL_COLUMNS |= {"positive", "source", "target", "weight"}

FIGURE = re.compile(r"[+-]?\.?[0-9]")
UNIT = re.compile(
    r"[(\[][^0-9].*[)\]]|-|%|#|k?m|cm|ha|(day|week|year|hour|head|metre|meter|degree|count)s?|date|[dmy/.-]{6,}"
)
TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totaal|totale):?")
FOOTNOTE = re.compile(
    r"```|[#*\u2020]+ ?[^\W\d]+ \w|(data )?(sources?|notes?|totals?|key|exported|generated|updated)\b.*: "
)


class Heading(NamedTuple):
    """A row that may name the columns. The greater is the likelier."""

    known: int  # how many of its cells are names that the study looks for
    filled: int
    row: int
    named: int  # how many of its cells are names that the model gives
    repeats: int  # how many are the same as another, as the names of groups of columns are


def find_heading(records: Sequence[Sequence[str]], options: Options) -> Heading | None:
    """The first row that holds anything, unless a later one is more like a row of names. None if all are empty."""
    wanted, best = set(map(loosely, (*USUAL_COLUMNS, *options.columns))), None
    named = set() if options.old_rules else set(map(loosely, options.columns))
    for row, record in enumerate(records):
        if best and row > best.row + MOST_ABOVE:
            break
        if cells := list(filter(None, record)):
            names = set(map(loosely, cells))
            repeats = 0 if options.old_rules else len(cells) - len(names)
            found = Heading(len(names & wanted), len(cells), row, len(names & named), repeats)
            if best is None or _is_likelier(found, best, any(map(FIGURE.match, cells))):
                best = found
    return best


def _is_likelier(later: Heading, earlier: Heading, has_figures: bool) -> bool:
    """A row of data may hold a word such as `removed` too, so one with figures in it must show more."""
    if has_figures:
        return later.known > max(earlier.known, 1) and later.filled > earlier.filled
    if later.named != earlier.named and later.filled == earlier.filled > 1 and not later.repeats:
        return later.named > earlier.named and (later.known >= earlier.known or later.named > 1)
    if earlier.known:
        return later[:2] > earlier[:2] and later.filled >= earlier.filled
    if later.filled == earlier.filled and earlier.repeats > later.repeats:
        return later.known > 0
    if later.filled > earlier.filled:
        return later.known > 0 or earlier.filled == 1
    return later.known >= min(later.filled, 2)


def names_at(records: Sequence[Sequence[str]], row: int) -> list[str]:
    """Under a row of groups, a column with no name of its own has the one above, as a merged cell does."""
    above = records[row - 1] if row and sum(map(bool, records[row - 1])) > 1 else []
    return [name or (above[at] if at < len(above) else "") for at, name in enumerate(records[row])]


def shifted_rows(records: Sequence[Sequence[str]], first: int) -> list[int]:
    """Rows with an extra, empty cell at the end, where most have none. A stray delimiter may have pushed it there."""
    width = len(records[first])
    longer = [row for row in range(first, len(records)) if len(records[row]) > width]
    return [row for row in longer if records[row][width - 1]] if 2 * len(longer) < len(records) - first else []


def not_data(headers: Sequence[str], cells: Texts, options: Options) -> dict[int, str]:
    """The rows under the names that would otherwise count as individuals, and what each is."""
    filled: Bools = (cells != "").any(axis=1)
    rows = np.flatnonzero(filled).tolist()
    repeats = np.flatnonzero((cells == np.array(headers, object)).all(axis=1))
    found = {int(row): "repeats the names" for row in repeats}
    while len(rows) > 1 and _is_footnote(cells[rows[-1]], apart=rows[-1] - rows[-2] > 1):
        found[rows.pop()] = "is a note"
    if len(rows) > 1 and len(headers) > 1 and _is_units(cells[rows[0]], cells[rows[0] + 1 :]):
        found[rows.pop(0)] = "holds units"
    if len(rows) > 2 and _is_total(cells[rows[-1]], cells[: rows[-1]], options.words):
        found[rows.pop()] = "holds totals"
    return found


def marked_total(cells: Texts) -> int | None:
    """The last row that holds anything, if it begins with a word such as `Total`."""
    rows = np.flatnonzero((cells != "").any(axis=1))
    return int(rows[-1]) if len(rows) > 1 and TOTAL.fullmatch(folded(next(filter(None, cells[rows[-1]])))) else None


def _is_footnote(row: Texts, apart: bool) -> bool:
    texts = list(filter(None, row))
    sentence = apart and len(texts[0].split()) > 4
    return len(texts) == 1 and (sentence or bool(FOOTNOTE.match(folded(texts[0]))))


def _is_units(row: Texts, below: Texts) -> bool:
    """Units stand over columns of figures, and are not how those columns mark a blank."""
    columns = np.flatnonzero(row != "")
    return all(UNIT.fullmatch(folded(row[at])) and not (below == row[at]).any() for at in columns) and any(
        any(map(FIGURE.match, below[:, at])) for at in columns
    )


def _is_total(row: Texts, above: Texts, words: Collection[str]) -> bool:
    """It says so, and one of its numbers is the sum of its column. A model may yet ask for it by name."""
    first, *others = np.flatnonzero(row != "")
    if not TOTAL.fullmatch(label := folded(row[first])) or label in map(folded, words) or row[first] in above[:, first]:
        return False
    sums = (sum(any_number(cell) or 0 for cell in above[:, at]) for at in others)
    counts = (np.count_nonzero(above[:, at] != "") for at in others)
    return any(
        (stated := any_number(row[at])) and (math.isclose(stated, total, rel_tol=1e-3) or stated == count)
        for at, total, count in zip(others, sums, counts, strict=True)
    )
