"""Fitting an input-output HMM: too many states, EM, merging, and then splitting to leave a local optimum."""

from dataclasses import dataclass, replace

import numpy as np

from ...inference.queries import log_likelihood
from ...model import History, Model
from .. import work
from ..coding.paths import Path
from ..scoring import GiveUp, Job
from .baum_welch import (
    IN_USE,
    IOHMM,
    SMOOTHING,
    TINY,
    Wiring,
    converged,
    joint_size,
    random_hmm,
    ring_hmm,
    trained,
)
from .merging import minimised, penalised
from .structural_em import LARGEST_FIT, SOFTNESS, flattened, split

# An HMM is fitted to this share of the steps, and compared with programs on the rest.
_TRAINING_SHARE = 0.85
# Each joint action has a matrix of its own, which the steps must fill.
_MOST_INPUTS = 16
# The chance that each action which is not known to matter is let in is one of these.
INCLUSION_CHANCES = (0.0, 0.5, 1.0, 1.0)
# Passes of stepwise EM.
_PASSES = 12
# At the end, whole passes until one gains less than these nats.
_LAST_PASSES, _CONVERGED = 10, 0.5
# An HMM is hopeless if, before any merging, it is this many nats a step behind a program.
_HOPELESS = 0.005
# An idle action gains about a nat for each probability that it adds, as Akaike's criterion has it, give or take this.
_CHANCE_SPREAD = 6
# How uneven a random start's moves are.
_SHARPNESS = (1.0, 1.5, 2.5)
# An HMM is better than another if its merit is higher by these nats.
BETTER_MERIT = 20
# A split makes up to this many copies of each state.
_MOST_COPIES = 4
# A state that is split in time may still stay, or EM could not give it back that freedom.
_FASTEST_EXIT = 0.95


@dataclass(frozen=True, eq=False)
class FittedHMM:
    """A fitted HMM. `merit` is its penalised log-likelihood on the steps that it was fitted to, and `held_out`
    its log-likelihood on the rest."""

    wiring: Wiring
    iohmm: IOHMM
    merit: float
    held_out: float


def training_steps(history: History) -> int:
    return max(int(len(history) * _TRAINING_SHARE), 1)


def held_out_log_likelihood(program: Model, history: History) -> float:
    return log_likelihood(program, history) - log_likelihood(program, history[: training_steps(history)])


def wiring_of(program: Model) -> Wiring:
    def read(names: tuple[str, ...]) -> tuple[str, ...]:
        used = {parent.name for name in names for parent in program.factors[name].parents}
        return tuple(action.name for action in program.actions if action.name in used)

    return Wiring(read(program.state_names), {o.name: read((o.name,)) for o in program.observations})


def wiring_for(job: Job, known: Wiring, inclusion: float, observations: list[str] | None = None) -> Wiring:
    """The actions that are `known` to matter, and each of the others with probability `inclusion`
    while there is room."""
    history = job.history

    def widened(names: list[str]) -> tuple[str, ...]:
        for i in job.rng.permutation(len(history.actions)):
            wider = [*names, history.actions[i].name]
            if wider[-1] not in names and job.rng.random() < inclusion and joint_size(history, wider) <= _MOST_INPUTS:
                names = wider
        return tuple(a.name for a in history.actions if a.name in names)

    shown = observations or [o.name for o in history.observations]
    return Wiring(widened(list(known.movers)), {o: widened(list(known.contexts[o])) for o in shown})


