"""The one place where files and DataFrames become tables."""

import csv
import io
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from epinfer.errors import InputError
from epinfer.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Table"
DataSource: TypeAlias = "TableSource | Mapping[str, TableSource] | None"

DELIMITERS = ",;\t"
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def by_key(data: DataSource) -> dict[str, TableSource]:
    """One table alone stands for the key `file` of [data]."""
    return dict(data) if isinstance(data, Mapping) else {} if data is None else {"file": data}


def read_table(source: TableSource) -> Table:
    if isinstance(source, Table):
        return source
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source)
    try:
        raw = Path(source).read_bytes()
    except OSError as error:
        hint = "Check the path. One in a model file starts from that file's folder."
        raise InputError(f"{os.fspath(source)}: {error.strerror}. {hint}") from None
    return replace(_from_bytes(os.fspath(source), raw), path=Path(source))


def _from_frame(frame: "pd.DataFrame") -> Table:
    """A DataFrame goes through its CSV form, so it is read exactly as its copy in the run folder will be."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"data must be a path or a pandas DataFrame, not {type(frame).__name__}.")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    raw = frame.convert_dtypes().to_csv(index=False, quoting=csv.QUOTE_ALL).encode()
    table = _from_bytes("the DataFrame", raw)
    return replace(table, rows=table.rows - 2)  # counted from 0, as `iloc` does


def _from_bytes(name: str, raw: bytes) -> Table:
    text, notes = _decode(name, raw)
    delimiter = _delimiter(text)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    try:
        records = [[cell.strip() for cell in record] for record in reader]
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}. Check its quotation marks.") from None
    # In a table of one column, an empty line between others is an individual with a blank.
    while records and not records[-1]:
        records.pop()
    first = next((n for n, record in enumerate(records) if any(record)), None)
    if first is None:
        raise InputError(f"{name} is empty. It needs a row of column names, then the data.")
    headers, width = records[first], len(records[first])
    body = {n + 1: record or [""] for n, record in enumerate(records) if n > first and (record or width == 1)}
    for row, record in body.items():
        if any(record[width:]):
            raise InputError(
                f"{name}, row {row} has {len(record)} cells, but row {first + 1} names {width} columns. "
                f"Put quotes round a cell that holds {delimiter!r}, and remove any title above the column names."
            )
    cells = np.array([(record + [""] * width)[:width] for record in body.values()], dtype=object).reshape(-1, width)
    return Table(name, tuple(headers), cells, np.array(list(body), dtype=np.int64), raw, delimiter == ";", notes)


def _decode(name: str, raw: bytes) -> tuple[str, tuple[str, ...]]:
    if raw.startswith(WORKBOOK_MARKS):
        raise InputError(f"{name} is a workbook, which this version cannot read. Save the sheet as CSV.")
    try:
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"), ()
    except UnicodeError:
        pass
    try:
        return raw.decode("cp1252"), (f"{name} is not UTF-8, and was read as Windows-1252.",)
    except UnicodeError:
        raise InputError(f"{name} is in an unknown encoding. Save it again as UTF-8.") from None


def _delimiter(text: str) -> str:
    """The delimiter that splits the row of column names most."""
    header = text.lstrip("\r\n").partition("\n")[0].partition("\r")[0]
    unquoted = "".join(header.split('"')[::2])
    return max(DELIMITERS, key=unquoted.count)
