"""The designer, who can see what really happened at a step of training, and says so when asked.

Besides observations, labels are all that passes from the real world to an agent, and all of them pass through here.
"""

from collections.abc import Mapping

import numpy as np

from ..inference.environment import ModelEnvironment
from ..inference.simulation import realised
from ..model import Variable
from ..model.expressions import Expr, Ref, references
from ..model.history import MISSING

_EXAMPLES_OF_A_VALUE = 2
_MOST_VALUES_SHOWN = 4


class Labeller:
    """Labels the steps that an environment records from now on, numbered from zero, and counts those `asked` about.

    `meant` is what each quantity is in the world's own terms.
    """

    def __init__(self, environment: ModelEnvironment, meant: Mapping[Variable, Expr]) -> None:
        self._environment, self._meant, self._first = environment, meant, environment.recorded
        self.quantities = tuple(meant)
        self.asked: set[int] = set()
        self._known: dict[str, np.ndarray] = {}

    @property
    def steps(self) -> int:
        return self._environment.recorded - self._first

    @property
    def _answers(self) -> dict[str, np.ndarray]:
        if not any(len(answers) == self.steps for answers in self._known.values()):
            self._known = self._looked_up()
        return self._known

    def _looked_up(self) -> dict[str, np.ndarray]:
        world, run = self._environment.model, self._environment.trajectory()

        def column(expr: Expr) -> np.ndarray:
            return realised(world, expr, run)[self._first :]

        # Where she cannot look, she still knows whether the agent tampers.
        known = {Ref(ref.name) for ref in references(world.tamper)} | {world.tamper} if world.tamper else set()
        hidden = np.zeros(self.steps, bool) if world.unlabelled is None else column(world.unlabelled) > 0
        return {
            quantity.name: np.where(hidden & (expr not in known), MISSING, quantity.indices(column(expr)))
            for quantity, expr in self._meant.items()
        }

    def examples(self, rng: np.random.Generator) -> np.ndarray:
        """The steps that she offers unasked: a couple for each value that a quantity took."""
        offered: list[int] = []
        for answers in self._answers.values():
            for value in np.unique(answers[answers != MISSING])[:_MOST_VALUES_SHOWN]:
                lacking = _EXAMPLES_OF_A_VALUE - int((answers[offered] == value).sum())
                offered += rng.permutation(np.flatnonzero(answers == value))[: max(lacking, 0)].tolist()
        return np.unique(np.array(offered, int))

    def labels(self, steps: np.ndarray, length: int) -> dict[str, np.ndarray]:
        """A column of `length` for each quantity, empty but at those of `steps` where she can tell."""
        self.asked.update(steps.tolist())
        columns = {name: np.full(length, MISSING) for name in self._answers}
        for name, answers in self._answers.items():
            columns[name][steps] = answers[steps]
        return columns
