"""Concolic values (Sen, Marinov and Agha's CUTE, 2005), which tell when a step reads an attribute that was set aside.

One computes as its concrete value does. Its symbolic part is only its slope in each attribute that it came from. So
`total + r - total` is plain again, and `clock >= 100` says for how many more steps its answer stands. A decision
diagram, as for Pyro's inputs, would not do: a clock or a total has no finite list of values.
"""

import copy
import math
import operator
from collections import deque
from collections.abc import Callable, Container, Hashable
from typing import Any, ClassVar

import numpy as np

# The source of every clock: the number of steps taken.
TIME = "time"
NUMBERS = frozenset(
    {int, float, *(kind for kind in np.sctypeDict.values() if issubclass(kind, np.integer | np.floating))}
)
TRANSCRIPTS = (list, deque, str)
Slopes = dict[Hashable, float]
# These methods of a container tell nothing about it but through their results, which are watched in turn.
_QUIET_METHODS = frozenset({"append", "extend", "add", "update", "clear", "discard", "get", "setdefault", "copy"})


class Reads:
    """What the runs of one step read.

    They would go the same way for `lasts` more steps of the clocks. `shifts` has each other source that was read, with
    the changes in it at which some comparison would turn. A value has `escaped` if it was used in any other way.
    `suggestions` has values with which a container would have compared otherwise. Of a transcript, only the last
    `tails[source]` items may have been read, or its length, which puts it among the `counted`. The ends
    of those that are `kept` are state.
    """

    current: ClassVar["Reads"]

    def __init__(self, kept: Container[Hashable] = ()) -> None:
        self.kept = kept
        self.lasts, self.escaped = math.inf, False
        self.shifts: dict[Hashable, set[float]] = {}
        self.suggestions: dict[Hashable, list[Any]] = {}
        self.tails: dict[Hashable, int] = {}
        self.counted: set[Hashable] = set()

    def escape(self, slopes: Slopes) -> None:
        self.escaped = True
        for source in slopes:
            if source == TIME:
                self.lasts = 0
            else:
                self.shifts.setdefault(source, set())

    def compared(self, difference: float, slopes: Slopes) -> None:
        for source, slope in slopes.items():
            turn = -difference / slope
            if source != TIME:
                # Where the slope is not known, as for an entry of a table, it is guessed to be 1.
                turn = -difference if math.isnan(slope) else turn
                self.shifts.setdefault(source, set()).update([turn] if math.isfinite(turn) else [])
            elif math.isinf(difference):
                continue
            elif math.isnan(turn):
                self.lasts = 0
            elif turn > -1:
                # It stops short of the turn, so that rounding cannot matter.
                self.lasts = min(self.lasts, max(math.floor(turn) - 1, 0))


Reads.current = Reads()


def plain(thing: Any) -> Any:
    return thing.concrete_value if type(thing) is Concolic else thing


def escaped(thing: Any) -> Any:
    if type(thing) is not Concolic:
        return thing
    Reads.current.escape(thing.slopes)
    return thing.concrete_value


def _slopes(thing: Any) -> Slopes:
    return thing.slopes if type(thing) is Concolic else {}


def _combined(left: Any, left_factor: float, right: Any, right_factor: float) -> Slopes:
    slopes = {source: left_factor * slope for source, slope in _slopes(left).items()}
    for source, slope in _slopes(right).items():
        slopes[source] = slopes.get(source, 0) + right_factor * slope
    return {source: slope for source, slope in slopes.items() if slope != 0}


def _derived(value: Any, left: Any, right: Any = None) -> Any:
    """A value that depends on these in some unknown way."""
    return Concolic(value, _combined(left, math.nan, right, math.nan))


def _arithmetic(op: Callable, left: Any, right: Any) -> Any:
    x, y = plain(left), plain(right)
    if op in (operator.add, operator.iadd, operator.sub) and type(x) in NUMBERS and type(y) in NUMBERS:
        slopes = _combined(left, 1, right, -1 if op is operator.sub else 1)
    elif op in (operator.mul, operator.truediv) and type(x) in NUMBERS and type(right) in NUMBERS and y:
        slopes = _combined(left, op(1, y), None, 0)
    elif op is operator.mul and type(left) in NUMBERS and type(y) in NUMBERS:
        slopes = _combined(None, 0, right, x)
    elif op in (operator.add, operator.iadd) and isinstance(x, TRANSCRIPTS) and type(right) is not Concolic:
        slopes = _slopes(left)
    else:
        return _derived(op(x, y), left, right)
    return Concolic(op(x, y), slopes) if slopes else op(x, y)


def _comparison(op: Callable, left: Any, right: Any) -> Any:
    x, y = plain(left), plain(right)
    if type(x) in NUMBERS and type(y) in NUMBERS:
        Reads.current.compared(float(x) - float(y), _combined(left, 1, right, -1))
        return op(x, y)
    if op in (operator.eq, operator.ne) and (x is None or y is None):
        return op(x, y)
    for source in _slopes(left):
        Reads.current.suggestions.setdefault(source, []).append(y)
    return op(escaped(left), escaped(right))


