"""The tasks of the search. Each starts from what is known, and proposes a program or a flat machine."""

import contextlib
import math
import os
import signal
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..inference.queries import sample_states
from ..model import History, LimitError, Model, ModelError
from ..model.expressions import renamed
from ..synthesis.fitting import distribution
from . import flat, growth, lags
from .codes import shifted
from .layering import best_layered
from .paths import encoding_of, hidden, sampled_encoding
from .polish import mutated, polished
from .programs import MOST_EDGES, Candidate, GiveUp, Job, assemble, edges, joint_states
from .recoding import fitted_cost, recoded, search_share
from .unmasking import Unmasker

_ALLOWANCE = 8e5


@dataclass(frozen=True)
class Task:
    """`base` is the program to start from, `best` the one to beat, and `size` a number of flat states."""

    kind: str
    seed: tuple[int, ...]
    base: Candidate
    best: Candidate
    machine: flat.Flat | None = None
    size: int = 0


@dataclass(frozen=True)
class Outcome:
    candidates: list[Candidate]
    machine: flat.Flat | None = None
    finished: bool = True


def stateless(history: History) -> Model:
    """The best program without hidden variables."""
    nothing = np.zeros((0, len(history)), np.int32)
    return encoding_of(history, [], nothing, nothing).program()


def pure_noise(history: History) -> Model:
    """The program that draws each observation with its frequency. No history is impossible under it."""
    columns = {o: history.columns[o.name] for o in history.observations}
    rules = {o.name: distribution(o, np.bincount(c[c >= 0], minlength=o.size) * 1.0).rule for o, c in columns.items()}
    return Model(history.actions, (), history.observations, rules)


def _crossed(job: Job, donor: Model, host: Model, observations: list[str]) -> Model:
    """`host`, with the rules of some observations, and the states behind them, taken from `donor`."""
    states = [hidden(i, state.values) for i, state in enumerate(donor.states)]
    names = {old.name: new.name for old, new in zip(donor.states, states, strict=True)}
    rules, init = ({names.get(n, n): renamed(r, names) for n, r in part.items()} for part in (donor.rules, donor.init))
    taken = {name: rule for name, rule in rules.items() if name in observations or name not in host.rules}
    return assemble(job.history, [*host.states, *states], {**host.rules, **taken}, {**host.init, **init})


def _finish(job: Job, task: Task, program: Model) -> Candidate | None:
    """Polish a program. If it explains other observations than the best one does, try the two together."""
    found = polished(job, program, task.best.cost if task.kind == "encode" else task.base.cost)
    names = [o.name for o in program.observations]
    if found and len(names) > 1 and abs(found.log_likelihood - task.best.log_likelihood) > 20:
        mixed = [_crossed(job, found.program, task.best.program, [name]) for name in names]
        mixed += [_crossed(job, task.best.program, found.program, [name]) for name in names]
        scored = [job.score(p) for p in mixed if joint_states(p) <= job.most_states and edges(p) <= MOST_EDGES]
        if scored and (top := min(scored, key=lambda c: c.cost)).cost < min(found.cost, task.best.cost):
            return polished(job, top.program, task.best.cost)
    return found


def _fresh(job: Job, task: Task) -> flat.Flat:
    names = [o.name for o in job.history.observations]
    if len(names) > 2 and job.rng.random() < 0.4:
        names = [names[i] for i in sorted(job.rng.choice(len(names), job.pick([1, 2]), replace=False))]
    curiosity = job.pick([1.0, 1.0, 0.5, 0.0]) if task.best.program.states else job.pick([1.0, 1.0, 0.5])
    wiring = flat.wiring_for(job, flat.wiring_of(task.best.program), curiosity, names)
    if task.machine is not None and job.rng.random() < 0.6:
        wiring = flat.wiring_for(job, task.machine.wiring, job.pick([0.0, 0.3]), names)
    rival = task.best.program if task.machine and len(names) == len(job.history.observations) else None
    found = flat.fresh_flat(job, wiring, task.size, task.kind == "ring", rival)
    # In the first round, splitting a small machine at once costs less than waiting a round for it.
    return flat.refined_flat(job, found) if task.machine is None and 1 < found.machine.size < 8 else found


def _refine(job: Job, task: Task) -> flat.Flat:
    if task.machine is not None:
        return flat.refined_flat(job, task.machine)
    program = task.base.program
    wiring = flat.wiring_for(job, flat.wiring_of(program), job.pick([0.0, 0.5, 1.0]))
    if not growth.affordable(job, wiring, joint_states(program)):
        return flat.fresh_flat(
            job, flat.wiring_for(job, flat.wiring_of(stateless(job.history)), 0.5), task.size, banded=False
        )
    return flat.flat_from_program(job, program, wiring)


