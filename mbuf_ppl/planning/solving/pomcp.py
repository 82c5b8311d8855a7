"""POMCP (Silver and Veness, 2010): Monte Carlo tree search over the compiled simulator.

Its values are estimates, and it proves nothing.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...inference.packed_network import Network, age, draw, integers, pack, slots_of
from ...inference.threads import in_parallel
from ...kernels import kernel
from ...model import MbufError, Model, limits
from ...model.evaluation import summands
from ...model.expressions import Expr, Ref
from ...model.factors import digits_of, strides_of
from ..discounts import Discount
from .beliefs import scrambled
from .factored.problems import term_of

_TREES = 2
_NEGLIGIBLE_WEIGHT = 0.01
_DEEPEST = 200


class _Reward(NamedTuple):
    """A sum of terms. Term k is the entry of `values` at `first_row[k]` plus its parents' slots times their strides."""

    first_parent: np.ndarray
    parent_slot: np.ndarray
    parent_stride: np.ndarray
    first_row: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class SearchEstimate:
    """For each joint action: the mean return of the simulations that began with it, its standard error, and their
    number. The mean includes the exploring that the search did further down, so it tends to be below v(ha)."""

    values: np.ndarray
    standard_errors: np.ndarray
    visits: np.ndarray


class TreeSearch:
    """`utility` may look back one step. A geometric discount is cut off where its weight falls below 0.01."""

    def __init__(self, model: Model, utility: Expr, discount: Discount) -> None:
        slots, sizes = slots_of(model), [action.size for action in model.actions]
        limits.require(math.prod(sizes), limits.JOINT_ACTIONS, "joint actions")
        self._rules, self._seen = (
            pack(list(model.factors.values()), slots),
            integers(slots[Ref(o.name)] for o in model.observations),
        )
        self._actions = np.ascontiguousarray(digits_of(np.arange(math.prod(sizes)), sizes).T, np.int32)
        endless = [w for k in range(_DEEPEST) if (w := discount.weight(k)) >= _NEGLIGIBLE_WEIGHT]
        self._weights = np.array(discount.weights or endless, float)
        terms = [term_of(model, term, scale) for scale, term in summands(utility)]
        self._reward = _Reward(
            np.cumsum([0] + [len(term.axes) for term in terms]),
            integers(slots[axis] for term in terms for axis in term.axes),
            integers(stride for term in terms for stride in strides_of(term.table.shape)),
            np.cumsum([0] + [term.table.size for term in terms]),
            np.concatenate([term.table.ravel() for term in terms]),
        )

    def search(self, particles: np.ndarray, simulations: int, rng: np.random.Generator) -> SearchEstimate:
        """Two independent trees share the simulations, each starting from a particle drawn at random."""
        if simulations < 1:
            raise MbufError("the number of simulations must be at least 1")
        each = max(-(-simulations // _TREES), len(self._actions))
        limits.require(each * len(self._actions), limits.ARRAY_ENTRIES // 8, "simulations times actions")
        problem = self._rules, self._reward, self._seen, self._actions, self._weights, particles, each
        visits, sums, squares = sum(in_parallel(lambda own: _search(*problem, own), rng.spawn(_TREES)))  # type: ignore[misc]
        variances = np.maximum(squares - sums**2 / visits, 0) / (visits - 1)
        return SearchEstimate(sums / visits, np.sqrt(variances / visits), visits.astype(int))


@kernel(nogil=True)
def _search(
    rules: Network,
    reward: _Reward,
    seen: np.ndarray,
    actions: np.ndarray,
    weights: np.ndarray,
    particles: np.ndarray,
    simulations: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """A node is found by the hash of its history. Each simulation adds one, and goes on at random below it."""
    choices, depth, room = len(actions), len(weights), 4
    while room < 2 * simulations + 2:
        room *= 2
    keys, nodes = np.zeros(room, np.uint64), np.zeros(room, np.int64)
    visits, sums, totals = (
        np.zeros((simulations + 1, choices)),
        np.zeros((simulations + 1, choices)),
        np.zeros(simulations + 1),
    )
    trail, earned, slots = np.zeros((depth, 2), np.int64), np.zeros(depth), np.zeros(particles.shape[1], np.int32)
    result, lowest, highest, count = np.zeros((3, choices)), np.full(depth, np.inf), np.full(depth, -np.inf), 1
    for _ in range(simulations):
        start = int(rng.random() * len(particles))
        for i in range(len(slots)):
            slots[i] = particles[start, i]
        node, key, inside, grown = 0, np.uint64(1), 0, False
        for step in range(depth):
            action = int(rng.random() * choices)
            if node >= 0:
                best, offset = -np.inf, action
                reach = (
                    0.8 * (highest[step] - lowest[step] + 1e-9) * np.sqrt(np.log(totals[node] + 1))
                    if totals[node]
                    else 0.0
                )
                for k in range(choices):
                    a = (k + offset) % choices
                    score = (
                        sums[node, a] / visits[node, a] + reach / np.sqrt(visits[node, a])
                        if visits[node, a]
                        else np.inf
                    )
                    if score > best:
                        best, action = score, a
                trail[step, 0], trail[step, 1], inside = node, action, step + 1
            age(slots)
            for i in range(actions.shape[1]):
                slots[2 * i] = actions[action, i]
            draw(rules, slots, rng)
            earned[step] = 0.0
            for term in range(len(reward.first_row) - 1):
                row = reward.first_row[term]
                for k in range(reward.first_parent[term], reward.first_parent[term + 1]):
                    row += slots[reward.parent_slot[k]] * reward.parent_stride[k]
                earned[step] += weights[step] * reward.values[row]
            if node >= 0 and not grown:
                key = scrambled(key + np.uint64(action + 1))
                for slot in seen:
                    key = scrambled(key + np.uint64(slots[slot] + 1))
                at = np.int64(key & np.uint64(room - 1))
                while nodes[at] and keys[at] != key:
                    at = (at + 1) % room
                if not nodes[at]:
                    keys[at], nodes[at], count, grown = key, count, count + 1, True
                node = nodes[at]
            else:
                node = -1
        total = 0.0
        for step in range(depth - 1, -1, -1):
            total += earned[step]
            lowest[step], highest[step] = min(lowest[step], total), max(highest[step], total)
            if step < inside:
                node, action = trail[step, 0], trail[step, 1]
                visits[node, action], sums[node, action], totals[node] = (
                    visits[node, action] + 1,
                    sums[node, action] + total,
                    totals[node] + 1,
                )
        for power in range(3):
            result[power, trail[0, 1]] += total**power
    return result
