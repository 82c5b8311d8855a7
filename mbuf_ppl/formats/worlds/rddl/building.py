"""An instance as a network. In RDDL `x` is a state before the step, and `x'` after it."""

import math
import warnings
from collections.abc import Sequence

from ....model import ModelError, Value, Variable, limits
from ....model.expressions import Ref
from ....model.model import Caveat
from ....model.percepts import RESET
from .actions import add_actions
from .conditions import Clause, ConditionGrounder
from .grounding import Grounder
from .instance import NUMBERS, Fluent, Instance
from .network import Network
from .operations import Interval
from .settings import Switch, extents
from .syntax import Node
from .terms import FALSE, TRUE, ZERO, Term, conjuncts, made, reading, reading_of, shifted, substituter


class Builder:
    """`numbers` has the type of each state that is `int` or `real`, and so has no values yet."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self.network = Network(instance.horizon)
        self.numbers: dict[str, str] = {}
        self._meanings: dict[Fluent, Term] = {}
        self._refuse_early()
        if instance.terminations or instance.invariants or instance.preconditions or instance.constraints:
            self.network.labels[RESET] = RESET  # in a world that ends, an action of this name is not the agent's
        self._actions = {fluent: self._declared(fluent) for fluent in instance.fluents("action-fluent")}
        self._states = {fluent: self._state(fluent) for fluent in instance.fluents("state-fluent")}
        self._observations = {fluent: self._declared(fluent) for fluent in instance.fluents("observ-fluent")}
        self.network.observations = list(self._observations.values())
        self._grounder = Grounder(instance, self.network, self._meanings)
        self._conditions = ConditionGrounder(instance, self.network, self._meanings)
        self._preconditions: list[Term] = []
        # The preconditions and invariants as they are written, from which whole numbers get their bounds.
        self._written: list[Term] = []

    def _refuse_early(self) -> None:
        instance = self._instance
        if real := [d.name for d in instance.with_role("action-fluent") if d.type == "real"]:
            raise ModelError(
                f"a world's variables must be finite, and these actions are real-valued: {', '.join(real)}"
            )
        states, observations = (
            sum(instance.count(d.parameters) for d in instance.with_role(role))
            for role in ("state-fluent", "observ-fluent")
        )
        limits.require(states + (observations or states), limits.VARIABLES, "states and observations")

    def _type(self, fluent: Fluent) -> str:
        return self._instance.declarations[fluent.name].type

    def _declared(self, fluent: Fluent) -> str:
        name, kind = self.network.new_name(str(fluent)), self._type(fluent)
        if kind in NUMBERS:
            self._meanings[fluent] = reading(Ref(name), kind)
            return name
        values = (False, True) if kind == "bool" else tuple(self._instance.objects[kind])
        self.network.variables[name] = Variable(name, values)
        self._meanings[fluent] = reading_of(self.network.variables[name])
        return name

    def _state(self, fluent: Fluent) -> str:
        name = self._declared(fluent)
        self.network.start[name] = self._instance.value(fluent)
        if self._type(fluent) in NUMBERS:
            self.numbers[name] = self._type(fluent)
        self._meanings[fluent._replace(name=f"{fluent.name}'")] = self._meanings[fluent]
        self._meanings[fluent] = shifted(self._meanings[fluent], 1)
        return name

    def build(self) -> None:
        instance, network = self._instance, self.network
        for fluent, name in (self._states | self._observations).items():
            network.rules[name] = self._grounder.rule(fluent)
        network.reward = self._grounder.reward()
        network.in_order(network.rules)  # it finds any cycle
        self._add_invariants()
        self._add_preconditions()
        self._add_terminations()
        switches = self._switches()
        is_hidden = self._observations and any(ref.lag for clause in self._preconditions for ref in clause.reads)
        if is_hidden:
            note = "a precondition reads states, which the agent may not know: it may try an action that is barred"
            network.caveats.append(Caveat(f"{note}, and the first allowed one is then carried out"))
        add_actions(network, switches, self._preconditions, instance.most_actions)

    def _clauses(self, node: Node, op: str, place: str, may_read_actions: bool = False) -> list[Clause]:
        clauses = self._conditions.clauses(node, op, place)
        actions = set(self._actions.values()) if may_read_actions else set()
        for term in (clause.may_hold for clause in clauses):
            if term.is_random or any(not ref.lag and ref.name not in actions for ref in term.reads):
                allowed = "the states before a step" + " and the actions" * may_read_actions
                raise ModelError(f"{place} may make no draw, and read only {allowed}")
        return clauses

    def _required(self, clauses: Sequence[Clause], guard: Term = TRUE) -> Term:
        """Their conjunction, which a clause without meaning does not break. Its faults count where `guard` holds."""
        self._written += [part for clause in clauses for part in conjuncts(clause.term)]
        for fault in (fault for clause in clauses for fault in clause.faults):
            self.network.faults.append(fault._replace(condition=made("and", guard, fault.condition)))
        return made("and", *(clause.may_hold for clause in clauses))

    def _add_invariant(self, clause: Term) -> None:
        self.network.endings.append(shifted(made("not", clause), 0))

    def _add_invariants(self) -> None:
        for number, node in enumerate(self._instance.invariants, 1):
            clauses = self._clauses(node, "and", f"state invariant {number}")
            broken = [clause.may_hold for clause in clauses if not self.network.holds_at_start(clause.may_hold)]
            invariant = self._required(clauses, guard=made("and", *broken))
            if invariant is FALSE:
                raise ModelError(f"state invariant {number} is false in every state, with these non-fluents")
            if broken:
                note = f"state invariant {number} is broken at the start"
                warnings.warn(f"{note}; as in pyRDDLGym, it is first checked after step 1", stacklevel=2)
            for clause in conjuncts(invariant):
                self._add_invariant(clause)

    def _add_preconditions(self) -> None:
        sorts = {"precondition": self._instance.preconditions, "state-action constraint": self._instance.constraints}
        places = {f"{sort} {number}": node for sort, nodes in sorts.items() for number, node in enumerate(nodes, 1)}
        conditions = {}
        for place, node in places.items():
            condition = self._required(self._clauses(node, "and", place, may_read_actions=True))
            conditions[place] = made("and", *self._on_actions(condition, place))
        bounded = substituter({ref: reading(ref, "int", span) for ref, span in self._bounds_on_states().items()})
        for place, term in conditions.items():
            self._preconditions += self._on_actions(bounded(term), place)
        self._written = [part for term in self._written if _reads_actions(term) for part in conjuncts(bounded(term))]

    def _on_actions(self, condition: Term, place: str) -> list[Term]:
        """Its clauses that read an action. Where any other fails no action is allowed, so that is an invariant."""
        found = []
        for clause in conjuncts(condition):
            if _reads_actions(clause):
                found.append(clause)
            elif self.network.holds_at_start(clause):
                self._add_invariant(clause)
            else:
                raise ModelError(f"{place} is broken at the start, whatever the action")
        return found

    def _add_terminations(self) -> None:
        is_over = False
        for number, node in enumerate(self._instance.terminations, 1):
            clauses = self._clauses(node, "or", f"termination {number}")
            self.network.faults += [fault for clause in clauses for fault in clause.faults]
            termination = made("or", *(clause.surely_holds for clause in clauses))
            ending = shifted(termination, 0)
            self.network.endings += ending.args if ending.op == "or" else [ending]
            if self.network.holds_at_start(termination):
                warnings.warn(f"termination {number} holds at the start, so nothing can be earned", stacklevel=2)
                is_over = True
        if is_over:
            self.network.endings.append(TRUE)
            self.network.reward, self.network.faults = ZERO, []

    def _switches(self) -> list[Switch]:
        """A whole number has the values that the preconditions leave it."""
        whole = [Ref(name) for fluent, name in self._actions.items() if self._type(fluent) == "int"]
        spans = extents(whole, self._written)
        switches = []
        for fluent, name in self._actions.items():
            known = self.network.variables.pop(name, None)
            values = known.values if known else _whole_numbers(fluent, *spans[Ref(name)])
            switches.append(Switch(Ref(name), values, self._instance.value(fluent)))
        return switches

    def _bounds_on_states(self) -> dict[Ref, Interval]:
        kept = [term for term in self._written if not _reads_actions(term) and self.network.holds_at_start(term)]
        return extents([Ref(name, 1) for name, kind in self.numbers.items() if kind == "int"], kept)


def _reads_actions(condition: Term) -> bool:
    return any(not ref.lag for ref in condition.reads)


def _whole_numbers(fluent: Fluent, low: float, high: float) -> tuple[Value, ...]:
    if low > high:
        raise ModelError(f"the preconditions allow no value of {fluent}")
    if math.isinf(low) or math.isinf(high):
        side = "lower" if math.isinf(low) else "upper"
        cause = f"the action {fluent} is a whole number, for which no {side} bound was found in the preconditions"
        raise ModelError(f"a world's variables must be finite, and {cause}")
    limits.require(int(high - low) + 1, limits.VALUES, f"values of the action {fluent}")
    return tuple(range(int(low), int(high) + 1))
