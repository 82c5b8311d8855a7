"""A Pyro distribution as independent finite draws, whose chances may be diagrams."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import distributions as basic

from ....model import ModelError, limits
from ....tracing.diagrams import Diagram, leaves
from ....tracing.shadows import Shadows

# A float32 within this ratio of a short decimal is taken for it: a few roundings, as in normalising a row.
_FLOAT32_ROUNDING = 3e-7
_SHORT_DIGITS = 5


class Draw(NamedTuple):
    """Outcome i fills one event of a site with the numbers `outcomes[i]`. Each leaf of `chances` is a tuple."""

    outcomes: tuple[tuple[Any, ...], ...]
    chances: Diagram


@lru_cache(maxsize=2**14)
def as_typed(number: float, is_single: bool) -> float:
    """A float32 as the decimal that was typed: 0.01 and not 0.00999999978, even after it has become a float64."""
    if not math.isfinite(number) or abs(number) > 1e38 or float(np.float32(number)) != number:
        return number
    short = float(f"{number:.{_SHORT_DIGITS}g}")
    if is_single:
        return short if math.isclose(short, number, rel_tol=_FLOAT32_ROUNDING) else float(str(np.float32(number)))
    return short if np.float32(short) == number else number


def unwrapped(distribution: Any) -> Any:
    """Neither a mask nor the grouping of dimensions into events changes what is drawn."""
    while isinstance(distribution, basic.Independent | dist.MaskedDistribution):
        distribution = distribution.base_dist
    return distribution


def draws(site: str, distribution: Any, shadows: Shadows) -> tuple[list[Draw], torch.dtype]:
    """A draw for each element of the batch, and the type of the site's value."""
    base = unwrapped(distribution)

    def chances(function: Callable[..., Sequence[float]], probs: torch.Tensor, *rows: Diagram) -> Diagram:
        is_single = probs.dtype != torch.float64
        return shadows.path.compute(
            lambda *row: _checked(site, function(*[as_typed(p, is_single) for p in row])), *rows
        )

    def rows_of(probs: torch.Tensor) -> list[list[Diagram]]:
        elements, width = shadows.read(probs), probs.shape[-1]
        return [elements[start : start + width] for start in range(0, len(elements), width)]

    if isinstance(base, basic.Bernoulli):
        found = [Draw(((0,), (1,)), chances(lambda p: (1 - p, p), base.probs, p)) for p in shadows.read(base.probs)]
        return found, base.probs.dtype
    if isinstance(base, basic.Categorical | basic.OneHotCategorical):
        is_index, width = isinstance(base, basic.Categorical), base.probs.shape[-1]
        outcomes = tuple((i,) for i in range(width)) if is_index else _ways_to_share(1, width)
        found = [Draw(outcomes, chances(lambda *row: row, base.probs, *row)) for row in rows_of(base.probs)]
        return found, torch.int64 if is_index else base.probs.dtype
    if isinstance(base, basic.Binomial):
        found = []
        for count, p in zip(shadows.read(base.total_count), shadows.read(base.probs), strict=True):
            most = int(max(leaves(count)))
            limits.require(most + 1, limits.VALUES, f"values of the site {site!r}")
            row = chances(lambda n, p, most=most: _binomial(int(n), p, most), base.probs, count, p)
            found.append(Draw(tuple((k,) for k in range(most + 1)), row))
        return found, base.probs.dtype
    if isinstance(base, basic.Multinomial):
        width = base.probs.shape[-1]
        limits.require(
            math.comb(base.total_count + width - 1, width - 1), limits.VALUES, f"values of the site {site!r}"
        )
        outcomes = _ways_to_share(base.total_count, width)
        rows = [chances(lambda *p: _multinomial(outcomes, p), base.probs, *row) for row in rows_of(base.probs)]
        return [Draw(outcomes, row) for row in rows], base.probs.dtype
    if not base.has_enumerate_support:
        kind = "has infinitely many values" if getattr(base.support, "is_discrete", False) else "is continuous"
        raise ModelError(
            f"the site {site!r} ({type(base).__name__}) {kind}; a world may use only finite distributions, "
            "such as Bernoulli and Categorical"
        )
    values = base.enumerate_support(expand=False)
    outcomes = tuple(map(tuple, values.reshape(len(values), -1).tolist()))
    table = base.log_prob(values).exp().reshape(len(values), -1).T
    return [Draw(outcomes, chances(lambda *row: row, table, *row)) for row in rows_of(table)], values.dtype


def _checked(site: str, chances: Sequence[float]) -> tuple[float, ...]:
    total = math.fsum(chances) if all(map(math.isfinite, chances)) else 0
    if not total > 0 or min(chances) < 0:
        raise ModelError(f"the site {site!r} has the probabilities {list(chances)[:12]}, which are no distribution")
    return tuple([p / total for p in chances])


def _ways_to_share(count: int, width: int) -> tuple[tuple[int, ...], ...]:
    picks = itertools.combinations_with_replacement(range(width), count)
    return tuple(tuple(pick.count(i) for i in range(width)) for pick in picks)


def _binomial(count: int, p: float, most: int) -> list[float]:
    if not 0 <= p <= 1:
        return [1 - p, p]
    return _multinomial([(count - k, k) for k in range(count + 1)], (1 - p, p)) + [0.0] * (most - count)


def _multinomial(outcomes: Sequence[Sequence[int]], probs: Sequence[float]) -> list[float]:
    from scipy.special import gammaln, xlogy

    counts = np.array(outcomes)
    return np.exp(gammaln(counts.sum(1) + 1) + (xlogy(counts, probs) - gammaln(counts + 1)).sum(1)).tolist()
