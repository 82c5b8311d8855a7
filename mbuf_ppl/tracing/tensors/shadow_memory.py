"""Shadow memory (as in Valgrind: Nethercote and Seward, 2007) for tensors whose elements are diagrams.

Each is a real tensor of the right shape and type. A concrete element stands in its memory. A symbolic one is kept
beside it, by its place in the storage, so that every view shares it as it would share a number.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch

from ..diagrams import Diagram, Node, apply
from ..enumeration import CannotEnumerate
from ..paths import Path

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def unobserved(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Its calls go straight to torch, past every mode and subclass."""

    @functools.wraps(function)
    def direct(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with torch._C.DisableTorchFunction():
            return function(*args, **kwargs)

    return direct


@unobserved
def address(tensor: torch.Tensor) -> int:
    """The same for all views of one storage."""
    return tensor.untyped_storage().data_ptr()


def _stored(tensor: torch.Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _places(tensor: torch.Tensor) -> Sequence[int]:
    if tensor.is_contiguous():
        return range(tensor.storage_offset(), tensor.storage_offset() + tensor.numel())
    places = torch.arange(_stored(tensor)).as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    return places.flatten().tolist()


def _any_leaf(diagram: Diagram) -> Any:
    while type(diagram) is Node:
        diagram = diagram.children[-1]
    return diagram


@functools.lru_cache(maxsize=4096)
@unobserved
def _converted(number: Any, dtype: torch.dtype) -> Any:
    exact = torch.float64 if isinstance(number, float) else torch.int64
    return torch.tensor(number, dtype=exact).to(dtype).item()


def cast(elements: Sequence[Diagram], dtype: torch.dtype) -> list[Diagram]:
    return [apply(lambda number: _converted(number, dtype), element) for element in elements]


class ShadowMemory:
    """The symbolic elements of one run's tensors. `stale` has the storages that may not be read again.

    `on_read` is told of each tensor whose elements are read.
    """

    def __init__(self, path: Path, on_read: Callable[[torch.Tensor], None] | None = None) -> None:
        self.path, self._on_read = path, on_read
        self.stale: set[int] = set()
        self._cells: dict[int, dict[int, Node]] = {}
        # Held so that no address is used twice.
        self._alive: list[torch.Tensor] = []

    def _cells_of(self, tensor: torch.Tensor) -> dict[int, Node]:
        if not self._cells and not self.stale:
            return {}
        storage = address(tensor)
        if storage in self.stale:
            raise CannotEnumerate("changes a tensor in place that, on some paths, has another name too")
        return self._cells.get(storage, {})

    @unobserved
    def is_symbolic(self, tensor: torch.Tensor) -> bool:
        cells = self._cells_of(tensor)
        return bool(cells) and not cells.keys().isdisjoint(_places(tensor))

    @unobserved
    def read(self, tensor: torch.Tensor) -> list[Diagram]:
        """The elements, the last index running fastest."""
        if self._on_read:
            self._on_read(tensor)
        numbers = tensor.flatten().tolist() if tensor.dim() else [tensor.item()]
        cells = self._cells_of(tensor)
        return list(map(cells.get, _places(tensor), numbers)) if cells else numbers

    @unobserved
    def tensor(self, elements: Sequence[Diagram], shape: Sequence[int], dtype: torch.dtype) -> torch.Tensor:
        numbers = list(map(_any_leaf, elements))
        made = torch.tensor(numbers, dtype=dtype).reshape(shape) if shape else torch.tensor(*numbers, dtype=dtype)
        self._note(made, range(len(elements)), elements)
        return made

    @unobserved
    def write(self, tensor: torch.Tensor, elements: Sequence[Diagram]) -> torch.Tensor:
        is_shared_with_numpy = not tensor.untyped_storage().resizable()
        if is_shared_with_numpy:
            elements = list(map(self.path.settle, elements))
        places = _places(tensor)
        if len(places) == 1:
            tensor.fill_(_any_leaf(elements[0]))
        elif places:
            whole = tensor.as_strided([_stored(tensor)], [1], 0)
            whole[list(places)] = torch.tensor(list(map(_any_leaf, elements)), dtype=tensor.dtype)
        self._note(tensor, places, elements)
        return tensor

    def _note(self, tensor: torch.Tensor, places: Sequence[int], elements: Sequence[Diagram]) -> None:
        if Node not in map(type, elements) and not self._cells_of(tensor):
            return
        self._alive.append(tensor)
        cells = self._cells.setdefault(address(tensor), {})
        for place, element in zip(places, elements, strict=True):
            if type(element) is Node:
                cells[place] = element
            else:
                cells.pop(place, None)

    def concretise(self, tensor: torch.Tensor) -> None:
        """The paths part here, and on each the tensor is an ordinary one."""
        if self.is_symbolic(tensor):
            self.write(tensor, [self.path.settle(element) for element in self.read(tensor)])
