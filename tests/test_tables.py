"""Tables as people save them. Each is read as the clean one is, or refused with the setting that decides."""

import datetime as dt
import re
import subprocess
import sys
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import EXAMPLES, ROOT, bound, cases, opened

import epinfer
from epinfer.spec.model_file import read_model_file
from epinfer.tables.reader import read_table
from epinfer.tables.roles import read_answers

HEAD = "id,x,y,herd_size,removed\n"
BODY = "007,0.5,0,1200,2021-03-11\n07,1,-2,35,2021-03-13\nc,2,1.5,7,\n"
CLEAN = HEAD + BODY
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SPATIAL = {"rate": "beta * target.herd_size * exp(-distance)"}
ROWS = [
    ["id", "x", "y", "herd_size", "removed"],
    ["007", 0.5, 0, 1200, dt.date(2021, 3, 11)],
    ["07", 1, -2, 35, dt.datetime(2021, 3, 13)],
    ["c", 2, 1.5, 7, None],
]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(change=lambda sheet: None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        change(book.worksheets[0])
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def assert_clean(source, **keys):
    model = bound(cases(SPATIAL, **keys), source)
    assert list(model.lines.ids) == ["007", "07", "c"]
    assert model.lines.clock.show(0) == "2021-03-11"
    np.testing.assert_array_equal(model.lines.detected, [0, 2, np.nan])
    assert sorted(model.population.features.tolist()) == [[0, -2, 1.5], [0.5, 1, 2], [1200, 35, 7]]


def refusal(model, source):
    with pytest.raises(epinfer.InputError) as caught:
        epinfer.check(model, source)
    return str(caught.value)


TEXTS = {
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-32": CLEAN.encode("utf-32"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", "|"),
    "title": "Farms, by date of removal; draft\n\n" + CLEAN,
    "title with separators": "Farms;;;;\n;;;;\n" + SEMICOLONS,
    "details of an export": "# Exported: 2021-04-01\nTime,12:00\n" + CLEAN,
    "separator line": "sep=;\n" + SEMICOLONS,
    "groups above the names": "id,Place,,Farm,\n,x,y,herd_size,removed\n" + BODY,
    "units": HEAD + ",km,(km),head,dd/mm/yyyy\n" + BODY,
    "totals": CLEAN + "Total,,,1242,\n",
    "footnotes": CLEAN + "\nSource: the ministry\n* not yet visited\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "names repeated": CLEAN.replace("c,2", HEAD + "c,2"),
    "empty columns": "".join(f",{line.replace(',', ',,', 1)},\n" for line in CLEAN.splitlines()),
    "names as words": " ID ,X,Y,Herd Size,REMOVED\n" + BODY,
    "spaces round quotes": re.sub(r"([^,\n]+)", r' "\1" ', CLEAN),
    "invisible spaces": CLEAN.replace("0.5", "\u00a00.5\u200b"),
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"').replace("1.5", '"1,5"'),
    "decimal commas with tabs": SEMICOLONS.replace(";", "\t"),
    "thousands with commas": CLEAN.replace("1200", '"1,200"'),
    "thousands with spaces": SEMICOLONS.replace("1200", "1\u202f200"),
    "thousands with points": SEMICOLONS.replace("1200", "1.200,00"),
    "other digits and minus": CLEAN.replace("35", "\uff13\uff15").replace("-2,", "\u22122,"),
    **{f"blank as {word}": f"{CLEAN[:-1]}{word}\n" for word in ("N/A", "NULL", "-", ".", "?", "None", "unknown")},
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_is_read_as_the_clean_file(name, saved):
    assert_clean(saved(TEXTS[name]))


@pytest.mark.parametrize(
    ("name", "note"),
    [("totals", "row 5 holds totals"), ("units", "row 2 holds units"), ("blank as unknown", "'unknown' was read as a")],
)
def test_what_was_assumed_is_said(name, note, saved):
    assert note in epinfer.check(cases(SPATIAL), saved(TEXTS[name]))


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("id,n,removed\na,1,0\nb,2,1\nTotal,9,\n", ["a", "b", "Total"]),
        ("id,state,removed\nx,infected,\ny,removed,1\n", ["x", "y"]),
        (",id,state,removed\n0,x,infected,0\n1,y,removed,1\n", ["x", "y"]),
        ("id,removed\n#1,0\n\n#2,\n", ["#1", "#2"]),
        ("x,removed\n-,-\n1,0\n2,-\n", ["1", "2", "3"]),
    ],
)
def test_data_are_not_taken_for_names_units_totals_or_notes(text, ids, saved):
    assert list(bound(cases(), saved(text)).lines.ids) == ids


