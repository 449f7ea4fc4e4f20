"""The same individual twice: under a column of ids that no role names, or under two spellings of one id."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from epinfer.arrays import Ints, Texts
from epinfer.errors import listing
from epinfer.tables.dates import read_date
from epinfer.tables.numerals import any_number
from epinfer.tables.spellings import PLACEHOLDERS, folded, unaccented
from epinfer.tables.table import Table

MOST_NAMED = 10  # rows, or sets of them, in one warning
MOSTLY = 0.8  # the share of its cells that differ, in a column that may hold ids
# The names of columns of ids, in English, French, German, Spanish, Portuguese, Italian and Dutch.
LABEL = (
    "id|ids|uid|uuid|guid|identifier|identifiant|identificador|identificativo|no|nr|n|num|number|numero|nummer|code"
    "|codigo|codice|ref|reference|key|tag"
)
PERSON = (
    "case|record|patient|pat|pt|person|subject|participant|individual|respondent|unique|epi|epid|nhs|medicalrecord"
    "|cas|fall|caso|paciente|paziente|geval|casus|personne|persona|pessoa|persoon"
)
NOUNS = {
    "individual": PERSON,
    "plant": "plant|tree|record|unique|plante|arbre|pflanze|baum|planta|arbol|arvore|pianta|albero|boom",
    "household": "household|hh|house|family|record|unique|menage|haushalt|hogar|domicilio|famiglia|huishouden",
    "cluster": "cluster|genotype|record|unique",
}
ALONE = "id|uid|uuid|guid|identifier|identifiant|identificador|pid|mrn|epid|usubjid|subjid"
# These may name the row's individual, or a group that it is in.
UNITS = (
    "name|fullname|nom|nombre|nome|naam|farm|herd|holding|premises|cph|animal|host|contact|study|hospital|row|serial"
)
ENDS_IN_ID = re.compile(r"(?i:[ _.-]id)$|[a-z]I[dD]$")
OF_OTHERS = re.compile(
    "(hh|house|household|family|infector|source|parent|mother|index|group|cluster|village|site|owner|address|location)id$"
)
PLACES = ("x", "y", "longitude", "latitude")
REDCAP = "redcap_repeat_instrument"


def _plain(header: str) -> str:
    return re.sub(r"[^a-z0-9]", "", unaccented(folded(header.replace("#", "no"))))


def _is_id(header: str, each: str) -> bool:
    """Whether a column of this name must hold a different id in each row."""
    nouns = NOUNS[each]
    pattern = f"{ALONE}|({nouns})({LABEL})|({LABEL})(de|du|del|do|of)?({nouns})"
    return bool(re.fullmatch(pattern, _plain(header)))


def _may_be_id(header: str, each: str) -> bool:
    if ENDS_IN_ID.search(header) and not OF_OTHERS.search(_plain(header)):
        return True
    nouns = f"{NOUNS[each]}|{UNITS}"
    return bool(re.fullmatch(f"({LABEL})?({nouns})({LABEL}|name)?|{LABEL}", _plain(header)))


def _spelling(name: str) -> str:
    """An id without letter case, accents, a final `.0`, or spaces and marks. `1-11` is still not `11-1`."""
    if name.isdigit():
        return name
    plain = re.sub(r"^([0-9]+)[.,]0+$", r"\1", unaccented(folded(name)))
    return re.sub(r"(?<=[^\W\d_])[ _-]+(?=\w)|(?<=\w)[ _-]+(?=[^\W\d_])| (?=\W)|(?<=\W) ", "", plain)


def name_row(table: Table, row: int, ids: str | None = None) -> str:
    """With its id: that in the column `ids`, or else in any that is named as ids are."""
    likely = [at for at, header in enumerate(table.headers) if any(_is_id(header, each) for each in NOUNS)]
    positions = [table.position(ids)] if ids else likely
    label = f" (id {table.cells[row, positions[0]]!r})" if positions else ""
    return f"row {table.rows[row]}{label}"


def redcap_hint(table: Table) -> str:
    """A sentence with a space before it, if the table is an export of REDCap with repeated forms."""
    for column in (REDCAP, "Repeat Instrument"):
        if table.knows(column):
            setting = f"""where = "`{column}` == ''\""""
            return f" REDCap adds a row for each repeated form: to leave those out, set {setting} under [data]."
    return ""


def _groups(keys: Iterable[Hashable]) -> list[list[int]]:
    """The rows of each key that comes more than once. None is no key."""
    counts = Counter(keys := list(keys))
    rows: dict[Hashable, list[int]] = {}
    for row, key in enumerate(keys):
        if key is not None and counts[key] > 1:
            rows.setdefault(key, []).append(row)
    return list(rows.values())


