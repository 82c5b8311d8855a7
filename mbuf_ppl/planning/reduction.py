"""A POMDP with equivalent actions and observations merged, as arrays for the planners' kernels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..inference.pomdp import FlatPomdp
from ..kernels import kernel, lean_kernel
from ..model import limits
from .reserving import reserved

# Numbers that agree in their first 40 bits, about 12 digits, count as equal when beliefs and actions are merged.
_DROPPED_BITS = 12
# The table that finds a belief starts with this many slots, and doubles whenever it is half full.
_FIRST_SLOTS = 2**10


class Arrays(NamedTuple):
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


def coarse(numbers: np.ndarray) -> np.ndarray:
    return (np.ascontiguousarray(numbers).view(np.int64) + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS


def belief_key(belief: np.ndarray) -> bytes:
    return coarse(belief).tobytes()


@dataclass(frozen=True, eq=False)
class Reduction:
    """`options[i]` is the first action of option i, and `branch_of[action][observation]` a branch of its kind."""

    pomdp: FlatPomdp
    rewards: np.ndarray
    arrays: Arrays
    kind_of: np.ndarray
    options: np.ndarray
    branch_of: dict[int, dict[int, int]]

    def magnitude(self, span: float) -> float:
        """The largest reward, in size, of an option that could be best over `span` steps. Rounding errors go by it."""
        rewards = self.arrays.rewards
        assured = rewards.min(1).max()
        hopeless = rewards.max(1) < assured - span * (rewards.max() - assured)
        return float(abs(rewards[~hopeless]).max())

    def step_matrices(self) -> list[list[np.ndarray]]:
        """For each kind and each of its branches, the chance [from, to] of moving so and taking that branch."""
        d, size = self.arrays, self.pomdp.size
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
    arrays = Arrays(pointers, *edges, kind_of[first], rewards[first], len(kinds), width)
    return Reduction(pomdp, rewards, arrays, kind_of, first, branch_of)


class Children(NamedTuple):
    """Scratch space: branch b has the mass `weights[b, s]` on the states `states[b, :counts[b]]`."""

    weights: np.ndarray
    states: np.ndarray
    counts: np.ndarray
    masses: np.ndarray


def children_for(arrays: Arrays) -> Children:
    shape = arrays.width, arrays.rewards.shape[1]
    limits.require(shape[0] * shape[1], limits.TRANSITIONS, "states times observations")
    return Children(np.zeros(shape), np.zeros(shape, np.uint32), np.zeros(shape[0], np.int64), np.zeros(shape[0]))


@kernel(nogil=True)
def branch_out(d: Arrays, kind: int, states: np.ndarray, chances: np.ndarray, out: Children) -> None:
    """The normalised beliefs that follow a sparse belief, and in `out.masses` their probabilities."""
    weights, listed, counts, masses = out
    pointers, targets, branches, probabilities = d.pointers, d.targets, d.branches, d.probabilities
    for b in range(d.width):
        for k in range(counts[b]):
            weights[b, listed[b, k]] = 0.0
        counts[b], masses[b] = 0, 0.0
    for i in range(len(states)):
        row = kind * weights.shape[1] + np.int64(states[i])
        for e in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            flow, branch, target = chances[i] * probabilities[e], branches[e], targets[e]
            if flow > 1e-290:
                if weights[branch, target] == 0:
                    listed[branch, counts[branch]] = target
                    counts[branch] += 1
                weights[branch, target] += flow
    for b in range(d.width):
        for k in range(counts[b]):
            masses[b] += weights[b, listed[b, k]]
        for k in range(counts[b]):
            weights[b, listed[b, k]] /= masses[b]


@kernel(nogil=True)
def informed_backup(d: Arrays, values: np.ndarray) -> np.ndarray:
    """From upper bounds [state, option], a bound [kind, state] on what follows a step: the fast informed bound.

    It lets the next choice know the state before this step as well as the observation.
    """
    size, options = values.shape
    result, sums, last = np.zeros((d.kinds, size)), np.zeros(options), 0
    for row in range(d.kinds * size):
        last = d.pointers[row + 1] - 1
        for e in range(d.pointers[row], last + 1):
            for option in range(options):
                sums[option] += d.probabilities[e] * values[d.targets[e], option]
            if e == last or d.branches[e + 1] != d.branches[e]:
                best = -np.inf
                for option in range(options):
                    best, sums[option] = max(best, sums[option]), 0.0
                result[row // size, row % size] += best
    return result


class Beliefs(NamedTuple):
    """Distinct sparse beliefs: number n is `states[first[n]:first[n + 1]]` with `chances` beside them.

    So far `filled[0]` of them are held, and the first `slots[0]` of the `table` are in use.
    """

    first: np.ndarray
    states: np.ndarray
    chances: np.ndarray
    hashes: np.ndarray
    table: np.ndarray
    filled: np.ndarray
    slots: np.ndarray


def empty_beliefs(most: int, entries: int) -> Beliefs:
    """`most` must be a power of two."""
    lists = reserved(most + 1, np.int64), reserved(entries, np.uint32), reserved(entries)
    slots = np.array([min(_FIRST_SLOTS, 2 * most)])
    return Beliefs(*lists, reserved(most, np.uint64), reserved(2 * most, np.int32), np.zeros(1, np.int64), slots)


def forget(store: Beliefs) -> None:
    store.filled[0] = 0
    store.table[: store.slots[0]] = 0


@kernel(nogil=True)
def scrambled(x: int) -> int:
    mixed = np.uint64(x)
    for multiplier in (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(29))) * multiplier
    return mixed ^ (mixed >> np.uint64(32))  # type: ignore[return-value]


@lean_kernel
def _double_slots(store: Beliefs) -> None:
    store.slots[0] *= 2
    for place in range(store.slots[0]):
        store.table[place] = 0
    for n in range(store.filled[0]):
        slot = np.int64(store.hashes[n] & np.uint64(store.slots[0] - 1))
        while store.table[slot]:
            slot = (slot + 1) % store.slots[0]
        store.table[slot] = n + 1


@kernel(nogil=True)
def intern(store: Beliefs, states: np.ndarray, weights: np.ndarray, group: int) -> int:
    """The number of the belief that has `weights[s]` on each of `states`; -1 if it is new and there is no room.

    Beliefs of different groups are never the same.
    """
    raw, code = weights.view(np.int64), scrambled(np.uint64(group))
    for s in states:
        code += scrambled(
            scrambled(np.uint64(s) + np.uint64(1)) + np.uint64((raw[s] + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS)
        )
    slot = np.int64(code & np.uint64(store.slots[0] - 1))
    while store.table[slot]:
        n = store.table[slot] - 1
        same = store.hashes[n] == code and store.first[n + 1] - store.first[n] == len(states)
        for k in range(store.first[n], store.first[n + 1] if same else 0):
            same = same and abs(store.chances[k] - weights[store.states[k]]) <= 1e-11 * store.chances[k]
        if same:
            return n
        slot = (slot + 1) % store.slots[0]
    n = store.filled[0]
    start = store.first[n]
    if n == len(store.hashes) or start + len(states) > len(store.states):
        return -1
    for k in range(len(states)):
        store.states[start + k], store.chances[start + k] = states[k], weights[states[k]]
    store.first[n + 1], store.hashes[n], store.table[slot], store.filled[0] = start + len(states), code, n + 1, n + 1
    if 2 * store.filled[0] > store.slots[0]:
        _double_slots(store)
    return n


def intern_dense(store: Beliefs, belief: np.ndarray) -> int:
    return intern(store, belief.nonzero()[0].astype(np.uint32), np.ascontiguousarray(belief, float), 0)
