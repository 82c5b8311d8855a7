"""Compiling with numba, whose cache falls back to a private temporary folder, or to none, if it cannot be written."""

import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

_OWNER_ONLY = 0o700


def _private_folder() -> Path:
    """The cache holds code, so the folder must be ours alone."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir()) / f"mbuf-ppl-kernels-{user}"
    folder.mkdir(_OWNER_ONLY, exist_ok=True)
    about = folder.lstat()
    if os.name == "posix" and (about.st_uid != user or about.st_mode != stat.S_IFDIR | _OWNER_ONLY):
        raise PermissionError(f"{folder} is open to other users")
    return folder


def kernel(lean: bool | None = None, **options: Any) -> Callable[[Callable], Any]:
    """`numba.njit` with these options, cached if that is at all possible.

    A `lean` kernel can make no array, and does not count references to arrays. By default a kernel is as its caller.
    """
    if lean is not None:
        # This option is private to numba. Against counting references, it makes the solver 1.35 times as fast, and
        # the likelihood of a few states 2.5 times as fast (`experiments/kernel_benchmark.py`).
        options["_nrt"] = not lean

    def compiled(function: Callable) -> Any:
        with suppress(RuntimeError):
            return numba.njit(cache=True, **options)(function)
        with suppress(RuntimeError, OSError):
            # Numba reads its settings from the environment again whenever it compiles, and so do worker processes.
            os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = str(_private_folder())
            return numba.njit(cache=True, **options)(function)
        return numba.njit(**options)(function)

    return compiled


lean_kernel = kernel(lean=True, nogil=True)