def _rows(table: Table, rows: Sequence[int]) -> str:
    numbers = [str(table.rows[row]) for row in rows]
    if len(numbers) > 4:
        return f"rows {', '.join(numbers[:3])} and {len(numbers) - 3:,} more"
    return f"rows {', '.join(numbers[:-1])} and {numbers[-1]}"


def _in_words(parts: Sequence[str], count: int) -> str:
    return "; ".join(parts) + (f"; and so on for {count - len(parts):,} more" if count > len(parts) else "")


def warn_of_alike_ids(table: Table, column: str, ids: Texts) -> None:
    """`ids` are those of the rows, from this column."""
    names, first_rows = np.unique(ids, return_index=True)
    if groups := _groups(_spelling(name) or None for name in names):
        parts = [
            f"{listing(names[group])} in {_rows(table, first_rows[group].tolist())}" for group in groups[:MOST_NAMED]
        ]
        table.warn(
            f"the column {column!r} has ids that differ only in letter case, spaces or marks: "
            f"{_in_words(parts, len(groups))}. They were taken as different. If they are the same, correct them."
        )


def warn_of_repeats(
    table: Table, roles: Mapping[str, str], each: str = "individual", within: Ints | None = None
) -> None:
    """Each row should be a different one of `each`. Ids may start again in each of the groups `within`.

    The role `id` is checked elsewhere. If it is '', the model says that the column of that name holds no ids.
    """
    taken = {table.position(column) for column in roles.values() if column}
    free = [at for at, header in enumerate(table.headers) if at not in taken and header]
    free = [at for at in free if roles.get("id") != "" or folded(table.headers[at]) != "id"]
    named = {at: _is_id(table.headers[at], each) for at in free}
    keys = {at: _keys(table, at, within) for at in free if named[at] or _may_be_id(table.headers[at], each)}
    repeats = {at: _groups(column) for at, column in keys.items()}
    identified = bool(roles.get("id")) or any(named[at] and not repeats[at] and all(keys[at]) for at in keys)
    for at, groups in repeats.items():
        filled = len(table) - keys[at].count(None)
        different = filled - sum(len(group) - 1 for group in groups)
        mostly_different = different >= MOSTLY * filled and filled > len(table) / 2
        if groups and ((named[at] and not identified) or (mostly_different and (named[at] or not identified))):
            cells = table.cells[:, at]
            parts = [f"{cells[group[0]]!r} in {_rows(table, group)}" for group in groups[:MOST_NAMED]]
            table.warn(
                f"the column {table.headers[at]!r} seems to hold ids, and repeats {_in_words(parts, len(groups))}. "
                f"Each row was counted as another {each}. Give each {each} one row.{redcap_hint(table)}"
            )
            return
    if not identified:
        _warn_of_copies(table, free, [table.position(roles[role]) for role in PLACES if role in roles], each)


def _keys(table: Table, at: int, within: Ints | None) -> list[Hashable]:
    """For each row its id, with its group if ids start again in each. None for a blank."""
    blanks = table.missing | PLACEHOLDERS
    ids: list[Hashable] = [None if cell.casefold() in blanks else _spelling(cell) for cell in table.cells[:, at]]
    if within is None or len(set(ids)) >= MOSTLY * len(ids):
        return ids
    return [None if name is None else (group, name) for group, name in zip(within.tolist(), ids, strict=True)]


def _warn_of_copies(table: Table, free: list[int], places: list[int], each: str) -> None:
    """Rows may be alike by chance, unless a name or a place tells all the others apart."""
    rows = list(map(tuple, table.cells))
    different = len(set(rows))
    if different == len(rows) or different < 5:
        return
    labels = [[at] for at in free if _is_label(table.cells[0, at])]
    for columns in filter(None, [places, *labels]):
        if len(set(map(tuple, table.cells[:, columns]))) == different and (different >= 10 or len(rows) <= 10):
            warn_of_shared_cells(table, None, each)
            return


def _is_label(cell: str) -> bool:
    return bool(cell) and any_number(cell) is None and read_date(cell) is None


def warn_of_shared_cells(table: Table, columns: Sequence[str] | None, each: str, within: Ints | None = None) -> None:
    """Of rows that agree in these columns, or in all if there are none, and are in one of the groups `within`."""
    cells = table.cells if columns is None else table.cells[:, list(map(table.position, columns))]
    groups = np.zeros(len(table), np.int64) if within is None else within
    if found := _groups((group, *row) for group, row in zip(groups.tolist(), cells.tolist(), strict=True)):
        parts = [f"{_rows(table, rows)} ({listing(filter(None, cells[rows[0]]), 3)})" for rows in found[:MOST_NAMED]]
        table.warn(
            f"some rows are the same in {'every column' if columns is None else listing(columns)}: "
            f"{_in_words(parts, len(found))}. Each was counted as another {each}. If one is a copy, delete it."
        )