def test_a_total_that_is_no_sum_is_kept_with_a_note(saved):
    assert "row 5 was read as data" in epinfer.check(cases(), saved(CLEAN + "Total,,,9,\n"))


def test_a_word_in_the_data_does_not_move_the_row_of_names(saved):
    assert read_table(saved("name,state\nAnn,well\nBob,infected\nCy,well\n")).headers == ("name", "state")


def test_decimal_commas_in_a_single_column(saved):
    assert bound(cases(), saved("removed\n0\n0,5\n1,25\n")).lines.detected.tolist() == [0, 0.5, 1.25]


def test_a_number_with_two_readings_needs_the_setting(saved):
    path = saved(SEMICOLONS.replace("1200", "1.200"))
    message = refusal(cases(SPATIAL), path)
    assert "row 2, column 'herd_size': '1.200' may be 1.2 or 1200" in message
    assert 'decimal = ","' in message
    assert_clean(path, decimal=",")
    assert 1.2 in bound(cases(SPATIAL, decimal="."), path).population.features


@pytest.mark.parametrize("text", ["a;b\n1,234;1\n", "a;b\n1.234;1\n", "a;b\n1.234;1,5\n2.5;1\n", 'a,b\n1.234,"1,2"\n'])
def test_three_decimals_are_not_thousands_without_cause(text, saved):
    assert read_table(saved(text)).numbers("a")[0] == 1.234


def test_the_settings_for_one_file_do_no_harm_to_a_frame_or_its_stored_copy(saved):
    model = cases(SPATIAL, sheet="Farms", encoding="cp1251", decimal=",")
    frame = pd.DataFrame({"id": ["é", "b"], "x": [1.234, 2.345], "y": 0.0, "herd_size": 9, "removed": [0, 1.125]})
    table = opened(model, frame).tables["file"]
    for source in frame, saved(table.raw, f"copy{table.suffix}"):
        lines = bound(model, source).lines
        assert (list(lines.ids), lines.detected[1], lines.table.numbers("x")[1]) == (["é", "b"], 1.125, 2.345)


def test_the_model_can_name_more_blanks(saved):
    for written in "-99", "-99.0":
        assert_clean(saved(f"{CLEAN[:-1]}{written}\n"), missing=[-99])


def test_a_row_that_a_stray_comma_may_have_shifted_is_noted(saved):
    assert "row 4 has more cells" in epinfer.check(cases(), saved("id,x,removed\na,1,0\nb,2,1\nc,1,5,\n"))


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp1252", "Crèvecœur"),
        ("cp1250", "Łódź"),
        ("cp1251", "Деревня"),
        ("cp932", "表参道"),
        ("gbk", "村庄"),
        ("cp850", "Genève"),
    ],
)
def test_a_code_page_is_found_from_the_model_s_words_or_is_stated(encoding, word, saved):
    path = saved(f"id,place,removed\n{word},{word},0\nb,other,1\n".encode(encoding))
    for keys in {"where": f"place == '{word}'"}, {"encoding": encoding}:
        assert bound(cases(**keys), path).lines.ids[0] == word


def test_a_guessed_code_page_is_noted(saved):
    places = ["Деревня Ивановка", "Село Петровское", "Новая ферма за рекой"]
    text = "id,removed" + "".join(f"\n{place},{day}" for day, place in enumerate(places))
    described = epinfer.check(cases(), saved(text.encode("cp1251")))
    assert "cp1251, which gives 'Деревня'. If that is wrong, set encoding" in described


