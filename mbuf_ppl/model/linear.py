"""Weighted sums, as a graded coin reads them: `0.5 + 2 * x - 0.3 * y`."""

from collections.abc import Sequence

from .expressions import Binary, Const, Expr

# A weight, and what it multiplies, if anything.
Term = tuple[float, Expr | None]


def weighted_sum(terms: Sequence[Term]) -> Expr:
    def product(weight: float, factor: Expr | None) -> Expr:
        number = Const(int(weight) if weight == int(weight) else weight)
        return number if factor is None else Binary("*", number, factor)

    total = product(*terms[0])
    for weight, factor in terms[1:]:
        total = Binary("-" if weight < 0 else "+", total, product(abs(weight), factor))
    return total


def terms_of(expr: Expr) -> list[Term] | None:
    """What `weighted_sum` would make `expr` of, or None if it has another shape."""
    match expr:
        case Const(int(weight) | float(weight)) if not isinstance(weight, bool):
            return [(weight, None)]
        case Binary("*", Const(int(weight) | float(weight)), factor) if not isinstance(weight, bool):
            return [(weight, factor)]
        case Binary("+" | "-" as op, left, right):
            earlier, last = terms_of(left), terms_of(right)
            if earlier and last and len(last) == 1 and last[0][0] > 0:
                return [*earlier, (last[0][0] * (1 if op == "+" else -1), last[0][1])]
    return None
