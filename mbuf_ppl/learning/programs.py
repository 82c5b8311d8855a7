"""Candidate programs, and their score under equation (3)."""

import itertools
import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from ..inference.parts import split
from ..inference.queries import log_likelihood
from ..model import History, Model, Variable
from ..model.expressions import Expr, references, renamed
from ..model.weights import Weights, expressions, weights_of

Item = TypeVar("Item")
BITS_PER_NAT = 1 / math.log(2)
# A program is too slow to search with if a step of its filter takes more multiplications than this.
MOST_EDGES = 2**14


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


class GiveUp(Exception):
    """Ends a task, because the clock or its allowance of work has run out, or it is hopeless. What it found is in
    `Job.best`."""


class Job:
    """What one task of the search works with. It remembers the best program that it has scored.

    `allowance` is the work that the task may still do, in rough microseconds. Work is counted and not timed, so that
    a task does the same on any machine. The probabilities in the rules and inits of `frozen` variables are not fitted.
    """

    def __init__(self, history: History, seed: Any, deadline: float, most_bits: float, most_states: int) -> None:
        self.history, self.deadline, self.most_bits, self.most_states = history, deadline, most_bits, most_states
        self.rng, self.allowance = np.random.default_rng(seed), math.inf
        self.best: Candidate | None = None
        self.frozen: frozenset[str] = frozenset()

    def on(self, history: History) -> "Job":
        """A job for another history, with the same limits and the same source of chance."""
        return Job(history, self.rng, self.deadline, self.most_bits, self.most_states)

    def free_weights(self, program: Model) -> Weights:
        rules = expressions(program)
        return {key: found for key, found in weights_of(program).items() if rules[key][0] not in self.frozen}

    def spend(self, work: float = 0) -> None:
        if self.allowance < 0 or time.time() > self.deadline:
            raise GiveUp
        self.allowance -= work

    def log_likelihood(self, program: Model, history: History) -> float:
        found = log_likelihood(program, history)
        self.allowance -= 5 * program.length_bits + (found > -math.inf) * len(history) * (0.02 + 0.001 * edges(program))
        return found

    def score(self, program: Model) -> Candidate:
        self.spend()
        candidate = Candidate(program, self.log_likelihood(program, self.history))
        if program.length_bits <= self.most_bits and candidate.cost < (self.best.cost if self.best else math.inf):
            self.best = candidate
        return candidate

    def pick(self, items: Iterable[Item]) -> Item:
        options = list(items)
        return options[self.rng.integers(len(options))]


def state_names(history: History, count: int) -> list[str]:
    """s1, s2, ..., or another letter if the log has taken those."""
    prefixes = itertools.chain("szx", ("s" + "_" * n for n in itertools.count(1)))
    return next(
        names for p in prefixes if history.columns.keys().isdisjoint(names := [f"{p}{i + 1}" for i in range(count)])
    )


def assemble(
    history: History, states: Iterable[Variable], rules: Mapping[str, Expr], init: Mapping[str, Expr] | None = None
) -> Model:
    """The program of these rules, without the states that nothing needs, and the rest named in order of use."""
    by_name, init = {state.name: state for state in states}, init or {}
    needed = [observation.name for observation in history.observations]
    for name in needed:
        reads = references(rules[name]) + (references(init[name]) if name in init else ())
        needed.extend(n for n in dict.fromkeys(ref.name for ref in reads) if n in by_name and n not in needed)
    kept = needed[len(history.observations) :]
    names = dict(zip(kept, state_names(history, len(kept)), strict=True))
    same = all(old == new for old, new in names.items())

    def translated(exprs: Mapping[str, Expr]) -> dict[str, Expr]:
        return {names.get(n, n): exprs[n] if same else renamed(exprs[n], names) for n in needed if n in exprs}

    variables = tuple(by_name[old] if old == new else Variable(new, by_name[old].values) for old, new in names.items())
    return Model(history.actions, variables, history.observations, translated(rules), translated(init))


def joint_states(program: Model) -> int:
    return math.prod(state.size for state in program.states)


@lru_cache(maxsize=16)
def edges(program: Model) -> float:
    """Roughly the multiplications in one step of the program's filter."""
    return sum(
        part.size * math.prod(f.branching for f in part.factors if f.variable.name in part.sizes)
        for part in split(program, frozenset())
    )
