"""Following a planner's policy from the start, to see what else it earns."""

import itertools
import math
import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...inference.pomdp import FlatPomdp
from ...model.matrices import ranges
from ..discounts import Discount

# A step's flows are kept whole while they are no more than this, and are sampled beyond it.
_MOST_FLOWS = 20_000
# Once this share of a geometric discount's weight remains, or time is up, each later step is taken to be like the last.
_TAIL = 1e-4


class Followable(Protocol):
    """A policy as a graph, in which a node has an action, and a successor for each observation."""

    def first_node(self, belief: np.ndarray) -> int: ...

    def action_at(self, node: int) -> int: ...

    def next_node(self, node: int, seen: int) -> int: ...


@dataclass(frozen=True)
class Earnings:
    """The discounted sum of each payoff. Unless `exact`, paths were sampled or the last steps were extrapolated."""

    totals: np.ndarray
    exact: bool


def _sampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling: some of the indices, and their new weights."""
    picks = np.searchsorted(weights.cumsum() / weights.sum(), (rng.random() + np.arange(count)) / count)
    kept, times = np.unique(np.minimum(picks, len(weights) - 1), return_counts=True)
    return kept, times / count


def followed(planner: Followable, start: np.ndarray, pomdp: FlatPomdp, discount: Discount, deadline: float) -> Earnings:
    """The policy that `planner` has found for the belief `start`, in any POMDP that shows the same."""
    rng, exact, totals = np.random.default_rng(0), True, np.zeros(len(pomdp.payoffs))
    first_edge = np.searchsorted(pomdp.chosen * pomdp.size + pomdp.sources, np.arange(pomdp.choices * pomdp.size + 1))
    room = max(_MOST_FLOWS // int(np.diff(first_edge).max()), 200)
    states = pomdp.initial.nonzero()[0]
    nodes, weights = np.full(len(states), planner.first_node(start)), pomdp.initial[states]
    remaining, last = discount.total, len(discount.weights) - 1 if discount.weights else math.inf
    for step in itertools.count():
        if len(states) > room:
            kept, weights = _sampled(weights, room, rng)
            nodes, states, exact = nodes[kept], states[kept], False
        distinct, which = np.unique(nodes, return_inverse=True)
        actions = np.array([planner.action_at(node) for node in distinct.tolist()])
        rows = actions[which] * pomdp.size + states
        earned = pomdp.rewards.reshape(len(totals), -1)[:, rows] @ weights
        totals += discount.weight(step) * earned
        remaining -= discount.weight(step)
        if step == last:
            return Earnings(totals, exact)
        if time.time() > deadline or (last == math.inf and remaining < _TAIL * discount.total):
            break
        edges, counts = ranges(first_edge[rows], first_edge[rows + 1]), first_edge[rows + 1] - first_edge[rows]
        sights, seen = np.unique(pomdp.seen[edges], return_inverse=True)
        turns, turn = np.unique(which.repeat(counts) * len(sights) + seen, return_inverse=True)
        pairs = zip(distinct[turns // len(sights)].tolist(), sights[turns % len(sights)].tolist(), strict=True)
        following = np.array([planner.next_node(node, sight) for node, sight in pairs], np.int64)
        cells, cell = np.unique(following[turn] * pomdp.size + pomdp.targets[edges], return_inverse=True)
        flows = np.bincount(cell, weights.repeat(counts) * pomdp.probabilities[edges])
        still = np.array_equal(cells, nodes * pomdp.size + states) and abs(flows - weights).max() < 1e-12
        if still and discount.weights is None:
            return Earnings(totals + earned * remaining, exact)
        (nodes, states), weights = np.divmod(cells, pomdp.size), flows
    return Earnings(totals + earned * remaining, exact=False)
