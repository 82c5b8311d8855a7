"""Compiling the search's kernels before its clock starts."""

import math

import joblib
import numpy as np
from numba import njit

from ..model import History, Variable
from . import assignment, chains, flat, lags
from .paths import Path
from .polish import polished
from .programs import Job
from .proposals import ignore_interrupts, stateless
from .tracking import sensors_counters


@njit(cache=True)
def _sentinel() -> None:
    """Is in the cache if the kernels have been compiled since the package was installed."""


def exercise(half: int) -> None:
    steps = np.arange(64)
    history = History((Variable("a"),), (Variable("o"),), {"a": steps % 3 % 2, "o": steps // 4 % 2})
    job = Job(history, 0, math.inf, math.inf, 16)
    if half:
        program = stateless(history)
        polished(job, lags.explained(job, *lags.promotions(job, program)[0])[0])
        return
    wiring = flat.Wiring(("a",), {"o": ()})
    machine = flat.random_machine(wiring, history, 2, job.rng)
    machine.sample(wiring.steps(history), job.rng)
    flat.fitted_flat(job, wiring, machine, passes=0.01)
    assignment.annealed(job, Path(history, steps % 8, (steps + 1) % 8), [2, 2, 2], 10)
    sensors_counters(job)
    evidence = chains.Evidence([], history.columns["o"], np.full(len(history), -1), range(0))
    chains.drawn(job, evidence.best_chain(job, 2, evidence.shown, chains.Parents()), history.observations[0])


def needs_compiling() -> bool:
    """True the first time that it is asked after an installation."""
    if _sentinel.signatures:
        return False
    _sentinel()
    return not _sentinel.stats.cache_hits


def wake() -> None:
    """Import the package and start the compiler's runtime, which take a new worker about a second."""
    ignore_interrupts()
    _sentinel()


def compile_kernels(parallel: joblib.Parallel) -> None:
    """Run each kernel on a toy history, so that every worker then finds it in the cache."""
    list(parallel(joblib.delayed(exercise)(half) for half in (0, 1)))
