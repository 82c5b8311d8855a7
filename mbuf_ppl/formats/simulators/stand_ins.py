"""Stand-ins for numpy's and Python's random generators. Within a `Run` they branch, and outside one they just draw."""

import math
import random
from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar

import numpy as np

from ...tracing.enumeration import MOST_PATHS, CannotEnumerate
from .enumerator import NEGLIGIBLE, Run, present_run
from .intervals import (
    EXPONENTIAL_RANGE,
    NORMAL_RANGE,
    Draw,
    Interval,
    WideDraw,
    exponential_cdf,
    normal_cdf,
    uniform_cdf,
)

# The seed that `reset` is given. One within reach of it, such as `seed + 1`, is taken to come from it.
ANY_SEED, _SEED_REACH = 1_234_567_891, 10**4
_MOST_COUNTS, _MOST_TRIALS = 2**12, 1000


def is_any_seed(seed: Any) -> bool:
    """Whether a generator with this seed differs from episode to episode."""
    if isinstance(seed, np.random.SeedSequence):
        return is_any_seed(seed.entropy)
    if isinstance(seed, list | tuple | np.ndarray):
        return any(map(is_any_seed, seed))
    if isinstance(seed, WideDraw):
        return True
    return seed is None or (isinstance(seed, int | np.integer) and abs(int(seed) - ANY_SEED) <= _SEED_REACH)


def _filled(draw: Callable[..., Any], size: Any, *parameters: Any, dtype: Any = object) -> Any:
    """A draw for each element of an array, as numpy broadcasts it; or just one."""
    if size is None and not any(map(np.ndim, parameters)):
        return draw(*parameters)
    shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size
    drawn = np.empty(shape, dtype)
    columns = [np.broadcast_to(parameter, drawn.shape) for parameter in parameters]
    for index in np.ndindex(drawn.shape):
        drawn[index] = draw(*(column[index].item() for column in columns))
    return drawn


def _uniform(low: float = 0.0, high: float = 1.0) -> Any:
    return Draw(Interval(uniform_cdf, 0.0, 1.0)) * (high - low) + low


def _normal(mean: float = 0.0, deviation: float = 1.0) -> Any:
    return Draw(Interval(normal_cdf, *NORMAL_RANGE)) * deviation + mean


def _exponential(scale: float) -> Any:
    return Draw(Interval(exponential_cdf, *EXPONENTIAL_RANGE)) * scale


def _whole(low: int, high: int) -> Any:
    if high <= low:
        raise ValueError("low >= high")
    if int(high) - int(low) > MOST_PATHS:
        return WideDraw(_uniform(int(low), int(high)))
    return int(low) + present_run().choose(int(high) - int(low))


def _binomial(trials: int, chance: float) -> int:
    if trials > _MOST_TRIALS:
        raise CannotEnumerate(f"draws from a binomial distribution of more than {_MOST_TRIALS:,} trials")
    return present_run().choose_among(
        [math.comb(trials, k) * chance**k * (1 - chance) ** (trials - k) for k in range(trials + 1)]
    )


def _counted(log_chance: Callable[[int], float]) -> int:
    """A whole number from 0 up, without its negligible tail."""
    chances, total = list[float](), 0.0
    while total < 1 - NEGLIGIBLE:
        if len(chances) > _MOST_COUNTS:
            raise CannotEnumerate(f"draws a count that has more than {_MOST_COUNTS:,} likely values")
        chances.append(math.exp(log_chance(len(chances))))
        total += chances[-1]
    return present_run().choose_among(chances)


def _poisson(mean: float) -> int:
    return _counted(lambda k: k * math.log(mean) - mean - math.lgamma(k + 1)) if mean else 0


def _geometric(chance: float) -> int:
    return 1 + _counted(lambda k: k * math.log1p(-chance) + math.log(chance)) if chance < 1 else 1


def _without_replacement(count: int, wanted: int, weights: list[float] | None = None) -> list[int]:
    if wanted > count:
        raise ValueError("Cannot take a larger sample than population when replace is False")
    left = list(range(count))
    if weights is None:
        return [left.pop(present_run().choose(len(left))) for _ in range(wanted)]
    return [left.pop(present_run().choose_among([weights[index] for index in left])) for _ in range(wanted)]


