"""A *window* is the part of a world that is followed for the sake of some terms of the reward.

If all that those terms depend on is small enough, the window holds it all and is exact. Otherwise each term gets a
window of its nearest causes, and what lies outside is free. Classical planning calls that a projection, and the sum of
their values an additive pattern database (Edelkamp, 2001).
"""

import math
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import numpy as np

from ....budget import CALL, Budget
from ....model import Model
from ....model.expressions import Ref
from .backups import Axes, Backup
from .problems import FactoredPomdp, Term

# An exact window may take this many multiplications for a step, which is some 50 ms; this many for all the steps that
# count; and this many numbers for the values of all those steps.
_STEP_WORK, _ALL_WORK, _ALL_VALUES = 2**26, 2**33, 2**25
# The small windows share this much for all steps, and each may take the last number for a step in any case.
_SHARED_WORK, _LEAST_STEP_WORK = 2**29, 2**12
# Under a discount, about this many times 1 / (1 - factor) steps count, but no more than the second number.
_SPANS, _MOST_STEPS = 5, 120
# A window stops growing after this many causes did not fit.
_MISFITS = 3
# A term is joined to the avoided condition if their table has no more rows than this.
_JOINED_ROWS = 2**16
# A step makes about this many calls from Python for each variable.
_CALLS_A_STEP = 3


class Window:
    """Arrays are [action, state] or [state], where a state is a joint value of the `carried` variables."""

    def __init__(self, problem: FactoredPomdp, kept: Collection[str], terms: Sequence[Term]) -> None:
        self.problem, self.kept, self.terms, model = problem, frozenset(kept), terms, problem.model
        read = {parent for name in kept for parent in model.factors[name].parents}
        read |= {axis for term in [*terms, *filter(None, [problem.avoided])] for axis in term.axes}
        self.carried = [state for state in model.states if state.name in kept and Ref(state.name, 1) in read]
        self.size = math.prod(state.size for state in self.carried)
        self._present = tuple(Ref(state.name) for state in self.carried)
        self._before = (*(Ref(action.name) for action in model.actions), *(Ref(s.name, 1) for s in self.carried))
        self._step = self._backup(self._present)

    def _backup(self, inputs: Axes) -> Backup:
        return Backup(self.problem.model, self.problem.model.factors, self.kept, inputs, self._before)

    def _followed(self, term: Term) -> Axes:
        return tuple(axis for axis in term.axes if axis.name in self.kept or axis.name not in self.problem.model.rules)

    def pay(self, budget: Budget, steps: int = 1) -> None:
        """Reports the work of some steps in this window."""
        budget.spend(steps * (self.work + _CALLS_A_STEP * CALL * (1 + len(self.kept))))

    @cached_property
    def work(self) -> float:
        """Of one step. The terms are worked out once, which is about as much as a tenth of that in each step."""
        once = sum(self._backup(self._followed(term)).work for term in self.terms)
        return self._step.work + self.problem.choices * self.size + once / 10

    def _by_action(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.problem.choices, self.size)

    def as_term(self, table: np.ndarray) -> Term:
        return Term(
            self._before, table.reshape([self.problem.model.variables[axis.name].size for axis in self._before])
        )

    def most_of(self, term: Term) -> np.ndarray:
        """An upper bound on a term's mean over the next step."""
        axes = self._followed(term)
        free = tuple(place for place, axis in enumerate(term.axes) if axis not in axes)
        return self._by_action(self._backup(axes).highest(term.table.max(free)))

    def least_of(self, term: Term) -> np.ndarray:
        return -self.most_of(term.negated)

    def most_ahead(self, values: np.ndarray) -> np.ndarray:
        return self._by_action(self._step.highest(values))

    def least_ahead(self, values: np.ndarray) -> np.ndarray:
        return self._by_action(self._step.lowest(values))

    def after(self, weights: np.ndarray) -> np.ndarray:
        """The distribution of the next state, from that of the action and the state."""
        return self._step.pushed(weights)

    @cached_property
    def most_rewards(self) -> np.ndarray:
        return sum((self.most_of(_unless(term, self.problem.avoided)) for term in self.terms), self._nothing())

    @cached_property
    def least_rewards(self) -> np.ndarray:
        return sum((self.least_of(term) for term in self.terms), self._nothing())

    def _nothing(self) -> np.ndarray:
        return np.zeros((self.problem.choices, self.size))

    @cached_property
    def initial(self) -> np.ndarray:
        model = self.problem.model
        return Backup(model, model.initial_factors, model.state_names, self._present, ()).pushed(np.ones(1))

    @cached_property
    def allowed(self) -> np.ndarray:
        """The actions after which one who sees the state could go on avoiding the condition for ever.

        In a timed problem they are those that may be taken at the last step.
        """
        if self.problem.avoided is None:
            return self._nothing() == 0
        allowed = self.least_of(self.problem.avoided) == 0
        while not self.problem.is_timed and ((fewer := self.a_step_earlier(allowed)) != allowed).any():
            allowed = fewer
        return allowed

    def a_step_earlier(self, allowed: np.ndarray) -> np.ndarray:
        """Those of some actions after which one of them may be left to take."""
        return allowed & (self.least_ahead(np.where(allowed.any(0), 0.0, 1.0)) == 0)

    @cached_property
    def occurring(self) -> np.ndarray:
        """The allowed actions, in the states that they can lead to."""
        reached = self.initial > 0
        while ((more := reached | (self.after(self.allowed & reached) > 0)) != reached).any():
            reached = more
        return self.allowed & reached

    @property
    def possible(self) -> np.ndarray:
        return np.asarray(self.occurring.any(0))


