"""Concolic testing, to reach a function's rare branches (DART: Godefroid, Klarlund and Sen, 2005).

A run follows one assignment, and notes the diagram of each test. The next run turns tests that have gone only one way.
Ours aims at every branch and not at every path, and turns as many at once as do not conflict.
"""

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....tracing.diagrams import Diagram, Node, Symbol, leaf_at, paths_to_leaves, symbols_in
from ....tracing.enumeration import CannotEnumerate
from ....tracing.paths import Assignment, SinglePath
from .runs import Subject, place_in_code
from .traces import Trace

PartialAssignment = dict[Symbol, int]
# A run with symbolic tensors takes several times as long as a concrete one.
_MOST_RUNS = 64
# A branch may be out of reach for a reason that we cannot see.
_MOST_TRIES = 2
# Values that random assignments give less often than once in this many are asked for by name.
_RARE = 16


def packed(demands: Iterable[PartialAssignment]) -> list[PartialAssignment]:
    """Few assignments that between them meet every demand."""
    assignments: list[PartialAssignment] = []
    for demand in demands:
        fitting = (
            one for one in assignments if all(one.get(symbol, value) == value for symbol, value in demand.items())
        )
        assignment = next(fitting, None)
        if assignment is None:
            assignments.append(dict(demand))
        else:
            assignment.update(demand)
    return assignments


class _ConcolicPath(SinglePath):
    """Notes each test that the function makes, and what would have sent it the other way."""

    def __init__(self, assignment: Assignment) -> None:
        super().__init__(assignment)
        self.taken: set[Hashable] = set()
        self.untaken: dict[Hashable, PartialAssignment] = {}
        self.tested_before: dict[Symbol, list[Symbol]] = {}
        self._since_last_draw: PartialAssignment = {}

    def allow(self, symbol: Symbol, condition: Diagram) -> None:
        self.tested_before[symbol] = list(self._since_last_draw)
        self._since_last_draw = {}

    def settle(self, diagram: Diagram) -> Any:
        outcome = leaf_at(diagram, self.assignment)
        if type(diagram) is not Node:
            return outcome
        place = place_in_code()
        self.taken.add((place, diagram, outcome))
        ways = paths_to_leaves(diagram)
        for leaf, way in ways.items():
            if len(ways) == 2 or _is_rare(way):
                self.untaken[place, diagram, leaf] = self._since_last_draw | way
        self._since_last_draw |= {symbol: self.assignment[symbol] for symbol in symbols_in(diagram)}
        return outcome


def _is_rare(way: PartialAssignment) -> bool:
    return len(way) > 1 and math.prod(symbol.size for symbol in way) > _RARE


@dataclass
class Findings:
    """Assignments that are worth a concrete run, and what each draw or variable was seen to depend on."""

    assignments: list[PartialAssignment] = field(default_factory=list)
    hints: dict[Symbol | str, dict[Symbol, None]] = field(default_factory=lambda: defaultdict(dict))
    rare: dict[Hashable, PartialAssignment] = field(default_factory=dict)

    def note(self, path: _ConcolicPath, trace: Trace) -> None:
        for symbol, tested in path.tested_before.items():
            self.hints[symbol] |= dict.fromkeys(tested)
        for key, diagram in trace.parts():
            self.hints[key] |= dict.fromkeys(symbols_in(diagram))
            self.rare |= {(diagram, leaf): way for leaf, way in paths_to_leaves(diagram).items() if _is_rare(way)}


def directed_search(subject: Subject, rng: np.random.Generator) -> Findings:
    """Each test on tensors is sent both ways, and each symbolic value is given every value that it can have."""
    findings = Findings()
    taken: set[Hashable] = set()
    untaken: dict[Hashable, tuple[PartialAssignment, PartialAssignment]] = {}
    tries: Counter[Hashable] = Counter()
    given: PartialAssignment = {}
    for _ in range(_MOST_RUNS):
        path = _ConcolicPath(Assignment(given, rng))
        # If the function itself is at fault, the concrete run at this assignment will show it.
        with contextlib.suppress(Exception, CannotEnumerate):
            findings.note(path, subject.run(path, is_concrete=False))
        findings.assignments.append(dict(path.assignment))
        taken |= path.taken
        untaken |= {key: (findings.assignments[-1], way) for key, way in path.untaken.items() if key not in untaken}
        wanted = [key for key in reversed(untaken) if key not in taken and tries[key] < _MOST_TRIES]
        if not wanted:
            break
        # The newest goal keeps the whole assignment that reached it, to follow a long chain of tests to its end.
        together = packed(untaken[key][1] for key in wanted)[0]
        tries.update(key for key in wanted if untaken[key][1].items() <= together.items())
        given = untaken[wanted[0]][0] | together
    findings.assignments += packed(findings.rare.values())
    return findings
