"""Reading a program back from its code word, which shows that the code is a prefix code."""

import math
from collections.abc import Iterator, Mapping

from .bits import BitReader
from .code import (
    CLAMPS,
    UNARY_NODES,
    VALUE_WORDS,
    WORDS,
    Variables,
    bound_of,
    implied_weight,
    named_values,
    readable,
)
from .counting import CONDITIONS, IDIOMS, counting_rule
from .expressions import EQUALITIES, ORDERINGS, Binary, Choice, Const, Expr, Flip, If, Ref, Table, Unary
from .linear import weighted_sum
from .variables import Value, Variable

_UNARY = {node: op for op, node in UNARY_NODES.items()}


def decode(
    bits: Iterator[str], actions: Variables, observations: Variables
) -> tuple[list[Variable], dict[str, Expr], dict[str, Expr]]:
    """The states, rules and init of the code word at the front of `bits`. States get the names #0, #1, ..."""
    reader = BitReader(bits)
    columns = (*actions, *observations)
    head = _Decoder(reader, actions, (), observations, 0)
    states = [Variable(f"#{i}", head.domain(columns)) for i in range(reader.natural())]
    present, moving = (_Decoder(reader, actions, states, observations, lag) for lag in (0, 1))
    rules, init = {}, {}
    for state in states:
        if reader.flag():
            init[state.name] = present.rule(state)
        rules[state.name] = moving.rule(state)
    return states, rules | {observation.name: present.rule(observation) for observation in observations}, init


class _Decoder:
    """Each method undoes the one of its name in `Encoder`."""

    def __init__(
        self, reader: BitReader, actions: Variables, states: Variables, observations: Variables, usual_lag: int
    ) -> None:
        self._reader, self._names = reader, named_values([*actions, *observations])
        self._variables = {v.name: v for v in (*actions, *states, *observations)}
        self._readable = readable(actions, states, observations, usual_lag)

    def _node(self, words: Mapping[str, str]) -> str:
        nodes, word = {word: node for node, word in words.items()}, ""
        while word not in nodes:
            word += self._reader.take(1)
        return nodes[word]

    def _reference(self, node: str) -> Ref:
        group, lag = self._readable[node]
        return Ref(group[self._reader.index(len(group))].name, lag)

    def _own_value(self, variable: Variable) -> Const:
        return Const(variable.values[self._reader.index(variable.size)])

    def value(self) -> Value:
        reader = self._reader
        if not reader.flag():
            return reader.integer()
        if not reader.flag():
            return reader.flag()
        if reader.flag():
            return reader.real()
        index = reader.natural()
        return self._names[index] if index < len(self._names) else f"#{index}"

    def domain(self, columns: Variables) -> tuple[Value, ...]:
        reader = self._reader
        if not reader.flag():
            return False, True
        if not reader.flag():
            return tuple(range(reader.natural() + 1))
        if not reader.flag():
            return columns[reader.index(len(columns))].values
        return tuple(self.value() for _ in range(reader.natural() + 1))

    def rule(self, variable: Variable | None) -> Expr:
        if variable is None or variable.kind == "Boolean":
            return self.expression()
        match node := self._node(VALUE_WORDS):
            case "state" | "action":
                return self._reference(node)
            case "counting":
                idiom = IDIOMS[self._reader.index(len(IDIOMS))]
                return counting_rule(variable, idiom, [self.expression() for _ in range(CONDITIONS[idiom.way])])
            case "one":
                return Const(1)
            case "own value":
                return self._own_value(variable)
            case "if":
                return If(self.expression(), self.rule(variable), self.rule(variable))
            case "+" | "-":
                return Binary(node, self.rule(variable), self.rule(variable))
            case "wrapped":
                return Binary("%", self.rule(variable), Const(variable.size))
            case "clamped":
                ops, expr = CLAMPS[self._reader.index(len(CLAMPS))], self.rule(variable)
                for op in reversed(ops):
                    expr = Binary(op, expr, bound_of(op, variable))
                return expr
            case "choice":
                return self._choice(variable)
            case "table":
                return self._table(variable)
        return self.expression()

    def expression(self) -> Expr:
        match node := self._node(WORDS):
            case _ if node in self._readable:
                return self._reference(node)
            case "constant":
                return Const(self.value())
            case "flip":
                return Flip(self._reader.probability())
            case "logistic":
                return Unary("logistic", self._sum())
            case _ if node in _UNARY:
                return Unary(_UNARY[node], self.expression())
            case "if":
                return If(self.expression(), self.expression(), self.expression())
            case "choice":
                return self._choice(None)
            case "table":
                return self._table(None)
        left = self.expression()
        if node in EQUALITIES + ORDERINGS and isinstance(left, Ref):
            return Binary(node, left, self._compared(self._variables[left.name]))
        return Binary(node, left, self.expression())

    def _compared(self, variable: Variable) -> Expr:
        return self.expression() if variable.kind == "Boolean" or self._reader.flag() else self._own_value(variable)

    def _sum(self) -> Expr:
        reader = self._reader
        if not reader.flag():
            return self.expression()
        count = reader.natural() + 1
        return weighted_sum([(reader.real(), self.expression() if reader.flag() else None) for _ in range(count)])

    def _listed(self, count: int, variable: Variable | None) -> tuple[Expr, ...]:
        if variable is not None and not self._reader.flag():
            return tuple(self._own_value(variable) for _ in range(count))
        return tuple(self.rule(variable) for _ in range(count))

    def _choice(self, variable: Variable | None) -> Choice:
        reader = self._reader
        options: tuple[Expr, ...]
        if variable is not None and not reader.flag():
            options = tuple(map(Const, variable.values))
        else:
            options = self._listed(reader.natural() + 1, variable)
        if not reader.flag():
            return Choice(options)
        if reader.flag():
            return Choice(options, tuple(reader.probability() for _ in options))
        largest, others = reader.index(len(options)), [reader.probability() for _ in options[1:]]
        return Choice(options, (*others[:largest], implied_weight(others), *others[largest:]))

    def _table(self, variable: Variable | None) -> Table:
        reader = self._reader
        parents = tuple(self.expression() for _ in range(reader.natural() + 1))
        domains = [self._variables[parent.name] for parent in parents if isinstance(parent, Ref)]
        count, skipping, number, keys = reader.natural(), reader.flag(), -1, []
        for _ in range(count):
            number = number + 1 + reader.natural() if skipping else reader.index(math.prod(d.size for d in domains))
            places = [math.prod(later.size for later in domains[i + 1 :]) for i in range(len(domains))]
            keys.append(tuple(d.values[number // place % d.size] for d, place in zip(domains, places, strict=True)))
        entries = self._listed(count, variable)
        return Table(parents, tuple(keys), entries, self.rule(variable) if reader.flag() else None)
