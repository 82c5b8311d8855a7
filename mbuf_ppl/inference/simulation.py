"""Running a model forward."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels import kernel
from ..model import History, MbufError, Model, Variable, limits
from ..model.evaluation import expectation
from ..model.expressions import Expr, Ref, references
from ..model.model import choice_names
from .packed_network import Network, age, draw, pack, slots_of

Seed = int | np.random.Generator | None


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A history h together with a history z of the states.

    `states[name][t]` is the index of the state's value after step t + 1, and `initial[name][e]` its index before
    episode e.
    """

    history: History
    states: Mapping[str, np.ndarray]
    initial: Mapping[str, np.ndarray]

    def column(self, ref: Ref) -> np.ndarray:
        """The value indices of any variable, `ref.lag` steps before each step."""
        if ref.name not in self.states:
            return self.history.lagged(ref.name, ref.lag)
        column = self.states[ref.name]
        for lag in range(ref.lag if len(column) else 0):
            column = np.roll(column, 1)
            column[self.history.starts] = 0 if lag else self.initial[ref.name]
        return column


def realised(model: Model, expr: Expr, run: Trajectory) -> np.ndarray:
    """A bound expression at each step of a run, on the real states."""
    inputs = {ref: model.variables[ref.name].numbers[run.column(ref)] for ref in references(expr)}
    return expectation(expr, inputs, len(run.history))


class Simulator:
    """A running copy of a world. Values are indices, in the order of the model's variables."""

    def __init__(self, model: Model, seed: Seed = None) -> None:
        self.model, self.rng = model, np.random.default_rng(seed)
        slots = slots_of(model)
        self._start = pack(list(model.initial_factors.values()), slots)
        self._rules = pack(list(model.factors.values()), slots)
        self.slots = np.zeros(len(slots), np.int32)
        self.reset()

    def reset(self) -> None:
        self.slots[:] = 0
        draw(self._start, self.slots, self.rng)

    def run(self, actions: np.ndarray, first: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Take `actions` [variable, step], starting afresh wherever `first` is set.

        Returns every variable's values as [variable, step], and as [variable, episode] at each fresh start.
        """
        steps, count = actions.shape[1], len(self.model.variables)
        first = np.zeros(steps, bool) if first is None else first
        values, initial = np.empty((count, steps), np.int32), np.empty((count, int(first.sum())), np.int32)
        values[: len(actions)] = actions
        _run(self._start, self._rules, self.slots, len(actions), first, values, initial, self.rng)
        return values, initial


@kernel(nogil=True)
def _run(
    start: Network,
    rules: Network,
    slots: np.ndarray,
    actions: int,
    first: np.ndarray,
    values: np.ndarray,
    initial: np.ndarray,
    rng: np.random.Generator,
) -> None:
    episode = 0
    for t in range(len(first)):
        if first[t]:
            slots[:] = 0
            draw(start, slots, rng)
            for i in range(len(values)):
                initial[i, episode] = slots[2 * i]
            episode += 1
        age(slots)
        for i in range(actions):
            slots[2 * i] = values[i, t]
        draw(rules, slots, rng)
        for i in range(actions, len(values)):
            values[i, t] = slots[2 * i]


def random_actions(variables: Sequence[Variable], steps: int, rng: np.random.Generator) -> np.ndarray:
    """Uniformly random actions as [variable, step]."""
    actions = np.empty((len(variables), steps), np.int32)
    for row, action in zip(actions, variables, strict=True):
        row[:] = rng.integers(action.size, size=steps, dtype=np.int32)
    return actions


def given_actions(model: Model, actions: Mapping[str, object], steps: int, total: int) -> dict[str, np.ndarray]:
    """Value indices for `total` steps, from one value, one for each of an episode's `steps`, or one for each step."""
    names, found = [action.name for action in model.actions], {}
    choices = choice_names(model)
    for spelt, given in actions.items():
        name = choices.get(spelt, spelt)
        if name not in names:
            raise MbufError(f"{name} is not an action; the actions are {', '.join(names)}")
        indices = [model.variables[name].index(value) for value in np.atleast_1d(np.asarray(given, object))]
        if len(indices) not in (1, steps, total):
            raise MbufError(f"{len(indices)} values are given for {name}, but there are {steps} steps")
        found[name] = np.resize(indices, total)
    return found


def trajectory_of(model: Model, values: np.ndarray, initial: np.ndarray, starts: np.ndarray) -> Trajectory:
    """What `Simulator.run` returned, by name."""
    if not model.actions and not model.observations:
        raise MbufError("the world has neither an action nor an observation, so it leaves no history")
    columns, before = (dict(zip(model.variables, array, strict=True)) for array in (values, initial))
    history = History(model.actions, model.observations, columns, starts)
    return Trajectory(history, {n: columns[n] for n in model.state_names}, {n: before[n] for n in model.state_names})


def simulate(
    model: Model, steps: int, *, seed: Seed = None, episodes: int = 1, actions: Mapping[str, object] | None = None
) -> Trajectory:
    """Run `episodes` episodes of `steps` steps each. Actions are uniformly random, but for those in `actions`.

    `actions` maps a name to one value, or to a value for every step. In a world that ends, an episode stops there, or
    at the world's horizon.

    >>> import mbuf_ppl
    >>> world = mbuf_ppl.load("hidden_variable")
    >>> simulate(world, 4, seed=0, actions={"b": True, "c": True}).history.columns["o"].tolist()
    [1, 1, 1, 1]
    """
    if steps < 1 or episodes < 1:
        raise MbufError("the numbers of steps and episodes must be at least 1")
    total = steps * episodes
    limits.require(total, limits.STEPS, "steps")
    limits.require(total * len(model.variables), limits.ARRAY_ENTRIES, "steps times variables")
    simulator = Simulator(model, seed)
    chosen = random_actions(model.actions, total, simulator.rng)
    names = [action.name for action in model.actions]
    for name, indices in given_actions(model, actions or {}, steps, total).items():
        chosen[names.index(name)] = indices
    first = np.zeros(total, bool)
    first[::steps] = True
    values, initial = simulator.run(chosen, first)
    run = trajectory_of(model, values, initial, first.nonzero()[0])
    if model.ends is None:
        return run
    ends = realised(model, model.ends, run).reshape(episodes, steps)
    is_lived = ((ends.cumsum(1) == ends) & (np.arange(steps) < (model.horizon or steps))).ravel()
    return trajectory_of(model, values[:, is_lived], initial, first[is_lived].nonzero()[0])
