"""Gillespie's exact simulation of a Markov model of counts, as vector instructions for LANES particles at once.

The function has the signature of `formulas.py`, with these arguments:

    fill(rates, mixing, state, control, count, work)

Each column of `state` is a particle, and is taken on through a time of `control[LENGTH]`. A flow happens at its rate
times the number in its source, and an infection at that times the force on its kind. The first rows of `work` hold
each particle's weights of the channels, and the next its log weight. If `tilted`, a row for each flow follows, with a
factor on its rate, and the log weight gains the log likelihood ratio that undoes those factors.
"""

from functools import cache, reduce
from itertools import pairwise
from typing import NamedTuple

from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock

from epinfer._jit.formulas import INTEGER, SIGNATURE, Columns, address_of, new_module
from epinfer._jit.vector_math import DOUBLES, INTEGERS, LANES, Value, VectorMath, splat, splat_whole

LENGTH, TURNS, CONTROL_SIZE = 4 * LANES, 4 * LANES + 1, 4 * LANES + 2  # `control` begins with a generator for each lane


class Reactions(NamedTuple):
    sources: tuple[int, ...]  # by flow: a row of the state
    gains: tuple[tuple[int, ...], ...]  # the rows to which it adds 1
    infects: tuple[int, ...]  # the kind, or -1
    loads: tuple[tuple[int, ...], ...]  # by infectious stage and kind, as one index: its rows
    kinds: int
    kernels: int
    backgrounds: int


def compile_reactions(reactions: Reactions, tilted: bool) -> int:
    with global_compiler_lock:
        return _compile(reactions, tilted)[0]


@cache
def _compile(reactions: Reactions, tilted: bool) -> tuple[int, object]:
    module = new_module()
    _Emitter(module, reactions, tilted).emit()
    return address_of(module)


