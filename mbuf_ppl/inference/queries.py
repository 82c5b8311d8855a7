"""Exact questions about a history: its likelihood, and the states behind it."""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from ..model import History, ImpossibleHistoryError, Model, limits
from . import checkpointing
from .compiler import compiled
from .engine import Counts, Engine
from .evidence import Evidence, softened
from .first_steps import first_step_log_likelihood
from .marginals import write_marginals
from .revealing import Revealed, revealed
from .simulation import Seed, Trajectory
from .threads import CORES, in_parallel

Result = TypeVar("Result")
_WORTH_THREADS = 2**20
# Summing over the start of one episode takes about as long as following this many joint states through a log.
_STATES_FOR_A_FIRST_STEP = 2**8


@dataclass(frozen=True, eq=False)
class Posterior:
    """`marginals[name][t, i]` is the probability that the state has its i-th value after step t + 1.

    `log_likelihood` is log P(h | q).
    """

    marginals: Mapping[str, np.ndarray]
    log_likelihood: float


def log_likelihood(model: Model, history: History, *, evidence: Evidence | None = None) -> float:
    """log P(h | q), in nats: the probability of the observations given the actions. Minus infinity if impossible.

    `evidence` is as for `filter_states`.

    >>> import mbuf_ppl
    >>> coin = mbuf_ppl.parse("observation o\\no = flip(0.8)")
    >>> round(math.exp(log_likelihood(coin, History((), coin.observations, {"o": [1, 0, 1]}))), 12)
    0.128
    """
    model, history, total = softened(model, history, evidence)
    if all_seen := _revealed_but_for_the_start(model, history):
        return total + _from_unsure_start(all_seen, all_seen.columns(history))
    if known := revealed(model, history.incomplete):
        model, history = known.rest, known.columns(history)
    for engine in compiled(model, history.incomplete):
        shares = CORES if len(history) * engine.component.size >= _WORTH_THREADS else 1
        edges = np.append(history.starts, len(history))
        cuts = sorted(set(edges[np.searchsorted(edges, np.linspace(0, len(history), shares + 1))].tolist()))
        total += sum(
            in_parallel(partial(checkpointing.component_log_likelihood, engine, history), list(pairwise(cuts)))
        )
        if total == -math.inf:
            break
    return total


def _revealed_but_for_the_start(model: Model, history: History) -> Revealed | None:
    """Worth knowing where each state is revealed, and there are too many to follow for the sake of one step."""
    if not len(history) or math.prod(state.size for state in model.states) < _STATES_FOR_A_FIRST_STEP * len(
        history.starts
    ):
        return None
    known, anyway = revealed(model, history.incomplete), revealed(model, history.incomplete, from_any_start=True)
    return anyway if anyway and anyway.is_everything and not (known and known.is_everything) else None


def _from_unsure_start(known: Revealed, history: History) -> float:
    later = replace(
        history, columns={n: c[~history.first_steps] for n, c in history.columns.items()}, starts=np.zeros(1)
    )
    firsts = [{name: int(column[start]) for name, column in history.columns.items()} for start in history.starts]
    return log_likelihood(known.rest, later) + sum(first_step_log_likelihood(known.model, row) for row in firsts)


def over_components(engines: list[Engine], query: Callable[[Engine], Result]) -> list[Result]:
    """`query` of each component. If the history is impossible, the error names the earliest step of all."""
    results, steps = [], []
    for engine in engines:
        try:
            results.append(query(engine))
        except ImpossibleHistoryError as error:
            steps.append(error.step)
    if steps:
        raise ImpossibleHistoryError(min(steps))
    return results


def _with_revealed(tables: dict[str, np.ndarray], known: Revealed, columns: History) -> dict[str, np.ndarray]:
    for name in known.sensors:
        tables[name][np.arange(len(columns)), columns.columns[name]] = 1
    return tables


def _first_impossible_step(model: Model, history: History) -> int:
    return bisect_left(
        range(len(history)), True, lo=1, key=lambda end: log_likelihood(model, history[:end]) == -math.inf
    )


