"""Compiling the search's kernels before its clock starts."""

import contextlib
import sys
from hashlib import blake2b
from pathlib import Path

import joblib
import numba
import numpy as np

from ..kernels import kernel
from ..model import History, Variable
from .circuits.annealing import annealed
from .circuits.programs import Translator
from .coding import annealing, paths
from .iohmm import fitting
from .iohmm.red_blue import Symbols, automaton_path
from .local_search.polish import polished
from .scheduling import ignore_interrupts
from .scoring import Job
from .state import stateless
from .structure import chains, lags
from .structure.counter_search import sensors_counters
from .structure.glm_hmm import GLMHMM, LatentState


@kernel()
def _nothing() -> None:
    """Calling it starts the compiler's runtime, and it is cached beside the other kernels."""


def exercise(half: int) -> None:
    steps = np.arange(64)
    history = History((Variable("a"),), (Variable("o"),), {"a": steps % 3 % 2, "o": steps // 4 % 2})
    job = Job(history, 0)
    if half:
        program = stateless(history)
        polished(job, lags.explained(job, *lags.promotions(program)[0])[0])
        list(GLMHMM(job, history.observations[0]).programs([LatentState(2)], program))
        automaton_path(Symbols(steps % 2, steps % 3, history.first_steps), 0.0, 2, 8)
        translator = Translator(job)
        annealed(job, translator.coins(), translator.hard_windows(2, translator.coins()), (1.0, 1.0), 1.0)
        return
    wiring = fitting.Wiring(("a",), {"o": ()})
    iohmm = fitting.random_hmm(wiring, history, 2, job.rng)
    iohmm.sample(wiring.steps(history), job.rng)
    fitting.fitted_hmm(job, wiring, iohmm, passes=0.01)
    annealing.annealed(job, paths.Path(history, steps % 8, (steps + 1) % 8), [2, 2, 2], 10)
    sensors_counters(job)
    evidence = chains.Evidence([], history.columns["o"], np.full(len(history), -1), range(0))
    chains.drawn(job, evidence.best_chain(job, 2, evidence.shown, chains.Parents()), history.observations[0])


def _receipt() -> Path | None:
    """A file that exists once the present kernels have all been compiled, or None if there is no cache."""
    if _nothing.stats.cache_path is None:
        return None
    package = Path(__file__).parent.parent
    sources = [path for folder in ("synthesis", "inference", "learning") for path in (package / folder).rglob("*.py")]
    stamp = sys.version, numba.__version__, max(path.stat().st_mtime_ns for path in sources)
    return Path(_nothing.stats.cache_path) / f"compiled-{blake2b(repr(stamp).encode(), digest_size=8).hexdigest()}"


def needs_compiling() -> bool:
    receipt = _receipt()
    return not _nothing.signatures if receipt is None else not receipt.exists()


def mark_compiled() -> None:
    _nothing()
    if receipt := _receipt():
        with contextlib.suppress(OSError):
            receipt.touch()


def wake(caller: int) -> None:
    """Import the package and start the compiler's runtime, which take a new worker about a second."""
    ignore_interrupts(caller)
    _nothing()


def compile_kernels(parallel: joblib.Parallel) -> None:
    """Run each kernel on a toy history, so that every worker then finds it in the cache."""
    list(parallel(joblib.delayed(exercise)(half) for half in (0, 1)))
    mark_compiled()
