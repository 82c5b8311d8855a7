"""The innermost loops of `tiling`, on rows of `LANES` numbers.

They are spelt in vector instructions, since numba keeps sums in memory and unrolls such short loops into scalars.
Against plain numba, that makes the likelihood of a ring of 16 to 20 coupled bits about twice as fast
(`experiments/kernel_benchmark.py`).
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# The sums of four rows fit in a quarter of the registers of AVX-512. It must be a power of two.
LANES = 16

_WHOLE = ir.IntType(32)
_ROW, _PICKS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(_WHOLE, LANES)
_NUMBERS, _PLACE, _PLACES = types.float64[::1], types.uint64, types.uint64[::1]


def _unpacked(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    return [
        context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _item(builder: Any, array: Any, index: Any) -> Any:
    return builder.load(builder.gep(array.data, [index]))


def _row_at(builder: Any, array: Any, index: Any, kind: Any = _ROW) -> Any:
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


def _times(builder: Any, number: Any, row: Any) -> Any:
    single = builder.insert_element(row.type(None), number, _WHOLE(0))
    everywhere = ir.VectorType(_WHOLE, row.type.count)(None)
    return builder.fmul(builder.shuffle_vector(single, single, everywhere), row, flags=["contract"])


@intrinsic
def copy_row(typing_context: Any, out: Any, target: Any, rows: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, target, rows, source = _unpacked(context, builder, signature, arguments)
        builder.store(builder.load(_row_at(builder, rows, source), align=8), _row_at(builder, out, target), align=8)

    return types.void(_NUMBERS, _PLACE, _NUMBERS, _PLACE), generate


@intrinsic
def transpose_square(typing_context: Any, rows: Any, start: Any) -> Any:
    """Of the `LANES` rows from `start` on, in place."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows, start = _unpacked(context, builder, signature, arguments)
        places = [_row_at(builder, rows, builder.add(start, start.type(r * LANES))) for r in range(LANES)]
        square, half = [builder.load(place, align=8) for place in places], LANES // 2
        riffles = [_PICKS([k + i // 2 + i % 2 * LANES for i in range(LANES)]) for k in (0, half)]
        # Riffling the upper half of the rows with the lower moves one bit from a row's number to a lane's.
        for _ in range(half.bit_length()):
            square = [builder.shuffle_vector(square[r], square[r + half], one) for r in range(half) for one in riffles]
        for row, place in zip(square, places, strict=True):
            builder.store(row, place, align=8)

    return types.void(_NUMBERS, _PLACE), generate


def _summer(count: int) -> Any:
    """A function that writes `count` rows from `target` on, which share their sources.

    Row r is the sum over e of table[own[r] + entries[e]] times the row at source + sources[e].
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows, target, source, sources, table, own, entries = _unpacked(context, builder, signature, arguments)
        totals = [cgutils.alloca_once_value(builder, _ROW(None)) for _ in range(count)]
        starts = [_item(builder, own, target.type(r)) for r in range(count)]
        with cgutils.for_range(builder, sources.nitems) as loop:
            place = builder.add(source, _item(builder, sources, loop.index))
            values, entry = builder.load(_row_at(builder, rows, place), align=8), _item(builder, entries, loop.index)
            for total, start in zip(totals, starts, strict=True):
                product = _times(builder, _item(builder, table, builder.add(start, entry)), values)
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for r, total in enumerate(totals):
            builder.store(builder.load(total), _row_at(builder, rows, builder.add(target, target.type(r * LANES))), 8)

    @intrinsic
    def sum_rows(
        typing_context: Any, rows: Any, target: Any, source: Any, sources: Any, table: Any, own: Any, entries: Any
    ) -> Any:
        return types.void(_NUMBERS, _PLACE, _PLACE, _PLACES, _NUMBERS, _PLACES, _PLACES), generate

    return sum_rows


sum_one_row, sum_four_rows = _summer(1), _summer(4)
