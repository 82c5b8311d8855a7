"""A utility that is written as a Python function, as an expression."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from ..model import LimitError, Model, ModelError, Value, Variable
from ..model.checks import kind
from ..model.evaluation import expectation
from ..model.expressions import Binary, Const, Expr, If, Ref, Table, Unary, references
from .enumeration import MOST_PATHS, CannotEnumerate, CannotReplay, Choose, InconsistentError, every_path
from .views import Family, Values, families, named_index

# A function with more paths than this is first tried as arithmetic, since a sum of n terms has 2^n paths.
_FEW_PATHS = 2**8
_CHECKS = 200
# Terms are grouped by halves beyond this many, so that a long sum stays inside the limit on nesting.
_LONGEST_CHAIN = 64
_Path = tuple[list[tuple[Ref, int]], Expr]
_Read = Callable[[Ref], Any]


class Name(str):
    """A named value that also stands for its index, as it does in a Pyro step function."""

    variable: Variable

    @staticmethod
    def of(variable: Variable, index: int) -> "Name":
        name = Name(variable.values[index])
        name.variable = variable
        return name

    def __index__(self) -> int:
        return self.variable.values.index(str(self))

    __int__ = __index__
    __hash__ = str.__hash__

    def __bool__(self) -> bool:
        return bool(self.__index__())

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Name):
            return str(self) == str(other)
        return self.__index__() == (named_index(self.variable, other) if isinstance(other, str) else other)

    def __ne__(self, other: object) -> bool:
        return not self == other


def _operator(op: str, swapped: bool = False) -> Callable[["Term", Any], "Term"]:
    def method(self: "Term", other: Any) -> "Term":
        if not isinstance(other, Term | numbers.Real | np.bool_):
            return NotImplemented
        operand = other.expr if isinstance(other, Term) else _constant(other)
        return Term(Binary(op, operand, self.expr) if swapped else Binary(op, self.expr, operand), self.definite)

    return method


class Term:
    """A number that records the arithmetic done on it. Python gets a definite one only if it insists."""

    def __init__(self, expr: Expr, definite: Callable[[Expr], float]) -> None:
        self.expr, self.definite = expr, definite

    __add__, __radd__ = _operator("+"), _operator("+", swapped=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", swapped=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", swapped=True)
    __truediv__, __floordiv__, __mod__ = _operator("/"), _operator("//"), _operator("%")
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __eq__, __ne__ = _operator("=="), _operator("!=")  # type: ignore[assignment]
    __lt__, __le__, __gt__, __ge__ = _operator("<"), _operator("<="), _operator(">"), _operator(">=")

    def __neg__(self) -> "Term":
        return Term(Unary("-", self.expr), self.definite)

    def __abs__(self) -> "Term":
        return Term(Unary("abs", self.expr), self.definite)

    def __bool__(self) -> bool:
        return bool(self.definite(self.expr))

    def __float__(self) -> float:
        return self.definite(self.expr)

    def __int__(self) -> int:
        return int(self.definite(self.expr))

    __index__ = __int__


def function_expression(function: Callable[..., Any], model: Model, what: str) -> Expr:
    """The function takes this step's values and, if it has more arguments, those of the steps before."""
    goal = _Goal(function, model, what)
    try:
        return goal.tree(_FEW_PATHS, is_lazy=False)
    except LimitError:
        return goal.arithmetic() or goal.tree(MOST_PATHS, is_lazy=False)


