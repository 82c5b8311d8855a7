"""What the learner returns, and how far to trust it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..model import History, Model
from ..model.printing import value_text
from .flat import held_out_log_likelihood, training_steps
from .programs import BITS_PER_NAT, Candidate
from .schedule import Schedule

_RUNNERS_UP = 4
_FEW_TRIALS = 30
_FLAT_LEAD = 0.01
_LONG_PROGRAM = 600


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
        if counts[rarest] < max(_FEW_TRIALS, 0.01 * min(len(history), 20_000) / action.size) or action.size == 1:
            value, times = value_text(action.values[rarest]), f"{counts[rarest]} of {len(history)} steps"
            yield f"the action {action.name} was {value} in {times}, so what it does has hardly been tried"


def summary(
    history: History, best: Candidate, pool: list[Candidate], schedule: Schedule | None, ended: str, seconds: float
) -> Learned:
    others = [c for c in pool if c.program != best.program and c.cost < np.inf][:_RUNNERS_UP]
    runners_up = tuple(RunnerUp(c.program, c.log_likelihood, best.cost - c.cost) for c in others)
    warnings, loss, flat_loss, states = list(_untried_actions(history)), None, None, None
    machine = schedule.best_machine if schedule else None
    if schedule and machine and (steps := len(schedule.history) - training_steps(schedule.history)):
        loss = abs(held_out_log_likelihood(best.program, schedule.history)) * BITS_PER_NAT / steps
        flat_loss, states = -machine.held_out * BITS_PER_NAT / steps, machine.machine.size
        if loss - flat_loss > _FLAT_LEAD + 8 / steps:
            warnings.append(
                f"no short program was found that explains the log: a flat model of {states} states predicts it better "
                f"by {loss - flat_loss:.3f} bit a step"
            )
    if schedule and best.program.length_bits > _LONG_PROGRAM:
        warnings.append(
            f"no short program was found that explains the log: the best takes {best.program.length_bits} bits"
        )
    if schedule and not any(f.parents for f in best.program.factors.values()) and best.log_likelihood < 0:
        warnings.append("no short program was found that predicts the log: every observation looks like noise")
    if ended != "settled":
        warnings.append("the search was stopped before it had settled, so a longer one may find a better program")
    tasks = schedule.tasks if schedule else 0
    return Learned(
        best.program, best.log_likelihood, runners_up, loss, flat_loss, states, tuple(warnings), ended, tasks, seconds
    )
