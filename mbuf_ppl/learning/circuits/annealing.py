"""Simulated annealing on circuits (Kirkpatrick, Gelatt and Vecchi, 1983), by their likelihood less a price for parents.

As in Cartesian genetic programming (Miller and Thomson, 2000), the gates that nothing reads drift freely, so that one
edit can bring in several. An edit is raced against the circuit that it would replace, and most are given up early.
"""

import math

import numpy as np

from ...kernels import kernel
from ..scoring import Job
from .circuit import BITS, Circuit, arity, assign, below, copy_of, edit, live_gates, redraw
from .likelihood import Room, Windows, forward, room_for

# A gate of n parents costs n squared times these nats.
_PRICE = 0.6
# An edit is given up once it is these nats further behind than it may be at the end.
_RACE_MARGIN = 6.0
# What the forward pass counts as work takes this share of an operation, since it is vectorised.
_VECTORISED = 0.2
# The budget is asked this often, and the heat falls in as many stages.
_STAGES = 8


@kernel(lean=True, nogil=True)
def _price(circuit: Circuit, live: int) -> float:
    total = 0.0
    for gate in range(len(circuit.tables)):
        total += _PRICE * arity(circuit, gate) ** 2 * (live >> gate & 1)
    return total


@kernel(lean=True, nogil=True)
def _walk(
    circuits: tuple[Circuit, Circuit, Circuit],
    windows: Windows,
    room: Room,
    marks: np.ndarray,
    heat: float,
    work: float,
    rng: np.random.Generator,
) -> None:
    """Metropolis's walk, for so much `work`. `marks` [3, step] are what `forward` gave for each of the `circuits`."""
    (current, trial, best), inputs = circuits, BITS + windows.conditions.shape[1]
    live = live_gates(current)
    price, best_merit = _price(current, live), marks[2, -1] - _price(best, live_gates(best))
    while work > 0:
        assign(current, trial)
        for gate in range(BITS):
            if not live >> gate & 1:
                redraw(trial, gate, inputs, rng)
        gate = below(len(trial.tables), rng)
        while not live >> gate & 1:
            gate = below(len(trial.tables), rng)
        edit(trial, gate, inputs, rng)
        trial_live = live_gates(trial)
        trial_price = _price(trial, trial_live)
        allowed = price - trial_price - heat * math.log(1 - rng.random())
        is_done, spent = forward(trial, trial_live, windows, room, marks[0], max(allowed, 0) + _RACE_MARGIN, marks[1])
        work -= spent
        if is_done and marks[1, -1] > marks[0, -1] - allowed:
            assign(trial, current)
            live, price = trial_live, trial_price
            for step in range(marks.shape[1]):
                marks[0, step] = marks[1, step]
            if marks[0, -1] - price > best_merit:
                assign(current, best)
                best_merit, marks[2, -1] = marks[0, -1] - price, marks[0, -1]


def _marks(circuit: Circuit, windows: Windows, room: Room) -> np.ndarray:
    so_far = np.zeros(len(windows.contexts))
    forward(circuit, live_gates(circuit), windows, room, so_far, math.inf, so_far)
    return so_far


def merit(circuit: Circuit, windows: Windows) -> float:
    """The log-likelihood of the windows, less the price of the parents."""
    return _marks(circuit, windows, room_for(windows))[-1] - _price(circuit, live_gates(circuit))


def annealed(job: Job, start: Circuit, windows: Windows, heats: tuple[float, float], operations: float) -> Circuit:
    """The best circuit on a walk from `start`, while the heat falls from the first number of nats to the second."""
    room, circuits = room_for(windows), (copy_of(start), copy_of(start), copy_of(start))
    marks = np.tile(_marks(start, windows, room), (len(circuits), 1))
    for heat in np.geomspace(*heats, _STAGES):
        job.spend(operations / _STAGES)
        _walk(circuits, windows, room, marks, heat, operations / _STAGES / _VECTORISED, job.rng)
    return circuits[2]
