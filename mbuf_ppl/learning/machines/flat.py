"""Fitting flat machines to a history, and turning one into programs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...inference.queries import log_likelihood
from ...model import History, Model
from ..coding.assignment import annealed, counted
from ..coding.codes import derived
from ..coding.paths import Encoding, Path
from ..coding.recoding import fitted_cost, recoded, search_share
from ..scoring import MOST_STATES, GiveUp, Job
from .growth import MOST_FLAT_STATES, affordable, flattened, split
from .machine import Machine, Wiring, banded_machine, converged, joint_size, random_machine, trained
from .merging import minimised, penalised

_TRAINING_SHARE = 0.85
_MOST_INPUTS = 16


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
        saved = (table > 0.5).sum() - (table > 0.5).any(1).sum()
        return (
            replace(wiring, movers=movers),
            replace(machine, moves=table.reshape(-1, machine.size, machine.size)),
            saved,
        )
    rows = [joint_size(history, [*context, name]) for name, context in wiring.contexts.items()]
    tables, j = np.split(machine.senses, np.cumsum(rows)), list(wiring.contexts).index(reader)
    context, tables[j] = pooled(wiring.contexts[reader], tables[j])
    used = tables[j].reshape(-1, history.variables[reader].size, machine.size) > 0.5
    wiring = replace(wiring, contexts=wiring.contexts | {reader: context})
    return (
        wiring,
        replace(machine, groups=wiring.groups(history), senses=np.vstack(tables)),
        used.sum() - used.any(1).sum(),
    )


def _without_idle_actions(job: Job, wiring: Wiring, machine: Machine) -> tuple[Wiring, Machine]:
    """Drop each action from the transitions or an observation, where that loses no more than chance had gained."""
    history = job.history[: training_steps(job.history)]
    fit = machine.log_likelihood(wiring.steps(history), 0.01)
    for reader, names in [*wiring.contexts.items(), (None, wiring.movers)]:
        for action in names:
            job.spend()
            fewer, blind, saved = _blind_to(history, wiring, machine, reader, action)
            trial = blind.log_likelihood(fewer.steps(history), 0.01)
            if fit - trial <= 0.9 * saved * (history.variables[action].size - 1) + 6:
                wiring, machine, fit = fewer, blind, trial
    return wiring, machine


def fitted_flat(job: Job, wiring: Wiring, start: Machine, passes: float = 14, rival: Model | None = None) -> Flat:
    """Train, merge and prune. A machine that cannot match the program `rival` even by overfitting ends the task."""
    history, cut = job.history, training_steps(job.history)
    steps = wiring.steps(history).part(0, cut)
    machine = trained(job, start, steps, 1000, passes * min(max(1, 8000 / cut), 6))
    if rival and converged(job, machine, steps, 2)[1] < log_likelihood(rival, history[:cut]) - 0.005 * cut:
        raise GiveUp
    machine, _ = minimised(job, machine, steps)
    before, (wiring, machine) = wiring, _without_idle_actions(job, wiring, machine)
    if wiring != before:
        machine, _ = minimised(job, machine, wiring.steps(history).part(0, cut))
    steps = wiring.steps(history)
    machine, fit = converged(job, machine, steps.part(0, cut), 10, gain=0.5)
    held_out = machine.log_likelihood(steps, 0.02) - machine.log_likelihood(steps.part(0, cut), 0.02)
    return Flat(wiring, machine, penalised(machine, fit), held_out)


def fresh_flat(job: Job, wiring: Wiring, size: int, banded: bool, rival: Model | None = None) -> Flat:
    if banded:
        start = banded_machine(wiring, job.history, size, job.rng)
    else:
        start = random_machine(wiring, job.history, size, job.rng, job.pick([1.0, 1.5, 2.5]))
    return fitted_flat(job, wiring, start, rival=rival)


def refined_flat(job: Job, flat: Flat) -> Flat:
    """Split every state, fit again and merge again, for as long as that pays: the usual way out of a local optimum."""
    for _ in range(3):
        before, flat = flat, max(flat, _split_once(job, flat), key=lambda found: found.merit)
        if flat.merit < before.merit + 40:
            break
    return flat


def _split_once(job: Job, flat: Flat) -> Flat:
    machine = flat.machine
    moves, senses, _ = machine.probabilities(0.5)
    soft = Machine(
        machine.groups, moves.astype(float) + job.pick([0.01, 0.1]) / machine.size, senses + 0.02, machine.starts
    )
    copies = 2 if machine.size > 12 else job.pick([2, 3, 4])
    return fitted_flat(
        job, flat.wiring, split(job, soft, copies) if 2 * machine.size <= MOST_FLAT_STATES * 0.7 else soft, 10
    )


def flat_from_program(job: Job, program: Model, wiring: Wiring) -> Flat:
    machine = flattened(job, program, wiring, job.pick([0.02, 0.1]))
    copies = max([1] + [n for n in (2, job.pick([2, 4])) if affordable(job, wiring, n * machine.size)])
    return fitted_flat(job, wiring, split(job, machine, copies), 10)


def _shapes(job: Job, count: int) -> list[list[int]]:
    """Sizes of hidden variables that have room for `count` states. A log of Booleans gets Booleans only."""

    def bits(n: int) -> list[int]:
        return [2] * (n - 1).bit_length()

    sizes = sorted({v.size for v in job.history.variables.values() if v.kind != "Boolean"})
    if not sizes:
        return [bits(count)] * 3 + [bits(2 * count)] * (2 * count <= MOST_STATES)
    shapes = [[count], [count], bits(count)] + [
        [k, count // k] for k in range(2, math.isqrt(count) + 1) if count % k == 0
    ]
    for k in sizes:
        shapes += [[k] * n + bits(-(-count // k**n)) for n in (1, 2, 3) if k ** (n - 1) < count]
    return [shape for shape in shapes if math.prod(shape) <= max(MOST_STATES, count)]


def encoded(job: Job, flat: Flat) -> Encoding:
    """Variables with short rules for a path drawn from the machine."""
    before, after = flat.machine.sample(flat.wiring.steps(job.history), job.rng)
    numbers = np.unique(np.concatenate([before, after]), return_inverse=True)[1]
    return encoded_path(job, Path(job.history, numbers[: len(before)], numbers[len(before) :]))


def encoded_path(job: Job, path: Path) -> Encoding:
    if path.count == 1:
        return Encoding(path, (), np.zeros((0, 1), np.int32))
    shapes = _shapes(job, path.count)
    tries, effort = (4, 100_000) if path.count <= 8 else (7, 500_000) if path.count <= 16 else (8, 1_500_000)
    shape = job.pick(shapes)
    starts = [annealed(job, path, shape, effort) for _ in range(tries if len(shape) > 1 else 1)]
    if set(shape) == {2}:
        starts += counted(job, path)
    if len(shape) > 1:
        starts += filter(None, (derived(job, path) for _ in range(4)))
    share = search_share(job)
    starts = [replace(start, share=share) for start in starts]
    effort = min(200 * path.count, 3000)
    return recoded(job, min(starts, key=lambda start: fitted_cost(job, start)), effort, chained=job.rng.random() < 0.15)
