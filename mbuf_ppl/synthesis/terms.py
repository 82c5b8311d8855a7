"""The small arithmetic expressions that a rule for a many-valued variable may choose among."""

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..model import Value, Variable
from ..model.bits import natural_code
from ..model.code import NODE_BITS, VALUE_BITS, Encoder
from ..model.evaluation import OPERATIONS
from ..model.expressions import Binary, Const, Expr, Ref
from ..model.factors import digits_of, strides_of
from ..model.variables import as_number, has_value

_MOST_OPERANDS, _LARGEST_STEP, _LARGEST_DIVISOR = 5, 5, 12
# Below an operator that is not among the words for values, a constant is longer by about this much.
_DETOUR_BITS = 4
# About the code of a named value's place among all names.
_NAME_BITS = 6


class Input(NamedTuple):
    """Something that a rule may read, and the bits that naming it takes."""

    ref: Ref
    variable: Variable
    length: float


class _Term(NamedTuple):
    expr: Expr
    length: float
    numbers: np.ndarray


@lru_cache(maxsize=1024, typed=True)
def constant_length(value: Value) -> float:
    return NODE_BITS["constant"] + (_NAME_BITS if isinstance(value, str) else len(Encoder((), (), (), 0).value(value)))


def own_value_length(variable: Variable) -> int:
    return VALUE_BITS["own value"] + (variable.size - 1).bit_length()


def compared_length(variable: Variable) -> int:
    """The length of one of a variable's values, where that variable is compared with it."""
    return 1 + (variable.size - 1).bit_length()


def choice_length(variable: Variable, options: int) -> int:
    """The length of a uniform choice among some of a variable's values."""
    listing = len(natural_code(options - 1)) + 1 + options * (variable.size - 1).bit_length()
    return VALUE_BITS["choice"] + 2 + (listing if options < variable.size else 0)


def _constant(value: Value, variable: Variable) -> _Term:
    length = own_value_length(variable) if has_value(variable, value) else VALUE_BITS["other"] + constant_length(value)
    return _Term(Const(value), min(length, VALUE_BITS["one"]) if value == 1 else length, np.array(as_number(value)))


def _apply(op: str, x: _Term, y: _Term, length: float | None = None) -> _Term:
    """`length` is what the operator and its second operand add, where the code has a word for both."""
    if length is None:
        length = y.length + (VALUE_BITS[op] if op in VALUE_BITS else VALUE_BITS["other"] + NODE_BITS[op] + _DETOUR_BITS)
    return _Term(Binary(op, x.expr, y.expr), x.length + length, OPERATIONS[op](x.numbers, y.numbers))


def _arithmetic(variable: Variable, operands: list[_Term]) -> Iterator[_Term]:
    def constant(value: Value) -> _Term:
        return _constant(value, variable)

    low, high, period = map(constant, (min(variable.values), max(variable.values), variable.size))
    small = [constant(step) for step in range(1, min(variable.size, _LARGEST_STEP + 1))]
    pairs = list(itertools.permutations(operands, 2))
    sums = [_apply(op, x, y) for op in "+-" for x in operands for y in small]
    sums += [_apply(op, x, y) for op in ("+", "-", "*", "min", "max") for x, y in pairs]
    for x in operands:
        divisors = {*range(2, min(int(x.numbers.max()), _LARGEST_DIVISOR) + 1), variable.size}
        sums += [_apply(op, x, constant(divisor)) for op in ("*", "//", "%") for divisor in sorted(divisors)]
    sums += [_apply("-", high, x) for x in operands]
    sums += [_apply(op, _apply("+", x, y), z) for op in "+-" for x, y in pairs for z in [*operands, *small[:1]]]
    clamp = VALUE_BITS["clamped"] + 2
    for term in operands + sums:
        capped = _apply("min", term, high, clamp)
        yield from (term, _apply("%", term, period, VALUE_BITS["wrapped"]), capped)
        yield from (_apply("max", term, low, clamp), _apply("max", capped, low, 0))


def terms(variable: Variable, parents: list[Input], columns: np.ndarray) -> tuple[list[Expr], np.ndarray, np.ndarray]:
    """Terms that always give a value of `variable`, their lengths, and their value indices [term, row of `columns`]."""
    exprs, lengths, results = _terms(variable, tuple(parents))
    return exprs, lengths, results[:, np.array(strides_of([p.variable.size for p in parents]), int) @ columns]


@lru_cache(maxsize=256)
def _terms(variable: Variable, parents: tuple[Input, ...]) -> tuple[list[Expr], np.ndarray, np.ndarray]:
    sizes = [parent.variable.size for parent in parents]
    count = int(np.prod(sizes))
    operands = [
        _Term(parent.ref, parent.length, parent.variable.numbers[digits])
        for parent, digits in zip(parents, digits_of(np.arange(count), sizes), strict=True)
        if (parent.variable.kind == "named") == (variable.kind == "named")
    ]
    found = [
        *(_constant(value, variable) for value in variable.values),
        *(operands if variable.kind == "named" else _arithmetic(variable, operands[:_MOST_OPERANDS])),
    ]
    distinct: dict[bytes, tuple[_Term, np.ndarray]] = {}
    for term in sorted(found, key=lambda term: term.length):
        indices = variable.indices(np.broadcast_to(term.numbers, count)).astype(np.int16)
        if indices.min() >= 0:
            distinct.setdefault(indices.tobytes(), (term, indices))
    kept, results = zip(*distinct.values(), strict=True)
    return [term.expr for term in kept], np.array([term.length for term in kept]), np.array(results)
