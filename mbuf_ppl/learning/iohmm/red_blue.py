"""Evidence-driven state merging in the red-blue framework (Lang, Pearlmutter and Price, 1998), for a Mealy machine.

The episodes form a prefix tree. Red states are settled. A busy blue state, just beyond them, is merged with the red
one whose future agrees most with its own, and becomes red itself if every one disagrees. To allow for chance, as
ALERGIA does (Carrasco and Oncina, 1994), disagreement is a loss of likelihood above a tolerance.
"""

from typing import NamedTuple

import numpy as np

from ...kernels import kernel
from ..scoring import ROUNDING

_NONE = -1
# The columns of the tree. Row r holds the edge that first led to node r, and last that node's own first edge.
_SYMBOL, _COUNT, _TARGET, _NEXT, _FIRST = range(5)


class Symbols(NamedTuple):
    """The number of each step's joint action and of its joint observation, and whether it begins an episode."""

    inputs: np.ndarray
    outputs: np.ndarray
    first: np.ndarray


def automaton_path(
    symbols: Symbols, tolerance: float, breadth: int, most_states: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The state before and after each step, or None if more than `most_states` are needed.

    Two states are not merged if that would anywhere lose more than `tolerance` nats. The `breadth` busiest states just
    beyond the red ones compete for the next merge, and the one whose best partner leads the next by most gets it.
    """
    outputs = int(symbols.outputs.max()) + 1
    coded = symbols.inputs.astype(np.int64) * outputs + symbols.outputs
    tree = _prefix_tree(coded, symbols.first)
    if not tolerance and _has_disagreement(tree, outputs):
        return None
    if not _merge_all(tree, outputs, int(symbols.inputs.max()) + 1, tolerance + ROUNDING, breadth, most_states):
        return None
    nodes = _follow(tree, coded, symbols.first)
    # States are numbered as the log first meets them, so every episode starts in 0.
    _, where, numbers = np.unique(nodes.T.ravel(), return_index=True, return_inverse=True)
    before, after = np.argsort(np.argsort(where))[numbers].reshape(-1, 2).T
    return before, after


@kernel(nogil=True)
def _has_disagreement(tree: np.ndarray, outputs: int) -> bool:
    """Whether the same inputs from the start ever gave two outputs."""
    for edge in range(1, len(tree)):
        other = tree[edge, _NEXT]
        while other != _NONE:
            if tree[other, _SYMBOL] // outputs == tree[edge, _SYMBOL] // outputs:
                return True
            other = tree[other, _NEXT]
    return False


@kernel(inline="always")
def _edge(tree: np.ndarray, node: int, symbol: int) -> int:
    edge = tree[node, _FIRST]
    while edge != _NONE and tree[edge, _SYMBOL] != symbol:
        edge = tree[edge, _NEXT]
    return edge


@kernel(nogil=True)
def _prefix_tree(coded: np.ndarray, first: np.ndarray) -> np.ndarray:

    tree, size, node = np.full((len(coded) + 1, _FIRST + 1), _NONE, np.int64), 1, 0
    for t in range(len(coded)):
        node = 0 if first[t] else node
        edge = _edge(tree, node, coded[t])
        if edge == _NONE:
            edge, size = size, size + 1
            tree[edge, _SYMBOL], tree[edge, _COUNT], tree[edge, _TARGET] = coded[t], 0, edge
            tree[edge, _NEXT], tree[node, _FIRST] = tree[node, _FIRST], edge
        tree[edge, _COUNT] += 1
        node = tree[edge, _TARGET]
    return tree


@kernel(nogil=True)
def _follow(tree: np.ndarray, coded: np.ndarray, first: np.ndarray) -> np.ndarray:
    nodes = np.zeros((2, len(coded)), np.int64)
    for t in range(len(coded)):
        nodes[0, t] = 0 if first[t] else nodes[1, t - 1]
        nodes[1, t] = tree[_edge(tree, nodes[0, t], coded[t]), _TARGET]
    return nodes


@kernel(inline="always")
def _pooling(one: float, other: float) -> float:
    """The nats that it takes to say which of two heaps each item came from."""
    return one * np.log((one + other) / one) + other * np.log((one + other) / other) if one and other else 0.0


@kernel(nogil=True)
def _agreement(tree: np.ndarray, red: int, blue: int, outputs: int, tolerance: float, scratch: np.ndarray) -> float:
    """The evidence that two nodes answer each input alike, or minus infinity. `scratch` is left all zero."""
    edge = tree[blue, _FIRST]
    while edge != _NONE:
        match = _edge(tree, red, tree[edge, _SYMBOL])
        scratch[0, tree[edge, _SYMBOL] // outputs] += tree[edge, _COUNT]
        if match != _NONE:
            scratch[2, tree[edge, _SYMBOL] // outputs] += _pooling(tree[edge, _COUNT], tree[match, _COUNT])
        edge = tree[edge, _NEXT]
    edge = tree[red, _FIRST]
    while edge != _NONE:
        if scratch[0, tree[edge, _SYMBOL] // outputs]:
            scratch[1, tree[edge, _SYMBOL] // outputs] += tree[edge, _COUNT]
        edge = tree[edge, _NEXT]
    evidence, edge = 0.0, tree[blue, _FIRST]
    while edge != _NONE:
        given = tree[edge, _SYMBOL] // outputs
        loss = _pooling(scratch[0, given], scratch[1, given]) - scratch[2, given]
        evidence += np.sqrt(min(scratch[0, given], scratch[1, given])) - loss if loss <= tolerance else -np.inf
        scratch[0, given] = scratch[1, given] = scratch[2, given] = 0
        edge = tree[edge, _NEXT]
    return evidence


@kernel(inline="always")
def _write(tree: np.ndarray, log: np.ndarray, used: int, row: int, field: int, value: int) -> int:
    log[used, 0], log[used, 1], log[used, 2] = row, field, tree[row, field]
    tree[row, field] = value
    return used + 1


@kernel(nogil=True)
def _merge(tree: np.ndarray, entry: int, red: int, outputs: int, tolerance: float, room: tuple, keep: bool) -> float:
    """Lead the edge `entry` to `red`, and fold in what lay behind it. Returns the evidence. Undone unless `keep`."""
    log, pairs, scratch = room
    pairs[0, 0], pairs[0, 1] = red, tree[entry, _TARGET]
    used = _write(tree, log, 0, entry, _TARGET, red)
    evidence, done, queued = 0.0, 0, 1
    while done < queued and evidence > -np.inf:
        kept, folded = pairs[done, 0], pairs[done, 1]
        done += 1
        evidence += _agreement(tree, kept, folded, outputs, tolerance, scratch)
        edge = tree[folded, _FIRST]
        while edge != _NONE:
            match, following = _edge(tree, kept, tree[edge, _SYMBOL]), tree[edge, _NEXT]
            if match == _NONE:
                used = _write(tree, log, used, edge, _NEXT, tree[kept, _FIRST])
                used = _write(tree, log, used, kept, _FIRST, edge)
            else:
                used = _write(tree, log, used, match, _COUNT, tree[match, _COUNT] + tree[edge, _COUNT])
                pairs[queued, 0], pairs[queued, 1] = tree[match, _TARGET], tree[edge, _TARGET]
                queued += 1
            edge = following
    for i in range(0 if keep else used):
        tree[log[used - 1 - i, 0], log[used - 1 - i, 1]] = log[used - 1 - i, 2]
    return evidence


@kernel(nogil=True)
def _busiest_blue(tree: np.ndarray, reds: np.ndarray, is_red: np.ndarray, most: int) -> np.ndarray:
    """The edges that lead from red nodes to others, from the most travelled."""
    edges, counts, found = np.empty(len(tree), np.int64), np.empty(len(tree), np.int64), 0
    for red in reds:
        edge = tree[red, _FIRST]
        while edge != _NONE:
            if not is_red[tree[edge, _TARGET]]:
                edges[found], counts[found] = edge, -tree[edge, _COUNT]
                found += 1
            edge = tree[edge, _NEXT]
    return edges[np.argsort(counts[:found])[:most]]


@kernel(nogil=True)
def _merge_all(tree: np.ndarray, outputs: int, inputs: int, tolerance: float, breadth: int, most_states: int) -> bool:
    room = np.empty((2 * len(tree) + 1, 3), np.int64), np.empty((len(tree), 2), np.int64), np.zeros((3, inputs))
    reds, is_red, count = np.zeros(most_states, np.int64), np.zeros(len(tree), np.bool_), 1
    is_red[0] = True
    while True:
        surest, chosen, partner = -np.inf, _NONE, _NONE
        for entry in _busiest_blue(tree, reds[:count], is_red, breadth):
            best, runner_up, match = -tolerance, -tolerance, _NONE
            for red in reds[:count]:
                evidence = _merge(tree, entry, red, outputs, tolerance, room, False)
                if evidence > best:
                    best, runner_up, match = evidence, best, red
                else:
                    runner_up = max(runner_up, evidence)
            if match == _NONE or best - runner_up > surest:
                surest, chosen, partner = best - runner_up, entry, match
            if match == _NONE:
                break
        if chosen == _NONE:
            return True
        if partner != _NONE:
            _merge(tree, chosen, partner, outputs, tolerance, room, True)
        elif count == most_states:
            return False
        else:
            reds[count], is_red[tree[chosen, _TARGET]] = tree[chosen, _TARGET], True
            count += 1
