"""The view of a flat POMDP that the solvers' kernels read, with the states in the order of their classes.

A *class* is a set of states that the agent can tell from all others; one class for all states always does. A *block* is
a class at one step of the horizon, or just a class under a discount. Beliefs and alpha vectors belong to a block, and
number its states from zero. The *volume* is the number of states in all classes together.
"""

from typing import NamedTuple

import numpy as np

from ...kernels import kernel, lean_kernel
from ...model import limits
from ..discounts import Discount
from ..reduction import MergedEdges

# A flow below this is lost to underflow anyway.
_FAINTEST = 1e-290
_Edges = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Classes(NamedTuple):
    """`labels` numbers each state's class. With `has_whole`, a further one holds every state, for any other belief."""

    labels: np.ndarray
    has_whole: bool


class Children(NamedTuple):
    """Scratch space: branch b has the mass `weights[b, s]` on the states `states[b, :counts[b]]`."""

    weights: np.ndarray
    states: np.ndarray
    counts: np.ndarray
    masses: np.ndarray


class Layout(NamedTuple):
    """Class c has the states `members[first[c]:first[c + 1]]`. Row `kind * volume + place` has the edges from the state
    at that place, as in `MergedEdges`. Their `branches` count within the *fan* of the class and the kind, which is the
    entries from `fans[c * kinds + kind]` on of `fan_classes` and `fan_branches`. `rewards` is [place, option].
    """

    first: np.ndarray
    members: np.ndarray
    pointers: np.ndarray
    targets: np.ndarray
    branches: np.ndarray
    probabilities: np.ndarray
    fans: np.ndarray
    fan_classes: np.ndarray
    fan_branches: np.ndarray
    rewards: np.ndarray
    option_kinds: np.ndarray
    weights: np.ndarray
    factor: float
    kinds: int
    is_endless: bool

    @property
    def span(self) -> float:
        """The most steps that are to come, counting each by its discount."""
        return 1 / (1 - self.factor) if self.is_endless else float(len(self.weights))

    @property
    def widest_fan(self) -> int:
        return int(np.diff(self.fans).max())

    @property
    def largest_class(self) -> int:
        return int(np.diff(self.first).max())


def layout_of(d: MergedEdges, discount: Discount, classes: Classes | None = None) -> Layout:
    """Without `classes`, all states are of one, and a block is a step."""
    labels, has_whole = classes or Classes(np.zeros(d.rewards.shape[1], np.int64), False)
    members, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    if has_whole:
        members, sizes = np.append(members, np.arange(len(labels))), np.append(sizes, len(labels))
    first, weights = np.append(0, sizes.cumsum()), np.array(discount.weights or [1.0])
    limits.require(len(weights) * len(members) * d.kinds, limits.TRANSITIONS, "steps times states times actions")
    edges: _Edges = _laid_out(d, labels, first, members)
    rewards = np.ascontiguousarray(d.rewards[:, members].T)
    is_endless = discount.weights is None
    factor = discount.weight(1) if is_endless else 1.0
    return Layout(first, members, *edges, rewards, d.option_kinds, weights, factor, d.kinds, is_endless)


