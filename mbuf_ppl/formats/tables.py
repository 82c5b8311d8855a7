"""Writing conditional probability tables as rules."""

from collections import Counter
from collections.abc import Mapping, Sequence

from ..model import Variable
from ..model.expressions import Choice, Const, Expr, Flip, Ref, Table

Distribution = Mapping[int, float]


def distribution_rule(variable: Variable, distribution: Distribution) -> Expr:
    """A rule that reads nothing and gives each value index its probability."""
    total = sum(distribution.values())
    # Fifteen digits drop the last bit's rounding noise, so that 1 - 0.99 prints as 0.01.
    kept = {i: _tidy(p / total) for i, p in sorted(distribution.items()) if p > 0}
    if len(kept) == 1:
        return Const(variable.values[next(iter(kept))])
    if variable.kind == "Boolean" and kept[1] < 1:
        return Flip(kept[1])
    weights = tuple(kept.values())
    return Choice(tuple(Const(variable.values[i]) for i in kept), weights if len(set(weights)) > 1 else None)


def _tidy(probability: float) -> float:
    short = float(f"{probability:.10g}")
    return short if abs(short - probability) <= 2e-14 * probability else float(probability)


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
