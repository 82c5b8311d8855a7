"""Putting stand-ins wherever a simulator can get at a random generator, and taking them out again."""

import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from types import BuiltinMethodType, MethodType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding

from ...tracing.contents import Attributes, patched
from ...tracing.user_code import is_library
from .stand_ins import ANY_SEED, Generator, Random, RandomState, StandIn, is_any_seed

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def _constructor(real: Any, stand_in: Callable[[], StandIn]) -> type:
    """It gives a stand-in unless it is given a fixed seed, and passes for `real` in `isinstance`."""

    class Constructing(type):
        def __call__(cls, *arguments: Any, **options: Any) -> Any:
            if cls is not made:
                return super().__call__(*arguments, **options)
            seed = next(iter([*arguments, *options.values()]), None)
            seed = seed.seed_seq if isinstance(seed, np.random.BitGenerator) else seed
            return stand_in() if is_any_seed(seed) else real(*arguments, **options)

        def __instancecheck__(cls, instance: Any) -> bool:
            return isinstance(instance, real)

    made = Constructing(real.__name__, (real,) if isinstance(real, type) else (), {})
    return made


class StandIns:
    """One for each generator that can be given a seed later. A `Generator` cannot, so one serves for all of those."""

    def __init__(self) -> None:
        self.modern = modern = Generator(np.random.PCG64(0))
        makes = lambda: modern, lambda: RandomState(ANY_SEED), lambda: Random(ANY_SEED)
        self._by_kind: dict[Any, Callable[[], Any]] = dict(zip(GENERATORS, makes, strict=True))
        self._made: dict[int, StandIn] = {}
        real_seeding = seeding.np_random

        def np_random(seed: int | None = None) -> tuple[Any, int]:
            return (modern, ANY_SEED) if is_any_seed(seed) else real_seeding(seed)

        makers: dict[Any, Any] = {real: _constructor(real, stand_in) for real, stand_in in self._by_kind.items()}
        makers[np.random.default_rng] = _constructor(np.random.default_rng, lambda: modern)
        makers[real_seeding] = np_random
        self._makers = {id(real): (real, maker) for real, maker in makers.items()}
        self._makers[id(np.random.seed)] = np.random.seed, self.in_place_of(np.random.mtrand._rand).seed

    def candidates_in(self, names: dict[str, Any]) -> list[str]:
        """A quick first pass, since the modules that are loaded may have 100,000 names."""
        kinds, makers = (*GENERATORS, BuiltinMethodType, MethodType), self._makers
        return [name for name, thing in names.copy().items() if id(thing) in makers or issubclass(type(thing), kinds)]

    def in_place_of(self, thing: Any) -> Any:
        """For a generator, one of its methods, or a function that makes one. None for anything else."""
        if id(thing) in self._makers:
            return self._makers[id(thing)][1]
        is_method = type(thing) in (BuiltinMethodType, MethodType)
        owner = thing.__self__ if is_method else thing
        for kind, make in self._by_kind.items():
            if issubclass(type(owner), kind) and not isinstance(owner, StandIn):
                stand_in = self._made.get(id(owner)) or self._made.setdefault(id(owner), make())
                return getattr(stand_in, thing.__name__, None) if is_method else stand_in
        return None


def _namespaces() -> Iterator[dict[str, Any]]:
    """No simulator keeps its generator in a library, which is slow to look through or needs its own."""
    yield from (vars(np.random), vars(random))
    for name, module in list(sys.modules.items()):
        if not is_library(name) and isinstance(getattr(module, "__dict__", None), dict):
            yield vars(module)


def standing_in(places: Iterable[tuple[Any, Any]], namespaces: Iterable[dict[str, Any]]) -> AbstractContextManager:
    """In every module, in further `namespaces`, and in the `places`: each a container and a key of it."""
    stand_ins = StandIns()
    named = [(names, name) for names in (*_namespaces(), *namespaces) for name in stand_ins.candidates_in(names)]
    changes = [(holder, key, stand_ins.in_place_of(holder[key])) for holder, key in (*named, *places)]
    changes.append((Attributes(gymnasium.Space), "np_random", property(lambda _: stand_ins.modern)))
    return patched(change for change in changes if change[-1] is not None)
