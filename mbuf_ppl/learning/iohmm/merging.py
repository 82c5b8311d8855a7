"""Best-first state merging for an HMM (Stolcke and Omohundro, 1993).

They merge down from one path for each sample, by the posterior. We start from an oversized fit, merge several pairs a
round by a loss estimated from the forward and backward messages, and refit by Baum-Welch.
"""

import numpy as np

from ...inference.hmm import forward_backward
from ...kernels import kernel
from .. import work
from ..scoring import ENOUGH_STEPS, Job
from .baum_welch import IN_USE, IOHMM, SMOOTHING, TINY, Steps, converged

# Less than an entry costs in a program: a guide should keep what a short rule might explain cheaply.
_NATS_PER_ENTRY = 2.0
_MOST_ROUNDS = 24
# An HMM with more moves in use than this share of the steps has learned them by heart, and merging cannot save it.
_OVERFITTED = 0.3
# Passes of EM after a merge are two, and this many divided by the states, as a small HMM can afford more.
_PASSES_TIMES_STATES = 60
# A round merges up to this share of the states. If that loses more than these nats it is taken back, and the next
# is half as bold.
_MERGED_SHARE, _TOO_BOLD = 1 / 3, 25
# A smaller HMM is preferred though it is this many nats worse.
_TIE = 5
# A pair's loss is counted only at the steps where one of the two has this share of the belief.
_LIVE_SHARE = 0.02
# These keep single-precision sums, and one step's ratio, from being zero.
_TINY_SINGLE, _SMALLEST_RATIO = 1e-30, 1e-6


def penalised(iohmm: IOHMM, log_likelihood: float) -> float:
    """The log-likelihood less a charge for each probability that is in use."""
    used = iohmm.moves > IN_USE, iohmm.senses > IN_USE
    rows = used[0].any(2).sum(), (iohmm.group_totals(used[1].astype(int)) > 0).sum()
    return log_likelihood - _NATS_PER_ENTRY * (used[0].sum() + used[1].sum() - sum(rows) / 2)


def _lumped(iohmm: IOHMM, labels: np.ndarray) -> IOHMM:
    """With the states of one label made one, and those labelled -1 dropped."""
    member = (labels[:, None] == np.unique(labels[labels >= 0])).astype(float)
    return IOHMM(iohmm.groups, member.T @ iohmm.moves @ member, iohmm.senses @ member, iohmm.starts @ member)


def _losses(iohmm: IOHMM, steps: Steps) -> np.ndarray:
    """For each pair of states, an estimate of the nats that merging them would lose.

    Two states can merge if they have the same past, or the same future and emissions that do not conflict.
    """
    probe = steps.part(0, ENOUGH_STEPS)
    forward = forward_backward.filtered(iohmm.hmm(probe)).marginals
    softened = iohmm.hmm(probe, SMOOTHING)
    shown = softened.likelihoods[probe.senses].prod(1)
    ahead = forward_backward.backward_messages(softened)
    usage = iohmm.moves.sum((0, 1)) + _TINY_SINGLE
    scale = len(steps.moves) / len(probe.moves)
    by_past = _pair_losses(forward / np.maximum(shown, _TINY_SINGLE), ahead * shown, usage) * scale
    by_future = _pair_losses(forward, ahead, usage) * scale

    def spelling(counts: np.ndarray) -> np.ndarray:
        totals = iohmm.group_totals(counts)
        return (totals * np.log(totals + TINY)).sum(0) - (counts * np.log(counts + TINY)).sum(0)

    apart = spelling(iohmm.senses)
    conflict = (
        np.array([spelling(iohmm.senses + column[:, None]) for column in iohmm.senses.T]) - apart - apart[:, None]
    )
    return np.minimum(by_past, by_future + conflict)


def minimised(job: Job, iohmm: IOHMM, steps: Steps) -> tuple[IOHMM, float]:
    """Merge the cheapest pairs, refit, and go on while the penalised likelihood holds up."""

    def refitted(start: IOHMM) -> tuple[IOHMM, float]:
        return converged(job, start, steps, 2 + _PASSES_TIMES_STATES // start.size)

    iohmm, log_likelihood = refitted(iohmm)
    best, caution = (iohmm, log_likelihood), 1.0
    for _ in range(_MOST_ROUNDS):
        if iohmm.size == 1 or (iohmm.moves > IN_USE).sum() > _OVERFITTED * len(steps.moves):
            break
        job.spend(4 * work.forward_backward(min(len(steps.moves), ENOUGH_STEPS), iohmm.size))
        losses = _losses(iohmm, steps) + np.tril(np.full((iohmm.size, iohmm.size), np.inf))
        usage = iohmm.moves.sum((0, 1))
        labels = np.where(usage >= min(IN_USE, usage.max()), np.arange(iohmm.size), -1)
        allowed = caution * (log_likelihood - penalised(iohmm, log_likelihood)) / iohmm.size
        touched, merges = labels < 0, 0
        for pair in np.argsort(losses, axis=None):
            i, j = divmod(int(pair), iohmm.size)
            if (touched.any() and losses[i, j] > allowed) or merges > caution * iohmm.size * _MERGED_SHARE:
                break
            if not touched[i] and not touched[j]:
                labels[j], touched[[i, j]], merges = i, True, merges + 1
        trial = refitted(_lumped(iohmm, labels))
        if penalised(*trial) < penalised(*best) - _TOO_BOLD and merges > 1:
            caution /= 2
            continue
        caution = min(1.0, caution * 2**0.5)
        iohmm, log_likelihood = trial
        if penalised(*trial) > penalised(*best) - _TIE:
            best = trial
        elif penalised(*trial) < penalised(*best) - 2 * _TOO_BOLD:
            break
    return best


@kernel(nogil=True)
def _pair_losses(past: np.ndarray, future: np.ndarray, usage: np.ndarray) -> np.ndarray:
    """The loss if, at one step at a time, two states pooled their past and averaged their future."""
    size = len(usage)
    losses = np.zeros((size, size))
    for t in range(len(past)):
        total = TINY
        for s in range(size):
            total += float(past[t, s]) * future[t, s]
        for i in range(size):
            own = float(past[t, i]) * future[t, i]
            for j in range(size if own > _LIVE_SHARE * total else 0):
                other = float(past[t, j]) * future[t, j]
                if j > i or (j < i and other <= _LIVE_SHARE * total):
                    mean = (usage[i] * future[t, i] + usage[j] * future[t, j]) / (usage[i] + usage[j])
                    change = ((float(past[t, i]) + past[t, j]) * mean - own - other) / total
                    loss = -np.log(max(1 + change, _SMALLEST_RATIO))
                    losses[i, j] += loss
                    losses[j, i] += loss
    return losses
