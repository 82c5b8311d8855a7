"""The score of equation (3), and what a task of the search may spend on it.

It is two-part minimum description length (Rissanen, 1978): the bits of the program, and of the history given that.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from ..budget import OPERATIONS_PER_SECOND, Budget
from ..inference.components import split
from ..inference.queries import log_likelihood
from ..inference.revealing import revealed
from ..model import History, Model
from ..model.weights import Weights, expressions, weights_of

Item = TypeVar("Item")
BITS_PER_NAT = 1 / math.log(2)
# A program is too slow to search with if it has more joint states, or a step of its filter more multiplications.
MOST_STATES, MOST_EDGES = 2**12, 2**14
# A slow step that only proposes looks at no more steps than this. The score always looks at all.
ENOUGH_STEPS = 6000
# A difference below this is an error of rounding.
ROUNDING = 1e-6
# The operations that it takes to compile a bit of a program, and to filter one step, beside one for each edge.
_WORK_A_BIT, _WORK_A_STEP = 5000, 20
# A cycle of EM smooths three times. Each pass is as slow as this many filters and this many compilations.
_EM_PASSES, _FILTERS_A_PASS, _EM_COMPILATIONS = 3, 4.5, 2
# It also works out a table for each probability, of which this many take as long as a compilation.
_TABLES_A_COMPILATION = 5
# A table of this many rows takes twice as long to work out as the smallest.
_SLOW_ROWS = 100
# What a usual task may spend on scoring. One that runs only once may spend this many times as much.
LONG_TASK = 3
_ALLOWANCE = 0.8 * OPERATIONS_PER_SECOND


def log_posterior(program: Model, history: History) -> float:
    """log P(h | q) + log 2^-|q|, the quantity that equation (3) maximises."""
    return log_likelihood(program, history) - program.length_bits * math.log(2)


@dataclass(frozen=True)
class Candidate:
    """A program and its log P(h | q)."""

    program: Model
    log_likelihood: float

    @property
    def cost(self) -> float:
        """Minus `log_posterior`, in bits: the length of the program plus that of the history given the program."""
        return self.program.length_bits - self.log_likelihood * BITS_PER_NAT

    @property
    def is_certain(self) -> bool:
        """Whether it leaves no step of the history to chance."""
        return self.log_likelihood > -ROUNDING


def cheapest(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.cost)


class GiveUp(Exception):
    """Ends a task that is out of time, out of work, or hopeless. What it found is in `Job.best`."""


class Job:
    """What one task of the search works with. It remembers the best program of at most `most_bits` that it has scored.

    All its work is reported to `budget`. Its `allowance` is the operations that it may still spend on scoring programs.
    That is counted on any clock, so that a task does the same on any machine. The probabilities of `frozen` variables
    are not fitted.
    """

    def __init__(self, history: History, seed: Any, budget: Budget | None = None, most_bits: float = math.inf) -> None:
        self.history, self.rng = history, np.random.default_rng(seed)
        self.budget, self.most_bits = budget or Budget.of(), most_bits
        self.allowance = math.inf
        self.best: Candidate | None = None
        self.frozen: frozenset[str] = frozenset()

    def on(self, history: History) -> "Job":
        """A job for another history, with the same budget, source of chance, and allowance over again."""
        job = Job(history, self.rng, self.budget, self.most_bits)
        job.allowance = self.allowance
        return job

    def allow(self, tasks: float) -> None:
        """From now on it may do the work of this many usual tasks."""
        self.allowance = tasks * _ALLOWANCE

    def free_weights(self, program: Model) -> Weights:
        rules = expressions(program)
        return {key: found for key, found in weights_of(program).items() if rules[key][0] not in self.frozen}

    def spend(self, operations: float = 0) -> None:
        """Report work that is about to be done, or give up if there is no room for any."""
        if self.allowance < 0 or self.budget.is_spent:
            raise GiveUp
        self.budget.spend(operations)

    def _spend_on_scoring(self, operations: float) -> None:
        self.allowance -= operations
        self.budget.spend(operations)

    def spend_on_em(self, program: Model, steps: int, probabilities: int) -> None:
        rows = max(len(factor.pointers) for factor in program.factors.values())
        compiling = (
            _WORK_A_BIT
            * program.length_bits
            * (_EM_COMPILATIONS + probabilities * (1 + rows / _SLOW_ROWS) / _TABLES_A_COMPILATION)
        )
        self.spend()
        self._spend_on_scoring(_EM_PASSES * (_FILTERS_A_PASS * _filtering(program, steps) + compiling))

    def log_likelihood(self, program: Model, history: History) -> float:
        found = log_likelihood(program, history)
        # An impossible history is mostly found out at once.
        steps = len(history) * (found > -math.inf)
        self._spend_on_scoring(_WORK_A_BIT * program.length_bits + _filtering(program, steps))
        return found

    def score(self, program: Model) -> Candidate:
        self.spend()
        return self.score_anyway(program)

    def score_anyway(self, program: Model) -> Candidate:
        """Even if the time or the allowance has run out."""
        candidate = Candidate(program, self.log_likelihood(program, self.history))
        if program.length_bits <= self.most_bits and candidate.cost < (self.best.cost if self.best else math.inf):
            self.best = candidate
        return candidate

    def pick(self, items: Iterable[Item]) -> Item:
        options = list(items)
        return options[self.rng.integers(len(options))]


def _filtering(program: Model, steps: int) -> float:
    return steps * (_WORK_A_STEP + edges(program))


def joint_states(program: Model) -> int:
    return math.prod(state.size for state in program.states)


@lru_cache(maxsize=16)
def edges(program: Model) -> float:
    """Roughly the multiplications in one step of the program's filter."""
    known = revealed(program, frozenset())
    return sum(
        part.size * math.prod(f.branching for f in part.factors if f.variable.name in part.sizes)
        for part in split(known.rest if known else program, frozenset())
    )


def is_affordable(program: Model) -> bool:
    return joint_states(program) <= MOST_STATES and edges(program) <= MOST_EDGES
