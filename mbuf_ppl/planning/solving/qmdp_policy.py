"""The QMDP policy (Littman, Cassandra and Kaelbling, 1995) for the episodes of a program that reads its own log.

It takes the action that is best on average over its belief, if the state were seen from then on. Where the state stays
known and it looks to the end, that is optimal in the program, but for a slight impatience. Elsewhere it never acts only
to find something out. Unlike a solver's plan, it has an action after any surprise. The values come from backward
induction: on the states that can be reached if their transitions can be listed, and otherwise a variable at a time.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...budget import Budget
from ...inference.flattening import pomdp_around
from ...inference.pomdp import place_values
from ...inference.simulation import Trajectory
from ...inference.tracking import Row, Track, Tracker
from ...model import LimitError, Model, Variable, limits
from ...model.evaluation import summands, total_of
from ...model.expressions import Binary, Const, Expr, If, Ref, references, rewrite
from ...model.factors import digits_of
from ...model.percepts import RESET, TERMINATED, TIME_UP
from ..discounts import Discount
from .factored.problems import problem_of
from .factored.windows import Window, causes

# Over a whole episode, a reward loses this share by coming last. So of plans that earn alike, the quickest is taken.
_IMPATIENCE = 1e-3
# The values that are kept. With more steps left than that allows for, the agent looks only so far ahead.
_MOST_VALUES = 2**26
# A step of the induction on the factors may take this many multiplications, which is about a second.
_STEP_WORK = 2**30
_REMEMBERED_BELIEFS = 2**12


class _Steps(NamedTuple):
    """A state is a place among `numbers`, which are joint values of `carried`; without those, it is such a value."""

    carried: tuple[Variable, ...]
    numbers: np.ndarray | None
    rewards: np.ndarray
    ahead: Callable[[np.ndarray], np.ndarray]
    work: float


def _within_an_episode(expr: Expr) -> Expr:
    def change(node: Expr) -> Expr:
        match node:
            case Ref(name) if name == RESET:
                return Const(False)
            case If(Const(holds), then, otherwise):
                return then if holds else otherwise
        return node

    return rewrite(expr, change)


def _planned(program: Model, utility: Expr) -> tuple[Model, Expr]:
    """The steps after the reset, with all that the utility depends on as states. `time_up` is the last action, if
    anything reads it. After the end, the states have their first values and nothing is earned."""
    rules = {name: _within_an_episode(rule) for name, rule in program.rules.items() if name != TIME_UP}
    needed = [ref.name for ref in references(utility)] + [TERMINATED] * (TERMINATED in rules)
    for name in needed:
        needed += [ref.name for ref in references(rules.get(name, Const(0))) if ref.name not in needed]
    states = tuple(v for v in program.states + program.observations if v.name in needed and v.name in rules)
    actions = (*program.actions[:-1], *[Variable(TIME_UP)] * (TIME_UP in needed))
    rules = {state.name: rules[state.name] for state in states}
    if TERMINATED in rules:
        over = Ref(TERMINATED, 1)
        rules = {s.name: If(over, Const(s.values[s.name == TERMINATED]), rules[s.name]) for s in states}
        utility = total_of([Binary("*", Const(scale), If(over, Const(0), term)) for scale, term in summands(utility)])
    return Model(actions, states, (), rules), utility


def _steps_of(world: Model, utility: Expr, met: Trajectory) -> _Steps:
    try:
        pomdp, carried, numbers = pomdp_around(world, utility, lambda name: met.column(Ref(name)))
        return _Steps(carried, numbers, pomdp.rewards[0], pomdp.ahead, len(pomdp.chosen))
    except LimitError:
        problem = problem_of(world, utility, 1, Discount.horizon(1))[0]
    window = Window(problem, causes(problem.model, problem.terms), problem.terms)
    limits.require(window.size, limits.PLANNING_STATES, "joint states of the learned program to plan over")
    limits.require(int(min(window.work, 2**62)), _STEP_WORK, "multiplications for one step of a plan in that program")
    return _Steps(tuple(window.carried), None, window.most_rewards, window.most_ahead, window.work)


class QmdpPolicy:
    """`met` are episodes of the `tracker`'s program, around whose states it plans. `depth` is how far it looks."""

    def __init__(self, tracker: Tracker, program: Model, utility: Expr, met: Trajectory, budget: Budget) -> None:
        assert program.horizon is not None
        world, utility = _planned(program, utility)
        steps = self._steps = _steps_of(world, utility, met)
        # The last action counts fastest.
        ways = 2 if TIME_UP in world.variables else 1
        self.depth = min(program.horizon, max(_MOST_VALUES * ways // steps.rewards.size, 2))
        self._patience = 1 - _IMPATIENCE / program.horizon
        self._values = [steps.rewards[ways - 1 :: ways].astype(np.float32)]
        best = steps.rewards[ways - 1 :: ways].max(0)
        while len(self._values) < self.depth:
            budget.spend(steps.work)
            values = steps.ahead(self._patience * best)[::ways] + steps.rewards[::ways]
            self._values.append(values.astype(np.float32))
            best = values.max(0)

        self._strides = place_values(steps.carried)
        seen = [variable.name for variable in program.actions + program.observations]
        self._seen = [(seen.index(name), stride) for name, stride in self._strides.items() if name in seen]
        self._tracker, self._groups = tracker, tracker.groups([name for name in self._strides if name not in seen])
        self._possible = lru_cache(_REMEMBERED_BELIEFS)(self._possible_in)

    def _possible_in(self, group: int, belief: bytes) -> tuple[np.ndarray, np.ndarray]:
        """What each possible value of some hidden states adds to the joint value of all, and its chance."""
        number, names = self._groups[group]
        chances = self._tracker.joint(number, belief, names)
        digits = digits_of(chances.nonzero()[0], [self._tracker.model.variables[name].size for name in names])
        return np.array([self._strides[name] for name in names]) @ digits, chances[chances > 0]

    def values(self, row: Row, track: Track, steps_left: int) -> np.ndarray | None:
        """Of each joint action, after a step with this row. None if no state that it may be in was planned for."""
        states, chances = np.array([sum(row[place] * stride for place, stride in self._seen)]), np.ones(1)
        for group, (number, _) in enumerate(self._groups):
            offsets, own = self._possible(group, track.beliefs[number])
            states, chances = np.add.outer(states, offsets).ravel(), np.outer(chances, own).ravel()
        if (numbers := self._steps.numbers) is not None:
            places = np.minimum(np.searchsorted(numbers, states), len(numbers) - 1)
            states, chances = places, chances * (numbers[places] == states)
        if not chances.any():
            return None
        return self._values[min(steps_left, self.depth) - 1][:, states] @ chances / chances.sum()
