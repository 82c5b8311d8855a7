"""Fitting flat machines to a history."""

from dataclasses import dataclass, replace

import numpy as np

from ...inference.queries import log_likelihood
from ...model import History, Model
from .. import work
from ..coding.paths import Path
from ..scoring import GiveUp, Job
from .growth import affordable, flattened, split
from .machine import (
    BATCH_SMOOTHING,
    IN_USE,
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
# Passes of stepwise EM from a random start and from a split machine, in batches of this many steps. A log shorter than
# the next number gets more passes, by up to the last factor.
_FRESH_PASSES, _SPLIT_PASSES, _BATCH = 14, 10, 1000
_SHORT_LOG, _MOST_MORE_PASSES = 8000, 6
# At the end, whole passes until one gains less than these nats.
_LAST_PASSES, _CONVERGED = 10, 0.5
# A machine is hopeless if, before any merging, it is this many nats a step behind a program.
_HOPELESS = 0.005
# An idle action gains about this many nats for each probability that it adds, by chance, give or take the second.
_CHANCE_GAIN, _CHANCE_SPREAD = 0.9, 6
_PROBE_SMOOTHING = 0.01
# How uneven a random start's moves are.
_SHARPNESS = (1.0, 1.5, 2.5)
# States are split up to this many times over, while each time gains these nats.
_MOST_SPLITS, _WORTH_ANOTHER_SPLIT = 3, 40
# Before a split, counts are smoothed and weights are added to the moves and the sensors, so that EM can leave them.
_SPLIT_SMOOTHING, _MOVE_SOFTNESS, _SENSE_SOFTNESS = 0.5, (0.01, 0.1), 0.02
# A machine of up to the first size may be split into more than two copies, and one above the second is only refitted.
_SMALL, _LARGEST_SPLIT, _COPIES = 12, 89, (2, 3, 4)
# The share of the time that each rule of a program is taken to be wrong, and the copies of each of its joint states.
_PROGRAM_SOFTNESS, _PROGRAM_COPIES = (0.02, 0.1), (2, 4)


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
    fit = machine.log_likelihood(wiring.steps(history), _PROBE_SMOOTHING)
    for reader, names in [*wiring.contexts.items(), (None, wiring.movers)]:
        for action in names:
            job.spend(work.forward_backward(len(history), machine.size) / 2)
            fewer, blind, saved = _blind_to(history, wiring, machine, reader, action)
            trial = blind.log_likelihood(fewer.steps(history), _PROBE_SMOOTHING)
            if fit - trial <= _CHANCE_GAIN * saved * (history.variables[action].size - 1) + _CHANCE_SPREAD:
                wiring, machine, fit = fewer, blind, trial
    return wiring, machine


def fitted_flat(
    job: Job, wiring: Wiring, start: Machine, passes: float = _FRESH_PASSES, rival: Model | None = None
) -> Flat:
    """Train, merge and prune. A machine that cannot match the program `rival` even by overfitting ends the task."""
    history, cut = job.history, training_steps(job.history)
    steps = wiring.steps(history).part(0, cut)
    machine = trained(job, start, steps, _BATCH, passes * min(max(1, _SHORT_LOG / cut), _MOST_MORE_PASSES))
    if rival and converged(job, machine, steps, 2)[1] < log_likelihood(rival, history[:cut]) - _HOPELESS * cut:
        raise GiveUp
    machine, _ = minimised(job, machine, steps)
    before, (wiring, machine) = wiring, _without_idle_actions(job, wiring, machine)
    if wiring != before:
        machine, _ = minimised(job, machine, wiring.steps(history).part(0, cut))
    steps = wiring.steps(history)
    machine, fit = converged(job, machine, steps.part(0, cut), _LAST_PASSES, _CONVERGED)
    held_out = machine.log_likelihood(steps, BATCH_SMOOTHING) - machine.log_likelihood(
        steps.part(0, cut), BATCH_SMOOTHING
    )
    return Flat(wiring, machine, penalised(machine, fit), held_out)


def fresh_flat(job: Job, wiring: Wiring, size: int, banded: bool, rival: Model | None = None) -> Flat:
    if banded:
        start = banded_machine(wiring, job.history, size, job.rng)
    else:
        start = random_machine(wiring, job.history, size, job.rng, job.pick(_SHARPNESS))
    return fitted_flat(job, wiring, start, rival=rival)


def refined_flat(job: Job, flat: Flat) -> Flat:
    """Split every state, fit again and merge again, for as long as that pays: the usual way out of a local optimum."""
    for _ in range(_MOST_SPLITS):
        before, flat = flat, max(flat, _split_once(job, flat), key=lambda found: found.merit)
        if flat.merit < before.merit + _WORTH_ANOTHER_SPLIT:
            break
    return flat


def _split_once(job: Job, flat: Flat) -> Flat:
    machine = flat.machine
    moves, senses, _ = machine.probabilities(_SPLIT_SMOOTHING)
    soft = Machine(
        machine.groups,
        moves.astype(float) + job.pick(_MOVE_SOFTNESS) / machine.size,
        senses + _SENSE_SOFTNESS,
        machine.starts,
    )
    copies = 2 if machine.size > _SMALL else job.pick(_COPIES)
    return fitted_flat(
        job, flat.wiring, split(job, soft, copies) if machine.size <= _LARGEST_SPLIT else soft, _SPLIT_PASSES
    )


def flat_from_program(job: Job, program: Model, wiring: Wiring) -> Flat:
    machine = flattened(job, program, wiring, job.pick(_PROGRAM_SOFTNESS))
    copies = max([1] + [n for n in (2, job.pick(_PROGRAM_COPIES)) if affordable(job, wiring, n * machine.size)])
    return fitted_flat(job, wiring, split(job, machine, copies), _SPLIT_PASSES)


def drawn_path(job: Job, flat: Flat) -> Path:
    """A draw from the machine's posterior, over the states that it visits."""
    before, after = flat.machine.sample(flat.wiring.steps(job.history), job.rng)
    numbers = np.unique(np.concatenate([before, after]), return_inverse=True)[1]
    return Path(job.history, numbers[: len(before)], numbers[len(before) :])
