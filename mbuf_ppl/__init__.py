"""Model-based utility functions: learn a world, bind a utility to it, plan, and audit for self-delusion.

The names in `__all__` are the public interface, and `__init__.pyi` lists them. Each is imported when first used, so
that the command line starts quickly and torch and pgmpy load only for those who need them.
"""

from importlib.util import find_spec

import lazy_loader

# `from mbuf_ppl import *` must work without the gymnasium extra.
_UNAVAILABLE = () if find_spec("gymnasium") else ("ModelBasedReward", "ModelEnv", "explore_env")

__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in _UNAVAILABLE]


def __dir__() -> list[str]:
    return __all__
