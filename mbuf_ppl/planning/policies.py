"""The one form that a policy takes: a policy graph (Kaelbling, Littman and Cassandra, 1998).

A node has an action, and a successor for each observation. A solver's plans are such a graph, and so is a table of
actions. So is an agent that acts on a belief, whose nodes are its beliefs; that graph may be infinite.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..inference.episodes import AWAITING_RESET, shown_at_reset
from ..inference.pomdp import FlatPomdp, belief_key, joint_number, joint_values
from ..model import ImpossibleHistoryError, MbufError, Model, Value

# Anything that can be a key of a dict.
Node = Any


class PolicyGraph(ABC):
    """Actions and observations are joint numbers. If the world's reset shows something, that is the first step."""

    @abstractmethod
    def first_node(self) -> Node: ...

    @abstractmethod
    def action_at(self, node: Node) -> int: ...

    @abstractmethod
    def next_node(self, node: Node, seen: int) -> Node | None:
        """None if the policy's model rules that observation out."""

    def expected_at(self, node: Node) -> float:
        """What the agent thinks that the next step earns, or NaN if it keeps no belief."""
        return math.nan


@dataclass(frozen=True)
class OpenLoop(PolicyGraph):
    """It takes `actions` in turn whatever it sees, and then the last of them for ever."""

    actions: Sequence[int]

    def first_node(self) -> int:
        return 0

    def action_at(self, node: int) -> int:
        return self.actions[node]

    def next_node(self, node: int, seen: int) -> int:
        return min(node + 1, len(self.actions) - 1)


@dataclass(unsafe_hash=True)
class BeliefNode:
    """Beliefs that are equal but for rounding are one node. Its `action` is chosen when first asked for."""

    key: bytes
    step: int
    belief: np.ndarray = field(compare=False)
    action: int | None = field(default=None, compare=False)


class BeliefPolicy(PolicyGraph):
    """It filters in `pomdp`, and counts its steps up to `period` and then from zero again.

    If it `recovers`, an impossible observation makes it forget what it believed.
    """

    def __init__(self, pomdp: FlatPomdp, period: int, recovers: bool) -> None:
        self.pomdp, self._period = pomdp, period
        self._recovers = recovers

    @abstractmethod
    def action(self, belief: np.ndarray, step: int) -> int: ...

    def first_node(self) -> BeliefNode:
        return BeliefNode(belief_key(self.pomdp.initial), 0, self.pomdp.initial)

    def action_at(self, node: BeliefNode) -> int:
        if node.action is None:
            node.action = self.action(node.belief, node.step)
        return node.action

    def next_node(self, node: BeliefNode, seen: int) -> BeliefNode | None:
        update = self.pomdp.update_anyway if self._recovers else self.pomdp.update
        chance, belief, _ = update(node.belief, self.action_at(node), seen)
        if not chance and not self._recovers:
            return None
        return BeliefNode(belief_key(belief), (node.step + 1) % self._period, belief)


class GraphActor:
    """One episode of a policy for `model`: call `act`, then `observe`, and so on.

    `expected` has what it thought that each of its actions would earn.
    """

    def __init__(self, policy: PolicyGraph, model: Model) -> None:
        self._policy, self._model, self._node = policy, model, policy.first_node()
        self._awaits_reset, self._steps = bool(model.reset), 0
        self.expected: list[float] = []

    def act(self) -> dict[str, Value]:
        if self._awaits_reset:
            raise MbufError(AWAITING_RESET)
        self.expected.append(self._policy.expected_at(self._node))
        return joint_values(self._model.actions, self._policy.action_at(self._node))

    def observe(self, values: Mapping[str, Value]) -> None:
        shown = shown_at_reset(self._model, values) if self._awaits_reset else values
        following = self._policy.next_node(self._node, joint_number(self._model.observations, shown))
        if following is None:
            raise ImpossibleHistoryError(self._steps + 1)
        self._node, self._steps, self._awaits_reset = following, self._steps + 1, False
