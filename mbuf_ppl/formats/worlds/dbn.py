"""Reading `.dbn` text."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from lark import Lark, Token, Transformer_NonRecursive, UnexpectedCharacters, UnexpectedInput, v_args
from lark.exceptions import VisitError
from lark.lark import PostLex

from ...model import LimitError, Model, ModelError, Value, Variable, limits
from ...model.checks import kind
from ...model.evaluation import expectation
from ...model.expressions import (
    EQUALITIES,
    Binary,
    Choice,
    Const,
    Expr,
    Flip,
    If,
    Ref,
    Sparse,
    Table,
    The,
    Trait,
    Unary,
    children,
    delayed,
    is_coin,
    walk,
)
from ...model.matrices import RowError, read_matrix
from ...model.model import with_roles
from ...model.percepts import Entry, Percept, Place
from ...model.variables import has_value

_STATEMENTS = ("rule", "init", "utility", "tamper", "unlabelled", "ends", "reset")
# What a condition is entered under, in place of a name.
_WORLD = "the world"
_MATRIX_START = re.compile(r"\bsparse[^\S\n]*\([^\n\[]{0,999}\[")
_FUNCTIONS = "prev, flip, logistic, choice, min, max, abs, table, sparse and the"


class _JoinLines(PostLex):
    """Lets a statement run on while a bracket is open."""

    always_accept = ("_NL",)

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        opened: list[Token] = []
        for token in stream:
            if token.type in ("LPAR", "LBRACE"):
                opened.append(token)
                if len(opened) > limits.NESTING:
                    raise ModelError(f"brackets are nested more than {limits.NESTING} deep", token)
            elif token.type in ("RPAR", "RBRACE") and opened:
                opened.pop()
            if opened and token.type == "EQUAL" and opened[-1].line != token.line:
                break
            if token.type != "_NL" or not opened:
                yield token
        if opened:
            raise ModelError("syntax error: this bracket is never closed", opened[-1])


@cache
def _parser() -> Lark:
    grammar = Path(__file__).with_name("dbn.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", lexer="basic", postlex=_JoinLines(), start=["program", "lone_expression"])


@v_args(inline=True)
class _Builder(Transformer_NonRecursive):
    """Turns a parse tree into variables and expressions, and remembers where each stood in the text."""

    def __init__(self, variables: tuple[Variable, ...] = (), most_values: int = limits.VALUES) -> None:
        super().__init__()
        self.most_values = most_values
        self.places: dict[int, tuple[object, Token]] = {}
        self.depths: dict[int, int] = {}
        self.roles: dict[str, list[Variable]] = {"action": [], "state": [], "observation": []}
        self.statements: dict[str, dict[str, Expr]] = {word: {} for word in _STATEMENTS}
        self.costs: set[str] = set()
        self.percepts: dict[str, Percept] = {}
        self.factor: float | None = None
        self.steps: int | None = None
        self.samples: int | None = None
        self.named: dict[str, Any] = dict.fromkeys(("wanted", "seen", "parameters"))
        self.variables = {v.name: v for v in variables}
        self.all_values = sum(v.size for v in variables)
        self.named_values = {value for v in variables for value in v.values}

    def at(self, token: Token, thing: Any) -> Any:
        self.places[id(thing)] = thing, token
        if isinstance(thing, Expr):
            below = [t.by for t in thing.traits] if isinstance(thing, The) else children(thing)
            self.depths[id(thing)] = 1 + max((self.depths.get(id(child), 0) for child in below), default=0)
            if self.depths[id(thing)] > limits.NESTING:
                raise ModelError(f"an expression is nested more than {limits.NESTING} deep", token)
        return thing

    def name(self, token: Token) -> Token:
        return token.update(value=_unescaped(token)) if token.type == "QUOTED" else token

    def role(self, token: Token) -> str:
        return str(token)

    def number(self, minus: Token | None, token: Token) -> int | float:
        number = float(token)
        if not math.isfinite(number):
            raise ModelError("this number is too large", token)
        return (-1 if minus else 1) * (int(number) if token.isdigit() else number)

    def literal(self, token: Token) -> Value:
        if token.type in ("TRUE", "FALSE"):
            return token.type == "TRUE"
        return _unescaped(token) if token.type == "STRING" else str(token)

    def span(self, first: float, last: float) -> Any:
        return range(first, last + 1) if isinstance(first, int) and isinstance(last, int) else ()

    def listed(self, *values: Value) -> tuple[Value, ...]:
        return values

    def declaration(self, role: str, *rest: Any) -> None:
        *names, domain = rest
        for name in names:
            try:
                if isinstance(domain, range):
                    limits.require(domain.stop - domain.start, self.most_values, f"values of {name}")
                limits.require(self.all_values, limits.VARIABLES * limits.VALUES, "values of all variables")
                limits.require(len(self.variables) + 1, limits.VARIABLES, "variables")
                variable = Variable(str(name), (False, True) if domain is None else tuple(domain))
            except (ModelError, LimitError) as error:
                raise ModelError(str(error), name) from None
            self.roles[role].append(self.at(name, variable))
            self.variables[variable.name] = variable
            self.all_values += variable.size
            self.named_values.update(variable.values if variable.kind == "named" else ())

    def _define(self, statement: str, name: Token, expr: Expr) -> None:
        if name in self.statements[statement]:
            raise ModelError(f"{name} has a second {statement}", name)
        self.statements[statement][str(name)] = expr

    def rule(self, name: Token, expr: Expr) -> None:
        self._define("rule", name, expr)

    def init(self, name: Token, expr: Expr) -> None:
        self._define("init", name, expr)

    def utility(self, name: Token, expr: Expr) -> None:
        self._define("utility", name, expr)

    def cost(self, name: Token, expr: Expr) -> None:
        self.utility(name, expr)
        self.costs.add(str(name))

    def discount(self, token: Token) -> None:
        if self.factor is not None or float(token) > 1:
            raise ModelError("a world has one discount, which lies in [0, 1]", token)
        self.factor = float(token)

    def horizon(self, token: Token) -> None:
        if self.steps is not None or not token.isdigit() or not 1 <= float(token) <= limits.HORIZON:
            raise ModelError(f"a world has one horizon, a whole number from 1 to {limits.HORIZON:,}", token)
        self.steps = int(token)

    def sampled(self, token: Token) -> None:
        if self.samples is not None or not token.isdigit() or not 1 <= float(token) <= limits.STEPS:
            raise ModelError(f"a world has one line `sampled`, with a whole number from 1 to {limits.STEPS:,}", token)
        self.samples = int(token)

    def reset(self, name: Token, expr: Expr) -> None:
        self._define("reset", name, expr)

    def perceive(self, name: Token, function: Token, *numbers: Any) -> None:
        sort = {"entry": Entry, "place": Place}.get(function)
        if sort is None or len(numbers) != len(fields(sort)):
            raise ModelError("expected entry(index) or place(symbol, nth, first, last, stride)", function)
        if name in self.percepts or self.variables.get(name) not in self.roles["observation"]:
            raise ModelError(f"only an observation can be perceived, and only once, unlike {name}", name)
        try:
            self.percepts[str(name)] = sort(*numbers)
        except ModelError as error:
            raise ModelError(str(error), function) from None

    def _name_role(self, word: str, names: Any, token: Token) -> None:
        if self.named[word] is not None:
            raise ModelError(f"a world has one line `{word}`", token)
        self.named[word] = names

    def wanted(self, name: Token) -> None:
        self._name_role("wanted", name, name)

    def seen(self, name: Token) -> None:
        self._name_role("seen", name, name)

    def parameters(self, *names: Token) -> None:
        self._name_role("parameters", names, names[0])

    def _condition(self, word: str, expr: Expr) -> None:
        self._define(word, self.places[id(expr)][1].update(value=_WORLD), expr)

    def unlabelled(self, expr: Expr) -> None:
        self._condition("unlabelled", expr)

    def tamper(self, expr: Expr) -> None:
        self._condition("tamper", expr)

    def ends(self, expr: Expr) -> None:
        self._condition("ends", expr)

    def lone_expression(self, expr: Expr) -> Expr:
        return expr

    def constant(self, token: Token) -> Expr:
        return self.at(token, Const(self.number(None, token) if token.type == "NUMBER" else self.literal(token)))

    def reference(self, token: Token) -> Expr:
        is_value = token not in self.variables and token in self.named_values
        return self.at(token, Const(str(token)) if is_value else Ref(str(token)))

    def unary(self, op: Token, operand: Expr) -> Expr:
        if op == "-" and isinstance(operand, Const) and not isinstance(operand.value, bool | str):
            return self.at(op, Const(-operand.value))
        return self.at(op, Unary(str(op), operand))

    def binary(self, left: Expr, op: Token, right: Expr) -> Expr:
        if op in EQUALITIES:
            left, right = self._compared(left, right), self._compared(right, left)
        return self.at(op, Binary(str(op), left, right))

    def _variable_of(self, expr: Expr) -> Variable | None:
        return self.variables.get(expr.name) if isinstance(expr, Ref) else None

    def _may_be(self, expr: Expr, value: str) -> bool:
        if isinstance(expr, If):
            return self._may_be(expr.then, value) or self._may_be(expr.otherwise, value)
        named = self._variable_of(expr)
        return bool(named and has_value(named, value))

    def _compared(self, word: Expr, other: Expr) -> Expr:
        """In `action == hack`, the word is the value even if a Boolean has that name, as RDDL's action fluents do."""
        own = self._variable_of(word)
        if own and word == Ref(own.name) and own.kind != "named" and self._may_be(other, own.name):
            return self.at(self.places[id(word)][1], Const(own.name))
        return word

    def conditional(self, token: Token, condition: Expr, then: Expr, otherwise: Expr) -> Expr:
        return self.at(token, If(condition, then, otherwise))

    def argument(self, expr: Expr, weight: Expr | None) -> tuple[Expr, Expr | None]:
        return expr, weight

    def call(self, name: Token, *arguments: tuple[Expr, Expr | None]) -> Expr:
        exprs = tuple(expr for expr, _ in arguments)
        weights = tuple(_probability(weight, name) for _, weight in arguments if weight is not None)
        match str(name), len(exprs), len(weights):
            case "choice", options, weighted if weighted in (0, options):
                return self.at(name, Choice(exprs, weights or None))
            case "flip", 1, 0:
                return self.at(name, Flip(_probability(exprs[0], name)))
            case "abs" | "logistic", 1, 0:
                return self.at(name, Unary(str(name), exprs[0]))
            case "min" | "max", 2, 0:
                return self.at(name, Binary(str(name), *exprs))
            case "prev", 1, 0:
                if any(map(is_coin, walk(exprs[0]))):
                    raise ModelError("prev() cannot read a coin; keep the coin in a state", name)
                earlier = delayed(exprs[0])
                for old, new in list(zip(walk(exprs[0]), walk(earlier), strict=True))[::-1]:
                    self.at(self.places[id(old)][1], new)
                return earlier
            case "choice" | "flip" | "logistic" | "abs" | "min" | "max" | "prev", _, _:
                raise ModelError(f"wrong arguments to {name}()", name)
        raise ModelError(f"unknown function {name}; the functions are {_FUNCTIONS}", name)

    def trait(self, negated: Token | None, name: Token, word: Token | None, by: Any, op: Any, bound: Any) -> Trait:
        if word is not None and (word != "by" or not isinstance(by, Ref | The)):
            raise ModelError("syntax error: expected `by` and a variable", word)
        return Trait(str(self.literal(name)), bool(negated), by, op and (str(op), bound), name.type == "STRING")

    def specification(self, token: Token, *traits: Trait | Token) -> Expr:
        return self.at(token, The(tuple(trait for trait in traits if isinstance(trait, Trait))))

    def row(self, *items: Any) -> tuple[tuple[Value, ...], Expr]:
        return items[:-1], items[-1]

    default_row = row

    def rows(self, *rows: tuple) -> tuple:
        return rows

    def table(self, token: Token, *items: Any) -> Expr:
        keyed = [(key, entry) for key, entry in items[-1] if key]
        defaults = [entry for key, entry in items[-1] if not key]
        if len(defaults) > 1:
            raise ModelError("a table has two `else` rows", defaults[1])
        keys, entries = tuple(key for key, _ in keyed), tuple(entry for _, entry in keyed)
        return self.at(token, Table(items[:-1], keys, entries, defaults[0] if defaults else None))

    def sparse(self, token: Token, *items: Any) -> Expr:
        *parents, text = items
        try:
            matrix = read_matrix(text[1:-1])
        except RowError as error:
            raise ModelError(str(error), Token("MATRIX", "", line=text.line + error.line, column=1)) from None
        sizes = tuple(variable.size if variable else 0 for variable in map(self._variable_of, parents))
        return self.at(token, Sparse(tuple(parents), sizes, matrix))


