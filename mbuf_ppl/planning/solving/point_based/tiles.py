"""The solver's innermost loop: the values of a tile of plans at one sparse belief.

It is spelt in vector instructions, since numba keeps sums in memory and unrolls so short a loop into scalars. Against
plain numba, that makes the whole solver 1.5 times as fast on Hallway, whose beliefs are dense, and no faster on
TagAvoid (`experiments/kernel_benchmark.py`).
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# The sums of this many plans fit in four registers of AVX2.
TILE_PLANS = 32
# A weight below this would make single precision slow.
_FAINTEST = 1e-20


@intrinsic
def tile_sums(typing_context: Any, columns: Any, start: Any, states: Any, weights: Any, sums: Any) -> Any:
    """sums[i] becomes the sum over `states` of weights[s] * columns[start + s * TILE_PLANS + i]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def array(place: int) -> Any:
            return context.make_array(signature.args[place])(context, builder, arguments[place])

        def row_at(data: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(data, [offset]), row.as_pointer())

        row, whole = ir.VectorType(ir.FloatType(), TILE_PLANS), ir.IntType(64)
        columns, states, weights, sums = map(array, (0, 2, 3, 4))
        total, everywhere = cgutils.alloca_once(builder, row), ir.VectorType(ir.IntType(32), TILE_PLANS)(None)
        builder.store(row(None), total)
        with cgutils.for_range(builder, states.nitems) as loop:
            state = builder.zext(builder.load(builder.gep(states.data, [loop.index])), whole)
            weight = builder.load(builder.gep(weights.data, [state]))
            weight = builder.select(builder.fcmp_ordered(">", weight, weight.type(_FAINTEST)), weight, weight.type(0))
            single = builder.insert_element(row(None), builder.fptrunc(weight, ir.FloatType()), whole(0))
            offset = builder.add(arguments[1], builder.mul(state, whole(TILE_PLANS)))
            values = builder.load(row_at(columns.data, offset), align=4)
            product = builder.fmul(builder.shuffle_vector(single, single, everywhere), values, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), row_at(sums.data, whole(0)), align=4)

    singles, doubles, numbers = types.float32[::1], types.float64[::1], types.uint32[::1]
    return types.void(singles, types.int64, numbers, doubles, singles), generate
