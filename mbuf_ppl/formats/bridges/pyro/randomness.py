"""Noticing that a function draws random numbers behind Pyro's back.

A simulator's generators get stand-ins that branch. Here they are only watched: a Pyro world draws at its sites.
"""

import os
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch.overrides import TorchFunctionMode

from ....model import ModelError
from ....tracing.contents import Attributes, is_unchanged, patched, put_back, saved_generator
from ....tracing.generators import global_generators, is_generator
from ....tracing.reach import reached
from ....tracing.tensors.kinds import BLIND, VIEWS_ALIKE
from ....tracing.tensors.nesting import flattened, found_in
from ....tracing.tensors.shadow_memory import address

ADVICE = "it must use no randomness but pyro.sample"
_OWN_DRAW = f"the Pyro function drew a random number of its own; {ADVICE}, and no poutine.block may hide a site"


def torch_state() -> bytes:
    return torch.default_generator.get_state().numpy().tobytes()


@contextmanager
def without_own_randomness(function: Callable[..., Any]) -> Iterator[None]:
    """Whatever else happens inside, it is an error if a generator has moved on. Torch's own is left to `Taint`."""
    found = [thing for _, thing, _ in reached({"": function}) if is_generator(thing)]
    generators = [one for one in global_generators(with_torch=False) + found if one is not torch.default_generator]
    before = list(map(saved_generator, generators))
    try:
        with _without_entropy():
            yield
    finally:
        if not all(map(is_unchanged, before)):
            put_back(before)
            raise ModelError(_OWN_DRAW)


class Taint(TorchFunctionMode):
    """Follows torch's own random numbers. They may go into the first value of a `pyro.param`, and nowhere else."""

    def __init__(self) -> None:
        super().__init__()
        self._tainted: dict[int, torch.Tensor] = {}
        self._is_in_param = self._has_escaped = False

    @contextmanager
    def watching(self) -> Iterator[None]:
        with self, _Parameters(self):
            yield
        if self._has_escaped:
            raise ModelError(_OWN_DRAW)

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        before = torch_state()
        result = func(*args, **kwargs or {})
        name = getattr(func, "__name__", "")
        if self._is_in_param or name in BLIND or name in VIEWS_ALIKE:
            return result
        if torch_state() != before or self._holds((args, kwargs)):
            made = flattened(args[0] if name == "__setitem__" else result)
            self._tainted |= {address(tensor): tensor for tensor in found_in(made, torch.Tensor)}
            self._has_escaped |= not all(isinstance(part, torch.Tensor) for part in made)
        return result

    def _holds(self, value: Any) -> bool:
        return any(address(tensor) in self._tainted for tensor in found_in(value, torch.Tensor))

    def note_use(self, value: Any) -> None:
        self._has_escaped |= self._holds(value)


class _Parameters(Messenger):
    def __init__(self, taint: Taint) -> None:
        super().__init__()
        self._taint = taint

    def _pyro_param(self, msg: Any) -> None:
        self._taint._is_in_param = True

    def _pyro_post_param(self, msg: Any) -> None:
        self._taint._is_in_param = False
        self._taint._tainted.pop(address(msg["value"]), None)


def _is_importing(frame: Any) -> bool:
    """Whether a library is being loaded, below the call of the function. Some seed a generator as they load."""
    while frame and not frame.f_globals.get("__name__", "").startswith(__package__):
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
        frame = frame.f_back
    return False


@contextmanager
def _without_entropy() -> Iterator[None]:
    """It is an error to ask the system for random bits, as a new generator without a seed does."""
    asked, thread = [], threading.get_ident()
    urandom, seed = os.urandom, random.Random.seed

    def note() -> None:
        if threading.get_ident() == thread and not _is_importing(sys._getframe(2)):
            asked.append(True)

    def noted_urandom(size: int) -> bytes:
        note()
        return urandom(size)

    def noted_seed(generator: random.Random, a: Any = None, version: int = 2) -> None:
        if a is None:
            note()
        seed(generator, a, version)

    stand_ins = [
        (vars(os), "urandom", noted_urandom),
        (vars(random), "_urandom", noted_urandom),
        (Attributes(random.Random), "seed", noted_seed),
    ]
    with patched(stand_ins):
        try:
            yield
        finally:
            if asked:
                raise ModelError(f"the Pyro function makes a random generator of its own; {ADVICE}")
