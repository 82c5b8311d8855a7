"""AO* (Nilsson, 1980) for equation (2): exact, for a discount of finitely many weights.

The search is AO* over (belief, step) pairs. Every action starts at an upper bound and is looked into only while that
bound is the highest, so nothing that could matter is skipped. Equal beliefs share a node.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from ...kernels import kernel
from ...model import LimitError, limits
from ..reduction import (
    Arrays,
    Beliefs,
    Children,
    Reduction,
    branch_out,
    children_for,
    empty_beliefs,
    informed_backup,
    intern,
    intern_dense,
    scrambled,
)

_SOLVED, _PAUSED, _FULL = range(3)
_SLICE = 2**20
# The columns of a graph's `keys`, of its `span`, and of its `counts`.
_BELIEF, _STEP = range(2)
_FIRST, _STOP = range(2)
_NODES, _ENTRIES = range(2)


class _Graph(NamedTuple):
    """`q[node, kind]` bounds the value of that kind's best option, and is the value once `done`.

    The children of (belief, kind) are the entries `span[belief, kind, _FIRST]:span[belief, kind, _STOP]`.
    """

    keys: np.ndarray
    table: np.ndarray
    q: np.ndarray
    done: np.ndarray
    choice: np.ndarray
    span: np.ndarray
    immediate: np.ndarray
    child: np.ndarray
    chance: np.ndarray
    counts: np.ndarray


class AoStar:
    """Its bounds meet. It raises `LimitError` when it runs out of nodes or time."""

    exact = True

    def __init__(self, reduction: Reduction, weights: tuple[float, ...], most_nodes: int) -> None:
        self.kinds, self.deadline = reduction.kind_of, math.inf
        self.reduction, self.weights, d = reduction, np.array(weights), reduction.arrays
        limits.require(
            len(weights) * d.kinds * reduction.pomdp.size, limits.TRANSITIONS, "horizon times states and actions"
        )
        self._ahead = np.zeros((len(weights), d.kinds, reduction.pomdp.size))
        for k in range(len(weights) - 1, 0, -1):
            values = weights[k] * d.rewards + self._ahead[k][d.option_kinds]
            self._ahead[k - 1] = informed_backup(d, np.ascontiguousarray(values.T))
        self._children, self._noise = children_for(d), 1e-15 * sum(weights) * reduction.magnitude(len(weights))
        self.finest = len(weights) * self._noise
        self._most = 2 ** int(math.log2(max(min(most_nodes, 4 * most_nodes // d.kinds), 2**10)))
        self._clear(min(2**14, self._most))

    def _clear(self, nodes: int) -> None:
        kinds, self._room = self.reduction.arrays.kinds, nodes
        self._beliefs = empty_beliefs(nodes, min(nodes * self.reduction.pomdp.size, max(16 * nodes, 2**22)))
        self._graph = _Graph(
            np.empty((nodes, 2), np.int64),
            np.zeros(2 * nodes, np.int32),
            np.empty((nodes, kinds)),
            np.zeros((nodes, kinds), bool),
            np.empty(nodes, np.int32),
            np.zeros((nodes, kinds, 2), np.int32),
            np.empty((nodes, kinds)),
            np.empty(4 * nodes, np.int32),
            np.empty(4 * nodes),
            np.zeros(2, np.int64),
        )

    @property
    def nodes(self) -> int:
        return int(self._graph.counts[_NODES])

    def _search(self, belief: np.ndarray, kind: int, step: int = 0) -> tuple[float, float]:
        """The value of a kind (-1 for the best), and how much of it is the first step's."""
        fresh = self.nodes == 0
        while True:
            status, root = _FULL, intern_dense(self._beliefs, belief)
            if root >= 0:
                problem = self.reduction.arrays, self.weights, self._ahead, self._noise
                work = self._beliefs, self._graph, self._children
                status, node = _search(*problem, *work, root, step, kind, _SLICE)
            if status == _SOLVED:
                kind = kind if kind >= 0 else self._graph.choice[node]
                return float(self._graph.q[node, kind]), float(self.weights[step] * self._graph.immediate[root, kind])
            if time.time() > self.deadline or (status == _FULL and fresh and self._room == self._most):
                cause = "time" if time.time() > self.deadline else f"room for {self._most:,} beliefs"
                raise LimitError(
                    f"exact planning to horizon {len(self.weights)} ran out of "
                    f"{cause}; shorten the horizon, or give a discount"
                )
            if status == _FULL:
                self._clear(min(8 * self._room, self._most))
                fresh = True

    def improve(
        self,
        belief: np.ndarray,
        precision: float,
        deadline: float = math.inf,
        work: float = math.inf,
        kind: int = -1,
        step: int = 0,
    ) -> bool:
        return True

    def bounds(self, belief: np.ndarray) -> tuple[float, float]:
        """v(h) of equation (2), for the steps to come."""
        value = self._search(belief, -1)[0]
        return value, value

    def _node_of(self, belief: int, step: int) -> int:
        return int(_node(self.reduction.arrays, self.weights, self._ahead, self._beliefs, self._graph, belief, step))

    def first_node(self, belief: np.ndarray) -> int:
        """The nodes stay valid until another belief is planned for."""
        self._search(belief, -1)
        return self._node_of(intern_dense(self._beliefs, belief), 0)

    def _belief_at(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        store, belief = self._beliefs, self._graph.keys[node, _BELIEF]
        entries = slice(store.first[belief], store.first[belief + 1])
        return store.states[entries], store.chances[entries]

    def action_at(self, node: int) -> int:
        d, (states, chances) = self.reduction.arrays, self._belief_at(node)
        rewards = np.where(d.option_kinds == self._graph.choice[node], d.rewards[:, states] @ chances, -np.inf)
        return int(self.reduction.options[rewards.argmax()])

    def next_node(self, node: int, seen: int) -> int:
        g, out = self._graph, self._children
        branch_out(self.reduction.arrays, int(g.choice[node]), *self._belief_at(node), out)
        branch = self.reduction.branch_of[self.action_at(node)][seen]
        # Only the branches that can happen have a child. One that underflowed takes its neighbour's.
        start, stop = g.span[g.keys[node, _BELIEF], g.choice[node]]
        child = g.child[min(start + np.count_nonzero(out.counts[:branch]), stop - 1)]
        return self._node_of(int(child), int(g.keys[node, _STEP]) + 1)

    def action_bounds(self, belief: np.ndarray, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """v(ha) for every action."""
        whole, first = np.transpose([self._search(belief, kind, step) for kind in range(self.reduction.arrays.kinds)])
        values = self.weights[step] * (self.reduction.rewards @ belief) + (whole - first)[self.kinds]
        return values, values


@kernel(nogil=True)
def _choose(g: _Graph, node: int, noise: float) -> None:
    """The kind with the highest bound; among equals, one that is done."""
    best = 0
    for kind in range(1, g.q.shape[1]):
        if g.q[node, kind] + noise * g.done[node, kind] > g.q[node, best] + noise * g.done[node, best]:
            best = kind
    g.choice[node] = best


@kernel(nogil=True)
def _node(d: Arrays, weights: np.ndarray, ahead: np.ndarray, store: Beliefs, g: _Graph, belief: int, step: int) -> int:
    """Find the node, or make it; -1 if there is no room."""
    slot = np.int64(scrambled(np.uint64(belief * len(weights) + step)) & np.uint64(len(g.table) - 1))
    while g.table[slot]:
        node = g.table[slot] - 1
        if g.keys[node, _BELIEF] == belief and g.keys[node, _STEP] == step:
            return node
        slot = (slot + 1) % len(g.table)
    node, start, stop = g.counts[_NODES], store.first[belief], store.first[belief + 1]
    if node == len(g.keys):
        return -1
    g.counts[_NODES], g.table[slot], g.keys[node, _BELIEF], g.keys[node, _STEP] = node + 1, node + 1, belief, step
    for kind in range(d.kinds):
        g.immediate[belief, kind] = -np.inf
    for option in range(len(d.rewards)):
        reward, kind = 0.0, d.option_kinds[option]
        for k in range(start, stop):
            reward += store.chances[k] * d.rewards[option, store.states[k]]
        g.immediate[belief, kind] = max(g.immediate[belief, kind], reward)
    for kind in range(d.kinds):
        bound = weights[step] * g.immediate[belief, kind]
        for k in range(start, stop):
            bound += store.chances[k] * ahead[step, kind, store.states[k]]
        g.q[node, kind], g.done[node, kind] = bound, step + 1 == len(weights)
    _choose(g, node, 0.0)
    return node


@kernel(nogil=True)
def _expand(d: Arrays, store: Beliefs, g: _Graph, out: Children, belief: int, kind: int) -> bool:
    start, stop, at = store.first[belief], store.first[belief + 1], g.counts[_ENTRIES]
    if at + d.width > len(g.child):
        return False
    branch_out(d, kind, store.states[start:stop], store.chances[start:stop], out)
    for b in range(d.width):
        if out.counts[b]:
            g.child[at], g.chance[at] = (
                intern(store, out.states[b, : out.counts[b]], out.weights[b], np.int64(0)),
                out.masses[b],
            )
            if g.child[at] < 0:
                return False
            at += 1
    g.span[belief, kind, _FIRST], g.span[belief, kind, _STOP], g.counts[_ENTRIES] = g.counts[_ENTRIES], at, at
    return True


@kernel(nogil=True)
def _search(
    d: Arrays,
    weights: np.ndarray,
    ahead: np.ndarray,
    noise: float,
    store: Beliefs,
    g: _Graph,
    out: Children,
    root: int,
    first: int,
    forced: int,
    visits: int,
) -> tuple[int, int]:
    """Go down the highest bounds; whenever one falls, go back up and choose again."""
    path, step = np.empty(len(weights), np.int64), first
    path[first] = _node(d, weights, ahead, store, g, root, step)
    if path[first] < 0:
        return _FULL, 0
    for _ in range(visits):
        node = path[step]
        belief, kind = g.keys[node, _BELIEF], forced if step == first and forced >= 0 else np.int64(g.choice[node])
        if g.done[node, kind]:
            if step == first:
                return _SOLVED, node
            step -= 1
            continue
        if g.span[belief, kind, _STOP] == 0 and not _expand(d, store, g, out, belief, kind):
            return _FULL, 0
        value, unsolved, likeliest = weights[step] * g.immediate[belief, kind], -1, 0.0
        for at in range(g.span[belief, kind, _FIRST], g.span[belief, kind, _STOP]):
            child = _node(d, weights, ahead, store, g, np.int64(g.child[at]), step + 1)
            if child < 0:
                return _FULL, 0
            value += g.chance[at] * g.q[child, g.choice[child]]
            if not g.done[child, g.choice[child]] and g.chance[at] > likeliest:
                unsolved, likeliest = child, g.chance[at]
        fell = value < g.q[node, kind] - noise
        g.q[node, kind], g.done[node, kind] = value, unsolved < 0
        _choose(g, node, noise)
        if fell or unsolved < 0:
            step = max(step - 1, first)
        else:
            step += 1
            path[step] = unsolved
    return _PAUSED, 0
