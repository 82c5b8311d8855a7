"""An exact filter that takes one step at a time."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model import History, ImpossibleHistoryError, MbufError, Model, Value, limits
from ..model.model import choice_names
from . import checkpointing
from .compiler import compiled
from .evidence import likelihoods
from .marginals import marginal, marginals
from .queries import over_components
from .semirings import LOG_SUM, SCALED, logarithm, rescale_log

# Soft evidence on several sensors of one component takes a pass for each joint value.
_MOST_MIXED = 2**14


def _is_soft(value: Any) -> bool:
    return isinstance(value, list | tuple | Mapping) or (np.ndim(value) == 1 and len(value) > 1)


def step_indices(model: Model, values: Mapping[str, Value | None]) -> dict[str, int]:
    """The index of each action's and observation's value; -1 for an observation that is absent or None."""
    expected = [v.name for v in model.actions + model.observations]
    if not values.keys() <= set(expected):
        choices = choice_names(model)
        values = {choices.get(name, name): value for name, value in values.items()}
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
        self._beliefs = [checkpointing.Belief(engine.initial, SCALED) for engine in self._engines]
        self._previous = {v.name: 0 for v in self.model.actions + self.model.observations}

    def update(self, values: Mapping[str, Any]) -> None:
        """Take in one step's actions and observations. An impossible step raises, and changes nothing.

        In place of a value, an observation or a state may have soft evidence: a likelihood for each of its values, as
        a list or a dict.
        """
        soft = {name: likelihoods(self.model, name, v) for name, v in values.items() if _is_soft(v)}
        present = step_indices(self.model, {name: v for name, v in values.items() if name not in soft})
        results = [self._weighed(component, present, soft) for component in range(len(self._engines))]
        if any(result.failed_step is not None for result in results):
            raise ImpossibleHistoryError(self.steps + 1)
        self._beliefs, self._previous = [result.belief for result in results], present
        self.log_likelihood += sum(result.log_likelihood for result in results)
        self.steps += 1

    def _advanced(self, component: int, present: Mapping[str, int]) -> checkpointing.Advance:
        engine = self._engines[component]
        columns = {
            r: np.array([(self._previous if r.lag else present)[r.name]], np.int32) for r in engine.component.columns
        }
        return checkpointing.advance(engine, engine.prepare(columns, np.zeros(1, bool)), self._beliefs[component])

    def _weighed(
        self, component: int, present: Mapping[str, int], soft: Mapping[str, np.ndarray]
    ) -> checkpointing.Advance:
        """Evidence on a variable of the belief weighs it. On any other, each value is tried and the results mixed."""
        layout = self._engines[component].component
        own = [factor.variable.name for factor in layout.factors if factor.variable.name in soft]
        if not own:
            return self._advanced(component, present)
        tried = [name for name in own if name not in layout.sizes]
        options = [soft[name].nonzero()[0].tolist() for name in tried]
        limits.require(math.prod(map(len, options)), _MOST_MIXED, "joint values of soft evidence in one step")
        total = np.full(layout.size, -np.inf)
        for indices in itertools.product(*options):
            result = self._advanced(component, {**present, **dict(zip(tried, indices, strict=True))})
            if result.failed_step is None:
                weight = sum(math.log(soft[name][index]) for name, index in zip(tried, indices, strict=True))
                total = np.logaddexp(total, result.belief.logarithms + result.log_likelihood + weight)
        for name in soft.keys() & layout.sizes.keys():
            total += logarithm(soft[name])[layout.digit(name, np.arange(layout.size))]
        gained = rescale_log(total, LOG_SUM)
        return result._replace(
            belief=checkpointing.Belief(total, LOG_SUM),
            log_likelihood=gained,
            failed_step=0 if gained == -np.inf else None,
        )

    def catch_up(self, history: History) -> None:
        """Start afresh, and take in the last episode of a history, far quicker than step by step."""
        history = history.aligned(self.model)
        self.reset()
        skipped = int(history.starts[-1])
        episode = history[skipped:]
        try:
            results = over_components(self._engines, lambda engine: checkpointing.final_belief(engine, episode))
        except ImpossibleHistoryError as error:
            raise ImpossibleHistoryError(skipped + error.step) from None
        self._beliefs, self.log_likelihood = [belief for belief, _ in results], sum(total for _, total in results)
        self.steps = len(episode)
        self._previous |= {name: int(column[-1]) for name, column in episode.columns.items() if len(column)}

    def predict(self, actions: Mapping[str, Value]) -> dict[str, np.ndarray]:
        """The probability of each value of each state and observation in the next step. The belief does not change."""
        present = step_indices(self.model, actions) | {o.name: -1 for o in self.model.observations}
        found: dict[str, np.ndarray] = {}
        for component, engine in enumerate(self._engines):
            belief = self._advanced(component, present).belief
            found |= {n: table[0] for n, table in marginals(engine.component, belief.probabilities[None]).items()}
            for variable in (
                f.variable for f in engine.component.factors if f.variable.name not in engine.component.sizes
            ):
                results = [
                    self._advanced(component, present | {variable.name: index}) for index in range(variable.size)
                ]
                found[variable.name] = np.array(
                    [0.0 if r.failed_step is not None else math.exp(r.log_likelihood) for r in results]
                )
        return {variable.name: found[variable.name] for variable in self.model.states + self.model.observations}

    @property
    def marginals(self) -> dict[str, np.ndarray]:
        """The probability of each value of each state."""
        found: dict[str, np.ndarray] = {}
        for engine, belief in zip(self._engines, self._beliefs, strict=True):
            found |= marginals(engine.component, belief.probabilities[None])
        return {name: found[name][0] for name in self.model.state_names}

    def joint(self, names: tuple[str, ...]) -> np.ndarray:
        """The joint distribution of some states, flat. They must have been named in one group of `together`."""
        for engine, belief in zip(self._engines, self._beliefs, strict=True):
            if names and names[0] in engine.component.sizes:
                return marginal(engine.component, belief.probabilities[None], names)[0]
        return np.ones(1)