def _unless(term: Term, avoided: Term | None) -> Term:
    """The term at its lowest wherever the condition can hold. No policy that avoids it is the worse for that."""
    if avoided is None or term.table.size * avoided.table.size > _JOINED_ROWS:
        return term
    axes = tuple(dict.fromkeys(term.axes + avoided.axes))
    return Term(axes, np.where(avoided.on(axes) > 0, term.table.min(), term.on(axes)))


def causes(model: Model, terms: Iterable[Term | None]) -> list[str]:
    """The states and observations that the terms depend on, over any number of steps, the nearest first."""
    found = list(dict.fromkeys(axis.name for term in terms if term for axis in term.axes if axis.name in model.rules))
    for name in found:
        found += dict.fromkeys(
            p.name for p in model.factors[name].parents if p.name in model.rules and p.name not in found
        )
    return found


def steps_that_count(problem: FactoredPomdp) -> int:
    discount = problem.discount
    return len(discount.weights) if discount.weights else min(math.ceil(_SPANS * discount.total), _MOST_STEPS)


def exact_window(problem: FactoredPomdp) -> Window | None:
    window, steps = (
        Window(problem, causes(problem.model, [*problem.terms, problem.avoided]), problem.terms),
        steps_that_count(problem),
    )
    is_small = steps * window.size <= _ALL_VALUES * (1 if problem.discount.weights else steps)
    return window if is_small and window.work <= min(_STEP_WORK, _ALL_WORK / steps) else None


def window_around(problem: FactoredPomdp, terms: Sequence[Term], share: float) -> Window:
    """With as many of the terms' nearest causes as this share of the work allows."""
    most_work = max(share * _SHARED_WORK / steps_that_count(problem), _LEAST_STEP_WORK)
    window, misfits = Window(problem, (), terms), 0
    for name in causes(problem.model, [*terms, problem.avoided]):
        wider = Window(problem, window.kept | {name}, terms)
        if wider.work <= most_work:
            window = wider
        elif (misfits := misfits + 1) == _MISFITS:
            break
    return window


def small_windows(problem: FactoredPomdp) -> list[Window]:
    """Each term is in one of them. Terms whose windows hold the same variables share one."""
    alike: dict[frozenset[str], list[Term]] = {}
    for term in problem.terms:
        alike.setdefault(frozenset(axis.name for axis in term.axes if axis.name in problem.model.rules), []).append(
            term
        )
    shared: dict[frozenset[str], list[Term]] = {}
    for terms in alike.values():
        shared.setdefault(window_around(problem, terms, 1 / len(alike)).kept, []).extend(terms)
    return [Window(problem, kept, terms) for kept, terms in shared.items()]
