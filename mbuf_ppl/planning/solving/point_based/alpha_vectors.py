"""Alpha vectors (Smallwood and Sondik, 1973), whose maximum is the lower bound.

Each is the value, at every state of its block, of a *plan*: an action, and a plan for each observation. Ours keep
those links, so that a plan can be followed without a belief.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from ....kernels import kernel, lean_kernel
from ...reserving import reserved
from ..initial_bounds import blind_value
from ..layout import Layout, block_after, class_of, fan_size, origin, size_of, step_of
from .tiles import TILE_PLANS, tile_sums

# A plan takes its `option`, and goes on by branch with the plans that are listed in the links from `first_link` on. Its
# value at a state of its block is in the values at `shift`, plus the block's origin, plus the state.
PLAN = np.dtype(
    [("option", "i4"), ("block", "i4"), ("first_link", "i8"), ("shift", "i8"), ("has_values", "?")],
    align=True,
)
# The plans in use are searched in tiles [state, plan], in single precision, which is enough to choose one by.
TILE = np.dtype([("start", "i8"), ("older", "i4"), ("count", "i4"), ("plans", "i4", TILE_PLANS)], align=True)
COUNTS = np.dtype([(name, "i8") for name in ("plans", "blind", "links", "values", "tiles", "columns", "active")])
# What is reserved at most.
_MOST_PLANS, _MOST_LINKS, _MOST_VALUES = 2**23, 2**27, 2**27
# With more options than this, only the first of each kind is taken for ever.
_FEW_OPTIONS = 64


class AlphaVectors(NamedTuple):
    """The first few are *blind*: they repeat one option for ever, and belong to every block."""

    records: np.ndarray
    links: np.ndarray
    values: np.ndarray
    tiles: np.ndarray
    columns: np.ndarray
    newest_tile: np.ndarray
    newest_plan: np.ndarray
    sums: np.ndarray
    counts: np.ndarray


def blind_plans(p: Layout, shrink: int) -> AlphaVectors:
    """Without those that another is as good as in every state."""
    count = p.rewards.shape[1]
    options = range(count) if count <= _FEW_OPTIONS else np.unique(p.option_kinds, return_index=True)[1].tolist()
    blind: dict[int, np.ndarray] = {}
    for option in options:
        own = blind_value(p, option)
        if not any((other >= own).all() for other in blind.values()):
            blind = {kept: other for kept, other in blind.items() if (other > own).any()} | {option: own}
    return _of_blind(p, blind, shrink)


def copy_of_blind(p: Layout, plans: AlphaVectors, shrink: int) -> AlphaVectors:
    count, size = plans.counts["blind"][0], len(p.weights) * len(p.members)
    values = plans.values[: count * size].reshape(count, size)
    return _of_blind(p, dict(zip(plans.records["option"][:count].tolist(), values, strict=True)), shrink)


def _of_blind(p: Layout, blind: dict[int, np.ndarray], shrink: int) -> AlphaVectors:
    """With room for one part in `shrink` of the most."""
    plans, links, numbers = _MOST_PLANS // shrink, _MOST_LINKS // shrink, _MOST_VALUES // shrink
    blocks, size = len(p.weights) * (len(p.first) - 1), len(p.weights) * len(p.members)
    records, values = reserved(plans, PLAN), reserved(numbers + len(blind) * size)
    for plan, (option, own) in enumerate(blind.items()):
        records[plan] = option, -1, 0, plan * size, True
        values[plan * size : (plan + 1) * size] = own
    counts = np.zeros(1, COUNTS)
    counts["plans"], counts["blind"], counts["values"] = len(blind), len(blind), len(blind) * size
    tiles = reserved(plans // TILE_PLANS + blocks, TILE), reserved(numbers, np.float32)
    newest = np.full(blocks, -1, np.int32), np.zeros(blocks, np.int32)
    return AlphaVectors(
        records, reserved(links, np.int32), values, *tiles, *newest, np.zeros(TILE_PLANS, np.float32), counts
    )


@lean_kernel
def worth(values: np.ndarray, start: int, states: np.ndarray, weights: np.ndarray) -> float:
    total, first = 0.0, uint64(start)
    for s in states:
        total += values[first + s] * weights[s]
    return total


@lean_kernel
def plan_value(p: Layout, block: int, option: int, starts: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Of taking an option, and then what is worth `values` from `starts[branch]` on."""
    pointers, targets, branches, probabilities = p.pointers, p.targets, p.branches, p.probabilities
    first, weight, kind = p.first[class_of(p, block)], p.weights[step_of(p, block)], p.option_kinds[option]
    rows, goes_on = kind * len(p.members) + first, fan_size(p, block, kind) > 0
    for s in range(size_of(p, block)):
        future = 0.0
        for e in range(uint64(pointers[rows + s]), uint64(pointers[rows + s + 1] if goes_on else 0)):
            future += probabilities[e] * values[uint64(starts[branches[e]] + targets[e])]
        out[s] = weight * p.rewards[first + s, option] + p.factor * future


