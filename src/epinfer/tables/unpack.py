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


def as_text(value: object) -> str:
    """As a spreadsheet shows it, but for dates, which are in ISO form."""
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e17 else repr(value)
    return str(value).removesuffix(" 00:00:00") if isinstance(value, dt.datetime) else str(value).strip()


def mended(raw: bytes) -> bytes:
    """An .xlsx file with text in the cells that calamine would misread.

    It takes errors and formulas with no stored result for blanks, loses dates before 1900, and drops the zeros that a
    format puts before an id.
    """
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(copy := io.BytesIO(), "w") as new:
        formats = _formats(old.read(STYLES)) if STYLES in old.namelist() else {}
        late = re.search(rb'date1904="(1|true)"', old.read("xl/workbook.xml"))
        origin = dt.datetime(1904, 1, 1) if late else dt.datetime(1899, 12, 30)
        for name in dict.fromkeys(old.namelist()):
            part = old.read(name)
            new.writestr(name, _mended_sheet(part, formats, origin) if name.startswith("xl/worksheets/") else part)
    return copy.getvalue()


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
    def with_text(cell: re.Match[bytes], text: bytes) -> bytes:
        return b'<c%s t="str"><v>%s</v>' % (re.sub(rb' t="\w+"', b"", cell[1]), text)

    def as_shown(cell: re.Match[bytes]) -> bytes:
        code, value = formats.get(_attribute(cell[1], b"s"), b""), float(cell[2])
        if _attribute(cell[1], b"t") not in (b"", b"n"):
            return cell[0]
        if re.fullmatch(rb"00+", code) and value.is_integer():
            return with_text(cell, (b"%d" % value).zfill(len(code)))
        if -600_000 < value < 0 and re.search(rb"[dDyY]", re.sub(rb"\[.*?\]|&quot;.*?&quot;|\\.", b"", code)):
            return with_text(cell, as_text(origin + dt.timedelta(seconds=round(value * 86_400))).encode())
        return cell[0]

    def unworked(cell: re.Match[bytes]) -> bytes:
        return cell[0] if b't="str"' in cell[1] else with_text(cell, b"=" + cell[2])

    xml = re.sub(rb' t="e"(?=[^<>]*>)', b' t="str"', xml)
    xml = re.sub(CELL + rb"<f\b[^<>]*>([^<]*)</f>(?:<v ?/>|<v></v>)?(?=</c>)", unworked, xml)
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
    suffix, wanted, most_cells = json.loads(sys.argv[1])
    raw = sys.stdin.buffer.read()
    sys.stdout.write(json.dumps(sheets_of(mended(raw) if suffix == ".xlsx" else raw, wanted, most_cells)))


if __name__ == "__main__":
    main()
