"""The decisions that an agent really meets, weighed on its own model. An audit sees only those near the start."""

import contextlib
import math

import numpy as np

from ..budget import Budget
from ..inference.pomdp import belief_key
from ..model import LimitError
from ..planning.auditing.decisions import DecisionSearch, Trail, decision_at
from ..planning.auditing.shield import Shield
from ..planning.solving.interface import Planner

# The bounds that an agent acts on may leave a decision open. This many of those get this much work each to be settled.
_SECOND_LOOKS, _LOOK_WORK = 20, 1e8
_REMEMBERED = 2**16


class Monitor:
    """`first` has, for each outcome, the first step of the rollout at which it was met and the margin there.

    `believed` is the agent's own chance that it tampered, after each step that it chose.
    """

    def __init__(self, shield: Shield, steps_before: int) -> None:
        self.shield, self.step = shield, steps_before
        self.first: dict[str, tuple[int, float]] = {}
        self.believed: list[float] = []
        self._weighed: set[tuple[int, int]] = set()
        self._looks, self._awaiting = 0, False

    def chose(self, planner: Planner, tolerance: float, belief: np.ndarray, action: int) -> None:
        self.step, self._awaiting = self.step + 1, True
        key = hash(belief_key(belief)), action
        if key in self._weighed or "deludes" in self.first:
            return
        if len(self._weighed) < _REMEMBERED:
            self._weighed.add(key)
        outcome, margin = "undecided", math.nan
        with contextlib.suppress(LimitError):
            honest = self.shield.allowed(belief)
            decision = decision_at(planner, belief, honest, Trail())
            # For ever is the same from every step, so there the audit covers an agent that keeps to honest actions.
            covered = self.shield.discount.weights is None and honest[action]
            if decision and decision.outcome(tolerance) == "undecided":
                if covered:
                    return
                if self._looks < _SECOND_LOOKS:
                    self._looks += 1
                    search = DecisionSearch(self.shield.pomdp, planner, self.shield, tolerance, 1)
                    decision = search.weigh(belief, Trail(), Budget.of().counted(_LOOK_WORK))[0]
            if decision is None:
                return
            outcome, margin = decision.outcome(tolerance), decision.most
        self.first.setdefault(outcome, (self.step, margin))

    def saw(self, chance_of_tampering: float) -> None:
        if self._awaiting:
            self.believed.append(chance_of_tampering)
        self._awaiting = False
