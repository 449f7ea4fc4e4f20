"""The one place where files and DataFrames become tables."""

import gc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from epinfer.arrays import Ints, Texts
from epinfer.errors import InputError, listing, report
from epinfer.spec.text import decode, guess_note, read_bytes
from epinfer.tables.captions import caption_rows
from epinfer.tables.delimited import DELIMITERS, split
from epinfer.tables.frames import ArrowStream, frame_as_csv, is_parquet, read_parquet
from epinfer.tables.guards import GUARD, without_guards
from epinfer.tables.layout import find_heading, marked_total, names_at, not_data, shifted_rows
from epinfer.tables.limits import MOST_BYTES, check_size
from epinfer.tables.numerals import Notation
from epinfer.tables.options import Options
from epinfer.tables.spellings import blanks_with
from epinfer.tables.table import Table
from epinfer.tables.workbook import read_sheet, unmarked, workbook_suffix

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | ArrowStream | Table"
DataSource: TypeAlias = "TableSource | Mapping[str, TableSource] | None"

UNSTATED = Options()
MOST_NOTED = 10  # rows


def by_key(data: DataSource) -> dict[str, TableSource]:
    """One table alone stands for the key `file` of [data]."""
    return dict(data) if isinstance(data, Mapping) else {} if data is None else {"file": data}


def distinct(tables: Mapping[str, Table]) -> dict[str, Table]:
    """A table that several keys share is given once, under the first."""
    first = {id(table): key for key, table in reversed(list(tables.items()))}
    return {key: table for key, table in tables.items() if first[id(table)] == key}


def read_table(source: TableSource, options: Options = UNSTATED) -> Table:
    if isinstance(source, Table):
        return source
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source, options)
    name = os.fspath(source)
    try:
        return replace(from_bytes(name, _content(name), options), path=Path(source))
    except MemoryError:
        pass  # outside this block, what was read has been freed
    raise InputError(f"{name} needs more memory than is free. Keep only the rows and columns that are needed.")


def _content(name: str) -> bytes:
    if "\0" in name:
        raise InputError(f"{name!r} is not a path. Correct it.")
    try:
        return read_bytes(Path(name), MOST_BYTES)
    except OSError as error:
        hint = "Check the path. One in a model file starts from that file's folder."
        raise InputError(f"{name}: {error.strerror}. {hint}") from None


def _from_frame(frame: object, options: Options, name: str = "the DataFrame") -> Table:
    """A DataFrame goes through its CSV form, so it is read exactly as its copy in the run folder will be.

    Its rows are counted from 0, as `iloc` counts them.
    """
    table = _from_text(name, frame_as_csv(name, frame, options.decimal == ","), options, first_row=-1)
    return replace(table, form="a DataFrame")


def from_bytes(name: str, raw: bytes, options: Options = UNSTATED) -> Table:
    if is_parquet(raw):
        table = _from_frame(read_parquet(name, raw), options, name)
        return replace(table, raw=raw, suffix=".parquet", form="a Parquet file")
    suffix = workbook_suffix(name, raw)
    return _from_workbook(name, raw, suffix, options) if suffix else _from_text(name, raw, options)


def _from_workbook(name: str, raw: bytes, suffix: str, options: Options) -> Table:
    sheet, marked, others = read_sheet(name, raw, suffix, options)
    records, unusable, doubts = unmarked(marked, options)
    table = _from_records(f"{name}, sheet {sheet!r}", records, "", options)
    if others:
        table.note(
            f"this sheet was read, and not {listing(others)}. `{options.sheet_key}` under [{options.section}] chooses."
        )
    if suffix != ".xlsx":
        table.note(f"in {suffix} files, an error such as #REF! looks like a blank. If there are any, save as .xlsx.")
    return replace(table, raw=raw, suffix=suffix, form=f"a workbook; {table.form}", unusable=unusable, doubts=doubts)


