"""The formula language: what it reads, what it refuses, and that machine code agrees with NumPy."""

import ctypes
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epinfer import InputError
from epinfer._jit.formulas import compile_formulas, padded
from epinfer.model.terms import is_symmetric, split
from epinfer.spec.bounds import bounds
from epinfer.spec.distributions import read_distribution
from epinfer.spec.expression import Feature, Name, Number, call, evaluate, simplify
from epinfer.spec.formulas import PAIR, ROW, SCALAR, read_formula


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("-2**2", -4),
        ("2**-1 * 4", 2),
        ("2**3**2", 512),
        ("8 / 2 / 2 - 1 - 1", 0),
        ("1 < 2 <= 2", 1),
        ("3 > 2 > 2", 0),
        ("not 1 > 2 and 0 or 1 == 1", 1),
        ("2 in [1, 2] and 3 not in (1, 2)", 1),
        ("min(3, 1, 2) + max(1, 5) + abs(-2) + sqrt(9) + log(exp(2))", 13),
        ("pi", math.pi),
        ("1_000 * 1e-3 + .5", 1.5),
        ("lambda * β", 6),
        ("1 +\n 2", 3),
    ],
)
def test_values(text, value):
    assert evaluate(read_formula(text, SCALAR), {"lambda": 2, "β": 3}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "Only `source.COLUMN` and `target.COLUMN` take a dot"),
        ("open('file')", "`open` is not a function"),
        ("beta.real", "take a dot"),
        ("[x for x in beta]", "expected `]` at character 4"),
        ("lambda: 1", "expected an operator"),
        ("beta[0]", "expected an operator"),
        ("beta; 1", "character 5"),
        ("distance^2", "Write a power as `\\*\\*`"),
        ("2 beta", "expected an operator such as `\\*`"),
        ("beta * (1 + distance", "expected `\\)`"),
        ("", "the formula ends"),
        ("expp(1)", "Did you mean 'exp'"),
        ("exp(1, 2)", "one argument"),
        ("exp(x=1)", "no named arguments"),
        ("(0,5)", "Write decimals with a point"),
        ("'a' * 2", "is not a number"),
        ("beta == 'a'", "only with a column"),
        ("same(source.a)", "name of one column"),
        ("by(target.a, {1: x, 1: y})", "same key twice"),
        ("by(target.a, {beta: 1})", "keys of `by`"),
        ("beta * time", "comparison with a stated time"),
        ("1e999", "too large"),
        ("(" * 200 + "1" + ")" * 200, "nests or chains"),
        ("+".join("1" * 5000), "nests or chains"),
        ("1" * 30_000, "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read_formula(text, PAIR)


PIECES = (
    "a source. target. x 1 2.5 ( ) [ ] { } , : = == < + - * ** / 'q' `c` in not and exp min by same time Gamma mean"
)


@settings(max_examples=600)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES.split()), max_size=12).map(" ".join)))
def test_any_text_gives_a_tree_or_a_clean_error(text):
    for read in (read_distribution, *(lambda text, scope=scope: read_formula(text, scope) for scope in (PAIR, ROW))):
        try:
            assert read(text) is not None
        except InputError as error:
            assert str(error).endswith((".", "?"))


def compiled(formula, theta, one, others, side="source"):
    count = others.shape[1]
    arrays = [theta, one, np.pad(others, ((0, 0), (0, padded(count) - count))), *np.zeros((2, padded(count)))]
    fill = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5, *[ctypes.c_int64] * 3)(
        compile_formulas([formula], "ab", side)
    )
    fill(*(array.ctypes.data for array in arrays), padded(count), padded(count), count)
    return arrays[-1][:count]


LEAVES = [
    Name("a"),
    Name("b"),
    Feature("source", 0),
    Feature("target", 0),
    Feature("target", 1),
    Number(2.0),
    Number(0.5),
]


def trees(unary, binary):
    def branch(parts):
        return st.builds(call, st.sampled_from(unary), parts) | st.builds(call, st.sampled_from(binary), parts, parts)

    return st.recursive(st.sampled_from(LEAVES), branch, max_leaves=8)


