"""Inputs as tensors that know their variable: a named value equals its name, and likely slips are remarked on."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import torch

from ....model import ModelError, Variable
from ....tracing.user_code import is_library
from ....tracing.views import named_index
from .draws import declared_value

# What these give still stands for a value of the same variable.
_KEEPING = {"__getitem__", "unbind", "clone", "detach", "long", "int", "to", "reshape", "view", "squeeze", "unsqueeze"}
_REMARKS: ContextVar[dict[str, None]] = ContextVar("remarks")


@contextmanager
def remarking() -> Iterator[dict[str, None]]:
    """Gathers what is valid Python, but seldom what was meant."""
    token = _REMARKS.set({})
    try:
        yield _REMARKS.get()
    finally:
        _REMARKS.reset(token)


def remark_on_pairing(one: Variable | None, other: Variable | None) -> None:
    """Two named values go by their indices, which misleads if a name has another index in each."""
    if one and other and one.values != other.values and "named" == one.kind == other.kind:
        moved = [name for name in one.values if name in other.values and one.index(name) != other.index(name)]
        if moved:
            remark = f"{one.name} and {other.name} are paired by index, but {moved[0]!r} has another index in each"
            _REMARKS.get({})[f"{remark}; declare their values in the same order"] = None


class _Input(torch.Tensor):
    variable: Variable | None = None

    @classmethod
    def of(cls, tensor: torch.Tensor, variable: Variable | None) -> Self:
        made = tensor.as_subclass(cls)
        made.variable = variable
        return made

    def __deepcopy__(self, memo: dict) -> torch.Tensor:
        return memo.setdefault(id(self), self.clone())

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.as_subclass(torch.Tensor))

    def __format__(self, spec: str) -> str:
        return format(self.as_subclass(torch.Tensor), spec)


class Number(_Input):
    """What is computed from one is an ordinary tensor."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __eq__(self, other: Any) -> Any:
        return super().__eq__(_unless_a_name(other))

    def __ne__(self, other: Any) -> Any:
        return super().__ne__(_unless_a_name(other))

    def __hash__(self) -> int:
        if self.variable and not is_library(sys._getframe(1).f_globals.get("__name__")):
            name = self.variable.name
            _REMARKS.get({})[f"{name} is a tensor, which no set or dict finds by its value; look up int({name})"] = None
        return id(self)

    def __float__(self) -> float:
        return float(self.item())

    def item(self) -> Any:
        """A value such as 0.1 as it was declared, and not as float32 rounds it."""
        number = super().item()
        return declared_value(self.variable, number) if self.variable and isinstance(number, float) else number


def _unless_a_name(other: Any) -> Any:
    if isinstance(other, str):
        raise ModelError(f"a number is compared with {other!r}, which it never equals; use that value's index")
    return other


class Named(_Input):
    """A whole number computed from one is still of this class, but has no `variable`, and so no name."""

    @classmethod
    def __torch_function__(cls, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if getattr(func, "__name__", "") in _KEEPING and isinstance(args[0], Named):
            for part in result if isinstance(result, tuple) else [result]:
                part.variable = args[0].variable
        return result

    def _index(self, other: Any) -> Any:
        if isinstance(other, Named):
            remark_on_pairing(self.variable, other.variable)
        if self.variable is None or not isinstance(other, str):
            return _unless_a_name(other)
        return named_index(self.variable, other)

    def __eq__(self, other: Any) -> Any:
        return super().__eq__(self._index(other))

    def __ne__(self, other: Any) -> Any:
        return super().__ne__(self._index(other))

    def __hash__(self) -> int:
        """That of the name, so that it finds its entry in a dict or a set of names."""
        if self.variable is None or self.dim():
            return id(self)
        return hash(self.variable.values[int(self)])
