"""The idioms of a position: a number that conditions move by one, round a ring or between two ends."""

from collections.abc import Sequence
from typing import NamedTuple

from .expressions import Binary, Const, Expr, If, Ref
from .variables import Variable

# The number of conditions in each way of moving: up at every step; up if the condition holds; up if it holds and
# otherwise down; up if the first holds and down if the second does.
CONDITIONS = {"always": 0, "up": 1, "either": 1, "both": 2}


class Idiom(NamedTuple):
    way: str
    is_ring: bool


IDIOMS = tuple(Idiom(way, is_ring) for way in CONDITIONS for is_ring in (False, True))


def can_count(variable: Variable) -> bool:
    return variable.kind == "numeric" and variable.size > 2 and variable.values == tuple(range(variable.size))


def counting_rule(variable: Variable, idiom: Idiom, conditions: Sequence[Expr]) -> Expr:
    last, one = Ref(variable.name, 1), Const(1)

    def kept(moved: Expr, *ends: str) -> Expr:
        if idiom.is_ring:
            return Binary("%", moved, Const(variable.size))
        for end in ends:
            moved = Binary(end, moved, Const(variable.size - 1 if end == "min" else 0))
        return moved

    match idiom.way:
        case "always":
            return kept(Binary("+", last, one), "min")
        case "up":
            return kept(Binary("+", last, conditions[0]), "min")
        case "either":
            return If(conditions[0], kept(Binary("+", last, one), "min"), kept(Binary("-", last, one), "max"))
    return kept(Binary("-", Binary("+", last, conditions[0]), conditions[1]), "min", "max")


def idiom_of(rule: Expr, variable: Variable) -> tuple[Idiom, list[Expr]] | None:
    """What `counting_rule` would make `rule` of, or None if it has another shape."""
    inner, operands = rule.then if isinstance(rule, If) else rule, list[Expr]()
    while isinstance(inner, Binary):
        if inner.op in ("+", "-"):
            operands.insert(0, inner.right)
        inner = inner.left
    if not operands or inner != Ref(variable.name, 1) or not can_count(variable):
        return None
    for idiom in IDIOMS:
        count = CONDITIONS[idiom.way]
        conditions = ([rule.condition] if isinstance(rule, If) else operands)[:count]
        if len(conditions) == count and counting_rule(variable, idiom, conditions) == rule:
            return idiom, conditions
    return None
