"""Lazy continuous draws: one is known only to lie in an interval, which splits whenever it is compared or rounded."""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ...tracing.enumeration import CannotEnumerate
from .enumerator import Run

_COMPARISONS: dict[Any, Callable] = {
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
}
_MOST_WHOLE_NUMBERS = 2**16
# Outside this range, the standard normal and exponential distributions have less than 1e-17.
NORMAL_RANGE, EXPONENTIAL_RANGE = (-8.5, 8.5), (0.0, 40.0)


def uniform_cdf(x: float) -> float:
    return x


def normal_cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2


def exponential_cdf(x: float) -> float:
    return -math.expm1(-x)


class Interval:
    """Where a standard variate may still lie, in the run that drew it."""

    def __init__(self, cdf: Callable[[float], float], low: float, high: float) -> None:
        self._cdf, self.low, self.high, self._run = cdf, low, high, Run.current

    def split(self, cuts: Sequence[float]) -> float:
        """Pick a side of each cut, and return a point that lies on those sides."""
        if self._run is not Run.current or self._run is None:
            kept_for_later()
        ends = [self.low, *sorted({cut for cut in cuts if self.low < cut < self.high}), self.high]
        if len(ends) > 2:
            piece = self._run.choose_among([after - before for before, after in pairwise(map(self._cdf, ends))])
            self.low, self.high = ends[piece : piece + 2]
        return (self.low + self.high) / 2


def kept_for_later() -> NoReturn:
    raise CannotEnumerate("keeps or shows a continuous draw")


def _used_whole(*_: object) -> NoReturn:
    raise CannotEnumerate("computes with a continuous draw, and does not only compare or round it")


def _number(other: object) -> float:
    return float(other) if isinstance(other, Real | np.bool_) and not isinstance(other, Draw) else _used_whole()


class Draw:
    """`offset + scale * x`, for an x in an interval."""

    __slots__ = ("_interval", "_offset", "_scale")

    def __init__(self, interval: Interval, offset: float = 0.0, scale: float = 1.0) -> None:
        self._interval, self._offset, self._scale = interval, offset, scale

    def _settled(self, cuts: Sequence[float]) -> float:
        """A number that compares with each cut as the draw does."""
        return self._offset + self._scale * self._interval.split([(cut - self._offset) / self._scale for cut in cuts])

    def _compared(self, compare: Callable, other: Any) -> Any:
        if isinstance(other, Draw) and other._interval is self._interval:
            return compare(Draw(self._interval) * (self._scale - other._scale) + self._offset, other._offset)
        cuts = [_number(cut) for cut in other.ravel().tolist()] if isinstance(other, np.ndarray) else [_number(other)]
        return compare(self._settled(cuts), other)

    def __lt__(self, other: Any) -> Any:
        return self._compared(operator.lt, other)

    def __le__(self, other: Any) -> Any:
        return self._compared(operator.le, other)

    def __gt__(self, other: Any) -> Any:
        return self._compared(operator.gt, other)

    def __ge__(self, other: Any) -> Any:
        return self._compared(operator.ge, other)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return np.array(self, object) + other
        return Draw(self._interval, self._offset + _number(other), self._scale)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return np.array(self, object) * other
        factor = _number(other)
        return Draw(self._interval, self._offset * factor, self._scale * factor) if factor else 0.0

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -1 * other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / _number(other))

    def __abs__(self) -> Any:
        return -self if self < 0 else self

    def __floor__(self) -> int:
        low, high = sorted(self._offset + self._scale * end for end in (self._interval.low, self._interval.high))
        if high - low > _MOST_WHOLE_NUMBERS:
            _used_whole()
        return math.floor(self._settled(range(math.ceil(low), math.floor(high) + 1)))

    def __ceil__(self) -> int:
        return math.floor(self) + 1

    def __int__(self) -> int:
        return math.ceil(self) if self < 0 else math.floor(self)

    __trunc__ = __int__

    def __floordiv__(self, other: Any) -> float:
        return float(math.floor(self / other))

    def __round__(self, digits: int | None = None) -> float:
        whole = math.floor(self * 10 ** (digits or 0) + 0.5)
        return whole if digits is None else whole / 10**digits

    def rint(self) -> float:
        """numpy rounds an object by this method."""
        return float(round(self))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in _COMPARISONS and method == "__call__" and not options:
            left, right = inputs
            if left is self:
                return self._compared(_COMPARISONS[ufunc], np.asarray(right))
            return self._compared(lambda own, other: _COMPARISONS[ufunc](other, own), np.asarray(left))
        return getattr(ufunc, method)(*(np.array(one, object) for one in inputs), **options)

    def __format__(self, _: str) -> str:
        return "<a continuous draw>"

    __float__ = __pow__ = __rpow__ = __rtruediv__ = __mod__ = __rmod__ = __rfloordiv__ = _used_whole


Real.register(Draw)


def _used_wide(*_: object) -> NoReturn:
    raise CannotEnumerate("draws from a huge range of integers, and does not only compare the draw or seed with it")


class WideDraw:
    """One of too many integers to branch on: the floor of a continuous draw. It may be compared, or be a seed."""

    __slots__ = ("_draw",)

    def __init__(self, draw: Draw) -> None:
        self._draw = draw

    def __lt__(self, other: Any) -> bool:
        return self._draw < math.ceil(other)

    def __le__(self, other: Any) -> bool:
        return self._draw < math.floor(other) + 1

    def __gt__(self, other: Any) -> bool:
        return not self <= other

    def __ge__(self, other: Any) -> bool:
        return not self < other

    def __eq__(self, other: Any) -> bool:
        return other is not None and self >= other and self <= other

    def __bool__(self) -> bool:
        return self != 0

    def __add__(self, other: Any) -> "WideDraw":
        return WideDraw(self._draw + other) if type(other) is int else _used_wide()

    __radd__ = __add__
    __getattr__ = __hash__ = __index__ = __int__ = __float__ = __repr__ = __format__ = __array__ = _used_wide


for _name in ("sub", "mul", "truediv", "floordiv", "mod", "pow", "divmod", "and", "or", "xor", "lshift", "rshift"):
    for _side in ("", "r"):
        setattr(WideDraw, f"__{_side}{_name}__", _used_wide)
for _name in ("neg", "abs", "round", "invert"):
    setattr(WideDraw, f"__{_name}__", _used_wide)
