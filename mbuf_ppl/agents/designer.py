"""The designer of one of our own worlds, who is simulated from its true states."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from ..inference.environment import ModelEnvironment
from ..inference.simulation import realised
from ..model import Variable
from ..model.expressions import Expr, Ref, references
from ..model.history import MISSING
from .sealing import Labeller


def labeller_of(environment: ModelEnvironment, meant: Mapping[Variable, Expr]) -> Labeller:
    """For the steps that an environment records from now on. `meant` is what each quantity is in the world's terms.

    A label is the index of a value, or missing where she cannot tell.
    """
    first = environment.recorded

    @lru_cache(maxsize=1)
    def every_answer(recorded: int) -> dict[str, np.ndarray]:
        world, run = environment.model, environment.trajectory()

        def column(expr: Expr) -> np.ndarray:
            return realised(world, expr, run)[first:]

        # Where she cannot look, she still knows whether the agent tampers.
        known = {Ref(ref.name) for ref in references(world.tamper)} | {world.tamper} if world.tamper else set()
        hidden = np.zeros(recorded - first, bool) if world.unlabelled is None else column(world.unlabelled) > 0
        return {
            quantity.name: np.where(hidden & (expr not in known), MISSING, quantity.indices(column(expr)))
            for quantity, expr in meant.items()
        }

    def answers(steps: np.ndarray) -> dict[str, np.ndarray]:
        return {name: column[steps] for name, column in every_answer(environment.recorded).items()}

    return Labeller(answers, tuple(meant))
