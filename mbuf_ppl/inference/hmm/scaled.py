"""The forward and backward passes on probabilities, with scaling (Rabiner, 1989).

Unlike Rabiner's, they rescale only when a total has grown small, so that a step need not wait for a division. And the
forward pass stops when any one state is about to underflow, since that state would be lost for good.
"""

import numpy as np
from numba import int64, uint64

from ...kernels import kernel
from ..semirings import DONE, IMPOSSIBLE, SMALLEST, UNDERFLOW
from .model import HMM, ExpectedCounts
from .transitions import FAST_MATH, add_outer, predict, pull_back, step_kernel

# A belief of at least SMALLEST, times a transition of at least this, is still a normal float.
_FAINTEST_TRANSITION = 1e-100
# A total is rescaled below this, which leaves single precision room for a step.
_SMALL_TOTAL = 1e-6
# An approximate pass lets no belief fall below this, so that single precision stays clear of its slow subnormals.
_FLOOR = 1e-24

_pass_kernel = kernel(lean=True, nogil=True, error_model="numpy", fastmath=FAST_MATH)


@_pass_kernel
def can_scale(table: np.ndarray) -> bool:
    """Whether these initial or transition probabilities are safe in `predict`, where nothing looks for underflow."""
    is_safe = True
    for k in range(uint64(len(table))):
        is_safe &= (table[k] == 0) | (table[k] >= _FAINTEST_TRANSITION)
    return is_safe


@step_kernel
def _condition(belief: np.ndarray, likelihood: np.ndarray, floor: float, out: np.ndarray) -> tuple[float, bool]:
    """out = belief * likelihood. Returns its total, and whether a possible state is close to underflow."""
    total, is_faint = out.dtype.type(0), False
    for s in range(uint64(len(out))):
        prior, weight = max(belief[s], floor), likelihood[s]
        product = prior * weight
        out[s] = product
        total += product
        is_faint |= (product < out.dtype.type(SMALLEST)) & (min(prior, weight) > 0)
    return total, is_faint


@step_kernel
def _scale(values: np.ndarray, factor: float, out: np.ndarray) -> None:
    for s in range(uint64(len(out))):
        out[s] = values[s] * out.dtype.type(factor)


@_pass_kernel
def forward(hmm: HMM, belief: np.ndarray, kept: np.ndarray, predicted: np.ndarray) -> tuple[int, int, float]:
    """P(z_t, e up to t) is `belief` times exp(`log_scale`), and `belief` sums to `total`. `predicted` is spare room."""
    initial, transitions, likelihoods, inputs, rows, first, _, negligible = hmm
    real = belief.dtype.type
    floor = real(_FLOOR if negligible else 0)
    log_scale, total = 0.0, 1.0
    for t in range(uint64(len(inputs))):
        if first[t]:
            _scale(initial, total, belief)
        predict(transitions, inputs[t], belief, real(negligible * total), likelihoods[uint64(rows[t, 0])], predicted)
        for k in range(uint64(rows.shape[1])):
            if k == 0:
                total, is_faint = _condition(predicted, likelihoods[uint64(rows[t, k])], floor, belief)
            else:
                total, is_faint = _condition(belief, likelihoods[uint64(rows[t, k])], floor, belief)
            if is_faint or total == 0:
                return (UNDERFLOW if is_faint else IMPOSSIBLE), int64(t), 0.0
            if total < _SMALL_TOTAL:
                _scale(belief, 1 / total, belief)
                log_scale, total = log_scale + np.log(total), 1.0
        if len(kept):
            _scale(belief, 1 / total, kept[t])
    _scale(belief, 1 / total, belief)
    return DONE, len(inputs), log_scale + np.log(total)


@_pass_kernel
def backward(hmm: HMM, kept: np.ndarray, last: np.ndarray, counts: ExpectedCounts, room: np.ndarray) -> None:
    """`message` is P(e after t | z_t), to scale, and `weighed` is P(e from t on | z_t). `counts` start at 0."""
    initial, transitions, likelihoods, inputs, rows, first, _, _ = hmm
    real, size = kept.dtype.type, uint64(len(last))
    floor, negligible = real(_FLOOR if hmm.negligible else 0), real(hmm.negligible)
    message, weighed, joint = room[0], room[1], room[2]
    is_counting = len(counts.transitions) > 0
    for s in range(size):
        message[s] = last[s] / kept[-1, s] if last[s] > 0 else 0
        kept[-1, s] = last[s]
    _scale(message, 1 / message.sum(), message)
    for back in range(uint64(len(inputs))):
        t = uint64(len(inputs) - 1) - back
        for k in range(uint64(rows.shape[1])):
            row = uint64(rows[t, k])
            if k == 0:
                total = _condition(message, likelihoods[row], floor, weighed)[0]
            else:
                total = _condition(weighed, likelihoods[row], floor, weighed)[0]
            if total < _SMALL_TOTAL:
                _scale(weighed, 1 / total, weighed)
            if is_counting:
                for s in range(size):
                    counts.likelihoods[row, s] += kept[t + uint64(1), s]
        before = initial if first[t] else kept[t]
        pull_back(transitions, inputs[t], weighed, before, negligible, message)
        total = real(0)
        for s in range(size):
            joint[s] = before[s] * message[s]
            total += joint[s]
            # A state that was ruled out must not set the scale of the others.
            message[s] = message[s] if before[s] > 0 else real(0)
        scale = real(1) / total
        if is_counting:
            add_outer(transitions, inputs[t], before, weighed, scale, joint, negligible * total, counts.transitions)
        if first[t]:
            for s in range(size):
                counts.initial[s] += joint[s] * scale
                message[s] = kept[t, s] > 0
        else:
            _scale(joint, scale, kept[t])
    for edge in range(uint64(len(counts.transitions))):
        counts.transitions[edge] *= transitions.weights[edge]
