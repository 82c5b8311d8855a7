"""The flat POMDP: numbered states, actions and observations, and a sparse list of the edges between them.

It is the one type that planners take. Their kernels get views of it, in `planning/reduction.py` and
`planning/solving/layout.py`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..model import MbufError, Value, Variable
from ..model.factors import strides_of
from ..model.matrices import ranges

# Numbers that agree in their first 40 bits, about 12 digits, count as equal when beliefs and actions are merged.
DROPPED_BITS = 12


def coarse(numbers: np.ndarray) -> np.ndarray:
    return (np.ascontiguousarray(numbers).view(np.int64) + (1 << DROPPED_BITS - 1)) >> DROPPED_BITS


def belief_key(belief: np.ndarray) -> bytes:
    return coarse(belief).tobytes()


def joint_indices(variables: Sequence[Variable], number: int) -> list[int]:
    """The digits of a mixed-radix number, of which the last variable's changes fastest."""
    indices = []
    for variable in reversed(variables):
        number, index = divmod(number, variable.size)
        indices.append(index)
    return indices[::-1]


def number_of(variables: Sequence[Variable], indices: Sequence[int]) -> int:
    number = 0
    for variable, index in zip(variables, indices, strict=True):
        number = number * variable.size + int(index)
    return number


def joint_values(variables: Sequence[Variable], number: int) -> dict[str, Value]:
    return {v.name: v.values[index] for v, index in zip(variables, joint_indices(variables, number), strict=True)}


def joint_number(variables: Sequence[Variable], values: Mapping[str, object]) -> int:
    number = 0
    for variable in variables:
        if variable.name not in values:
            raise MbufError(f"{variable.name} has no value")
        number = number * variable.size + variable.index(values[variable.name])
    return number


