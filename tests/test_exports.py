"""Tables as other programs export them: rows of captions, laboratories' words, formulas, code pages and frames."""

import datetime as dt
import re
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st
from support import SHARED, bound, cases, needs_shared, opened

import epinfer
from epinfer.storage.sheets import read_sheet, write_sheet
from epinfer.tables.guards import guarded_csv
from epinfer.tables.options import Options
from epinfer.tables.reader import from_bytes, read_table
from epinfer.tables.roles import read_answers

BODY = "P1,34,2021-03-11\nP2,7,2021-03-13\nP3,51,\n"
NAMES = "uuid,person.age,symptoms.onsetDate\n"
CAPTIONS = "Case ID,Age (years),Date of symptom onset\n"


@pytest.mark.parametrize(
    "head",
    [
        NAMES + "#case+id,#indicator +age,#date+onset\n",
        NAMES + ",,#date+onset\n",
        NAMES + CAPTIONS,
        "CaseData,Person,Person\n" + NAMES + CAPTIONS,
        NAMES + "##Case ID,Age,Onset\n##,Whole number,dd/MM/yyyy\n",
        NAMES + CAPTIONS + "#case+id,,#date\n",
        CAPTIONS + NAMES,
    ],
)
def test_rows_of_tags_and_captions_are_left_out_with_a_note(head, tmp_path):
    (tmp_path / "data.csv").write_text(head + BODY)
    lines = bound(cases(removed="symptoms.onsetDate"), tmp_path / "data.csv").lines
    np.testing.assert_array_equal(lines.detected, [0, 2, np.nan])
    assert "left out" in lines.table.notes[0]
    assert not lines.table.warnings


def test_a_row_of_words_that_may_not_be_captions_draws_a_warning():
    table = from_bytes("t", f"id,a,b\nNummer,Alter,Datum\n{BODY}".encode())
    assert len(table) == 3
    assert "row 2 has words" in table.warnings[0]


@pytest.mark.parametrize("first", ["index,unknown,unknown", "index,,", "P0,few,soon", "index,40,", "Case zero,,"])
def test_a_first_row_of_data_is_not_taken_for_captions(first):
    assert len(from_bytes("t", f"case_id,age,removed\n{first}\n{BODY}".encode())) == 4


@pytest.mark.parametrize(
    "words",
    [
        *("Detected|Not detected", "DETECTED|NOT_DETECTED", "Reactive|Non-reactive", "Growth|No growth", "pos.|neg."),
        *("Positif|Négatif", "détecté|non detecte", "positiv|negativ", "nachgewiesen|nicht nachgewiesen", "J|N"),
        *("Positivo|Negativo", "Detectado|No detectado", "Detectável|Não detectável", "Reagente|Nao reagente", "S|N"),
        *("rilevato|non rilevato", "Sì|No", "positief|negatief", "aangetoond|niet aangetoond", "Present|Absent"),
        *("Isolated|Not isolated", "Positive (+)|Negative (-)", "SARS-CoV-2 RNA detected|SARS-CoV-2 RNA not detected"),
    ],
)
def test_results_as_laboratories_write_them(words):
    table = read_table(pd.DataFrame({"id": list("abc"), "time": 0, "result": [*words.split("|"), "inconnu"]}))
    np.testing.assert_array_equal(read_answers(table, "result"), [1, 0, np.nan])
    np.testing.assert_array_equal(table.numbers("result"), [1, 0, np.nan])
    assert "read as yes and no" in " ".join(table.notes)


@pytest.mark.parametrize("word", ["ND", "Inconclusive", "S"])
def test_a_result_that_may_be_either_is_refused(word):
    with pytest.raises(epinfer.InputError, match="neither yes nor no"):
        read_answers(read_table(pd.DataFrame({"result": ["Detected", word]})), "result")


@pytest.mark.parametrize(
    "words", ["MRSA detected|No MRSA detected", "MRSA detected|VRE not detected", "not positive|not negative"]
)
def test_results_after_names_that_differ_or_negate_are_refused(words):
    with pytest.raises(epinfer.InputError, match="neither yes nor no"):
        read_answers(read_table(pd.DataFrame({"result": words.split("|")})), "result")


