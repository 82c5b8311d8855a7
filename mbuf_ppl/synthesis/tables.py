"""Writing conditional probability tables as rules."""

from collections import Counter
from collections.abc import Mapping, Sequence

from ..model import Variable
from ..model.expressions import Choice, Const, Expr, Flip, Ref, Table

Distribution = Mapping[int, float]
# The relative error that a few sums and products leave in a probability.
_NOISE = 2e-14


def distribution_rule(variable: Variable, distribution: Distribution) -> Expr:
    """A rule that reads nothing and gives each value index its probability."""
    total = sum(distribution.values())
    kept = {i: tidy(p / total) for i, p in sorted(distribution.items()) if p > 0}
    if len(kept) == 1:
        return Const(variable.values[next(iter(kept))])
    if variable.kind == "Boolean" and kept[1] < 1:
        return Flip(kept[1])
    weights = tuple(kept.values())
    is_uniform = max(weights) - min(weights) <= _NOISE * max(weights)
    return Choice(tuple(Const(variable.values[i]) for i in kept), None if is_uniform else weights)


def uniform_rule(variable: Variable) -> Expr:
    return distribution_rule(variable, dict.fromkeys(range(variable.size), 1.0))


def tidy(probability: float) -> float:
    """Without the noise in the last bits, so that 1 - 0.99 prints as 0.01."""
    short = float(f"{probability:.10g}")
    return short if abs(short - probability) <= _NOISE * probability else float(probability)


def table_rule(parents: Sequence[Ref], domains: Sequence[Variable], rows: Mapping[tuple[int, ...], Expr]) -> Expr:
    """A table of `rows`, keyed by value indices. Absent rows cannot occur; the commonest entry is the default."""
    common, times = Counter(rows.values()).most_common(1)[0]
    if times == len(rows):
        return common
    if len(domains) == 1 and all(e == Const(domains[0].values[i]) for (i,), e in rows.items()):
        return parents[0]
    kept = sorted(key for key, entry in rows.items() if entry != common)
    keys = tuple(tuple(d.values[i] for d, i in zip(domains, key, strict=True)) for key in kept)
    return Table(tuple(parents), keys, tuple(rows[key] for key in kept), common)
