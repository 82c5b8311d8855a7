"""The probabilities in a model's rules, taken out and put back."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .expressions import Choice, Expr, Flip, children, rewrite
from .factors import tabulate
from .model import Model
from .variables import Variable

# For each rule or init, the distribution of each of its coins and weighted choices, from left to right.
Weights = dict[str, list[np.ndarray]]


def is_free(node: Expr) -> bool:
    """A coin that is sure, and a uniform choice, are structure and not probabilities to fit."""
    return (isinstance(node, Flip) and 0 < node.probability < 1) or (
        isinstance(node, Choice) and node.weights is not None
    )


def free_nodes(rule: Expr) -> list[Flip | Choice]:
    """In the order in which `rewrite` meets them."""
    below = [node for child in children(rule) for node in free_nodes(child)]
    return [*below, rule] if isinstance(rule, Flip | Choice) and is_free(rule) else below


def distributions(rule: Expr) -> list[np.ndarray]:
    return [
        np.array([1 - n.probability, n.probability] if isinstance(n, Flip) else n.probabilities)
        for n in free_nodes(rule)
    ]


def with_distributions(rule: Expr, new: list[np.ndarray]) -> Expr:
    remaining = iter(new)

    def change(node: Expr) -> Expr:
        if not is_free(node):
            return node
        weights = next(remaining).tolist()
        return Choice(node.options, tuple(weights)) if isinstance(node, Choice) else Flip(weights[1])

    return rewrite(rule, change)


def expressions(model: Model) -> dict[str, tuple[str, Expr]]:
    """Each rule and init, with its variable's name, under the key that `expected_counts` gives it."""
    return {n: (n, r) for n, r in model.rules.items()} | {"init " + n: (n, r) for n, r in model.init.items()}


def weights_of(model: Model) -> Weights:
    return {key: found for key, (_, rule) in expressions(model).items() if (found := distributions(rule))}


def with_weights(model: Model, weights: Weights) -> Model:
    def updated(prefix: str, rules: dict) -> dict:
        return {n: with_distributions(r, weights[prefix + n]) if prefix + n in weights else r for n, r in rules.items()}

    return replace(model, rules=updated("", dict(model.rules)), init=updated("init ", dict(model.init)))


def forced_tables(
    variables: Mapping[str, Variable], name: str, rule: Expr, current: list[np.ndarray], which: int
) -> np.ndarray:
    """The rule's table, flat, with one distribution forced to each outcome in turn. The table is their mixture."""
    forced = [
        with_distributions(rule, [*current[:which], sure, *current[which + 1 :]])
        for sure in np.eye(len(current[which]))
    ]
    return np.array([tabulate(variables[name], option, variables).dense.ravel() for option in forced])