def test_a_laboratory_s_word_is_a_category_like_yes_or_no():
    people = pd.DataFrame({"pcr": ["Detected", "Detected", "Not detected"], "removed": [0, 1, 2]})
    assert bound(cases(where="pcr == 'positive'"), people).lines.size == 2


def test_two_words_for_one_result_may_be_different_categories():
    people = pd.DataFrame({"search": ["Reactive", "Detected", "Detected"], "removed": [0, 1, 2]})
    lines = bound(cases({"rate": "beta * by(target.search, {'reactive': 1, 'detected': 2})"}), people).lines
    assert "'Reactive', 'Detected' were read as different categories" in lines.table.notes[0]


def test_points_of_the_compass_stay_apart():
    assert len(set(read_table(pd.DataFrame({"side": list("NSWO")})).categories("side").values())) == 4


@pytest.mark.parametrize("blank", ["NA", None, "unknown", "?", "-99"])
def test_an_unknown_contact_is_left_out_with_a_note(blank):
    people = pd.DataFrame({"id": ["a", "b"], "removed": [0, 1]})
    edges = pd.DataFrame({"source": [blank, "a", "b"], "target": ["a", "b", blank], "weight": [None, 1, 1]})
    study = opened(cases({"rate": "beta * contact"}, missing=[-99]), {"file": people, "contacts": edges})
    assert len(study.model.population.contacts.ends) == 2
    assert "2 rows with an end that is not known" in study.tables["contacts"].notes[0]


def test_a_contact_may_be_called_na():
    people, edges = (
        pd.DataFrame({"id": ["NA", "b"], "removed": [0, 1]}),
        pd.DataFrame({"source": ["NA"], "target": "b"}),
    )
    assert (
        len(bound(cases({"rate": "beta * contact"}), {"file": people, "contacts": edges}).population.contacts.ends) == 2
    )


@pytest.fixture
def with_formula(tmp_path):
    """A workbook of XlsxWriter's, with a formula in B4, and its XML changed as other writers would have it."""

    def save(*changes, above=2, formula="=B3+1"):
        with xlsxwriter.Workbook(tmp_path / "first.xlsx") as book:
            sheet = book.add_worksheet()
            for row, cells in enumerate([["id", "removed", "other"], ["a", 1, 5], ["b", 2, 6], ["c", formula, 7]]):
                sheet.write_row(row, 0, cells)
            if above != 2:
                sheet.write_formula("B3", above, None, 2)
        with zipfile.ZipFile(tmp_path / "first.xlsx") as old, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as new:
            for name in old.namelist():
                text = old.read(name).decode()
                for part, pattern, replacement in changes:
                    text = re.sub(pattern, replacement, text) if name.endswith(part) else text
                new.writestr(name, text)
        return tmp_path / "book.xlsx"

    return save


SAVED_BY_A_SPREADSHEET = ("workbook.xml", "<calcPr[^>]*>", '<calcPr calcId="191029"/>')
EMPTY_TEXT = ("sheet1.xml", '"B4">(<f>.*</f>)<v>0</v>', r'"B4" t="str">\1<v></v>')
PREFIXES = [("sheet1.xml", r"<(/?)(?=\w)", r"<\1x:"), ("sheet1.xml", "xmlns=", "xmlns:x=")]


@pytest.mark.parametrize(
    "changes",
    [
        [],
        [EMPTY_TEXT],
        [EMPTY_TEXT, ("workbook.xml", "<calcPr[^>]*>", "")],
        [EMPTY_TEXT, SAVED_BY_A_SPREADSHEET],
        PREFIXES,
        [("sheet1.xml", "<v>0</v>", ""), SAVED_BY_A_SPREADSHEET, *PREFIXES],
        [("sheet1.xml", "<f>.*</f>", '\n <f t="shared" si="0"/>\n ')],
    ],
)
def test_a_formula_that_was_never_worked_out_is_refused_if_it_is_used(changes, with_formula):
    path = with_formula(*changes)
    for model in cases(), cases({"rate": "beta * (1 + same(removed))"}, removed="other"):
        with pytest.raises(epinfer.InputError, match=r"^[^\n]*row 4, column 'removed': .* never worked out.*$"):
            opened(model, path)
    assert not opened(cases(removed="other"), path).tables["file"].warnings