def _unescaped(token: Token) -> str:
    body = token[1:-1]
    try:
        return json.loads('"' + (body.replace('\\"', '"').replace('"', '\\"')) + '"', strict=False)
    except json.JSONDecodeError:
        raise ModelError("a backslash in quotes must be doubled", token) from None


def _probability(expr: Expr, token: Token) -> float:
    """The value of a constant such as 0.25 or 1/3."""
    if isinstance(expr, Const) and not isinstance(expr.value, bool | str):
        return float(expr.value)
    if not all(isinstance(node, Const | Unary | Binary) for node in walk(expr)) or kind(expr, {}) != "numeric":
        raise ModelError("a probability must be a number", expr, token)
    return float(expectation(expr, {}, 1)[0])


@contextmanager
def _placed(builder: _Builder, text: str, source: str) -> Iterator[None]:
    """Give any error its line and column, and show the line."""
    try:
        try:
            yield
        except VisitError as wrapper:
            raise wrapper.orig_exc from None
    except UnexpectedInput as error:
        if place := _open_bracket(text, error.line, error.column):
            raise ModelError(_message("syntax error: this bracket is never closed", *place, text, source)) from None
        found = repr(error.char) if isinstance(error, UnexpectedCharacters) else repr(str(getattr(error, "token", "")))
        found = "end of line" if found in ("''", repr("\n")) else found[:40]
        raise ModelError(
            _message(f"syntax error: unexpected {found}", error.line, error.column, text, source)
        ) from None
    except ModelError as error:
        for culprit in error.culprits:
            token = culprit if isinstance(culprit, Token) else builder.places.get(id(culprit), (None, None))[1]
            if token is not None:
                raise ModelError(_message(str(error), token.line or 1, token.column or 1, text, source)) from None
        raise ModelError(f"{source}: {error}") from None


