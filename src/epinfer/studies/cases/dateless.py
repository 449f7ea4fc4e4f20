"""Rows with no times that may yet be cases. The model takes each for an individual who was never detected."""

import re

import numpy as np

from epinfer.arrays import Bools
from epinfer.errors import counted
from epinfer.studies.cases.linelist import LineList
from epinfer.tables.repeats import MOST_NAMED, name_row
from epinfer.tables.spellings import UNKNOWNS, answer_words, folded, loosely, unaccented
from epinfer.tables.table import Table

STATUS = re.compile(
    r"(is)?(case|infected|ill|confirmed|positive|(case|final|epi)?(status|classification|def|definition|outcome)"
    r"|(lab|test|pcr)?result|statut|estado|stato|resultat|resultado|ergebnis|clasificacion|classificacao)"
)
A_CASE = re.compile(r"(confirm|bestatigt|confermat|bevestigd|probable|infected|case$|dead|died|deceased|recovered).*")


def warn_of_dateless_cases(lines: LineList, all_alike: bool) -> None:
    """Where the model takes individuals as `all_alike`, `population` leaves no reason to list any but the cases."""
    table = lines.table
    dated = ~np.isnan(list(lines.recorded.values())).all(axis=0)
    dateless = ~dated & (np.arange(len(table)) != lines.index_case)
    if not dateless.any():
        return
    if lines.unlisted and (all_alike or dateless.sum() <= dated.sum()):
        _warn(lines, dateless, "`population` is for a list of cases only")
    elif (unknown := dateless & _says_unknown(lines)).any() and unknown.sum() <= dated.sum():
        _warn(lines, unknown, "a time is written as not known, rather than left blank")
    else:
        for at, header in enumerate(table.headers):
            if STATUS.fullmatch(loosely(header)) and (rows := _marked_as_cases(table, at, lines, dateless)).any():
                _warn(lines, rows, f"the column {header!r} has {table.cells[rows, at][0]!r}, as it has for the cases")
                return
        if lines.unlisted:
            table.note(f"took {counted(int(dateless.sum()), 'row')} with no times for individuals never detected.")


def _says_unknown(lines: LineList) -> Bools:
    """Only where other rows have another kind of blank, as otherwise the word is just how this file writes one."""
    cells = lines.table.texts(lines.roles[lines.detection])
    unknown = np.array([folded(cell) in UNKNOWNS for cell in cells], dtype=np.bool_)
    others = np.isnan(lines.recorded[lines.detection]) & ~unknown
    return np.asarray(unknown & others.any())


def _marked_as_cases(table: Table, at: int, lines: LineList, dateless: Bools) -> Bools:
    """The column counts only if it marks nearly all who have a detection, and few others."""
    cells = table.cells[:, at]
    answers = answer_words(different := set(cells))
    marks = {cell for cell in different if answers.get(folded(cell)) == 1 or A_CASE.fullmatch(unaccented(folded(cell)))}
    marked = np.array([cell in marks for cell in cells], dtype=np.bool_)
    detected = ~np.isnan(lines.recorded[lines.detection])
    telling = marked[detected].sum() >= 0.9 * detected.sum() and (marked & dateless).sum() <= detected.sum() / 2
    return np.asarray(marked & dateless & telling)


def _warn(lines: LineList, rows: Bools, reason: str) -> None:
    found = np.flatnonzero(rows)
    names = ", ".join(name_row(lines.table, row, lines.roles.get("id")) for row in found[:MOST_NAMED])
    more = f" and {len(found) - MOST_NAMED:,} more" if len(found) > MOST_NAMED else ""
    others = " Leave out any that are not cases, as `population` counts them." if lines.unlisted else ""
    lines.table.warn(
        f"{counted(len(found), 'row')} with no times may be of cases, since {reason}: {names}{more}. Such a row counts "
        "as an individual who was never detected, which lowers the estimates of spread. Give each case a time in "
        f"column {lines.roles[lines.detection]!r}, even a rough one.{others}"
    )
