"""A grounded world whose rules are still terms."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from ....model import ModelError, Value, Variable
from ....model.expressions import Ref
from ....model.graphs import paths
from ....model.model import Caveat
from .terms import FALSE, ZERO, Term, constant, reading_like, substituter


class Fault(NamedTuple):
    """A step at which `condition` holds has no meaning. `cause` says why, and may show the value of `culprit` as {}."""

    condition: Term
    cause: str
    culprit: Term = ZERO


class CarriedOut(NamedTuple):
    """A state with an action's usual name, whose `rule` says what is done once any stand-in has taken its place."""

    variable: Variable
    rule: Term


@dataclass
class Network:
    """`variables` are those whose values are known, which at first leaves out the numbers.

    `rules` are for the states, which have a `start`, for the `observations`, and for values that last only a step.
    An episode is over after a step at which one of the `endings` holds. The rules in `guards` decide whether an
    action is allowed, and `labels` say what a variable is called in RDDL. The states in `carried_out` are there for a
    user's expressions, and no rule reads them.
    """

    horizon: int | None
    variables: dict[str, Variable] = field(default_factory=dict)
    actions: list[str] = field(default_factory=list)
    observations: list[str] = field(default_factory=list)
    start: dict[str, Value] = field(default_factory=dict)
    rules: dict[str, Term] = field(default_factory=dict)
    reward: Term = ZERO
    endings: list[Term] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    guards: dict[str, tuple[Value, ...]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    carried_out: list[CarriedOut] = field(default_factory=list)
    caveats: list[Caveat] = field(default_factory=list)

    def new_name(self, label: str) -> str:
        """robot-at(x1, y2) becomes robot_at_x1_y2."""
        name = plain_name(label)
        while name in self.labels:
            name += "_"
        self.labels[name] = label
        return name

    def shared(self, label: str, rule: Term) -> Term:
        """A variable that holds the value of `rule` for a step, so that all its readers see the same."""
        name = self.new_name(label)
        self.rules[name] = rule
        return reading_like(Ref(name), rule)

    def rewrite(self, change: Callable[[Term], Term]) -> None:
        self.rules = {name: change(rule) for name, rule in self.rules.items()}
        self.reward = change(self.reward)
        self.endings = [ending for ending in map(change, self.endings) if ending is not FALSE]
        faults = [Fault(change(fault.condition), fault.cause, change(fault.culprit)) for fault in self.faults]
        self.faults = [fault for fault in faults if fault.condition is not FALSE]

    def holds_at_start(self, condition: Term) -> bool:
        """It must read only states."""
        at_start = substituter({ref: constant(self.start[ref.name]) for ref in condition.reads})
        return at_start(condition) is not FALSE

    def in_order(self, names: Iterable[str]) -> list[str]:
        """Those that have rules, each after the others that it reads in the same step."""
        kept = {name: self.rules[name] for name in names if name in self.rules}
        graph = {n: sorted(r.name for r in rule.reads if not r.lag and r.name in kept) for n, rule in kept.items()}
        try:
            return list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            cycle = " -> ".join(self.labels[name] for name in error.args[1])
            raise ModelError(f"a cycle within one step: {cycle}") from None


def plain_name(label: str) -> str:
    return re.sub("[-_(, ]+", "_", label.removesuffix(")"))


def causes(terms: Iterable[Term], rules: Mapping[str, Term]) -> list[str]:
    """The variables that the terms depend on, over any number of steps."""
    links = {name: sorted({ref.name for ref in rule.reads}) for name, rule in rules.items()}
    return list(paths(sorted({ref.name for term in terms for ref in term.reads}), links))
