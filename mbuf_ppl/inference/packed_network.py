"""A two-slice Bayesian network in flat arrays, for ancestral sampling and enumeration of one step in compiled code.

A step works on a vector of slots: variable i has its present value in slot 2i and its previous one in 2i + 1.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels import kernel
from ..model import Model, limits
from ..model.expressions import Ref
from ..model.factors import Factor

_ADVICE = "the model is too large to flatten"


class Network(NamedTuple):
    """Factor f fills slot `child[f]`. Its parents are the entries `first_parent[f]:first_parent[f + 1]`."""

    child: np.ndarray
    first_parent: np.ndarray
    parent_slot: np.ndarray
    parent_stride: np.ndarray
    first_row: np.ndarray
    pointers: np.ndarray
    values: np.ndarray
    probabilities: np.ndarray


class Edges(NamedTuple):
    """Row `case * sources + source` leads to `targets[pointers[row]:pointers[row + 1]]`."""

    pointers: np.ndarray
    targets: np.ndarray
    probabilities: np.ndarray


def slots_of(model: Model) -> dict[Ref, int]:
    return {Ref(name, lag): 2 * i + lag for i, name in enumerate(model.variables) for lag in (0, 1)}


def integers(items: Iterable[int]) -> np.ndarray:
    return np.fromiter(items, np.int64)


def pack(factors: Sequence[Factor], slots: Mapping[Ref, int]) -> Network:
    entries = np.cumsum([0] + [len(f.values) for f in factors])
    return Network(
        integers(slots[Ref(f.variable.name)] for f in factors),
        np.cumsum([0] + [len(f.parents) for f in factors]),
        integers(slots[parent] for f in factors for parent in f.parents),
        integers(stride for f in factors for stride in f.strides),
        np.cumsum([0] + [len(f.pointers) - 1 for f in factors]),
        np.concatenate([f.pointers[:-1] + at for f, at in zip(factors, entries, strict=False)] + [entries[-1:]]),
        np.concatenate([f.values for f in factors] + [integers([])]),
        np.concatenate([f.probabilities for f in factors] + [np.empty(0)]),
    )


@kernel(inline="always")
def row_of(network: Network, factor: int, slots: np.ndarray) -> int:
    row = network.first_row[factor]
    for k in range(network.first_parent[factor], network.first_parent[factor + 1]):
        row += slots[network.parent_slot[k]] * network.parent_stride[k]
    return row


@kernel(inline="always")
def draw_one(network: Network, factor: int, slots: np.ndarray, rng: np.random.Generator) -> None:
    row = row_of(network, factor, slots)
    entry, last = network.pointers[row], network.pointers[row + 1] - 1
    if entry < last:
        left = rng.random() - network.probabilities[entry]
        while left >= 0 and entry < last:
            entry += 1
            left -= network.probabilities[entry]
    slots[network.child[factor]] = network.values[entry]


@kernel(nogil=True)
def draw(network: Network, slots: np.ndarray, rng: np.random.Generator) -> None:
    """Fill each factor's slot at random."""
    for factor in range(len(network.child)):
        draw_one(network, factor, slots, rng)


@kernel(inline="always")
def age(slots: np.ndarray) -> None:
    """Make the present values the previous ones."""
    for i in range(0, len(slots), 2):
        slots[i + 1] = slots[i]


def enumerate_steps(
    factors: Sequence[Factor],
    slots: Mapping[Ref, int],
    given: Mapping[Ref, np.ndarray],
    sources: Mapping[Ref, int],
    targets: Mapping[str, int],
) -> Edges:
    """Every outcome of `factors`, for each case in the columns `given` and each joint value of `sources`.

    `sources` maps the digits of a source to their sizes, and `targets` maps variables to their place values in a
    target. A factor whose value is given contributes only that value; one that is neither given nor a target is
    summed out.
    """
    return Enumerator(factors, slots, given, sources, targets).every()


