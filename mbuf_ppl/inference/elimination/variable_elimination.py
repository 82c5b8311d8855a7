"""Variable elimination (Zhang and Poole, 1994) on one dense table, in an order that the caller gives.

Each operation multiplies in a small factor and sums some axes out. They run on every core, and in tiles where that
saves passes over memory.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from ..semirings import SCALED
from ..threads import CORES, in_parallel
from .sum_product import Loops, SumProduct, loops_of, multiply_and_sum_out, volume
from .tiling import Tiling, fits, room_for_tiles, run_tiles, tiled_outputs, tiling_of

# A smaller table is done before a second thread has started.
_WORTH_THREADS = 2**17
# An operation with no more terms than this is a single pass already.
_TERMS_A_PASS = 2


def _shared(work: Callable[[int, int], None], size: int) -> None:
    shares = CORES if size >= _WORTH_THREADS else 1
    in_parallel(lambda share: work(share, shares), range(shares))


def eliminated(
    plan: Loops, table: np.ndarray, values: np.ndarray, mode: int = SCALED, out: np.ndarray | None = None
) -> np.ndarray:
    """The result of one operation."""
    size = plan.outer.shape[1] * plan.inner.shape[1]
    out = np.empty(size) if out is None else out
    _shared(partial(multiply_and_sum_out, plan, table, values, out, mode), size)
    return out


def _passes(operations: list[SumProduct], sizes: Mapping[str, int]) -> Iterator[tuple[slice, int, Tiling | Loops]]:
    """For each pass over memory: its operations, the size of its result, and its plan. A tiling takes all that fit."""
    start = 0
    while start < len(operations):
        stop = start
        while stop < len(operations) and fits(operations[start : stop + 1], sizes):
            stop += 1
        plan: Tiling | Loops
        if stop == start or (stop == start + 1 and volume(operations[start].summed, sizes) <= _TERMS_A_PASS):
            stop, plan = start + 1, loops_of(operations[start], sizes)
        else:
            if stop < len(operations):
                between = tiled_outputs(operations[start:stop], sizes)
                operations[stop - 1] = operations[stop - 1]._replace(outputs=between)
                operations[stop] = operations[stop]._replace(inputs=between)
            plan = tiling_of(operations[start:stop], sizes)
        yield slice(start, stop), volume(operations[stop - 1].outputs, sizes), plan
        start = stop


class VariableElimination:
    """Each operation has a table, and takes what the one before it gives."""

    def __init__(
        self, operations: Sequence[SumProduct], tables: Sequence[np.ndarray], sizes: Mapping[str, int]
    ) -> None:
        self._tables = np.concatenate(tables)
        self._starts = np.cumsum([0, *map(len, tables[:-1])])
        self._passes = list(_passes(list(operations), sizes))

    def room(self) -> list[np.ndarray]:
        """Two arrays that `apply` can work in. Fresh memory costs as much as a pass over it."""
        return [np.empty(max(size for _, size, _ in self._passes)) for _ in range(2)]

    def apply(
        self, values: np.ndarray, offsets: np.ndarray | int = 0, room: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """`offsets` say where each table is entered. A result that lies in `room` may be the next call's `values`."""
        starts = self._starts + offsets
        for operations, size, plan in self._passes:
            if room:
                room.reverse()
            out = room[0][:size] if room else np.empty(size)
            if isinstance(plan, Tiling):
                values = self._tiled(plan, starts[operations], values, out)
            else:
                values = eliminated(plan, self._tables[starts[operations.start] :], values, SCALED, out)
        return values

    def _tiled(self, tiling: Tiling, starts: np.ndarray, values: np.ndarray, out: np.ndarray) -> np.ndarray:
        def work(share: int, shares: int) -> None:
            run_tiles(tiling, self._tables, starts, values, out, room_for_tiles(), share, shares)

        _shared(work, len(out) * len(starts))
        return out
