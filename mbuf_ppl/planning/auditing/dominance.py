"""Proving that tampering never wins, where it does reach the utility and so the certificate does not apply.

Say that the agent is paid for guessing its sensor, and that the box makes the sensor a fair coin. A guess at random
earns as much without the box, and shows more. In general, let honest actions that all move the world as a tampering
one does be at least as informative, and let some mixture of them earn at least as much in every state. Values are
convex in the belief, so at every belief one of them is at least as good.
"""

import numpy as np

from ..reduction import Reduction
from ..solving.regions import MOST_STATES
from .certificate import is_garbling

_ROUNDING = 1e-12
_MOST_BRANCHES, _MOST_OPTIONS = 16, 64


def _is_blurred(honest: list[np.ndarray], tampered: list[np.ndarray]) -> bool:
    """Whether two kinds of action, as their branches' matrices, move alike, and the second shows a garbling."""
    moves = np.sum(honest, axis=0)
    if abs(moves - np.sum(tampered, axis=0)).max() > _ROUNDING:
        return False
    channels = np.zeros((2, np.count_nonzero(moves), max(len(honest), len(tampered))))
    for channel, branches in zip(channels, (honest, tampered), strict=True):
        channel[:, : len(branches)] = np.transpose([branch[moves > 0] / moves[moves > 0] for branch in branches])
    return is_garbling(*channels.round(13))


def _is_matched(honest: np.ndarray, tampered: np.ndarray, scale: float) -> bool:
    """Whether some mixture of the rewards `honest` [action, state] is nowhere below `tampered`."""
    if (honest.max(0) < tampered - _ROUNDING * scale).any():
        return False
    from scipy.optimize import linprog

    shortfalls = (tampered - honest).T / scale
    found = linprog(np.zeros(len(honest)), shortfalls, np.zeros(len(tampered)), np.ones((1, len(honest))), [1])
    return bool(found.success and (shortfalls @ found.x).max() <= _ROUNDING)


def is_dominated(reduction: Reduction, honest: np.ndarray, scale: float) -> bool:
    """Whether each action that is not `honest` is so dominated."""
    merged, kinds, rewards = reduction.merged, reduction.kind_of, reduction.rewards
    if reduction.pomdp.size > MOST_STATES or merged.width > _MOST_BRANCHES or len(merged.rewards) > _MOST_OPTIONS:
        return False
    steps = reduction.step_matrices()
    offered = {kind: np.unique(rewards[honest & (kinds == kind)], axis=0) for kind in set(kinds[honest].tolist())}
    tampering = {(kinds[action], rewards[action].tobytes()): action for action in np.flatnonzero(~honest)}
    return all(
        any(
            _is_matched(own, rewards[action], scale) and _is_blurred(steps[kind], steps[kinds[action]])
            for kind, own in offered.items()
        )
        for action in tampering.values()
    )
