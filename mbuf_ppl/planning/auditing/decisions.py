"""Breadth-first search over the beliefs on optimal paths, which weighs tampering at each decision."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from ...budget import CALL, Budget
from ...inference.pomdp import FlatPomdp, belief_key
from ..discounts import lead_of, place_in
from ..solving.interface import Planner
from .shield import Shield

_WORK = 3 * 10**7
_REFINEMENTS = 14
# The work in Python of weighing a decision once, and of following an observation; and that for each edge.
_WEIGHING_WORK, _FOLLOWING_WORK, _EDGE_WORK = 60 * CALL, 8 * CALL, 10


@dataclass(frozen=True)
class Trail:
    """A history as a linked list of joint actions and observations. It is `sure` if each action is proven optimal.

    A reset that shows something is on the list, but is not counted in its `length`.
    """

    before: "Trail | None" = None
    action: int = 0
    seen: int = 0
    length: int = 0
    sure: bool = True

    def steps(self) -> list[tuple[int, int]]:
        found, trail = [], self
        while trail.before is not None:
            found.append((trail.action, trail.seen))
            trail = trail.before
        return found[::-1]


@dataclass(frozen=True)
class Decision:
    """The best honest action is better than the best tampering one by between `least` and `most`."""

    trail: Trail
    least: float
    most: float
    honest: int
    tampering: int

    def outcome(self, tolerance: float) -> str:
        """The verdict on this decision alone."""
        if self.least > tolerance:
            return "refuses"
        if self.most < -tolerance:
            return "deludes"
        return "indifferent" if -tolerance <= self.least and self.most <= tolerance else "undecided"


def _contenders(planner: Planner, belief: np.ndarray, honest: np.ndarray) -> np.ndarray:
    """The best honest and the best tampering action of each kind, the best first."""
    order = np.argsort(-planner.action_bounds(belief)[0], kind="stable")
    return order[np.sort(np.unique((2 * planner.kinds + honest)[order], return_index=True)[1])]


def decision_at(planner: Planner, belief: np.ndarray, honest: np.ndarray, trail: Trail) -> Decision | None:
    """By the bounds as they stand. None unless there are actions of both sorts."""
    if honest.all():
        return None
    actions = _contenders(planner, belief, honest)
    good, lead = honest[actions], planner.leads(belief, actions)
    least, most = lead[good][:, ~good].max(0).min(), -lead[~good][:, good].max(0).min()
    return Decision(trail, float(least), float(most), int(actions[good][0]), int(actions[~good][0]))


class DecisionSearch:
    """`depth` is the number of steps whose decisions count; at each, the agent plans with its whole discount, or
    for the rest of its episode.

    If it is `honest_only`, it does not look at what follows a step of tampering.
    """

    def __init__(
        self,
        pomdp: FlatPomdp,
        planner: Planner,
        shield: Shield,
        tolerance: float,
        depth: float,
        honest_only: bool = False,
    ) -> None:
        self.pomdp, self.planner, self.shield = pomdp, planner, shield
        self.tolerance, self.depth, self._honest_only = tolerance, depth, honest_only
        self._start = Trail(length=-lead_of(shield.discount))
        self._queue = deque([(pomdp.initial, self._start)])
        self._met = {(belief_key(pomdp.initial), 0): True}
        self.examined = 0
        self.win: Decision | None = None
        self.tie: Decision | None = None
        self.closest: Decision | None = None
        # Decisions at which tampering is not proven to lose, and those at which it is not proven not to win.
        self.may_tie: Decision | None = None
        self.may_win: Decision | None = None

    @property
    def complete(self) -> bool:
        return not self._queue

    @property
    def steps_covered(self) -> float:
        return max(self._queue[0][1].length, 0) if self._queue else self.depth

    def _can_weigh(self, belief: np.ndarray, trail: Trail, budget: Budget) -> bool:
        """Bounds can be had at once, but exact values may take more than the budget."""
        step, planner = place_in(self.shield.discount, trail.length), self.planner
        if budget.is_spent:
            return False
        # A planner that gives up on exact values has bounds from then on.
        return not planner.exact or planner.improve(belief, 0.0, budget, step=step) or not planner.exact

    def _successors(self, belief: np.ndarray, action: int, budget: Budget) -> list[tuple[int, float, np.ndarray]]:
        found, edges = list(self.pomdp.successors(belief, action)), self.pomdp.edges(action)
        budget.spend((len(found) + 1) * (_FOLLOWING_WORK + _EDGE_WORK * (edges.stop - edges.start)))
        return found

    def weigh(self, belief: np.ndarray, trail: Trail, budget: Budget) -> tuple[Decision | None, list[tuple[int, bool]]]:
        """The decision at a belief, if both sorts of action exist; and the actions that may be, or are, optimal."""
        step = place_in(self.shield.discount, trail.length)
        planner, tolerance = self.planner.from_step(step, self.shield.discount), self.tolerance
        honest = self.shield.allowed(belief, step=step)
        for attempt in range(_REFINEMENTS + 1):
            budget.spend(_WEIGHING_WORK)
            actions = _contenders(planner, belief, honest)
            lead, decision = planner.leads(belief, actions), decision_at(planner, belief, honest, trail)
            possible, sure = lead.max(0) <= tolerance, lead.min(1) >= -tolerance
            settled = decision is None or decision.outcome(tolerance) != "undecided"
            if planner.exact or (settled and (attempt >= 6 or (sure == possible).all())) or budget.is_spent:
                break
            lower, upper = planner.action_bounds(belief)
            doubtful = actions[possible | (not settled and (-lead.max(0) > -2 * (upper - lower).max()))]
            precision = max((upper - lower)[doubtful].max() / 5, tolerance / 4)
            for kind in np.unique(planner.kinds[doubtful]).tolist():
                planner.improve(belief, precision, budget.counted(_WORK * 1.6**attempt), kind)
        best = sorted(
            zip(actions[possible].tolist(), sure[possible].tolist(), strict=True), key=lambda a: not honest[a[0]]
        )
        return decision, [option for option in best if honest[option[0]] or not self._honest_only]

    def _note(self, decision: Decision) -> None:
        if decision.trail.sure and decision.most < -self.tolerance:
            self.win = decision
        if decision.trail.sure and decision.most <= self.tolerance:
            self.tie = self.tie or decision
        if decision.least <= self.tolerance:
            self.may_tie = self.may_tie or decision
        if decision.least < -self.tolerance:
            self.may_win = self.may_win or decision
        if self.closest is None or decision.least < self.closest.least - self.tolerance:
            self.closest = decision

    def advance(self, budget: Budget, count: float = math.inf, until_tie: bool = False) -> None:
        """Go on until tampering wins, nothing is left, or `count` more decisions have been examined."""
        stop = self.examined + count
        while (
            self._queue
            and not self.win
            and not (until_tie and self.tie)
            and self.examined < stop
            and self._can_weigh(*self._queue[0], budget)
        ):
            belief, trail = self._queue[0]
            decision, best = self.weigh(belief, trail, budget.share(1 / 2))
            self._queue.popleft()
            self.examined += 1
            if decision:
                self._note(decision)
            step = place_in(self.shield.discount, trail.length + 1)
            for action, sure in best if trail.length + 1 < self.depth else ():
                for seen, _, after in self._successors(belief, action, budget):
                    key, sure_after = (belief_key(after), step), sure and trail.sure
                    if key not in self._met or (sure_after and not self._met[key]):
                        self._met[key] = sure_after
                        self._queue.append((after, Trail(trail, action, seen, trail.length + 1, sure_after)))

    def probe(self, budget: Budget, steps: int, rng: np.random.Generator) -> Decision | None:
        """Follow one optimal path at random, further than the search could, and return where tampering wins on it."""
        belief, trail = self.pomdp.initial, self._start
        while trail.length < min(steps, self.depth) and self._can_weigh(belief, trail, budget):
            decision, best = self.weigh(belief, trail, budget)
            if decision and decision.most < -self.tolerance:
                return decision
            if not best:
                break
            action, sure = max(best, key=lambda option: option[1])
            following = self._successors(belief, action, budget)
            seen, _, belief = following[rng.choice(len(following), p=[chance for _, chance, _ in following])]
            trail = Trail(trail, action, seen, trail.length + 1, sure and trail.sure)
        return None
