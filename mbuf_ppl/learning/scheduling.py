"""Sharing the tasks among the proposers, by stride scheduling (Waldspurger and Weihl, 1995).

All have an equal share, but for a bonus to those whose last tasks paid. The choices depend on the seed and on the
outcomes, and never on timing.
"""

import math
import os
import signal
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..budget import OPERATIONS_PER_SECOND, Budget
from ..model import History, LimitError
from ..model.errors import FaultWarning
from .iohmm.fitting import FittedHMM
from .pool import CandidatePool
from .scoring import Candidate, GiveUp, Job

# Tasks go out this many at a time, and see only what earlier rounds have found.
ROUND = 6
# A proposer whose last task paid gets this many further shares, and each task that does not halves them.
_BONUS = 2.0

# What a task does in a worker, so it must be picklable. The job notes the programs scored. It may return an HMM.
Work = Callable[[Job], FittedHMM | None]
# One way of finding programs: its next task, or None while it has nothing to try.
Proposer = Callable[[CandidatePool, np.random.Generator], Work | None]


class Task(NamedTuple):
    """`proposer` is a place in the scheduler's list."""

    proposer: int
    seed: tuple[int, ...]
    work: Work


class Outcome(NamedTuple):
    """A task is not `finished` if it ran out of its allowance. `fault` describes an error that ended it."""

    best: Candidate | None
    hmm: FittedHMM | None
    finished: bool
    fault: str | None
    operations: float


class Scheduler:
    """At least one of the `proposers` must always have something to try."""

    def __init__(self, pool: CandidatePool, proposers: Sequence[Proposer], seed: tuple[int, ...]) -> None:
        self.pool, self.proposers = pool, proposers
        self._seed, self._rng = seed, np.random.default_rng(seed)
        self._passes, self._bonuses = np.zeros(len(proposers)), np.zeros(len(proposers))
        self._clock = 0.0

    def next_task(self) -> Task:
        """That of the first proposer that has one, in the order in which they are due."""
        due = self._passes + 1 / (1 + self._bonuses)
        offers = ((i, self.proposers[i](self.pool, self._rng)) for i in np.argsort(due, kind="stable").tolist())
        chosen, work = next((i, work) for i, work in offers if work)
        # One that has long had nothing to try does not make up for it all at once.
        self._clock = self._passes[chosen] = max(due[chosen], self._clock)
        self.pool.tasks += 1
        return Task(chosen, (*self._seed, self.pool.tasks), work)

    def absorb(self, task: Task, outcome: Outcome) -> bool:
        """Returns whether the task paid."""
        proposer = self.proposers[task.proposer]
        if outcome.fault:
            report_fault(proposer.__name__, outcome.fault)
        paid = outcome.best is not None and self.pool.add_program(outcome.best, proposer, outcome.finished)
        paid |= outcome.hmm is not None and self.pool.add_hmm(outcome.hmm)
        self._bonuses[task.proposer] = _BONUS if paid else self._bonuses[task.proposer] / 2
        return paid


def report_fault(source: str, fault: str) -> None:
    """A user's search goes on without the task. The tests turn this warning into an error."""
    warnings.warn(f"a task of the search failed and was skipped ({source}: {fault})", FaultWarning, stacklevel=3)


def ignore_interrupts(caller: int) -> None:
    """In a worker process: Ctrl-C is for the `caller`, the process that began the search, to handle."""
    if os.getpid() != caller and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def perform(task: Task, history: History, budget: Budget, most_bits: float, caller: int) -> Outcome:
    """Whatever goes wrong ends this task alone, and what it had found is kept.

    `budget` is a copy, as it would be in another process, so the outcome says what was spent.
    """
    ignore_interrupts(caller)
    job, hmm, fault = Job(history, task.seed, budget.at_most(math.inf), most_bits), None, None
    try:
        job.spend()
        job.allow(1)
        hmm = task.work(job)
    except (GiveUp, LimitError):
        pass  # it is out of time, or what it proposed is too large
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
    return Outcome(job.best, hmm, job.allowance >= 0, fault, job.budget.used * OPERATIONS_PER_SECOND)
