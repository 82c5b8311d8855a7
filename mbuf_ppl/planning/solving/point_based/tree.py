"""The beliefs that the solver has met, and the Bellman backup of both bounds at one of them."""

from typing import NamedTuple

import numpy as np

from ....kernels import kernel, lean_kernel
from ..beliefs import Beliefs, intern
from ..layout import Children, Layout, block_after, branch_out, class_of, fan_size, origin, step_of
from .alpha_vectors import AlphaVectors, add_plan, best_plan, has_room, worth
from .sawtooth import Points, informed_at, interpolated, list_point, means, set_point

FULL = -1
# What a backup aims at: the best lower bound, the best upper one, and both on every kind of action.
BELOW, ABOVE, EVERY_KIND = 1, 2, 4
# The bounds at a node's own belief, or at one that follows by a `branch` with some `chance` and may be a `node` too.
# It remembers how many plans and points it has been compared with, so that each is looked at once. What is in single
# precision only steers the search.
ENTRY = np.dtype(
    [(name, "f8") for name in ("lower", "upper")]
    + [(name, "f4") for name in ("informed", "chance")]
    + [(name, "i4") for name in ("plan", "plans_seen", "points_seen", "branch", "node")]
)
NODE = np.dtype([("block", "i4"), ("own", "i4")])
# A kind of action at a node: the `reward` of its best `option`, bounds on its value, and its entries, once it has any.
CHOICE = np.dtype(
    [(name, "f8") for name in ("reward", "lower", "upper")] + [(name, "i4") for name in ("option", "first", "stop")]
)
COUNTS = np.dtype([(name, "i8") for name in ("nodes", "entries", "work", "draws")])
# Work is counted in about a nanosecond's worth of multiplications, and comparing an entry at all takes this much.
_WORK_AN_ENTRY, _WORK_A_TILE_ROW = 100, 4


class Search(NamedTuple):
    """A bound must gain more than `noise` to be changed. The last four are scratch space."""

    p: Layout
    noise: float
    store: Beliefs
    nodes: np.ndarray
    choices: np.ndarray
    entries: np.ndarray
    counts: np.ndarray
    plans: AlphaVectors
    points: Points
    out: Children
    dense: np.ndarray
    by_kind: np.ndarray
    by_branch: np.ndarray


@lean_kernel
def _new_entry(x: Search, block: int, states: np.ndarray, weights: np.ndarray) -> int:
    """It leaves the informed bound on each option in `x.points.by_option`."""
    counts = x.counts[0]
    entry = x.entries[counts.entries]
    entry.upper = informed_at(x.points, origin(x.p, block), states, weights)
    entry.informed = entry.upper
    entry.plan, entry.plans_seen, entry.points_seen, entry.node = 0, 0, 0, -1
    counts.entries += 1
    return counts.entries - 1


@lean_kernel
def _raise(x: Search, number: int, block: int, states: np.ndarray, weights: np.ndarray) -> None:
    entry, plans, start = x.entries[number], x.plans, origin(x.p, block)
    if not entry.plans_seen or not plans.records[entry.plan].has_values:
        entry.lower, entry.plans_seen = -np.inf, 0
        for blind in range(plans.counts[0].blind):
            value = worth(plans.values, plans.records[blind].shift + start, states, weights)
            if value > entry.lower:
                entry.lower, entry.plan = value, blind
    newest, tiles = best_plan(plans, block, states, weights, np.int64(entry.plans_seen))
    # Single precision cannot tell plans apart once they have nearly converged, so the node's own is tried too.
    own = x.entries[x.nodes[entry.node].own].plan if entry.node >= 0 else -1
    for plan in (np.int64(newest), np.int64(own)):
        if plan >= 0 and plan != entry.plan and plans.records[plan].has_values:
            value = worth(plans.values, plans.records[plan].shift + start, states, weights)
            if value > entry.lower:
                entry.lower, entry.plan = value, plan
    entry.plans_seen = plans.counts[0].plans
    x.counts[0].work += _WORK_AN_ENTRY + len(states) * _WORK_A_TILE_ROW * (1 + tiles)


@lean_kernel
def _lower(x: Search, number: int, block: int, states: np.ndarray, weights: np.ndarray) -> None:
    entry = x.entries[number]
    if entry.node >= 0:
        entry.upper = min(entry.upper, x.entries[x.nodes[entry.node].own].upper)
    if entry.points_seen < x.points.counts[0].clock:
        bounds = entry.upper, np.float64(entry.informed)
        since, nothing = np.int64(entry.points_seen), np.int64(-1)
        entry.upper, work = interpolated(x.points, x.store, origin(x.p, block), states, weights, bounds, since, nothing)
        entry.points_seen = x.points.counts[0].clock
        x.counts[0].work += work


