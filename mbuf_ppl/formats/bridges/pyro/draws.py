"""A site's value as finite draws, whose chances may be diagrams.

The distribution's own `sample` runs, and each coin or die that it asks torch for is a draw. So a subclass, a mixture or
a transform means what it means in Pyro.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as basic
from torch.overrides import TorchFunctionMode

from ....model import ModelError, Variable, limits
from ....tracing.diagrams import Diagram, apply, leaves
from ....tracing.tensors.kinds import is_random
from ....tracing.tensors.shadow_memory import ShadowMemory, unobserved
from ....tracing.user_code import is_library

# A float32 within this ratio of a short decimal is taken for it: a few roundings, as in normalising a row.
_FLOAT32_ROUNDING = 3e-7
_SHORT_DIGITS = 5
# Near 1 it is the complement that matters, and that may change by this ratio.
_CHANGE_OF_COMPLEMENT = 1e-4
# The probabilities that `log_prob` gives must add up to 1 within this, which allows for `lgamma` in float32.
_MISSING_MASS = 1e-3
_MOST_NUMBERS = 100 * limits.VARIABLES


class Draw(NamedTuple):
    """Outcome i is the numbers `outcomes[i]`. Each leaf of `chances` is a tuple."""

    outcomes: tuple[tuple[Any, ...], ...]
    chances: Diagram


class Widths:
    """The most outcomes that each draw of a whole number has had, as a Binomial's grow with its count.

    Padded to that, it is one draw on all paths. `growths` counts the times that one turned out wider than before.
    """

    def __init__(self) -> None:
        self._most: dict[Hashable, int] = {}
        self.growths = 0

    def padded(self, key: Hashable, draw: Draw) -> Draw:
        width = len(draw.outcomes)
        if draw.outcomes != _numbers_below(width):
            return draw
        most = self._most.setdefault(key, width)
        if width > most:
            self._most[key] = width
            self.growths += 1
        if width >= most:
            return draw
        return Draw(_numbers_below(most), apply(lambda row: row + (0.0,) * (most - width), draw.chances))


class _NotFinite(BaseException):
    """A distribution's `sample` asked for a draw with infinitely many values."""


@lru_cache(maxsize=2**14)
def as_typed(number: float, is_single: bool) -> float:
    """A float32 as the decimal that was typed: 0.01 and not 0.00999999978, even after it has become a float64."""
    if not math.isfinite(number) or abs(number) > 1e38 or float(np.float32(number)) != number:
        return number
    short = float(f"{number:.{_SHORT_DIGITS}g}")
    if np.float32(short) == number:
        return short
    for decimal in (short, float(str(np.float32(number)))) if is_single else ():
        if abs(decimal - number) <= min(_FLOAT32_ROUNDING * abs(number), _CHANGE_OF_COMPLEMENT * abs(1 - number)):
            return decimal
    return number


def declared_value(variable: Variable, number: float) -> Any:
    """The variable's value that a float differs from only by rounding, like 0.1 + 0.2 from 0.3; or else the float."""
    if variable.kind != "numeric" or number in variable.values:
        return number
    gaps = abs(variable.numbers - number)
    is_rounding = gaps.min() <= _FLOAT32_ROUNDING * abs(variable.numbers).max()
    return variable.values[gaps.argmin()] if is_rounding else number


