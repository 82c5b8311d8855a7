"""Rules that read a quantity off a program's present and previous states, its actions and its sensors' coins."""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..learning.local_search.edits import stays_in_range, with_noise
from ..learning.structure.counters import Condition, tests_of
from ..learning.structure.sketches import Column, rule_from
from ..model import Variable
from ..model.checks import kind
from ..model.code import Encoder
from ..model.evaluation import Outcomes, outcomes
from ..model.expressions import Choice, Const, Expr, Flip, Ref, Table, Unary, references, rewrite
from ..synthesis.fitting import distribution
from ..synthesis.terms import Input
from .formulas import Formulas
from .hosts import Host
from .hypotheses import is_plain

# Proposals are drawn up from this many of the labels. All of them count in the exact score.
_MOST_LABELS = 400
_PROBE_STEPS = 1000
_SLIP = 0.02


class Estimate(NamedTuple):
    """A rule's length, and about the bits that the labels take under it. If `doubtful`, they may be impossible."""

    rule: Expr
    length: float
    loss: float
    doubtful: bool

    @property
    def cost(self) -> float:
        return self.length + self.loss


def roughly(rule: Expr) -> Expr:
    """With probabilities of as few digits as some labels could pay for."""

    def short(node: Expr) -> Expr:
        if isinstance(node, Flip):
            rare = float(f"{min(node.probability, 1 - node.probability):.1g}")
            return Flip(rare if node.probability <= 0.5 else round(1 - rare, 12))
        if isinstance(node, Choice) and node.weights:
            weights = [float(f"{weight:.1g}") for weight in node.weights]
            top = int(np.argmax(node.weights))
            weights[top] = round(1 - math.fsum(weights[:top] + weights[top + 1 :]), 12)
            return Choice(node.options, tuple(weights)) if weights[top] > 0 else node
        return node

    return rewrite(rule, short)


