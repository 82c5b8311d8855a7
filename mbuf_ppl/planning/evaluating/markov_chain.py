"""Evaluating a policy graph: exactly while the beliefs are few, and otherwise by a sample.

A policy graph in a flat POMDP makes a Markov chain on pairs of a node and a state (Hansen, 1998). While few pairs can
occur, their chances are carried forward exactly. From there on episodes are sampled, and the result has an
interval.
"""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...budget import CALL, Budget
from ...inference.pomdp import FlatPomdp
from ...model import MbufError
from ...model.matrices import ranges
from ..discounts import Discount, lead_of
from ..policies import Node, PolicyGraph
from .results import EXACT_TAIL, FEWEST_EPISODES, SAMPLED_TAIL, Batch, Evaluation, sampled, sampling_error, step_shares

# The exact sum gives up at a step with more new nodes or more edges than these.
_MOST_NODES, _MOST_EDGES = 2**12, 2**21
# It also does after this share of the budget, unless its step is no dearer than a sample's: one with so many edges.
_EXACT_SHARE, _CHEAP_EDGES = 0.5, 20_000
# Under a discount the chain has settled once its chances, and what they earn, move less than this in a step.
_SETTLED = 1e-12
# A sample has at most this many episodes, which are run side by side.
_MOST_EPISODES = 4000
# Where time runs out, later steps are taken to be like the mean of this many, which any cycle of up to six divides.
_TYPICAL_STEPS = 60
# A sample forgets the nodes that it has left behind once they are this many.
_REMEMBERED_NODES = 2**14
# The work of a step in Python, and of finding a node; of sorting an edge into its node, and of moving along it.
_STEP_WORK, _NODE_WORK, _SORTING_WORK, _MOVING_WORK = 30 * CALL, 5 * CALL, 200, 10


def evaluate(policy: PolicyGraph, pomdp: FlatPomdp, discount: Discount, budget: Budget, seed: int = 0) -> Evaluation:
    """Of the payoffs of `pomdp`, which need not be the one that the policy was made for, but must show the same.

    It follows every step that counts, however short the budget, and sets the size of a sample by what time is left.
    """
    chain = _Chain(policy, pomdp, discount, budget, FEWEST_EPISODES)
    return chain.summed(budget.share(_EXACT_SHARE)) or sampled(chain.rest(seed), _MOST_EPISODES, budget, chain.unseen)


def evaluate_in_time(policy: PolicyGraph, pomdp: FlatPomdp, discount: Discount, budget: Budget) -> Evaluation:
    """`evaluate` for a policy whose nodes are cheap. Its sample is of the largest size, but it stops when time does."""
    chain = _Chain(policy, pomdp, discount, budget, _MOST_EPISODES, may_extrapolate=True)
    if found := chain.summed(budget.share(_EXACT_SHARE)):
        return found
    total, means = chain.rest(seed=0)(0, _MOST_EPISODES)
    return Evaluation(total / _MOST_EPISODES, means.mean(0), sampling_error(means), is_extrapolated=budget.is_spent)


def evaluate_exactly(policy: PolicyGraph, pomdp: FlatPomdp, discount: Discount, budget: Budget) -> Evaluation | None:
    """None where `evaluate` would sample."""
    return _Chain(policy, pomdp, discount, budget, FEWEST_EPISODES).summed(budget)