def _encode(job: Job, task: Task) -> None:
    assert task.machine is not None
    _finish(job, task, flat.encoded(job, task.machine).tempered().program())


def _lags(job: Job, task: Task) -> None:
    options = lags.promotions(job, task.base.program)
    found: list[Model] = []
    for i in job.rng.permutation(len(options))[:3]:
        for _ in range(2):
            job.spend()
            found += [p for p in lags.explained(job, *options[i]) if edges(p) <= MOST_EDGES]
    scored = sorted(map(job.score, dict.fromkeys(found)), key=lambda candidate: candidate.cost)
    for candidate in scored[:1]:
        if candidate.program.rules != task.base.program.rules:
            _finish(job, task, candidate.program)


def _grow(job: Job, task: Task) -> None:
    program, size = task.base.program, joint_states(task.base.program)
    many = [v.size for v in job.history.variables.values() if v.kind != "Boolean"]
    added = [job.pick([2, *many]) for _ in range(job.pick([0, 1, 1, 2] if size > 4 else [1, 2, 3]))]
    known = flat.wiring_of(program)
    wiring = flat.wiring_for(job, known, job.pick([0.3, 1.0]))
    while not growth.affordable(job, wiring, size * math.prod(added)):
        if wiring != known and (len(added) < 2 or job.rng.random() < 0.5):
            wiring = known
        elif added:
            added.pop()
        else:
            return
    if size * math.prod(added) > 1:
        encoding = growth.reshaped(job, program, wiring, wiring.steps(job.history), added, 70)
        _finish(job, task, recoded(job, replace(encoding, share=search_share(job)), 1000).tempered().program())


def _recode(job: Job, task: Task) -> None:
    if not task.base.program.states:
        return
    encoding = replace(sampled_encoding(job, task.base.program), share=search_share(job))
    if job.rng.random() < 0.25 and encoding.path.count <= 64:
        encoding = flat.encoded_path(job, encoding.path)
    else:
        if job.rng.random() < 0.6:
            ranked = sorted(shifted(encoding), key=lambda option: fitted_cost(job, option))
            encoding = ranked[min(int(job.rng.exponential(1.5)), len(ranked) - 1)]
        encoding = recoded(job, encoding, min(200 * encoding.path.count, 3000), chained=job.rng.random() < 0.3)
    _finish(job, task, encoding.tempered().program())


def _unmasked(job: Job, start: Candidate) -> Candidate:
    """The best of a program and what becomes of it when a mask is taken off its states."""
    unmasker = Unmasker(start.program, sample_states(start.program, job.history, seed=job.rng)[0])
    masks = [unmasker.masks[i] for i in job.rng.permutation(len(unmasker.masks))[:2]]
    found = [unmasker.unmasked(job, mask) for mask in masks]
    return min([start, *filter(None, found)], key=lambda candidate: candidate.cost)


def _layers(job: Job, task: Task) -> None:
    if found := best_layered(job):
        polished(job, _unmasked(job, found).program, task.best.cost)


def _unmask(job: Job, task: Task) -> None:
    if (found := _unmasked(job, task.best)) is not task.best:
        polished(job, found.program, task.best.cost)


def _mutate(job: Job, task: Task) -> None:
    found = mutated(job, task.base, 500)
    if found.cost < task.base.cost:
        polished(job, found.program, task.best.cost)


def _polish(job: Job, task: Task) -> None:
    polished(job, task.base.program)


_KINDS: dict[str, Callable[[Job, Task], flat.Flat | None]] = {
    "fresh": _fresh,
    "ring": _fresh,
    "refine": _refine,
    "encode": _encode,
    "lags": _lags,
    "grow": _grow,
    "recode": _recode,
    "layers": _layers,
    "unmask": _unmask,
    "mutate": _mutate,
    "polish": _polish,
}


def ignore_interrupts(caller: int) -> None:
    """In a worker process: Ctrl-C is for the `caller`, the process that began the search, to handle."""
    if os.getpid() != caller and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def perform(task: Task, history: History, deadline: float, most_bits: float, most_states: int, caller: int) -> Outcome:
    ignore_interrupts(caller)
    job, machine = Job(history, task.seed, deadline, most_bits, most_states), None
    # A proposal that is no program ends its own task, and never the search.
    with contextlib.suppress(GiveUp, LimitError, ModelError):
        job.spend()
        job.allowance = _ALLOWANCE * (3 if task.kind in ("polish", "layers", "unmask") else 1)
        machine = _KINDS[task.kind](job, task)
    return Outcome([job.best] if job.best else [], machine, job.allowance >= 0)