class _NumpyDraws:
    """numpy's methods, under its own names and arguments."""

    def random(self, size: Any = None, dtype: Any = None) -> Any:
        return _filled(_uniform, size)

    random_sample = random

    def rand(self, *shape: int) -> Any:
        return _filled(_uniform, shape or None)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return _filled(_uniform, size, low, high)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _filled(_normal, size, loc, scale)

    def standard_normal(self, size: Any = None, dtype: Any = None) -> Any:
        return _filled(_normal, size)

    def randn(self, *shape: int) -> Any:
        return _filled(_normal, shape or None)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return _filled(_exponential, size, scale)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        low, high = (0, low) if high is None else (low, high)
        drawn = _filled(_whole, size, low, np.add(high, 1) if endpoint else high, dtype=dtype)
        if isinstance(drawn, np.ndarray | WideDraw):
            return drawn
        return dtype(drawn) if callable(dtype) else np.dtype(dtype).type(drawn)

    def randint(self, low: Any, high: Any = None, size: Any = None, dtype: Any = int) -> Any:
        return _NumpyDraws.integers(self, low, high, size, dtype)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return _filled(_binomial, size, n, p, dtype=np.int64)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return _filled(_poisson, size, lam, dtype=np.int64)

    def geometric(self, p: Any, size: Any = None) -> Any:
        return _filled(_geometric, size, p, dtype=np.int64)

    def multinomial(self, n: int, pvals: Any, size: Any = None) -> Any:
        counts = np.zeros((*np.empty(() if size is None else size).shape, len(pvals)), np.int64)
        for row in counts.reshape(-1, len(pvals)):
            for _ in range(n):
                row[present_run().choose_among(list(map(float, pvals)))] += 1
        return counts

    def choice(
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, axis: int = 0, shuffle: bool = True
    ) -> Any:
        items = np.asarray(a)
        count = items.shape[axis] if items.ndim else int(items)
        weights = None if p is None else list(map(float, p))
        if count < 1 or (weights and (len(weights) != count or min(weights) < 0 or abs(sum(weights) - 1) > 1e-6)):
            raise ValueError("a must not be empty, and p must be a distribution over it")
        if replace or size is None:
            chosen = _filled(
                lambda: present_run().choose_among(weights) if weights else present_run().choose(count),
                size,
                dtype=np.int64,
            )
        else:
            chosen = np.reshape(np.array(_without_replacement(count, int(np.prod(size)), weights), np.int64), size)
        return items.take(chosen, axis) if items.ndim else chosen

    def permutation(self, x: Any, axis: int = 0) -> Any:
        items = np.array(x) if np.ndim(x) else np.arange(x)
        return items.take(_without_replacement(items.shape[axis], items.shape[axis]), axis)

    def shuffle(self, x: Any, axis: int = 0) -> None:
        if isinstance(x, np.ndarray):
            x[...] = _NumpyDraws.permutation(self, x, axis)
        else:
            x[:] = [x[index] for index in _without_replacement(len(x), len(x))]


class _PythonDraws:
    """The rest of `random.Random` is written in terms of these."""

    def random(self) -> Any:
        return _uniform()

    def _randbelow(self, n: int) -> int:
        return _whole(0, n)

    def getrandbits(self, k: int) -> int:
        return _whole(0, 2**k)

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> Any:
        return _normal(mu, sigma)

    normalvariate = gauss

    def expovariate(self, lambd: float = 1.0) -> Any:
        return _exponential(1 / lambd)


def _method(real: Callable, branching: Callable | None, name: str) -> Callable:
    @wraps(real)
    def method(self: Any, *arguments: Any, **options: Any) -> Any:
        if Run.current is None or id(self) in Run.current.seeded:
            return real(self, *arguments, **options)
        if branching is None:
            raise CannotEnumerate(f"calls its generator's {name}, whose outcomes cannot be listed")
        return branching(self, *arguments, **options)

    return method


class StandIn:
    """A subclass gets a branching method in place of each of `real`'s that draws."""

    _real: ClassVar[type]

    def __init_subclass__(cls, draws: type, refused: bool) -> None:
        cls._real = cls.__bases__[-1]
        public = [name for name in dir(cls._real) if refused and not name.startswith("_")]
        for name in {*public, *(name for name in vars(draws) if not name.startswith("__"))} - {"seed", *vars(cls)}:
            if callable(real := getattr(cls._real, name, None)):
                setattr(cls, name, _method(real, vars(draws).get(name), name))

    def seed(self, seed: Any = None, *arguments: Any, **options: Any) -> None:
        """With a fixed seed, it draws as the real one would, for the rest of the episode."""
        if Run.current is not None and is_any_seed(seed):
            Run.current.seeded.pop(id(self), None)
            return
        if Run.current is not None:
            Run.current.seeded[id(self)] = self
        self._real.seed(self, seed, *arguments, **options)  # type: ignore[attr-defined]


class Generator(StandIn, np.random.Generator, draws=_NumpyDraws, refused=True):
    def spawn(self, n_children: int) -> list[Any]:
        return [self] * n_children


class RandomState(StandIn, np.random.RandomState, draws=_NumpyDraws, refused=True):
    pass


class Random(StandIn, random.Random, draws=_PythonDraws, refused=False):  # type: ignore[misc]
    pass