def _posterior(model: Model, history: History, evidence: Evidence | None, beliefs: Callable) -> Posterior:
    model, history, log_scale = softened(model, history, evidence)
    limits.require(len(history) * sum(s.size for s in model.states), limits.ARRAY_ENTRIES, "steps times state values")
    tables = {state.name: np.zeros((len(history), state.size)) for state in model.states}
    if all_seen := _revealed_but_for_the_start(model, history):
        columns = all_seen.columns(history)
        if (total := _from_unsure_start(all_seen, columns)) == -math.inf:
            raise ImpossibleHistoryError(_first_impossible_step(model, history))
        return Posterior(_with_revealed(tables, all_seen, columns), log_scale + total)
    if known := revealed(model, history.incomplete):
        model, history = known.rest, known.columns(history)
        _with_revealed(tables, known, history)
    engines = compiled(model, history.incomplete)

    def fill(engine: Engine) -> float:
        own = {name: tables[name] for name in engine.component.sizes if name in tables}
        total = 0.0
        for steps, joint, gained in beliefs(engine, history):
            total += gained
            write_marginals(engine.component, joint, {name: table[steps] for name, table in own.items()})
        return total

    return Posterior(tables, log_scale + sum(over_components(engines, fill)))


def filter_states(model: Model, history: History, *, evidence: Evidence | None = None) -> Posterior:
    """P(state at t | h up to t), for each state and step.

    `evidence` maps a state or an observation to soft evidence [step, value]: the likelihood, under each value, of
    something else that was seen. A row of NaN says nothing.
    """
    return _posterior(model, history, evidence, checkpointing.filtered)


def smooth_states(model: Model, history: History, *, evidence: Evidence | None = None) -> Posterior:
    """P(state at t | all of h), for each state and step. `evidence` is as for `filter_states`."""
    return _posterior(model, history, evidence, checkpointing.smoothed)


def expected_counts(model: Model, history: History) -> tuple[Counts, float]:
    """How often each entry [row, value] of each noisy rule's table was used, in expectation; and log P(h | q)."""
    history = history.aligned(model)
    counts = {name: np.zeros(factor.dense.shape) for name, factor in model.factors.items()}
    counts |= {"init " + name: np.zeros(factor.dense.shape) for name, factor in model.initial_factors.items()}
    if known := revealed(model, history.incomplete):
        counts |= {"init " + name: model.initial_factors[name].dense * len(history.starts) for name in known.sensors}
        model, history = known.rest, known.columns(history)
    engines = compiled(model, history.incomplete)
    totals = over_components(
        engines, lambda e: sum(gained for _, _, gained in checkpointing.smoothed(e, history, counts))
    )
    return counts, sum(totals)


def _trajectories(model: Model, history: History, count: int, rng: np.random.Generator | None) -> list[Trajectory]:
    history = history.aligned(model)
    limits.require(
        count * len(history) * (len(model.states) + 2), limits.ARRAY_ENTRIES, "samples times steps and states"
    )
    after, before = {}, {}
    rest, columns = model, history
    if known := revealed(model, history.incomplete):
        rest, columns = known.rest, known.columns(history)
        for name in known.sensors:
            chances, shape = model.initial_factors[name].dense[0], (count, len(history.starts[: len(history)]))
            after[name] = np.tile(columns.columns[name].astype(np.int32), (count, 1))
            before[name] = rng.choice(len(chances), shape, p=chances) if rng else np.full(shape, chances.argmax())
    engines = compiled(rest, columns.incomplete)
    for engine, found in zip(
        engines, over_components(engines, lambda e: checkpointing.paths(e, columns, count, rng)), strict=True
    ):
        for name in engine.component.sizes:
            after[name] = engine.component.digit(name, found[:, :, 1]).astype(np.int32)
            before[name] = engine.component.digit(name, found[:, history.starts[: len(history)], 0]).astype(np.int32)
    names = model.state_names
    return [
        Trajectory(history, {n: after[n][i] for n in names}, {n: before[n][i] for n in names}) for i in range(count)
    ]


def sample_states(model: Model, history: History, count: int = 1, *, seed: Seed = None) -> list[Trajectory]:
    """Independent draws of z from P(z | h, q)."""
    return _trajectories(model, history, count, np.random.default_rng(seed))


def most_probable_states(model: Model, history: History) -> Trajectory:
    """The z of highest P(z | h, q). It includes the initial states, and any missing observation that a rule reads."""
    return _trajectories(model, history, 1, None)[0]
