"""Probabilities with as many digits as their counts can pay for."""

import math
from functools import lru_cache

import numpy as np

from ..model import Variable
from ..model.bits import probability_code
from ..model.code import NODE_BITS, implied_weight
from ..model.expressions import Choice, Const, Flip
from .formulas import CONSTANT, Fit
from .terms import choice_length, own_value_length

# No fitted probability is smaller, so that none makes an outcome impossible.
FLOOR = 1e-9
_MOST_DIGITS = 4
# The numbers that the code makes cheap.
_LADDER = np.array([float(f"{digit}e-{places}") for places in range(10, 0, -1) for digit in (1, 2, 5)])


def nearby(probability: float) -> list[float]:
    """Numbers near a probability that are short to write."""
    zeros = -math.floor(math.log10(max(probability, FLOOR)))
    above = min(int(np.searchsorted(_LADDER, probability)), len(_LADDER) - 1)
    options = [round(probability, max(zeros + extra, 1)) for extra in range(-1, _MOST_DIGITS - 1)]
    options += _LADDER[[max(above - 1, 0), above]].tolist()
    return [option for option in dict.fromkeys(options) if option > 0]


def completed(others: list[float], largest: int) -> np.ndarray | None:
    """With the weight that is left over put in at the place `largest`, if any is left."""
    rest = implied_weight(others)
    return np.insert(others, largest, rest) if rest > 0 else None


def rounded_weights(counts: np.ndarray) -> np.ndarray:
    """Each weight but the largest is rounded where its length and its counts together cost least."""
    return np.array(_rounded_weights(tuple(counts.tolist())))


@lru_cache(maxsize=2**14)
def _rounded_weights(counts: tuple[float, ...]) -> tuple[float, ...]:
    total, largest = max(sum(counts), FLOOR), counts.index(max(counts))
    left, others = max(counts[largest] / total, 1 / len(counts)), []
    for count in counts[:largest] + counts[largest + 1 :]:
        share = max(count / total, FLOOR)
        room = left + share

        def bits(option: float, count: float = count, room: float = room) -> float:
            return (
                len(probability_code(option)) - count * math.log2(option) - counts[largest] * math.log2(room - option)
            )

        others.append(min((option for option in nearby(share) if option < room), key=bits, default=share))
        left = room - others[-1]
    weights = completed(others, largest)
    return (1 / len(counts),) * len(counts) if weights is None else tuple(weights.tolist())


def leaf(variable: Variable, counts: np.ndarray) -> Fit:
    """A rule that reads nothing, with its probabilities rounded. It gives only the values that were counted."""
    seen = counts.nonzero()[0] if counts.any() else np.zeros(1, int)
    is_boolean = variable.kind == "Boolean"
    if len(seen) == 1:
        return Fit(Const(variable.values[seen[0]]), CONSTANT if is_boolean else own_value_length(variable), 0.0)
    weights = rounded_weights(counts[seen])
    loss = float(-counts[seen] @ np.log2(weights))
    if is_boolean:
        return Fit(Flip(float(weights[1])), NODE_BITS["flip"] + len(probability_code(weights[1])), loss)
    options = tuple(Const(variable.values[i]) for i in seen)
    plain = choice_length(variable, len(seen))
    digits = sum(len(probability_code(w)) for w in np.delete(weights, weights.argmax()).tolist())
    weighted = Fit(Choice(options, tuple(weights.tolist())), plain + 1 + (len(seen) - 1).bit_length() + digits, loss)
    return min(weighted, Fit(Choice(options), plain, counts.sum() * math.log2(len(seen))), key=lambda fit: fit.cost)