def test_one_word_stored_in_three_ways_is_one_category(saved):
    raw = f"place,removed\nOrléans,0\n{unicodedata.normalize('NFD', 'ORLÉANS')},1\n".encode() + b"Orl\xe9ans,2\n"
    assert set(read_table(saved(raw)).categories("place").values()) == {"orléans"}


def test_doubtful_categories_are_noted():
    people = pd.DataFrame({"club": ["St Ann", "St. Ann", "-", "-"], "removed": [0, 1, 2, 3]})
    described = epinfer.check(cases({"rate": "beta * (1 + same(club))"}), people)
    assert "'St Ann', 'St. Ann' were read as different" in described
    assert 'missing = ["-"]' in described


@pytest.mark.parametrize(
    "words",
    [
        "Yes no NA",
        "Y n -",
        "TRUE False ?",
        "1.0 0.0 .",
        "pos NEG n/a",
        "Positive negative unknown",
        "+ - NA",
        "oui non NA",
    ],
)
def test_yes_and_no(words):
    table = read_table(pd.DataFrame({"status": words.split()}))
    np.testing.assert_array_equal(read_answers(table, "status"), [1, 0, np.nan])
    np.testing.assert_array_equal(table.numbers("status"), [1, 0, np.nan])


def test_letters_are_answers_only_among_answers():
    people = pd.DataFrame({"jab": ["Y", "yes", "N"], "sex": ["F", "M", "0"], "removed": [0, 1, 2]})
    assert bound(cases(where="jab == 'yes'"), people).lines.size == 2
    assert bound(cases(where="sex == 'F'"), people).lines.size == 1
    assert "'F' is not a number" in refusal(cases({"rate": "beta * target.sex"}), people)
    with pytest.raises(epinfer.InputError, match="'-' may be no or a blank"):
        read_answers(read_table(pd.DataFrame({"result": ["pos", "-"]})), "result")


def test_ids_in_another_table_may_differ_in_case_but_not_in_zeros():
    people, model = pd.DataFrame({"id": ["007", "Ann", "12"], "removed": [0, 1, 2]}), cases({"rate": "beta * contact"})
    edges = pd.DataFrame({"source": ["007", "ANN"], "target": ["ann", "12.0"]})
    assert len(bound(model, {"file": people, "contacts": edges}).population.contacts.ends) == 4
    assert "Did you mean '007' for '7'" in refusal(model, {"file": people, "contacts": edges.replace("007", "7")})


def test_a_workbook_is_read_as_the_clean_file(workbook, saved):
    assert_clean(path := workbook(Farms=ROWS))
    table = read_table(path)
    assert table.suffix == ".xlsx"
    assert_clean(saved(table.raw, "whatever.csv"))


def open_document(path):
    """The sheets of `workbooks/farms.xls`, with the runs of empty cells that LibreOffice writes round a table."""

    def cell(value):
        if isinstance(value, dt.date):
            return f'<table:table-cell office:value-type="date" office:date-value="{value.isoformat()}"/>'
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        number = "" if value is None else f' office:value-type="float" office:value="{value}"'
        return f"<table:table-cell{number}/>"

    def sheet(name, rows, style="shown"):
        rest = '<table:table-cell table:number-columns-repeated="1000"/></table:table-row>'
        body = "".join(f"<table:table-row>{''.join(map(cell, row))}{rest}" for row in rows)
        below = f'<table:table-row table:number-rows-repeated="1048000">{rest}'
        return f'<table:table table:name="{name}" table:style-name="{style}">{body}{below}</table:table>'

    farms = [[*row, owner] for row, owner in zip(ROWS, ["owner", "Zoë", "Zoë", "Ann"], strict=True)]
    sheets = sheet("Notes", [["Version", 2]]) + sheet("Farms", [["Farms near Crèvecœur"], [], *farms])
    sheets += sheet("Old", [["id", "removed"], ["z", 0]], "hidden")
    oasis = "urn:oasis:names:tc:opendocument:xmlns"
    spaces = " ".join(f'xmlns:{name}="{oasis}:{name}:1.0"' for name in ("office", "style", "table", "text"))
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", f'<manifest:manifest xmlns:manifest="{oasis}:manifest:1.0"/>')
        book.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:automatic-styles><style:style style:name="hidden" '
            'style:family="table"><style:table-properties table:display="false"/></style:style>'
            f"</office:automatic-styles><office:body><office:spreadsheet>{sheets}</office:spreadsheet></office:body>"
            "</office:document-content>",
        )
    return path


