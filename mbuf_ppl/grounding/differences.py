"""Where two hypotheses part: at which steps of a history, and after which shortest history."""

from collections import deque
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..inference.flattening import flatten
from ..inference.pomdp import FlatPomdp, joint_values
from ..model import History, Value
from ..model.expressions import Binary, Const
from .hypotheses import Hypothesis

# Two hypotheses differ where their chances for one value of a quantity are this far apart.
APART = 0.25
_MOST_BELIEFS = 4000


@dataclass(frozen=True)
class Parting:
    """After `history`, one hypothesis gives `value` of `quantity` the chance `ours`, and the other `theirs`."""

    history: tuple[dict[str, Value], ...]
    quantity: str
    value: Value
    ours: float
    theirs: float


def gaps(one: Hypothesis, other: Hypothesis, history: History, names: Collection[str]) -> np.ndarray:
    """At each step, how far the hypotheses are apart on any of the quantities `names`, given the whole history."""
    differences = [
        abs(one.beliefs(q, history) - other.beliefs(q, history)).max(1)
        for q in one.quantities
        if q.name in names and (one.program, one.meanings[q.name]) != (other.program, other.meanings[q.name])
    ]
    return np.max([np.zeros(len(history)), *differences], axis=0)


def shortest_parting(one: Hypothesis, other: Hypothesis, names: Collection[str]) -> Parting | None:
    """Breadth-first search over the pairs of beliefs. None if some thousands of them show no difference."""
    cases = [(q.name, value) for q in one.quantities if q.name in names for value in q.values[::-1]]

    def process_of(hypothesis: Hypothesis) -> FlatPomdp:
        return flatten(
            hypothesis.program, [Binary("==", hypothesis.meanings[name], Const(value)) for name, value in cases]
        )[0]

    ours, theirs = process_of(one), process_of(other)
    queue = deque([(ours.initial, theirs.initial, tuple[dict[str, Value], ...]())])
    met: set[bytes] = set()
    while queue and len(met) < _MOST_BELIEFS:
        own, rival, steps = queue.popleft()
        for action in range(ours.choices):
            for seen in ours.predict(own, action)[0].tolist():
                _, own_after, own_chances = ours.update(own, action, seen)
                possible, rival_after, rival_chances = theirs.update(rival, action, seen)
                if not possible:
                    continue
                history = (*steps, joint_values(ours.actions, action) | joint_values(ours.observations, seen))
                case = int(abs(own_chances - rival_chances).round(9).argmax())
                if abs(own_chances[case] - rival_chances[case]) >= APART:
                    return Parting(history, *cases[case], float(own_chances[case]), float(rival_chances[case]))
                if (key := np.append(own_after, rival_after).round(9).tobytes()) not in met:
                    met.add(key)
                    queue.append((own_after, rival_after, history))
    return None
