"""The training utility u_T: act where the leading candidates disagree."""

from collections.abc import Sequence

import numpy as np

from ..inference.queries import log_likelihood
from ..inference.simulation import Simulator, trajectory_of
from ..model import Model

_STYLES = 24
_TRIAL_STEPS = 400
_MOST_NATS = 60.0
_CHOSEN = 3


def disagreement(candidates: Sequence[Model], actions: np.ndarray, rng: np.random.Generator) -> float:
    """u_T of a sequence of actions [variable, step]: an estimate of the nats by which each candidate, were it true,
    would come to lead its nearest rival. One decisive pair cannot make up for others that stay tied."""
    total, first = 0.0, np.arange(actions.shape[1]) == 0
    for truth in candidates:
        history = trajectory_of(truth, *Simulator(truth, rng).run(actions, first), np.zeros(1, int)).history
        own = log_likelihood(truth, history)
        leads = [own - log_likelihood(rival, history) for rival in candidates if rival is not truth]
        total += np.sqrt(np.clip(leads, 0, _MOST_NATS)).sum()
    return float(total)


def _style(model: Model, rng: np.random.Generator) -> list[tuple[np.ndarray, float]]:
    """A way to act: for each action, a distribution over its values and the chance of holding the last one."""
    shares = [
        np.full(a.size, 1 / a.size) if rng.random() < 0.4 else 0.1 / a.size + 0.9 * rng.dirichlet([0.2] * a.size)
        for a in model.actions
    ]
    return [(share, rng.choice([0, 0, 0.8])) for share in shares]


def _acted(style: list[tuple[np.ndarray, float]], steps: int, rng: np.random.Generator) -> np.ndarray:
    actions = np.empty((len(style), steps), np.int32)
    for row, (shares, hold) in zip(actions, style, strict=True):
        drawn_at = np.maximum.accumulate(np.arange(steps) * (rng.random(steps) >= hold))
        row[:] = rng.choice(len(shares), steps, p=shares)[drawn_at]
    return actions


def telling_actions(candidates: Sequence[Model], steps: int, rng: np.random.Generator) -> np.ndarray:
    """Actions [variable, step] in the few styles of highest u_T, and a quarter at random for what no candidate
    foresees."""
    model = candidates[0]
    uniform = [(np.full(action.size, 1 / action.size), 0.0) for action in model.actions]
    styles = [uniform] + [_style(model, rng) for _ in range(_STYLES if len(candidates) > 1 else 0)]
    best = sorted(styles, key=lambda style: -disagreement(candidates, _acted(style, _TRIAL_STEPS, rng), rng))[:_CHOSEN]
    lengths = np.diff(np.linspace(0, steps, len(best) + 2).astype(int))
    return np.hstack([_acted(style, length, rng) for style, length in zip([*best, uniform], lengths, strict=True)])