ARITHMETIC = trees(["neg", "exp", "log", "sqrt", "abs"], ["+", "-", "*", "/", "min", "max", "+", "*"])
EXACT = trees(
    ["neg", "sqrt", "abs", "not"], ["+", "-", "*", "/", "min", "max", "<", ">=", "==", "!=", "and", "or", "gate"]
)
RNG = np.random.default_rng(0)
THETA, ONE, OTHERS = np.array([0.7, 1.9]), np.array([1.3, 0.2]), RNG.uniform(-1, 2, (2, 37))


def plain(formula, side="source"):
    features = {"source": OTHERS, "target": OTHERS} | {side: ONE}
    return np.broadcast_to(evaluate(formula, dict(zip("ab", THETA, strict=True)), features), 37)


@given(EXACT, st.sampled_from(["source", "target"]))
def test_machine_code_equals_numpy(formula, side):
    np.testing.assert_array_equal(compiled(formula, THETA, ONE, OTHERS, side), plain(formula, side))


@pytest.mark.parametrize(
    ("op", "points"),
    [
        ("exp", [*RNG.uniform(-700, 700, 5000), *RNG.normal(0, 1, 5000), 0, -np.inf, np.inf, np.nan, -1e4, 1e4]),
        ("log", [*np.exp(RNG.uniform(-740, 700, 5000)), *RNG.uniform(0.5, 2, 5000), 1, 0, -1, np.inf, np.nan]),
        ("hazard", [*RNG.random(3000), *np.exp(RNG.uniform(-60, 0, 3000)), 0, 1, -0.1, 1.1, -1e-20]),
        ("asin", [*RNG.random(5000), 0, 0.5, 1, 1e-9]),
    ],
)
def test_elementary_functions_have_a_relative_error_below_1e_15(op, points):
    formula, points = call(op, Feature("target", 0)), np.array([points])
    expected = evaluate(formula, {}, {"target": points})
    np.testing.assert_allclose(compiled(formula, THETA, ONE, points), expected, rtol=1e-15)


@pytest.mark.parametrize("exponent", [Name("a"), Name("b"), Number(-2.0), Number(3.0), Number(0.5)])
def test_powers(exponent):
    formula, theta = call("**", Feature("target", 0), exponent), np.array([0.0, -2.3])
    points = np.array([[0, 1, 1e-6, 0.3, 25, 1e8, -2 if isinstance(exponent, Number) else 2]])
    expected = evaluate(formula, dict(zip("ab", theta, strict=True)), {"target": points})
    np.testing.assert_allclose(compiled(formula, theta, ONE, points), expected, rtol=2e-14)


KNOWN = {Name("a"): (0, math.inf), Name("b"): (1, 2), Feature("source", 0): (0, 2)}
KNOWN |= {Feature("target", index): (-1, 2) for index in (0, 1)}


@settings(max_examples=400)
@given(ARITHMETIC)
def test_bounds_hold_every_value(formula):
    values, (low, high) = plain(formula), bounds(formula, KNOWN)
    values = values[np.isfinite(values)]
    assert ((low <= values) & (values <= high)).all()


@settings(max_examples=400)
@given(ARITHMETIC)
def test_terms_add_up_to_the_formula(formula):
    terms, expected = split([simplify(formula)], KNOWN), plain(formula)
    total = sum(
        (plain(weight) * plain(kernel) for weight, kernel in zip(*terms.weights, terms.kernels, strict=True)),
        np.zeros(37),
    )
    usable = np.isfinite(expected) & np.isfinite(total)
    np.testing.assert_allclose(total[usable], expected[usable], rtol=1e-9, atol=1e-12)
    assert terms.doubts or (expected[usable] >= 0).all()


def test_parameters_that_only_scale_stay_out_of_the_kernels():
    gap = call("**", call("-", Feature("source", 0), Feature("target", 0)), Number(2.0))
    near, size = call("<", gap, Number(1.0)), call("abs", Feature("target", 1))
    terms = split([call("*", Name("a"), call("+", near, call("*", Name("b"), size)))], KNOWN)
    assert terms.weights == ((Name("a"), call("*", Name("a"), Name("b"))),)
    assert [is_symmetric(kernel) for kernel in terms.kernels] == [True, False]
    assert not terms.doubts
