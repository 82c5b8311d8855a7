"""What the learner returns, and how far to trust it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..model import History, Model
from ..model.printing import value_text
from .scoring import BITS_PER_NAT, Candidate
from .state import SearchState

_RUNNERS_UP = 4
# A value of an action is hardly tried if it came fewer times than this, or than this share of its due in so many steps.
_FEW_TRIALS, _FEW_OF_ITS_DUE, _ENOUGH_STEPS = 30, 0.01, 20_000
# A flat model is said to do better if it leads by this many bits a step, and by this many in all besides.
_FLAT_LEAD, _CHANCE_BITS = 0.01, 8
# Past these lengths, in all and for each observation, a program is no longer read at a glance.
_LONG_PROGRAM, _LONG_RULE = 600, 200


@dataclass(frozen=True)
class Progress:
    """The best program so far; `cost_bits` is |q| - log2 P(h | q) on the steps that the search looks at."""

    program: Model
    cost_bits: float
    iterations: int
    seconds: float


@dataclass(frozen=True)
class RunnerUp:
    """`log2_odds` is log2 of this program's posterior over that of the one returned."""

    program: Model
    log_likelihood: float
    log2_odds: float


@dataclass(frozen=True)
class Learned:
    """A learned program, with log P(h | q) in nats.

    `loss` and `flat_loss` are the bits a step that the program and the best flat hidden Markov model lose on the
    last 15% of the steps searched, which the flat model was not fitted to. `ended` says what stopped the search:
    settled, time, iterations or interrupted.
    """

    program: Model
    log_likelihood: float
    runners_up: tuple[RunnerUp, ...]
    loss: float | None
    flat_loss: float | None
    flat_states: int | None
    warnings: tuple[str, ...]
    ended: str
    iterations: int
    seconds: float

    @property
    def length_bits(self) -> int:
        return self.program.length_bits

    def __str__(self) -> str:
        facts = f"# {self.length_bits} bits; log-likelihood {self.log_likelihood:.2f}"
        return "\n".join(
            [facts, *(f"# warning: {' '.join(text.split())}" for text in self.warnings), str(self.program)]
        )

    __repr__ = __str__


def _untried_actions(history: History) -> Iterator[str]:
    for action in history.actions:
        counts = np.bincount(history.columns[action.name], minlength=action.size)
        rarest = int(counts.argmin())
        due = min(len(history), _ENOUGH_STEPS) / action.size
        if counts[rarest] < max(_FEW_TRIALS, _FEW_OF_ITS_DUE * due) or action.size == 1:
            value, times = value_text(action.values[rarest]), f"{counts[rarest]} of {len(history)} steps"
            yield f"the action {action.name} was {value} in {times}, so what it does has hardly been tried"


def summary(
    history: History, best: Candidate, ranking: list[Candidate], state: SearchState | None, ended: str, seconds: float
) -> Learned:
    others = [c for c in ranking if c.program != best.program and c.cost < np.inf][:_RUNNERS_UP]
    runners_up = tuple(RunnerUp(c.program, c.log_likelihood, best.cost - c.cost) for c in others)
    warnings, loss, flat_loss, states = list(_untried_actions(history)), None, None, None
    pool = state.pool if state else None
    if pool and (hmm := pool.best_hmm) and (steps := pool.held_out_steps):
        loss = abs(pool.held_out(best)) * BITS_PER_NAT / steps
        flat_loss, states = -hmm.held_out * BITS_PER_NAT / steps, hmm.iohmm.size
        if loss - flat_loss > _FLAT_LEAD + _CHANCE_BITS / steps:
            warnings.append(
                f"no short program was found that explains the log: a flat model of {states} states predicts it better "
                f"by {loss - flat_loss:.3f} bit a step"
            )
    length = best.program.length_bits
    if state and length > max(_LONG_PROGRAM, _LONG_RULE * len(history.observations)):
        warnings.append(f"no short program was found that explains the log: the best takes {length} bits")
    if state and not any(f.parents for f in best.program.factors.values()) and best.log_likelihood < 0:
        warnings.append("no short program was found that predicts the log: every observation looks like noise")
    if ended != "settled":
        warnings.append("the search was stopped before it had settled, so a longer one may find a better program")
    tasks = state.tasks if state else 0
    return Learned(
        best.program, best.log_likelihood, runners_up, loss, flat_loss, states, tuple(warnings), ended, tasks, seconds
    )
