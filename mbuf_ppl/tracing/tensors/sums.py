"""Sums and other reductions of symbolic elements, which have too many joint values to hand each to torch."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ..diagrams import Diagram, apply, leaves
from .kinds import FOLDS
from .nesting import found_in, replaced
from .shadow_memory import ShadowMemory, cast

# Multiples of this that add up to less than the next fit in a float32's 24 bits, so no order of adding rounds them.
_GRID = 2.0**-8
_LARGEST_EXACT_TOTAL = 2.0**16


class Sums:
    """`has_rounded` is set when a result may differ from torch's in its last bits, as we add in another order."""

    def __init__(self, shadow: ShadowMemory) -> None:
        self._shadow = shadow
        self.has_rounded = False

    def _fold(self, name: str, terms: Sequence[Diagram], dtype: torch.dtype) -> Diagram:
        if dtype.is_floating_point and name in ("sum", "mean", "prod"):
            sizes = [[abs(leaf) for leaf in leaves(term)] for term in terms]
            grid, total = (1, math.prod) if name == "prod" else (_GRID, sum)
            is_on_grid = all(size % grid == 0 for term in sizes for size in term)
            self.has_rounded |= not is_on_grid or total(map(max, sizes)) >= _LARGEST_EXACT_TOTAL
        result = reduce(lambda x, y: apply(FOLDS[name], x, y), terms)
        return apply(lambda total: total / len(terms), result) if name == "mean" else result

    def _filled(self, result: Tensor, totals: Sequence[Diagram]) -> Tensor:
        return self._shadow.write(result, cast(totals, result.dtype))

    def folded(self, name: str, lanes: Sequence[Sequence[Diagram]], result: Tensor) -> Tensor:
        """`result` with the sum, maximum or the like of each lane."""
        return self._filled(result, [self._fold(name, lane, result.dtype) for lane in lanes])

    def linear(self, operand: Tensor, func: Callable, args: tuple, kwargs: dict) -> Tensor:
        """An affine function of `operand`. Its weights are found by calling it on each unit vector."""

        def at(unit: Tensor) -> Tensor:
            call = replaced((args, kwargs), Tensor, lambda t: unit.reshape(t.shape) if t is operand else t)
            return func(*call[0], **call[1])

        constant = at(torch.zeros(operand.numel(), dtype=operand.dtype))
        terms = [[number] for number in constant.flatten().tolist()]
        units = torch.eye(operand.numel(), dtype=operand.dtype)
        for element, unit in zip(self._shadow.read(operand), units, strict=True):
            moved = at(unit)
            weights = torch.where(moved == constant, 0, moved.double() - constant.double()).flatten()
            for place in weights.nonzero().flatten().tolist():
                terms[place].append(apply(operator.mul, element, weights[place].item()))
        return self.folded("sum", terms, constant)

    def product(self, func: Callable, args: tuple, kwargs: dict) -> Tensor:
        """A product of matrices, with the bias of a linear layer if there is one."""

        def summands(tensor: Tensor) -> np.ndarray:
            return np.array([_Terms([element]) for element in self._shadow.read(tensor)]).reshape(tensor.shape)

        left, right, *bias = map(summands, found_in((args, kwargs), Tensor))
        total = left @ (right.T if func.__name__ == "linear" else right)
        total = np.add(total, bias[0]) if bias else total
        return self.folded("sum", [part.terms for part in np.ravel(total)], func(*args, **kwargs))


class _Terms:
    """A sum of diagrams that numpy can multiply and add."""

    def __init__(self, terms: list[Diagram]) -> None:
        self.terms = terms

    def __add__(self, other: "_Terms") -> "_Terms":
        return _Terms(self.terms + other.terms)

    def __mul__(self, other: "_Terms") -> "_Terms":
        return _Terms([apply(operator.mul, x, y) for x in self.terms for y in other.terms])