class _Emitter(Columns):
    def __init__(self, module: ir.Module, reactions: Reactions, tilted: bool) -> None:
        self.function = ir.Function(module, SIGNATURE, "fill")
        self.rates, self.mixing, self.state, self.control, self.work, *lengths = self.function.args
        self.state_length, self.work_length, self.count = lengths
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.math = VectorMath(self.builder)
        self.reactions, self.tilted = reactions, tilted
        self.channels = len(reactions.loads) // reactions.kinds * reactions.kernels + reactions.backgrounds

    def emit(self) -> None:
        """An outer loop over blocks of particles, and an inner one that makes an event in each until all are done."""
        build, entry = self.builder, self.builder.block
        block, event, finished, done = (self.function.append_basic_block() for _ in range(4))
        build.branch(block)
        build.position_at_end(block)
        self.column = build.phi(INTEGER)
        self.column.add_incoming(INTEGER(0), entry)
        length, flows = self.broadcast(self.control, LENGTH), range(len(self.reactions.sources))
        tilts = [self.read(self.work, self.channels + 1 + flow) for flow in flows] if self.tilted else []
        log_tilts = [self.math.log(tilt) for tilt in tilts]
        build.branch(event)

        build.position_at_end(event)
        left = build.phi(DOUBLES)
        left.add_incoming(length, block)
        still_left, happens = self.event(left, tilts, log_tilts)
        left.add_incoming(still_left, event)
        turns = build.gep(self.control, [INTEGER(TURNS)])
        build.store(build.fadd(build.load(turns), ir.DoubleType()(1)), turns)
        mask = ir.IntType(LANES)
        build.cbranch(build.icmp_unsigned("!=", build.bitcast(happens, mask), mask(0)), event, finished)

        build.position_at_end(finished)
        following = build.add(self.column, INTEGER(LANES))
        self.column.add_incoming(following, finished)
        build.cbranch(build.icmp_signed("<", following, self.count), block, done)
        build.position_at_end(done)
        build.ret_void()

    def event(self, left: Value, tilts: list[Value], log_tilts: list[Value]) -> tuple[Value, Value]:
        """Returns the time that is then left, and in which lanes an event happened."""
        build, reactions, forces = self.builder, self.reactions, self.forces()
        true = []
        for flow, (source, kind) in enumerate(zip(reactions.sources, reactions.infects, strict=True)):
            rate = self.broadcast(self.rates, flow) if kind < 0 else forces[kind]
            true.append(build.fmul(rate, self.read(self.state, source)))
        sums = [splat(0)]
        for rate in map(build.fmul, true, tilts) if tilts else true:
            sums.append(build.fadd(sums[-1], rate) if len(sums) > 1 else rate)
        for_wait, for_pick = self.uniforms()
        wait = build.fdiv(build.fneg(self.math.log_of_normal(for_wait)), sums[-1])
        happens = build.fcmp_ordered("<", wait, left)
        pick = build.select(happens, build.fmul(for_pick, sums[-1]), splat(-1))
        passed = [build.select(build.fcmp_ordered(">", pick, total), splat(1), splat(0)) for total in sums[:-1]]
        fired = [*(build.fsub(before, after) for before, after in pairwise(passed)), passed[-1]]

        changes: dict[int, Value] = {}
        for flow, one in enumerate(fired):
            for row, change in [
                (reactions.sources[flow], build.fsub),
                *((row, build.fadd) for row in reactions.gains[flow]),
            ]:
                changes[row] = change(changes[row] if row in changes else self.read(self.state, row), one)
        for row, value in changes.items():
            self.write(self.state, row, value)
        spent = build.select(happens, wait, left)
        if tilts:
            excess = build.fmul(build.fsub(sums[-1], reduce(build.fadd, true)), spent)
            log_weight = build.fadd(self.read(self.work, self.channels), excess)
            for own, log_tilt in zip(fired, log_tilts, strict=True):
                log_weight = build.fsub(log_weight, build.fmul(own, log_tilt))
            self.write(self.work, self.channels, log_weight)
        return build.fsub(left, spent), happens

    def forces(self) -> list[Value]:
        build, (*_, rows, kinds, kernels, backgrounds) = self.builder, self.reactions
        loads = [reduce(build.fadd, [self.read(self.state, row) for row in own]) for own in rows]
        terms: list[list[Value]] = [[] for _ in range(kinds)]
        for channel in range(self.channels):
            weight, outside = self.read(self.work, channel), channel - (self.channels - backgrounds)
            stage, kernel = divmod(channel, kernels) if outside < 0 else (0, kernels + outside)
            for target in range(kinds):
                mixing = [
                    self.broadcast(self.mixing, (kernel * kinds + source) * kinds + target)
                    for source in range(kinds if outside < 0 else 1)
                ]
                parts = map(build.fmul, mixing, loads[stage * kinds :]) if outside < 0 else mixing
                terms[target].append(build.fmul(weight, reduce(build.fadd, parts)))
        return [reduce(build.fadd, own) if own else splat(0) for own in terms]

    def uniforms(self) -> tuple[Value, Value]:
        """Two in each lane, of 32 bits each, from the generator of `random.uniform`."""
        build = self.builder
        places = [
            build.bitcast(build.gep(self.control, [INTEGER(at * LANES)]), INTEGERS.as_pointer()) for at in range(4)
        ]
        a, b, third, fourth = (build.load(place, align=8) for place in places)
        c, d = build.xor(third, a), build.xor(fourth, b)
        rotated = build.or_(build.shl(d, splat_whole(45)), build.lshr(d, splat_whole(19)))
        following = build.xor(a, d), build.xor(b, c), build.xor(c, build.shl(b, splat_whole(17))), rotated
        for place, word in zip(places, following, strict=True):
            build.store(word, place, align=8)
        word = build.add(a, fourth)

        def between(bits: Value) -> Value:
            top = build.and_(bits, splat_whole((2**32 - 1) << 20))
            return build.fsub(build.bitcast(build.or_(top, splat_whole(1023 << 52)), DOUBLES), splat(1 - 2.0**-33))

        return between(build.lshr(word, splat_whole(12))), between(build.shl(word, splat_whole(20)))

    def read(self, array: Value, row: int) -> Value:
        length = self.state_length if array is self.state else self.work_length
        return self.builder.load(self.address(array, row, length), align=8)

    def write(self, array: Value, row: int, value: Value) -> None:
        length = self.state_length if array is self.state else self.work_length
        self.builder.store(value, self.address(array, row, length), align=8)
