"""Rows under the names of the columns that say more about them: HXL's hashtags, and captions as in SORMAS or REDCap."""

import re
from collections.abc import Sequence

import numpy as np

from epinfer.arrays import Texts
from epinfer.tables.dates import read_date
from epinfer.tables.layout import UNIT
from epinfer.tables.numerals import any_number
from epinfer.tables.options import Options
from epinfer.tables.spellings import MISSING, PLACEHOLDERS, answer_words, folded, loosely, unaccented

MOST_ROWS = 4
SAMPLE = 200  # rows that show what a column holds
HASHTAG = re.compile(r"#[A-Za-z]\w*(\s*\+\s*\w+)*")
WORD = re.compile(r"[A-Z]{2,}(?![a-z])|[^\W\d_][a-z]+")


def caption_rows(headers: Sequence[str], cells: Texts, options: Options) -> dict[int, bool]:
    """The first rows of `cells` that hold no data, and for each whether that is certain."""
    rows = np.flatnonzero((cells[:SAMPLE] != "").any(axis=1)).tolist()
    found: dict[int, bool] = {}
    for row in rows[:MOST_ROWS]:
        below = cells[row + 1 : SAMPLE]
        if _is_tags(cells[row], below):
            found[row] = True
        elif tuple(cells[row]) == tuple(headers) or (certain := _captions(headers, cells[row], below, options)) is None:
            break
        else:
            found[row] = certain
    return found


def _is_tags(row: Texts, below: Texts) -> bool:
    """HXL's `#date+onset`, or the `##` with which SORMAS begins a comment. Ids may begin with `#` too."""
    columns = np.flatnonzero(row != "")
    if row[columns[0]].startswith("##") and not row[columns[0]].startswith("###"):
        return any(not cell.startswith("##") for cell in below[:, columns[0]] if cell)
    lookalikes = [cell for cell in below[:, columns].ravel() if HASHTAG.fullmatch(cell)]
    return all(map(HASHTAG.fullmatch, row[columns])) and not lookalikes


def _captions(headers: Sequence[str], row: Texts, below: Texts, options: Options) -> bool | None:
    """None unless the row has words over the columns of figures. True if they also echo the names above."""
    filled = np.flatnonzero(row != "").tolist()
    figures = [at for at in range(len(row)) if _holds_figures(below[:, at])]
    captioned = [at for at in figures if row[at]]
    if not captioned or not all(_is_caption(row[at], options) and row[at] not in below[:, at] for at in captioned):
        return None
    if all(UNIT.fullmatch(folded(cell)) for cell in row[filled]):  # `not_data` judges those
        return None
    echoes = [at for at in filled if _echoes(row[at], headers[at])]
    if len(captioned) == len(figures) and set(echoes) & set(captioned) and len(filled) > 1:
        return True
    if len(echoes) > 1 and 2 * len(echoes) >= len(filled):
        return True
    # Both ends of an edge are ids, which may be words.
    if options.key != "contacts" and len(set(row[captioned])) == len(figures) > 1:
        return False
    return None


def _holds_figures(column: Texts) -> bool:
    """Below any further rows of captions, nearly all its cells have a digit."""
    digits = [bool(re.search("[0-9]", cell)) for cell in column if not _is_blank(cell)]
    if True not in digits[:MOST_ROWS]:
        return False
    return bool(np.mean(digits[digits.index(True) :]) >= 0.9)


def _is_blank(cell: str) -> bool:
    return folded(cell) in MISSING or folded(cell) in PLACEHOLDERS


def _is_caption(cell: str, options: Options) -> bool:
    """It may have a figure among its words, as in `Date of dose 1`, but is no number, date, id or answer."""
    if _is_blank(cell) or cell in options.missing or answer_words([cell]):
        return False
    if not re.search("[0-9]", cell):
        return bool(re.search(r"[^\W\d_]", cell))
    return len(WORD.findall(cell)) > 1 and any_number(cell) is None and not _has_date(cell)


def _has_date(cell: str) -> bool:
    return bool(read_date(cell) or re.search(r"[0-9]{4}|[0-9][-/.][0-9]+[-/.][0-9]", cell))


def _echoes(caption: str, name: str) -> bool:
    """Whether they share a word, as `Date of symptom onset` and `symptoms.onsetDate` do."""
    if re.search("[0-9]", caption) and " " not in caption:  # the id `case_A1`
        return False
    ours, theirs = ({word.casefold()[:5] for word in WORD.findall(unaccented(text))} for text in (caption, name))
    return bool(ours & theirs) or loosely(caption) == loosely(name)
