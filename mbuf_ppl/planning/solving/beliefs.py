"""A hash table of sparse beliefs, so that the solvers' kernels meet each belief once."""

from typing import NamedTuple

import numpy as np

from ...inference.pomdp import DROPPED_BITS
from ...kernels import kernel, lean_kernel
from ..reserving import reserved

# The table starts with this many slots, and doubles whenever it is half full.
_FIRST_SLOTS = 2**10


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
            scrambled(np.uint64(s) + np.uint64(1)) + np.uint64((raw[s] + (1 << DROPPED_BITS - 1)) >> DROPPED_BITS)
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