def _typical(latest: Sequence[np.ndarray], taken: int) -> np.ndarray:
    """The mean of the `latest` steps, but of no more than the later half of all that were `taken`."""
    return np.mean(list(latest)[-min(_TYPICAL_STEPS, (taken + 1) // 2) :], 0)


class _Step(NamedTuple):
    """From some pairs: what each earns [payoff, pair], and edges from pair to pair among those `following`."""

    earned: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    chances: np.ndarray
    following: bytes


class _Chain:
    """Nodes are numbered as they are met, and a pair is `node * size + state`. No sample is below `fewest`."""

    def __init__(
        self,
        policy: PolicyGraph,
        pomdp: FlatPomdp,
        discount: Discount,
        budget: Budget,
        fewest: int,
        may_extrapolate: bool = False,
    ) -> None:
        self._policy, self._pomdp, self._discount, self._budget = policy, pomdp, discount, budget
        self._fewest, self._may_extrapolate = fewest, may_extrapolate
        self._rewards = pomdp.rewards.reshape(len(pomdp.payoffs), pomdp.choices * pomdp.size)
        self._forget()
        # How far the exact sum has come: what each step earned, and the chance of each pair after those.
        states = pomdp.initial.nonzero()[0]
        self._summed: list[np.ndarray] = []
        self._pairs, self._chances = (
            (self._number(policy.first_node()) * pomdp.size + states).tobytes(),
            pomdp.initial[states],
        )

    def _split(self, pairs: bytes) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(np.frombuffer(pairs, np.int64), self._pomdp.size)

    def _forget(self) -> None:
        self._nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._following: dict[tuple[int, int], int] = {}
        self._actions: list[int] = []
        self._expected: list[float] = []

    def _number(self, node: Node) -> int:
        number = self._numbers.setdefault(node, len(self._nodes))
        if number == len(self._nodes):
            self._nodes.append(node)
            self._actions.append(self._policy.action_at(node))
            self._expected.append(self._policy.expected_at(node))
        return number

    def _earned(self, nodes: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row of the POMDP that each pair takes, and what that earns [payoff, pair]."""
        distinct, which = np.unique(nodes, return_inverse=True)
        actions = np.array([self._actions[node] for node in distinct.tolist()])
        expected = np.array([self._expected[node] for node in distinct.tolist()])
        rows = actions[which] * self._pomdp.size + states
        return rows, np.vstack([self._rewards[:, rows], expected[which]])

    def _after(self, nodes: np.ndarray, edges: np.ndarray, limit: Budget | None) -> np.ndarray | None:
        """The node that follows each of `nodes` along its edge. None if they are too many for a `limit`."""
        self._budget.spend(_STEP_WORK + _SORTING_WORK * len(edges))
        sights, seen = np.unique(self._pomdp.seen[edges], return_inverse=True)
        turns, which = np.unique(nodes * len(sights) + seen, return_inverse=True)
        pairs = list(zip((turns // len(sights)).tolist(), sights[turns % len(sights)].tolist(), strict=True))
        known = len(self._nodes)
        for node, sight in pairs:
            if (node, sight) in self._following:
                continue
            new = len(self._nodes) - known
            if limit and (new > _MOST_NODES or (new > self._fewest and limit.is_spent)):
                return None
            self._budget.spend(_NODE_WORK)
            following = self._policy.next_node(self._nodes[node], sight)
            if following is None:
                raise MbufError("the world can show what the policy's own model rules out")
            self._following[node, sight] = self._number(following)
        return np.array([self._following[pair] for pair in pairs], np.int64)[which]

    def _step_from(self, pairs: bytes, budget: Budget) -> _Step | None:
        pomdp = self._pomdp
        nodes, states = self._split(pairs)
        rows, earned = self._earned(nodes, states)
        first, stop = pomdp.first_edge[rows], pomdp.first_edge[rows + 1]
        if (stop - first).sum() > (min(_CHEAP_EDGES, _MOST_EDGES) if budget.is_spent else _MOST_EDGES):
            return None
        edges, sources = ranges(first, stop), np.arange(len(rows)).repeat(stop - first)
        if (after := self._after(nodes[sources], edges, budget)) is None:
            return None
        following, targets = np.unique(after * pomdp.size + pomdp.targets[edges], return_inverse=True)
        return _Step(earned, sources, targets, pomdp.probabilities[edges], following.tobytes())

    def _is_out_of_time(self, taken: int) -> bool:
        return self._may_extrapolate and taken > lead_of(self._discount) and self._budget.is_spent

    def _has_settled(self, step: _Step, later: np.ndarray) -> bool:
        if self._discount.weights or step.following != self._pairs:
            return False
        moved, payoffs = abs(later - self._chances), abs(step.earned[:-1])
        return bool(moved.max() < _SETTLED and (payoffs @ moved <= _SETTLED * (1 + payoffs @ later)).all())

    def summed(self, budget: Budget) -> Evaluation | None:
        """None if the pairs become too many, for a step or for the budget."""
        shares, lead, earned = step_shares(self._discount), lead_of(self._discount), self._summed
        # The same pairs come again and again in a chain that runs in a cycle.
        known, edges, has_settled, is_late = dict[bytes, _Step](), 0, False, False
        while len(earned) + 1 < lead + len(shares) and not has_settled and not is_late:
            if (step := known.get(self._pairs)) is None:
                if (step := self._step_from(self._pairs, budget)) is None:
                    return None
                known, edges = ({}, 0) if edges > _MOST_EDGES else (known, edges)
                known[self._pairs], edges = step, edges + len(step.sources)
            elif len(step.sources) > _CHEAP_EDGES and budget.is_spent:
                return None
            budget.spend(2 * CALL + _MOVING_WORK * len(step.sources))
            earned.append(step.earned @ self._chances)
            later = np.bincount(step.targets, self._chances[step.sources] * step.chances)
            has_settled, is_late = self._has_settled(step, later), self._is_out_of_time(len(earned))
            self._pairs, self._chances = step.following, later
        # Nothing follows a horizon's last step, so no policy is asked for a node there.
        earned = [*earned, self._earned(*self._split(self._pairs))[1] @ self._chances]
        missing = lead + len(shares) - len(earned)
        by_step = np.array(earned + [earned[-1] if has_settled else _typical(earned, len(earned) - lead)] * missing)[
            lead:
        ]
        is_extrapolated = not has_settled and bool(missing or self._discount.factor)
        return Evaluation(by_step.T, shares @ by_step, None, is_extrapolated)

    @property
    def unseen(self) -> np.ndarray:
        """The most by which two episodes can differ in each mean, from where the exact sum stopped."""
        left = step_shares(self._discount)[max(len(self._summed) - lead_of(self._discount), 0) :].sum()
        return left * np.append(np.ptp(self._rewards, axis=1), 0)

    def rest(self, seed: int) -> Batch:
        """Episodes that go on, side by side, from where the exact sum stopped."""
        lead, done = lead_of(self._discount), len(self._summed)
        tail = max(EXACT_TAIL, SAMPLED_TAIL * self._discount.weight(done))
        shares = np.append(np.zeros(lead), step_shares(self._discount, tail))
        numbers, states = self._split(self._pairs)
        starts, reached = [self._nodes[number] for number in numbers.tolist()], self._chances.cumsum()

        def batch(before: int, count: int) -> tuple[np.ndarray, np.ndarray]:
            rng = np.random.default_rng([seed, before])
            # Systematic resampling, which has less variance than the interval allows for.
            drawn = np.searchsorted(reached[:-1], reached[-1] * (rng.random() + np.arange(count)) / count)
            steps = self._walked([starts[pair] for pair in drawn.tolist()], states[drawn], rng)
            known = (earned[:, None].repeat(count, 1) for earned in self._summed)
            total, means = list[np.ndarray](), np.zeros((len(self._pomdp.payoffs) + 1, count))
            latest = deque[np.ndarray](maxlen=_TYPICAL_STEPS)
            for share, earned in zip(shares, itertools.chain(known, steps), strict=False):
                total.append(earned.sum(1))
                latest.append(earned)
                means += share * earned
                if len(total) > done and self._is_out_of_time(len(total)):
                    means += shares[len(total) :].sum() * _typical(latest, len(total) - lead)
                    break
            return np.transpose(total[lead:]), means.T

        return batch

    def _walked(self, present: list[Node], states: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """What each step earns [payoff, episode]. It counts with its mean over the edges, which has less variance."""
        pomdp, reached = self._pomdp, np.append(0, self._pomdp.probabilities.cumsum())
        nodes = np.array([self._number(node) for node in present])
        while True:
            rows, earned = self._earned(nodes, states)
            yield earned
            first, stop = pomdp.first_edge[rows], pomdp.first_edge[rows + 1]
            edges = np.clip(np.searchsorted(reached, rng.uniform(reached[first], reached[stop])) - 1, first, stop - 1)
            after = self._after(nodes, edges, None)
            assert after is not None
            nodes, states = after, pomdp.targets[edges]
            if len(self._nodes) > _REMEMBERED_NODES:
                present = [self._nodes[node] for node in nodes.tolist()]
                self._forget()
                nodes = np.array([self._number(node) for node in present])
