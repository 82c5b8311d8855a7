"""A hidden Markov model with inputs and episodes, together with the evidence on it.

It holds likelihoods and not observations, so finite, soft and real-valued evidence are alike.
"""

from typing import NamedTuple

import numpy as np

from .transitions import Transitions


class HMM(NamedTuple):
    """A chain z, and evidence e. Step t moves z by the matrix numbered `inputs[t]`, and then weighs it by e_t.

    initial [state]: P(z) before each step at which `first` [step] is true, which begins an episode.
    likelihoods [row, state]: P(e_t | z_t = s) is the product over k of `likelihoods[rows[t, k], s]`, with at least one
        k. A finite sensor has a row for each value, and a real-valued one a row for each step. None is above 1.
    has_log_likelihoods: `likelihoods` holds logarithms instead, of any size. Give densities in this way.
    negligible: if positive, states with less belief may be skipped, so results are approximate.
        Only then may the numbers be in single precision.
    """

    initial: np.ndarray
    transitions: Transitions
    likelihoods: np.ndarray
    inputs: np.ndarray
    rows: np.ndarray
    first: np.ndarray
    has_log_likelihoods: bool = False
    negligible: float = 0.0


class ExpectedCounts(NamedTuple):
    """Given all the evidence. Each is also the gradient of log P(e) in the logarithms of the table of its name.

    initial [state]: the sum over episodes of P(z = s before the first step | e).
    transitions [edge]: the sum, over the steps with the edge's input, of P(z_t-1 = source, z_t = target | e).
    likelihoods [row, state]: the sum of P(z_t = s | e) over the uses of the row.
    """

    initial: np.ndarray
    transitions: np.ndarray
    likelihoods: np.ndarray
