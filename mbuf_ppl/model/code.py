"""The prefix code whose length is |q|. It is given the actions and observations, and spells the rest."""

from collections.abc import Iterator, Mapping, Sequence

from .bits import BitReader, index_code, integer_code, natural_code, probability_code, real_code
from .expressions import Binary, Choice, Const, Expr, Flip, If, Ref, Table, Unary
from .variables import Value, Variable

# The bits that each kind of node costs. "state" is a state read in the usual way: from the previous step in a
# state's rule, from the present step in an observation's rule or an init. "other state" is the other way.
NODE_BITS = {
    "state": 2,
    **dict.fromkeys(["action", "xor"], 3),
    **dict.fromkeys(["and", "or", "not", "if", "flip"], 4),
    **dict.fromkeys(["constant", "==", "other state"], 5),
    "choice": 6,
    **dict.fromkeys(["+", "-", "%", "observation"], 7),
    **dict.fromkeys(["table", "!=", "<", "min", "max"], 8),
    **dict.fromkeys(["<=", ">", ">=", "*", "/", "//", "negative", "abs"], 9),
    # Remembering a column for a step costs about as much as the state that would otherwise do it.
    **dict.fromkeys(["previous action", "previous observation"], 12),
}


def _canonical_words(lengths: Mapping[str, int]) -> dict[str, str]:
    words, word, width = {}, 0, 0
    for node, length in lengths.items():
        word, width = word << (length - width), length
        words[node] = format(word, f"0{length}b")
        word += 1
    return words


_WORDS = _canonical_words(NODE_BITS)
_NODES = {word: node for node, word in _WORDS.items()}
_UNARY = {"not": "not", "-": "negative", "abs": "abs"}
Variables = Sequence[Variable]


def _readable(actions: Variables, states: Variables, observations: Variables, usual_lag: int) -> dict:
    """For each kind of reference, its variables and its lag."""
    return {
        "state": (states, usual_lag),
        "other state": (states, 1 - usual_lag),
        "action": (actions, 0),
        "previous action": (actions, 1),
        "observation": (observations, 0),
        "previous observation": (observations, 1),
    }


def _named_values(variables: Variables) -> list[str]:
    return list(dict.fromkeys(value for v in variables for value in v.values if isinstance(value, str)))


class Encoder:
    """Spells the expressions of one program. `usual_lag` is 1 in a state's rule and 0 elsewhere."""

    def __init__(self, actions: Variables, states: Variables, observations: Variables, usual_lag: int) -> None:
        self._variables = {v.name: v for v in (*actions, *observations, *states)}
        self._names = {name: i for i, name in enumerate(_named_values(list(self._variables.values())))}
        self._references = {
            (v.name, lag): _WORDS[node] + index_code(i, len(group))
            for node, (group, lag) in _readable(actions, states, observations, usual_lag).items()
            for i, v in enumerate(group)
        }

    def value(self, value: Value) -> str:
        if isinstance(value, bool):
            return "10" + "01"[value]
        if isinstance(value, str):
            return "110" + natural_code(self._names.setdefault(value, len(self._names)))
        return "0" + integer_code(int(value)) if value == int(value) else "111" + real_code(value)

    def domain(self, variable: Variable) -> str:
        if variable.kind == "Boolean":
            return "0"
        if variable.values == tuple(range(variable.size)):
            return "10" + natural_code(variable.size - 1)
        return "11" + natural_code(variable.size - 1) + "".join(map(self.value, variable.values))

    def expression(self, expr: Expr) -> str:
        spell = self.expression
        match expr:
            case Ref(name, lag):
                return self._references[name, lag]
            case Binary(op, left, right):
                return _WORDS[op] + spell(left) + spell(right)
            case Flip(probability):
                return _WORDS["flip"] + probability_code(probability)
            case Unary(op, operand):
                return _WORDS[_UNARY[op]] + spell(operand)
            case If(condition, then, otherwise):
                return _WORDS["if"] + spell(condition) + spell(then) + spell(otherwise)
            case Const(value):
                return _WORDS["constant"] + self.value(value)
            case Choice(options, weights):
                tail = "1" + "".join(map(probability_code, weights)) if weights else "0"
                return _WORDS["choice"] + natural_code(len(options) - 1) + "".join(map(spell, options)) + tail
            case Table():
                return _WORDS["table"] + self._table(expr)
        raise TypeError(f"{expr} cannot stand in a program")

    def _table(self, table: Table) -> str:
        domains = [self._variables[parent.name] for parent in table.parents if isinstance(parent, Ref)]
        parts = [natural_code(len(domains) - 1), *map(self.expression, table.parents), natural_code(len(table.keys))]
        for key, entry in zip(table.keys, table.entries, strict=True):
            parts += [index_code(d.values.index(value), d.size) for d, value in zip(domains, key, strict=True)]
            parts.append(self.expression(entry))
        return "".join(parts) + ("0" if table.default is None else "1" + self.expression(table.default))


