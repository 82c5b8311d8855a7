"""Arithmetic on beliefs, in the three semirings that a pass may use.

SCALED is sum-product on probabilities, which are rescaled now and then. Where some state would underflow, and so be
lost for good, a pass says so while the belief is still exact, and is made again in LOG_SUM: sum-product on logarithms.
LOG_MAX is max-sum, for the most probable path.
"""

import numpy as np

from ..kernels import kernel

SCALED, LOG_SUM, LOG_MAX = 0, 1, 2
DONE, IMPOSSIBLE, UNDERFLOW = 0, 1, 2
# Between two checks an entry shrinks by at most 1e-100, so one that passed the last check is still a normal float.
SMALLEST = 1e-200
_SHRINKAGE = 100


def check_interval(smallest_gain: float) -> int:
    """How many steps may pass between checks, if one step multiplies an entry by `smallest_gain` or more."""
    return int(min(32, _SHRINKAGE / max(-np.log10(max(smallest_gain, 1e-300)), 1e-9)))


def logarithm(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(values)


@kernel(nogil=True, fastmath={"reassoc", "nsz", "nnan"})
def rescale(belief: np.ndarray) -> tuple[int, float]:
    """Normalise in place. Returns a status and the old total."""
    total = 0.0
    for s in range(len(belief)):
        total += belief[s]
    if total == 0:
        return IMPOSSIBLE, total
    scale, tiny = 1 / total, 0
    for s in range(len(belief)):
        belief[s] *= scale
        tiny += (belief[s] > 0) & (belief[s] < SMALLEST)
    return (UNDERFLOW if tiny else DONE), total


@kernel(nogil=True)
def rescale_log(belief: np.ndarray, mode: int) -> float:
    """Normalise logarithms in place, by their sum or their maximum. Returns what was subtracted."""
    top = -np.inf
    for s in range(len(belief)):
        top = max(top, belief[s])
    if top == -np.inf:
        return top
    if mode == LOG_SUM:
        total = 0.0
        for s in range(len(belief)):
            if belief[s] > top - 60:
                total += np.exp(belief[s] - top)
        top += np.log(total)
    for s in range(len(belief)):
        belief[s] -= top
    return top


@kernel(inline="always")
def add_log(x: float, y: float, mode: int) -> float:
    top, low = max(x, y), min(x, y)
    return top if mode == LOG_MAX or not low > top - 40 else top + np.log1p(np.exp(low - top))


@kernel(nogil=True)
def pick(weights: np.ndarray, mode: int, uniform: float) -> int:
    """An index drawn in proportion to `weights`, or under LOG_MAX the best one."""
    best = 0
    for i in range(len(weights)):
        if weights[i] > weights[best]:
            best = i
    if mode == LOG_MAX:
        return best
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] if mode == SCALED else np.exp(weights[i] - weights[best])
    left = uniform * total
    for i in range(len(weights)):
        left -= weights[i] if mode == SCALED else np.exp(weights[i] - weights[best])
        if left < 0:
            return i
    return best


@kernel(nogil=True)
def copy(target: np.ndarray, source: np.ndarray) -> None:
    # Slice assignment would do, but takes seconds to compile and checks for overlap at every call.
    for i in range(len(source)):
        target[i] = source[i]