class Readouts:
    """The search for one quantity's rule on one host. `labels` has its value index at each step, or -1."""

    def __init__(self, host: Host, quantity: Variable, labels: np.ndarray) -> None:
        rng, steps = np.random.default_rng(host.seed), np.flatnonzero(labels >= 0)
        self.host, self.quantity, self.model = host, quantity, host.lifted
        self._probe = rng.integers(len(labels), size=_PROBE_STEPS)
        self._steps = rng.permutation(steps)[:_MOST_LABELS]
        self._labels, self._weight = labels[self._steps], len(steps) / max(len(self._steps), 1)
        self._encoder = Encoder(self.model.actions, self.model.states, self.model.observations, 0)
        self._rows = len(host.paths) * len(self._steps)
        self._values = cache(self._drawn)

    def _drawn(self, ref: Ref) -> np.ndarray:
        """A variable's value indices on each path at the labelled steps, and then on one path at the probe's."""
        columns = self.host.column(ref)
        return np.append(columns[:, self._steps], columns[0, self._probe])

    def _inputs(self, rule: Expr) -> dict[Ref, np.ndarray]:
        return {ref: self.model.variables[ref.name].numbers[self._values(ref)] for ref in references(rule)}

    def _length(self, rule: Expr) -> float:
        return len(self._encoder.expression(rule))

    def _columns(self) -> list[Column]:
        refs = [Ref(variable.name) for variable in self.model.states + self.model.actions]
        refs += [Ref(state.name, 1) for state in self.host.program.states]
        return [Column(Input(r, self.model.variables[r.name], self._length(r)), self._values(r)) for r in refs]

    @cached_property
    def parts(self) -> list[Expr]:
        """The sensors and the parts of their rules that could be the quantity, as they are or negated."""
        complete = [p for p in self.host.parts() if not {r.name for r in references(p)} & self.host.history.incomplete]
        fitting = [part for part in dict.fromkeys(complete) if self._fits(part)]
        return fitting + [Unary("not", part) for part in fitting if self.quantity.kind == "Boolean"]

    def _fits(self, rule: Expr) -> bool:
        """Whether a rule gives only values of the quantity."""
        variables = self.model.variables
        return kind(rule, variables) == self.quantity.kind and stays_in_range(self.quantity, rule, variables)

    def _translations(self) -> Iterator[Expr]:
        """For each state, the table that gives each of its values the label that it goes with most."""
        for state in self.model.states:
            counts = np.zeros((state.size, self.quantity.size))
            np.add.at(counts, (self._values(Ref(state.name))[: self._rows], np.resize(self._labels, self._rows)), 1)
            entries = tuple(Const(self.quantity.values[i]) for i in counts.argmax(1))
            if state.kind == self.quantity.kind and set(state.values) <= set(self.quantity.values):
                yield Ref(state.name)
            if len(set(entries)) > 1 and not state.kind == self.quantity.kind == "Boolean":
                yield Table((Ref(state.name),), tuple((value,) for value in state.values), entries)

    def _proposals(self) -> Iterator[Expr]:
        quantity, columns, paths = self.quantity, self._columns(), len(self.host.paths)
        counts = np.bincount(self._labels, minlength=quantity.size)
        yield Const(quantity.values[counts.argmax()])
        yield roughly(distribution(quantity, counts + 1.0).rule)
        sure = [*self._translations(), *self.parts]
        target = np.append(np.resize(self._labels, self._rows), np.full(_PROBE_STEPS, -1))
        if self._rows:
            # With the larger share, a rule is proposed that these labels cannot pay for but a few more might.
            sure += [roughly(rule_from(quantity, columns, target, share / paths).rule) for share in (1, paths)]
        yield from sure
        if quantity.kind != "Boolean":
            yield from (with_noise(quantity, rule, _SLIP) for rule in sure)
        elif self._rows:
            atoms = [test for column in columns for test in tests_of(column)]
            parts = [part for part in self.parts if not self.host.shows(part)]
            atoms += [Condition(part, self._length(part), self._outcomes(part).values > 0) for part in parts]
            atoms = [atom for atom in atoms if len(atom.truth) == len(target)]
            yield from Formulas(atoms, self._labels, paths).proposals()

    def _outcomes(self, rule: Expr) -> Outcomes:
        return outcomes(rule, self._inputs(rule), self._rows + _PROBE_STEPS)

    def _estimate(self, rule: Expr) -> tuple[Estimate, bytes]:
        """And a key that is the same for rules that behave alike."""
        paths, wanted = len(self.host.paths), self.quantity.numbers[np.resize(self._labels, self._rows)]
        rows, values, probabilities = found = self._outcomes(rule)
        at = rows < self._rows
        hits = probabilities[at] * (values[at] == wanted[rows[at]])
        chances = np.bincount(rows[at], hits, self._rows).reshape(paths, -1).mean(0)
        # No path agrees with such a label. That rules the rule out only if what it reads was beyond doubt.
        missed = chances == 0
        ruled_out = missed.any() and not any(self.host.is_uncertain(ref.name) for ref in references(rule))
        loss = -self._weight * np.log2(np.where(missed, 0.25 / paths, chances)).sum()
        loss = math.inf if ruled_out else float(loss)
        key = b"".join(array.tobytes() for array in found)
        return Estimate(rule, self._length(rule), loss, bool(missed.any()) or self._weight > 1), key

    def ranked(self) -> list[Estimate]:
        """Rules that behave differently, the cheapest first."""
        estimates = [self._estimate(rule) for rule in dict.fromkeys(self._proposals())]
        distinct: dict[bytes, Estimate] = {}
        for estimate, key in sorted(estimates, key=lambda pair: pair[0].cost):
            if estimate.loss < math.inf:
                first = distinct.setdefault(key, estimate)
                # Which way round a learned state came out is an accident, so a plain state wins over its equals.
                if is_plain(estimate.rule) and not is_plain(first.rule) and not self.host.shows(estimate.rule):
                    distinct[key] = first._replace(rule=estimate.rule)
        return list(distinct.values())