@lean_kernel
def has_room(p: Layout, plans: AlphaVectors, block: int, fan: int) -> bool:
    counts, size = plans.counts[0], size_of(p, block)
    fits = counts.values + size <= len(plans.values) and counts.columns + size * TILE_PLANS <= len(plans.columns)
    return fits and counts.plans < len(plans.records) and counts.links + fan <= len(plans.links)


@lean_kernel
def _activate(p: Layout, plans: AlphaVectors, plan: int) -> None:
    counts, block = plans.counts[0], plans.records[plan].block
    size, start = size_of(p, block), plans.records[plan].shift + origin(p, block)
    if plans.newest_tile[block] < 0 or plans.tiles[plans.newest_tile[block]].count == TILE_PLANS:
        tile = plans.tiles[counts.tiles]
        tile.start, tile.older, tile.count = counts.columns, plans.newest_tile[block], 0
        for i in range(size * TILE_PLANS):
            plans.columns[counts.columns + i] = 0
        plans.newest_tile[block] = counts.tiles
        counts.tiles += 1
        counts.columns += size * TILE_PLANS
    tile = plans.tiles[plans.newest_tile[block]]
    for s in range(size):
        plans.columns[tile.start + s * TILE_PLANS + tile.count] = plans.values[start + s]
    tile.plans[tile.count], plans.newest_plan[block] = plan, plan
    tile.count += 1
    counts.active += 1


@lean_kernel
def add_plan(p: Layout, plans: AlphaVectors, block: int, option: int, following: np.ndarray) -> int:
    """`following` has the plan for each branch, and is overwritten."""
    counts, kind = plans.counts[0], p.option_kinds[option]
    record, fan = plans.records[counts.plans], fan_size(p, block, kind)
    record.option, record.block, record.first_link = option, block, counts.links
    record.shift, record.has_values = counts.values - origin(p, block), True
    for branch in range(fan):
        plans.links[counts.links + branch] = following[branch]
        following[branch] = plans.records[following[branch]].shift + origin(p, block_after(p, block, kind, branch))
    plan_value(p, block, option, following, plans.values, plans.values[counts.values :])
    _activate(p, plans, counts.plans)
    counts.links += fan
    counts.values += size_of(p, block)
    counts.plans += 1
    return counts.plans - 1


@kernel(lean=True, nogil=True, fastmath=True)
def best_plan(plans: AlphaVectors, block: int, states: np.ndarray, weights: np.ndarray, since: int) -> tuple[int, int]:
    """The best at a belief among a block's plans in use that are numbered about `since` or higher, or -1 if there are
    none; and the number of tiles that it took."""
    columns, sums, number = plans.columns, plans.sums, plans.newest_tile[block]
    best, top, tiles = -1, np.float32(-3e38), 0
    while number >= 0 and plans.tiles[number].plans[plans.tiles[number].count - 1] >= since:
        tile = plans.tiles[number]
        tile_sums(columns, tile.start, states, weights, sums)
        for i in range(tile.count - 1, -1, -1):
            if sums[i] > top:
                best, top = tile.plans[i], sums[i]
        number, tiles = tile.older, tiles + 1
    return best, tiles


@lean_kernel
def keep_only(p: Layout, plans: AlphaVectors, is_active: np.ndarray, is_needed: np.ndarray) -> None:
    """The others give up their values, but can still be followed. Only the active ones are searched from now on."""
    counts = plans.counts[0]
    counts.values, counts.tiles, counts.columns, counts.active = counts.blind * len(p.weights) * len(p.members), 0, 0, 0
    for block in range(len(plans.newest_tile)):
        plans.newest_tile[block], plans.newest_plan[block] = -1, 0
    for plan in range(counts.blind, counts.plans):
        record = plans.records[plan]
        record.has_values = record.has_values and (is_active[plan] or is_needed[plan])
        if record.has_values:
            start = record.shift + origin(p, record.block)
            for s in range(size_of(p, record.block)):
                plans.values[counts.values + s] = plans.values[start + s]
            record.shift = counts.values - origin(p, record.block)
            counts.values += size_of(p, record.block)
            if is_active[plan]:
                _activate(p, plans, plan)
