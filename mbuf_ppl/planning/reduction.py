"""A view of a flat POMDP and one reward, in which equivalent actions and observations are merged."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..inference.pomdp import FlatPomdp, coarse


class MergedEdges(NamedTuple):
    """Actions of one *kind* move and inform alike. Kind g leads from state s along the edges
    `pointers[g * S + s]:pointers[g * S + s + 1]`, each into one of `width` branches.

    An *option* is a kind together with a reward [state].
    """

    pointers: np.ndarray
    targets: np.ndarray
    branches: np.ndarray
    probabilities: np.ndarray
    option_kinds: np.ndarray
    rewards: np.ndarray
    kinds: int
    width: int


@dataclass(frozen=True, eq=False)
class Reduction:
    """`options[i]` is the first action of option i, and `branch_of[action][observation]` a branch of its kind."""

    pomdp: FlatPomdp
    rewards: np.ndarray
    merged: MergedEdges
    kind_of: np.ndarray
    options: np.ndarray
    branch_of: dict[int, dict[int, int]]

    def magnitude(self, span: float) -> float:
        """The largest reward, in size, of an option that could be best over `span` steps. Rounding errors go by it."""
        rewards = self.merged.rewards
        assured = rewards.min(1).max()
        hopeless = rewards.max(1) < assured - span * (rewards.max() - assured)
        return float(abs(rewards[~hopeless]).max())

    def step_matrices(self) -> list[list[np.ndarray]]:
        """For each kind and each of its branches, the chance [from, to] of moving so and taking that branch."""
        d, size = self.merged, self.pomdp.size
        kinds, sources = np.divmod(np.arange(d.kinds * size).repeat(np.diff(d.pointers)), size)
        table = np.zeros((d.kinds, d.width, size, size))
        table[kinds, d.branches, sources, d.targets] = d.probabilities
        return [[matrix for matrix in of_kind if matrix.any()] for of_kind in table]


def _channels(pomdp: FlatPomdp, action: int) -> tuple[list[tuple[bytes, np.ndarray, np.ndarray]], dict[int, int]]:
    """An action's branches in a canonical order, as (key, source * S + target, probabilities).

    Observations that lead to the same belief from every belief, their matrices being proportional, share a branch.
    """
    edges = pomdp.edges(action)
    seen, pairs = pomdp.seen[edges], pomdp.sources[edges] * pomdp.size + pomdp.targets[edges]
    order = np.lexsort((pairs, seen))
    seen, pairs = seen[order], pairs[order]
    first = np.flatnonzero(np.diff(seen, prepend=-1) | np.diff(pairs, prepend=-1))
    seen, pairs, chances = seen[first], pairs[first], np.add.reduceat(pomdp.probabilities[edges][order], first)
    cuts = np.flatnonzero(np.diff(seen)) + 1
    merged: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
    keys = {}
    for observation, where, chance in zip(
        seen[np.append(0, cuts)].tolist(), np.split(pairs, cuts), np.split(chances, cuts), strict=True
    ):
        keys[observation] = key = where.tobytes() + coarse(chance / chance.sum()).tobytes()
        merged[key] = where, chance + merged[key][1] if key in merged else chance
    position = {key: i for i, key in enumerate(sorted(merged))}
    return [(key, *merged[key]) for key in position], {observation: position[key] for observation, key in keys.items()}


def reduction_of(pomdp: FlatPomdp, rewards: np.ndarray, allowed: np.ndarray | None = None) -> Reduction:
    """`rewards` is [action, state]. Only the actions marked in `allowed` become options."""
    kinds: dict[tuple, int] = {}
    options: dict[tuple[int, bytes], int] = {}
    kind_of, branch_of, parts, size = np.full(pomdp.choices, -1), {}, [], pomdp.size
    for action in range(pomdp.choices) if allowed is None else allowed.nonzero()[0].tolist():
        channels, branch_of[action] = _channels(pomdp, action)
        signature = tuple((key, coarse(chances.sum(keepdims=True)).item()) for key, _, chances in channels)
        if signature not in kinds:
            parts += [
                (pairs + len(kinds) * size**2, np.full(len(pairs), b), p) for b, (_, pairs, p) in enumerate(channels)
            ]
        kind_of[action] = kinds.setdefault(signature, len(kinds))
        options.setdefault((kind_of[action], rewards[action].tobytes()), action)
    cells, branches, chances = map(np.concatenate, zip(*parts, strict=True))
    order, first, width = (
        np.argsort(cells // size, kind="stable"),
        np.array(list(options.values())),
        int(branches.max()) + 1,
    )
    pointers = np.searchsorted(cells[order] // size, np.arange(len(kinds) * size + 1))
    edges = (cells[order] % size).astype(np.uint32), branches[order].astype(np.uint32), chances[order]
    view = MergedEdges(pointers, *edges, kind_of[first], rewards[first], len(kinds), width)
    return Reduction(pomdp, rewards, view, kind_of, first, branch_of)
