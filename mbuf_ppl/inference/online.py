"""An exact filter that takes one step at a time."""

from collections.abc import Mapping

import numpy as np

from ..model import ImpossibleHistoryError, MbufError, Model, Value
from . import passes
from .compiler import compiled
from .engine import SCALED


def step_indices(model: Model, values: Mapping[str, Value | None]) -> dict[str, int]:
    """The index of each action's and observation's value; -1 for an observation that is absent or None."""
    expected = [v.name for v in model.actions + model.observations]
    for name in values:
        if name not in expected:
            raise MbufError(f"{name} is not an action or an observation; those are {', '.join(expected)}")
    for action in model.actions:
        if values.get(action.name) is None:
            raise MbufError(f"the action {action.name} has no value")
    return {name: -1 if values.get(name) is None else model.variables[name].index(values[name]) for name in expected}


class Filter:
    """The belief P(z_t | h), kept up to date in memory that does not grow with the history.

    >>> import mbuf_ppl
    >>> belief = Filter(mbuf_ppl.load("observed_variable"))
    >>> belief.update({"a": False, "b": False, "c": False, "o": True})
    >>> belief.marginals["s"].tolist()
    [0.0, 1.0]
    """

    def __init__(self, model: Model, *, together: tuple[tuple[str, ...], ...] = ()) -> None:
        self.model = model
        self._engines = compiled(model, frozenset(o.name for o in model.observations), together)
        self.reset()

    def reset(self) -> None:
        """Go back to before step 1."""
        self.steps, self.log_likelihood = 0, 0.0
        self._beliefs = [passes.Belief(engine.initial, SCALED) for engine in self._engines]
        self._previous = {v.name: 0 for v in self.model.actions + self.model.observations}

    def update(self, values: Mapping[str, Value | None]) -> None:
        """Take in one step's actions and observations. An impossible step raises, and changes nothing."""
        present, results = step_indices(self.model, values), []
        for engine, belief in zip(self._engines, self._beliefs, strict=True):
            columns = {
                r: np.array([(self._previous if r.lag else present)[r.name]], np.int32) for r in engine.part.columns
            }
            results.append(passes.advance(engine, engine.prepare(columns, np.zeros(1, bool)), belief))
            if results[-1].failed_step is not None:
                raise ImpossibleHistoryError(self.steps + 1)
        self._beliefs, self._previous = [result.belief for result in results], present
        self.log_likelihood += sum(result.log_likelihood for result in results)
        self.steps += 1

    @property
    def marginals(self) -> dict[str, np.ndarray]:
        """The probability of each value of each state."""
        found: dict[str, np.ndarray] = {}
        for engine, belief in zip(self._engines, self._beliefs, strict=True):
            found |= passes.marginals(engine.part, belief.probabilities[None])
        return {name: found[name][0] for name in self.model.state_names}

    def joint(self, names: tuple[str, ...]) -> np.ndarray:
        """The joint distribution of some states, flat. They must have been named in one group of `together`."""
        for engine, belief in zip(self._engines, self._beliefs, strict=True):
            if names and names[0] in engine.part.sizes:
                return passes.marginal(engine.part, belief.probabilities[None], names)[0]
        return np.ones(1)