@dataclass(frozen=True, eq=False)
class FlatPomdp:
    """Edge e leads, under `chosen[e]`, from `sources[e]` to `targets[e]` and shows `seen[e]`. Edges are sorted by
    action and source. `payoffs[k, e]` is the mean of the k-th expression on that edge."""

    actions: tuple[Variable, ...]
    observations: tuple[Variable, ...]
    initial: np.ndarray
    chosen: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    seen: np.ndarray
    probabilities: np.ndarray
    payoffs: np.ndarray

    @property
    def size(self) -> int:
        return len(self.initial)

    @cached_property
    def choices(self) -> int:
        return math.prod(action.size for action in self.actions)

    @cached_property
    def _action_edges(self) -> list[int]:
        return np.searchsorted(self.chosen, np.arange(self.choices + 1)).tolist()

    def edges(self, action: int) -> slice:
        return slice(self._action_edges[action], self._action_edges[action + 1])

    @property
    def rows(self) -> np.ndarray:
        """For each edge, `action * size + source`."""
        return self.chosen * self.size + self.sources

    @cached_property
    def first_edge(self) -> np.ndarray:
        """Row r has the edges `first_edge[r]:first_edge[r + 1]`."""
        return np.append(0, np.bincount(self.rows, minlength=self.choices * self.size).cumsum())

    @cached_property
    def moves(self) -> Any:
        """The sparse matrix [row, target] of the chances of moving."""
        from scipy.sparse import csr_array

        return csr_array((self.probabilities, (self.rows, self.targets)), (self.choices * self.size, self.size))

    def ahead(self, values: np.ndarray) -> np.ndarray:
        """The mean of `values` [state] after a step, as [action, state]."""
        return (self.moves @ values).reshape(self.choices, self.size)

    def mean_of(self, payoff: np.ndarray) -> np.ndarray:
        """The mean of `payoff` [edge] over a step, as [action, state]."""
        means = np.bincount(self.rows, payoff * self.probabilities, self.choices * self.size)
        return means.reshape(self.choices, self.size)

    @cached_property
    def rewards(self) -> np.ndarray:
        """The mean of each expression over the next step, as [expression, action, state]."""
        return np.array([self.mean_of(payoff) for payoff in self.payoffs]).reshape(-1, self.choices, self.size)

    def is_numbered_like(self, other: "FlatPomdp") -> bool:
        """Whether a policy for the one can be followed in the other."""
        return (self.actions, self.observations) == (other.actions, other.observations)

    def _flows(self, belief: np.ndarray, action: int) -> tuple[slice, np.ndarray]:
        edges = self.edges(action)
        return edges, belief[self.sources[edges]] * self.probabilities[edges]

    def predict(self, belief: np.ndarray, action: int) -> tuple[np.ndarray, np.ndarray]:
        """The observations that may follow, and the probability of each."""
        edges, flows = self._flows(belief, action)
        seen, which = np.unique(self.seen[edges][flows > 0], return_inverse=True)
        return seen, np.bincount(which, flows[flows > 0])

    def update(self, belief: np.ndarray, action: int, seen: int) -> tuple[float, np.ndarray, np.ndarray]:
        """The probability of an observation; and given it, the belief and the mean of each expression."""
        edges, flows = self._flows(belief, action)
        flows *= self.seen[edges] == seen
        chance = float(flows.sum())
        flows /= chance or 1
        return chance, np.bincount(self.targets[edges], flows, self.size), self.payoffs[:, edges] @ flows

    def update_anyway(self, belief: np.ndarray, action: int, seen: int) -> tuple[float, np.ndarray, np.ndarray]:
        """`update`, which forgets the belief if that makes the observation impossible."""
        found = self.update(belief, action, seen)
        if found[0]:
            return found
        blank = np.full(self.size, 1 / self.size)
        found = self.update(blank, action, seen)
        return found if found[0] else (0.0, blank, self.rewards[:, action] @ blank)

    def successors(self, belief: np.ndarray, action: int) -> Iterator[tuple[int, float, np.ndarray]]:
        """Each possible observation, likeliest first, with its probability and the belief after it."""
        seen, chances = self.predict(belief, action)
        for observation in seen[np.argsort(-chances, kind="stable")].tolist():
            yield observation, *self.update(belief, action, observation)[:2]

    def with_edges(self, kept: np.ndarray, **changes: np.ndarray) -> "FlatPomdp":
        columns = {
            name: getattr(self, name)[..., kept]
            for name in ("chosen", "sources", "targets", "seen", "probabilities", "payoffs")
        }
        return replace(self, **columns | changes)

    def reachable(self, actions: np.ndarray | None = None) -> np.ndarray:
        """Which states can occur, if only the actions marked in `actions` are taken."""
        edges = slice(None) if actions is None else actions[self.chosen]
        sources, targets = np.divmod(distinct(self.sources[edges] * self.size + self.targets[edges]), self.size)
        first, reached = np.searchsorted(sources, np.arange(self.size + 1)), self.initial > 0
        frontier = reached.nonzero()[0]
        while len(frontier):
            found = distinct(targets[ranges(first[frontier], first[frontier + 1])])
            frontier = found[~reached[found]]
            reached[frontier] = True
        return reached

    def trimmed(self) -> "FlatPomdp":
        """Without the states that cannot occur."""
        reached = self.reachable()
        if reached.all():
            return self
        number, kept = reached.cumsum() - 1, reached[self.sources]
        return self.with_edges(
            kept, initial=self.initial[reached], sources=number[self.sources[kept]], targets=number[self.targets[kept]]
        )


def distinct(numbers: np.ndarray) -> np.ndarray:
    """In order. Sorting is many times quicker than the hash table of `np.unique`."""
    numbers = np.sort(numbers)
    return numbers[np.diff(numbers, prepend=-1) > 0]


def place_values(variables: Sequence[Variable]) -> dict[str, int]:
    return dict(zip((v.name for v in variables), strides_of([v.size for v in variables]), strict=True))


def mixture(pomdps: Sequence[FlatPomdp], weights: np.ndarray) -> FlatPomdp:
    """Equation (1): one of `pomdps` is the real one, each with its weight. Their states lie end to end."""
    offsets = np.cumsum([0, *(pomdp.size for pomdp in pomdps)])

    def stacked(name: str, shifted: bool = False) -> np.ndarray:
        return np.concatenate(
            [getattr(p, name) + offset * shifted for p, offset in zip(pomdps, offsets, strict=False)], -1
        )

    initial = np.concatenate([p.initial * weight for p, weight in zip(pomdps, weights / weights.sum(), strict=True)])
    columns = stacked("chosen"), stacked("sources", True), stacked("targets", True), stacked("seen")
    whole = FlatPomdp(
        pomdps[0].actions, pomdps[0].observations, initial, *columns, stacked("probabilities"), stacked("payoffs")
    )
    return whole.with_edges(np.argsort(whole.chosen, kind="stable"))
