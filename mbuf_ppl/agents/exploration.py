"""The training utility u_T: what a step is expected to teach about the program that has been learned so far.

Programs that fit the history about equally well disagree most on a situation that has been met seldom and whose
outcome is open. The information in one more visit falls as one over the visits so far, so that is u_T. States that
no sensor can ever tell apart are one situation, so a trap is soon used up, and starting afresh is worth more.
"""

import numpy as np

from ..inference.flattening import reachable_pomdp
from ..inference.pomdp import FlatPomdp, number_of
from ..learning.iohmm.baum_welch import joint_column
from ..model import History, LimitError, Model
from ..model.factors import digits_of
from .experience import Experience

# The program may be wrong about what it holds certain, so a sure outcome still counts as this open.
_LEAST_DOUBT = 0.05
# It may also be wrong about where to go. Always taking its best action would keep it at its own mistakes, which look
# like noise, so the choice only leans that way.
AVERSION = 1.0
_FORESIGHT, _SWEEPS = 0.9, 25
_STEPS_A_PLAN = 10
_MOST_EDGES = 2**15


def _situations(pomdp: FlatPomdp) -> np.ndarray:
    """A number for each state, the same for those that have the same future whatever is done."""
    rng, numbers = np.random.default_rng(0), np.zeros(pomdp.size, int)
    while True:
        outcomes = np.unique(np.array([pomdp.chosen, pomdp.seen, numbers[pomdp.targets]]), axis=1, return_inverse=True)
        marks = rng.uniform(size=len(pomdp.chosen))[outcomes[1].ravel()]
        signatures = np.bincount(pomdp.sources, pomdp.probabilities * marks, pomdp.size).round(9)
        finer = np.unique(np.array([numbers, signatures]), axis=1, return_inverse=True)[1].ravel()
        if finer.max() == numbers.max():
            return finer
        numbers = finer


class Explorer:
    """Acts for u_T under `program`, counting the visits in `history` too. Raises `LimitError` on a large program."""

    def __init__(self, program: Model, history: History) -> None:
        pomdp = self.pomdp = reachable_pomdp(program, [])
        if len(pomdp.chosen) > _MOST_EDGES:
            raise LimitError("the program is too large to plan its exploration")
        self._situation = _situations(pomdp)
        self._doubt = _LEAST_DOUBT + self._openness()
        self._visits = np.zeros((pomdp.choices, self._situation.max() + 1))
        self._belief = pomdp.initial
        actions, sights = (joint_column(history, [v.name for v in g]) for g in (history.actions, history.observations))
        for first, action, seen in zip(history.first_steps.tolist(), actions.tolist(), sights.tolist(), strict=True):
            self._belief = pomdp.initial if first else self._belief
            self._note(action, seen)

    def _openness(self) -> np.ndarray:
        """For each action and state, the chance that two trials end differently."""
        pomdp = self.pomdp
        outcomes = np.array([pomdp.rows, pomdp.seen, self._situation[pomdp.targets]])
        distinct, which = np.unique(outcomes, axis=1, return_inverse=True)
        squares = np.bincount(which.ravel(), pomdp.probabilities) ** 2
        return 1 - np.bincount(distinct[0], squares, pomdp.choices * pomdp.size).reshape(pomdp.choices, -1)

    def _note(self, action: int, seen: int) -> None:
        pomdp = self.pomdp
        self._visits[action] += np.bincount(self._situation, self._belief)
        chance, belief, _ = pomdp.update(self._belief, action, seen)
        self._belief = belief if chance else np.full(pomdp.size, 1 / pomdp.size)

    def _plan(self, may_restart: bool) -> tuple[np.ndarray, float]:
        """The value of each action in each state if states were seen, and that of a restart, which costs a step."""
        pomdp, utility = self.pomdp, self._doubt / (1 + self._visits[:, self._situation])
        values, restart = utility, 0.0
        for _ in range(_SWEEPS):
            restart = may_restart * _FORESIGHT * float((values @ pomdp.initial).max())
            best = np.maximum(values.max(0), restart)
            values = utility + _FORESIGHT * pomdp.ahead(best)
        return values, restart

    @staticmethod
    def _choose(values: np.ndarray, rng: np.random.Generator) -> int:
        """An action that would waste a step's worth of u_T is less likely than the best by `AVERSION` nats."""
        steps_lost = (values.max() - values) / ((1 - _FORESIGHT) * values.max())
        return int(np.argmax(rng.gumbel(size=len(values)) - AVERSION * steps_lost))

    def explore(self, experience: Experience, steps: int, longest: int | None, rng: np.random.Generator) -> None:
        """Episodes last at most `longest` steps. Without that, the world is never restarted."""
        pomdp = self.pomdp
        choices = digits_of(np.arange(pomdp.choices), [action.size for action in pomdp.actions]).astype(np.int32)
        for step in range(steps):
            if step % _STEPS_A_PLAN == 0:
                values, restart = self._plan(longest is not None)
            if longest is not None and (experience.age >= longest or restart > (values @ self._belief).max()):
                experience.restart()
                self._belief = pomdp.initial
            action = self._choose(values @ self._belief, rng)
            self._note(action, number_of(pomdp.observations, experience.take(choices[:, [action]])[:, 0].tolist()))
