"""Sharing the work among the proposers. Its choices depend on the seed and on the outcomes, and never on timing."""

import math
import os
import signal
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..budget import OPERATIONS_PER_SECOND, Budget
from ..model import History, LimitError
from .board import Board
from .machines.flat import Flat
from .scoring import Candidate, GiveUp, Job

# What a task does in a worker. The programs that it scores are noted by the job; it may also return a machine.
Work = Callable[[Job], Flat | None]
# A proposer whose last task paid gets this many times the usual share, and each task that does not halves the bonus.
_BONUS, _FORGETTING = 2.0, 0.5


class Proposer(Protocol):
    """One way of finding programs. A new one is made for each board."""

    def appetite(self, board: Board) -> float:
        """The share of the work that it asks for now, where 1 is usual and 0 means that it has nothing to try."""

    def plan(self, board: Board, rng: np.random.Generator) -> Work:
        """Its next task, which must be picklable."""


class Task(NamedTuple):
    proposer: int
    seed: tuple[int, ...]
    work: Work


class Outcome(NamedTuple):
    """A task is not `finished` if it ran out of its allowance. `fault` describes an error that ended it."""

    best: Candidate | None
    machine: Flat | None
    finished: bool
    fault: str | None
    operations: float = 0.0


@dataclass
class _Account:
    """A proposer's next task is due when the scheduler's clock reaches `due`. `paying` is between 0 and 1."""

    proposer: Proposer
    due: float = 0.0
    paying: float = 0.0


class Scheduler:
    def __init__(self, board: Board, proposers: Sequence[Proposer], seed: tuple[int, ...]) -> None:
        self.board, self._seed, self._rng = board, seed, np.random.default_rng(seed)
        self._accounts = [_Account(proposer) for proposer in proposers]
        self._clock = 0.0

    @property
    def paying(self) -> list[str]:
        """The names of the proposers that have paid, however long ago."""
        return [type(account.proposer).__name__ for account in self._accounts if account.paying]

    def next_task(self) -> Task:
        """Each task puts its proposer's next one off, by less the more it asks for and the better it has paid."""
        appetites = {i: account.proposer.appetite(self.board) for i, account in enumerate(self._accounts)}
        waits = {i: 1 / (a * (1 + _BONUS * self._accounts[i].paying)) for i, a in appetites.items() if a > 0}
        chosen = min(waits, key=lambda i: self._accounts[i].due + waits[i])
        account = self._accounts[chosen]
        # One that has long had nothing to try does not make up for it all at once.
        self._clock = account.due = max(account.due + waits[chosen], self._clock)
        self.board.tasks += 1
        return Task(chosen, (*self._seed, self.board.tasks), account.proposer.plan(self.board, self._rng))

    def absorb(self, task: Task, outcome: Outcome) -> None:
        account = self._accounts[task.proposer]
        if outcome.fault:
            report_fault(type(account.proposer).__name__, outcome.fault)
        paid = outcome.best is not None and self.board.add_program(outcome.best, outcome.finished)
        paid |= outcome.machine is not None and self.board.add_machine(outcome.machine)
        account.paying = 1.0 if paid else account.paying * _FORGETTING


def report_fault(source: str, fault: str) -> None:
    """A user's search goes on without the task. The tests turn this warning into an error."""
    warnings.warn(f"a task of the search failed and was skipped ({source}: {fault})", stacklevel=3)


def ignore_interrupts(caller: int) -> None:
    """In a worker process: Ctrl-C is for the `caller`, the process that began the search, to handle."""
    if os.getpid() != caller and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def perform(task: Task, history: History, budget: Budget, most_bits: float, caller: int) -> Outcome:
    """Whatever goes wrong ends this task alone, and what it had found is kept.

    `budget` is a copy, as it would be in another process, so the outcome says what was spent.
    """
    ignore_interrupts(caller)
    job, machine, fault = Job(history, task.seed, budget.at_most(math.inf), most_bits), None, None
    try:
        job.spend()
        job.allow(1)
        machine = task.work(job)
    except (GiveUp, LimitError):
        pass  # it is out of time, or what it proposed is too large
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
    return Outcome(job.best, machine, job.allowance >= 0, fault, job.budget.used * OPERATIONS_PER_SECOND)
