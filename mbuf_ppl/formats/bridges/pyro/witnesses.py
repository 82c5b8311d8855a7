"""Settings that lead a function down its rare branches, which random ones would miss."""

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....tracing.diagrams import Diagram, Node, Unknown, leaf_at, unknowns_in, ways_to_leaves
from ....tracing.enumeration import CannotEnumerate
from ....tracing.paths import Setting, SinglePath
from .runs import Subject, place_in_code
from .traces import Trace

Demand = dict[Unknown, int]
# A run with traced tensors takes several times as long as a plain one.
_MOST_RUNS = 64
# A branch may be out of reach for a reason that we cannot see.
_MOST_TRIES = 2
# Values that random settings give less often than once in this many are asked for by name.
_RARE = 16


def packed(demands: Iterable[Demand]) -> list[Demand]:
    """Few settings that between them meet every demand."""
    settings: list[Demand] = []
    for demand in demands:
        fitting = (s for s in settings if all(s.get(unknown, value) == value for unknown, value in demand.items()))
        setting = next(fitting, None)
        if setting is None:
            settings.append(dict(demand))
        else:
            setting.update(demand)
    return settings


class _Scout(SinglePath):
    """Notes each test that the function makes, and what would have sent it the other way."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.taken: set[Hashable] = set()
        self.untaken: dict[Hashable, Demand] = {}
        self.tested_before: dict[Unknown, list[Unknown]] = {}
        self._since_last_draw: Demand = {}

    def allow(self, unknown: Unknown, condition: Diagram) -> None:
        self.tested_before[unknown] = list(self._since_last_draw)
        self._since_last_draw = {}

    def settle(self, diagram: Diagram) -> Any:
        outcome = leaf_at(diagram, self.setting)
        if type(diagram) is not Node:
            return outcome
        place = place_in_code()
        self.taken.add((place, diagram, outcome))
        ways = ways_to_leaves(diagram)
        for leaf, way in ways.items():
            if len(ways) == 2 or _is_rare(way):
                self.untaken[place, diagram, leaf] = self._since_last_draw | way
        self._since_last_draw |= {unknown: self.setting[unknown] for unknown in unknowns_in(diagram)}
        return outcome


def _is_rare(way: Demand) -> bool:
    return len(way) > 1 and math.prod(unknown.size for unknown in way) > _RARE


@dataclass
class Findings:
    """Settings that are worth a plain run, and what each draw or variable was seen to depend on."""

    settings: list[Demand] = field(default_factory=list)
    hints: dict[Unknown | str, dict[Unknown, None]] = field(default_factory=lambda: defaultdict(dict))
    rare: dict[Hashable, Demand] = field(default_factory=dict)

    def note(self, scout: _Scout, trace: Trace) -> None:
        for unknown, tested in scout.tested_before.items():
            self.hints[unknown] |= dict.fromkeys(tested)
        for key, diagram in trace.parts():
            self.hints[key] |= dict.fromkeys(unknowns_in(diagram))
            self.rare |= {(diagram, leaf): way for leaf, way in ways_to_leaves(diagram).items() if _is_rare(way)}


def scouted(subject: Subject, rng: np.random.Generator) -> Findings:
    """Each test on tensors is sent both ways, and each traced value is given every value that it can have."""
    findings = Findings()
    taken: set[Hashable] = set()
    untaken: dict[Hashable, tuple[Demand, Demand]] = {}
    tries: Counter[Hashable] = Counter()
    given: Demand = {}
    for _ in range(_MOST_RUNS):
        scout = _Scout(Setting(given, rng))
        # If the function itself is at fault, the plain run at this setting will show it.
        with contextlib.suppress(Exception, CannotEnumerate):
            findings.note(scout, subject.run(scout, definite=False))
        findings.settings.append(dict(scout.setting))
        taken |= scout.taken
        untaken |= {key: (findings.settings[-1], way) for key, way in scout.untaken.items() if key not in untaken}
        wanted = [key for key in reversed(untaken) if key not in taken and tries[key] < _MOST_TRIES]
        if not wanted:
            break
        # The newest goal keeps the whole setting that reached it, so that a long chain of tests is followed to its end.
        together = packed(untaken[key][1] for key in wanted)[0]
        tries.update(key for key in wanted if untaken[key][1].items() <= together.items())
        given = untaken[wanted[0]][0] | together
    findings.settings += packed(findings.rare.values())
    return findings