@pytest.mark.parametrize("suffix", [".xls", ".ods"])
def test_other_kinds_of_workbook_are_read_as_the_clean_file(suffix, saved, tmp_path):
    """Each has a sheet of notes, ROWS under a title, and a hidden sheet. In the .xls, the first owner is merged."""
    path = ROOT / "tests/workbooks/farms.xls" if suffix == ".xls" else open_document(tmp_path / "farms.ods")
    assert_clean(path)
    table = read_table(saved(path.read_bytes(), "whatever.csv"))
    assert (table.suffix, table.texts("owner").tolist()) == (suffix, ["Zoë", "Zoë", "Ann"])
    assert table.place(0, "x").endswith("sheet 'Farms', row 4, column 'x'")
    assert any("#REF! looks like a blank" in note for note in table.notes)
    assert list(bound(cases(sheet="Old"), path).lines.ids) == ["z"]
    assert "cannot be opened" in refusal(cases(), saved(table.raw[:1000], f"damaged{suffix}"))


def test_a_table_is_found_among_notes_and_keeps_its_row_numbers(workbook):
    placed = [[], [None, "Farms", *[None] * 6, "draft"], [], *([None, *row] for row in ROWS)]
    assert_clean(path := workbook(Notes=[["Author", "Ann"], ["Version", 2]], Farms=placed))
    assert read_table(path).place(0, "X").endswith("book.xlsx, sheet 'Farms', row 5, column 'x'")


def test_the_choice_of_sheet(workbook):
    path = workbook(Old=ROWS[:2], New=ROWS)
    assert """'Old', 'New'. Choose one under [data], as in sheet = "Old".""" in refusal(cases(), path)
    assert "no sheet 'Neww'. Did you mean 'New'" in refusal(cases(sheet="Neww"), path)
    assert_clean(path, sheet="new")
    assert_clean(path, sheet=2)


def test_two_tables_from_one_workbook(workbook):
    path = workbook(People=ROWS, Links=[["source", "target"], ["007", "07"]])
    model = cases({"rate": "beta * contact"}, file=str(path), contacts=str(path), sheet=1, contacts_sheet="Links")
    assert len(bound(model, None).population.contacts.ends) == 2


def test_cells_are_read_as_the_spreadsheet_shows_them(workbook):
    def dress(sheet):
        sheet["A2"].number_format = "000"
        sheet.merge_cells("B2:B3")

    rows = [["id", "house", "removed"], [7, "A", dt.datetime(1861, 11, 21, 12)], [8, None, dt.date(1861, 11, 23)]]
    table = read_table(workbook(dress, Cases=rows))
    assert table.cells.tolist() == [["007", "A", "1861-11-21 12:00:00"], ["8", "A", "1861-11-23"]]


def test_errors_and_formulas_with_no_result_are_not_blanks(workbook):
    message = refusal(cases(), workbook(Cases=[["id", "removed"], [1, 0], [2, "#REF!"], [3, "=B2+1"], [4, "#N/A"]]))
    assert re.findall(r"row (\d), column 'removed': '(.*?)'", message) == [("3", "#REF!"), ("4", "=B2+1")]


def test_a_damaged_workbook_is_refused(workbook, saved):
    raw = workbook(Farms=ROWS).read_bytes()
    for damaged in raw[:-200], raw.replace(b"sheet1.xml", b"sheet9.xml"), b"\xd0\xcf\x11\xe0" + bytes(600):
        assert "cannot be opened" in refusal(cases(), saved(damaged, "damaged.xlsx"))


