"""A program that takes a workbook's bytes, and writes the text of its cells as JSON.

It runs in a process of its own, since calamine ends the process when a damaged or vast sheet exhausts its memory. So
that it starts quickly, it imports nothing of epinfer's.
"""

import datetime as dt
import io
import json
import re
import sys
import zipfile
from contextlib import suppress
from typing import Any

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

MOST_MEMORY = 3 * 10**9
STYLES = "xl/styles.xml"
CELL = rb"<c\b([^<>]*)>"
FORMULA = re.compile(CELL + rb"\s*<f\b[^<>]*?(?:/>|>([^<]*)</f>)\s*(?:<v\b[^<>]*?(/>|>[^<]*</v>)\s*)?(?=</c>)")
ARITHMETIC = re.compile(rb"[-+*/^() .$A-Za-z0-9]*")
UNWORKED, DOUBTFUL = "\ue000".encode(), "\ue001".encode()  # workbook.py reads these marks


def as_text(value: object) -> str:
    """As a spreadsheet shows it, but for dates, which are in ISO form."""
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e17 else repr(value)
    return str(value).removesuffix(" 00:00:00") if isinstance(value, dt.datetime) else str(value).strip()


def mended(raw: bytes, old_rules: bool) -> bytes:
    """An .xlsx file with text in the cells that calamine would misread.

    It takes errors and formulas with no stored result for blanks, loses dates before 1900, and drops the zeros that a
    format puts before an id.
    """
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(copy := io.BytesIO(), "w") as new:
        plain = bytes if old_rules else _without_prefixes
        formats = _formats(plain(old.read(STYLES))) if STYLES in old.namelist() else {}
        by_program = _is_by_program(old)
        late = re.search(rb'date1904="(1|true)"', old.read("xl/workbook.xml"))
        origin = dt.datetime(1904, 1, 1) if late else dt.datetime(1899, 12, 30)
        for name in dict.fromkeys(old.namelist()):
            part = old.read(name)
            if name.startswith("xl/worksheets/"):
                part = _mended_sheet(_marked_formulas(plain(part), by_program, old_rules), formats, origin)
            new.writestr(name, part)
    return copy.getvalue()


def _without_prefixes(xml: bytes) -> bytes:
    """Some writers have `<x:c>` for `<c>`."""
    return re.sub(rb"<(/?)\w+:(?=(?:c|f|v|xf|numFmt|cellXfs)[\s/>])", rb"<\1", xml)


def _is_by_program(book: zipfile.ZipFile) -> bool:
    """Whether it was last saved by a library, which cannot work out formulas, rather than by a spreadsheet.

    Libraries ask for a calculation on opening, or say nothing of calculation, or give the id of Excel 2007 without
    the chain of formulas that Excel itself saves.
    """
    calculation = re.search(rb"<(?:\w+:)?calcPr\b[^<>]*>", book.read("xl/workbook.xml"))
    if calculation and _attribute(calculation[0], b"fullCalcOnLoad") in (b"1", b"true"):
        return True
    chained = "xl/calcChain.xml" in book.namelist()
    return not chained and (not calculation or _attribute(calculation[0], b"calcId") == b"124519")


def _marked_formulas(xml: bytes, by_program: bool, old_rules: bool) -> bytes:
    """In place of a result, libraries store nothing (openpyxl), 0 (XlsxWriter) or empty text (openxlsx).

    Such a result is only doubtful if other formulas of its column have real ones.
    """

    def result(cell: re.Match[bytes]) -> bytes:
        return (cell[3] or b"/>").removeprefix(b"/").removeprefix(b">").removesuffix(b"</v>")

    def column(cell: re.Match[bytes]) -> bytes:
        return _attribute(cell[1], b"r").rstrip(b"0123456789")

    def marked(cell: re.Match[bytes]) -> bytes:
        formula, stored, is_text = cell[2] or b"", result(cell), b't="str"' in cell[1]
        unworked = _with_text(cell, UNWORKED + b"=" + (formula or b"..."))
        if not stored and not is_text and (formula or not old_rules):
            return unworked
        if old_rules or stored not in stand_ins:
            return cell[0]
        if not stored and (cell[3] is None or _gives_a_number(formula)):
            return unworked
        if not by_program:
            return cell[0]
        return _with_text(cell, DOUBTFUL + stored) if column(cell) in worked else unworked

    stand_ins = (b"", b"0", b"0.0")
    worked = {column(cell) for cell in FORMULA.finditer(xml) if result(cell) not in stand_ins}
    return FORMULA.sub(marked, xml)


