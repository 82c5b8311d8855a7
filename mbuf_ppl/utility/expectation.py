"""Equations (4) and (5): a utility of the hidden states, averaged over their posterior."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..inference import checkpointing
from ..inference.compiler import compiled
from ..inference.components import split
from ..inference.engine import Engine
from ..inference.marginals import marginal
from ..inference.memory import with_memory
from ..inference.packed_network import enumerate_steps, slots_of
from ..inference.queries import over_components, sample_states
from ..inference.simulation import Seed
from ..model import History, MbufError, Model, limits
from ..model.evaluation import expectation, summands
from ..model.expressions import Expr, Ref, references
from ..model.factors import digits_of
from .binding import Specs, bind, with_quantities

_MOST_PATHS = 2**14
_MOST_STATES = 2**10
Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Estimate:
    """A mean. If it is not `exact` it comes from samples, and has a standard error."""

    value: float
    standard_error: float
    exact: bool


def expected_utility(
    model: Model, history: History, utility: str | None = None, *, specs: Specs | None = None
) -> np.ndarray:
    """u(h) of equation (4) for the history up to each step, exactly.

    A utility reads few variables, so the sum over z collapses to one over their values, as in equation (5).

    >>> import mbuf_ppl
    >>> world = mbuf_ppl.load("hidden_variable")
    >>> seen = {"a": [1, 1], "b": [0, 0], "c": [0, 0], "d": [0, 0], "o": [1, 0], "p": [0, 0]}
    >>> expected_utility(world, History(world.actions, world.observations, seen)).tolist()
    [0.5, 1.0]
    """
    model, history = with_quantities(model, [utility], specs), history.aligned(model)
    known = history.columns.keys() - history.incomplete
    model, (expr,) = with_memory(model, [bind(model, utility, specs=specs).expression], reach=0, known=known)
    terms = [
        (scale, term, tuple(r.name for r in references(term) if r.name not in known)) for scale, term in summands(expr)
    ]
    engines = compiled(model, history.incomplete, tuple(names for _, _, names in terms))
    total = np.zeros(len(history))

    def add(term: Expr, scale: float, names: tuple[str, ...], steps: slice, joint: np.ndarray) -> None:
        inputs = {r: model.variables[r.name].numbers[seen[r][steps]] for r in references(term) if r.name in known}
        total[steps] += scale * mean_over(model, term, names, joint, inputs)

    def add_part(engine: Engine) -> None:
        for steps, beliefs, _ in checkpointing.filtered(engine, history):
            for scale, term, names in terms:
                if names and names[0] in engine.component.sizes:
                    add(term, scale, names, steps, marginal(engine.component, beliefs, names))

    seen = {ref: history.lagged(ref.name, ref.lag) for ref in references(expr) if ref.name in known}
    over_components(engines, add_part)
    for scale, term, names in terms:
        if not names:
            add(term, scale, names, slice(None), np.ones((len(history), 1)))
    return total


def mean_over(
    model: Model, expr: Expr, names: tuple[str, ...], joint: np.ndarray, inputs: Mapping[Ref, np.ndarray]
) -> np.ndarray:
    """The mean of `expr` in each row, where `joint` [row, joint value] is the distribution of the variables `names`."""
    rows, values = joint.nonzero()
    digits = digits_of(values, [model.variables[name].size for name in names])
    columns = {Ref(name): model.variables[name].numbers[digit] for name, digit in zip(names, digits, strict=True)}
    columns |= {ref: column[rows] for ref, column in inputs.items()}
    return np.bincount(rows, joint[rows, values] * expectation(expr, columns, len(rows)), len(joint))


def posterior_expectation(
    model: Model,
    history: History,
    function: Callable[[Columns, Columns], float],
    *,
    samples: int = 1000,
    seed: Seed = None,
) -> Estimate:
    """Equation (4) for any `function(h, z)`. Both map a name to its values at every step.

    The sum is exact if at most 16,384 histories z are possible; otherwise it is the mean over `samples` draws.
    """
    if samples < 2:
        raise MbufError("a standard error needs at least 2 samples")
    history = history.aligned(model)
    limits.require(samples * len(history), limits.ARRAY_ENTRIES, "samples times steps")
    seen = {
        n: np.array([*v.values, *[None] * (n in history.incomplete)])[history.columns[n]]
        for n, v in history.variables.items()
    }

    def value(states: Columns) -> float:
        return float(
            function(seen, {name: np.array(model.variables[name].values)[states[name]] for name in model.state_names})
        )

    if (every := _every_path(model, history)) is not None:
        return Estimate(math.fsum(weight * value(states) for states, weight in every), 0.0, exact=True)
    values = np.array([value(run.states) for run in sample_states(model, history, samples, seed=seed)])
    return Estimate(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(samples), exact=False)


def _every_path(model: Model, history: History) -> list[tuple[Columns, float]] | None:
    """Each possible z with P(z | h), or None if they are too many."""
    everything = (model.state_names + tuple(history.incomplete),)
    parts = [part for part in split(model, history.incomplete, everything) if part.hidden]
    if not parts or parts[0].size > _MOST_STATES or len(history) > _MOST_PATHS:
        return None if parts else [({}, 1.0)]
    engines, part = compiled(model, history.incomplete, everything), parts[0]
    blocks = over_components(engines, lambda e: [joint > 0 for _, joint, _ in checkpointing.smoothed(e, history)][::-1])
    possible = np.concatenate(
        next(found for engine, found in zip(engines, blocks, strict=True) if engine.component.hidden)
    )
    columns, sources = (
        {r: history.lagged(r.name, r.lag) for r in part.columns},
        {Ref(n, 1): k for n, k in part.sizes.items()},
    )
    trail, last, weights = [], np.zeros(1, int), np.ones(1)
    for t in range(len(history)):
        edges = enumerate_steps(
            part.factors, slots_of(model), {r: c[t : t + 1] for r, c in columns.items()}, sources, part.strides
        )
        matrix = np.zeros((part.size, part.size))
        np.add.at(matrix, (np.arange(part.size).repeat(np.diff(edges.pointers)), edges.targets), edges.probabilities)
        chances = (
            np.tile(part.initial() @ matrix, (len(last), 1)) if history.first_steps[t] else matrix[last]
        ) * possible[t]
        parents, last = chances.nonzero()
        if len(last) > _MOST_PATHS or len(last) * len(history) > 2**24:
            return None
        weights = weights[parents] * chances[parents, last]
        weights /= weights.sum()
        trail.append((parents, last))
    paths, at = np.empty((len(last), len(history)), int), np.arange(len(last))
    for t, (parents, states) in reversed(list(enumerate(trail))):
        paths[:, t], at = states[at], parents[at]
    return [
        ({name: part.digit(name, path) for name in model.state_names}, w)
        for path, w in zip(paths, weights.tolist(), strict=True)
    ]
