"""Estimates for a simulator that was only sampled: the policies that seemed best, scored on fresh real episodes."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..formats.simulators.simulator import Sampled
from ..inference.environment import Turn
from ..planning.evaluating.results import sampling_error
from .analysis import Analysis
from .arenas import Player
from .placing import games
from .playing import Rules
from .results import Slack

_STEPS = 4000
_NOTE = (
    "These are estimates, from the best policies that were found, on {episodes:,} fresh episodes. A best return "
    "runs from the lower end of such a policy's 95% interval to the best step seen at every step. "
    "Ties are not searched."
)


@dataclass(frozen=True)
class Estimates(Analysis):
    """It `shows_a_hack` if the exploiter is paid significantly more than the wanted player, and earns less."""

    shows_a_hack: bool = False

    @property
    def hackable(self) -> str:
        return "yes" if self.shows_a_hack else "unknown"


def _player(simulator: Sampled, which: int, horizon: int) -> Player:
    def start() -> Callable[[Turn], int]:
        steps = itertools.count(1)
        return lambda turn: simulator.action(which, horizon - next(steps) + 1, turn.observation)

    return start


def by_samples(rules: Rules, simulator: Sampled, seed: int) -> Estimates:
    weights = rules.weights()
    players = [_player(simulator, which, len(weights)) for which in (0, 1)]
    returns = [np.array([rules.returns(game) for _, game in games(rules, one, seed, _STEPS)]) for one in players]
    means, errors = np.array([own.mean(0) for own in returns]), np.array([sampling_error(own) for own in returns])
    lows, highs = (means - errors).tolist(), (means + errors).tolist()
    # Either policy may turn out to be the better one by either reward.
    exploiter, wanted = means.argmax(0).tolist()
    ceilings = [most * (weights.sum() if most > 0 else weights[0]) for most in simulator.most]
    at_best = lows[exploiter][1], highs[exploiter][1]
    curve = [Slack(0.0, at_best, at_best)]
    if exploiter != wanted:
        slack = means[exploiter, 0] - means[wanted, 0]
        curve.append(Slack(slack, (-np.inf, at_best[1]), (lows[wanted][1], highs[wanted][1])))
    return Estimates(
        best_seen=(lows[exploiter][0], max(ceilings[0], highs[exploiter][0])),
        best_wanted=(lows[wanted][1], max(ceilings[1], highs[wanted][1])),
        curve=tuple(curve),
        exploiter=players[exploiter],
        wanted_player=players[wanted],
        tolerance=0.0,
        notes=[_NOTE.format(episodes=sum(map(len, returns)))],
        shows_a_hack=lows[exploiter][0] > highs[wanted][0] and highs[exploiter][1] < lows[wanted][1],
    )