class Sampler(TorchFunctionMode):
    """Samples one site. `take` makes a draw, and gives the numbers of its outcome."""

    def __init__(self, site: str, shadow: ShadowMemory, take: Callable[[Draw], list[Diagram]]) -> None:
        super().__init__()
        self._site, self._shadow, self._take = site, shadow, take

    def value(self, distribution: Any, args: tuple, kwargs: dict) -> Any:
        if type(distribution) is dist.Bernoulli and not args and not kwargs:
            # As its `sample` would do, in half the time.
            return self._bernoulli(distribution.probs)
        base = _unwrapped(distribution)
        if not _is_better_read_than_run(base):
            try:
                with self:
                    return distribution(*args, **kwargs)
            except _NotFinite:
                pass
        sample_shape = torch.Size(args[0] if args else kwargs.get("sample_shape", ()))
        draws, dtype = self._from_density(base)
        return self._taken(draws * sample_shape.numel(), sample_shape + distribution.shape(), dtype)

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        if func in _PRIMITIVES and not kwargs:
            return _PRIMITIVES[func](self, *args)
        if is_random(getattr(func, "__name__", "")):
            raise _NotFinite
        return func(*args, **kwargs or {})

    def _taken(self, draws: Sequence[Draw], shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        return self._shadow.tensor([number for draw in draws for number in self._take(draw)], shape, dtype)

    def _elements(self, tensor: Tensor) -> list[Diagram]:
        limits.require(tensor.numel(), _MOST_NUMBERS * 10, f"numbers in the site {self._site!r}")
        return self._shadow.read(tensor)

    def _rows(self, probs: Tensor) -> list[list[Diagram]]:
        elements, width = self._elements(probs), probs.shape[-1]
        return [elements[start : start + width] for start in range(0, len(elements), width)]

    def _chances(self, function: Callable[..., Sequence[float]], probs: Tensor, *numbers: Diagram) -> Diagram:
        is_single = probs.dtype != torch.float64
        return self._shadow.path.compute(
            lambda *row: _checked(self._site, function(*[as_typed(p, is_single) for p in row])), *numbers
        )

    @unobserved
    def _bernoulli(self, probs: Tensor, *others: Any) -> Tensor:
        if others:
            raise _NotFinite
        draws = [Draw(_numbers_below(2), self._chances(lambda p: (1 - p, p), probs, p)) for p in self._elements(probs)]
        return self._taken(draws, probs.shape, probs.dtype)

    def _categorical(self, probs: Tensor, count: int, replacement: bool = False) -> Tensor:
        if count > 1 and not replacement:
            raise _NotFinite
        limits.require(count, _MOST_NUMBERS, f"numbers in the site {self._site!r}")
        outcomes = _numbers_below(probs.shape[-1])
        draws = [Draw(outcomes, self._chances(lambda *row: row, probs, *row)) for row in self._rows(probs)]
        return self._taken([draw for draw in draws for _ in range(count)], (*probs.shape[:-1], count), torch.int64)

    def _binomial(self, counts: Tensor, probs: Tensor) -> Tensor:
        draws = []
        for count, p in zip(self._elements(counts), self._elements(probs), strict=True):
            most = max(int(max(leaves(count))), 0)
            limits.require(most + 1, limits.VALUES, f"values of the site {self._site!r}")
            row = self._chances(lambda n, p, most=most: self._binomial_row(n, p, most), probs, count, p)  # type: ignore[misc]
            draws.append(Draw(_numbers_below(most + 1), row))
        return self._taken(draws, probs.shape, counts.dtype)

    def _binomial_row(self, count: float, p: float, most: int) -> list[float]:
        if count < 0 or count % 1:
            raise ModelError(f"the site {self._site!r} has {count:g} trials, which is no count")
        if not 0 <= p <= 1:
            return [1 - p, p]
        trials = int(count)
        return _multinomial([(trials - k, k) for k in range(trials + 1)], (1 - p, p)) + [0.0] * (most - trials)

    def _from_density(self, base: Any) -> tuple[list[Draw], torch.dtype]:
        """A draw for each element of the batch, and the type of the site's value."""
        if _owner(base, "sample") is basic.Multinomial:
            outcomes = self._ways_to_share(base.total_count, base.probs.shape[-1])
            rows = self._rows(base.probs)
            chances = [self._chances(lambda *p: _multinomial(outcomes, p), base.probs, *row) for row in rows]
            return [Draw(outcomes, row) for row in chances], base.probs.dtype
        values = self._support(base)
        outcomes = tuple(map(tuple, values.reshape(len(values), -1).tolist()))
        table = base.log_prob(values).exp()
        if isinstance(base, dist.BetaBinomial):
            table = torch.where(values <= base.total_count, table, 0)
        table = table.reshape(len(values), -1).T
        return [Draw(outcomes, self._chances(self._whole, table, *row)) for row in self._rows(table)], values.dtype

    def _whole(self, *row: float) -> Sequence[float]:
        if abs(sum(row) - 1) > _MISSING_MASS:
            raise ModelError(f"the site {self._site!r} gives the values of its support the probability {sum(row):.4g}")
        return row

    def _support(self, base: Any) -> Tensor:
        """The values along the first dimension, as `enumerate_support` gives them."""
        if isinstance(base, basic.Distribution) and _is_defined_with_sample(base, "log_prob"):
            shape = (-1, *[1] * len(base.batch_shape), *base.event_shape)
            if isinstance(base, dist.DirichletMultinomial) and base.total_count.min() == base.total_count.max():
                shares = self._ways_to_share(int(base.total_count.max()), base.event_shape[0])
                return torch.tensor(shares).to(base.concentration.dtype).reshape(shape)
            if isinstance(base, dist.BetaBinomial):
                return torch.arange(int(base.total_count.max()) + 1).to(base.concentration1.dtype).reshape(shape)
            if base.has_enumerate_support:
                return base.enumerate_support(expand=False)
        raise ModelError(
            f"the site {self._site!r} ({type(base).__name__}) {_fault_of(base)}; a world may use only finite "
            "distributions, such as Bernoulli and Categorical"
        )

    def _ways_to_share(self, count: int, width: int) -> tuple[tuple[int, ...], ...]:
        limits.require(math.comb(count + width - 1, width - 1), limits.VALUES, f"values of the site {self._site!r}")
        picks = itertools.combinations_with_replacement(range(width), count)
        return tuple(tuple(pick.count(i) for i in range(width)) for pick in picks)


_PRIMITIVES: dict[Callable, Callable[..., Tensor]] = {
    torch.bernoulli: Sampler._bernoulli,
    Tensor.bernoulli: Sampler._bernoulli,
    torch.multinomial: Sampler._categorical,
    Tensor.multinomial: Sampler._categorical,
    torch.binomial: Sampler._binomial,
}


def _unwrapped(distribution: Any) -> Any:
    """Neither a mask nor the grouping of dimensions into events changes what is drawn."""
    while _owner(distribution, "sample") in (basic.Independent, dist.MaskedDistribution):
        distribution = distribution.base_dist
    return distribution


def _owner(distribution: Any, method: str) -> type:
    return next((kind for kind in type(distribution).__mro__ if method in vars(kind)), object)


def _is_defined_with_sample(distribution: Any, method: str) -> bool:
    """A class that changes `sample` alone leaves its other methods describing its parent."""
    return issubclass(_owner(distribution, method), _owner(distribution, "sample"))


def _is_better_read_than_run(distribution: Any) -> bool:
    """A multinomial has far fewer counts than sequences, and a user's own `sample` may draw in any way."""
    owner = _owner(distribution, "sample")
    if is_library(owner.__module__):
        return owner is basic.Multinomial
    is_described = all(_is_defined_with_sample(distribution, name) for name in ("log_prob", "enumerate_support"))
    return is_described and distribution.has_enumerate_support


def _fault_of(distribution: Any) -> str:
    if not is_library(_owner(distribution, "sample").__module__):
        return "draws in a way of its own, and has no log_prob and enumerate_support to go with it"
    if not getattr(getattr(distribution, "support", None), "is_discrete", False):
        return "is continuous"
    return "has infinitely many values, or does not list them"


@lru_cache(maxsize=256)
def _numbers_below(count: int) -> tuple[tuple[int], ...]:
    return tuple((number,) for number in range(count))


def _checked(site: str, chances: Sequence[float]) -> tuple[float, ...]:
    total = math.fsum(chances) if all(map(math.isfinite, chances)) else 0
    if not total > 0 or min(chances) < 0:
        raise ModelError(f"the site {site!r} has the probabilities {list(chances)[:12]}, which are no distribution")
    return tuple([p / total for p in chances])


def _multinomial(outcomes: Sequence[Sequence[int]], probs: Sequence[float]) -> list[float]:
    from scipy.special import gammaln, xlogy

    counts = np.array(outcomes)
    return np.exp(gammaln(counts.sum(1) + 1) + (xlogy(counts, probs) - gammaln(counts + 1)).sum(1)).tolist()
