"""One operation of variable elimination: a factor product and a sum-out, fused, for any layout of axes.

out[outputs] = sum over the axes that only the inputs have of table[...] * belief[inputs]
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numba import uint64

from ...kernels import kernel
from ...model.expressions import Ref
from ...model.factors import strides_of
from ..semirings import SCALED, add_log

_INNER = 512
_SHORTEST_RUN = 8


class SumProduct(NamedTuple):
    """From a belief on `inputs` to one on `outputs`, through a table with these `strides`."""

    inputs: Sequence[Ref]
    outputs: Sequence[Ref]
    strides: Mapping[Ref, int]

    @property
    def summed(self) -> list[Ref]:
        return [axis for axis in self.inputs if axis not in self.outputs]

    @property
    def added(self) -> list[Ref]:
        return self.transposed.summed

    @property
    def transposed(self) -> "SumProduct":
        return SumProduct(self.outputs, self.inputs, self.strides)


class Loops(NamedTuple):
    """An output index is an outer and an inner part; each, and each term, has an offset [belief, table].

    In a `run` the inner offsets are 0, 1, 2, ... in the belief and all 0 in the table, so the loop vectorises.
    """

    outer: np.ndarray
    inner: np.ndarray
    terms: np.ndarray
    run: bool


def volume(axes: Iterable[Ref], sizes: Mapping[str, int]) -> int:
    return math.prod(sizes[axis.name] for axis in axes)


def layout(axes: Sequence[Ref], sizes: Mapping[str, int]) -> dict[Ref, int]:
    """The stride of each axis, where the last one changes fastest."""
    return dict(zip(axes, strides_of([sizes[axis.name] for axis in axes]), strict=True))


def offsets(axes: Sequence[Ref], layouts: Sequence[Mapping[Ref, int]], sizes: Mapping[str, int]) -> np.ndarray:
    """[layout, joint value of `axes`]. An axis that a layout lacks does not move it."""
    found = np.zeros((len(layouts), 1), np.int64)
    for axis in axes:
        strides = np.array([[strides.get(axis, 0)] for strides in layouts])
        found = (found[:, :, None] + (strides * np.arange(sizes[axis.name]))[:, None]).reshape(len(layouts), -1)
    return np.ascontiguousarray(found, np.uint64)


def loops_of(operation: SumProduct, sizes: Mapping[str, int]) -> Loops:
    inputs, outputs, table_strides = operation
    belief_strides = layout(inputs, sizes)

    def tail(must_run: bool) -> tuple[int, int]:
        cut, length = len(outputs), 1
        while cut and length < _INNER:
            axis = outputs[cut - 1]
            if must_run and (axis in table_strides or belief_strides.get(axis) != length):
                break
            cut, length = cut - 1, length * sizes[axis.name]
        return cut, length

    run = tail(must_run=True)[1] >= _SHORTEST_RUN
    cut = tail(run)[0]
    groups = outputs[:cut], outputs[cut:], operation.summed
    outer, inner, terms = (offsets(axes, [belief_strides, table_strides], sizes) for axes in groups)
    return Loops(outer, inner, terms, run)


@kernel(nogil=True, fastmath={"contract"})
def multiply_and_sum_out(
    plan: Loops, table: np.ndarray, belief: np.ndarray, out: np.ndarray, mode: int, share: int, shares: int
) -> None:
    """Compute one of `shares` equal shares of the output."""
    outer, inner, terms, run = plan
    width, count = uint64(inner.shape[1]), terms.shape[1]
    for h in range(outer.shape[1] * share // shares, outer.shape[1] * (share + 1) // shares):
        at = uint64(h) * width
        if mode != SCALED:
            for i in range(width):
                total = -np.inf
                for e in range(count):
                    weight = table[outer[1, h] + inner[1, i] + terms[1, e]]
                    total = add_log(total, weight + belief[outer[0, h] + inner[0, i] + terms[0, e]], mode)
                out[at + i] = total
            continue
        # Terms go two at a time, which halves the passes over the output; an odd one is paired with nothing.
        for e in range(0, count, 2):
            f = min(e + 1, count - 1)
            x, y, twice = outer[0, h] + terms[0, e], outer[0, h] + terms[0, f], 1.0 if f > e else 0.0
            p, q = outer[1, h] + terms[1, e], outer[1, h] + terms[1, f]
            if run:
                u, v = table[p], table[q] * twice
                if e == 0:
                    for i in range(width):
                        out[at + i] = u * belief[x + i] + v * belief[y + i]
                elif u != 0 or v != 0:
                    for i in range(width):
                        out[at + i] += u * belief[x + i] + v * belief[y + i]
            elif e == 0 and f > e:
                for i in range(width):
                    b, k = inner[0, i], inner[1, i]
                    out[at + i] = table[p + k] * belief[x + b] + table[q + k] * belief[y + b]
            else:
                for i in range(width):
                    b, k = inner[0, i], inner[1, i]
                    term = table[p + k] * belief[x + b] + twice * table[q + k] * belief[y + b]
                    out[at + i] = out[at + i] + term if e else term


@kernel(nogil=True)
def accumulate(
    plan: Loops, table: np.ndarray, belief: np.ndarray, ratio: np.ndarray, mode: int, counts: np.ndarray
) -> None:
    """Add to each entry of `counts` the posterior mass that passes through that entry of the table."""
    outer, inner, terms, _ = plan
    for h in range(outer.shape[1]):
        for i in range(inner.shape[1]):
            after = ratio[h * inner.shape[1] + i]
            for e in range(terms.shape[1]):
                k, before = outer[1, h] + inner[1, i] + terms[1, e], belief[outer[0, h] + inner[0, i] + terms[0, e]]
                counts[k] += table[k] * before * after if mode == SCALED else np.exp(table[k] + before + after)