@kernel(lean=False, nogil=True)
def _likeliest_first(store: Beliefs, n: int) -> None:
    """In that order, the sawtooth gives up on a point soonest."""
    states, chances = (
        store.states[store.first[n] : store.first[n + 1]],
        store.chances[store.first[n] : store.first[n + 1]],
    )
    order, old_states, negated = np.argsort(-chances, kind="mergesort"), states.copy(), -chances
    for k in range(len(states)):
        states[k], chances[k] = old_states[order[k]], -negated[order[k]]


@lean_kernel
def node_of(x: Search, block: int, states: np.ndarray, weights: np.ndarray) -> int:
    """The number of a belief, which is made a node if it is not one; `FULL` if there is no room."""
    p, store, counts = x.p, x.store, x.counts[0]
    n = intern(store, states, weights, block) if counts.entries < len(x.entries) else FULL
    if n < counts.nodes:
        return n
    counts.nodes, x.nodes[n].block, x.nodes[n].own = n + 1, block, _new_entry(x, block, states, weights)
    _likeliest_first(store, n)
    for choice in x.choices[n]:
        choice.reward, choice.lower, choice.upper, choice.first, choice.stop = -np.inf, -np.inf, -np.inf, -1, -1
    for option in range(len(x.points.by_option)):
        choice = x.choices[n, p.option_kinds[option]]
        choice.upper = max(choice.upper, x.points.by_option[option])
    means(p.rewards, p.first[class_of(p, block)], states, weights, x.points.by_option)
    for option in range(len(x.points.by_option)):
        choice, reward = x.choices[n, p.option_kinds[option]], p.weights[step_of(p, block)] * x.points.by_option[option]
        if reward > choice.reward:
            choice.reward, choice.option = reward, option
    return n


@lean_kernel
def _children(x: Search, n: int, kind: int) -> None:
    start, stop = x.store.first[n], x.store.first[n + 1]
    branch_out(x.p, np.int64(x.nodes[n].block), kind, x.store.states[start:stop], x.store.chances[start:stop], x.out)


@lean_kernel
def child_of(x: Search, n: int, kind: int, number: int) -> int:
    """The node of one of a choice's entries, or `FULL`."""
    entry, out = x.entries[number], x.out
    if entry.node < 0:
        _children(x, n, kind)
        block, branch = block_after(x.p, x.nodes[n].block, kind, entry.branch), entry.branch
        entry.node = node_of(x, block, out.states[branch, : out.counts[branch]], out.weights[branch])
    return int(np.int64(entry.node))


@lean_kernel
def _refresh(x: Search, n: int, kind: int, above: bool) -> None:
    """Bring a choice's lower bound up to date, and its upper one too if `above`."""
    p, out, choice, block = x.p, x.out, x.choices[n, kind], x.nodes[n].block
    _children(x, n, kind)
    if choice.first < 0:
        choice.first = x.counts[0].entries
        for b in range(fan_size(p, block, kind)):
            if out.counts[b]:
                number = _new_entry(x, block_after(p, block, kind, b), out.states[b, : out.counts[b]], out.weights[b])
                x.entries[number].branch, x.entries[number].chance = b, out.masses[b]
        choice.stop = x.counts[0].entries
    lower, upper = 0.0, 0.0
    for number in range(np.int64(choice.first), np.int64(choice.stop)):
        entry = x.entries[number]
        b, after = entry.branch, block_after(p, block, kind, entry.branch)
        _raise(x, number, after, out.states[b, : out.counts[b]], out.weights[b])
        if above:
            _lower(x, number, after, out.states[b, : out.counts[b]], out.weights[b])
        lower += out.masses[b] * entry.lower
        upper += out.masses[b] * entry.upper
    choice.lower = choice.reward + p.factor * lower
    choice.upper = min(choice.upper, choice.reward + p.factor * upper)


@lean_kernel
def _new_plan(x: Search, n: int, kind: int) -> int:
    """After a branch that this belief rules out, any plan of the right block will do."""
    p, block, choice = x.p, np.int64(x.nodes[n].block), x.choices[n, kind]
    for branch in range(fan_size(p, block, kind)):
        after = block_after(p, block, kind, branch)
        x.by_branch[branch] = x.entries[x.nodes[n].own].plan if after == block else x.plans.newest_plan[after]
    for entry in x.entries[choice.first : choice.stop]:
        x.by_branch[entry.branch] = entry.plan
    plan = add_plan(p, x.plans, block, np.int64(choice.option), x.by_branch)
    row = kind * len(p.members)
    edges = p.pointers[row + p.first[class_of(p, block) + 1]] - p.pointers[row + p.first[class_of(p, block)]]
    x.counts[0].work += _WORK_A_TILE_ROW * edges
    return plan


