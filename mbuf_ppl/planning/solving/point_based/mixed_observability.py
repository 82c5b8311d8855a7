"""Mixed observability (Ong, Png, Hsu and Lee, 2010): keeping apart what the agent always knows.

A rover knows its cell, though not which rocks are good. So the states fall into *classes*, here one for each cell, and
every belief lies within one. Nobody has to declare them: they follow from which states a step can leave confused.
`inference/observability.py` asks the same of a model's variables. A .pomdp file such as Tag or RockSample has only one,
so here it is asked of the joint states.
"""

import numpy as np

from ....kernels import kernel, lean_kernel
from ...reduction import MergedEdges
from ..layout import Classes

# In a smaller POMDP there is little to save, and plans are more use if each covers every state.
_FEWEST_STATES = 129
# A start that spans several classes gets one of its own if that keeps the others this many times smaller.
_WORTH_A_START = 4
# A branch that leads to no more classes than this shows where the agent is, and they are made one.
_FEW_CLASSES = 3


def classes_of(d: MergedEdges, initial: np.ndarray, anywhere: bool) -> Classes:
    """For the beliefs that `initial` leads to, or for those `anywhere`."""
    size = len(initial)
    if size < _FEWEST_STATES:
        return Classes(np.zeros(size, np.int64), False)
    labels = _joined(d, [initial.nonzero()[0]])
    if np.bincount(labels).max() > size / 2:
        arrivals = _narrow_arrivals(d, _joined(d, []), initial)
        finer = _joined(d, [states for states, _ in arrivals])
        is_soon_known = sum(chance for _, chance in arrivals) > d.kinds / 2
        if is_soon_known and _WORTH_A_START * np.bincount(finer).max() < size:
            return Classes(finer, True)
    return Classes(labels, anywhere and bool(labels.any()))


def _joined(d: MergedEdges, groups: list[np.ndarray]) -> np.ndarray:
    """The finest classes that keep each group together."""
    pairs = np.concatenate([np.empty((0, 2), np.int64), *(np.column_stack([g[:-1], g[1:]]) for g in groups)])
    return np.unique(_closed(d, pairs), return_inverse=True)[1]


def _narrow_arrivals(d: MergedEdges, labels: np.ndarray, initial: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """For each branch that leads to only a few classes from anywhere: a state of each, and its chance at the start."""
    found, examples = [], np.unique(labels, return_index=True)[1]
    for kind in range(d.kinds):
        pointers = d.pointers[kind * len(labels) : (kind + 1) * len(labels) + 1]
        edges = slice(pointers[0], pointers[-1])
        chances = np.bincount(d.branches[edges], initial.repeat(np.diff(pointers)) * d.probabilities[edges])
        codes = np.unique(d.branches[edges].astype(np.int64) * len(examples) + labels[d.targets[edges]])
        branches, reached = np.divmod(codes, len(examples))
        for branch, first, count in zip(*np.unique(branches, return_index=True, return_counts=True), strict=True):
            found += [(examples[reached[first : first + count]], chances[branch])] * bool(count <= _FEW_CLASSES)
    return found


@lean_kernel
def _leader(leaders: np.ndarray, state: int) -> int:
    while leaders[state] != state:
        leaders[state] = leaders[leaders[state]]
        state = leaders[state]
    return state


@lean_kernel
def _join(leaders: np.ndarray, rings: np.ndarray, one: int, other: int) -> bool:
    """Says whether they were in two classes. `rings` links each class's states in a circle."""
    one, other = _leader(leaders, one), _leader(leaders, other)
    if one == other:
        return False
    leaders[other] = one
    rings[one], rings[other] = rings[other], rings[one]
    return True


@kernel(nogil=True)
def _closed(d: MergedEdges, pairs: np.ndarray) -> np.ndarray:
    """Each state's leader, after joining the pairs and then any two that one branch leads to from one class."""
    size = d.rewards.shape[1]
    leaders, rings = np.arange(size), np.arange(size)
    for pair in pairs:
        _join(leaders, rings, pair[0], pair[1])
    is_due, members, met = np.ones(size, np.bool_), np.empty(size, np.int64), np.full(d.width, -1)
    seen_in, visit = np.zeros(d.width, np.int64), 0
    while is_due.any():
        for leader in range(size):
            was_due, is_due[leader] = is_due[leader], False
            if not was_due or leaders[leader] != leader:
                continue
            members[0], count = leader, 1
            while rings[members[count - 1]] != leader:
                members[count], count = rings[members[count - 1]], count + 1
            for kind in range(d.kinds):
                visit += 1
                for state in members[:count]:
                    for edge in range(d.pointers[kind * size + state], d.pointers[kind * size + state + 1]):
                        branch, reached = d.branches[edge], np.int64(d.targets[edge])
                        if seen_in[branch] != visit:
                            seen_in[branch], met[branch] = visit, reached
                        elif _join(leaders, rings, met[branch], reached):
                            is_due[_leader(leaders, reached)] = True
    for state in range(size):
        members[state] = _leader(leaders, state)
    return members
