"""λ(h): the search for the program that maximises P(h | q) 2^-|q|."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import joblib

from ..budget import Budget
from ..model import History, MbufError, Model
from .endings import ending_of
from .finishing import finished, on_whole_history, working_set
from .local_search.probabilities import fitted, rounded
from .results import Learned, Progress, summary
from .scheduling import ROUND, perform
from .scoring import Job
from .state import SearchState
from .warming import compile_kernels, needs_compiling, wake
from .workers import workers_for

DEFAULT_SECONDS = 60.0
# The last stage passes over the whole of a long history a few dozen times. It gets this many seconds for each step, but
# no more than this share of the time.
_LAST_STAGE_SECONDS, _LAST_STAGE_SHARE = 4e-6, 1 / 3
_CYCLES_TO_CONVERGE = 100


@dataclass(frozen=True)
class Effort:
    """The bounds of one search, as `learn` describes them.

    A search `for_binding` returns a program that keeps all its memory in states. A `hurried` one waits less
    for a better program.
    """

    budget: Budget
    iterations: int | None = None
    max_bits: int | None = None
    workers: int | None = None
    dask: str | None = None
    for_binding: bool = False
    hurried: bool = False


def learning_budget(seconds: float) -> Budget:
    """For a time that a user gave."""
    _require_positive(seconds=seconds)
    return Budget.of(seconds)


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

    The search ends after `seconds` (60 unless `iterations` is given), after `iterations` tasks, when nothing seems left
    to find, or at Ctrl-C. Unless the clock ends it, the seed fixes the result. It may `start` from a program, and
    keep to programs of at most `max_bits`. Tasks run on `workers` local processes (one for each core by default), or
    on the Dask scheduler at the address `dask`. If the history says when its episodes end, or they plainly end on an
    event, the program `ends` there too.
    """
    if seconds is None:
        seconds = math.inf if iterations else DEFAULT_SECONDS
    learned = search(
        history, Effort(learning_budget(seconds), iterations, max_bits, workers, dask), seed, start, progress
    )
    ending = ending_of(history)
    runners_up = tuple(replace(rival, program=ending.applied(rival.program)) for rival in learned.runners_up)
    notes = (*learned.warnings, *ending.warnings)
    return replace(learned, program=ending.applied(learned.program), runners_up=runners_up, warnings=notes)


def search(
    history: History, effort: Effort, seed: int, start: Model | None, progress: Callable[[Progress], None] | None
) -> Learned:
    _check(history, effort, seed)
    most_bits = math.inf if effort.max_bits is None else effort.max_bits
    with workers_for(effort.workers, effort.dask) as (parallel, count):
        seconds = effort.budget.left
        if needs_compiling():
            message = "compiling the learner's kernels, which happens once and is not counted in its time"
            warnings.warn(message, stacklevel=3)
            compile_kernels(parallel)
        budget, sample = effort.budget.lasting(seconds), working_set(history)
        reserved = 0 if sample is history else min(_LAST_STAGE_SHARE * seconds, _LAST_STAGE_SECONDS * len(history))
        state = SearchState(
            sample, seed, budget.lasting(seconds - reserved), most_bits, effort.for_binding, effort.hurried
        )

        def report() -> None:
            if progress:
                progress(Progress(*state.leader(), state.tasks, float(budget.used)))

        ending = "interrupted"
        with contextlib.suppress(KeyboardInterrupt):
            # Where they are sure to be needed, the workers start up while this process finds the first programs.
            waking = parallel(joblib.delayed(wake)(os.getpid()) for _ in range(count * state.is_sure_to_search))
            state.open(start)
            list(waking)
            ending = _rounds(
                state,
                parallel,
                effort.iterations or math.inf,
                ROUND if effort.iterations else max(ROUND, count),
                report,
            )
    job = Job(history, seed, budget.lasting(0) if ending == "interrupted" else budget, most_bits)
    ranking = state.ranking()
    if sample is not history:
        ranking = on_whole_history(job, ranking)
    return summary(history, finished(job, ranking), ranking, state, ending, float(budget.used))


def _rounds(
    state: SearchState, parallel: joblib.Parallel, most_tasks: float, size: int, report: Callable[[], None]
) -> str:
    """Run rounds of `size` tasks. Returns what ended them."""
    while not state.budget.is_spent:
        if state.is_settled:
            return "settled"
        if state.tasks >= most_tasks:
            return "iterations"
        planned = state.next_round(int(min(size, most_tasks - state.tasks)))
        calls = (
            joblib.delayed(perform)(task, s.pool.history, state.budget.alongside(), state.most_bits, os.getpid())
            for s, task in planned
        )
        for outcome, (scheduler, task) in zip(parallel(calls), planned, strict=True):
            state.budget.spend(outcome.operations)
            scheduler.absorb(task, outcome)
            report()
    return "time"


def fit_probabilities(model: Model, history: History) -> Learned:
    """`model` with its probabilities fitted to `history` by EM and rounded by equation (3). Its structure stays."""
    budget, history = Budget.of(), history.aligned(model)
    job = Job(history, 0, budget)
    best = rounded(job, fitted(job, model, _CYCLES_TO_CONVERGE))
    return summary(history, best, [], None, "settled", float(budget.used))


def _require_positive(**numbers: float | None) -> None:
    for name, value in numbers.items():
        if value is not None and not value > 0:
            raise MbufError(f"{name} must be positive, not {value}")


def _check(history: History, effort: Effort, seed: int) -> None:
    if not len(history) or not history.observations:
        raise MbufError("there is nothing to learn from: the history needs at least one step and one observation")
    _require_positive(iterations=effort.iterations, workers=effort.workers)
    if seed < 0:
        raise MbufError(f"the seed must not be negative, but it is {seed}")
