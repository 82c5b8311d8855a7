"""The blind-policy lower bound and the fast informed upper bound (Hauskrecht, 2000), which the solvers start from.

Each is approached from its own side, so it is sound wherever that stops.
"""

import numpy as np

from ...kernels import kernel, lean_kernel
from ...model import limits
from .layout import Layout, block_after, class_of, fan_size, origin, size_of, step_of

_SETTLED = 1e-11
# A bound may take this many multiplications, which is a second or two, but always gets the second number of sweeps.
_MOST_WORK, _FEWEST_SWEEPS = 1e9, 6
# After this many times 1 / (1 - factor) sweeps, only rounding is left.
_SPANS = 30


def _sweeps(p: Layout, work: int) -> int:
    """One sweep from the last step back is exact under a horizon."""
    return int(min(_SPANS * p.span, max(_MOST_WORK / max(work, 1), _FEWEST_SWEEPS))) if p.is_endless else 1


def _settled(p: Layout) -> float:
    return _SETTLED / p.span * float(np.ptp(p.rewards))


def informed_bound(p: Layout) -> np.ndarray:
    """Upper bounds [state of a block, option]: the next choice knows the observation and the state before it."""
    options = np.arange(p.rewards.shape[1])
    limits.require(len(p.weights) * p.rewards.size, limits.ARRAY_ENTRIES, "steps times states times actions")
    seeing = np.full(len(p.weights) * len(p.members), p.rewards.max() * p.span)
    if p.is_endless:
        _iterate(p, options, seeing, _sweeps(p, len(p.targets) + p.rewards.size), _settled(p))
    values = seeing[:, None].repeat(len(options), 1)
    _inform(p, values, _sweeps(p, len(p.targets) * len(options)), _settled(p))
    return values


def blind_value(p: Layout, option: int) -> np.ndarray:
    """A lower bound [state of a block] on the value of taking one option for ever."""
    values = np.full(len(p.weights) * len(p.members), p.rewards[:, option].min() * p.span)
    _iterate(p, np.array([option]), values, _sweeps(p, len(p.targets)), _settled(p))
    return values


@kernel(inline="always")
def _in_turn(p: Layout, sweep: int, turn: int) -> int:
    """The blocks from the last, and in every other sweep from the first, so that values spread both ways."""
    return turn if sweep % 2 else len(p.weights) * (len(p.first) - 1) - 1 - turn


@lean_kernel
def _find_starts(p: Layout, block: int, starts: np.ndarray) -> bool:
    """`starts` [kind, branch] becomes the origin of the block that follows. Says whether any does."""
    for kind in range(p.kinds):
        for branch in range(fan_size(p, block, kind)):
            starts[kind, branch] = origin(p, block_after(p, block, kind, branch))
    return fan_size(p, block, 0) > 0


@kernel(nogil=True)
def _iterate(p: Layout, options: np.ndarray, values: np.ndarray, sweeps: int, settled: float) -> None:
    """Towards the values of one who sees the state and has these options. Staying in a state is solved for at once."""
    starts = np.empty((p.kinds, np.diff(p.fans).max()), np.int64)
    for sweep in range(sweeps):
        change = 0.0
        for turn in range(len(p.weights) * (len(p.first) - 1)):
            block = _in_turn(p, sweep, turn)
            here, first, weight = origin(p, block), p.first[class_of(p, block)], p.weights[step_of(p, block)]
            goes_on = _find_starts(p, block, starts)
            for state in range(size_of(p, block)):
                best = -np.inf
                for option in options:
                    kind, moved, stayed = p.option_kinds[option], 0.0, 0.0
                    row = kind * len(p.members) + first + state
                    for edge in range(p.pointers[row], p.pointers[row + 1] if goes_on else 0):
                        target = starts[kind, p.branches[edge]] + p.targets[edge]
                        if target == here + state:
                            stayed += p.probabilities[edge]
                        else:
                            moved += p.probabilities[edge] * values[target]
                    best = max(
                        best, (weight * p.rewards[first + state, option] + p.factor * moved) / (1 - p.factor * stayed)
                    )
                change, values[here + state] = max(change, abs(best - values[here + state])), best
        if change <= settled:
            break


@kernel(nogil=True, fastmath={"contract"})
def _inform(p: Layout, values: np.ndarray, sweeps: int, settled: float) -> None:
    sums, futures = np.zeros(values.shape[1]), np.empty(p.kinds)
    starts = np.empty((p.kinds, np.diff(p.fans).max()), np.int64)
    for sweep in range(sweeps):
        change = 0.0
        for turn in range(len(p.weights) * (len(p.first) - 1)):
            block = _in_turn(p, sweep, turn)
            here, first, weight = origin(p, block), p.first[class_of(p, block)], p.weights[step_of(p, block)]
            goes_on = _find_starts(p, block, starts)
            for state in range(size_of(p, block)):
                for kind in range(p.kinds):
                    row, future = kind * len(p.members) + first + state, 0.0
                    stop = p.pointers[row + 1] if goes_on else 0
                    for edge in range(p.pointers[row], stop):
                        target, chance = (
                            np.uint64(starts[kind, p.branches[edge]] + p.targets[edge]),
                            p.probabilities[edge],
                        )
                        for option in range(len(sums)):
                            sums[option] += chance * values[target, option]
                        if edge + 1 == stop or p.branches[edge + 1] != p.branches[edge]:
                            best = -np.inf
                            for option in range(len(sums)):
                                best, sums[option] = max(best, sums[option]), 0.0
                            future += best
                    futures[kind] = future
                for option in range(len(sums)):
                    value = weight * p.rewards[first + state, option] + p.factor * futures[p.option_kinds[option]]
                    change, values[here + state, option] = max(change, abs(value - values[here + state, option])), value
        if change <= settled:
            break
