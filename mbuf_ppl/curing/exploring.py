"""Directed exploration before there is any program, by counts, as in R-max (Brafman and Tennenholtz, 2002).

The agent heads for the action that it has tried least, in the graph of the sights that it has had. Episodes take turns:
in one a sight is all that is shown; in the next it leaves out the cells, whose joint values may be without end; and in
the third, random actions are held for random spells (Dabney, Ostrovski and Barreto, 2021), which finds what no sight
leads the way to.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..budget import Budget
from ..learning.boards.perception import Scene
from .logbook import Logbook, Sight

_FIRST_STEPS, _FEWEST_STEPS, _MOST_STEPS = 1500, 8000, 200_000
# The record may have this many numbers.
_MOST_NUMBERS = 2**26
# Each batch adds this share of the steps so far. Exploring ends with one in which few steps were new.
_GROWTH, _FEW = 0.25, 0.002
# If after so many steps this share of them is still new, whole sights are too many to count, and the cells are left
# out.
_ENOUGH_TO_TELL, _ENDLESS = 24_000, 0.08
# Novelty that is a step further away is worth this much. Values are worked out afresh by so many sweeps, after at least
# so many steps.
_FORESIGHT, _SWEEPS, _STEPS_A_PLAN = 0.95, 40, 200
# The exponent of the zeta distribution of a spell, and the longest one.
_SPELL_EXPONENT, _LONGEST_SPELL = 2.5, 30
# The node that stands for the end of an episode. What follows it is a reset.
_END = 0


class Coverage(NamedTuple):
    """`novelty` is the share of the last steps that were the first of their action after their sight."""

    novelty: float

    @property
    def is_thorough(self) -> bool:
        return self.novelty <= _FEW


class _Graph:
    """`outcomes[node][action]` counts the nodes that followed."""

    def __init__(self, key: Callable[[np.ndarray], Hashable], choices: int) -> None:
        self._key, self._choices = key, choices
        self._nodes: dict[Hashable, int] = {}
        self._outcomes: list[list[Counter[int]]] = [[Counter() for _ in range(choices)]]
        self._values, self._unplanned, self._node = [0.0], 0, _END
        self.firsts = 0

    def note(self, action: int, sight: Sight) -> None:
        node = _END if sight.has_ended else self._nodes.setdefault(self._key(sight.numbers), len(self._outcomes))
        if node == len(self._outcomes):
            self._outcomes.append([Counter() for _ in range(self._choices)])
            self._values.append(1.0)
        outcomes = self._outcomes[self._node][action] if sight.age else self._outcomes[_END][0]
        self.firsts += not outcomes
        outcomes[node] += 1
        self._node, self._unplanned = node, self._unplanned + 1

    def _plan(self) -> None:
        rows = list(itertools.chain.from_iterable(self._outcomes))
        pointers = np.append(0, np.cumsum(list(map(len, rows))))
        targets = np.fromiter(itertools.chain.from_iterable(rows), int)
        counts = np.fromiter(itertools.chain.from_iterable(map(Counter.values, rows)), float)
        moves = csr_array((counts, targets, pointers), (len(rows), len(self._outcomes)))
        tries = moves.sum(1)
        novelties, values = 1 / (1 + tries) ** 2, np.zeros(len(self._outcomes))
        novelties[: self._choices] = 0
        for _ in range(_SWEEPS):
            ahead = _FORESIGHT * (moves @ values) / np.maximum(tries, 1)
            values = np.maximum(novelties, ahead).reshape(-1, self._choices).max(1)
        self._values, self._unplanned = values.tolist(), 0

    def choose(self, rng: np.random.Generator) -> int:
        """The node's own value is brought up to date, as in real-time dynamic programming."""
        if self._unplanned >= max(_STEPS_A_PLAN, len(self._outcomes) // 2):
            self._plan()
        worths = []
        for outcomes in self._outcomes[self._node]:
            tries = outcomes.total()
            ahead = sum(count * self._values[node] for node, count in outcomes.items()) / max(tries, 1)
            worths.append(max(1 / (1 + tries) ** 2, _FORESIGHT * ahead))
        best = self._values[self._node] = max(worths)
        tied = [action for action, worth in enumerate(worths) if worth == best]
        return tied[int(rng.random() * len(tied))]


class _Explorer:
    def __init__(self, logbook: Logbook, rng: np.random.Generator) -> None:
        self._logbook, self._rng, self._choices = logbook, rng, math.prod(action.size for action in logbook.actions)
        self.graphs: list[_Graph] = []
        self._episodes, self._held = 0, list[int]()

    def count_by(self, scene: Scene, width: int) -> None:
        counted, cells = np.setdiff1d(np.arange(width), scene.clocks), scene.cells
        rest = [percept for name, percept in scene.percepts.items() if name not in cells]
        self.graphs = [_Graph(lambda numbers: numbers[counted].tobytes(), self._choices)]
        if rest and cells:
            self.graphs.append(_Graph(lambda numbers: tuple([p.of(numbers).item() for p in rest]), self._choices))

    def _at_random(self) -> int:
        if not self._held:
            self._held = [int(self._rng.integers(self._choices))] * min(self._rng.zipf(_SPELL_EXPONENT), _LONGEST_SPELL)
        return self._held.pop()

    def explore(self, until: int, budget: Budget) -> None:
        """In whole episodes, and for at least one."""
        while True:
            guides = [*self.graphs[:1], *self.graphs[-1:], None]
            guide, self._episodes = guides[self._episodes % len(guides)], self._episodes + 1
            action, sight = 0, self._logbook.reset()
            while True:
                for graph in self.graphs:
                    graph.note(action, sight)
                if sight.is_last:
                    break
                action = guide.choose(self._rng) if guide else self._at_random()
                sight = self._logbook.step(action)
            if self._logbook.steps >= until or budget.is_spent:
                return


def explore(
    logbook: Logbook, steps: int | None, rng: np.random.Generator, budget: Budget, progress: Callable[[str], None]
) -> Coverage:
    """For about so many `steps`, or else until there is little that is new."""
    explorer = _Explorer(logbook, rng)
    explorer.explore(min(_FIRST_STEPS, (steps or _MOST_STEPS) // 4), budget)
    record = logbook.record()[0]
    explorer.count_by(record.scene(), record.numbers.shape[1])
    most = min(steps or _MOST_STEPS, _MOST_NUMBERS // max(record.numbers.shape[1], 1))
    while True:
        progress(f"exploring, after {logbook.steps:,} steps")
        before, firsts = logbook.steps, [graph.firsts for graph in explorer.graphs]
        explorer.explore(min(before + max(_FIRST_STEPS, int(_GROWTH * before)), most), budget)
        shares = [(g.firsts - old) / (logbook.steps - before) for g, old in zip(explorer.graphs, firsts, strict=True)]
        is_endless = logbook.steps >= _ENOUGH_TO_TELL and shares[0] > _ENDLESS
        coverage = Coverage(shares[-1] if is_endless else shares[0])
        is_done = steps is None and logbook.steps >= _FEWEST_STEPS and coverage.is_thorough
        if is_done or logbook.steps >= most or budget.is_spent:
            logbook.settle_horizon()
            return coverage
