"""Loop tiling and fusion: several operations in a row, on one tile of the belief at a time, which stays in the cache.

Against one pass for each operation, that makes the likelihood of a ring of 16 to 20 coupled bits 4 to 6 times as fast
(`experiments/kernel_benchmark.py`).

Over a run of operations an axis is one of three things. It *moves* if some operation adds it or sums it out. It is
*context* if it only picks entries of a table. Otherwise it is *idle*, and the same sums are done at each of its values.
A tile has a row for each value of the moving axes, at one value of the context, and `LANES` values of the idle axes.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import uint64

from ...kernels import lean_kernel
from ...model.expressions import Ref
from .simd import LANES, copy_row, sum_four_rows, sum_one_row, transpose_square
from .sum_product import SumProduct, layout, offsets, volume

# Two tiles of this many rows take 1 MB, which is a core's own cache.
_MOST_ROWS = 2**16 // LANES
# The numbers in a line of the cache.
_LINE = 8


class Side(NamedTuple):
    """Where a tile lies in a belief: the sum of an offset for its context, one for its row, and one for its lane."""

    contexts: np.ndarray
    rows: np.ndarray
    lanes: np.ndarray


class Tiling(NamedTuple):
    """Operation k has the rows and terms between `bounds[k]` and `bounds[k + 1]`, as offsets [tile, table].

    `entries[c, k]` is the offset of context c in the table of operation k. If it `has_fours`, its rows come in fours
    that have the same sources.
    """

    before: Side
    after: Side
    entries: np.ndarray
    rows: np.ndarray
    terms: np.ndarray
    bounds: np.ndarray
    has_fours: np.ndarray


def _roles(operations: Sequence[SumProduct]) -> tuple[list[Ref], list[Ref]]:
    """The context and the idle axes."""
    staying = [axis for axis in operations[0].inputs if all(axis in operation.outputs for operation in operations)]
    context = [axis for axis in staying if any(axis in operation.strides for operation in operations)]
    return context, [axis for axis in staying if axis not in context]


def fits(operations: Sequence[SumProduct], sizes: Mapping[str, int]) -> bool:
    """Whether the tiles would be small enough, and their lanes full."""
    has_lanes = volume(_roles(operations)[1], sizes) >= LANES
    return has_lanes and all(volume(axes, sizes) <= _MOST_ROWS for axes in _row_axes(operations))


def _row_axes(operations: Sequence[SumProduct]) -> list[list[Ref]]:
    """Of a tile, at first and after each operation. New axes come last, so that rows that share sources adjoin."""
    context, idle = _roles(operations)
    found = [[axis for axis in operations[0].inputs if axis not in context and axis not in idle]]
    for operation in operations:
        found.append([axis for axis in found[-1] if axis in operation.outputs] + operation.added)
    return found


def tiled_outputs(operations: Sequence[SumProduct], sizes: Mapping[str, int]) -> list[Ref]:
    """The last operation's outputs in the order in which they are made, so that one tile is written after another."""
    context, idle = _roles(operations)
    lanes: list[Ref] = []
    while volume(lanes, sizes) < LANES:
        lanes.insert(0, idle.pop())
    return [*context, *idle, *_row_axes(operations)[-1], *lanes]


def tiling_of(operations: Sequence[SumProduct], sizes: Mapping[str, int]) -> Tiling:
    context, idle = _roles(operations)
    held = _row_axes(operations)

    def side(axes: Sequence[Ref], row_axes: list[Ref]) -> Side:
        contexts, rows, lanes = (offsets(some, [layout(axes, sizes)], sizes)[0] for some in (context, row_axes, idle))
        # The last tile is filled up by doing its last lane again.
        return Side(contexts, rows, np.pad(lanes, (0, -len(lanes) % LANES), "edge"))

    rows, terms = [], []
    for operation, (before, after) in zip(operations, pairwise(held), strict=True):
        in_tile = {axis: stride * LANES for axis, stride in layout(before, sizes).items()}
        rows.append(offsets(after, [in_tile, operation.strides], sizes))
        terms.append(offsets([axis for axis in before if axis not in after], [in_tile, operation.strides], sizes))
    counts = [(0, 0), *((some.shape[1], more.shape[1]) for some, more in zip(rows, terms, strict=True))]
    entries = offsets(context, [operation.strides for operation in operations], sizes).T.copy()
    sides = side(operations[0].inputs, held[0]), side(operations[-1].outputs, held[-1])
    has_fours = np.array([volume(operation.added, sizes) % 4 == 0 for operation in operations])
    return Tiling(*sides, entries, np.hstack(rows), np.hstack(terms), np.cumsum(counts, 0), has_fours)