@lean_kernel
def _by_hope(choices: np.ndarray, order: np.ndarray) -> None:
    """The kinds by their upper bounds, the highest first."""
    for kind in range(len(order)):
        place = kind
        while place and choices[order[place - 1]].upper < choices[kind].upper:
            order[place], place = order[place - 1], place - 1
        order[place] = kind


@lean_kernel
def backup(x: Search, n: int, aims: int) -> int:
    """Returns the kind with the highest upper bound, or `FULL`.

    Unless the `aims` include every kind, one is left as it is where its upper bound shows that it cannot serve them.
    """
    above = bool(aims & ABOVE)
    p, store, choices, block = x.p, x.store, x.choices[n], np.int64(x.nodes[n].block)
    if x.counts[0].entries + p.kinds * len(x.by_branch) > len(x.entries) or not has_room(
        p, x.plans, block, len(x.by_branch)
    ):
        return FULL
    hopeful, sure, own, start = np.int64(-1), np.int64(-1), np.int64(x.nodes[n].own), origin(p, block)
    _by_hope(choices, x.by_kind)
    for kind in x.by_kind:
        is_due = sure < 0 or bool(aims & EVERY_KIND)
        may_be_hopeful = above and (is_due or choices[kind].upper > choices[hopeful].upper)
        if is_due or may_be_hopeful or (aims & BELOW and choices[kind].upper > choices[sure].lower):
            _refresh(x, n, kind, may_be_hopeful)
            hopeful = kind if hopeful < 0 or choices[kind].upper > choices[hopeful].upper else hopeful
            sure = kind if sure < 0 or choices[kind].lower > choices[sure].lower else sure
    states, entry = store.states[store.first[n] : store.first[n + 1]], x.entries[own]
    for k in range(len(states)):
        x.dense[states[k]] = store.chances[store.first[n] + k]
    _raise(x, own, block, states, x.dense)
    if choices[sure].lower > entry.lower + x.noise:
        entry.plan = _new_plan(x, n, sure)
        entry.lower = worth(x.plans.values, x.plans.records[entry.plan].shift + start, states, x.dense)
    if above:
        _lower(x, own, block, states, x.dense)
        if choices[hopeful].upper < entry.upper - x.noise:
            entry.upper = choices[hopeful].upper
            set_point(x.points, store, n, start, worth(x.points.corners, start, states, x.dense) - entry.upper)
    for s in states:
        x.dense[s] = 0.0
    return int(hopeful)


@lean_kernel
def mark_plans(x: Search, is_active: np.ndarray, is_needed: np.ndarray) -> None:
    """Those that are best at some node, and those that are best at some entry."""
    for node in x.nodes[: x.counts[0].nodes]:
        is_active[x.entries[node.own].plan] = True
    for entry in x.entries[: x.counts[0].entries]:
        is_needed[entry.plan] = True


@lean_kernel
def prune_points(x: Search, listed: np.ndarray, passes: int) -> None:
    """Lower the corners to what has been learned about them. A second pass drops the points that are overtaken.

    `listed` are the nodes that are points, the oldest first.
    """
    store, points = x.store, x.points
    for n in range(x.counts[0].nodes):
        if store.first[n + 1] - store.first[n] == 1:
            corner = origin(x.p, x.nodes[n].block) + store.states[store.first[n]]
            points.corners[corner] = min(points.corners[corner], x.entries[x.nodes[n].own].upper)
    for is_checking in range(passes):
        for n in listed:
            states, start = store.states[store.first[n] : store.first[n + 1]], origin(x.p, x.nodes[n].block)
            for k in range(len(states)):
                x.dense[states[k]] = store.chances[store.first[n] + k]
            own = x.entries[x.nodes[n].own]
            points.records[n].drop = worth(points.corners, start, states, x.dense) - own.upper
            bounds = np.nextafter(own.upper + x.noise, np.inf), np.float64(own.informed)
            since = np.int64(points.records[n].stamp)
            if is_checking and interpolated(points, store, start, states, x.dense, bounds, since, n)[0] <= own.upper:
                points.records[n].stamp = 0
            for s in states:
                x.dense[s] = 0.0
        points.counts[0].pages = 0
        for state in range(len(points.newest_page)):
            points.newest_page[state] = -1
        for n in listed:
            if points.records[n].stamp:
                list_point(points, store, n, origin(x.p, x.nodes[n].block))
