"""Formulas to machine code, straight from the tree: no source text is made, so nothing a user wrote can run.

Each compiled function has one signature, so a sampler that calls it by address is compiled once for all models:

    fill(theta, one, others, contact, count, out)

For j below `count`, `out[m, j]` becomes formula m at the parameters `theta`, for the pair of an individual with the
features `one[:]` and another with the features `others[:, j]`, whose contact has the weight `contact[j]`. It works on
LANES columns at a time, so the lengths of `others`, `contact` and `out` must be `padded`.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock

from epinfer._jit.vector_math import DOUBLES, LANES, Value, VectorMath, splat
from epinfer.arrays import Floats
from epinfer.spec.expression import COMPARISONS, MOST_HAZARD, Call, Expr, Feature, Name, Number, walk

INTEGER = ir.IntType(64)
SIGNATURE = ir.FunctionType(ir.VoidType(), [ir.DoubleType().as_pointer()] * 5 + [INTEGER] * 3)


def padded(count: int) -> int:
    return max(1, -(-count // LANES)) * LANES


def pad(features: Floats) -> Floats:
    return np.ascontiguousarray(np.pad(features, ((0, 0), (0, padded(features.shape[1]) - features.shape[1]))))


def compile_formulas(formulas: Sequence[Expr], parameters: Sequence[str], one: str = "source") -> int:
    """The address of `fill` for these formulas, with `one` as the side that is a single individual."""
    with global_compiler_lock:  # LLVM is shared with numba
        return _compile(tuple(formulas), tuple(parameters), one)[0]


@cache  # the code lives as long as its engine, so for as long as the process
def _compile(formulas: tuple[Expr, ...], parameters: tuple[str, ...], one: str) -> tuple[int, object]:
    return address_of(emitted(formulas, parameters, one))


def emitted(formulas: Sequence[Expr], parameters: Sequence[str], one: str) -> ir.Module:
    module = new_module()
    _Emitter(module, parameters, one).emit(formulas)
    return module


def new_module() -> ir.Module:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    module = ir.Module()
    module.triple = llvm.get_process_triple()
    return module


def address_of(module: ir.Module) -> tuple[int, object]:
    """That of a module's `fill`, and the engine that holds its code."""
    engine = llvm.create_mcjit_compiler(*lowered(module))
    engine.finalize_object()
    return engine.get_function_address("fill"), engine


def lowered(module: ir.Module) -> tuple[Any, Any]:
    """LLVM's module, and this machine as its target."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    target = llvm.Target.from_triple(module.triple)
    machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)
    return llvm.parse_assembly(str(module)), machine


def _is_square(expr: Expr) -> bool:
    return isinstance(expr, Call) and expr.op == "**" and expr.args[1] == Number(2)


class Columns:
    """For writing code that goes through the columns of arrays, LANES at a time."""

    builder: ir.IRBuilder
    column: Value

    def address(self, array: Value, row: int, length: Value) -> Value:
        offset = self.builder.add(self.builder.mul(length, INTEGER(row)), self.column)
        return self.builder.bitcast(self.builder.gep(array, [offset]), DOUBLES.as_pointer())

    def broadcast(self, array: Value, position: int) -> Value:
        number = self.builder.load(self.builder.gep(array, [INTEGER(position)]))
        first = self.builder.insert_element(splat(0), number, INTEGER(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


class _Emitter(Columns):
    """Writes `fill`. Each distinct part of the formulas is computed once, and before the loop if it can be."""

    def __init__(self, module: ir.Module, parameters: Sequence[str], one: str) -> None:
        self.function = ir.Function(module, SIGNATURE, "fill")
        self.theta, self.one, self.others, self.contact, self.out, *lengths = self.function.args
        self.others_length, self.out_length, self.count = lengths
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.math = VectorMath(self.builder)
        self.parameters, self.single_side = parameters, one
        self.values: dict[Expr, Value] = {}

    def emit(self, formulas: Sequence[Expr]) -> None:
        build = self.builder
        for formula in formulas:
            self.hoist(formula)
        before, loop, done = build.block, self.function.append_basic_block(), self.function.append_basic_block()
        build.cbranch(build.icmp_signed(">", self.count, INTEGER(0)), loop, done)
        build.position_at_end(loop)
        self.column = build.phi(INTEGER)
        for row, formula in enumerate(formulas):
            build.store(self.value(formula), self.address(self.out, row, self.out_length), align=8)
        following = build.add(self.column, INTEGER(LANES))
        self.column.add_incoming(INTEGER(0), before)
        self.column.add_incoming(following, loop)
        build.cbranch(build.icmp_signed("<", following, self.count), loop, done)
        build.position_at_end(done)
        build.ret_void()

    def varies(self, node: Expr) -> bool:
        return node == Name("contact") or (isinstance(node, Feature) and node.side != self.single_side)

    def hoist(self, expr: Expr) -> None:
        if not any(map(self.varies, walk(expr))):
            self.value(expr)
        elif isinstance(expr, Call):
            for arg in expr.args:
                self.hoist(arg)

    def value(self, expr: Expr) -> Value:
        if expr not in self.values:
            self.values[expr] = self.compute(expr)
        return self.values[expr]

    def compute(self, expr: Expr) -> Value:
        match expr:
            case Number(number):
                return splat(number)
            case Name("contact"):
                return self.builder.load(self.address(self.contact, 0, INTEGER(0)), align=8)
            case Name(name):
                return self.broadcast(self.theta, self.parameters.index(name))
            case Feature(side, index) if side == self.single_side:
                return self.broadcast(self.one, index)
            case Feature(_, index):
                return self.builder.load(self.address(self.others, index, self.others_length), align=8)
            case Call("**", (Call("sqrt", (Call("+", squares) as square,)), Number(2))) if all(
                map(_is_square, squares)
            ):
                return self.value(square)
            case Call("**", (base, Number(exponent))) if exponent % 1 == 0:
                return self.math.whole_power(self.value(base), int(exponent))
            case Call("**", (Call("sqrt", (square,)), exponent)):  # a root costs as much as a logarithm
                return self.math.power(self.value(square), self.builder.fmul(self.value(exponent), splat(0.5)))
            case Call(op, args):
                return self.operation(op, [self.value(arg) for arg in args])
        raise TypeError(f"{expr} has not been bound to data")

    def operation(self, op: str, args: list[Value]) -> Value:
        build, math = self.builder, self.math
        plain = {"+": build.fadd, "-": build.fsub, "*": build.fmul, "/": build.fdiv, "neg": build.fneg}
        plain |= {"**": math.power, "exp": math.exp, "log": math.log, "asin": math.asin}
        if op in plain:
            return plain[op](*args)
        if op in ("sqrt", "abs"):
            return math.builtin("fabs" if op == "abs" else op, *args)
        if op in ("min", "max"):  # NaN in either gives NaN, as in NumPy
            first = build.fcmp_ordered("<" if op == "min" else ">", *args)
            return build.select(build.or_(first, build.fcmp_unordered("!=", args[0], args[0])), *args)
        if op == "hazard":
            return math.hazard(args[0], MOST_HAZARD)
        if op == "gate":
            return math.where(args[0], "==", 0, splat(0), build.fmul(*args))
        return build.select(self.test(op, args), splat(1), splat(0))

    def test(self, op: str, args: list[Value]) -> Value:
        if op in COMPARISONS:
            return (self.builder.fcmp_unordered if op == "!=" else self.builder.fcmp_ordered)(op, *args)
        logic = {"and": self.builder.and_, "or": self.builder.or_, "not": self.builder.not_}
        return logic[op](*(self.test("!=", [arg, splat(0)]) for arg in args))
