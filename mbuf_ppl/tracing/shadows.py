"""Tensors whose elements are diagrams.

Each is a real tensor of the right shape and type, whose own numbers mean nothing. Its elements are kept beside it, by
their place in its storage, so that every view of it shares them, as it would share real numbers.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch

from .branching import Cells
from .diagrams import Diagram, Node, apply
from .paths import Path, Untraceable


def _address(tensor: torch.Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _stored(tensor: torch.Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _places(tensor: torch.Tensor) -> list[int]:
    if tensor.numel() == 1:
        return [tensor.storage_offset()]
    places = torch.arange(_stored(tensor)).as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    return places.flatten().tolist()


@lru_cache(maxsize=4096)
def _converted(number: Any, dtype: torch.dtype) -> Any:
    exact = torch.float64 if isinstance(number, float) else torch.int64
    return torch.tensor(number, dtype=exact).to(dtype).item()


def cast(elements: Sequence[Diagram], dtype: torch.dtype) -> list[Diagram]:
    return [apply(lambda number: _converted(number, dtype), element) for element in elements]


class Shadows:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._cells: dict[int, Cells] = {}
        # Held so that no address is used twice.
        self._alive: list[torch.Tensor] = []
        self._twins: dict[int, set[int]] = {}
        self._stale: set[int] = set()

    def is_traced(self, tensor: torch.Tensor) -> bool:
        if not self._cells and not self._stale:
            return False
        address = _address(tensor)
        if address in self._stale:
            raise Untraceable("it changes a tensor in place that, on some paths, has another name too")
        return address in self._cells

    def read(self, tensor: torch.Tensor) -> list[Diagram]:
        """The elements, the last index running fastest."""
        if not self.is_traced(tensor):
            return tensor.flatten().tolist() if tensor.dim() else [tensor.item()]
        cells = self._cells[_address(tensor)]
        return [cells[place] for place in _places(tensor)]

    def tensor(self, elements: Sequence[Diagram], shape: Sequence[int], dtype: torch.dtype) -> torch.Tensor:
        if not any(type(element) is Node for element in elements):
            return torch.tensor(elements, dtype=dtype).reshape(shape) if shape else torch.tensor(*elements, dtype=dtype)
        return self.adopted(torch.zeros(shape, dtype=dtype), elements)

    def adopted(self, fresh: torch.Tensor, elements: Sequence[Diagram]) -> torch.Tensor:
        """A tensor that shares its storage with no other, given these elements."""
        if elements:
            self._cells[_address(fresh)] = Cells(zip(_places(fresh), elements, strict=True))
            self._alive.append(fresh)
        return fresh

    def write(self, tensor: torch.Tensor, elements: Sequence[Diagram]) -> None:
        if not elements:
            return
        if not self.is_traced(tensor):
            whole = tensor.as_strided([_stored(tensor)], [1], 0)
            self.adopted(whole, whole.tolist())
        cells = self._cells[_address(tensor)]
        self.path.before_writing(cells)
        cells.update(zip(_places(tensor), elements, strict=True))

    def share_storage(self, one: torch.Tensor, other: torch.Tensor) -> bool:
        return _address(one) == _address(other)

    def pair(self, tensors: Sequence[torch.Tensor]) -> None:
        """Notice that one of these stands for the others, each on some paths, although it has its own storage."""
        self._alive += tensors
        twins = set().union(*(self._twins.get(_address(tensor), {_address(tensor)}) for tensor in tensors))
        self._twins.update(dict.fromkeys(twins, twins))

    def before_changing(self, tensor: torch.Tensor) -> None:
        """Its twins ought to change with it on some paths. They do not, so they may never be read again."""
        if self._twins:
            self._stale |= self._twins.get(_address(tensor), set()) - {_address(tensor)}
