"""Whether an expression is well formed, and the order in which rules can be evaluated."""

import math
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

import numpy as np

from . import limits
from .errors import CyclicRulesError, ModelError
from .expressions import (
    EQUALITIES,
    LOGICAL,
    ORDERINGS,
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
    references,
)
from .matrices import SUM_TOLERANCE
from .printing import expression_text, value_text
from .variables import Variable, as_number, kind_of

# The traits of a specification, and what may follow each: nothing, `by` a variable, or a bound.
TRAITS = {
    "observed": ("", "by"),
    "driven": ("by",),
    "affected": ("by",),
    "read": ("by",),
    "random": ("",),
    "mean": ("bound",),
    "changes": ("bound",),
}
_TRAIT_HELP = "observed, observed by X, driven by X, affected by X, read by X, random, mean > P, changes < P"


def kind(expr: Expr, variables: Mapping[str, Variable], depth: int = 0) -> str:
    """Check `expr` and return its kind: Boolean, numeric, named, or unknown until a specification is bound."""
    if depth > limits.NESTING:
        raise ModelError(f"an expression is nested more than {limits.NESTING} deep", expr)
    below = children(expr)
    kinds = [kind(child, variables, depth + 1) for child in below]

    def expect(positions: range, *allowed: str) -> None:
        for i in positions:
            if kinds[i] not in (*allowed, "unknown"):
                text = expression_text(below[i])[:60]
                raise ModelError(f"{text} is {kinds[i]}, where a {allowed[0]} value is needed", below[i], expr)

    match expr:
        case Const(value):
            if isinstance(value, float) and not math.isfinite(value):
                raise ModelError("a number must be finite", expr)
            return kind_of(value)
        case Ref(name):
            if name not in variables:
                raise ModelError(f"unknown name {name}", expr)
            return variables[name].kind
        case The(traits):
            for trait in traits:
                _check_trait(trait, variables, expr, depth)
            return "unknown"
        case Flip(probability):
            _check_probability(probability, expr)
            return "Boolean"
        case Unary(op) | Binary(op) if op in ("not", *LOGICAL):
            expect(range(len(below)), "Boolean")
            return "Boolean"
        case Binary(op) if op in EQUALITIES:
            _common(kinds, expr)
            _check_comparable(below, variables)
            return "Boolean"
        case Unary(op) | Binary(op):
            expect(range(len(below)), "numeric", "Boolean")
            return "Boolean" if op in (*ORDERINGS, "logistic") else "numeric"
        case If():
            expect(range(1), "Boolean")
            return _common(kinds[1:], expr)
        case Choice():
            for probability in expr.probabilities:
                _check_probability(probability, expr)
            if abs(math.fsum(expr.probabilities) - 1) > SUM_TOLERANCE:
                raise ModelError(
                    f"the probabilities of a choice sum to {math.fsum(expr.probabilities):.12g}, not 1", expr
                )
            return _common(kinds, expr)
        case Table():
            _check_table(expr, variables)
            return _common(kinds[len(expr.parents) :], expr)
        case Sparse():
            _check_sparse(expr, variables)
            return "numeric"
    raise ModelError(f"{expr!r} is not an expression")


def _check_probability(probability: float, expr: Expr) -> None:
    if not 0 <= probability <= 1:
        raise ModelError(f"the probability {probability:g} is outside [0, 1]", expr)


def _common(kinds: list[str], expr: Expr) -> str:
    distinct = set(kinds) - {"unknown"}
    if "named" in distinct and len(distinct) > 1:
        raise ModelError("a named value is mixed with a number or a Boolean", expr)
    return "numeric" if len(distinct) > 1 else distinct.pop() if distinct else "unknown"


def _check_comparable(sides: tuple[Expr, ...], variables: Mapping[str, Variable]) -> None:
    for one, other in (sides, sides[::-1]):
        named = isinstance(other, Const) and isinstance(other.value, str) and other.value
        if named and isinstance(one, Ref) and named not in variables[one.name].values:
            raise ModelError(f"{named} is not a value of {one.name}", other)


def _check_trait(trait: Trait, variables: Mapping[str, Variable], expr: The, depth: int) -> None:
    tail = "by" if trait.by is not None else "bound" if trait.bound else ""
    if tail not in (("",) if trait.supplied else TRAITS.get(trait.name, ())):
        raise ModelError(f"{expression_text(expr)} is not a specification; the traits are {_TRAIT_HELP}", expr)
    if trait.by is not None:
        kind(trait.by, variables, depth + 1)


def _check_table(table: Table, variables: Mapping[str, Variable]) -> None:
    if not table.parents or not all(isinstance(parent, Ref | The) for parent in table.parents):
        raise ModelError("the parents of a table must be variables", table)
    domains = [set(variables[p.name].values) if isinstance(p, Ref) else None for p in table.parents]
    seen = set()
    for key, entry in zip(table.keys, table.entries, strict=True):
        if len(key) != len(domains):
            raise ModelError(f"a row has {len(key)} values, but its table has {len(domains)} parents", entry, table)
        for value, parent, domain in zip(key, table.parents, domains, strict=True):
            if domain is not None and value not in domain:
                raise ModelError(f"{value_text(value)} is not a value of {expression_text(parent)}", entry, table)
        if (numbers := tuple(map(as_number, key))) in seen:
            raise ModelError(f"a table has the row {', '.join(map(value_text, key))} twice", entry, table)
        seen.add(numbers)
    if table.default is None and all(domains) and len(seen) < math.prod(len(d) for d in domains if d):
        raise ModelError("a table lacks a row for some values of its parents; add the row, or `else:`", table)


def _check_sparse(table: Sparse, variables: Mapping[str, Variable]) -> None:
    for parent, size in zip(table.parents, table.sizes, strict=True):
        if not isinstance(parent, Ref):
            raise ModelError("the parents of a table must be variables", table)
        if not np.array_equal(variables[parent.name].numbers, np.arange(variables[parent.name].size)):
            raise ModelError(f"{parent.name} must count from 0, to be the parent of a sparse table", parent, table)
        if variables[parent.name].size != size:
            raise ModelError(f"{parent.name} has {variables[parent.name].size} values, and not {size}", parent, table)
    if len(table.matrix) != math.prod(table.sizes):
        needed = f"its parents have {math.prod(table.sizes):,} joint values"
        raise ModelError(f"a sparse table has {len(table.matrix):,} rows, but {needed}", table)


def evaluation_order(rules: Mapping[str, Expr]) -> tuple[str, ...]:
    """The names of `rules`, each after those whose value in the same step it reads."""
    graph = {name: [r.name for r in references(rule) if not r.lag and r.name in rules] for name, rule in rules.items()}
    try:
        return tuple(TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = error.args[1]
        message = f"a cycle within one step: {' -> '.join(cycle)}; read one of them with prev()"
        raise CyclicRulesError(message, rules[cycle[0]]) from None
