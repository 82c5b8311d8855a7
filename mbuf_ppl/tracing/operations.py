"""Torch's operations on tensors of diagrams. An element of a result depends only on the elements that go into it."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .diagrams import Diagram, apply, leaves
from .paths import Untraceable
from .shadows import Shadows, cast
from .torch_kinds import (
    ALONG_A_DIMENSION,
    BLIND,
    CASTS,
    EXPORTS,
    FOLDS,
    LINEAR,
    LITERALS,
    MOVES,
    MULTILINEAR,
    PRODUCTS,
    changes_in_place,
    is_pointwise,
)
from .varying import Held, filled_in, found_in, replaced


class _Summand:
    """A diagram that numpy can multiply and add."""

    def __init__(self, diagram: Diagram) -> None:
        self.diagram = diagram

    def __add__(self, other: "_Summand") -> "_Summand":
        return _Summand(apply(operator.add, self.diagram, other.diagram))

    def __mul__(self, other: "_Summand") -> "_Summand":
        return _Summand(apply(operator.mul, self.diagram, other.diagram))


class Operations(TorchFunctionMode):
    """While this mode is on, every call into torch comes here first."""

    def __init__(self, shadows: Shadows) -> None:
        super().__init__()
        self.shadows, self.path = shadows, shadows.path

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        return self._call(func, args, kwargs or {})

    def _call(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        name = getattr(func, "__name__", "")
        if name in BLIND:
            return func(*args, **kwargs)
        is_traced = any([self.shadows.is_traced(tensor) for tensor in found_in((args, kwargs), Tensor)])  # noqa: C419 (it also checks each)
        if kwargs.get("out") is not None or kwargs.get("inplace"):
            raise Untraceable(f"it calls {name} with `out` or `inplace`")
        if changes_in_place(name) and args and isinstance(args[0], Tensor):
            self.shadows.before_changing(args[0])
            if is_traced or self.path.is_tentative:
                return self._in_place(name, args, kwargs)
        if not is_traced:
            return func(*args, **kwargs)
        return self._way(name, args, kwargs)(func, args, kwargs)

    def _way(self, name: str, args: tuple, kwargs: dict) -> Callable[[Callable, tuple, dict], Any]:
        if not args:
            return self._jointly
        if name == "__bool__":
            return self._truth
        if name in EXPORTS:
            return self._definitely
        if name == "__getitem__" and self._is_lookup(args[1]):
            return self._look_up
        if name == "gather" and len(args) == 3:
            return self._gather
        traced = [tensor for tensor in found_in((args, kwargs), Tensor) if self.shadows.is_traced(tensor)]
        if len(traced) == 1 and (name in MULTILINEAR or (name in LINEAR and traced[0] is args[0])):
            return partial(self._linear, traced[0])
        if name in MOVES:
            return self._move
        if name in CASTS or name in LITERALS:
            return self._convert
        if name in PRODUCTS and len(args) >= 2:
            return self._product
        if name in ("max", "min", "where"):
            if len(found_in((args, kwargs), Tensor)) > 1 or len(args) == 3:
                return self._pointwise if name == "where" or len(args) == 2 else self._jointly
            if name == "where":
                return self._jointly
            return self._reduce if len(args) == 1 and not kwargs else self._extreme
        if name in FOLDS or name in ALONG_A_DIMENSION:
            return self._reduce
        if name == "one_hot" and args[0].dim() and kwargs.get("num_classes", [*args, -1][1]) > 0:
            return self._one_by_one
        return self._pointwise if is_pointwise(name) else self._jointly

    def _truth(self, func: Callable, args: tuple, _: dict) -> bool:
        if args[0].numel() != 1:
            return func(*args)
        return bool(self.path.settle(apply(bool, *self.shadows.read(args[0]))))

    def _definitely(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        def definite(tensor: Tensor) -> Tensor:
            numbers = [self.path.settle(element) for element in self.shadows.read(tensor)]
            return self.shadows.tensor(numbers, tensor.shape, tensor.dtype)

        args, kwargs = replaced((args, kwargs), Tensor, definite)
        return func(*args, **kwargs)

    def _for_each_case(self, holder: Any, function: Callable[[Any], Any]) -> Diagram:
        """A diagram of `function(holder)`, with definite tensors in the places of the traced ones."""
        tensors = found_in(holder, Tensor)
        traced = [tensor for tensor in tensors if self.shadows.is_traced(tensor)]

        def case(*numbers: Any) -> Held:
            definite, start = {}, 0
            for tensor in traced:
                part = numbers[start : start + tensor.numel()]
                definite[id(tensor)] = self.shadows.tensor(part, tensor.shape, tensor.dtype)
                start += tensor.numel()
            return Held(function(filled_in(holder, Tensor, [definite.get(id(t), t) for t in tensors])))

        return self.path.compute(case, *[element for tensor in traced for element in self.shadows.read(tensor)])

    def combined(self, results: Diagram) -> Tensor | None:
        """One tensor for a diagram of tensors, if all have the same shape and type."""
        options = leaves(results)
        if not all(isinstance(option.value, Tensor) for option in options):
            return None
        if len({(option.value.shape, option.value.dtype) for option in options}) > 1:
            return None
        elements = {option: self.shadows.read(option.value) for option in options}
        first = options[0].value
        merged = [apply(lambda option, i=i: elements[option][i], results) for i in range(first.numel())]  # type: ignore[misc]
        return self.shadows.tensor(merged, first.shape, first.dtype)

    def _jointly(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        """For an operation that we know nothing about: one call for each joint value of its arguments."""
        results = self._for_each_case((args, kwargs), lambda call: func(*call[0], **call[1]))
        combined = self.combined(results)
        return self.path.settle(results).value if combined is None else combined

    def _pointwise(self, func: Callable, args: tuple, kwargs: dict) -> Tensor:
        tensors = found_in((args, kwargs), Tensor)
        shape = torch.broadcast_tensors(*tensors)[0].shape
        results: dict[tuple, Tensor] = {}

        def element(*numbers: Any) -> Any:
            if numbers not in results:
                # A tensor with no dimension counts for less when torch picks the result's type.
                scalars = [
                    torch.tensor([n] if t.dim() else n, dtype=t.dtype) for n, t in zip(numbers, tensors, strict=True)
                ]
                call = filled_in((args, kwargs), Tensor, scalars)
                results[numbers] = func(*call[0], **call[1])
            return results[numbers].item()

        columns = [self.shadows.read(tensor.expand(shape)) for tensor in tensors]
        elements = [self.path.compute(element, *operands) for operands in zip(*columns, strict=True)]
        if not elements:
            return func(*args, **kwargs)
        return self.shadows.tensor(elements, shape, next(iter(results.values())).dtype)

    def _numbered(self, data: Any) -> tuple[Any, list[Diagram]]:
        """`data` with a number for each element of each tensor, and the elements that the numbers stand for."""
        elements: list[Diagram] = []

        def numbers(tensor: Tensor) -> Tensor:
            start = len(elements)
            elements.extend(self.shadows.read(tensor))
            return torch.arange(start, len(elements)).reshape(tensor.shape)

        return replaced(data, Tensor, numbers), elements

    def _move(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        data, options = args[0], (args[1:], kwargs)
        if any(self.shadows.is_traced(tensor) for tensor in found_in(options, Tensor)):
            results = self._for_each_case(options, lambda given: self._call(func, (data, *given[0]), given[1]))
            combined = self.combined(results)
            if combined is None or type(data) is not Tensor:
                return self.path.settle(results).value
            self.shadows.pair([combined, data])
            return combined
        result = func(*args, **kwargs)
        made = found_in(result, Tensor)
        if all(isinstance(data, Tensor) and self.shadows.share_storage(tensor, data) for tensor in made):
            return result
        numbered, elements = self._numbered(data)
        for tensor, numbers in zip(made, found_in(func(numbered, *args[1:], **kwargs), Tensor), strict=True):
            self.shadows.adopted(tensor, [elements[number] for number in numbers.flatten().tolist()])
        return result

    def _is_lookup(self, index: Any) -> bool:
        """Whether an index holds only whole numbers, with a whole array of them traced."""
        parts = index if isinstance(index, tuple) else (index,)
        if not all(type(part) is int or (isinstance(part, Tensor) and part.dtype == torch.int64) for part in parts):
            return False
        return any(isinstance(part, Tensor) and part.numel() > 1 and self.shadows.is_traced(part) for part in parts)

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

    def _linear(self, operand: Tensor, func: Callable, args: tuple, kwargs: dict) -> Tensor:
        """The weights are found by calling the operation on each unit vector."""

        def at(unit: Tensor) -> Tensor:
            call = replaced((args, kwargs), Tensor, lambda t: unit.reshape(t.shape) if t is operand else t)
            return func(*call[0], **call[1])

        constant = at(torch.zeros(operand.numel(), dtype=operand.dtype))
        totals = constant.flatten().tolist()
        for element, unit in zip(
            self.shadows.read(operand), torch.eye(operand.numel(), dtype=operand.dtype), strict=True
        ):
            weights = (at(unit).double() - constant.double()).flatten()
            for place in weights.nonzero().flatten().tolist():
                weighted = apply(operator.mul, element, weights[place].item())
                totals[place] = apply(operator.add, totals[place], weighted)
        return self.shadows.tensor(cast(totals, constant.dtype), constant.shape, constant.dtype)

    def _one_by_one(self, func: Callable, args: tuple, kwargs: dict) -> Tensor:
        rows = [self._call(func, (args[0][place], *args[1:]), kwargs) for place in np.ndindex(*args[0].shape)]
        return self._stacked(rows, args[0].shape)

    def _stacked(self, rows: Sequence[Tensor], shape: torch.Size) -> Tensor:
        elements = [element for row in rows for element in self.shadows.read(row)]
        return self.shadows.tensor(elements, shape + rows[0].shape, rows[0].dtype)

    def _convert(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        result = func(*args, **kwargs)
        if not isinstance(result, Tensor) or (
            isinstance(args[0], Tensor) and self.shadows.share_storage(result, args[0])
        ):
            return result
        return self.shadows.adopted(result, cast(self._flat(args[0]), result.dtype))

    def _flat(self, data: Any) -> list[Diagram]:
        if isinstance(data, Tensor):
            return self.shadows.read(data)
        if isinstance(data, list | tuple):
            return [element for item in data for element in self._flat(item)]
        return np.ravel(data).tolist()

    def _product(self, func: Callable, args: tuple, kwargs: dict) -> Tensor:
        def summands(tensor: Tensor) -> np.ndarray:
            return np.array([_Summand(element) for element in self.shadows.read(tensor)]).reshape(tensor.shape)

        result = func(*args, **kwargs)
        left, right, *bias = map(summands, found_in((args, kwargs), Tensor))
        total = left @ (right.T if func.__name__ == "linear" else right)
        total = np.add(total, bias[0]) if bias else total
        return self.shadows.adopted(result, cast([part.diagram for part in np.ravel(total)], result.dtype))

    def _reduce(self, func: Callable, args: tuple, kwargs: dict) -> Tensor:
        data, name = args[0], func.__name__
        dimensions = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("axis"))
        if not data.dim() or not data.numel() or (dimensions is None and name not in (*FOLDS, "argmax", "argmin")):
            return self._jointly(func, args, kwargs)
        result = func(*args, **kwargs)
        reduced = list(range(data.dim())) if dimensions is None else np.ravel(dimensions).tolist()
        last = list(range(-len(reduced), 0))
        moved = data.movedim(reduced, last)
        elements, width = self.shadows.read(moved), moved.shape[last[0] :].numel()
        lanes = [elements[start : start + width] for start in range(0, len(elements), width)]
        if name in FOLDS:
            totals = [reduce(lambda x, y: apply(FOLDS[name], x, y), lane) for lane in lanes]
            if name == "mean":
                totals = [apply(lambda total: total / width, total) for total in totals]
            return self.shadows.adopted(result, cast(totals, result.dtype))
        rows = [
            self._jointly(getattr(torch, name), (self.shadows.tensor(x, [width], data.dtype), 0), {}) for x in lanes
        ]
        found = cast([element for row in rows for element in self.shadows.read(row)], result.dtype)
        self.shadows.adopted(result.movedim(reduced, last) if rows[0].dim() else result, found)
        return result

    def _in_place(self, name: str, args: tuple, kwargs: dict) -> Tensor | None:
        target = args[0]
        if name == "__setitem__":
            self._assign(*args)
            return None
        if name in ("fill_", "copy_", "zero_"):
            self._assign(target, ..., 0 if name == "zero_" else args[1])
            return target
        plain = f"__{name[3:]}" if name.startswith("__i") else name[:-1]
        result = self._call(getattr(Tensor, plain), args, kwargs) if hasattr(Tensor, plain) else None
        if result is None or result.shape != target.shape or plain in MOVES:
            raise Untraceable(f"it calls {name}, which changes a tensor in place")
        self.shadows.write(target, cast(self.shadows.read(result), target.dtype))
        return target

    def _assign(self, target: Tensor, index: Any, value: Any) -> None:
        value = value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=target.dtype)
        value = self.shadows.tensor(cast(self.shadows.read(value), target.dtype), value.shape, target.dtype)

        def assigned(definite_index: Any) -> Tensor:
            (numbers, new), elements = self._numbered((target, value))
            numbers[definite_index] = new
            moved = [elements[number] for number in numbers.flatten().tolist()]
            return self.shadows.tensor(moved, target.shape, target.dtype)

        is_mask = isinstance(index, Tensor) and index.dtype == torch.bool and index.shape == target.shape
        if is_mask and not value.dim():
            result = self._call(torch.where, (index, value, target), {})
        else:
            result = self.combined(self._for_each_case(index, assigned))
        self.shadows.write(target, self.shadows.read(result))
