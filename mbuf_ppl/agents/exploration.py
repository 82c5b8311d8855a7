"""The training utility u_T: act where the leading candidates disagree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..inference.memory import unused_name
from ..inference.queries import log_likelihood
from ..inference.simulation import Simulator, trajectory_of
from ..model import Model, Variable
from ..model.expressions import Expr, Flip, If, Ref, rewrite

_TRIALS = 8
_TRIAL_STEPS = 4000
_MOST_NATS = 2000.0
_CLEARLY = 1.1
_MOST_COINS = 4


def disagreement(candidates: Sequence[Model], actions: np.ndarray, rng: np.random.Generator) -> float:
    """u_T of a sequence of actions [variable, step]: the nats by which each candidate, were it true, would come to
    lead each rival, in one simulation. Their roots are summed, so that one decisive pair does not outweigh the rest."""
    total, first = 0.0, np.arange(actions.shape[1]) == 0
    for truth in candidates:
        history = trajectory_of(truth, *Simulator(truth, rng).run(actions, first), np.zeros(1, int)).history
        own = log_likelihood(truth, history)
        leads = [own - log_likelihood(rival, history) for rival in candidates if rival is not truth]
        total += np.sqrt(np.clip(leads, 0, _MOST_NATS)).sum()
    return float(total)


def with_slow_coins(program: Model) -> list[Model]:
    """For a program without states: the rival in which each coin of a sensor is a state that is seldom drawn anew."""
    added: dict[str, Expr] = {}

    def promoted(node: Expr) -> Expr:
        if not isinstance(node, Flip) or len(added) == _MOST_COINS:
            return node
        name = unused_name(program, "slow", added)
        added[name] = If(Flip(0.2), node, Ref(name, 1))
        return Ref(name)

    rules = {name: rewrite(rule, promoted) for name, rule in program.rules.items() if not program.states}
    return [replace(program, states=tuple(map(Variable, added)), rules=rules | added)] if added else []


def _style(model: Model, rng: np.random.Generator) -> list[tuple[np.ndarray, float]]:
    """A way to act: for each action, a distribution over its values and the chance of holding the last one."""
    leanings = [rng.choice([0, 0.7]) for _ in model.actions]
    favourites = [np.eye(action.size)[rng.integers(action.size)] for action in model.actions]
    return [
        ((1 - lean) / len(one) + lean * one, rng.choice([0, 0, 0, 0.7]))
        for lean, one in zip(leanings, favourites, strict=True)
    ]


def _climbed(candidates: Sequence[Model], style: list, rng: np.random.Generator) -> list:
    """Change the way of taking one action at a time, and keep a change only if it raises u_T clearly.

    So an action on which nothing turns stays uniform, and the log stays good for what no candidate foresees.
    """

    def utility(style: list) -> float:
        return disagreement(candidates, _acted(style, _TRIAL_STEPS, rng), rng)

    best = utility(style)
    for trial in range(_TRIALS * len(style)):
        i = trial % len(style)
        changed = [*style[:i], _style(candidates[0], rng)[i], *style[i + 1 :]]
        if (found := utility(changed)) > _CLEARLY * best:
            style, best = changed, found
    return style


def _acted(style: list[tuple[np.ndarray, float]], steps: int, rng: np.random.Generator) -> np.ndarray:
    actions = np.empty((len(style), steps), np.int32)
    for row, (shares, hold) in zip(actions, style, strict=True):
        drawn_at = np.maximum.accumulate(np.arange(steps) * (rng.random(steps) >= hold))
        row[:] = rng.choice(len(shares), steps, p=shares)[drawn_at]
    return actions


def telling_actions(candidates: Sequence[Model], steps: int, rng: np.random.Generator) -> np.ndarray:
    """Actions [variable, step]: three quarters in a style of high u_T, and the rest at random."""
    uniform = [(np.full(action.size, 1 / action.size), 0.0) for action in candidates[0].actions]
    style = _climbed(candidates, uniform, rng) if len(candidates) > 1 else uniform
    return np.hstack([_acted(style, steps - steps // 4, rng), _acted(uniform, steps // 4, rng)])
