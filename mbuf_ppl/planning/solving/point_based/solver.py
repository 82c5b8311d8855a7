"""A point-based solver after HSVI and SARSOP: sound bounds at any belief, which tighten for as long as you let them."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from ....budget import CALL, OPERATIONS_PER_SECOND, Budget
from ....model import LimitError, limits
from ...discounts import Discount
from ...policies import PolicyGraph
from ...reduction import Reduction
from ...reserving import move, reserved
from ..beliefs import empty_beliefs, forget
from ..initial_bounds import informed_bound
from ..interface import Solver
from ..layout import children_in, layout_of
from . import hsvi, tree
from .alpha_vectors import AlphaVectors, blind_plans, copy_of_blind, keep_only
from .mixed_observability import classes_of
from .sawtooth import no_points
from .tree import ABOVE, BELOW, EVERY_KIND, FULL, Search

# The budget is asked after this much work, which is some 30 ms. Finding a belief from Python takes the second number.
_SLICE, _CALL_WORK = 3 * 10**7, 20 * CALL
# Rollouts get this many times less at a time.
_ROLLOUT_RATIO = 8
# What is reserved at most. Some systems count all of that as used, so a solver starts smaller and grows.
_FIRST_SHRINK, _GROWTH = 64, 8
_MOST_NODES, _MOST_CHOICES, _MOST_ENTRIES, _MOST_CHANCES = 2**20, 2**24, 2**25, 2**27
_DEEPEST = 20_000
# The plans are thinned out when they have grown by this factor and this many, and the points likewise.
_PLAN_GROWTH, _MORE_PLANS, _POINT_GROWTH, _MORE_POINTS = 1.5, 64, 1.3, 200
# Looking for points that are overtaken is slow, and is done at every this many thinnings.
_CHECKED = 5
# Rollouts start their tree afresh once it has this many beliefs, and this many more for each plan in use.
_ROLLOUT_NODES, _NODES_A_PLAN = 4096, 3
# The relative error of one backup.
_ROUNDING = 2e-15


class PointBasedSolver(Solver):
    """Unless it is for beliefs `anywhere`, it can be asked only about those that the POMDP's start leads to."""

    exact = False

    def __init__(self, reduction: Reduction, discount: Discount, anywhere: bool = True) -> None:
        self.reduction, self.discount, self.kinds = reduction, discount, reduction.kind_of
        self._classes = classes_of(reduction.merged, reduction.pomdp.initial, anywhere)
        p = self._layout = layout_of(reduction.merged, discount, self._classes)
        limits.require(len(p.weights) * p.rewards.size, limits.TRANSITIONS, "steps times states times actions")
        self._noise = _ROUNDING * reduction.magnitude(p.span) * p.weights.max() * p.span
        self._begin(blind_plans(p, _FIRST_SHRINK), informed_bound(p))
        # Below this gap, rounding keeps the bounds from meeting.
        self.finest = 10 * self._noise * p.span

    def _begin(self, plans: AlphaVectors, informed: np.ndarray) -> None:
        """With no belief met yet."""
        self._shrink = _FIRST_SHRINK
        self._x = self._empty_search(plans, informed)
        self._path, self.full = np.empty(_DEEPEST, np.int64), False
        self._plans_when_thinned = self._points_when_thinned = self._thinnings = 0

    def _empty_search(self, plans: AlphaVectors, informed: np.ndarray) -> Search:
        p, shrink = self._layout, self._shrink
        nodes = 2 ** int(math.log2(min(_MOST_NODES, _MOST_CHOICES // p.kinds) // shrink))
        return Search(
            p=p,
            noise=self._noise,
            store=empty_beliefs(nodes, min(nodes * p.largest_class, _MOST_CHANCES // shrink)),
            nodes=reserved(nodes, tree.NODE),
            choices=reserved((nodes, p.kinds), tree.CHOICE),
            entries=reserved(min(nodes * (p.kinds * p.widest_fan + 1), _MOST_ENTRIES // shrink), tree.ENTRY),
            counts=np.zeros(1, tree.COUNTS),
            plans=plans,
            points=no_points(informed, nodes, p.largest_class, shrink),
            out=children_in(p),
            dense=np.zeros(p.largest_class),
            by_kind=np.zeros(p.kinds, np.int64),
            by_branch=np.zeros(p.widest_fan, np.int64),
        )

    def _has_grown(self) -> bool:
        """Move into more room, if there is any."""
        if self._shrink == 1:
            return False
        self._shrink //= _GROWTH
        old = self._x
        self._x = self._empty_search(copy_of_blind(old.p, old.plans, self._shrink), old.points.informed)
        move(old, self._x)
        return True

    def twin(self) -> "PointBasedSolver":
        """Another for the same problem, which starts from the first bounds and can run in a thread of its own."""
        other = copy.copy(self)
        other._begin(copy_of_blind(self._layout, self._x.plans, _FIRST_SHRINK), self._x.points.informed)
        return other

    @property
    def beliefs(self) -> int:
        return int(self._x.counts["nodes"][0])

    @property
    def work(self) -> int:
        return int(self._x.counts["work"][0])

    def thin_plans(self) -> None:
        """Keep in use only the plans that are best at some node."""
        x = self._x
        is_active, is_needed = np.zeros((2, x.plans.counts["plans"][0]), bool)
        tree.mark_plans(x, is_active, is_needed)
        keep_only(x.p, x.plans, is_active, is_needed)
        self._plans_when_thinned = int(x.plans.counts["active"][0])

    def thin_points(self) -> None:
        stamps = self._x.points.records["stamp"][: self.beliefs]
        tree.prune_points(
            self._x, np.argsort(stamps)[np.count_nonzero(stamps == 0) :], 1 if self._thinnings % _CHECKED else 2
        )
        self._thinnings += 1
        self._points_when_thinned = int(self._x.points.counts["clock"][0])

    def _tidy(self) -> None:
        if self._x.plans.counts["active"][0] > _PLAN_GROWTH * self._plans_when_thinned + _MORE_PLANS:
            self.thin_plans()
        if self._x.points.counts["clock"][0] > _POINT_GROWTH * self._points_when_thinned + _MORE_POINTS:
            self.thin_points()

    def _members(self, block: int) -> np.ndarray:
        return self._layout.members[self._layout.first[block] : self._layout.first[block + 1]]

    def _node(self, belief: np.ndarray, aims: int = BELOW | ABOVE, step: int = 0) -> int:
        labels = self._classes.labels[belief.nonzero()[0]]
        assert self._classes.has_whole or not np.ptp(labels)
        block = len(self._layout.first) - 2 if np.ptp(labels) else int(labels[0])
        local = np.ascontiguousarray(belief[self._members(block)], float)
        block += step * (len(self._layout.first) - 1)
        while True:
            node = tree.node_of(self._x, block, local.nonzero()[0].astype(np.uint32), local)
            if node != FULL and tree.backup(self._x, node, aims | EVERY_KIND) != FULL:
                return node
            if not self._has_grown():
                break
        if node == FULL or self._x.choices["first"][node].min() < 0:
            raise LimitError("the solver has no room for another belief")
        return node

    def improve(self, belief: np.ndarray, precision: float, budget: Budget, kind: int = -1, step: int = 0) -> bool:
        budget.spend(_CALL_WORK)
        return self._try(self._node(belief, step=step), precision, budget, kind, BELOW | ABOVE)

    def lower_the_ceiling(self, belief: np.ndarray, precision: float, budget: Budget) -> bool:
        """`improve` for the upper bound, with a few rollouts between, which find better plans once that is tight."""
        return self._try(self._node(belief), precision, budget, -1, ABOVE)

    def _try(self, node: int, precision: float, budget: Budget, kind: int, aims: int) -> bool:
        precision = max(precision, self.finest)
        while not self.full and not budget.is_spent:
            before, allowed = self.work, math.ceil(min(_SLICE, budget.left * OPERATIONS_PER_SECOND))
            status = hsvi.run_trials(self._x, node, kind, precision, aims, allowed, self._path)
            if status == hsvi.WORKING and not aims & BELOW:
                status = hsvi.run_rollouts(self._x, node, _SLICE // _ROLLOUT_RATIO, self._path)
            budget.spend(self.work - before)
            if status == hsvi.REACHED:
                return True
            self.full = status == FULL and not self._has_grown()
            self._tidy()
        return False

    def raise_the_floor(self, belief: np.ndarray, budget: Budget) -> None:
        """Seek a better plan for `belief`. Now and then all is forgotten but the plans that were of use."""
        node = self._node(belief, BELOW)
        while not self.full and not budget.is_spent:
            before = self.work
            status = hsvi.run_rollouts(self._x, node, _SLICE // _ROLLOUT_RATIO, self._path)
            budget.spend(self.work - before)
            self.full = status == FULL and not self._has_grown()
            has_many_plans = self._x.plans.counts["active"][0] > _NODES_A_PLAN * (
                self._plans_when_thinned + _ROLLOUT_NODES
            )
            if has_many_plans or self.beliefs > _ROLLOUT_NODES + _NODES_A_PLAN * self._plans_when_thinned:
                self.thin_plans()
                self._x.counts["nodes"] = self._x.counts["entries"] = 0
                forget(self._x.store)
                node = self._node(belief, BELOW)

    def _own(self, belief: np.ndarray, aims: int) -> np.void:
        node = self._node(belief, aims)
        return self._x.entries[self._x.nodes["own"][node]]

    def bounds(self, belief: np.ndarray) -> tuple[float, float]:
        own = self._own(belief, BELOW | ABOVE)
        return float(own["lower"]), float(max(own["lower"], own["upper"]))

    def floor(self, belief: np.ndarray) -> float:
        """The lower bound alone, which lists no point."""
        return float(self._own(belief, BELOW)["lower"])

    def action_bounds(self, belief: np.ndarray, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        node = self._node(belief, step=step)
        choices = self._x.choices[node][self.kinds]
        now = self.discount.weight(step) * self.reduction.rewards @ belief - choices["reward"]
        return now + choices["lower"], now + np.maximum(choices["lower"], choices["upper"])

    def alpha_vector(self, belief: np.ndarray) -> tuple[int, np.ndarray]:
        node, plan = self._node(belief), self.best_plan(belief)
        block = int(self._x.nodes["block"][node])
        members, values = self._members(block), np.zeros(len(belief))
        start = self._x.plans.records["shift"][plan] + self._layout.first[block]
        values[members] = self._x.plans.values[start : start + len(members)]
        return self.action_at(plan), values

    def best_plan(self, belief: np.ndarray) -> int:
        return int(self._own(belief, BELOW)["plan"])

    def policy(self, belief: np.ndarray) -> PolicyGraph:
        return _Plans(self, self.best_plan(belief))

    def action_at(self, plan: int) -> int:
        return int(self.reduction.options[self._x.plans.records["option"][plan]])

    def successors(self, plan: int) -> np.ndarray:
        """The plan that follows each branch. A blind one follows itself, and the first follows what cannot happen."""
        p, plans = self._layout, self._x.plans
        option, block, link = (int(plans.records[field][plan]) for field in ("option", "block", "first_link"))
        following = np.full(self.reduction.merged.width, plan if block < 0 else 0)
        step, own = divmod(block, len(p.first) - 1)
        if block >= 0 and (p.is_endless or step + 1 < len(p.weights)):
            start, stop = p.fans[own * p.kinds + p.option_kinds[option] :][:2]
            following[p.fan_branches[start:stop]] = plans.links[link : link + stop - start]
        return following

    @property
    def plans_in_use(self) -> list[int]:
        plans = self._x.plans
        tiles = plans.tiles[: plans.counts["tiles"][0]]
        return [*range(plans.counts["blind"][0]), *(int(n) for t in tiles for n in t["plans"][: t["count"]])]


@dataclass(frozen=True, eq=False)
class _Plans(PolicyGraph):
    solver: PointBasedSolver
    first: int

    def first_node(self) -> int:
        return self.first

    def action_at(self, node: int) -> int:
        return self.solver.action_at(node)

    def next_node(self, node: int, seen: int) -> int | None:
        branch = self.solver.reduction.branch_of[self.action_at(node)].get(seen)
        return None if branch is None else int(self.solver.successors(node)[branch])
