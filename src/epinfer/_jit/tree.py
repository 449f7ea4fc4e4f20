"""Counts in a line of places, from which to find the owner of the nth unit, at one vector operation for each level.

The tree is an array by level and entry. A node is WIDTH entries: the running sums of its children's counts.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba.core.types import int64, none
from numba.extending import intrinsic
from numpy.typing import NDArray

from epinfer._jit.jit import inner

BITS, WIDTH = 4, 16
Tree = NDArray[np.int32]
_ENTRY = ir.IntType(32)
_NODE = ir.VectorType(_ENTRY, WIDTH)


def _node(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    tree = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.bitcast(builder.gep(tree.data, [args[1]]), _NODE.as_pointer())


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_NODE, None), builder.trunc(value, _ENTRY), _ENTRY(0))
    return builder.shuffle_vector(first, first, ir.Constant(_NODE, None))


def _count_up_to(_: Any, tree: Any, first: Any, limit: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = builder.load(_node(context, builder, signature, args), align=4)
        mask = builder.bitcast(builder.icmp_signed("<=", sums, _spread(builder, args[2])), ir.IntType(WIDTH))
        return builder.zext(builder.ctpop(mask), ir.IntType(64))

    return int64(tree, int64, int64), generate


def _add_from(_: Any, tree: Any, first: Any, child: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        node = _node(context, builder, signature, args)
        later = builder.icmp_signed(">=", ir.Constant(_NODE, list(range(WIDTH))), _spread(builder, args[2]))
        added = builder.select(later, _spread(builder, args[3]), ir.Constant(_NODE, None))
        builder.store(builder.add(builder.load(node, align=4), added), node, align=4)
        return context.get_dummy_value()

    return none(tree, int64, int64, int64), generate


if TYPE_CHECKING:

    def count_up_to(tree: Tree, first: int, limit: int) -> int:
        """How many of the WIDTH entries from `first` on are at most `limit`."""

    def add_from(tree: Tree, first: int, child: int, amount: int) -> None:
        """Add to those entries, from the one at `child` on."""

else:
    count_up_to, add_from = intrinsic(_count_up_to), intrinsic(_add_from)


def new_tree(depth: int) -> Tree:
    """With WIDTH**depth places. No node straddles two cache lines."""
    block = np.zeros(depth * WIDTH**depth + WIDTH, np.int32)
    return block[-block.ctypes.data % 64 // 4 :][: depth * WIDTH**depth].reshape(depth, -1)


@inner
def find(tree: Tree, depth: int, unit: int) -> int:
    node = 0
    for level in range(depth):
        passed = count_up_to(tree, level * tree.shape[1] + (node << BITS), unit)
        node = (node << BITS) + passed
        unit -= tree[level, np.uint64(node - (passed > 0))] * (passed > 0)
    return node


@inner
def change(tree: Tree, depth: int, place: int, amount: int) -> None:
    for level in range(depth):
        node = place >> (BITS * (depth - 1 - level))
        add_from(tree, level * tree.shape[1] + (node & -WIDTH), node & (WIDTH - 1), amount)


@inner
def empty(tree: Tree, depth: int) -> None:
    for level in range(depth):
        row = tree[level]
        for entry in range(1 << (BITS * (level + 1))):
            row[entry] = 0
