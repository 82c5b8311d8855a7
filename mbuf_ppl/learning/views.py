"""Part of a log as a problem of its own: some observations, with other columns that are known standing as actions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ..model import History, Model, Variable
from ..model.expressions import Expr, Ref, rewrite
from .programs import assemble, hidden
from .structure.sketches import Column, Guess


@dataclass(frozen=True, eq=False)
class View:
    """`given` are the columns that its programs may read. None of them is ever missing."""

    whole: History
    observations: tuple[str, ...]
    given: Sequence[Column]

    def name_of(self, ref: Ref) -> str:
        """What a given column is called among the view's actions."""
        return (
            ref.name if not ref.lag and ref.name in {a.name for a in self.whole.actions} else f"\0{ref.lag} {ref.name}"
        )

    @cached_property
    def history(self) -> History:
        actions = tuple(Variable(self.name_of(c.input.ref), c.input.variable.values) for c in self.given)
        columns = {action.name: column.values for action, column in zip(actions, self.given, strict=True)}
        observations = tuple(self.whole.variables[name] for name in self.observations)
        return History(actions, observations, {**self.whole.columns, **columns}, self.whole.starts)

    def translated(self, program: Model) -> tuple[list[Variable], dict[str, Expr], dict[str, Expr]]:
        """The states, rules and init of one of its programs, in the terms of the whole log."""
        states = {s.name: hidden(f"{self.observations[0]} {s.name}", s.values) for s in program.states}
        meant = {self.name_of(column.input.ref): column.input.ref for column in self.given}

        def change(node: Expr) -> Expr:
            if isinstance(node, Ref) and node.name in states:
                return Ref(states[node.name].name, node.lag)
            if isinstance(node, Ref) and node.name in meant:
                return Ref(meant[node.name].name, meant[node.name].lag + node.lag)
            return node

        def translated(exprs: Mapping[str, Expr]) -> dict[str, Expr]:
            return {
                states[name].name if name in states else name: rewrite(rule, change) for name, rule in exprs.items()
            }

        return list(states.values()), translated(program.rules), translated(program.init)


def spliced(
    history: History, parts: Iterable[tuple[View, Model]], known: Sequence[Guess] = (), rest: Mapping[str, Expr] = {}
) -> Model:
    """One program from those of some views, the `known` states that they read, and the `rest` of the rules."""
    states = [guess.variable for guess in known]
    rules = {**rest, **{guess.variable.name: guess.rule for guess in known if guess.rule}}
    init = {guess.variable.name: guess.init for guess in known if guess.init}
    for view, program in parts:
        own_states, own_rules, own_init = view.translated(program)
        states += own_states
        rules |= own_rules
        init |= own_init
    return assemble(history, states, rules, init)
