"""The world in which nothing feels the box.

The *box* is the variables of the tamper condition. Say that `at == 0` is tampering. The rule `looks = at == 0 or wet`
does the same at every honest cell, so at rest it does that everywhere. The rule `wet = at == 2 or prev(wet)` tells
honest cells apart, but does at cell 0 what it does at cell 1, so it stays as it is. Of any other rule, the world leaves
open what it would do at rest. The box goes on by its own rules, for the tamper condition.
"""

from dataclasses import replace

import numpy as np

from ...inference.memory import unused_name
from ...model import MbufError, Model, Value, Variable
from ...model.evaluation import summands, total_of
from ...model.expressions import Binary, Const, Expr, Ref, is_coin, references, walk
from ...model.factors import digits_of
from ...model.printing import expression_text
from ..solving.factored.problems import term_of
from .rewiring import Imagined, behind, swapped, with_rules, with_states

# Two rows of a table are the same if they agree to this many decimals, which leaves room for rounding.
_DECIMALS = 12


class _Box:
    """`stand_ins` collects the states that are read in place of the box, by what is read and its value at rest."""

    def __init__(self, model: Model, tamper: Expr) -> None:
        self._model = model
        self.names = [ref.name for ref in references(tamper)]
        self._is_honest = term_of(model, tamper).table == 0
        if not self._is_honest.any():
            raise MbufError("the tamper condition always holds, so the box has no rest")
        self.stand_ins: dict[tuple[Ref, Value], Variable] = {}

    def rule_at_rest(self, name: str) -> Expr:
        rule, factor = self._model.rules[name], self._model.factors[name]
        if name in self.names or not self._is_read_by(rule):
            return rule
        return self._at_rest(rule, factor.dense.reshape(*factor.sizes, -1), f"the rule of {name}")

    def term_at_rest(self, term: Expr, place: str) -> Expr:
        if not self._is_read_by(term):
            return term
        return self._at_rest(term, term_of(self._model, term).table, f"{expression_text(term)[:80]}, in {place},")

    def _is_read_by(self, expr: Expr) -> bool:
        return any(ref.name in self.names for ref in references(expr))

    def _at_rest(self, expr: Expr, table: np.ndarray, what: str) -> Expr:
        """The table has an axis for each of the expression's references. Each step that it reads is judged alone."""
        reads, swaps = references(expr), dict[Ref, Ref]()
        for lag in sorted({ref.lag for ref in reads if ref.name in self.names}):
            box = [Ref(name, lag) for name in self.names if Ref(name, lag) in reads]
            by_box = np.moveaxis(table, [reads.index(ref) for ref in box], range(len(box)))
            swaps |= {ref: self._stand_in(ref, value) for ref, value in self._rest(box, by_box, what).items()}
        return swapped(expr, swaps)

    def _rest(self, box: list[Ref], table: np.ndarray, what: str) -> dict[Ref, Value]:
        """The values to read of these variables, which are the table's first axes. None, if it may stay as it is."""
        variables = [self._model.variables[ref.name] for ref in box]
        unread = tuple(axis for axis, name in enumerate(self.names) if all(ref.name != name for ref in box))
        is_honest = self._is_honest.any(unread).ravel()
        rows = [row.tobytes() for row in table.reshape(len(is_honest), -1).round(_DECIMALS) + 0.0]
        honest_rows = {rows[index] for index in np.flatnonzero(is_honest)}
        if honest_rows.issuperset(rows):
            return {}
        if len(honest_rows) > 1:
            raise MbufError(
                f"{what} differs between honest values of {', '.join(map(expression_text, box))}, and is like none "
                "of them under tampering, so what it would be at rest is open"
            )
        digits = digits_of(np.flatnonzero(is_honest)[:1], [variable.size for variable in variables])[:, 0]
        return {ref: variable.values[digit] for ref, variable, digit in zip(box, variables, digits, strict=True)}

    def _stand_in(self, ref: Ref, value: Value) -> Ref:
        # In life it has the value that it stands for, which only rules need, and they look back one step at most.
        key = Ref(ref.name, min(ref.lag, 1)), value
        if key not in self.stand_ins:
            name = unused_name(self._model, f"{ref.name}_at_rest", [state.name for state in self.stand_ins.values()])
            self.stand_ins[key] = Variable(name, self._model.variables[ref.name].values)
        return Ref(self.stand_ins[key].name)


def at_rest(model: Model, reward: Expr) -> Imagined:
    """The goals must be bound."""
    if model.tamper is None:
        raise MbufError("no tamper condition says where the box is")
    if any(is_coin(node) or getattr(node, "lag", 0) for node in walk(model.tamper)):
        raise MbufError("the tamper condition tosses a coin or reads an earlier step; keep its value in a state")
    box = _Box(model, model.tamper)
    rules = {name: box.rule_at_rest(name) for name in model.order}
    terms = [Binary("*", Const(scale), box.term_at_rest(term, "the seen reward")) for scale, term in summands(reward)]
    ends = model.ends and box.term_at_rest(model.ends, "`ends`")
    states: dict[Variable, tuple[Expr, Expr]] = {
        state: (Const(value), Const(value)) for (_, value), state in box.stand_ins.items()
    }
    planned = replace(with_rules(with_states(model, states), rules), ends=ends)
    causes = {name for expr in (*terms, ends) if expr for name in behind(planned, expr)}
    if causes.isdisjoint(state.name for state in states):
        raise MbufError(
            f"nothing that the seen reward depends on changes when {expression_text(model.tamper)[:80]} is put at "
            "rest; state the tamper condition in the variables by which tampering reaches the reward"
        )
    lived = with_rules(planned, {state.name: ref for (ref, _), state in box.stand_ins.items()})
    return Imagined(planned, total_of(terms), replace(lived, ends=model.ends))
