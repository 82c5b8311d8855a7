"""The belief MDP (Astrom, 1965), listed whole, and backward induction on it.

Where the agent sees the state, or its sensors have no noise, there are about as many beliefs as states. They are listed
once, whatever the step at which they occur, and each problem on them is then one sweep back from the horizon.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...inference.pomdp import FlatPomdp
from ...kernels import kernel
from ...model import LimitError, limits
from ..discounts import Discount, steps_until
from ..policies import PolicyGraph
from ..reserving import reserved
from .beliefs import Beliefs, empty_beliefs, intern, intern_dense

# There is room for this many beliefs, or this many for each state; and for this many edges for each belief and action.
_BELIEFS, _BELIEFS_A_STATE, _EDGES_A_ROW = 2**18, 16, 2
# Listing gives up after this many flows, or this many for each of the POMDP's edges.
_FLOWS, _FLOWS_AN_EDGE = 2**24, 64
# Under a discount, backward induction leaves out this much weight, and goes back at most this many steps.
_TAIL, _MOST_STEPS = 1e-14, 10**5
# The relative error of a sum over the steps to come.
_ROUNDING = 1e-13


class Graph(NamedTuple):
    """Row `belief * choices + action` earns `rewards[row]`, and has the edges `pointers[row]:pointers[row + 1]`, in
    the order of what they show. Only the beliefs `lows[t]:highs[t]` can occur after t steps, besides those in which
    nothing is earned any more, such as that the episode is over."""

    pointers: np.ndarray
    children: np.ndarray
    seen: np.ndarray
    chances: np.ndarray
    rewards: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    choices: int


@dataclass(frozen=True, eq=False)
class Plan(PolicyGraph):
    """A best policy, and what it earns of the two payoffs. A node is a belief at a step.

    The tables have an entry for each node, at `origins[step] + belief`, if they were asked for.
    """

    graph: Graph
    totals: tuple[float, float]
    origins: np.ndarray
    actions: np.ndarray
    values: np.ndarray

    def first_node(self) -> int:
        return 0

    def _split(self, node: int) -> tuple[int, int]:
        belief, step = divmod(node, len(self.origins))
        return belief, step

    def action_at(self, node: int) -> int:
        belief, step = self._split(node)
        return int(self.actions[self.origins[step] + belief]) if belief >= self.graph.lows[step] else 0

    def _edges(self, node: int, action: int) -> slice:
        row = self._split(node)[0] * self.graph.choices + action
        return slice(self.graph.pointers[row], self.graph.pointers[row + 1])

    def successors(self, node: int, action: int) -> dict[int, int]:
        """The node after each observation that an action can lead to. Nothing follows the last step."""
        edges, steps, step = self._edges(node, action), len(self.origins), self._split(node)[1] + 1
        pairs = zip(self.graph.seen[edges].tolist(), self.graph.children[edges].tolist(), strict=True)
        return {seen: child * steps + step for seen, child in pairs} if step < steps else {}

    def next_node(self, node: int, seen: int) -> int | None:
        return self.successors(node, self.action_at(node)).get(seen)

    def loss(self, node: int, action: int, weights: np.ndarray, payoff: int) -> float:
        """How much less of a payoff is earned if this action is taken, and the plan is followed from then on."""
        (belief, step), graph, edges = self._split(node), self.graph, self._edges(node, action)
        worth = weights[step] * graph.rewards[belief * graph.choices + action, payoff]
        if step + 1 < len(weights):
            worth += graph.chances[edges] @ [self._value(child, step + 1, payoff) for child in graph.children[edges]]
        return float(self._value(belief, step, payoff) - worth)

    def _value(self, belief: int, step: int, payoff: int) -> float:
        return self.values[self.origins[step] + belief, payoff] if belief >= self.graph.lows[step] else 0.0


def _weights(discount: Discount) -> np.ndarray:
    if discount.weights:
        return np.array(discount.weights)
    factor = discount.weight(1)
    steps = steps_until(_TAIL * (1 - factor), factor)
    limits.require(steps, _MOST_STEPS, "steps of backward induction")
    return factor ** np.arange(steps)


class BeliefMdp:
    """For two `rewards` [payoff, action, state]. It raises `LimitError` if the beliefs take too many `flows`."""

    def __init__(self, pomdp: FlatPomdp, rewards: np.ndarray, discount: Discount, flows: int = _FLOWS) -> None:
        self.weights = weights = _weights(discount)
        # A tie shrinks with the weights. Not where those were cut off, since late values are then only approximate.
        heaviest = np.maximum.accumulate(weights[::-1])[::-1]
        self._tie_shares = heaviest / heaviest[0] if discount.weights else np.ones(len(weights))
        choices = pomdp.choices
        beliefs = 2 ** math.ceil(math.log2(max(_BELIEFS, _BELIEFS_A_STATE * pomdp.size)))
        beliefs = min(beliefs, 2 ** int(math.log2(limits.TRANSITIONS // choices)))
        edges = min(max(_EDGES_A_ROW * beliefs * choices, 2 * len(pomdp.chosen)), 2 * limits.TRANSITIONS)
        flows = max(flows, _FLOWS_AN_EDGE * len(pomdp.chosen))
        store = empty_beliefs(beliefs, min(flows, limits.TRANSITIONS) + pomdp.size)
        intern_dense(store, pomdp.initial)
        graph = Graph(
            reserved(beliefs * choices + 1, np.int64),
            reserved(edges, np.int32),
            reserved(edges, np.int64),
            reserved(edges),
            reserved((beliefs * choices, 2)),
            np.zeros(len(weights), np.int64),
            np.ones(len(weights), np.int64),
            choices,
        )
        moves = pomdp.first_edge, pomdp.targets, pomdp.seen, pomdp.probabilities
        if not _list(*moves, np.ascontiguousarray(rewards), store, graph, flows):
            raise LimitError("there are too many beliefs to list")
        self.graph, self.size = graph, int(store.filled[0])
        widths = graph.highs - graph.lows
        self._origins, self.nodes = widths.cumsum() - widths - graph.lows, int(widths.sum())
        limits.require(self.nodes, limits.ARRAY_ENTRIES, "beliefs times steps")
        # The edges and rows that one sweep visits.
        self.work = int((graph.pointers[graph.highs * choices] - graph.pointers[graph.lows * choices]).sum())
        self.work += self.nodes * choices

    def best(
        self,
        first: tuple[float, float],
        second: tuple[float, float] = (0.0, 0.0),
        ties: tuple[float, float] = (0.0, 0.0),
        *,
        like: Plan | None = None,
        keep: bool = False,
        keep_values: bool = False,
    ) -> Plan:
        """The best by the `first` mix of the payoffs and, among actions within its tie of that, by the `second`.

        Before the second counts, it acts `like` another plan wherever that costs it nothing.
        """
        actions = np.empty(self.nodes * keep, np.int16)
        values = np.empty((self.nodes * keep_values, 2))
        preferred = actions[:0] if like is None else like.actions
        mixes = np.array([first, second], float)
        ties_by_step = np.outer(self._tie_shares, ties)
        totals = _sweep(self.graph, self.weights, self._origins, mixes, ties_by_step, preferred, actions, values)
        return Plan(self.graph, (float(totals[0]), float(totals[1])), self._origins, actions, values)


@kernel(nogil=True)
def _list(
    first_edge: np.ndarray,
    targets: np.ndarray,
    seen: np.ndarray,
    probabilities: np.ndarray,
    rewards: np.ndarray,
    store: Beliefs,
    g: Graph,
    most_flows: int,
) -> bool:
    """Breadth first, so that beliefs are numbered by the first step at which they can occur. False if out of room."""
    size, steps = rewards.shape[2], len(g.lows)
    weights, listed = np.zeros(size), np.empty(size, np.uint32)
    room = (first_edge[size::size] - first_edge[:-1:size]).max()
    edges, flows = np.empty(room, np.int64), np.empty(room)
    count, done = 0, 0
    for step in range(steps):
        for belief in range(done, g.highs[step]):
            for action in range(g.choices):
                row, found = belief * g.choices + action, 0
                for k in range(store.first[belief], store.first[belief + 1]):
                    state = np.int64(store.states[k])
                    for payoff in range(2):
                        g.rewards[row, payoff] += store.chances[k] * rewards[payoff, action, state]
                    for edge in range(first_edge[action * size + state], first_edge[action * size + state + 1]):
                        edges[found], flows[found] = edge, store.chances[k] * probabilities[edge]
                        found += flows[found] > 0 and step + 1 < steps
                most_flows -= found
                order, at = np.argsort(seen[edges[:found]]), 0
                while at < found:
                    shown, mass, width = seen[edges[order[at]]], 0.0, 0
                    while at < found and seen[edges[order[at]]] == shown:
                        target = targets[edges[order[at]]]
                        if weights[target] == 0:
                            listed[width], width = target, width + 1
                        weights[target] += flows[order[at]]
                        mass, at = mass + flows[order[at]], at + 1
                    for target in listed[:width]:
                        weights[target] = weights[target] / mass if width > 1 else 1.0
                    child = intern(store, listed[:width], weights, np.int64(0))
                    if child < 0 or count == len(g.children) or most_flows < 0:
                        return False
                    for target in listed[:width]:
                        weights[target] = 0.0
                    g.children[count], g.seen[count], g.chances[count], count = child, shown, mass, count + 1
                g.pointers[row + 1] = count
        done = g.highs[step]
        if step + 1 < steps:
            g.highs[step + 1] = store.filled[0]
            is_steady = step > 0 and g.lows[step] == g.lows[step - 1] and g.highs[step] == g.highs[step - 1]
            g.lows[step + 1] = g.lows[step] if is_steady else _lowest_child(g, step)
    return True


@kernel(nogil=True)
def _lowest_child(g: Graph, step: int) -> int:
    """Of the beliefs at a step. One is passed over if it earns nothing and leads only to itself."""
    lowest, over = g.highs[step + 1], -1
    for child in g.children[g.pointers[g.lows[step] * g.choices] : g.pointers[g.highs[step] * g.choices]]:
        if child < lowest and child != over:
            first, stop = child * g.choices, (child + 1) * g.choices
            stays = child < g.highs[step] and (g.children[g.pointers[first] : g.pointers[stop]] == child).all()
            if stays and not g.rewards[first:stop].any():
                over = child
            else:
                lowest = child
    return lowest


@kernel(nogil=True)
def _sweep(
    g: Graph,
    weights: np.ndarray,
    origins: np.ndarray,
    mixes: np.ndarray,
    ties: np.ndarray,
    preferred: np.ndarray,
    actions: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    later, now = np.zeros((g.highs[-1], 2)), np.zeros((g.highs[-1], 2))
    worths, firsts = np.empty((g.choices, 2)), np.empty(g.choices)
    for step in range(len(weights) - 1, -1, -1):
        for belief in range(g.lows[step], g.highs[step]):
            top = 0
            for action in range(g.choices):
                row = belief * g.choices + action
                x, y = weights[step] * g.rewards[row, 0], weights[step] * g.rewards[row, 1]
                for edge in range(g.pointers[row], g.pointers[row + 1] if step + 1 < len(weights) else 0):
                    child = np.uint32(g.children[edge])
                    x, y = x + g.chances[edge] * later[child, 0], y + g.chances[edge] * later[child, 1]
                worths[action, 0], worths[action, 1], firsts[action] = x, y, mixes[0, 0] * x + mixes[0, 1] * y
                top = action if firsts[action] > firsts[top] else top
            enough = firsts[top] - ties[step, 0] - _ROUNDING * abs(firsts[top])
            chosen, most = -1, -np.inf
            for action in range(g.choices):
                second = mixes[1, 0] * worths[action, 0] + mixes[1, 1] * worths[action, 1]
                if firsts[action] >= enough and second - ties[step, 1] > most:
                    chosen, most = action, second
            node = origins[step] + belief
            if len(preferred) and firsts[preferred[node]] >= enough:
                chosen = preferred[node]
            now[belief, 0], now[belief, 1] = worths[chosen, 0], worths[chosen, 1]
            if len(actions):
                actions[node] = chosen
            if len(values):
                values[node, 0], values[node, 1] = now[belief, 0], now[belief, 1]
        later, now = now, later
    return later[0]