class Enumerator:
    """`enumerate_steps`, made ready to be asked about one set of sources after another."""

    def __init__(
        self,
        factors: Sequence[Factor],
        slots: Mapping[Ref, int],
        given: Mapping[Ref, np.ndarray],
        sources: Mapping[Ref, int],
        targets: Mapping[str, int],
    ) -> None:
        cases = np.full((len(next(iter(given.values()), [0])), max(slots.values(), default=0) + 1), -1, np.int64)
        for ref, column in given.items():
            cases[:, slots[ref]] = column
        self._cases, self._size = len(cases), math.prod(sources.values())
        self._layout = (
            pack(factors, slots),
            cases,
            integers(slots[ref] for ref in sources),
            integers(sources.values()),
            integers(targets.get(f.variable.name, -1) for f in factors),
        )

    def every(self, most: int = limits.TRANSITIONS) -> Edges:
        limits.require(self._cases * self._size, most, "pairs of a state and an input", _ADVICE)
        return self.among(np.arange(self._size), most)

    def among(self, sources: np.ndarray, most: int) -> Edges:
        """With a row for each case and each of these sources. More than `most` edges are refused."""
        rows = self._cases * len(sources)
        limits.require(rows, most, "pairs of a state and an input", _ADVICE)
        pointers, capacity = np.zeros(rows + 1, np.int64), 4 * rows
        while True:
            found, weights = np.empty(capacity, np.int64), np.empty(capacity)
            count = _enumerate(*self._layout, sources, pointers, found, weights, most)
            limits.require(count, most, "transitions (at least)", _ADVICE)
            if count <= capacity:
                return Edges(pointers, found[:count], weights[:count])
            capacity = count


@kernel(nogil=True)
def _enumerate(
    network: Network,
    cases: np.ndarray,
    source_slots: np.ndarray,
    source_sizes: np.ndarray,
    strides: np.ndarray,
    sources: np.ndarray,
    pointers: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
    most: int,
) -> int:
    """A depth-first walk over the factors. It counts every edge, and stores those for which there is room."""
    depth_count = len(strides)
    slots = np.zeros(cases.shape[1], np.int64)
    entry, stop = np.zeros(depth_count + 1, np.int64), np.zeros(depth_count + 1, np.int64)
    target, weight = np.zeros(depth_count + 1, np.int64), np.ones(depth_count + 1)
    count = 0
    for row in range(len(pointers) - 1):
        case, rest = row // len(sources), sources[row % len(sources)]
        for i in range(len(slots)):
            slots[i] = cases[case, i]
        for i in range(len(source_slots) - 1, -1, -1):
            slots[source_slots[i]] = rest % source_sizes[i]
            rest //= source_sizes[i]
        depth, entering = 0, True
        while depth >= 0 and count <= most:
            if depth == depth_count:
                if count < len(targets):
                    targets[count], probabilities[count] = target[depth], weight[depth]
                count += 1
                depth, entering = depth - 1, False
                continue
            wanted = cases[case, network.child[depth]]
            if wanted < 0 and strides[depth] < 0:
                if entering:
                    target[depth + 1], weight[depth + 1] = target[depth], weight[depth]
                depth += 1 if entering else -1
                continue
            if entering:
                at = row_of(network, depth, slots)
                entry[depth], stop[depth] = network.pointers[at], network.pointers[at + 1]
            e = entry[depth]
            while e < stop[depth] and wanted >= 0 and network.values[e] != wanted:
                e += 1
            entering = e < stop[depth]
            if entering:
                entry[depth] = e + 1
                slots[network.child[depth]] = network.values[e]
                target[depth + 1] = target[depth] + network.values[e] * max(strides[depth], 0)
                weight[depth + 1] = weight[depth] * network.probabilities[e]
            depth += 1 if entering else -1
        pointers[row + 1] = count
        if count > most:
            break
    return count
