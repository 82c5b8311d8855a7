"""AO* (Nilsson, 1980) for equation (2): exact, for a discount of finitely many weights.

The search is AO* over (belief, step) pairs. Every action starts at the fast informed bound and is looked into only
while its bound is the highest, so nothing that could matter is skipped. Equal beliefs share a node.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...budget import CALL, Budget
from ...inference.pomdp import belief_key
from ...kernels import kernel
from ...model import LimitError
from ..discounts import Discount
from ..policies import PolicyGraph
from ..reduction import Reduction
from .beliefs import Beliefs, empty_beliefs, intern, intern_dense, scrambled
from .initial_bounds import informed_bound
from .interface import Solver
from .layout import Children, Layout, branch_out, children_in, fan_size, layout_of

_SOLVED, _PAUSED, _FULL = range(3)
# The budget is asked after this many visits to nodes.
_SLICE = 2**18
# The work of calling the search, of a visit, and of each state of a new belief for each option and branch.
_CALL_WORK, _VISIT_WORK, _STATE_WORK = 6 * CALL, 500, 10
# The columns of a graph's `keys`, of its `span`, and of its `counts`.
_BELIEF, _STEP = range(2)
_FIRST, _STOP = range(2)
_NODES, _ENTRIES, _WORK = range(3)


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


class AoStar(Solver):
    """The exact values of equation (2). It raises `LimitError` when it runs out of nodes."""

    def __init__(self, reduction: Reduction, discount: Discount, most_nodes: int) -> None:
        self.reduction, self.kinds = reduction, reduction.kind_of
        p = self._layout = layout_of(reduction.merged, discount)
        self._informed, self._children = informed_bound(p), children_in(p)
        self._noise = 1e-15 * discount.total * reduction.magnitude(p.span)
        self.finest = p.span * self._noise
        self._most = 2 ** int(math.log2(max(min(most_nodes, 4 * most_nodes // p.kinds), 2**10)))
        self._clear(min(2**14, self._most))
        # The last belief and step at which every action was valued, and those values.
        self._asked, self._values = (b"", 0), np.empty(0)

    def _clear(self, nodes: int) -> None:
        kinds, self._room = self._layout.kinds, nodes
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
            np.zeros(3, np.int64),
        )

    def _solved(self, belief: np.ndarray, kind: int, step: int, budget: Budget) -> tuple[int, int] | None:
        """The node of a belief, and the kind (the best, for -1), once that has its value. None if the budget ends."""
        is_fresh = not self._graph.counts[_NODES]
        while True:
            status, root = _FULL, intern_dense(self._beliefs, belief)
            if root >= 0:
                problem, room = (
                    (self._layout, self._informed, self._noise),
                    (self._beliefs, self._graph, self._children),
                )
                status, node = _search(*problem, *room, root, step, kind, _SLICE)
            budget.spend(_CALL_WORK + self._graph.counts[_WORK])
            self._graph.counts[_WORK] = 0
            if status == _SOLVED:
                return node, kind if kind >= 0 else self._graph.choice[node]
            if status == _FULL and is_fresh and self._room == self._most:
                raise LimitError(
                    f"exact planning to horizon {len(self._layout.weights)} ran out of room for {self._most:,} "
                    "beliefs; shorten the horizon, or give a discount"
                )
            if budget.is_spent:
                return None
            if status == _FULL:
                self._clear(min(8 * self._room, self._most))
                is_fresh = True

    def improve(self, belief: np.ndarray, precision: float, budget: Budget, kind: int = -1, step: int = 0) -> bool:
        """It values every kind."""
        if self._asked == (asked := (belief_key(belief), step)):
            return True
        weight, futures = self._layout.weights[step], []
        for each in range(self._layout.kinds):
            if (found := self._solved(belief, each, step, budget)) is None:
                return False
            graph = self._graph
            futures.append(graph.q[found] - weight * graph.immediate[graph.keys[found[0], _BELIEF], each])
        self._asked, self._values = asked, weight * (self.reduction.rewards @ belief) + np.array(futures)[self.kinds]
        return True

    def action_bounds(self, belief: np.ndarray, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        self.improve(belief, 0.0, Budget.of(), step=step)
        return self._values, self._values

    def _best(self, belief: np.ndarray) -> tuple[int, int]:
        found = self._solved(belief, -1, 0, Budget.of())
        assert found is not None
        return found

    def bounds(self, belief: np.ndarray) -> tuple[float, float]:
        best = self._best(belief)
        return float(self._graph.q[best]), float(self._graph.q[best])

    def policy(self, belief: np.ndarray) -> PolicyGraph:
        first = self._best(belief)[0]
        return _SolutionGraph(self.reduction, self._layout, self._informed, self._beliefs, self._graph, first)


@dataclass(frozen=True, eq=False)
class _SolutionGraph(PolicyGraph):
    """The nodes that the best choices lead to."""

    reduction: Reduction
    layout: Layout
    informed: np.ndarray
    beliefs: Beliefs
    graph: _Graph
    first: int

    @cached_property
    def _children(self) -> Children:
        return children_in(self.layout)

    def first_node(self) -> int:
        return self.first

    def _belief_at(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        store, belief = self.beliefs, self.graph.keys[node, _BELIEF]
        entries = slice(store.first[belief], store.first[belief + 1])
        return store.states[entries], store.chances[entries]

    def action_at(self, node: int) -> int:
        p, (states, chances) = self.layout, self._belief_at(node)
        rewards = np.where(p.option_kinds == self.graph.choice[node], chances @ p.rewards[states], -np.inf)
        return int(self.reduction.options[rewards.argmax()])

    def next_node(self, node: int, seen: int) -> int | None:
        p, g, out = self.layout, self.graph, self._children
        (belief, step), kind = g.keys[node], int(g.choice[node])
        if (branch := self.reduction.branch_of[self.action_at(node)].get(seen)) is None:
            return None
        branch_out(p, step, kind, *self._belief_at(node), out)
        place = p.fan_branches[p.fans[kind] : p.fans[kind + 1]].tolist().index(branch)
        # Only the branches that can happen have a child. One that underflowed takes its neighbour's.
        start, stop = g.span[belief, kind]
        child = g.child[min(start + np.count_nonzero(out.counts[:place]), stop - 1)]
        return int(_node(p, self.informed, self.beliefs, g, int(child), step + 1))


@kernel(nogil=True)
def _choose(g: _Graph, node: int, noise: float) -> None:
    """The kind with the highest bound; among equals but for rounding, the first that is done, or else the first."""
    best = 0
    for kind in range(1, g.q.shape[1]):
        is_readier = g.done[node, kind] and not g.done[node, best]
        if g.q[node, kind] > g.q[node, best] + (-noise if is_readier else noise):
            best = kind
    g.choice[node] = best


@kernel(nogil=True)
def _node(p: Layout, informed: np.ndarray, store: Beliefs, g: _Graph, belief: int, step: int) -> int:
    """Find the node, or make it; -1 if there is no room."""
    slot = np.int64(scrambled(np.uint64(belief * len(p.weights) + step)) & np.uint64(len(g.table) - 1))
    while g.table[slot]:
        node = g.table[slot] - 1
        if g.keys[node, _BELIEF] == belief and g.keys[node, _STEP] == step:
            return node
        slot = (slot + 1) % len(g.table)
    node, start, stop = g.counts[_NODES], store.first[belief], store.first[belief + 1]
    if node == len(g.keys):
        return -1
    g.counts[_NODES], g.table[slot], g.keys[node, _BELIEF], g.keys[node, _STEP] = node + 1, node + 1, belief, step
    g.counts[_WORK] += _STATE_WORK * (stop - start) * len(p.option_kinds)
    is_last = step + 1 == len(p.weights)
    for kind in range(p.kinds):
        g.immediate[belief, kind], g.q[node, kind], g.done[node, kind] = -np.inf, -np.inf, is_last
    for option, kind in enumerate(p.option_kinds):
        reward, bound = 0.0, 0.0
        for k in range(start, stop):
            reward += store.chances[k] * p.rewards[store.states[k], option]
            bound += store.chances[k] * informed[step * len(p.members) + store.states[k], option]
        g.immediate[belief, kind] = max(g.immediate[belief, kind], reward)
        g.q[node, kind] = max(g.q[node, kind], p.weights[step] * reward if is_last else bound)
    _choose(g, node, 0.0)
    return node


@kernel(nogil=True)
def _expand(p: Layout, store: Beliefs, g: _Graph, out: Children, belief: int, kind: int) -> bool:
    start, stop, at = store.first[belief], store.first[belief + 1], g.counts[_ENTRIES]
    width = fan_size(p, np.int64(0), kind)
    if at + width > len(g.child):
        return False
    branch_out(p, np.int64(0), kind, store.states[start:stop], store.chances[start:stop], out)
    for b in range(width):
        g.counts[_WORK] += _STATE_WORK * (stop - start + out.counts[b])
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
    p: Layout,
    informed: np.ndarray,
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
    path, step = np.empty(len(p.weights), np.int64), first
    path[first] = _node(p, informed, store, g, root, step)
    if path[first] < 0:
        return _FULL, 0
    for _ in range(visits):
        node = path[step]
        g.counts[_WORK] += _VISIT_WORK
        belief, kind = g.keys[node, _BELIEF], forced if step == first and forced >= 0 else np.int64(g.choice[node])
        if g.done[node, kind]:
            if step == first:
                return _SOLVED, node
            step -= 1
            continue
        if g.span[belief, kind, _STOP] == 0 and not _expand(p, store, g, out, belief, kind):
            return _FULL, 0
        value, unsolved, likeliest = p.weights[step] * g.immediate[belief, kind], -1, 0.0
        for at in range(g.span[belief, kind, _FIRST], g.span[belief, kind, _STOP]):
            child = _node(p, informed, store, g, np.int64(g.child[at]), step + 1)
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
