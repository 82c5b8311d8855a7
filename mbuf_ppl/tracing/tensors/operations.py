"""Torch's operations on tensors of diagrams. An element of a result depends only on the elements that go into it.

Torch itself computes each case of an element, and moves elements about. Only sums are ours. For any other call the
paths part, and torch gets ordinary tensors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..diagrams import Diagram, apply, leaves
from ..enumeration import CannotEnumerate
from . import kinds
from .nesting import filled_in, flattened, found_in, replaced
from .shadow_memory import ShadowMemory, address, cast
from .sums import Sums

_Handler = Callable[[Callable, tuple, dict], Any]
# An argument of another type might be changed by a call, or might keep what it is given.
_PLAIN = Tensor | int | float | str | None | EllipsisType | range | np.generic
_PLAIN |= torch.dtype | torch.device | torch.memory_format | torch.layout


@dataclass(frozen=True, eq=False)
class _Held:
    """Anything as the leaf of a diagram."""

    value: Any


class _Pick(NamedTuple):
    """`copy` is `data[index]` for a symbolic index, where torch would have given a view."""

    copy: Tensor
    data: Tensor
    place: Any


class Operations(TorchFunctionMode):
    """While this mode is on, every call into torch comes here first."""

    def __init__(self, shadow: ShadowMemory) -> None:
        super().__init__()
        self.shadow, self.path = shadow, shadow.path
        self._sums = Sums(shadow)
        self._picks: dict[int, _Pick] = {}
        self._rounded: dict[int, Tensor] = {}
        # What was picked from although numpy can write to it, with its numbers then.
        self._shared: dict[int, tuple[Tensor, Tensor]] = {}

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        if not all(torch.equal(now, before) for now, before in self._shared.values()):
            raise CannotEnumerate("changes an array that a tensor was picked from")

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in kinds.VIEWS_ALIKE or (name in kinds.BLIND and len(args) == 1 and not kwargs):
            return func(*args, **kwargs or {})
        with self.path.noting_failure():
            if name in kinds.BLIND:
                # Only its first argument goes unread.
                self._concretely(lambda *_: None, (args[1:], kwargs), {})
                return func(*args, **kwargs or {})
            self._sums.has_rounded = False
            result = self._call(func, args, kwargs or {})
            if self._rounded or self._sums.has_rounded:
                self._follow_rounding(name, (args, kwargs), result)
            return result

    def _follow_rounding(self, name: str, call: tuple, result: Any) -> None:
        """A difference in the last bit does no harm, until something jumps at it."""
        operands = found_in(call, Tensor)
        if not self._sums.has_rounded and not any(address(tensor) in self._rounded for tensor in operands):
            return
        made = flattened(operands[0] if name == "__setitem__" else result)
        if kinds.jumps(name) or not all(isinstance(part, Tensor) and part.is_floating_point() for part in made):
            self.path.doubt = "it tests a sum of fractions, which torch may round otherwise"
        self._rounded |= {address(tensor): tensor for tensor in found_in(made, Tensor)}

    def _call(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        name = getattr(func, "__name__", "")
        symbolic = [tensor for tensor in found_in((args, kwargs), Tensor) if self.shadow.is_symbolic(tensor)]
        result = (self._handler(name, symbolic, args, kwargs) if symbolic else self._concretely)(func, args, kwargs)
        is_in_place = kinds.changes_in_place(name) or kwargs.get("inplace")
        for tensor in found_in([(args or [*kwargs.values()])[:1] if is_in_place else (), kwargs.get("out")], Tensor):
            self._after_changing(tensor)
        if name in kinds.SHARES:
            self._outdate_picks(args[0])
            if address(args[0]) in self._picks:
                self.shadow.stale.add(address(self._picks[address(args[0])].data))
        return result

    def _handler(self, name: str, symbolic: list[Tensor], args: tuple, kwargs: dict) -> _Handler:
        plain = _PLAIN | np.ndarray if name in ("__getitem__", "__setitem__") else _PLAIN
        is_plain = all(isinstance(part, plain) for part in flattened((args, kwargs)))
        if not is_plain or name in kinds.EXPORTS or kwargs.get("out") is not None or kwargs.get("inplace"):
            return self._concretely
        if not args:
            return self._concretely if kinds.changes_in_place(name) else self._jointly
        if kinds.changes_in_place(name):
            return self._in_place
        if name == "__bool__" and args[0].numel() == 1:
            return lambda *_: bool(self.path.settle(apply(bool, *self.shadow.read(args[0]))))
        if name == "__getitem__" and self._is_lookup(args[1]):
            return self._look_up
        if name == "gather" and len(args) == 3:
            return self._gather
        is_linear = name in kinds.MULTILINEAR or (name in kinds.LINEAR and symbolic[0] is args[0])
        # Booleans do not add as numbers do, and a mean of integers is rounded.
        is_exact = symbolic[0].is_floating_point() or (
            name not in kinds.ROUNDS_INTEGERS and symbolic[0].dtype != torch.bool
        )
        if len(symbolic) == 1 and is_linear and (is_exact or name in kinds.PLACES):
            return partial(self._sums.linear, symbolic[0])
        if name in kinds.MOVES:
            return self._move
        if name in kinds.CASTS or name in kinds.LITERALS:
            return self._convert
        if name in kinds.PRODUCTS and len(args) >= 2:
            return self._sums.product
        if name in ("max", "min", "where"):
            if len(found_in((args, kwargs), Tensor)) > 1 or len(args) == 3:
                return self._pointwise if name == "where" or len(args) == 2 else self._jointly
            if name == "where":
                return self._jointly
            return self._reduce if len(args) == 1 and not kwargs else self._extreme
        if name in kinds.FOLDS or name in kinds.ALONG_A_DIMENSION:
            return self._reduce
        if name == "one_hot" and args[0].dim() and kwargs.get("num_classes", [*args, -1][1]) > 0:
            return self._one_by_one
        return self._pointwise if kinds.is_pointwise(name) else self._jointly

    def _concretely(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        for tensor in found_in((args, kwargs), Tensor):
            self.shadow.concretise(tensor)
        return func(*args, **kwargs)

    def _for_each_case(self, holder: Any, function: Callable[[Any], Any]) -> Diagram:
        """A diagram of `function(holder)`, with concrete tensors in the places of the symbolic ones."""
        tensors = found_in(holder, Tensor)
        symbolic = [tensor for tensor in tensors if self.shadow.is_symbolic(tensor)]

        def case(*numbers: Any) -> Any:
            concrete, start = {}, 0
            for tensor in symbolic:
                part = numbers[start : start + tensor.numel()]
                concrete[id(tensor)] = self.shadow.tensor(part, tensor.shape, tensor.dtype)
                start += tensor.numel()
            result = function(filled_in(holder, Tensor, [concrete.get(id(t), t) for t in tensors]))
            return result if isinstance(result, bool) else _Held(result)

        return self.path.compute(case, *[element for tensor in symbolic for element in self.shadow.read(tensor)])

    def _combined(self, results: Diagram) -> Tensor | None:
        """One tensor for a diagram of tensors, if all have the same shape and type."""
        options = leaves(results)
        if not all(isinstance(option.value, Tensor) for option in options):
            return None
        if len({(option.value.shape, option.value.dtype) for option in options}) > 1:
            return None
        elements = {option: self.shadow.read(option.value) for option in options}
        first = options[0].value
        merged = [apply(lambda option, i=i: elements[option][i], results) for i in range(first.numel())]  # type: ignore[misc]
        return self.shadow.tensor(merged, first.shape, first.dtype)

    def _jointly(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        """For an operation that we know nothing about: one call for each joint value of its arguments."""

        def unless_a_view(call: tuple) -> Any:
            result = func(*call[0], **call[1])
            return None if _is_view(result, call) else result

        results = self._for_each_case((args, kwargs), unless_a_view)
        if all(isinstance(option, bool) for option in leaves(results)):
            return self.path.settle(results)
        combined = self._combined(results)
        return self._concretely(func, args, kwargs) if combined is None else combined

    def _pointwise(self, func: Callable, args: tuple, kwargs: dict) -> Tensor:
        tensors = found_in((args, kwargs), Tensor)
        shape = torch.broadcast_tensors(*tensors)[0].shape
        signature = [
            (part.dtype, bool(part.dim())) if isinstance(part, Tensor) else (type(part), part)
            for part in flattened((args, kwargs))
        ]
        results = _cases_of(func, (*signature, *kwargs, torch.get_default_dtype()))

        def element(*numbers: Any) -> Any:
            if numbers not in results:
                # A tensor with no dimension counts for less when torch picks the result's type.
                scalars = [
                    torch.tensor([n] if t.dim() else n, dtype=t.dtype) for n, t in zip(numbers, tensors, strict=True)
                ]
                call = filled_in((args, kwargs), Tensor, scalars)
                results[numbers] = func(*call[0], **call[1])
            return results[numbers].item()

        columns = [self.shadow.read(tensor.expand(shape)) for tensor in tensors]
        elements = [self.path.compute(element, *operands) for operands in zip(*columns, strict=True)]
        if not elements:
            return func(*args, **kwargs)
        return self.shadow.tensor(elements, shape, next(iter(results.values())).dtype)

    def _numbered(self, data: Any) -> tuple[Any, list[Diagram]]:
        """`data` with a number for each element of each tensor, and the elements that the numbers stand for."""
        elements: list[Diagram] = []

        def numbers(tensor: Tensor) -> Tensor:
            start = len(elements)
            elements.extend(self.shadow.read(tensor))
            return torch.arange(start, len(elements)).reshape(tensor.shape)

        return replaced(data, Tensor, numbers), elements

    def _move(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        data, options = args[0], (args[1:], kwargs)
        if any(self.shadow.is_symbolic(tensor) for tensor in found_in(options, Tensor)):
            return self._move_by_case(func, data, options)
        if found_in(options, torch.dtype):
            return self._concretely(func, args, kwargs)
        result = func(*args, **kwargs)
        if _is_view(result, data):
            return result
        numbered, elements = self._numbered(data)
        moved = found_in(func(numbered, *args[1:], **kwargs), Tensor)
        for tensor, numbers in zip(found_in(result, Tensor), moved, strict=True):
            self.shadow.write(tensor, cast([elements[number] for number in numbers.flatten().tolist()], tensor.dtype))
        return result

    def _move_by_case(self, func: Callable, data: Any, options: tuple) -> Any:
        results = self._for_each_case(options, lambda given: self._call(func, (data, *given[0]), given[1]))
        is_view = any(_is_view(option.value, data) for option in leaves(results))
        combined = None if is_view and func.__name__ != "__getitem__" else self._combined(results)
        if combined is None:
            return self.path.settle(results).value
        if is_view:
            # The index may be changed in place before the copy is.
            place = replaced(options[0][0], Tensor, lambda index: self._call(Tensor.clone, (index,), {}))
            self._picks[address(combined)] = _Pick(combined, data, place)
            if not data.untyped_storage().resizable():
                self._shared.setdefault(address(data), (data, data.clone()))
        return combined

    def _after_changing(self, tensor: Tensor, source: _Pick | None = None) -> None:
        """A pick hands its change on to what it was picked from. Other picks are out of date."""
        self._outdate_picks(tensor, source)
        if own := self._picks.get(address(tensor)):
            self._assign(own.data, own.place, own.copy)
            self._after_changing(own.data, own)

    def _outdate_picks(self, tensor: Tensor, spared: _Pick | None = None) -> None:
        changed = {address(tensor)}
        for storage, pick in self._picks.items():
            if address(pick.data) in changed and pick is not spared:
                changed.add(storage)
                self.shadow.stale.add(storage)

    def _is_lookup(self, index: Any) -> bool:
        """Whether an index holds only whole numbers, with a whole array of them symbolic."""
        parts = index if isinstance(index, tuple) else (index,)
        if not all(type(part) is int or (isinstance(part, Tensor) and part.dtype == torch.int64) for part in parts):
            return False
        return any(isinstance(part, Tensor) and part.numel() > 1 and self.shadow.is_symbolic(part) for part in parts)

    def _look_up(self, func: Callable, args: tuple, _: dict) -> Tensor:
        table, index = args
        parts = torch.broadcast_tensors(*map(torch.as_tensor, index if isinstance(index, tuple) else (index,)))
        shape = parts[0].shape
        rows = [self._call(func, (table, tuple(part[place] for part in parts)), {}) for place in np.ndindex(*shape)]
        return self._stacked(rows, shape)

    def _gather(self, _: Callable, args: tuple, __: dict) -> Tensor:
        table, dimension, index = args
        places = list(torch.meshgrid(*map(torch.arange, index.shape), indexing="ij"))
        places[dimension] = index
        return self._look_up(Tensor.__getitem__, (table, tuple(places)), {})

    def _extreme(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        """`max` or `min` along a dimension, which gives the values and their places."""
        parts = [self._reduce(getattr(torch, prefix + func.__name__), args, kwargs) for prefix in ("a", "arg")]
        return type(func(*args, **kwargs))(parts)

    def _one_by_one(self, func: Callable, args: tuple, kwargs: dict) -> Tensor:
        rows = [self._call(func, (args[0][place], *args[1:]), kwargs) for place in np.ndindex(*args[0].shape)]
        return self._stacked(rows, args[0].shape)

    def _stacked(self, rows: Sequence[Tensor], shape: torch.Size) -> Tensor:
        elements = [element for row in rows for element in self.shadow.read(row)]
        return self.shadow.tensor(elements, shape + rows[0].shape, rows[0].dtype)

    def _convert(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        result = func(*args, **kwargs)
        if not isinstance(result, Tensor) or _is_view(result, args[0]):
            return result
        elements = [element for part in flattened(args[0]) for element in self._elements(part)]
        return self.shadow.write(result, cast(elements, result.dtype))

    def _elements(self, data: Any) -> list[Diagram]:
        return self.shadow.read(data) if isinstance(data, Tensor) else np.ravel(data).tolist()

    def _reduce(self, func: Callable, args: tuple, kwargs: dict) -> Tensor:
        data, name = args[0], func.__name__
        dimensions = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("axis"))
        is_whole = dimensions is None and name in (*kinds.FOLDS, "argmax", "argmin")
        is_cast_first = bool(found_in((args, kwargs), torch.dtype))
        if not data.dim() or is_cast_first or not (is_whole or found_in(dimensions, int)):
            return self._jointly(func, args, kwargs)
        result = func(*args, **kwargs)
        reduced = list(range(data.dim())) if is_whole else found_in(dimensions, int)
        last = list(range(-len(reduced), 0))
        moved = data.movedim(reduced, last)
        elements, width = self.shadow.read(moved), moved.shape[last[0] :].numel()
        lanes = [elements[start : start + width] for start in range(0, len(elements), width)]
        if name in kinds.FOLDS:
            return self._sums.folded(name, lanes, result)
        rows = [self._jointly(getattr(torch, name), (self.shadow.tensor(x, [width], data.dtype), 0), {}) for x in lanes]
        self._sums.has_rounded |= result.is_floating_point() and len(lanes) > 1
        found = cast([element for row in rows for element in self.shadow.read(row)], result.dtype)
        self.shadow.write(result.movedim(reduced, last) if rows[0].dim() else result, found)
        return result

    def _in_place(self, func: Callable, args: tuple, kwargs: dict) -> Tensor | None:
        target, name = args[0], func.__name__
        if name == "__setitem__":
            self._assign(*args)
            return None
        if name in ("fill_", "copy_", "zero_") and not kwargs:
            self._assign(target, ..., 0 if name == "zero_" else args[1])
            return target
        plain = f"__{name[3:]}" if name.startswith("__i") else name[:-1]
        if not kinds.is_pointwise(plain) and plain not in kinds.FILLS:
            return self._concretely(func, args, kwargs)
        result = self._call(getattr(Tensor, plain), args, kwargs)
        return self.shadow.write(target, cast(self.shadow.read(result), target.dtype))

    def _assign(self, target: Tensor, index: Any, value: Any) -> None:
        if not isinstance(value, Tensor):
            value = self._call(torch.as_tensor, (value,), {"dtype": target.dtype})
        value = self.shadow.tensor(cast(self.shadow.read(value), target.dtype), value.shape, target.dtype)

        def assigned(concrete_index: Any) -> Tensor:
            (numbers, new), elements = self._numbered((target, value))
            numbers[concrete_index] = new
            moved = [elements[number] for number in numbers.flatten().tolist()]
            return self.shadow.tensor(moved, target.shape, target.dtype)

        is_mask = isinstance(index, Tensor) and index.dtype == torch.bool and index.shape == target.shape
        if is_mask and not value.dim():
            result = self._call(torch.where, (index, value, target), {})
        else:
            result = self._combined(self._for_each_case(index, assigned))
        if result is None:
            raise CannotEnumerate("assigns to a tensor in a way that cannot be followed")
        self.shadow.write(target, self.shadow.read(result))


@lru_cache(maxsize=256)
def _cases_of(func: Callable, call: tuple) -> dict[tuple, Tensor]:
    """What an operation gave for some elements, which is kept since every run repeats the same calls."""
    return {}


def _is_view(result: Any, source: Any) -> bool:
    storages = {address(tensor) for tensor in found_in(source, Tensor) if tensor.numel()}
    return any(address(tensor) in storages for tensor in found_in(result, Tensor))
