"""Specifications by labels, as quantities to be found in a model that is given."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ..inference.queries import log_likelihood
from ..inference.simulation import simulate
from ..model import History, Model, Value, Variable
from ..model.expressions import Expr, Ref, The, references, walk
from ..model.history import MISSING, joined
from .labels import Labelled

if TYPE_CHECKING:
    from ..grounding.examples import Examples
    from ..grounding.hypotheses import Hypothesis

_PROBE_STEPS, _PROBE_EPISODES = 50, 40


def lone_name(node: Expr) -> str | None:
    """The name in a specification of the form `the("name")`."""
    if isinstance(node, The) and len(node.traits) == 1 and node.traits[0].supplied and not node.traits[0].negated:
        return node.traits[0].name
    return None


def labelled_in(exprs: Iterable[Expr], specs: Mapping[str, object]) -> dict[str, Labelled]:
    """The specifications that stand in `exprs` by their labels alone."""
    names = [name for expr in exprs for node in walk(expr) if (name := lone_name(node)) is not None]
    return {name: spec for name in names if isinstance(spec := specs.get(name), Labelled)}


def reads_states(exprs: Iterable[Expr], model: Model, quantities: Iterable[str]) -> bool:
    """Whether `exprs` depend on which states the model has, by naming one or by a specification of another sort."""
    return any(
        (isinstance(node, Ref) and node.name in model.state_names)
        or (isinstance(node, The) and lone_name(node) not in set(quantities))
        for expr in exprs
        for node in walk(expr)
    )


def _quantity(name: str, labels: Iterable[Value]) -> Variable:
    values = list(dict.fromkeys(value.item() if isinstance(value, np.generic) else value for value in labels))
    if all(isinstance(value, bool) for value in values):
        return Variable(name)
    return Variable(name, tuple(sorted(values, key=lambda value: (isinstance(value, str), value))))


def examples_of(labelled: Mapping[str, Labelled], model: Model, before: History | None = None) -> "Examples":
    """All the labels on one history, in which each of theirs is an episode or more, after any history `before`."""
    from ..grounding.examples import Examples

    histories = list(dict.fromkeys([*([] if before is None else [before]), *(s.history for s in labelled.values())]))
    offsets = dict(zip(histories, np.cumsum([0, *map(len, histories)]), strict=False))
    whole = joined([history.aligned(model) for history in histories])
    quantities = tuple(_quantity(name, spec.labels.values()) for name, spec in labelled.items())
    labels = {name: np.full(len(whole), MISSING) for name in labelled}
    for quantity, spec in zip(quantities, labelled.values(), strict=True):
        for step, value in spec.labels.items():
            labels[quantity.name][offsets[spec.history] + step - 1] = quantity.index(value)
    return Examples(whole, quantities, labels)


def _behaves_alike(one: Model, other: Model, history: History) -> bool:
    probe = simulate(one, _PROBE_STEPS, episodes=_PROBE_EPISODES, seed=0).history
    return all(abs(log_likelihood(one, h) - log_likelihood(other, h)) < 1e-6 for h in (history, probe))


def hypothesis_in(model: Model, labelled: Mapping[str, Labelled], may_rewrite: bool) -> "Hypothesis":
    """The best hypothesis that leaves the model's behaviour as it is.

    If it `may_rewrite`, that can be in another program, provided that the two give the labelled history, and one
    simulated from the model, the same likelihood.
    """
    hashable = tuple((name, spec.history, tuple(spec.labels.items())) for name, spec in labelled.items())
    return _reading_in(model, hashable, may_rewrite)


@lru_cache(maxsize=8)
def _reading_in(model: Model, labelled: tuple[tuple[str, History, tuple], ...], may_rewrite: bool) -> "Hypothesis":
    # The search needs the learner, which takes a while to import.
    from ..grounding.search import Grounder

    examples = examples_of({name: Labelled(history, dict(labels)) for name, history, labels in labelled}, model)

    def hypotheses(rebuild: bool) -> list["Hypothesis"]:
        return Grounder([model], examples.history, rebuild=rebuild, fallible=True, seed=0).hypotheses(examples)

    best = hypotheses(rebuild=False)[0]
    if may_rewrite and any(best.is_unexplained(name) and references(best.rule(name)) for name in best.meanings):
        alike = [r for r in hypotheses(rebuild=True) if _behaves_alike(model, r.program, examples.history)]
        best = min([best, *alike], key=lambda hypothesis: hypothesis.cost)
    return best