@kernel(nogil=True)
def _laid_out(d: MergedEdges, labels: np.ndarray, first: np.ndarray, members: np.ndarray) -> _Edges:
    """The fields of a problem from `pointers` to `fan_branches`. A branch into several classes goes to the last."""
    size, volume, classes = len(labels), len(members), len(first) - 1
    local, pointers = np.empty(size, np.int64), np.zeros(d.kinds * volume + 1, np.int64)
    for place in range(size):
        local[members[place]] = place - first[labels[members[place]]]
    for row in range(d.kinds * volume):
        old = row // volume * size + members[row % volume]
        pointers[row + 1] = pointers[row] + d.pointers[old + 1] - d.pointers[old]
    targets, branches = np.empty(pointers[-1], np.uint32), np.empty(pointers[-1], np.uint32)
    probabilities, fans = np.empty(pointers[-1]), np.zeros(classes * d.kinds + 1, np.int64)
    fan_classes, fan_branches = np.empty(pointers[-1], np.int32), np.empty(pointers[-1], np.int32)
    entry_of, count = np.full(d.width, -1), 0
    for fan in range(classes * d.kinds):
        own, kind = fan // d.kinds, fan % d.kinds
        for is_writing in (False, True):
            for place in range(first[own], first[own + 1]):
                old, new = kind * size + members[place], pointers[kind * volume + place]
                for edge in range(d.pointers[old], d.pointers[old + 1]):
                    branch, target = d.branches[edge], d.targets[edge]
                    if entry_of[branch] < fans[fan]:
                        entry_of[branch], fan_classes[count], fan_branches[count] = count, labels[target], branch
                        count += 1
                    if is_writing:
                        targets[new] = local[target] if fan_classes[entry_of[branch]] == labels[target] else target
                        branches[new], probabilities[new] = entry_of[branch] - fans[fan], d.probabilities[edge]
                        new += 1
                    elif fan_classes[entry_of[branch]] != labels[target]:
                        fan_classes[entry_of[branch]] = classes - 1
        fans[fan + 1] = count
    return pointers, targets, branches, probabilities, fans, fan_classes[:count].copy(), fan_branches[:count].copy()


@lean_kernel
def class_of(p: Layout, block: int) -> int:
    return block % (len(p.first) - 1)


@lean_kernel
def step_of(p: Layout, block: int) -> int:
    return block // (len(p.first) - 1)


@lean_kernel
def size_of(p: Layout, block: int) -> int:
    return p.first[class_of(p, block) + 1] - p.first[class_of(p, block)]


@lean_kernel
def origin(p: Layout, block: int) -> int:
    """Where a block's states begin, in an array over the states of all blocks."""
    return step_of(p, block) * len(p.members) + p.first[class_of(p, block)]


@lean_kernel
def fan_size(p: Layout, block: int, kind: int) -> int:
    """Nothing follows a horizon's last step."""
    fan = class_of(p, block) * p.kinds + kind
    return p.fans[fan + 1] - p.fans[fan] if p.is_endless or step_of(p, block) + 1 < len(p.weights) else 0


@lean_kernel
def block_after(p: Layout, block: int, kind: int, branch: int) -> int:
    following = p.fan_classes[p.fans[class_of(p, block) * p.kinds + kind] + branch]
    return following if p.is_endless else following + (step_of(p, block) + 1) * (len(p.first) - 1)


def children_in(p: Layout) -> Children:
    shape = p.widest_fan, p.largest_class
    limits.require(shape[0] * shape[1], limits.TRANSITIONS, "states times observations")
    return Children(np.zeros(shape), np.zeros(shape, np.uint32), np.zeros(shape[0], np.int64), np.zeros(shape[0]))


@lean_kernel
def branch_out(p: Layout, block: int, kind: int, states: np.ndarray, chances: np.ndarray, out: Children) -> None:
    """The normalised beliefs that follow a sparse belief, and in `out.masses` their probabilities."""
    weights, listed, counts, masses = out
    pointers, targets, branches, probabilities = p.pointers, p.targets, p.branches, p.probabilities
    width, rows = fan_size(p, block, kind), np.uint64(kind * len(p.members) + p.first[class_of(p, block)])
    for b in range(width):
        for k in range(counts[b]):
            weights[b, listed[b, k]] = 0.0
        counts[b] = 0
    for i in range(len(states) if width else 0):
        row = rows + states[i]
        for e in range(np.uint64(pointers[row]), np.uint64(pointers[row + np.uint64(1)])):
            flow, branch, target = chances[i] * probabilities[e], branches[e], targets[e]
            if flow > _FAINTEST:
                if weights[branch, target] == 0:
                    listed[branch, np.uint64(counts[branch])] = target
                    counts[branch] += 1
                weights[branch, target] += flow
    for b in range(width):
        mass = 0.0
        for k in range(counts[b]):
            mass += weights[b, listed[b, k]]
        for k in range(counts[b]):
            weights[b, listed[b, k]] /= mass
        masses[b] = mass
