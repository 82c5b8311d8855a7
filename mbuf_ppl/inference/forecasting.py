"""What will happen after a history, under given actions."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..model import History, MbufError, Model, limits
from .evidence import Evidence, softened
from .online import Filter
from .simulation import given_actions


@dataclass(frozen=True, eq=False)
class Forecast:
    """`marginals[name][k, i]` is the chance that a state or an observation has its i-th value k + 1 steps ahead."""

    marginals: Mapping[str, np.ndarray]


def forecast(
    model: Model,
    history: History | None = None,
    steps: int = 1,
    *,
    actions: Mapping[str, object] | None = None,
    evidence: Evidence | None = None,
) -> Forecast:
    """The exact distribution of each state and observation at each of the `steps` steps after `history`.

    `actions` maps every action to one value, or to a value for each step. Without a history the forecast is from the
    start, and after one of several episodes it goes on from the last. `evidence` is as for `filter_states`.

    >>> import mbuf_ppl
    >>> lamp = mbuf_ppl.parse("action push\\nstate on\\ninit on = false\\non = prev(on) or push and flip(0.5)")
    >>> forecast(lamp, steps=3, actions={"push": [True, False, True]}).marginals["on"][:, 1].tolist()
    [0.5, 0.5, 0.75]
    """
    if steps < 1:
        raise MbufError("the number of steps must be at least 1")
    limits.require(steps, limits.HORIZON, "steps to forecast")
    plan = given_actions(model, actions or {}, steps, steps)
    for action in model.actions:
        if action.name not in plan:
            raise MbufError(f"a forecast needs a value for the action {action.name}")
    if evidence and history is None:
        raise MbufError("soft evidence belongs to the steps of a history, so give one")
    full = model
    if history is not None:
        full, history, _ = softened(model, history, evidence)
    belief = Filter(full)
    if history is not None and len(history):
        belief.catch_up(history)
    tables = {v.name: np.empty((steps, v.size)) for v in model.states + model.observations}
    for step in range(steps):
        acted = {a.name: a.values[plan[a.name][step] if a.name in plan else 0] for a in full.actions}
        coming = belief.predict(acted)
        belief.update(acted)
        for name, table in tables.items():
            table[step] = coming[name]
    return Forecast(tables)
