"""Learning a function's trace from concrete runs, where its paths are too many to walk. It is checked, and not proven.

This is learning from queries (Angluin, 1988), with random runs in the place of equivalence queries. Each site and
variable gets a decision tree over its parents. A parent is found by bisecting between two runs that the tree confuses.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....model import ModelError
from ....tracing.diagrams import Symbol, leaf_at
from ....tracing.enumeration import InconsistentError
from ....tracing.paths import Assignment, SinglePath
from .decision_trees import Branch, Tree, grown
from .directed_search import PartialAssignment, directed_search, packed
from .runs import PossiblePath, Subject
from .traces import Noise, Trace, described

# Work is counted in sites run, of which a second holds about 20,000.
_MOST_WORK = 2 * 10**6
# A table is run in every row if that is no more work than this, or if its tree is nearly as large anyway.
_WORK_FOR_A_TABLE = 2 * 10**4
_ROWS_FOR_A_LEAF = 4
# The last check takes this much work, and at least this many steps.
_WORK_FOR_THE_CHECK = 5000
_FEWEST_CHECKS = 200
# Half of the check is uniform. The rest leans to first or last values, for conditions such as "all of them are dry".
_LEANS = (0, 1, 0, -1, 0, 0.9, 0, -0.9, 0, 0.6, 0, -0.6)
_TRIES_AT_A_LEAF = 3
# The last check would seldom meet a result that is this rare. A Boolean parent that is missing there shows in half
# of the tries, and so escapes once in 4,096 times.
_RARE_SHARE = 1 / 64
_TRIES_AT_A_RARE_LEAF = 12
# Past this, parents that matter only together are too rarely met at random.
_MANY_PARENTS = 12
# The last check meets each row of a table this small several times.
_ROWS_MET_ANYWAY = 16
# That is all the pairs of seven inputs.
_MOST_PAIRS = 21
# What was read just before a draw is taken for its parents, if their table is small enough to run in every row.
_HINTED_ROWS = 64


@dataclass
class _Run:
    assignment: PartialAssignment
    trace: Trace
    read: Container[Symbol] = ()


@dataclass
class _Target:
    """The chances of one draw, or the value of one variable."""

    key: Symbol | str
    parents: dict[Symbol, None] = field(default_factory=dict)
    tree: Tree = field(default_factory=lambda: Tree(None, []))
    # The tree fits this many runs, from the first.
    fitted: int = 0
    demanded: set[frozenset] = field(default_factory=set)

    def label(self, run: _Run) -> Any:
        return run.trace.part(self.key)


class _ZeroByDefault(dict[Symbol, int]):
    """A run that was made before a symbol was first met did not read it, so any value will do."""

    def __missing__(self, symbol: Symbol) -> int:
        return 0


class Prober:
    def __init__(self, subject: Subject, sites: int) -> None:
        self._subject, self._sites = subject, sites
        self._rng = np.random.default_rng(0)
        self._runs: list[_Run] = []
        self._targets: dict[Symbol | str, _Target] = {}
        self._trouble = ""

    def trace(self) -> tuple[Trace, int]:
        """The trace, and the number of fresh steps on which it was right, one after another, at the end."""
        findings = directed_search(self._subject, self._rng)
        for assignment in findings.assignments:
            self._run(assignment)
        for key, hinted in findings.hints.items():
            if key in self._targets and math.prod(symbol.size for symbol in hinted) <= _HINTED_ROWS:
                self._targets[key].parents |= hinted
        for assignment in self._pairs_of_values():
            self._run(assignment)
        checks = number_of_checks(self._sites)
        extremes = [1, -1]
        while True:
            self._refit()
            if extremes and any(len(target.parents) > _MANY_PARENTS for target in self._targets.values()):
                # A long conjunction tends to hold there, and each of its terms shows when it alone is changed.
                self._sweep(self._run({}, extremes.pop()), returns=True)
                continue
            demands = [pair for target in self._targets.values() for pair in self._demands(target)]
            self._meet(demands)
            if not demands and self._passes(checks):
                break
        trees = {key: target.tree.diagram for key, target in self._targets.items()}
        chances = {key: tree for key, tree in trees.items() if isinstance(key, Symbol)}
        return Trace(chances, {key: tree for key, tree in trees.items() if isinstance(key, str)}), checks

    def _pairs_of_values(self) -> list[PartialAssignment]:
        """Pairwise testing of the inputs with many values, since Python may single out one square of a grid."""
        wide = [s for s in self._subject.symbols.values() if s.size > 2 and not isinstance(s.key, Noise)]
        most = _WORK_FOR_A_TABLE // self._sites
        tables = [
            [dict(zip(pair, row, strict=True)) for row in np.ndindex(*(s.size for s in pair))]
            for pair in itertools.islice(itertools.combinations(wide, min(len(wide), 2)), _MOST_PAIRS)
            if _ROWS_MET_ANYWAY < math.prod(s.size for s in pair) <= most
        ]
        return (packed(itertools.chain(*tables)) * _TRIES_AT_A_LEAF)[:most]

    def _passes(self, checks: int) -> bool:
        for lean in itertools.islice(itertools.cycle(_LEANS), checks):
            run = self._run({}, lean)
            if any(
                leaf_at(target.tree.diagram, run.assignment) != target.label(run) for target in self._targets.values()
            ):
                return False
        return True

    def _run(self, given: PartialAssignment, lean: float = 0.0) -> _Run:
        if max(len(self._runs) * self._sites, self._subject.work) > _MOST_WORK:
            raise ModelError(
                f"after {len(self._runs):,} runs the model still differs from the function at {self._trouble}, "
                "which depends on too much; give what it is computed from a variable of its own"
            )
        assignment = Assignment(given, self._rng, lean)
        try:
            # Outcomes of probability zero are tried too, since then every symbol can be changed alone.
            trace = self._subject.run(SinglePath(assignment))
        except Exception:
            trace = self._subject.run(PossiblePath(assignment))
        run = _Run(_ZeroByDefault({s: assignment[s] for s in self._subject.symbols.values()}), trace, trace.read)
        self._runs.append(run)
        for key, _ in trace.parts():
            if key not in self._targets:
                self._targets[key] = _Target(key)
        return run

    def _refit(self) -> None:
        """Go on until every tree fits every run."""
        while wrong := [target for target in list(self._targets.values()) if not self._fits(target)]:
            clashes = [(target, pair) for target in wrong if (pair := self._clash(target))]
            symbols = len(self._subject.symbols)
            if len(clashes) * math.log2(symbols + 1) > 2 * symbols and self._sweep(self._run({}), returns=False):
                continue
            for target, pair in clashes:
                self._bisect(target, *pair)
            for target in wrong if not clashes else ():
                target.tree, target.fitted = self._grown(target), len(self._runs)

    def _fits(self, target: _Target) -> bool:
        for run in self._runs[target.fitted :]:
            if leaf_at(target.tree.diagram, run.assignment) != target.label(run):
                self._trouble = described(target.key)
                return False
            target.fitted += 1
        return True

    def _clash(self, target: _Target) -> tuple[_Run, _Run] | None:
        """Two runs that differ in the target, although they agree in all of its known parents."""
        first: dict[tuple, _Run] = {}
        for run in self._runs:
            other = first.setdefault(tuple([run.assignment[parent] for parent in target.parents]), run)
            if target.label(other) != target.label(run):
                return other, run
        return None

    def _sweep(self, before: _Run, returns: bool) -> bool:
        """Change each symbol in turn, and back if it `returns`. Says whether that found a parent for any target."""
        known = sum(len(target.parents) for target in self._targets.values())
        for symbol in [s for s in self._subject.symbols.values() if s.size > 1]:
            value = (before.assignment[symbol] + int(self._rng.integers(1, symbol.size))) % symbol.size
            after = self._run(before.assignment | {symbol: value})
            for target in self._targets.values():
                if target.label(before) != target.label(after):
                    target.parents |= dict.fromkeys(self._suspects(target, before, after))
            before = before if returns else after
        return sum(len(target.parents) for target in self._targets.values()) > known

    def _bisect(self, target: _Target, one: _Run, other: _Run) -> None:
        differing = self._suspects(target, one, other)
        while len(differing) > 1:
            # The other symbols were not drawn in time to matter. They are made equal, as another run might draw them.
            other = _Run(_ZeroByDefault(one.assignment | {s: other.assignment[s] for s in differing}), other.trace)
            middle = self._run(one.assignment | {s: other.assignment[s] for s in differing[: len(differing) // 2]})
            one, other = (middle, other) if target.label(middle) == target.label(one) else (one, middle)
            fewer = self._suspects(target, one, other)
            if len(fewer) >= len(differing):  # some of them cannot change alone
                break
            differing = fewer
        if all(symbol in target.parents for symbol in differing):
            raise InconsistentError("the function")
        target.parents |= dict.fromkeys(differing)

    def _suspects(self, target: _Target, one: _Run, other: _Run) -> list[Symbol]:
        """The symbols in which two runs differ, but for the draws that come too late to matter to the target."""
        differing = [s for s in self._subject.symbols.values() if one.assignment[s] != other.assignment[s]]
        earlier = {
            s for run in (one, other) for s in itertools.takewhile(lambda s: s is not target.key, run.trace.chances)
        }
        return [s for s in differing if s in earlier or not isinstance(s.key, Noise)]

    def _grown(self, target: _Target) -> Tree:
        parents = list(target.parents)
        examples = {tuple([run.assignment[parent] for parent in parents]): run for run in self._runs}
        was_read = [[parent in run.read for parent in parents] for run in examples.values()]
        labels = [target.label(run) for run in examples.values()]
        return grown(parents, np.array(list(examples), int), np.array(was_read, bool), labels)

    def _demands(self, target: _Target) -> Iterator[tuple[Branch, int]]:
        """Values of the parents that have not been tried, each with the number of runs that it is to get."""
        parents, ways = list(target.parents), target.tree.ways
        shares: dict[Any, float] = defaultdict(float)
        for way, label in ways:
            shares[label] += math.prod(len(values) / symbol.size for symbol, values in way.items())
        is_small = len(ways) <= _HINTED_ROWS
        wanted = [(way, _TRIES_AT_A_RARE_LEAF) for way, label in ways if is_small and shares[label] < _RARE_SHARE]
        rows = math.prod(parent.size for parent in parents)
        if rows <= max(_WORK_FOR_A_TABLE // self._sites, _ROWS_FOR_A_LEAF * len(ways)):
            shown = {tuple([run.assignment[parent] for parent in parents]) for run in self._runs}
            unseen = (row for row in itertools.product(*(range(p.size) for p in parents)) if row not in shown)
            wanted += [(dict(zip(parents, zip(row), strict=True)), 1) for row in unseen]
        else:
            wanted += [(way, max(_TRIES_AT_A_LEAF, *map(len, way.values()), 0)) for way, _ in ways]
        for way, tries in wanted:
            if frozenset(way.items()) not in target.demanded:
                target.demanded.add(frozenset(way.items()))
                yield way, tries

    def _meet(self, demands: list[tuple[Branch, int]]) -> None:
        """Where a way leaves several values open, its tries take each in turn."""
        starts = self._rng.integers(2**30, size=len(demands)).tolist()
        for attempt in range(max((tries for _, tries in demands), default=0)):
            wanted = [
                {symbol: values[(start + attempt) % len(values)] for symbol, values in way.items()}
                for start, (way, tries) in zip(starts, demands, strict=True)
                if attempt < tries
            ]
            for assignment in packed(wanted):
                self._run(assignment)


def number_of_checks(sites: int) -> int:
    return max(_FEWEST_CHECKS, _WORK_FOR_THE_CHECK // sites)
