"""What the interpreter knows of functions that are not the user's: which change nothing, and which look at nothing."""

import builtins
import dataclasses
import enum
import functools
import itertools
import logging
import math
import operator
import warnings
from collections.abc import Callable, Hashable, Mapping
from types import BuiltinMethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from .diagrams import both, either
from .lifting import Lifting
from .paths import Untraceable
from .source import package_of
from .torch_kinds import changes_in_place
from .varying import Drained, Varying, replaced

_PURE_PACKAGES = {"math", "operator", "_operator", "itertools", "functools", "_functools", "statistics", "copy"}
_PURE_PACKAGES |= {"bisect", "_bisect", "collections", "contextlib", "fractions", "numpy", "scipy", "torch"}
_PURE_BUILTINS = (
    "abs all any bin bool chr dict divmod filter float format frozenset getattr hasattr int isinstance map max min "
    "next ord pow range repr round set slice sorted str sum type"
)
_PURE = {getattr(builtins, name) for name in _PURE_BUILTINS.split()}
_IMPURE = {"setitem", "delitem", "iadd", "isub", "imul", "copyto", "put", "place", "fill_diagonal", "insort"}
# These only pass the items of a container on, so items that differ between paths need not be taken apart.
_CARRIERS = {len, list, tuple, dict, zip, enumerate, reversed, SimpleNamespace, functools.partial}
_CARRIERS |= {itertools.chain, itertools.product, itertools.pairwise, itertools.combinations}
_MAKERS = {list, dict, set, sorted}
_READERS = {"get", "keys", "values", "items", "copy", "index", "count"}
_STORERS = {"append", "extend", "insert", "update", "setdefault", "pop"}
_ARRAY_CHANGERS = {"fill", "sort", "put", "resize", "partition", "setflags"}
_UNCHANGING = (str, int, float, tuple, range, frozenset, np.generic, Distribution, Mapping, type, np.ufunc)
_FOLDS: dict[Callable, tuple[Callable, tuple]] = {
    sum: (operator.add, (0,)),
    math.prod: (operator.mul, (1,)),
    max: (max, ()),
    min: (min, ()),
}


def _is_among(function: Any, known: Any) -> bool:
    return isinstance(function, Hashable) and function in known


def _is_record(function: Any) -> bool:
    if not isinstance(function, type):
        return False
    is_plain_dataclass = dataclasses.is_dataclass(function) and not hasattr(function, "__post_init__")
    return is_plain_dataclass or (issubclass(function, tuple) and hasattr(function, "_fields"))


def reads_container(function: Any) -> bool:
    is_method = isinstance(function, BuiltinMethodType) and isinstance(function.__self__, list | dict | set)
    return is_method and function.__name__ in _READERS


def call_library(lifting: Lifting, function: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
    def call(*values: Any) -> Any:
        fresh = [iter(value) if type(value) is Drained else value for value in values]
        return function(*fresh[: len(args)], **dict(zip(kwargs, fresh[len(args) :], strict=True)))

    values = [*args, *kwargs.values()]
    receiver, name = getattr(function, "__self__", None), getattr(function, "__name__", type(function).__name__)
    package = package_of(function)
    if function is print or function is warnings.warn or isinstance(receiver, logging.Logger):
        return None
    if not kwargs and (shortcut := _shortcut(lifting, function, args)) is not None:
        return shortcut()
    if isinstance(receiver, list | dict | set):
        return _call_container(lifting, receiver, name, call, values)
    if _is_record(function):
        return lifting.run(call, *values)
    if _is_among(function, _CARRIERS):
        result = lifting.pure(call, *values, deep=False)
        return lifting.path.made(result) if function in _MAKERS else result
    if function is torch.tensor or function is torch.as_tensor:
        dtype = kwargs.get("dtype")
        return lifting.pure(call, *replaced(values, Varying, lambda value: lifting.as_tensor(value, dtype)))
    if isinstance(function, type) and issubclass(function, Distribution):
        dtype = torch.get_default_dtype()
        is_counted = "Multinomial" in name
        numbers = [lifting.as_tensor(v, dtype) if type(v) is Varying and not is_counted else v for v in values]
        return lifting.pure(call, *numbers)
    if package.partition(".")[0] == "pyro" and not isinstance(receiver, Distribution):
        return lifting.with_effects(call, *values)
    if (isinstance(receiver, Tensor) or package.startswith("torch")) and changes_in_place(name):
        return lifting.with_effects(call, *values)
    if not _is_pure(function, receiver, name, package) or "out" in kwargs:
        raise Untraceable(f"it calls {name}, whose effects are not known")
    result = lifting.pure(call, *values)
    return lifting.path.made(result) if _is_among(function, _MAKERS) else result


def _is_pure(function: Any, receiver: Any, name: str, package: str) -> bool:
    if receiver is not None and not isinstance(receiver, ModuleType) and not package.startswith("torch"):
        is_array = isinstance(receiver, np.ndarray) and name not in _ARRAY_CHANGERS
        return is_array or isinstance(receiver, (Tensor, *_UNCHANGING))
    if _is_among(function, _PURE) or isinstance(function, np.ufunc | enum.EnumType):
        return True
    return package.partition(".")[0] in _PURE_PACKAGES and "random" not in package and name not in _IMPURE


def _call_container(lifting: Lifting, receiver: Any, name: str, call: Callable, values: list[Any]) -> Any:
    if name in _READERS:
        result = lifting.pure(call, *values)
        return lifting.path.made(result) if name == "copy" else result

    def change(*given: Any) -> Any:
        lifting.about_to_change(receiver)
        return call(*given)

    is_definite = name == "append" or all(type(value) is not Varying for value in values)
    return lifting.run(change, *values) if name in _STORERS and is_definite else lifting.with_effects(change, *values)


def _shortcut(lifting: Lifting, function: Any, args: list[Any]) -> Callable[[], Any] | None:
    """A way to make a call without visiting every joint value of many items."""
    receiver, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if isinstance(receiver, Tensor) and (name == "tolist" or (name == "item" and receiver.numel() == 1)):
        return lambda: _as_python(lifting, receiver.reshape(()) if name == "item" else receiver)
    if len(args) == 1 and _is_among(function, (int, float, bool)) and isinstance(args[0], Tensor):
        return None if args[0].numel() != 1 else lambda: lifting.varying(lifting.shadows.read(args[0])[0], function)
    if len(args) == 1 and (function is any or function is all):
        return lambda: lifting.each(args[0], lambda items: _quantified(lifting, function is any, items))
    if len(args) == 1 and _is_among(function, _FOLDS):
        step, start = _FOLDS[function]
        fold = functools.partial(lifting.pure, step)
        return lambda: lifting.each(args[0], lambda items: functools.reduce(fold, items, *start))
    return None


def _as_python(lifting: Lifting, tensor: Tensor) -> Any:
    if tensor.dim():
        return lifting.path.made([_as_python(lifting, row) for row in tensor])
    kind = bool if tensor.dtype == torch.bool else float if tensor.is_floating_point() else int
    return lifting.varying(lifting.shadows.read(tensor)[0], kind)


def _quantified(lifting: Lifting, is_any: bool, items: Any) -> Any:
    return lifting.varying(functools.reduce(either if is_any else both, map(lifting.truth, items), not is_any), bool)
