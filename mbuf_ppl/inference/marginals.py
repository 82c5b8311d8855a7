"""Summing beliefs over a joint state down to some of its variables."""

import math
from collections.abc import Mapping

import numpy as np

from ..kernels import kernel
from .components import Component

# A product of matrices is slow when they are as narrow as this, which matters only for so many steps.
_FEW_STATES, _MANY_STEPS = 16, 2**12
# With more joint states than this, the variables are first split into two halves.
_WORTH_HALVING = 64


def marginal(component: Component, beliefs: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """Beliefs [step, joint state] summed down to [step, joint value of `names`]."""
    sizes, order = list(component.sizes.values()), list(component.sizes)
    table = np.einsum(
        beliefs.reshape(-1, *sizes), list(range(len(sizes) + 1)), [0, *(order.index(n) + 1 for n in names)]
    )
    return table.reshape(len(beliefs), -1)


def marginals(component: Component, beliefs: np.ndarray) -> dict[str, np.ndarray]:
    """Each hidden variable's marginal, as [step, value]."""
    names, found = list(component.sizes), {}
    middle = (
        sum(stride**2 >= component.size for stride in component.strides.values())
        if component.size > _WORTH_HALVING
        else 0
    )
    # Two passes give the joints of the leading and of the trailing variables, which are both small.
    square = beliefs.reshape(len(beliefs), -1, math.prod(component.sizes[name] for name in names[middle:]))
    halves = [(names[:middle], square.sum(2)), (names[middle:], square.sum(1))] if middle else [(names, beliefs)]
    for group, joint in halves:
        if len(group) == 1:
            found[group[0]] = joint.copy()
            continue
        states = np.arange(joint.shape[1]) * component.strides[group[-1]] if group else np.zeros(1, int)
        for name in group:
            found[name] = joint @ (component.digit(name, states)[:, None] == np.arange(component.sizes[name])).astype(
                float
            )
    return found


def write_marginals(component: Component, beliefs: np.ndarray, tables: Mapping[str, np.ndarray]) -> None:
    """Into `tables` [step, value], for some of the component's variables."""
    found = marginals(component, beliefs) if component.size > _FEW_STATES or len(beliefs) < _MANY_STEPS else None
    for name, table in tables.items():
        if found is None:
            by_value = np.argsort(component.digit(name, np.arange(component.size)), kind="stable").astype(np.uint32)
            _add_up(beliefs, by_value.reshape(component.sizes[name], -1), table)
        else:
            table[:] = found[name]


@kernel(nogil=True)
def _add_up(beliefs: np.ndarray, states: np.ndarray, out: np.ndarray) -> None:
    """`states` [value, k] lists the joint states in which a variable has each value."""
    for t in range(len(beliefs)):
        for value in range(len(states)):
            total = 0.0
            for k in range(states.shape[1]):
                total += beliefs[t, states[value, k]]
            out[t, value] = total