def test_a_spreadsheet_s_own_results_are_trusted(with_formula):
    assert bound(cases(), with_formula(SAVED_BY_A_SPREADSHEET)).lines.detected[2] == 0
    path = with_formula(SAVED_BY_A_SPREADSHEET, EMPTY_TEXT, formula='=IF(C4>6,"",1)')
    assert np.isnan(bound(cases(), path).lines.detected[2])


def test_a_zero_among_real_results_draws_a_warning(with_formula):
    lines = bound(cases(), with_formula(above="=B2+1")).lines
    assert lines.detected.tolist() == [1, 2, 0]
    assert "column 'removed', the formula in row 4" in lines.table.warnings[0]


def places(words, encoding):
    return from_bytes("t", "\n".join(["place", *words.split()]).encode(encoding))


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1250", "Łódź Kraków Wrocław Gdańsk"),
        ("cp1250", "Plzeň Třebíč Děčín Brno"),
        ("iso8859_2", "Śląsk Wałbrzych Dąbrowa"),
        ("cp1254", "İzmir Muğla Eskişehir Aydın"),  # noqa: RUF001
        ("cp1252", "Genève Besançon Orléans Nîmes"),
        ("cp1252", "København Århus Tromsø"),
        ("cp1252", "Logroño Málaga ¿Qué m³"),
        ("cp1252", "Ísafjörður Þingvellir Reykjavík"),
    ],
)
def test_a_latin_code_page_is_told_by_its_language(encoding, words):
    table = places(words, encoding)
    assert table.texts("place").tolist() == words.split()
    assert f"read as {encoding}" in table.notes[0]


@pytest.mark.parametrize(("encoding", "words"), [("cp1250", "Přerov Děhylov"), ("cp1254", "Aydın")])  # noqa: RUF001
def test_a_doubtful_code_page_draws_a_warning_with_the_setting(encoding, words):
    (warning,) = places(words, encoding).warnings
    assert f'encoding = "{encoding}"' in warning
    assert re.search(f"{encoding} gives '({words.replace(' ', '|')})'", warning)


ARROW = pa.table(
    {
        "id": [2**60 + 1, 2, 3, 4],
        "herd": pa.array([Decimal("1.250"), None, Decimal(3), Decimal(4)]),
        "count": pa.array([1, None, 3, 4], pa.int16()),
        "x": pa.array([0.5, 2, None, 4], pa.float32()),
        "kind": pa.array(["a", "b", None, "a"]).dictionary_encode(),
        "jab": [True, None, False, True],
        "nothing": pa.nulls(4),
        "tags": [["a"], [], None, ["b", "c"]],
        "infectious": pa.array([dt.datetime(2021, 3, 8, 23), None, None, None], pa.timestamp("ms", "Europe/Paris")),
        "removed": [dt.date(2021, 3, 11), dt.date(2021, 3, 13), None, None],
    }
)


def as_parquet(folder):
    pq.write_table(ARROW, folder / "list.data")
    return folder / "list.data"


@pytest.mark.parametrize(
    "source",
    [
        lambda _: ARROW,
        lambda _: ARROW.to_pandas(types_mapper=pd.ArrowDtype),
        lambda _: ARROW.to_pandas(types_mapper=pd.ArrowDtype).set_index("id"),
        lambda _: pl.from_arrow(ARROW),
        lambda _: pl.from_arrow(ARROW).lazy(),
        as_parquet,
    ],
)
@pytest.mark.parametrize("decimal", [".", ","])
def test_frames_of_every_kind_and_their_stored_copies(source, decimal, tmp_path):
    first = opened(cases(decimal=decimal), source(tmp_path)).tables["file"]
    (copy := tmp_path / f"copy{first.suffix}").write_bytes(first.raw)
    for lines in bound(cases(decimal=decimal), first).lines, bound(cases(decimal=decimal), copy).lines:
        assert lines.ids.tolist() == [str(2**60 + 1), "2", "3", "4"]
        assert lines.clock.show(0) == "2021-03-09"
        np.testing.assert_array_equal(lines.detected, [2, 4, np.nan, np.nan])
        found = [lines.table.numbers(column)[:3] for column in ("herd", "count", "x", "jab")]
        np.testing.assert_array_equal(found, [[1.25, np.nan, 3], [1, np.nan, 3], [0.5, 2, np.nan], [1, np.nan, 0]])
        assert lines.table.texts("kind").tolist() == ["a", "b", "", "a"]


