"""The passes in logarithms, for when scaling would lose a state. With a maximum for the sum, the first is Viterbi's.

The model that they are given holds logarithms in all three of its tables.
"""

import numpy as np

from ...kernels import kernel
from ..semirings import DONE, IMPOSSIBLE, add_log, copy, rescale_log
from .model import HMM, ExpectedCounts
from .transitions import edge_into, in_degree


@kernel(nogil=True)
def forward(hmm: HMM, mode: int, belief: np.ndarray, kept: np.ndarray) -> tuple[int, int, float]:
    initial, transitions, likelihoods, inputs, rows, first, _, _ = hmm
    before, total = np.empty(len(belief)), 0.0
    for t in range(len(inputs)):
        copy(before, initial if first[t] else belief)
        for state in range(len(belief)):
            likelihood, predicted = 0.0, -np.inf
            for k in range(rows.shape[1]):
                likelihood += likelihoods[rows[t, k], state]
            if likelihood > -np.inf:
                for k in range(in_degree(transitions, inputs[t], state)):
                    edge, source = edge_into(transitions, inputs[t], state, k)
                    predicted = add_log(predicted, transitions.weights[edge] + before[source], mode)
            belief[state] = predicted + likelihood
        total += rescale_log(belief, mode)
        if total == -np.inf:
            return IMPOSSIBLE, t, total
        if len(kept):
            copy(kept[t], belief)
    return DONE, len(inputs), total


@kernel(nogil=True)
def backward(hmm: HMM, kept: np.ndarray, counts: ExpectedCounts) -> None:
    """Each state hands its posterior back to its sources, in proportion to what they sent it.

    The last row of `kept` is a posterior. The others are logarithms of filtered beliefs, and become posteriors.
    """
    initial, transitions, _, inputs, rows, first, _, _ = hmm
    size, is_counting = len(initial), len(counts.transitions) > 0
    before, earlier, sent = np.empty(size), np.empty(size), np.empty(max(size, 2))
    for t in range(len(inputs) - 1, -1, -1):
        copy(before, initial if first[t] else kept[t])
        earlier.fill(0)
        for state in range(size):
            posterior, degree = kept[t + 1, state], in_degree(transitions, inputs[t], state)
            if posterior == 0:
                continue
            for k in range(rows.shape[1] if is_counting else 0):
                counts.likelihoods[rows[t, k], state] += posterior
            most, total = -np.inf, 0.0
            for k in range(degree):
                edge, source = edge_into(transitions, inputs[t], state, k)
                sent[k] = transitions.weights[edge] + before[source]
                most = max(most, sent[k])
            for k in range(degree):
                sent[k] = np.exp(sent[k] - most)
                total += sent[k]
            for k in range(degree):
                edge, source = edge_into(transitions, inputs[t], state, k)
                flow = posterior * sent[k] / total
                earlier[source] += flow
                if is_counting:
                    counts.transitions[edge] += flow
        for state in range(size):
            counts.initial[state] += earlier[state] if first[t] else 0
            kept[t, state] = np.exp(kept[t, state]) if first[t] else earlier[state]
