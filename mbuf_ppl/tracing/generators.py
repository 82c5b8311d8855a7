"""The random generators of Python, numpy and torch, behind one interface."""

import random
import sys
from typing import Any

import numpy as np

from .user_code import is_torchs


def is_generator(thing: Any) -> bool:
    """Whether it is one that has a state."""
    if isinstance(thing, random.Random):
        return not isinstance(thing, random.SystemRandom)
    is_numpys = isinstance(thing, np.random.Generator | np.random.BitGenerator | np.random.RandomState)
    return is_numpys or is_torchs(thing, "Generator")


def global_generators(with_torch: bool) -> list[Any]:
    """Those behind `random.random`, `np.random.rand` and, if torch is loaded, `torch.rand`."""
    torch = sys.modules.get("torch") if with_torch else None
    return [random._inst, np.random.mtrand._rand, *([torch.default_generator] if torch else [])]  # type: ignore[attr-defined]


def state_of(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    if is_torchs(generator, "Generator"):
        return generator.get_state()
    return getattr(generator, "bit_generator", generator).state


def set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, random.Random):
        generator.setstate(state)
    elif isinstance(generator, np.random.RandomState):
        np.random.RandomState.set_state(generator, state)  # a stand-in's own method refuses
    elif is_torchs(generator, "Generator"):
        generator.set_state(state)
    else:
        getattr(generator, "bit_generator", generator).state = state


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.RandomState) and (kind := state_of(generator)["bit_generator"]) != "MT19937":
        # Its own `seed` takes no other kind.
        set_state(generator, state_of(np.random.RandomState(getattr(np.random, kind)(seed))))
    elif isinstance(generator, random.Random | np.random.RandomState):
        generator.seed(seed)
    elif is_torchs(generator, "Generator"):
        generator.manual_seed(seed)
    else:
        set_state(generator, type(getattr(generator, "bit_generator", generator))(seed).state)
