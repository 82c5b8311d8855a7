"""Putting conditions together in their shortest spelling."""

from collections.abc import Callable

from ..model.expressions import Binary, Const, Expr, If, Unary

Length = Callable[[Expr], int]
TRUE, FALSE = Const(True), Const(False)
_OPPOSITES = {"==": "!=", "!=": "==", "<": ">=", ">=": "<", ">": "<=", "<=": ">", "xor": "=="}
_DUALS = {"and": "or", "or": "and"}


def joined(op: str, left: Expr, right: Expr) -> Expr:
    """`left op right` for an associative operator, grouped from the left so that it prints without brackets."""
    if isinstance(right, Binary) and right.op == op:
        return Binary(op, joined(op, left, right.left), right.right)
    return Binary(op, left, right)


def negated(condition: Expr, length: Length) -> Expr:
    match condition:
        case Unary("not", operand):
            return operand
        case Binary(op, left, right) if op in _OPPOSITES:
            return Binary(_OPPOSITES[op], left, right)
        case Binary(op, left, right) if op in _DUALS:
            dual = Binary(_DUALS[op], negated(left, length), negated(right, length))
            spellings: list[Expr] = [dual, Unary("not", condition)]
            return min(spellings, key=length)
    return Unary("not", condition)


def conditional(condition: Expr, then: Expr, otherwise: Expr, length: Length) -> Expr:
    """`if condition then ... else ...`, or the same with `and` or `or` where a branch is true or false."""
    spellings = _spellings(condition, then, otherwise) + _spellings(negated(condition, length), otherwise, then)
    return min(spellings, key=length)


def _spellings(condition: Expr, then: Expr, otherwise: Expr) -> list[Expr]:
    if then == TRUE:
        return [condition if otherwise == FALSE else joined("or", condition, otherwise)]
    if otherwise == FALSE:
        return [joined("and", condition, then)]
    return [If(condition, then, otherwise)]
