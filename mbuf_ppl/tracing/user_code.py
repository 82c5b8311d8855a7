"""Telling the user's code from that of the libraries beneath it."""

import sys
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

_LIBRARIES = frozenset({"torch", "pyro", "numpy", "scipy", "pandas", "numba", "mbuf_ppl"}) | sys.stdlib_module_names


def is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def is_users(function: Any) -> bool:
    """By the module that holds the code. `__module__` would name the wrapped function's, under a decorator."""
    return isinstance(function, FunctionType) and not is_library(function.__globals__.get("__name__"))


def codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def names_used(function: FunctionType) -> tuple[str, ...]:
    """The globals and attributes that it names, with those of the functions inside it."""
    return tuple(dict.fromkeys(name for code in codes_in(function.__code__) for name in code.co_names))


def is_torchs(thing: Any, kind: str) -> bool:
    """`isinstance` for a class of torch, which is too slow to import for a world that does not use it."""
    return "torch" in sys.modules and isinstance(thing, getattr(sys.modules["torch"], kind))
