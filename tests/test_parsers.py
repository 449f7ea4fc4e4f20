"""Whatever a parser is given, it gives a result or an InputError. What was written on purpose comes back as it was."""

import csv
import datetime as dt
import io
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cases

import epinfer
from epinfer.errors import InputError
from epinfer.spec.distributions import FORMS, read_period, read_prior
from epinfer.spec.formulas import PAIR, ROW, SCALAR, TARGET, read_formula
from epinfer.spec.syntax import MAX_DEPTH, MAX_LENGTH
from epinfer.spec.toml import parse_toml
from epinfer.tables.numerals import any_number
from epinfer.tables.reader import from_bytes
from epinfer.tables.times import read_moment

pytestmark = pytest.mark.filterwarnings("error")
thorough = settings(max_examples=300)


def made_of(pieces, most=12):
    return st.lists(st.sampled_from(pieces), max_size=most).map("".join) | st.text(max_size=most)


NUMBERS = ["0", "1", "-1", "0.5", "1e308", "1e-320", "1/0", "2**9999", "log(-1)", "a"]
TERMS = [*NUMBERS, *"+-*/()[]{},:.<='` ", "**", "exp(", "by(", "same(", "target.", "time", " in ", "__import__("]
ARGUMENTS = st.lists(st.sampled_from(NUMBERS), min_size=2, max_size=2)
DATES = [*"-/.:, T+Z", "0", "1", "12", "31", "99", "0000", "2021", "9999", "Mar", "pm", "th", "\u0663", "\u00b2"]
CELLS = ["", "0", "1", "2.5", "1,234", "a", "Total", "-", "NA", "km", "03/04/2021", "2021-03-15", "id", '"', "\n", "é"]


@thorough
@given(made_of(TERMS), st.sampled_from([PAIR, ROW, SCALAR, TARGET]))
def test_any_formula(text, scope):
    with suppress(InputError):
        assert read_formula(text, scope) == read_formula(f"({text})", scope)


@pytest.mark.parametrize("text", ["(" * 5000 + "1", "-" * 5000 + "1", "1+" * MAX_DEPTH + "1", "1" * (MAX_LENGTH + 1)])
def test_formulas_past_the_limits(text):
    with pytest.raises(InputError, match=r"more than 100 operations|longer than 20,000"):
        read_formula(text, SCALAR)


@thorough
@given(st.sampled_from([(name, form) for name in FORMS for form in FORMS[name]]), ARGUMENTS, made_of(TERMS, 2))
def test_any_distribution(form, values, before):
    name, keys = form[0], form[1].replace("=", "").replace(",", "").split()
    text = f"{name}({', '.join(f'{key}={value}' for key, value in zip(keys, values, strict=False))})"
    for written in text, f"{before} + {text}", before + text:
        with suppress(InputError):
            low, high = read_prior(written).support
            assert low <= high
        with suppress(InputError):
            period = read_period(written)
            assert period.parameters or period.at({}).support[0] >= 0


@thorough
@given(made_of(DATES), st.sampled_from([None, "day-first", "month-first", "year-first"]))
def test_any_time(text, order):
    with suppress(InputError):
        moment = read_moment(text, order)
        assert read_moment(moment) == moment


FORMATS = {"%Y/%m/%d %H:%M": None, "%d.%m.%Y %H:%M:00": "day-first", "%m/%d/%Y %I:%M %p": "month-first"}
FORMATS |= {"%a %d %b %Y %H:%M": None, "%B %d, %Y at %I:%M%p": None}


@thorough
@given(st.datetimes(dt.datetime(1000, 1, 1)), st.sampled_from(list(FORMATS)))
def test_a_date_comes_back(moment, form):
    assert read_moment(moment.strftime(form), FORMATS[form]) == moment.replace(second=0, microsecond=0)


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_a_number_comes_back(cents, marks):
    assert any_number(f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))) == cents / 100


@thorough
@given(st.sampled_from([b"", b"\xff\xfe", b"PK\x03\x04", b"id,x\n"]), st.binary(max_size=40))
def test_any_bytes(start, rest):
    with suppress(InputError):
        table = from_bytes("t", start + rest)
        assert table.cells.shape == (len(table), len(table.headers))


@thorough
@given(made_of([*"[]=\"'\\.#{}\n\r a1", "\u201c", "```", "a.csv"], 20))
def test_any_model_file(text):
    with suppress(InputError):
        assert isinstance(parse_toml("m", text), dict)


@thorough
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=5), st.sampled_from(",;\t"))
def test_any_line_list(rows, delimiter):
    text = "\n".join(map(delimiter.join, [["id", "herd", "removed"], *rows]))
    with suppress(InputError):
        table = from_bytes("t", text.encode())
        assert "Ready to fit" in epinfer.check(cases({"rate": "beta * (1 + target.herd)"}), table)


@given(
    st.lists(st.tuples(st.text('aé007,;"=<> \n', min_size=1), st.floats(-1e9, 1e9)), min_size=1, max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_table_comes_back(rows, delimiter, encoding):
    if encoding == "cp1252":  # three accents in a row may as well be a word of another script
        rows = [(re.sub("é{3,}", "éé", name), x) for name, x in rows]
    rows = [(f"[{name}]", x) for name, x in rows]
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([("id", "x"), *rows])
    table = from_bytes("t", text.getvalue().encode(encoding))
    assert table.texts("id").tolist() == [name for name, _ in rows]
    np.testing.assert_array_equal(table.numbers("x"), [x for _, x in rows])
