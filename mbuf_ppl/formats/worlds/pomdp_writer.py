"""Writing Cassandra's `.pomdp` format."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from ...inference.flattening import flatten, reachable_pomdp
from ...inference.pomdp import FlatPomdp, joint_values
from ...model import Model, Variable, limits
from ...model.expressions import Const, Expr, Ref
from ...model.matrices import ranges
from ...utility.binding import bind, utility_name

_RESERVED = {"discount", "values", "states", "actions", "observations", "t", "o", "r", "uniform", "identity", "reward"}
_RESERVED |= {"cost", "start", "include", "exclude", "reset"}


def _names(variables: Sequence[Variable]) -> list[str] | None:
    """Names for the joint values, if the format allows them."""
    count = math.prod(variable.size for variable in variables)
    limits.require(count, limits.VALUES, "joint values to write")
    if len(variables) == 1 and variables[0].kind == "named":
        names = list(map(str, variables[0].values))
    elif len(variables) == 1 and variables[0].values == tuple(range(count)) and variables[0].kind == "numeric":
        return None
    else:
        rows = (joint_values(variables, number).items() for number in range(count))
        names = ["_".join(f"{name}-{v if isinstance(v, str) else v + 0}" for name, v in row) for row in rows]
    legal = all(re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", name) and name.lower() not in _RESERVED for name in names)
    return names if legal and len(set(names)) == count else None


def _number(value: float) -> str:
    return np.format_float_positional(value, precision=15, fractional=False, trim="0")


def _sums(columns: Sequence[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct rows of `columns`, the total weight of each, and each row's number among them."""
    keys, which = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    return keys, np.bincount(which.ravel(), weights), which.ravel()


def _sensor(p: FlatPomdp) -> tuple[np.ndarray, np.ndarray] | None:
    """P(o | a, s') as keys and values; None if the observation also depends on the state before."""
    _, moved, move = _sums([p.chosen, p.sources, p.targets], p.probabilities)
    _, joint, edge = _sums([p.chosen, p.sources, p.targets, p.seen], p.probabilities)
    _, arrived, arrival = _sums([p.chosen, p.targets], p.probabilities)
    keys, shown, sight = _sums([p.chosen, p.targets, p.seen], p.probabilities)
    chances = np.empty(len(keys))
    chances[sight] = shown[sight] / arrived[arrival]
    return (keys, chances) if np.allclose(joint[edge] / moved[move], chances[sight], rtol=1e-12, atol=0) else None


def pomdp_text(model: Model, utility: str | None = None) -> str:
    """One utility becomes the reward. The format has no place for the others, nor for the tamper condition."""
    return "\n".join(_lines(model, utility)) + "\n"


def _with_sights_in_the_state(p: FlatPomdp) -> FlatPomdp:
    """A state for each state and observation that lead to it, besides the first ones."""
    pairs, which = np.unique(np.column_stack([p.targets, p.seen]), axis=0, return_inverse=True)
    origins = np.append(p.initial.nonzero()[0], pairs[:, 0])
    limits.require(len(origins), limits.VALUES, "states to write")
    rows = (np.arange(p.choices)[:, None] * p.size + origins).ravel()
    first, stop = (np.searchsorted(p.chosen * p.size + p.sources, rows, side) for side in ("left", "right"))
    edges, sources = ranges(first, stop), np.tile(np.arange(len(origins)), p.choices).repeat(stop - first)
    initial, targets = np.pad(p.initial[p.initial > 0], (0, len(pairs))), len(origins) - len(pairs) + which.ravel()
    return p.with_edges(edges, initial=initial, sources=sources, targets=targets[edges])


def _flat(model: Model, exprs: Sequence[Expr]) -> tuple[FlatPomdp, tuple[Variable, ...]]:
    if model.ends is None:
        return flatten(model, exprs, every_state=True)
    pomdp = _with_sights_in_the_state(reachable_pomdp(model, exprs))
    return pomdp, (Variable("state", tuple(range(pomdp.size))),)


def _lines(model: Model, utility: str | None) -> Iterator[str]:
    reward = bind(model, utility).expression if model.utilities or utility else Const(0)
    p, states = _flat(model, [reward])
    if (sensor := _sensor(p)) is None:
        # The format's sensor sees only the new state, so that state must hold the observation.
        p, states = _flat(model, [reward, *(Ref(o.name, 1) for o in model.observations)])
        sensor = _sensor(p)
    assert sensor is not None
    groups = {"states": states, "actions": model.actions, "observations": model.observations}
    labels = {}
    if model.reset:
        warnings.warn("the format has no reset, so that is written as a step before the first", stacklevel=2)
        yield "# The first step is the reset, in which all actions are alike."
    if model.discount is None:
        yield "# The world has no discount, and the format needs one: solve it to a horizon, or lower this."
    yield f"discount: {_number(1.0 if model.discount is None else model.discount)}"
    yield f"values: {'cost' if model.utilities and utility_name(model, utility) in model.costs else 'reward'}"
    for role, variables in groups.items():
        names, count = _names(variables), math.prod(variable.size for variable in variables)
        labels[role[0]] = names or list(map(str, range(count)))
        yield f"{role}: {' '.join(names) if names else count}"
    yield "start: " + " ".join(map(_number, p.initial))

    def entries(head: str, roles: str, keys: np.ndarray, values: np.ndarray, tail: str = "") -> Iterator[str]:
        for key, value in zip(keys.tolist(), values.tolist(), strict=True):
            if value:
                yield (
                    f"{head}: {' : '.join(labels[role][i] for role, i in zip(roles, key, strict=True))}{tail} "
                    f"{_number(value)}"
                )

    yield from entries("T", "ass", *_sums([p.chosen, p.sources, p.targets], p.probabilities)[:2])
    unreached = np.ones((p.choices, p.size), bool)
    unreached[p.chosen, p.targets] = False
    yield from entries("O", "aso", *sensor)
    yield from entries("O", "aso", np.pad(np.argwhere(unreached), ((0, 0), (0, 1))), np.ones(unreached.sum()))
    plain = abs(p.payoffs[0] - p.rewards[0][p.chosen, p.sources]) <= 1e-14 * abs(p.payoffs[0])
    simple = np.bincount(p.chosen * p.size + p.sources, ~plain).reshape(p.choices, p.size) == 0
    yield from entries("R", "as", np.argwhere(simple), p.rewards[0][simple], " : * : *")
    rest = ~simple[p.chosen, p.sources]
    if rest.any():
        keys, weights, which = _sums(
            [p.chosen[rest], p.sources[rest], p.targets[rest], p.seen[rest]], p.probabilities[rest]
        )
        yield from entries("R", "asso", keys, np.bincount(which, (p.payoffs[0] * p.probabilities)[rest]) / weights)