def _gives_a_number(formula: bytes) -> bool:
    """Whether it is sums and products alone, which never give text."""
    has_function = re.search(rb"\w\(", formula)
    return bool(ARITHMETIC.fullmatch(formula) and re.search(rb".[-+*/^]", formula) and not has_function)


def _with_text(cell: re.Match[bytes], text: bytes) -> bytes:
    return b'<c%s t="str"><v>%s</v>' % (re.sub(rb'\st="\w+"', b"", cell[1]), text)


def _formats(styles: bytes) -> dict[bytes, bytes]:
    """The number format of each style, with `d` for the built-in ones of dates."""
    codes = {b"%d" % number: b"d" for number in (14, 15, 16, 17, 22)}
    for tag in re.findall(rb"<numFmt\b[^<>]*>", styles):
        codes[_attribute(tag, b"numFmtId")] = _attribute(tag, b"formatCode")
    tags = re.findall(rb"<xf\b[^<>]*>", styles.partition(b"<cellXfs")[2].partition(b"</cellXfs")[0])
    return {b"%d" % style: codes.get(_attribute(tag, b"numFmtId"), b"") for style, tag in enumerate(tags)}


def _attribute(tag: bytes, name: bytes) -> bytes:
    return match[1] if (match := re.search(rb'\b%s="([^"]*)"' % name, tag)) else b""


def _mended_sheet(xml: bytes, formats: dict[bytes, bytes], origin: dt.datetime) -> bytes:
    def as_shown(cell: re.Match[bytes]) -> bytes:
        code, value = formats.get(_attribute(cell[1], b"s"), b""), float(cell[2])
        if _attribute(cell[1], b"t") not in (b"", b"n"):
            return cell[0]
        if re.fullmatch(rb"00+", code) and value.is_integer():
            return _with_text(cell, (b"%d" % value).zfill(len(code)))
        if -600_000 < value < 0 and re.search(rb"[dDyY]", re.sub(rb"\[.*?\]|&quot;.*?&quot;|\\.", b"", code)):
            return _with_text(cell, as_text(origin + dt.timedelta(seconds=round(value * 86_400))).encode())
        return cell[0]

    xml = re.sub(rb' t="e"(?=[^<>]*>)', b' t="str"', xml)
    sign = b"-?" if any(re.fullmatch(rb"00+", code) for code in formats.values()) else b"-"
    return re.sub(CELL + rb"(?:<f\b[^<>]*>[^<]*</f>)?<v>(%s[0-9]+(?:\.[0-9]+)?)</v>" % sign, as_shown, xml)


def sheets_of(raw: bytes, wanted: str | int | None, most_cells: int) -> list[dict[str, Any]]:
    """Every worksheet's name. The `wanted` one has its rows too, or without one, each that is not hidden."""
    book, found = CalamineWorkbook.from_filelike(io.BytesIO(raw)), []
    listed = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name.strip().casefold() for sheet in listed]
    name = str(wanted).strip().casefold()
    chosen = names.index(name) + 1 if name in names else wanted
    for number, about in enumerate(listed, 1):
        found.append(entry := dict[str, Any](name=about.name))
        if number == chosen or (wanted is None and about.visible == SheetVisibleEnum.Visible):
            sheet = book.get_sheet_by_name(about.name)
            entry["size"], entry["rows"] = (sheet.height, sheet.width), []
            if sheet.start and sheet.height * sheet.width <= most_cells:
                entry["rows"] = _rows(sheet, *sheet.start)
    return found


def _rows(sheet: CalamineSheet, top: int, left: int) -> list[list[str]]:
    """From the sheet's first row. A cell that is merged down several rows holds for each."""
    rows: list[list[str]] = [[]] * top + [list(map(as_text, row)) for row in sheet.to_python()]
    for (first, column), (last, _) in sheet.merged_cell_ranges or []:
        if top <= first and 0 <= column - left < sheet.width:
            for row in rows[first + 1 : last + 1]:
                row[column - left] = rows[first][column - left]
    return rows


def _limit_memory() -> None:
    """Where the system allows it, and has not set a lower limit."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if not 0 <= resource.getrlimit(resource.RLIMIT_AS)[0] < MOST_MEMORY:
            resource.setrlimit(resource.RLIMIT_AS, (MOST_MEMORY, MOST_MEMORY))


def main() -> None:
    _limit_memory()
    suffix, wanted, most_cells, old_rules = json.loads(sys.argv[1])
    raw = sys.stdin.buffer.read()
    sys.stdout.write(json.dumps(sheets_of(mended(raw, old_rules) if suffix == ".xlsx" else raw, wanted, most_cells)))


if __name__ == "__main__":
    main()
