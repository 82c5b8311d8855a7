"""A transition matrix for each input, dense or sparse, and the three products that forward-backward takes with it.

Indices are unsigned, since allowing for negative ones would cost more than the arithmetic of a small model.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from ...kernels import kernel

DENSE, SPARSE, PAIRED = 0, 1, 2
_NO_INDICES = np.empty(0, np.uint32)

FAST_MATH = {"contract", "reassoc", "nsz", "nnan"}
step_kernel = kernel(lean=True, forceinline=True, error_model="numpy", fastmath=FAST_MATH)


class Transitions(NamedTuple):
    """`weights[e]` is P(target | source, input) for edge e, over `size` states.

    DENSE: `weights` is [input, source, target], flat.
    SPARSE: the edges into state s under input u are `pointers[u * size + s]` up to the next pointer, from `sources`.
    PAIRED: the same, with exactly two edges into every state. Against SPARSE, that makes the likelihood of a shift
        register 1.2 times as fast at 3 bits, and twice at 10 (`experiments/kernel_benchmark.py`).
    """

    layout: int
    size: int
    weights: np.ndarray
    pointers: np.ndarray
    sources: np.ndarray

    def edges(self, numbers: np.ndarray) -> tuple[np.ndarray, ...]:
        """The input, the source and the target of each of these edges."""
        if self.layout == DENSE:
            return np.unravel_index(numbers, (len(self.weights) // self.size**2, self.size, self.size))
        inputs, targets = np.divmod(np.searchsorted(self.pointers, numbers, side="right") - 1, self.size)
        return inputs, self.sources[numbers].astype(np.int64), targets


def dense(matrices: np.ndarray) -> Transitions:
    """From P(target | source, input) as [input, source, target]."""
    return Transitions(DENSE, matrices.shape[-1], matrices.ravel(), _NO_INDICES, _NO_INDICES)


def from_edges(
    shape: tuple[int, int], inputs: np.ndarray, sources: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> Transitions:
    """In the layout that suits these edges, which are distinct. `shape` is the number of inputs, and of states."""
    count, size = shape
    rows = inputs * size + targets
    degrees = np.bincount(rows, minlength=count * size)
    is_paired = degrees.max() <= 2
    if not is_paired and 2 * len(rows) > count * size**2:
        matrices = np.zeros((count, size, size))
        matrices[inputs, sources, targets] = weights
        return dense(matrices)
    pointers = 2 * np.arange(len(degrees) + 1) if is_paired else np.append(0, degrees.cumsum())
    places = _places(rows, pointers.copy())
    sorted_sources, sorted_weights = np.zeros(pointers[-1], np.uint32), np.zeros(pointers[-1])
    sorted_sources[places], sorted_weights[places] = sources, weights
    return Transitions(
        PAIRED if is_paired else SPARSE, size, sorted_weights, pointers.astype(np.uint32), sorted_sources
    )


@kernel(nogil=True)
def _places(rows: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A counting sort: each edge takes the next free place of its row."""
    places = np.empty_like(rows)
    for e in range(len(rows)):
        places[e] = free[rows[e]]
        free[rows[e]] += 1
    return places


@step_kernel
def in_degree(transitions: Transitions, input_: int, target: int) -> int:
    layout, size, _, pointers, _ = transitions
    row = input_ * size + target
    return size if layout == DENSE else int64(pointers[row + 1]) - int64(pointers[row])


@step_kernel
def edge_into(transitions: Transitions, input_: int, target: int, k: int) -> tuple[int, int]:
    """The number of a state's k-th incoming edge, and its source."""
    layout, size, _, pointers, sources = transitions
    if layout == DENSE:
        return (input_ * size + k) * size + target, k
    edge = int64(pointers[input_ * size + target]) + k
    return edge, int64(sources[edge])


@step_kernel
def predict(
    transitions: Transitions, input_: int, belief: np.ndarray, negligible: float, needed: np.ndarray, out: np.ndarray
) -> None:
    """out[j] = sum over i of belief[i] P(j | i, input).

    Sources whose belief is `negligible` may be left out, and so may targets at which `needed` is 0.
    """
    layout, _, weights, pointers, sources = transitions
    size, one = uint64(len(out)), uint64(1)
    row = uint64(input_) * size
    if layout == PAIRED:
        for j in range(size):
            e = uint64(2) * (row + j)
            out[j] = weights[e] * belief[sources[e]] + weights[e + one] * belief[sources[e + one]]
    elif layout == SPARSE:
        for j in range(size):
            total = out.dtype.type(0)
            if needed[j] > 0:
                for e in range(uint64(pointers[row + j]), uint64(pointers[row + j + one])):
                    total += weights[e] * belief[sources[e]]
            out[j] = total
    else:
        _add_rows(weights[row * size :], belief, negligible, out)


@step_kernel
def _add_rows(matrix: np.ndarray, belief: np.ndarray, negligible: float, out: np.ndarray) -> None:
    """out = belief @ matrix. Rows are added two at a time, which halves the passes over `out`."""
    size = uint64(len(out))
    for j in range(size):
        out[j] = 0
    waiting = size
    for i in range(size):
        if belief[i] <= negligible:
            continue
        if waiting == size:
            waiting = i
            continue
        one, other = belief[waiting], belief[i]
        for j in range(size):
            out[j] += one * matrix[waiting * size + j] + other * matrix[i * size + j]
        waiting = size
    if waiting < size:
        one = belief[waiting]
        for j in range(size):
            out[j] += one * matrix[waiting * size + j]


@step_kernel
def pull_back(
    transitions: Transitions, input_: int, message: np.ndarray, belief: np.ndarray, negligible: float, out: np.ndarray
) -> None:
    """out[i] = sum over j of P(j | i, input) message[j]. It may be 0 where `belief[i]` is `negligible`."""
    layout, _, weights, pointers, sources = transitions
    size, one = uint64(len(out)), uint64(1)
    row = uint64(input_) * size
    if layout == DENSE:
        for i in range(size):
            total = out.dtype.type(0)
            if belief[i] > negligible:
                for j in range(size):
                    total += weights[(row + i) * size + j] * message[j]
            out[i] = total
        return
    for i in range(size):
        out[i] = 0
    if layout == PAIRED:
        for j in range(size):
            e, share = uint64(2) * (row + j), message[j]
            out[sources[e]] += weights[e] * share
            out[sources[e + one]] += weights[e + one] * share
    else:
        for j in range(size):
            share = message[j]
            if share > 0:
                for e in range(uint64(pointers[row + j]), uint64(pointers[row + j + one])):
                    out[sources[e]] += weights[e] * share


@step_kernel
def add_outer(
    transitions: Transitions,
    input_: int,
    belief: np.ndarray,
    message: np.ndarray,
    scale: float,
    joint: np.ndarray,
    negligible: float,
    out: np.ndarray,
) -> None:
    """out[edge from i to j] += scale belief[i] message[j]. It may skip i where `joint[i]` is `negligible`."""
    layout, _, _, pointers, sources = transitions
    size, one = uint64(len(belief)), uint64(1)
    row = uint64(input_) * size
    if layout == DENSE:
        for i in range(size):
            if joint[i] > negligible:
                share = belief[i] * scale
                for j in range(size):
                    out[(row + i) * size + j] += share * message[j]
    else:
        for j in range(size):
            share = message[j] * scale
            if share > 0:
                for e in range(uint64(pointers[row + j]), uint64(pointers[row + j + one])):
                    out[e] += share * belief[sources[e]]