def _blind_to(
    history: History, wiring: Wiring, iohmm: IOHMM, reader: str | None, action: str
) -> tuple[Wiring, IOHMM, int]:
    """The HMM in which the transitions, or one observation, ignore an action; and the probabilities that saves."""

    def pooled(names: tuple[str, ...], table: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        table = table.reshape(*(history.variables[name].size for name in names), -1).sum(names.index(action))
        return tuple(name for name in names if name != action), table.reshape(-1, iohmm.size)

    if reader is None:
        movers, table = pooled(wiring.movers, iohmm.moves)
        saved = (table > IN_USE).sum() - (table > IN_USE).any(1).sum()
        return (
            replace(wiring, movers=movers),
            replace(iohmm, moves=table.reshape(-1, iohmm.size, iohmm.size)),
            saved,
        )
    rows = [joint_size(history, [*context, name]) for name, context in wiring.contexts.items()]
    tables, j = np.split(iohmm.senses, np.cumsum(rows)), list(wiring.contexts).index(reader)
    context, tables[j] = pooled(wiring.contexts[reader], tables[j])
    used = tables[j].reshape(-1, history.variables[reader].size, iohmm.size) > IN_USE
    wiring = replace(wiring, contexts=wiring.contexts | {reader: context})
    return (
        wiring,
        replace(iohmm, groups=wiring.groups(history), senses=np.vstack(tables)),
        used.sum() - used.any(1).sum(),
    )


def _without_idle_actions(job: Job, wiring: Wiring, iohmm: IOHMM) -> tuple[Wiring, IOHMM]:
    """Drop each action from the transitions or an observation, where that loses no more than chance had gained."""
    history = job.history[: training_steps(job.history)]
    fit = iohmm.log_likelihood(wiring.steps(history), SMOOTHING)
    for reader, names in [*wiring.contexts.items(), (None, wiring.movers)]:
        for action in names:
            job.spend(work.forward_backward(len(history), iohmm.size) / 2)
            fewer, blind, saved = _blind_to(history, wiring, iohmm, reader, action)
            trial = blind.log_likelihood(fewer.steps(history), SMOOTHING)
            if fit - trial <= saved * (history.variables[action].size - 1) + _CHANCE_SPREAD:
                wiring, iohmm, fit = fewer, blind, trial
    return wiring, iohmm


def fitted_hmm(
    job: Job, wiring: Wiring, start: IOHMM, passes: float = _PASSES, rival: Model | None = None
) -> FittedHMM:
    """Train, merge and prune. An HMM that cannot match the program `rival` even by overfitting ends the task."""
    history, cut = job.history, training_steps(job.history)
    steps = wiring.steps(history).part(0, cut)
    iohmm = trained(job, start, steps, passes)
    if rival and converged(job, iohmm, steps, 2)[1] < log_likelihood(rival, history[:cut]) - _HOPELESS * cut:
        raise GiveUp
    iohmm, _ = minimised(job, iohmm, steps)
    before, (wiring, iohmm) = wiring, _without_idle_actions(job, wiring, iohmm)
    if wiring != before:
        iohmm, _ = minimised(job, iohmm, wiring.steps(history).part(0, cut))
    steps = wiring.steps(history)
    iohmm, fit = converged(job, iohmm, steps.part(0, cut), _LAST_PASSES, _CONVERGED)
    held_out = iohmm.log_likelihood(steps, SMOOTHING) - iohmm.log_likelihood(steps.part(0, cut), SMOOTHING)
    return FittedHMM(wiring, iohmm, penalised(iohmm, fit), held_out)


def fresh_hmm(job: Job, wiring: Wiring, size: int, banded: bool, rival: Model | None = None) -> FittedHMM:
    if banded:
        start = ring_hmm(wiring, job.history, size, job.rng)
    else:
        start = random_hmm(wiring, job.history, size, job.rng, job.pick(_SHARPNESS))
    return fitted_hmm(job, wiring, start, rival=rival)


def refined_hmm(job: Job, fitted: FittedHMM) -> FittedHMM:
    """Split every state, fit again and merge again, for as long as that pays: the usual way out of a local optimum."""
    is_temporal = _lingers(fitted.iohmm) and job.pick([False, True])
    while True:
        if is_temporal:
            trial = fitted_hmm(job, fitted.wiring, _split_in_time(fitted.iohmm))
        else:
            moves, senses, _ = fitted.iohmm.probabilities(SMOOTHING)
            softness = job.pick(SOFTNESS)
            soft = replace(fitted.iohmm, moves=moves + softness / fitted.iohmm.size, senses=senses + min(SOFTNESS))
            trial = _split_and_fitted(job, fitted.wiring, soft)
        if trial.merit < fitted.merit + BETTER_MERIT:
            return max(fitted, trial, key=lambda found: found.merit)
        fitted, is_temporal = trial, is_temporal and _lingers(trial.iohmm)


def _lingers(iohmm: IOHMM) -> bool:
    """Whether it mostly stays in its state, and has room for twice as many."""
    return bool(np.einsum("aii", iohmm.moves).sum() > iohmm.moves.sum() / 2) and 2 * iohmm.size <= LARGEST_FIT


def _split_in_time(iohmm: IOHMM) -> IOHMM:
    """Each state as two in a row, which are left twice as fast, so that it lasts as long but varies less.

    This is the temporal split of successive state splitting (Takami and Sagayama, 1992).
    """
    (inputs, size, _), states = iohmm.moves.shape, np.arange(iohmm.size)
    exits = iohmm.probabilities()[0] * (1 - np.eye(size))
    leaving = exits.sum(2)
    hurry = np.minimum(2 * leaving, _FASTEST_EXIT)
    moves = np.zeros((inputs, size, 2, size, 2))
    moves[:, :, 1, :, 0] = exits * (hurry / np.maximum(leaving, TINY))[:, :, None]
    moves[:, states, 0, states, 1] = hurry
    moves[:, states, 0, states, 0] = moves[:, states, 1, states, 1] = 1 - hurry
    visits = iohmm.moves.sum(2).repeat(2, 1)[:, :, None] / 2
    halves = (table.repeat(2, -1) / 2 for table in (iohmm.senses, iohmm.starts))
    return IOHMM(iohmm.groups, moves.reshape(inputs, 2 * size, -1) * visits, *halves)


def _split_and_fitted(job: Job, wiring: Wiring, iohmm: IOHMM) -> FittedHMM:
    """A small one may get more copies than two. One that is too large for two is only refitted."""
    copies = job.pick([2, *(n for n in range(3, _MOST_COPIES + 1) if 2 * n * iohmm.size <= LARGEST_FIT)])
    return fitted_hmm(job, wiring, split(job, iohmm, copies) if iohmm.size < LARGEST_FIT * 2 / 3 else iohmm)


def hmm_from_program(job: Job, program: Model, wiring: Wiring) -> FittedHMM:
    return _split_and_fitted(job, wiring, flattened(job, program, wiring, job.pick(SOFTNESS)))


def drawn_path(job: Job, fitted: FittedHMM) -> Path:
    """A draw from the HMM's posterior, over the states that it visits."""
    before, after = fitted.iohmm.sample(fitted.wiring.steps(job.history), job.rng)
    numbers = np.unique(np.concatenate([before, after]), return_inverse=True)[1]
    return Path(job.history, numbers[: len(before)], numbers[len(before) :])