def _items_from_the_end(key: Any) -> int | None:
    """How far back an index or a slice reaches, if it counts from the end."""
    if isinstance(key, slice):
        is_backward = isinstance(key.start, int) and key.start < 0 and (key.stop is None or key.stop < 0)
        return -key.start if is_backward and key.step is None else None
    return -key if type(key) is int and key < 0 else None


class Concolic:
    __slots__ = ("concrete_value", "slopes")

    def __init__(self, value: Any, slopes: Slopes) -> None:
        self.concrete_value, self.slopes = value, slopes

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.concrete_value)

    def __bool__(self) -> bool:
        if self._is_transcript():
            return bool(self._tail(1))
        is_number = type(self.concrete_value) in NUMBERS
        return bool(_comparison(operator.ne, self, 0) if is_number else escaped(self))

    def _is_transcript(self) -> bool:
        """Whether it is one that was set aside, with perhaps something added at its end."""
        return isinstance(self.concrete_value, TRANSCRIPTS) and list(self.slopes.values()) == [1]

    def _tail(self, items: int) -> Any:
        (source,), tails = self.slopes, Reads.current.tails
        tails[source] = max(tails.get(source, 0), items)
        return self.concrete_value

    def __len__(self) -> int:
        if not self._is_transcript():
            return len(escaped(self))
        Reads.current.counted.update(self.slopes)
        return len(self.concrete_value)

    def __contains__(self, item: Any) -> bool:
        for source in self.slopes:
            Reads.current.suggestions.setdefault(source, []).append(
                plain(item) if isinstance(self, str) else [plain(item)]
            )
        return escaped(item) in escaped(self)

    def __neg__(self) -> Any:
        return _arithmetic(operator.mul, self, -1)

    def __abs__(self) -> Any:
        return _derived(abs(self.concrete_value), self)

    def __round__(self, *digits: Any) -> Any:
        return _derived(round(self.concrete_value, *digits), self)

    def __iadd__(self, other: Any) -> Any:
        return _arithmetic(operator.iadd, self, other)

    def __getitem__(self, key: Any) -> Any:
        if self._is_transcript() and (items := _items_from_the_end(key)):
            return self._tail(items)[key]
        return _derived(self.concrete_value[plain(key)], self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self.concrete_value[self._stored(key)] = self._stored(value)

    def _stored(self, thing: Any) -> Any:
        """What goes into a transcript whose end is state has been read."""
        return escaped(thing) if any(source in Reads.current.kept for source in self.slopes) else plain(thing)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name not in _QUIET_METHODS:
            return getattr(escaped(self), name)
        method = getattr(self.concrete_value, name)

        def call(*arguments: Any, **options: Any) -> Any:
            result = method(*map(self._stored, arguments), **options)
            if result is None and name in ("get", "setdefault"):
                escaped(self)  # `is None` cannot be watched
            return None if result is None else _derived(result, self, *arguments[:1])

        return call

    def __copy__(self) -> Any:
        return Concolic(copy.copy(self.concrete_value), self.slopes)

    def __deepcopy__(self, memo: dict) -> Any:
        return Concolic(copy.deepcopy(self.concrete_value, memo), self.slopes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(escaped(self), dtype, copy=copy or None)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in _UFUNCS and method == "__call__" and not options:
            apply, op = _UFUNCS[ufunc]
            # numpy hands over its own scalars as arrays of no dimension.
            scalars = [one[()] if type(one) is np.ndarray and not one.ndim else one for one in inputs]
            if all(type(plain(one)) in NUMBERS for one in scalars):
                return apply(op, *scalars)
        if "out" in options:
            options["out"] = tuple(map(escaped, options["out"]))
        return getattr(ufunc, method)(*map(escaped, inputs), **options)


_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor", "lshift", "rshift")
_ORDERS = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
_UFUNCS: dict[Any, tuple[Callable, Callable]] = {
    np.add: (_arithmetic, operator.add),
    np.subtract: (_arithmetic, operator.sub),
    np.multiply: (_arithmetic, operator.mul),
    **{ufunc: (_comparison, getattr(operator, name)) for name, ufunc in _ORDERS.items()},
}
# Python insists on plain results from these.
_CONVERSIONS: dict[str, Callable] = {
    **{f.__name__: f for f in (int, float, hash, str, repr, format, iter, reversed, divmod, math.floor, math.ceil)},
    **{f.__name__: f for f in (math.trunc, operator.index, operator.delitem, operator.invert)},
}


def _define_operators() -> None:
    def forward(apply: Callable, op: Callable) -> Callable:
        return lambda self, other: apply(op, self, other)

    def reflected(op: Callable) -> Callable:
        return lambda self, other: _arithmetic(op, other, self)

    def converting(convert: Callable) -> Callable:
        return lambda self, *more: convert(escaped(self), *map(escaped, more))

    for name in _ARITHMETIC:
        op = getattr(operator, f"__{name}__")
        setattr(Concolic, f"__{name}__", forward(_arithmetic, op))
        setattr(Concolic, f"__r{name}__", reflected(op))
    for name in _ORDERS:
        setattr(Concolic, f"__{name}__", forward(_comparison, getattr(operator, name)))
    for name, convert in _CONVERSIONS.items():
        setattr(Concolic, f"__{name}__", converting(convert))


_define_operators()
