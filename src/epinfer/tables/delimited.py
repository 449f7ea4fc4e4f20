"""Text that is split by commas, semicolons, tabs or bars, as rows of cells."""

import csv
import io
import re
import sys
from contextlib import suppress
from itertools import islice

from epinfer.errors import InputError
from epinfer.tables.layout import MOST_ABOVE, find_heading
from epinfer.tables.limits import check_size
from epinfer.tables.options import Options
from epinfer.tables.spellings import INVISIBLE

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
SAMPLE = 500_000  # characters in which the names of the columns are sought


def split(name: str, text: str, options: Options) -> tuple[list[list[str]], str]:
    """The rows, and their delimiter."""
    check_size(name, lines := max(text.count("\n"), text.count("\r")) - 1, 1)
    text = re.sub(f"[{INVISIBLE}]", "", text)
    delimiter = _delimiter(text[:SAMPLE], options)
    check_size(name, lines := max(lines + 1, 1), text.count(delimiter) // lines)
    with suppress(InputError):
        return _records(name, text, delimiter), delimiter
    return _records(name, re.sub(f'" +(?=[{delimiter}\r\n]|$)', '"', text), delimiter), delimiter


def _records(name: str, text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
    records: list[list[str]] = []
    try:  # equal cells share one string, as most of a long edge list's do
        records.extend(list(map(sys.intern, map(str.strip, record))) for record in reader)
    except csv.Error as error:
        raise InputError(f"{name}, row {len(records) + 1}: {error}. Check its quotation marks.") from None
    return records


def _delimiter(text: str, options: Options) -> str:
    """The one that gives the likeliest row of names. One column has none, so a comma in it is a decimal mark."""
    merits = {delimiter: _merit(text, delimiter, options) for delimiter in DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    with_commas = [line.strip() for line in text.splitlines()[: MOST_ABOVE * 10] if "," in line]
    decimals = with_commas and all(re.fullmatch(r"-?[0-9]+,[0-9]+", line) for line in with_commas)
    return ";" if decimals and merits[best][1] == 1 else best


def _merit(text: str, delimiter: str, options: Options) -> tuple[int, int]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    records: list[list[str]] = []
    with suppress(csv.Error):
        records.extend(list(map(str.strip, record)) for record in islice(filter(None, reader), MOST_ABOVE))
    heading = find_heading(records, options)
    return (heading.known, len(records[heading.row])) if heading else (0, 0)