def room_for_tiles() -> np.ndarray:
    """It begins at a line of the cache."""
    room = np.empty(2 * _MOST_ROWS * LANES + _LINE)
    return room[-room.ctypes.data // room.itemsize % _LINE :]


@lean_kernel
def _is_run(places: np.ndarray) -> bool:
    is_run = True
    for k in range(uint64(len(places))):
        is_run &= places[k] == places[0] + k
    return is_run


@lean_kernel
def _carry(side: Side, context: int, first_lane: int, belief: np.ndarray, tile: np.ndarray, inwards: bool) -> None:
    """Copy a tile out of a belief, or into one, which spoils the tile. Runs of lanes or of rows are copied whole."""
    lanes, start, width = side.lanes[first_lane : first_lane + LANES], side.contexts[context], uint64(LANES)
    has_run_of_lanes = _is_run(lanes)
    for first in range(0, len(side.rows), LANES):
        rows, square = side.rows[first : first + LANES], uint64(first) * width
        is_turned = not has_run_of_lanes and len(rows) == LANES and _is_run(rows)
        if is_turned and not inwards:
            transpose_square(tile, square)
        for k in range(uint64(len(rows))):
            here, there = square + k * width, start + (rows[0] + lanes[k] if is_turned else rows[k] + lanes[0])
            if (has_run_of_lanes or is_turned) and inwards:
                copy_row(tile, here, belief, there)
            elif has_run_of_lanes or is_turned:
                copy_row(belief, there, tile, here)
            elif inwards:
                for lane in range(width):
                    tile[here + lane] = belief[start + rows[k] + lanes[lane]]
            else:
                for lane in range(width):
                    belief[start + rows[k] + lanes[lane]] = tile[here + lane]
        if is_turned and inwards:
            transpose_square(tile, square)


@lean_kernel
def _eliminate_in_tile(tiling: Tiling, k: int, table: np.ndarray, room: np.ndarray, old: int, new: int) -> None:
    """Operation k, from the tile that begins at `old` to the one at `new`."""
    first_row, last_row = tiling.bounds[k, 0], tiling.bounds[k + 1, 0]
    first_term, last_term = tiling.bounds[k, 1], tiling.bounds[k + 1, 1]
    rows, own = tiling.rows[0][first_row:last_row], tiling.rows[1][first_row:last_row]
    sources, entries = tiling.terms[0][first_term:last_term], tiling.terms[1][first_term:last_term]
    if tiling.has_fours[k]:
        for row in range(uint64(0), uint64(len(rows)), uint64(4)):
            sum_four_rows(room, new + row * uint64(LANES), old + rows[row], sources, table, own[row:], entries)
    else:
        for row in range(uint64(len(rows))):
            sum_one_row(room, new + row * uint64(LANES), old + rows[row], sources, table, own[row:], entries)


@lean_kernel
def run_tiles(
    tiling: Tiling,
    tables: np.ndarray,
    starts: np.ndarray,
    belief: np.ndarray,
    out: np.ndarray,
    room: np.ndarray,
    share: int,
    shares: int,
) -> None:
    """Compute one of `shares` equal shares of the tiles. The table of operation k is `tables` from `starts[k]` on."""
    across = len(tiling.before.lanes) // LANES
    count = len(tiling.entries) * across
    for tile in range(count * share // shares, count * (share + 1) // shares):
        context, lane = tile // across, tile % across * LANES
        old, new = uint64(0), uint64(_MOST_ROWS * LANES)
        _carry(tiling.before, context, lane, belief, room[old:], np.bool_(True))
        for k in range(len(starts)):
            _eliminate_in_tile(tiling, k, tables[uint64(starts[k]) + tiling.entries[context, k] :], room, old, new)
            old, new = new, old
        _carry(tiling.after, context, lane, out, room[old:], np.bool_(False))
