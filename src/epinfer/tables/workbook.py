"""Workbooks: which kind a file is, and which of its sheets holds the table."""

import io
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import Any

from epinfer.errors import InputError, listing, suggestion
from epinfer.spec.text import MEGABYTE
from epinfer.tables.layout import find_heading, names_at
from epinfer.tables.limits import MOST_CELLS, check_size
from epinfer.tables.options import Options
from epinfer.tables.spellings import folded

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
KINDS = {"xl/workbook.xml": ".xlsx", "xl/workbook.bin": ".xlsb", "content.xml": ".ods"}  # by a part that each has
MOST_UNPACKED = 500 * MEGABYTE
DAMAGED = "cannot be opened: it is damaged, has a password, or is no workbook. Save it again as .xlsx or CSV."
UNWORKED, DOUBTFUL = "\ue000", "\ue001"  # the marks that unpack.py puts before a cell
ERRORS = ("#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
RECALCULATE = "Open the workbook in a spreadsheet, recalculate it and save it, or write values in place of formulas."


def workbook_suffix(name: str, raw: bytes) -> str | None:
    """The kind of workbook that these bytes are, whatever the file is called. None for anything else."""
    if not raw.startswith(ZIP):
        return ".xls" if raw.startswith(OLD_EXCEL) else None
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            parts = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        parts = []
    if (size := sum(part.file_size for part in parts)) > MOST_UNPACKED:
        raise InputError(
            f"{name} unpacks to {size // MEGABYTE:,} MB, over the {MOST_UNPACKED // MEGABYTE} MB allowed. "
            "Save the one sheet as CSV."
        )
    if not (kinds := [KINDS[part.filename] for part in parts if part.filename in KINDS]):
        raise InputError(f"{name} {DAMAGED}")
    return kinds[0]


def read_sheet(name: str, raw: bytes, suffix: str, options: Options) -> tuple[str, list[list[str]], list[str]]:
    """The name and rows of the sheet that holds the table, and the names of any others that might have."""
    sheets = _unpack(name, raw, suffix, options)
    read = {sheet["name"]: sheet for sheet in sheets if "rows" in sheet}
    if options.sheet is not None and not read:
        hint = suggestion(str(options.sheet), [sheet["name"] for sheet in sheets])
        raise InputError(f"{name} has no sheet {options.sheet!r}. {hint} Correct `{options.sheet_key}` under [data].")
    for title, sheet in read.items():
        check_size(f"{name}, sheet {title!r}", *sheet["size"])
    headings = {title: found for title, sheet in read.items() if (found := find_heading(sheet["rows"], options))}
    if not headings:
        raise InputError(f"{name} is empty{' on that sheet' * (options.sheet is not None)}. It needs a table.")
    likely = [title for title, heading in headings.items() if heading.known] or list(headings)
    chosen = [title for title in likely if folded(title) == options.key] or likely
    if len(chosen) > 1:
        raise InputError(
            f"{name} has several sheets that may hold the table: {listing(chosen)}. "
            f"Choose one under [data], as in {options.sheet_key} = {json.dumps(chosen[0], ensure_ascii=False)}."
        )
    return chosen[0], read[chosen[0]]["rows"], [title for title in headings if title != chosen[0]]


def unmarked(records: list[list[str]], options: Options) -> tuple[list[list[str]], dict[str, str], dict[str, str]]:
    """A sheet's rows without the marks of formulas, and its table's `unusable` cells and `doubts`."""
    unusable = dict[str, str]()
    doubtful = dict[int, list[int]]()  # the rows, by column
    for row, record in enumerate(records):
        for at, cell in enumerate(record):
            if cell.startswith(UNWORKED):
                record[at] = cell[1:]
                unusable[cell[1:]] = f"{cell[1:]!r} is a formula that was never worked out. {RECALCULATE}"
            elif cell.startswith(DOUBTFUL):
                record[at] = cell[1:]
                doubtful.setdefault(at, []).append(row + 1)
            elif cell in ERRORS:
                unusable[cell] = f"{cell!r} is a spreadsheet's error. Correct its formula."
    heading = find_heading(records, options)
    if options.old_rules or not heading:
        return records, {}, {}
    names = names_at(records, heading.row)
    doubts = {
        names[at]: f"in column {names[at]!r}, the formula in row {rows[0]}{_others(len(rows) - 1)} has 0 or nothing "
        f"for its result, as a program leaves one that it has not worked out. {RECALCULATE}"
        for at, rows in doubtful.items()
    }
    return records, unusable, doubts


def _others(count: int) -> str:
    return f" (like {count:,} more)" if count else ""


def _unpack(name: str, raw: bytes, suffix: str, options: Options) -> list[dict[str, Any]]:
    program = [sys.executable, "-P", str(Path(__file__).with_name("unpack.py"))]
    arguments = [suffix, options.sheet, MOST_CELLS, options.old_rules]
    done = subprocess.run([*program, json.dumps(arguments)], input=raw, capture_output=True, check=False)
    if done.returncode == 0:
        return list(json.loads(done.stdout))
    if done.returncode < 0 or re.search(rb"[mM]emory|limit", done.stderr.strip().rpartition(b"\n")[2]):
        raise InputError(
            f"{name} needs more memory than is free or allowed. Delete any stray cells far from the table, "
            "or save the sheet as CSV."
        )
    reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    raise InputError(f"{name} {DAMAGED} ({reason[-200:]})")
