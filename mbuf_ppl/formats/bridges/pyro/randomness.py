"""Noticing that a function draws random numbers behind Pyro's back."""

import functools
import inspect
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from ....model import ModelError
from ....tracing.scopes import surroundings
from ....tracing.source import is_library, is_users

_ADVICE = "it must use no randomness but pyro.sample"
# The search for generators stops here, so that a function that can reach a large data set is not slow to import.
_MOST_OBJECTS = 10**5
_ENTROPY = {"urandom", "getrandom"}


def _state(thing: Any) -> Any:
    """A generator's state in a form that can be compared, or None for anything else."""
    if isinstance(thing, np.random.Generator):
        thing = thing.bit_generator
    if isinstance(thing, np.random.BitGenerator | np.random.RandomState):
        state = thing.state if isinstance(thing, np.random.BitGenerator) else thing.get_state(legacy=False)
        with np.printoptions(threshold=sys.maxsize):
            return repr(state)
    if isinstance(thing, torch.Generator):
        return thing.get_state().numpy().tobytes()
    return thing.getstate() if type(thing) is random.Random else None


def _names_in(code: CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant)]
    return [*code.co_names, *code.co_freevars, *inner]


def _held_by(thing: Any) -> list[Any]:
    if isinstance(thing, FunctionType):
        if not is_users(thing):
            return [getattr(thing, "__wrapped__", None)]
        known = surroundings(thing)
        return [thing.__defaults__, thing.__kwdefaults__, *(known.get(name) for name in _names_in(thing.__code__))]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__self__, thing.__func__]
    if isinstance(thing, dict | list | tuple):
        return list(thing.values() if isinstance(thing, dict) else thing)[: _MOST_OBJECTS // 100]
    if isinstance(thing, ModuleType):
        return [] if is_library(thing.__name__) else [vars(thing)]
    if isinstance(thing, type):
        return [] if is_library(thing.__module__) else [dict(vars(thing))]
    if isinstance(thing, torch.Tensor | np.ndarray | int | float | str):
        return []
    return [inspect.getattr_static(thing, "__dict__", None) and vars(thing), type(thing), _owner(thing)]


def _owner(thing: Any) -> Any:
    """The generator behind a compiled method, such as `rng.random`."""
    return getattr(thing, "__self__", None) if inspect.isroutine(thing) else None


def _generators(function: Callable[..., Any]) -> list[Any]:
    """The global generators, and those that the function can reach."""
    waiting: list[Any] = [torch.default_generator, np.random.random, random.random, function]
    seen = set(map(id, waiting))
    for thing in waiting:
        for held in _held_by(thing) if len(waiting) < _MOST_OBJECTS else ():
            if id(held) not in seen:
                seen.add(id(held))
                waiting.append(held)
    return [thing for thing in waiting if _state(thing) is not None]


@contextmanager
def without_own_randomness(function: Callable[..., Any]) -> Iterator[None]:
    """Whatever else happens inside, it is an error if a generator has moved on."""
    generators = _generators(function)
    before = list(map(_state, generators))
    try:
        yield
    finally:
        if list(map(_state, generators)) != before:
            raise ModelError(f"the Pyro function drew a random number of its own; {_ADVICE}")


@contextmanager
def without_entropy() -> Iterator[None]:
    """It is an error to ask the system for random bits, as a new generator without a seed does. This is slow."""
    asked = []

    def watch(frame: Any, event: str, callee: Any) -> None:
        is_unseeded = event == "call" and frame.f_code is random.Random.seed.__code__ and frame.f_locals["a"] is None
        if is_unseeded or (event == "c_call" and callee.__name__ in _ENTROPY):
            asked.append(callee)

    if sys.getprofile() is not None:  # a profiler is running, and there is room for only one
        yield
        return
    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)
    if asked:
        raise ModelError(f"the Pyro function makes a random generator of its own; {_ADVICE}")
