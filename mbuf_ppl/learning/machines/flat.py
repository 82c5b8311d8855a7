"""Fitting flat machines to a history."""

from dataclasses import dataclass, replace

import numpy as np

from ...inference.queries import log_likelihood
from ...model import History, Model
from .. import work
from ..coding.paths import Path
from ..scoring import GiveUp, Job
from .growth import LARGEST_FIT, SOFTNESS, flattened, split
from .machine import (
    IN_USE,
    SMOOTHING,
    Machine,
    Wiring,
    banded_machine,
    converged,
    joint_size,
    random_machine,
    trained,
)
from .merging import minimised, penalised

# A machine is fitted to this share of the steps, and compared with programs on the rest.
_TRAINING_SHARE = 0.85
# Each joint action has a matrix of its own, which the steps must fill.
_MOST_INPUTS = 16
# The chance that each action which is not known to matter is let in is one of these.
CURIOSITY = (0.0, 0.5, 1.0, 1.0)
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


@dataclass(frozen=True, eq=False)
class Flat:
    """A fitted machine. `merit` is its penalised log-likelihood on the steps that it was fitted to, and `held_out`
    its log-likelihood on the rest."""

    wiring: Wiring
    machine: Machine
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


def wiring_for(job: Job, known: Wiring, curiosity: float, observations: list[str] | None = None) -> Wiring:
    """The actions that are `known` to matter, and each of the others with probability `curiosity`
    while there is room."""
    history = job.history

    def widened(names: list[str]) -> tuple[str, ...]:
        for i in job.rng.permutation(len(history.actions)):
            wider = [*names, history.actions[i].name]
            if wider[-1] not in names and job.rng.random() < curiosity and joint_size(history, wider) <= _MOST_INPUTS:
                names = wider
        return tuple(a.name for a in history.actions if a.name in names)

    shown = observations or [o.name for o in history.observations]
    return Wiring(widened(list(known.movers)), {o: widened(list(known.contexts[o])) for o in shown})


def _blind_to(
    history: History, wiring: Wiring, machine: Machine, reader: str | None, action: str
) -> tuple[Wiring, Machine, int]:
    """The machine in which the transitions, or one observation, ignore an action; and the probabilities that saves."""

    def pooled(names: tuple[str, ...], table: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        table = table.reshape(*(history.variables[name].size for name in names), -1).sum(names.index(action))
        return tuple(name for name in names if name != action), table.reshape(-1, machine.size)

    if reader is None:
        movers, table = pooled(wiring.movers, machine.moves)
        saved = (table > IN_USE).sum() - (table > IN_USE).any(1).sum()
        return (
            replace(wiring, movers=movers),
            replace(machine, moves=table.reshape(-1, machine.size, machine.size)),
            saved,
        )
    rows = [joint_size(history, [*context, name]) for name, context in wiring.contexts.items()]
    tables, j = np.split(machine.senses, np.cumsum(rows)), list(wiring.contexts).index(reader)
    context, tables[j] = pooled(wiring.contexts[reader], tables[j])
    used = tables[j].reshape(-1, history.variables[reader].size, machine.size) > IN_USE
    wiring = replace(wiring, contexts=wiring.contexts | {reader: context})
    return (
        wiring,
        replace(machine, groups=wiring.groups(history), senses=np.vstack(tables)),
        used.sum() - used.any(1).sum(),
    )


def _without_idle_actions(job: Job, wiring: Wiring, machine: Machine) -> tuple[Wiring, Machine]:
    """Drop each action from the transitions or an observation, where that loses no more than chance had gained."""
    history = job.history[: training_steps(job.history)]
    fit = machine.log_likelihood(wiring.steps(history), SMOOTHING)
    for reader, names in [*wiring.contexts.items(), (None, wiring.movers)]:
        for action in names:
            job.spend(work.forward_backward(len(history), machine.size) / 2)
            fewer, blind, saved = _blind_to(history, wiring, machine, reader, action)
            trial = blind.log_likelihood(fewer.steps(history), SMOOTHING)
            if fit - trial <= saved * (history.variables[action].size - 1) + _CHANCE_SPREAD:
                wiring, machine, fit = fewer, blind, trial
    return wiring, machine


def fitted_flat(job: Job, wiring: Wiring, start: Machine, passes: float = _PASSES, rival: Model | None = None) -> Flat:
    """Train, merge and prune. A machine that cannot match the program `rival` even by overfitting ends the task."""
    history, cut = job.history, training_steps(job.history)
    steps = wiring.steps(history).part(0, cut)
    machine = trained(job, start, steps, passes)
    if rival and converged(job, machine, steps, 2)[1] < log_likelihood(rival, history[:cut]) - _HOPELESS * cut:
        raise GiveUp
    machine, _ = minimised(job, machine, steps)
    before, (wiring, machine) = wiring, _without_idle_actions(job, wiring, machine)
    if wiring != before:
        machine, _ = minimised(job, machine, wiring.steps(history).part(0, cut))
    steps = wiring.steps(history)
    machine, fit = converged(job, machine, steps.part(0, cut), _LAST_PASSES, _CONVERGED)
    held_out = machine.log_likelihood(steps, SMOOTHING) - machine.log_likelihood(steps.part(0, cut), SMOOTHING)
    return Flat(wiring, machine, penalised(machine, fit), held_out)


def fresh_flat(job: Job, wiring: Wiring, size: int, banded: bool, rival: Model | None = None) -> Flat:
    if banded:
        start = banded_machine(wiring, job.history, size, job.rng)
    else:
        start = random_machine(wiring, job.history, size, job.rng, job.pick(_SHARPNESS))
    return fitted_flat(job, wiring, start, rival=rival)


def refined_flat(job: Job, flat: Flat) -> Flat:
    """Split every state, fit again and merge again, for as long as that pays: the usual way out of a local optimum."""
    while True:
        moves, senses, _ = flat.machine.probabilities(SMOOTHING)
        softness = job.pick(SOFTNESS)
        soft = replace(flat.machine, moves=moves + softness / flat.machine.size, senses=senses + min(SOFTNESS))
        trial = _split_and_fitted(job, flat.wiring, soft)
        if trial.merit < flat.merit + BETTER_MERIT:
            return max(flat, trial, key=lambda found: found.merit)
        flat = trial


def _split_and_fitted(job: Job, wiring: Wiring, machine: Machine) -> Flat:
    """A small one may get more copies than two. One that is too large for two is only refitted."""
    copies = job.pick([2, *(n for n in range(3, _MOST_COPIES + 1) if 2 * n * machine.size <= LARGEST_FIT)])
    return fitted_flat(job, wiring, split(job, machine, copies) if machine.size < LARGEST_FIT * 2 / 3 else machine)


def flat_from_program(job: Job, program: Model, wiring: Wiring) -> Flat:
    return _split_and_fitted(job, wiring, flattened(job, program, wiring, job.pick(SOFTNESS)))


def drawn_path(job: Job, flat: Flat) -> Path:
    """A draw from the machine's posterior, over the states that it visits."""
    before, after = flat.machine.sample(flat.wiring.steps(job.history), job.rng)
    numbers = np.unique(np.concatenate([before, after]), return_inverse=True)[1]
    return Path(job.history, numbers[: len(before)], numbers[len(before) :])