def vast(kind, workbook, saved):
    if kind == "a stray cell":
        return workbook(lambda sheet: sheet.cell(1_000_000, 90, "x"), Farms=ROWS)
    path = saved({"rows": "id\n" + "1\n" * 5_000_001, "columns": "id" + "," * 20_000}.get(kind, ""))
    if kind == "bytes":
        with path.open("wb") as stream:
            stream.truncate(251 * 10**6)
    if kind == "unpacked":
        with (
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
            book.open("content.xml", "w") as part,
        ):
            for _ in range(501):
                part.write(bytes(10**6))
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory as Linux does")
@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("bytes", "250 MB allowed"),
        ("rows", "5,000,000 allowed"),
        ("columns", "16,384 allowed"),
        ("unpacked", "unpacks to 501 MB"),
        ("a stray cell", "needs more memory"),
    ],
)
def test_what_is_too_large_is_refused_under_a_cap_on_memory(kind, words, workbook, saved):
    line = [
        sys.executable,
        "-m",
        "epinfer",
        "check",
        EXAMPLES / "cases/model.toml",
        "--data",
        vast(kind, workbook, saved),
    ]
    capped = ["sh", "-c", 'ulimit -v 1000000; OPENBLAS_NUM_THREADS=1 exec "$@"', "sh", *line]
    done = subprocess.run(capped, capture_output=True, text=True, check=False, timeout=60)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert words in done.stderr


MODEL = """# Crèvecœur
study = "cases"
[data]
file = "tables/new.csv"
population = 1000
[model]
time = "discrete"
rate = "beta / N"
infectious_period = "1 + Poisson(mean=2)"
[priors]
beta = "Exponential(mean=1)"
"""
MODELS = {
    "mark": MODEL.replace("\n", "\r\n").encode("utf-8-sig"),
    "Unicode": MODEL.encode("utf-16"),
    "ANSI": MODEL.encode("cp1252"),
    "old Mac lines": MODEL.replace("\n", "\r"),
    "curly quotes": re.sub('"(.*)"', "\u201c\\1\u201d", MODEL),
    "no-break spaces": MODEL.replace(" ", "\u00a0"),
    "code fence": f"```toml\n{MODEL}```\n",
    "backslash that TOML takes": MODEL.replace("s/n", "s\\n"),
    "backslash that it refuses": MODEL.replace("tables/", ".\\tables\\.\\"),
    "capitals": MODEL.replace("cases", "Cases").replace("discrete", "DISCRETE"),
    "number in quotes": MODEL.replace("1000", '"1000"'),
    "number with an exponent": MODEL.replace("1000", "1e3"),
}


@pytest.mark.parametrize("name", MODELS)
def test_model_files_as_people_save_them(name, saved, tmp_path):
    (tmp_path / "tables").mkdir()
    saved(CLEAN, "tables/new.csv")
    headline = opened(saved(MODELS[name], "model.toml"), None).headline()
    assert headline.startswith("SIR in discrete time: 2 cases among 1,000 individuals")


def test_model_files_that_cannot_be_read(saved, tmp_path):
    saved(MODEL, "model.toml.txt")
    for path, words in [
        (tmp_path / "model.toml", "as Notepad names it"),
        (saved("#" * 1_000_001, "long.toml"), "1 MB allowed"),
        (saved("a." * 100_000 + "a = 1", "dots.toml"), "hundreds of dots"),
        (saved("a = " + "[" * 100_000, "deep.toml"), "not valid TOML"),
    ]:
        with pytest.raises(epinfer.InputError, match=words):
            read_model_file(path)


@pytest.mark.parametrize("study", ["cases", "final-size", "households", "intervals", "surveys", "genotypes", "ward"])
def test_every_study_reads_an_untidy_file_as_its_sample(study, saved):
    model = EXAMPLES / study / "model.toml"
    clean, untidy = opened(model, None), {}
    for key, table in clean.tables.items():
        head, *body = table.raw.decode().replace(",", " ; ").replace(".", ",").splitlines()
        lines = ["Données;;", "", head.upper().replace("_", " "), body[0], ";;", *body[1:]]
        untidy[key] = saved("\r\n".join(lines).encode("cp1252"), f"{key}.txt")
    assert opened(model, untidy).observed() == clean.observed()
