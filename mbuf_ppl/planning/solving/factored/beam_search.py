"""Beam search with branch and bound, forward from the start of a world without chance.

A plan there is a list of actions. Of the plans that end in the same state only the best is kept. One that cannot beat
the best so far is dropped at no loss, and if there are still too many, those dropped leave an upper bound behind.
"""

import math
from typing import NamedTuple

import numpy as np

from ....budget import CALL, Budget
from ....model.expressions import Ref
from ....model.factors import digits_of, strides_of
from ..controllers import Controller
from .policy_iteration import Floor
from .problems import FactoredPomdp, Term
from .windows import Window, causes

# The search is run with this many plans a step, then with the second number times as many, and so on up to this many
# pairs of a plan and an action.
_FIRST_WIDTH, _WIDENING, _MOST_MOVES = 2**8, 4, 2**22
# Under a discount it ends where this share of the weight is left, or after this many steps without a better plan.
_NEGLIGIBLE, _PATIENCE = 1e-9, 30
# A step passes over its moves once for each rule and this many times more, with this much work for each move.
_PASSES, _MOVE_WORK = 30, 5


class _Moves(NamedTuple):
    """Each action from each of some states, the action changing fastest."""

    targets: np.ndarray
    rewards: np.ndarray
    is_allowed: np.ndarray


class BeamSearch:
    def __init__(self, problem: FactoredPomdp) -> None:
        self._problem, model = problem, problem.model
        window = Window(problem, causes(model, [*problem.terms, problem.avoided]), problem.terms)
        self._factors = [factor for name, factor in model.factors.items() if name in window.kept]
        self._carried = window.carried
        self._starts = [set(model.initial_factors[state.name].values.tolist()) for state in self._carried]
        self._sizes = [state.size for state in self._carried]

    @property
    def applies(self) -> bool:
        is_sure = all(factor.branching == 1 for factor in self._factors) and all(len(s) == 1 for s in self._starts)
        return is_sure and math.prod(self._sizes) < 2**62

    def _moves(self, states: np.ndarray) -> _Moves:
        problem, actions = self._problem, self._problem.model.actions
        chosen = digits_of(np.arange(problem.choices), [action.size for action in actions])
        columns = {Ref(action.name): digits[None] for action, digits in zip(actions, chosen, strict=True)}
        columns |= {
            Ref(s.name, 1): d[:, None] for s, d in zip(self._carried, digits_of(states, self._sizes), strict=True)
        }
        for factor in self._factors:
            row = sum(columns[parent] * stride for parent, stride in zip(factor.parents, factor.strides, strict=True))
            columns[Ref(factor.variable.name)] = factor.values[row]

        def value(term: Term) -> np.ndarray:
            return term.table[tuple(columns[axis] for axis in term.axes)]

        places = zip(self._carried, strides_of(self._sizes), strict=True)
        targets = sum(columns[Ref(state.name)] * np.int64(stride) for state, stride in places)
        parts = targets, sum(map(value, problem.terms)), value(problem.avoided) == 0 if problem.avoided else True
        return _Moves(*(np.broadcast_to(part, (len(states), problem.choices)).ravel() for part in parts))

    def search(self, best_step: float, precision: float, budget: Budget) -> tuple[Floor | None, float]:
        """The best plan that was found, and an upper bound. No allowed step earns more than `best_step`."""
        found, upper, width = None, math.inf, _FIRST_WIDTH
        while width * self._problem.choices <= _MOST_MOVES or width == _FIRST_WIDTH:
            found, bound = self._pass(found, best_step, width, precision, budget)
            upper, width = min(upper, bound), width * _WIDENING
            if (found and upper <= found.value + precision) or budget.is_spent:
                break
        return found, upper

    def _pass(
        self, found: Floor | None, best_step: float, width: int, precision: float, budget: Budget
    ) -> tuple[Floor | None, float]:
        problem, discount, rng = self._problem, self._problem.discount, np.random.default_rng(width)
        start = sum(min(start) * stride for start, stride in zip(self._starts, strides_of(self._sizes), strict=True))
        states, earned, kept = np.array([start], np.int64), np.zeros(1), list[np.ndarray]()
        left, upper, improved_at = discount.total, -math.inf, 0
        # A condition on the actions alone can be avoided for ever by repeating any allowed action.
        is_open = problem.avoided is None or all(axis.name not in problem.model.rules for axis in problem.avoided.axes)
        while len(states):
            step, moves = len(kept), self._moves(states)
            budget.spend((len(self._factors) + _PASSES) * (CALL + _MOVE_WORK * len(moves.targets)))
            totals = earned.repeat(problem.choices) + discount.weight(step) * moves.rewards
            is_last = discount.weights is not None and step == len(discount.weights) - 1
            left = 0.0 if is_last else left - discount.weight(step)
            # A plan is ended by repeating its last action, which earns the same again if it changes nothing.
            stays = moves.targets == states.repeat(problem.choices)
            ends = totals + left * np.where(stays, moves.rewards, problem.worst_step)
            ends[~(moves.is_allowed & (stays | is_open))] = -np.inf
            if ends.max() > (found.value if found else -math.inf):
                found, improved_at = Floor(float(ends.max()), self._plan(kept, int(ends.argmax()))), step
            hopes = np.where(moves.is_allowed, totals + left * best_step, -np.inf)
            is_hopeful = hopes > (found.value + precision / 2 if found else -math.inf)
            is_spent = discount.weights is None and (
                left < _NEGLIGIBLE * discount.total or step > improved_at + _PATIENCE
            )
            if is_last or is_spent or (budget.is_spent and found):
                return found, max(upper, hopes.max(), found.value if found else -math.inf)
            upper = max(upper, hopes[~is_hopeful].max(initial=-math.inf))
            chosen = is_hopeful.nonzero()[0]
            chosen = chosen[np.lexsort((-totals[chosen], moves.targets[chosen]))]
            chosen = chosen[np.diff(moves.targets[chosen], prepend=-1) > 0]
            if len(chosen) > width:
                # Those that would do best if they kept their present reward, and among equals any.
                chosen = rng.permutation(chosen)
                order = np.argsort(-(totals[chosen] + left * moves.rewards[chosen]), kind="stable")
                chosen, upper = chosen[order[:width]], max(upper, hopes[chosen[order[width:]]].max())
            states, earned = moves.targets[chosen], totals[chosen]
            kept.append(chosen.astype(np.int32))
        return found, max(upper, found.value if found else -math.inf)

    def _plan(self, kept: list[np.ndarray], move: int) -> Controller:
        actions = [move % self._problem.choices]
        for earlier in kept[::-1]:
            move = int(earlier[move // self._problem.choices])
            actions.append(move % self._problem.choices)
        return Controller([np.array([action]) for action in actions[::-1]])