def test_what_is_no_table_is_refused(tmp_path):
    with pytest.raises(epinfer.InputError, match="cannot be opened as Parquet"):
        from_bytes("t", as_parquet(tmp_path).read_bytes()[:-20])
    with pytest.raises(epinfer.InputError, match="not Series"):
        read_table(pl.Series([1, 2]))


@given(st.text("a1;=+-@'\" \t\r\n,", max_size=6))
def test_written_text_is_never_a_formula_and_comes_back(tmp_path_factory, text):
    frame, path = pd.DataFrame({"p": 0.5, "id": [f"a{text}a", "b"]}), tmp_path_factory.getbasetemp() / "sheet.csv"
    write_sheet(frame, path)
    assert not re.search(rb'[;\t\r\n]["  ]*[=@+-]', path.read_bytes())
    assert read_sheet(path, [])["id"].tolist() == read_table(path).texts("id").tolist() == frame["id"].tolist()


def test_a_carriage_return_is_quoted_and_a_formula_after_a_semicolon_is_guarded():
    assert guarded_csv(pd.DataFrame({"id": ["a\rb", "a;=1+1"], "n": 1})) == b'id,n\n"a\rb",1\na;\'=1+1,1\n'


def test_the_tables_of_older_runs_are_read_as_they_were(with_formula):
    old = Options(old_rules=True)
    assert read_table(with_formula(), old).texts("removed")[2] == "0"
    assert len(from_bytes("t", f"{NAMES}#case+id,,\n{BODY}".encode(), old)) == 4
    assert from_bytes("t", "id\nWrocław".encode("cp1250"), old).texts("id")[0] == "Wroc³aw"


def ward(stays, swabs, until=None, **keys):
    model = {"study": "ward", "data": keys, "model": {"pressure": "b", "imported": 0.1, "sensitivity": 0.8}}
    tables = {
        "file": pd.DataFrame(
            [[1, *(f"2024-03-{day}" for day in stays)]], columns=["patient", "admitted", "discharged"]
        ),
        "swabs": pd.DataFrame({"patient": 1, "time": [f"2024-03-{day}" for day in swabs], "positive": 0}),
    }
    return opened(model | {"priors": {"b": "Flat()"}}, tables, until=until).records


@pytest.mark.parametrize(
    ("stay", "swabs", "ends", "times"),
    [
        (["01", "05"], ["01 06:00", "03 06:00", "05 18:00"], [0, 5], [0, 2.25, 4.75]),
        (["01", "05"], ["01T06:00+10:00", "05T06:00+10:00"], [0, 5], [0, 4.25]),
        (["01 18:00", "05 06:00"], ["01", "03", "05"], [0.75, 4.25], [0.75, 2.5, 4.25]),
        (["01 18:00", "01"], ["01 21:00"], [0.75, 1], [0.875]),
        (["01T18:00+01:00", "05T06:00+01:00"], ["03T05:00Z"], [0.75, 4.25], [2.25]),
    ],
)
def test_a_ward_may_mix_whole_days_with_clock_times(stay, swabs, ends, times):
    records = ward(stay, swabs)
    assert ([*records.admitted, *records.discharged], records.time.tolist()) == (ends, times)
    assert records.table.notes


def test_a_whole_day_ends_at_midnight():
    assert ward(["01", "05"], ["03 18:00", "04 06:00"], until="2024-03-03").stay.tolist() == [0, -1]
    for swab, keys in ("06 01:00", {}), ("05 18:00", {"whole_days": False}):
        with pytest.raises(epinfer.InputError, match="outside the stay"):
            ward(["01", "05"], [swab], **keys)


@needs_shared
def test_the_shared_ward_with_timed_swabs():
    timed, clean = (opened(SHARED / f"inputs/{name}.toml", None) for name in ("ward-timed-swabs", "ward-clean"))
    assert timed.observed()["stays"] == clean.observed()["stays"]
    assert len(timed.records.swabs) == len(timed.tables["swabs"])
