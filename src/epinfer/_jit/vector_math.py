"""Elementary functions on vectors of doubles, as LLVM instructions.

The C library's versions take one number at a time. These are polynomials with a relative error below 1e-15, except
that `exp` gives 0 below -708 and infinity above 709, and `power` multiplies the error by the size of its logarithm.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

LANES = 16
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(64), LANES)
Value = Any  # an LLVM value

LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # few enough bits that its multiples are exact
LN2_LOW = 1.9082149292705877e-10  # log(2) - LN2_HIGH
ROUNDER = 1.5 * 2**52  # adding this rounds to a whole number, which then stands in the low bits
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def splat(value: float) -> Value:
    return ir.Constant(DOUBLES, [float(value)] * LANES)


def splat_whole(value: int) -> Value:
    return ir.Constant(INTEGERS, [value] * LANES)


class VectorMath:
    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def builtin(self, name: str, *args: Value) -> Value:
        module, full_name = self.builder.module, f"llvm.{name}.v{LANES}f64"
        signature = ir.FunctionType(DOUBLES, [DOUBLES] * len(args))
        return self.builder.call(module.globals.get(full_name) or ir.Function(module, signature, full_name), args)

    def where(self, left: Value, op: str, right: float, then: Value, otherwise: Value) -> Value:
        return self.builder.select(self.builder.fcmp_ordered(op, left, splat(right)), then, otherwise)

    def polynomial(self, x: Value, coefficients: Sequence[float]) -> Value:
        total = splat(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            total = self.builtin("fmuladd", total, x, splat(coefficient))
        return total

    def exp(self, x: Value) -> Value:
        """exp(x) = 2**k * exp(r), with k whole and |r| <= log(2) / 2."""
        build = self.builder
        rounded = self.builtin("fmuladd", x, splat(1 / math.log(2)), splat(ROUNDER))
        k = build.fsub(rounded, splat(ROUNDER))
        r = self.builtin("fmuladd", k, splat(-LN2_LOW), self.builtin("fmuladd", k, splat(-LN2_HIGH), x))
        two_to_k = build.shl(build.add(build.bitcast(rounded, INTEGERS), splat_whole(1023)), splat_whole(52))
        series = self.polynomial(r, [1 / math.factorial(n) for n in range(13)])
        value = build.fmul(series, build.bitcast(two_to_k, DOUBLES))
        return self.where(x, "<", -708, splat(0), self.where(x, ">", 709, splat(math.inf), value))

    def log(self, x: Value) -> Value:
        raised = self.where(x, "<", 2.0**-1000, self.builder.fmul(x, splat(2.0**100)), x)
        value = self.log_of_normal(raised, self.where(x, "<", 2.0**-1000, splat(2**52 + 1123), splat(2**52 + 1023)))
        value = self.where(x, "<", math.inf, value, x)
        return self.where(x, ">", 0, value, self.where(x, "==", 0, splat(-math.inf), splat(math.nan)))

    def log_of_normal(self, x: Value, offset: Value | None = None) -> Value:
        """log(2**k * m) = k * log(2) + 2 * atanh((m - 1) / (m + 1)), with m between sqrt(1/2) and sqrt(2), for a
        number that is positive, finite and not subnormal. `offset` is 2**52 plus the bias of its exponent."""
        build = self.builder
        bits = build.bitcast(x, INTEGERS)
        biased = build.lshr(build.add(bits, splat_whole((1023 << 52) - ROOT_HALF_BITS)), splat_whole(52))
        rest = build.sub(build.add(bits, splat_whole(1023 << 52)), build.shl(biased, splat_whole(52)))
        m = build.bitcast(rest, DOUBLES)
        offset = splat(2**52 + 1023) if offset is None else offset
        k = build.fsub(build.bitcast(build.or_(biased, splat_whole(1075 << 52)), DOUBLES), offset)
        s = build.fdiv(build.fsub(m, splat(1)), build.fadd(m, splat(1)))
        series = build.fmul(s, self.polynomial(build.fmul(s, s), [2 / n for n in range(1, 21, 2)]))
        return self.builtin("fmuladd", k, splat(math.log(2)), series)

    def hazard(self, p: Value, most: float) -> Value:
        """-log(1 - p), up to `most`. Dividing by the p that 1 - p was rounded to keeps small ones accurate."""
        build, escape = self.builder, self.builder.fsub(splat(1), p)
        value = build.fmul(self.log(escape), build.fdiv(p, build.fsub(escape, splat(1))))
        value = self.where(escape, "==", 1, p, self.where(value, ">", most, splat(most), value))
        return self.where(p, "<", 0, splat(math.nan), value)

    def power(self, base: Value, exponent: Value) -> Value:
        """For a base of 0 or more; a negative one gives NaN."""
        return self.where(exponent, "==", 0, splat(1), self.exp(self.builder.fmul(exponent, self.log(base))))

    def whole_power(self, base: Value, exponent: int) -> Value:
        if exponent < 0:
            return self.builder.fdiv(splat(1), self.whole_power(base, -exponent))
        if exponent < 2:
            return base if exponent else splat(1)
        half = self.whole_power(base, exponent // 2)
        square = self.builder.fmul(half, half)
        return self.builder.fmul(square, base) if exponent % 2 else square

    def asin(self, x: Value) -> Value:
        """For x in [0, 1]. Above 1/2 it uses asin(x) = pi / 2 - 2 * asin(sqrt((1 - x) / 2))."""
        build = self.builder
        y = self.where(x, ">", 0.5, self.builtin("sqrt", build.fmul(build.fsub(splat(1), x), splat(0.5))), x)
        terms = [math.comb(2 * n, n) / (4**n * (2 * n + 1)) for n in range(24)]
        series = build.fmul(y, self.polynomial(build.fmul(y, y), terms))
        return self.where(x, ">", 0.5, self.builtin("fmuladd", series, splat(-2), splat(math.pi / 2)), series)