def _open_bracket(text: str, line: int, column: int) -> tuple[int, int] | None:
    """If an error is at the start of a line, the place of a bracket that an earlier line left open."""
    lines, opened = text.split("\n"), list[tuple[int, int]]()
    for number, earlier in enumerate(lines[: line - 1] if column == 1 else (), 1):
        for mark in re.finditer(r'#.*|`[^`]*`|"(?:[^"\\]|\\.)*"|[(){}]', earlier):
            opened = (
                [*opened, (number, mark.start() + 1)] if mark[0] in "({" else opened[:-1] if mark[0] in ")}" else opened
            )
    return opened[-1] if opened else None


def _message(cause: str, line: int, column: int, text: str, source: str) -> str:
    skipped = max(0, column - 60)
    shown = "".join(c if c.isprintable() else " " for c in text.split("\n")[max(line, 1) - 1][skipped : skipped + 100])
    return f"{source}, line {line}, column {column}: {cause}\n    {shown}\n    {' ' * (column - 1 - skipped)}^"


def has_sparse_tables(text: str) -> bool:
    return bool(_MATRIX_START.search(text))


def parse(text: str, source: str = "<text>") -> Model:
    """The model that `.dbn` text describes. `source` names the text in error messages.

    >>> parse("observation o\\no = flip(0.8)").length_bits
    11
    """
    text = text.replace("\r\n", "\n").replace("\r", "\n") + "\n"
    builder = _Builder(most_values=limits.SPARSE_VALUES if has_sparse_tables(text) else limits.VALUES)
    with _placed(builder, text, source):
        statements: list[Any] = _parser().parse(text, start="program").children
        # Declarations come first, wherever they stand: a bare word is a variable or else a named value.
        for statement in sorted(statements, key=lambda tree: tree.data != "declaration"):
            builder.transform(statement)
        if not statements:
            raise ModelError("there is no world here: the text has no statement")
        actions, states, observations = map(tuple, builder.roles.values())
        stated = builder.statements
        model = Model(
            actions,
            states,
            observations,
            stated["rule"],
            stated["init"],
            tamper=stated["tamper"].get(_WORLD),
            utilities=stated["utility"],
            costs=frozenset(builder.costs),
            discount=builder.factor,
            unlabelled=stated["unlabelled"].get(_WORLD),
            horizon=builder.steps,
            ends=stated["ends"].get(_WORLD),
            reset=stated["reset"],
            sampled=builder.samples,
            percepts=builder.percepts,
        )
        return with_roles(model, **builder.named) if any(builder.named.values()) else model


def parse_expression(text: str, model: Model, source: str = "<expression>") -> Expr:
    """An expression over the variables of `model`."""
    builder = _Builder(tuple(model.variables.values()))
    with _placed(builder, text + "\n", source):
        expr = builder.transform(_parser().parse(text + "\n", start="lone_expression"))
        kind(expr, model.variables)
        return expr