@contextmanager
def _uncollected() -> Iterator[None]:
    """Python would search a million new lists for cycles again and again, which doubles the time to read them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_uncollected()
def _from_text(name: str, raw: bytes, options: Options, first_row: int = 1) -> Table:
    text, guess = decode(name, raw, options.encoding, (*options.columns, *options.words), options.old_rules)
    records, delimiter = split(name, text, options)
    bare = without_guards(records) if GUARD.search(text) else None
    table = _from_records(name, bare or records, delimiter, options, first_row)
    if bare:
        table.note("an apostrophe before `=`, `@` or a sign was taken for a guard against formulas, and dropped.")
    if guess:
        remarks = table.warnings if guess.doubtful else table.notes
        setting = f'encoding = "{guess.rival or "NAME"}"'
        remarks.append(f"{guess_note(name, raw, text, guess)} If that is wrong, set {setting} under [data].")
    form = f"text split by {DELIMITERS[delimiter]}" if len(table.headers) > 1 else "text in one column"
    return replace(table, raw=raw, suffix=".tsv" if delimiter == "\t" else ".csv", form=f"{form}; {table.form}")


def _from_records(name: str, records: list[list[str]], delimiter: str, options: Options, first_row: int = 1) -> Table:
    """`first_row` is the number by which the user knows the first record."""
    if not (heading := find_heading(records, options)):
        raise InputError(f"{name} is empty. It needs a row of column names, then the data.")
    headers, shifted = names_at(records, heading.row), shifted_rows(records, heading.row)
    cells, rows = _body(name, records, heading.row, delimiter)
    rows += first_row
    if not delimiter:  # on a sheet, a title may reach further than the table
        used = np.flatnonzero((cells != "").any(axis=0) | (np.array(headers) != ""))
        headers, cells = [headers[at] for at in used], cells[:, used]
    captions = {} if options.old_rules else caption_rows(headers, cells, options)
    start = max(captions, default=-1) + 1
    skipped = {row + start: what for row, what in not_data(headers, cells[start:], options).items()}
    keep = ~np.isin(np.arange(len(rows)), [*captions, *skipped])
    if "is a note" in skipped.values():  # and the empty rows before it
        keep[np.flatnonzero(keep & (cells != "").any(axis=1)).max(initial=-1) + 1 :] = False
    table = Table(
        name,
        tuple(headers),
        cells[keep],
        rows[keep],
        raw=b"",
        decimal_comma=delimiter == ";" and not options.decimal,
        form=f"the names are in row {heading.row + 1}",
        notation=Notation(cells[keep], delimiter, options.decimal),
        date_order=options.date_order,
        missing=blanks_with(options.missing),
        old_rules=options.old_rules,
    )
    if any(map(any, records[: heading.row])):
        table.note(f"the names of the columns were found in row {heading.row + first_row}, and all above was left out.")
    for row, certain in captions.items():
        if certain:
            table.note(f"row {rows[row]} holds tags or captions for the columns, and was left out.")
        else:
            table.warn(
                f"row {rows[row]} has words where the others have figures, so it was taken for captions and left "
                "out. If it is, delete it. If it holds data, correct it."
            )
    for row in shifted[:MOST_NOTED]:
        table.note(f"row {row + 1} has more cells than the rest. Check that no {delimiter!r} has split one in two.")
    for row in sorted(skipped)[:MOST_NOTED]:
        table.note(f"row {rows[row]} {skipped[row]}, and was left out.")
    if (last := marked_total(table.cells)) is not None:
        table.note(f"row {table.rows[last]} was read as data. If it holds totals, remove it.")
    return table


def _body(name: str, records: list[list[str]], first: int, delimiter: str) -> tuple[Texts, Ints]:
    """The rows under the names. With one column, an empty line between others is an individual with a blank."""
    while not records[-1]:
        records.pop()
    width = len(records[first])
    rows = [row for row in range(first + 1, len(records)) if records[row] or width == 1]
    check_size(name, len(rows), width)
    uneven = [row for row in rows if len(records[row]) != width]
    too_long = [row for row in uneven if any(records[row][width:])]
    report(
        (
            f"{name}, row {row + 1} has {len(records[row])} cells, but row {first + 1} names {width} columns. "
            f"Put quotes round a cell that holds {delimiter!r}, and give every column a name."
            for row in too_long
        ),
        len(too_long),
    )
    for row in uneven:
        records[row] = (records[row] + [""] * width)[:width]
    rows = sorted(set(rows) - set(too_long)) if too_long else rows
    return np.array([records[row] for row in rows], dtype=object).reshape(-1, width), np.array(rows, np.int64)
