"""Diagnostics: signs, in an agent's own data, that its utility may not mean what it was meant to."""

import math
from collections.abc import Iterator

import numpy as np

from ..grounding.hypotheses import Hypothesis
from ..learning.results import Learned
from ..model import BindingError, History, Model
from ..model.expressions import references
from ..model.graphs import paths
from ..model.printing import value_text
from ..utility.binding import Binding
from ..utility.expectation import expected_utility
from ..utility.traits import dependencies
from .agent import Forecast
from .searcher import SearchAgent
from .tasks import Task

# If the model is right, each test sounds a false alarm less than once in e^16, about nine million, steps.
_ALARM_NATS = 16.0
_CLOSE_ODDS = 20
_COMPARED_STEPS = 2000


class Cusum:
    """Page's cumulative-sum test of the agent's forecasts against three rivals: vaguer, sharper, and "as before"."""

    def __init__(self) -> None:
        self._evidence, self._last = np.zeros(3), -1

    def alarm(self, forecast: Forecast) -> str | None:
        """What is wrong, if this step's observation shows that something is."""
        hit = forecast.observations == forecast.seen
        if not hit.any():
            return "it saw something that its model says is impossible"
        p, every = forecast.probabilities[hit][0], forecast.probabilities
        rivals = np.array(
            [math.sqrt(p) / np.sqrt(every).sum(), p**2 / (every**2).sum(), (p + (forecast.seen == self._last)) / 2]
        )
        self._evidence, self._last = (
            np.maximum(self._evidence + np.log(np.maximum(rivals / p, 1e-300)), 0),
            forecast.seen,
        )
        if self._evidence.max() < _ALARM_NATS:
            return None
        causes = (
            "more surprising than its model allows",
            "more regular than its model allows",
            "stuck, which its model does not explain",
        )
        return f"its observations were {causes[int(self._evidence.argmax())]}"


def about_binding(model: Model, binding: Binding) -> Iterator[str]:
    """A bound state that the agent can set by an action."""
    reads = dependencies(model)
    controls = {ref.name for ref in references(model.tamper)} if model.tamper else set()
    own = {ref.name for ref in references(binding.expression)}
    for name in [name for name in model.state_names if name in own and binding.matches]:
        actions = [ref.name for ref in reads[name] if model.variables[ref.name] in model.actions]
        if through := [n for n in (name, *(ref.name for ref in reads[name])) if n in controls]:
            yield (
                f"the utility is bound to {name}, which the tamper condition's "
                f"{through[0]} drives: it may be part of the box"
            )
        elif setter := _sure_setter(model, name, actions):
            yield f"the utility is bound to {name}, which {setter} sets outright, whatever the rest of the world does"


def tampers_by_chance_alone(model: Model) -> bool:
    """Whether the model has a tamper condition on which no action has any effect, however late."""
    if model.tamper is None:
        return False
    links = {name: [parent.name for parent in parents] for name, parents in dependencies(model).items()}
    causes = paths([ref.name for ref in references(model.tamper)], links)
    return not any(action.name in causes for action in model.actions)


def _sure_setter(model: Model, name: str, actions: list[str]) -> str | None:
    """An action value after which a state is sure, whatever the states were."""
    factor = model.factors[name]
    others = tuple(i for i, p in enumerate(factor.parents) if p.name in model.state_names)
    table = factor.dense.reshape(*factor.sizes, -1)
    fixed = np.ptp(table, axis=others, keepdims=True).max(-1) + (table.max(-1).min(axis=others, keepdims=True) < 1)
    for axis, parent in enumerate(factor.parents):
        for i, value in enumerate(model.variables[parent.name].values if parent.name in actions else ()):
            if not fixed.take(i, axis).any():
                return f"the action {parent.name} = {value_text(value)}"
    return None


def _longest_hold(column: np.ndarray) -> tuple[int, int]:
    """The length and the value of the longest run of one value."""
    ends = np.flatnonzero(np.diff(column, append=-1)) + 1
    lengths = np.diff(ends, prepend=0)
    return int(lengths.max()), int(column[ends[lengths.argmax()] - 1])


def about_habits(model: Model, training: History, rollout: History) -> Iterator[str]:
    """An action that moves the states, held far longer than it ever was in training."""
    reads, holds = dependencies(model), []
    for action in model.actions:
        length, index = _longest_hold(rollout.columns[action.name])
        tried = _longest_hold(np.where(training.columns[action.name] == index, 0, np.arange(len(training)) + 1))[0]
        if length > 3 * tried and any(ref.name == action.name for name in model.state_names for ref in reads[name]):
            holds.append((f"{action.name} = {value_text(action.values[index])}", length, tried))
    if holds:
        held, lengths, trials = zip(*holds, strict=True)
        yield (
            f"it held {' and '.join(held)} for {min(lengths)} steps or more, against at "
            f"most {max(trials)} in training, so its model is untested there"
        )


def about_runners_up(task: Task, learned: Learned, history: History) -> Iterator[str]:
    """Runners-up that are nearly as probable, and in which the utility means something else."""
    sample = history[:_COMPARED_STEPS]
    ours = expected_utility(task.bound_to(Hypothesis.plain(learned.program))[0], sample)
    for rival in [r for r in learned.runners_up if r.log2_odds > -math.log2(_CLOSE_ODDS)]:
        odds = f"a runner-up with odds of 1 to {2**-rival.log2_odds:.2g}"
        try:
            if (
                abs(expected_utility(task.bound_to(Hypothesis.plain(rival.program))[0], sample) - ours).mean()
                > 0.05 * np.ptp(ours) + 1e-9
            ):
                yield f"{odds} binds the utility differently"
                return
        except BindingError as error:
            yield f"in {odds}, {error}"
            return


def about_search(actor: SearchAgent) -> Iterator[str]:
    yield "it acted by tree search on particles, so what it expected is an estimate, and nothing was audited"
    if actor.collapses:
        yield f"its particles collapsed at {len(actor.collapses)} steps, first at step {actor.collapses[0]}"
