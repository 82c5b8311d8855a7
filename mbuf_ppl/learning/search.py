"""λ(h): the search for the program that maximises P(h | q) 2^-|q|."""

import contextlib
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import joblib

from ..inference.queries import log_likelihood
from ..model import History, MbufError, Model
from ..model.expressions import Binary, Const
from .edits import numeric_booleans
from .finishing import finished, on_whole_history, working_set
from .polish import made_possible
from .probabilities import fitted, rounded
from .programs import Candidate, Job
from .proposals import perform, pure_noise, stateless
from .results import Learned, Progress, summary
from .schedule import Schedule
from .warming import compile_kernels, needs_compiling, wake

DEFAULT_SECONDS = 60.0
MOST_STATES = 1024
_ROUND = 6


@dataclass(frozen=True)
class Effort:
    """The bounds of one search, as `learn` describes them. A `hurried` one stops once it predicts well."""

    seconds: float
    iterations: int | None = None
    max_bits: int | None = None
    workers: int | None = None
    dask: str | None = None
    hurried: bool = False


def learn(
    history: History,
    *,
    seconds: float | None = None,
    iterations: int | None = None,
    seed: int = 0,
    start: Model | None = None,
    max_bits: int | None = None,
    workers: int | None = None,
    dask: str | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Learned:
    """Search for the most probable program of `history`. The result is the best that was found, not a proven optimum.

    The search ends after `seconds` (60 unless `iterations` is given), after `iterations` tasks, when it has stopped
    improving, or at Ctrl-C. Unless the clock ends it, the seed fixes the result. It may `start` from a program, and
    keep to programs of at most `max_bits`. Tasks run on `workers` local processes (one for each core by default), or
    on the Dask scheduler at the address `dask`.
    """
    if seconds is None:
        seconds = math.inf if iterations else DEFAULT_SECONDS
    return search(history, Effort(seconds, iterations, max_bits, workers, dask), seed, start, progress)


def search(
    history: History, effort: Effort, seed: int, start: Model | None, progress: Callable[[Progress], None] | None
) -> Learned:
    _check(history, effort, seed)
    most_bits = math.inf if effort.max_bits is None else effort.max_bits
    most_tasks = effort.iterations or math.inf
    with _workers(effort.workers, effort.dask) as (parallel, count):
        if needs_compiling():
            warnings.warn(
                "compiling the learner's kernels, which happens once and is not counted in its time", stacklevel=3
            )
            compile_kernels(parallel)
        began = time.time()
        # The workers start up while this process finds the first program.
        waking = parallel(joblib.delayed(wake)(os.getpid()) for _ in range(count))
        deadline, sample = began + effort.seconds, working_set(history)
        starts = _starts(Job(sample, seed, math.inf, most_bits, MOST_STATES), start)
        schedule, ending = Schedule(sample, seed, starts, effort.hurried), "interrupted"
        # The last stage passes over the whole history a few dozen times.
        search_ends = deadline - min(effort.seconds / 3, 4e-6 * len(history) * (len(history) > len(sample)))
        size = _ROUND if effort.iterations else max(_ROUND, count)
        with contextlib.suppress(KeyboardInterrupt):
            list(waking)
            while not schedule.settled and time.time() < search_ends and schedule.tasks < most_tasks:
                tasks = schedule.next_round(int(min(size, most_tasks - schedule.tasks)))
                for outcome in parallel(
                    joblib.delayed(perform)(t, sample, search_ends, most_bits, MOST_STATES, os.getpid()) for t in tasks
                ):
                    schedule.absorb(outcome)
                    if progress:
                        progress(
                            Progress(schedule.best.program, schedule.best.cost, schedule.tasks, time.time() - began)
                        )
            ending = "time" if time.time() >= search_ends else "settled" if schedule.settled else "iterations"
    job, pool = Job(history, seed, deadline if ending != "interrupted" else 0, most_bits, MOST_STATES), schedule.pool
    if sample is not history:
        rivals = [Candidate(c.program, log_likelihood(c.program, history)) for c in pool[1:4]]
        pool = sorted([on_whole_history(job, pool[0], pure_noise(history)), *rivals], key=lambda c: c.cost)
    return summary(history, finished(job, pool[0]), pool, schedule, ending, time.time() - began)


def fit_probabilities(model: Model, history: History) -> Learned:
    """`model` with its probabilities fitted to `history` by EM and rounded by equation (3). Its structure stays."""
    began, history = time.time(), history.aligned(model)
    job = Job(history, 0, math.inf, math.inf, MOST_STATES)
    best = rounded(job, fitted(job, model, 100))
    return summary(history, best, [], None, "settled", time.time() - began)


def _check(history: History, effort: Effort, seed: int) -> None:
    if not len(history) or not history.observations:
        raise MbufError("there is nothing to learn from: the history needs at least one step and one observation")
    for name, value in {"seconds": effort.seconds, "iterations": effort.iterations, "workers": effort.workers}.items():
        if value is not None and not value > 0:
            raise MbufError(f"{name} must be positive, not {value}")
    if seed < 0:
        raise MbufError(f"the seed must not be negative, but it is {seed}")


def _starts(job: Job, start: Model | None) -> list[Candidate]:
    plain = made_possible(job, stateless(job.history))
    starts = [rounded(job, plain)] if plain else []
    if start is not None and (possible := made_possible(job, _adopted(start, job.history))):
        starts.append(job.score(possible))
    return [candidate for candidate in starts if candidate.program.length_bits <= job.most_bits] or [_smallest(job)]


def _adopted(start: Model, history: History) -> Model:
    """A starting program over the variables of the history. It keeps no utility, which the learner must not see."""
    for variable in start.actions + start.observations:
        if variable.name not in history.variables:
            raise MbufError(f"the starting program has {variable.name}, which is not a column of the history")
    rules = {**stateless(history).rules, **start.rules}
    rules |= {name: Binary("==", rules[name], Const(1)) for name in numeric_booleans(start)}
    return Model(history.actions, start.states, history.observations, rules, start.init)


def _smallest(job: Job) -> Candidate:
    """The program that takes every observation for noise."""
    best = rounded(job, pure_noise(job.history))
    if best.program.length_bits > job.most_bits:
        raise MbufError(
            f"no program of at most {job.most_bits} bits was found; one of pure noise takes {best.program.length_bits}"
        )
    return best


@contextlib.contextmanager
def _workers(workers: int | None, dask: str | None) -> Iterator[tuple[joblib.Parallel, int]]:
    with contextlib.ExitStack() as stack:
        if dask is not None:
            try:
                from distributed import Client
            except ImportError:
                raise MbufError("a Dask cluster needs the `dask` extra: pip install '.[dask]' in the project") from None
            try:
                client = stack.enter_context(Client(dask, timeout="10s"))
            except (OSError, ValueError) as error:
                raise MbufError(f"cannot reach the Dask scheduler at {dask}: {error}") from None
            stack.enter_context(joblib.parallel_config(backend="dask"))
            count = max(2, sum(client.nthreads().values()))
        else:
            count = workers or joblib.cpu_count()
        backend, _ = joblib.parallel.get_active_backend()
        streaming = "generator" if backend.supports_return_generator and dask is None else "list"
        yield stack.enter_context(joblib.Parallel(count, return_as=streaming, batch_size=1, max_nbytes=None)), count