def encode(
    actions: Variables, states: Variables, observations: Variables, rules: Mapping[str, Expr], init: Mapping[str, Expr]
) -> str:
    """The number of states, their domains, each state's init and rule, then each observation's rule."""
    present, moving = (Encoder(actions, states, observations, lag) for lag in (0, 1))
    parts = [natural_code(len(states)), *map(present.domain, states)]
    for state in states:
        parts.append("1" + present.expression(init[state.name]) if state.name in init else "0")
        parts.append(moving.expression(rules[state.name]))
    return "".join(parts + [present.expression(rules[observation.name]) for observation in observations])


def decode(
    bits: Iterator[str], actions: Variables, observations: Variables
) -> tuple[list[Variable], dict[str, Expr], dict[str, Expr]]:
    """The states, rules and init of the code word at the front of `bits`. States get the names #0, #1, ..."""
    reader, names = BitReader(bits), _named_values([*actions, *observations])

    def value() -> Value:
        if not reader.flag():
            return reader.integer()
        if not reader.flag():
            return reader.flag()
        if reader.flag():
            return reader.real()
        index = reader.natural()
        return names[index] if index < len(names) else f"#{index}"

    def domain() -> tuple[Value, ...]:
        if not reader.flag():
            return False, True
        listed, size = reader.flag(), reader.natural() + 1
        return tuple(value() if listed else i for i in range(size))

    def table(lag: int) -> Table:
        parents = tuple(expression(lag) for _ in range(reader.natural() + 1))
        domains = [variables[parent.name] for parent in parents if isinstance(parent, Ref)]
        rows = [
            (tuple(d.values[reader.index(d.size)] for d in domains), expression(lag)) for _ in range(reader.natural())
        ]
        default = expression(lag) if reader.flag() else None
        return Table(parents, tuple(key for key, _ in rows), tuple(entry for _, entry in rows), default)

    def expression(lag: int) -> Expr:
        word = ""
        while word not in _NODES:
            word += reader.take(1)
        node = _NODES[word]
        if readable := _readable(actions, states, observations, lag).get(node):
            return Ref(readable[0][reader.index(len(readable[0]))].name, readable[1])
        match node:
            case "constant":
                return Const(value())
            case "flip":
                return Flip(reader.probability())
            case "not" | "negative" | "abs":
                return Unary("-" if node == "negative" else node, expression(lag))
            case "if":
                return If(expression(lag), expression(lag), expression(lag))
            case "choice":
                options = tuple(expression(lag) for _ in range(reader.natural() + 1))
                return Choice(options, tuple(reader.probability() for _ in options) if reader.flag() else None)
            case "table":
                return table(lag)
        return Binary(node, expression(lag), expression(lag))

    states = [Variable(f"#{i}", domain()) for i in range(reader.natural())]
    variables = {v.name: v for v in (*actions, *states, *observations)}
    rules, init = {}, {}
    for state in states:
        if reader.flag():
            init[state.name] = expression(0)
        rules[state.name] = expression(1)
    return states, rules | {observation.name: expression(0) for observation in observations}, init
