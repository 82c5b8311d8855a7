"""The small arithmetic expressions that a rule for a many-valued variable may choose among."""

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..model import Value, Variable
from ..model.code import NODE_BITS, Encoder
from ..model.evaluation import OPERATIONS
from ..model.expressions import Binary, Const, Expr, Ref
from ..model.factors import digits_of, strides_of
from ..model.variables import as_number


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
    return NODE_BITS["constant"] + (6 if isinstance(value, str) else len(Encoder((), (), (), 0).value(value)))


def _constant(value: Value) -> _Term:
    return _Term(Const(value), constant_length(value), np.array(as_number(value)))


def _apply(op: str, x: _Term, y: _Term) -> _Term:
    return _Term(Binary(op, x.expr, y.expr), NODE_BITS[op] + x.length + y.length, OPERATIONS[op](x.numbers, y.numbers))


def _arithmetic(variable: Variable, operands: list[_Term]) -> Iterator[_Term]:
    low, high = _constant(min(variable.values)), _constant(max(variable.values))
    period, small = _constant(variable.size), [_constant(c) for c in range(1, min(variable.size, 6))]
    pairs = list(itertools.permutations(operands, 2))
    sums = [_apply(op, x, y) for op in "+-" for x in operands for y in small]
    sums += [_apply(op, x, y) for op in ("+", "-", "*", "min", "max") for x, y in pairs]
    for x in operands:
        divisors = {*range(2, min(int(x.numbers.max()) + 1, 13)), variable.size}
        sums += [_apply(op, x, _constant(c)) for op in ("*", "//", "%") for c in sorted(divisors)]
    sums += [_apply("-", high, x) for x in operands]
    sums += [_apply(op, _apply("+", x, y), z) for op in "+-" for x, y in pairs for z in [*operands[:5], *small[:1]]]
    for term in operands + sums:
        capped = _apply("min", term, high)
        yield from (term, _apply("%", term, period), capped, _apply("max", term, low), _apply("max", capped, low))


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
        *map(_constant, variable.values),
        *(operands if variable.kind == "named" else _arithmetic(variable, operands[:5])),
    ]
    distinct: dict[bytes, tuple[_Term, np.ndarray]] = {}
    for term in sorted(found, key=lambda term: term.length):
        indices = variable.indices(np.broadcast_to(term.numbers, count)).astype(np.int16)
        if indices.min() >= 0:
            distinct.setdefault(indices.tobytes(), (term, indices))
    kept, results = zip(*distinct.values(), strict=True)
    return [term.expr for term in kept], np.array([term.length for term in kept]), np.array(results)
