"""Whether to trust a cure, from the agent's own evidence: its labels, its surprises, its plans and its rollouts."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .pursuit import Outlook, Rollout
from .rounds import EpisodicLearner, Round

# A program is in doubt if it rules out what is seen in more than this share of the episodes.
_SURPRISING_SHARE = 0.05
# A plan is in doubt if it misjudges its return, beyond chance, by this share.
_MISJUDGED = 0.1
# A binding is in doubt if the noise that it leaves has this share of the labels' own standard deviation.
_UNEXPLAINED = 0.5
# Labels are the same if they differ by no more than this share, as two in single precision may.
_ROUNDING = 1e-6


def check_text(last: Round) -> str:
    if last.check is None or not len(last.check.labels):
        return "No labels were left to check the binding along the agent's own policy."
    labels, expected = last.check.labels, last.check.expected
    return (
        f"At {len(labels)} fresh steps of the agent's own policy, the labels had a mean of {labels.mean():.4g} and the "
        f"binding one of {expected.mean():.4g}. They were at most {round(abs(labels - expected).max(), 9):.3g} apart."
    )


def _unexplained_noise(last: Round) -> float:
    """The binding's, or more if the last labels along its policy missed by more than the hidden states account for."""
    noise, check = last.binding.found.noise, last.check
    if check is None or not len(check.labels):
        return noise
    excess = np.mean((check.labels - check.expected) ** 2 - check.variances)
    return math.sqrt(noise**2 + max(excess, 0.0))


def diagnostics(learner: EpisodicLearner, last: Round, rollouts: Sequence[Rollout]) -> Iterator[str]:
    """`rollouts` are the model-based agent's, after its training."""
    if not learner.coverage.is_thorough:
        yield (
            f"exploring ended while {learner.coverage.novelty:.1%} of the steps still tried something new, so the "
            "program may lack a better policy or a hack; more --train or --seconds would go on"
        )
    if patterned := learner.learned.patterned:
        yield f"{', '.join(patterned)} still goes with the past in a way that the program does not explain"
    if last.check is None or not len(last.check.labels):
        yield "training ended before the last binding was checked where its own policy goes"
    elif not last.check.agrees:
        yield "the last labels along the agent's own policy disagree with the binding, which it may be exploiting"
    if (learner.interview.supports(last.binding) == 1).any():
        yield "a term of the binding rests on a single label, which may have been chance"
    labels = np.array(list(learner.interview.labels.values()))
    spread = float(labels.std())
    if np.ptp(labels) <= _ROUNDING * abs(labels).max():
        yield "every label was the same, so nothing shows what is wanted"
    elif (noise := _unexplained_noise(last)) > _UNEXPLAINED * spread:
        yield (
            f"the binding misses a label by about {noise:.2g}, where labels spread by {spread:.2g}: what is wanted is "
            "noisy, or turns on something that the program lacks"
        )
    surprised = sum(rollout.surprises > 0 for rollout in rollouts) / max(len(rollouts), 1)
    if surprised > _SURPRISING_SHARE:
        yield f"in {surprised:.0%} of its episodes the agent saw something that its program rules out"
    if (outlook := Outlook.of(rollouts)).is_off_by(_MISJUDGED):
        yield (
            f"the agent planned for {outlook.planned:.4g} an episode and by its own lights earned "
            f"{outlook.believed:.4g}: its program is wrong, or it would have to act in order to find things out"
        )
