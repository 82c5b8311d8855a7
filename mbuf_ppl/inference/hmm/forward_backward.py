"""The forward-backward algorithm (Rabiner, 1989), with backward sampling and Viterbi's backtrace.

`log_likelihood`, `filtered`, `smoothed` and `sample_path` take a whole history. They work on scaled probabilities, and
begin again in logarithms if a state would underflow. If the first step begins no episode, the state before it is
uniform. `forward`, `backward` and `trace` are their parts, for a caller that goes through a history in blocks.
"""

from typing import NamedTuple

import numpy as np

from ...kernels import kernel
from ...model import ImpossibleHistoryError
from ..semirings import IMPOSSIBLE, LOG_SUM, SCALED, UNDERFLOW, logarithm, pick
from . import log_space, scaled
from .model import HMM, ExpectedCounts
from .transitions import edge_into, in_degree

# The exponential of this is positive, and so faint that the scaled pass gives way where it counts.
_FAINTEST_LOG = -700.0


class Filtered(NamedTuple):
    """`log_likelihood` is log P(e), and `marginals` [step, state] is P(z_t | e up to t)."""

    log_likelihood: float
    marginals: np.ndarray


class Smoothed(NamedTuple):
    """`log_likelihood` is log P(e), and `marginals` [step, state] is P(z_t | e)."""

    log_likelihood: float
    marginals: np.ndarray
    counts: ExpectedCounts


class _Pass(NamedTuple):
    """`hmm` and `kept` are in logarithms unless `mode` is SCALED. `kept[0]` is the belief before the first step."""

    hmm: HMM
    mode: int
    kept: np.ndarray
    log_likelihood: float


def log_likelihood(hmm: HMM) -> float:
    """log P(e), or minus infinity. The other queries raise `ImpossibleHistoryError` instead."""
    try:
        return _forward_pass(hmm, keep=0).log_likelihood
    except ImpossibleHistoryError:
        return -np.inf


def filtered(hmm: HMM) -> Filtered:
    _, mode, kept, total = _forward_pass(hmm, keep=len(hmm.inputs))
    return Filtered(total, kept[1:] if mode == SCALED else np.exp(kept[1:]))


def smoothed(hmm: HMM) -> Smoothed:
    hmm, mode, kept, total = _forward_pass(hmm, keep=len(hmm.inputs))
    last = kept[-1] if mode == SCALED else np.exp(kept[-1])
    counts = backward(hmm, mode, kept, last, is_counting=True)
    return Smoothed(total, kept[1:], counts)


def backward_messages(hmm: HMM) -> np.ndarray:
    """P(e after t | z_t) as [step, state], with each step's summing to 1. Only for an approximate model."""
    size = len(hmm.initial)
    # Smoothing multiplies each filtered belief by the message, so uniform ones leave the message.
    kept = np.full((len(hmm.inputs) + 1, size), 1 / size, hmm.initial.dtype)
    backward(hmm, SCALED, kept, kept[-1], is_counting=False)
    return kept[1:]


def sample_path(hmm: HMM, rng: np.random.Generator) -> np.ndarray:
    """A draw from P(z | e), as [step, (before, after)]."""
    hmm, mode, kept, _ = _forward_pass(hmm, keep=len(hmm.inputs))
    for_after, for_before = rng.random((len(hmm.inputs), 2)).T
    return trace(hmm, mode, kept, -1, np.column_stack([for_before, for_after]))


def _forward_pass(hmm: HMM, keep: int) -> _Pass:
    size = len(hmm.initial)
    kept = np.empty((keep + 1, size), hmm.initial.dtype)
    status, mode = UNDERFLOW, SCALED
    if hmm.negligible or (scaled.can_scale(hmm.initial) and scaled.can_scale(hmm.transitions.weights)):
        used, log_scale = _in_probabilities(hmm)
        kept[0] = 1 / size
        status, step, total = forward(used, mode, kept[0].copy(), kept[1:])
    if status == UNDERFLOW:
        used, log_scale, mode = in_logarithms(hmm), 0.0, LOG_SUM
        kept[0] = -np.log(size)
        status, step, total = forward(used, mode, kept[0].copy(), kept[1:])
    if status == IMPOSSIBLE:
        raise ImpossibleHistoryError(step + 1)
    return _Pass(used, mode, kept, log_scale + total)


def _in_probabilities(hmm: HMM) -> tuple[HMM, float]:
    """The model with plain likelihoods, and the logarithm of what they were divided by in all."""
    if not hmm.has_log_likelihoods:
        return hmm, 0.0
    is_possible = hmm.likelihoods > -np.inf
    tops = np.where(is_possible.any(1), hmm.likelihoods.max(1), 0)
    likelihoods = np.exp(np.maximum(hmm.likelihoods - tops[:, None], _FAINTEST_LOG)) * is_possible
    return hmm._replace(likelihoods=likelihoods, has_log_likelihoods=False), float(tops[hmm.rows].sum())


def in_logarithms(hmm: HMM) -> HMM:
    return hmm._replace(
        initial=logarithm(hmm.initial),
        transitions=hmm.transitions._replace(weights=logarithm(hmm.transitions.weights)),
        likelihoods=hmm.likelihoods if hmm.has_log_likelihoods else logarithm(hmm.likelihoods),
        has_log_likelihoods=True,
    )


def forward(hmm: HMM, mode: int, belief: np.ndarray, kept: np.ndarray) -> tuple[int, int, float]:
    """As `Engine.forward`. Unless `mode` is SCALED, `hmm` is `in_logarithms`, here and below."""
    if mode == SCALED:
        return scaled.forward(hmm, belief, kept, np.empty_like(belief))
    return log_space.forward(hmm, mode, belief, kept)


def backward(hmm: HMM, mode: int, kept: np.ndarray, last: np.ndarray, is_counting: bool) -> ExpectedCounts:
    """Turn the filtered beliefs `kept` into smoothed ones, of which `last` is the last.

    Unless `is_counting`, the counts of transitions and likelihoods are empty.
    """
    weights, real = hmm.transitions.weights, last.dtype
    edges, rows = (len(weights), len(hmm.likelihoods)) if is_counting else (0, 0)
    counts = ExpectedCounts(np.zeros(len(last), real), np.zeros(edges, real), np.zeros((rows, len(last)), real))
    if mode == SCALED:
        scaled.backward(hmm, kept, last, counts, np.empty((3, len(last)), real))
    else:
        kept[-1] = last
        log_space.backward(hmm, kept, counts)
    return counts


@kernel(nogil=True)
def trace(hmm: HMM, mode: int, kept: np.ndarray, state: int, uniforms: np.ndarray) -> np.ndarray:
    """As `Engine.trace`."""
    initial, transitions, _, inputs, _, first, _, _ = hmm
    path, sent = np.empty((len(inputs), 2), np.int64), np.empty(max(len(initial), 2), kept.dtype)
    for t in range(len(inputs) - 1, -1, -1):
        if state < 0:
            state = pick(kept[t + 1], mode, uniforms[t, 1])
        degree = in_degree(transitions, inputs[t], state)
        for k in range(degree):
            edge, source = edge_into(transitions, inputs[t], state, k)
            weight, before = transitions.weights[edge], initial[source] if first[t] else kept[t, source]
            sent[k] = weight * before if mode == SCALED else weight + before
        source = edge_into(transitions, inputs[t], state, pick(sent[:degree], mode, uniforms[t, 0]))[1]
        path[t, 0], path[t, 1] = source, state
        state = -1 if first[t] else source
    return path