class _Goal:
    def __init__(self, function: Callable[..., Any], model: Model, what: str) -> None:
        self._function, self._variables, self._what = function, model.variables, what
        self._families = families(model.variables.values())
        self._steps = sum(p.default is p.empty for p in inspect.signature(function).parameters.values())

    def _value(self, ref: Ref, index: int) -> Value:
        variable = self._variables[ref.name]
        return Name.of(variable, index) if variable.kind == "named" else variable.values[index]

    def _result(self, read: _Read) -> Expr:
        def view(lag: int) -> Values:
            def whole(family: Family) -> Any:
                values = [read(Ref(variable.name, lag)) for variable in family.members]
                return np.array(values, object).reshape(family.shape) if family.shape else values[0]

            return Values(self._families, whole)

        result = self._function(*map(view, range(self._steps)))
        if isinstance(result, Term):
            return _regrouped(result.expr)
        result = result.item() if hasattr(result, "item") else result
        if not isinstance(result, bool | int | float):
            raise ModelError(f"{self._what} returned {result!r}, which is not a number or a Boolean")
        return Const(result)

    def _evaluated(self, expr: Expr, index: Callable[[Ref], int]) -> float:
        inputs = {ref: self._variables[ref.name].numbers[[index(ref)]] for ref in references(expr)}
        return float(expectation(expr, inputs, 1)[0])

    def tree(self, most: int, is_lazy: bool) -> Expr:
        """The result on each path. If `is_lazy`, paths part only where arithmetic on terms will not do."""

        def run(choose: Choose) -> _Path:
            chosen: dict[Ref, int] = {}

            def index(ref: Ref) -> int:
                if ref not in chosen:
                    chosen[ref] = choose(self._variables[ref.name].size)
                return chosen[ref]

            def read(ref: Ref) -> Any:
                if is_lazy and self._variables[ref.name].kind != "named":
                    return Term(ref, lambda expr: self._evaluated(expr, index))
                return self._value(ref, index(ref))

            result = self._result(read)
            return list(chosen.items()), result

        try:
            return self._decision_tree(list(every_path(run, most)), 0)
        except CannotReplay:
            raise InconsistentError(self._what) from None
        except CannotEnumerate as cause:
            raise LimitError(f"{self._what} {cause}, and the limit is {most:,}; write it as .dbn text") from None

    def arithmetic(self) -> Expr | None:
        """The function as a formula, if terms get through it and it treats them as it treats numbers."""
        rng = np.random.default_rng(0)
        try:
            expr = self.tree(_FEW_PATHS, is_lazy=True)
            kind(expr, self._variables)
            return expr if all(self._agrees(expr, rng) for _ in range(_CHECKS)) else None
        except Exception:
            return None

    def _agrees(self, expr: Expr, rng: np.random.Generator) -> bool:
        chosen: dict[Ref, int] = {}

        def index(ref: Ref) -> int:
            return chosen.setdefault(ref, int(rng.integers(self._variables[ref.name].size)))

        plain = self._result(lambda ref: self._value(ref, index(ref)))
        return bool(np.isclose(self._evaluated(expr, index), self._evaluated(plain, index), rtol=1e-12, atol=1e-12))

    def _decision_tree(self, paths: list[_Path], depth: int) -> Expr:
        reads, result = paths[0]
        if depth == len(reads):
            return result
        ref = reads[depth][0]
        variable = self._variables[ref.name]
        groups: list[list[_Path]] = [[] for _ in variable.values]
        for path in paths:
            groups[path[0][depth][1]].append(path)
        branches = tuple(self._decision_tree(group, depth + 1) for group in groups)
        if len(set(branches)) == 1:
            return branches[0]
        if variable.kind != "Boolean":
            return Table((ref,), tuple((value,) for value in variable.values), branches)
        if branches == (Const(False), Const(True)):
            return ref
        return Unary("not", ref) if branches == (Const(True), Const(False)) else If(ref, branches[1], branches[0])


def _constant(number: Any) -> Const:
    return Const(number.item() if isinstance(number, np.generic) else number)


def _regrouped(expr: Expr) -> Expr:
    """Without the zero that `sum` starts from, and with long sums in balanced groups."""
    terms = []
    while isinstance(expr, Binary) and expr.op == "+":
        terms.append(_regrouped(expr.right))
        expr = expr.left
    if isinstance(expr, Binary):
        expr = Binary(expr.op, _regrouped(expr.left), _regrouped(expr.right))
    terms += [] if expr == Const(0) and len(terms) > 1 else [expr]
    return _total(terms[::-1])


def _total(terms: list[Expr]) -> Expr:
    if len(terms) == 1:
        return terms[0]
    cut = len(terms) - 1 if len(terms) <= _LONGEST_CHAIN else len(terms) // 2
    return Binary("+", _total(terms[:cut]), _total(terms[cut:]))
