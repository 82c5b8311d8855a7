"""The likelihood of a circuit on some short windows of a history, by the forward algorithm on all of them at once.

This is a second forward pass beside `inference/hmm`. It builds no matrix and compiles no program, and the windows are
the lanes of its vector instructions. That scores a new circuit 24 times as fast
(`experiments/kernel_benchmark.py`).
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from ...kernels import kernel
from ...model.history import MISSING
from .circuit import BITS, NOBODY, ROWS, SLOTS, Circuit, live_gates

# With fewer windows the compiler's loops would not fill their vectors.
WINDOWS = 32
# One more chance in single precision cannot make a product of this size underflow.
_SMALL_PRODUCT = 1e-250

_step_kernel = kernel(lean=True, nogil=True, fastmath=True, error_model="numpy")


class Windows(NamedTuple):
    """Each window begins with every joint value of the hidden bits as likely, as does an episode within it.

    conditions [context, condition]: whether each condition holds of each joint action.
    contexts [step, window]: the joint action. shown [step, sensor, window]: 0, 1 or missing.
    first [step, window]: whether the step begins an episode.
    """

    conditions: np.ndarray
    contexts: np.ndarray
    shown: np.ndarray
    first: np.ndarray


class Room(NamedTuple):
    """A state is a joint value of the bits that reach a sensor. A gate's row is `by_state` | `by_context`.

    Contexts of one of the `kinds` move the states alike, as `successors` [kind, state] says.
    `belief` and `predicted` are [state, window], and `flat` is the second as one row.
    """

    places: np.ndarray
    by_state: np.ndarray
    by_context: np.ndarray
    kinds: np.ndarray
    successors: np.ndarray
    belief: np.ndarray
    predicted: np.ndarray
    flat: np.ndarray
    chances: np.ndarray
    weights: np.ndarray
    totals: np.ndarray


def room_for(windows: Windows) -> Room:
    gates, contexts, states = BITS + windows.shown.shape[1], len(windows.conditions), 2**BITS
    predicted = np.zeros((states, WINDOWS), np.float32)
    return Room(
        places=np.zeros(BITS, np.int64),
        by_state=np.zeros((gates, states), np.int64),
        by_context=np.zeros((gates, contexts), np.int64),
        kinds=np.zeros(contexts, np.int64),
        successors=np.zeros((contexts, states), np.int64),
        belief=np.zeros_like(predicted),
        predicted=predicted,
        flat=predicted.ravel(),
        chances=np.zeros((ROWS, WINDOWS), np.float32),
        weights=np.zeros(WINDOWS, np.float32),
        totals=np.ones(WINDOWS, np.float32),
    )


@_step_kernel
def _tabulate_rows(circuit: Circuit, live: int, conditions: np.ndarray, room: Room) -> int:
    """Returns the number of states."""
    places, by_state, by_context, count = room.places, room.by_state, room.by_context, 0
    for bit in range(BITS):
        places[bit] = count
        count += live >> bit & 1
    for gate in range(len(circuit.tables)):
        by_state[gate, : 1 << count], by_context[gate] = 0, 0
        for slot in range(SLOTS if live >> gate & 1 else 0):
            parent = circuit.parents[gate, slot]
            if parent >= BITS:
                for context in range(len(conditions)):
                    by_context[gate, context] |= conditions[context, parent - BITS] << slot
            elif parent != NOBODY:
                place = places[parent]
                for state in range(uint64(1 << count)):
                    by_state[gate, state] |= (np.int64(state) >> place & 1) << slot
    return 1 << count


@_step_kernel
def _tabulate_successors(circuit: Circuit, live: int, states: int, room: Room) -> int:
    """Returns the number of kinds of context."""
    by_state, by_context, kinds, successors, count = room.by_state, room.by_context, room.kinds, room.successors, 0
    for context in range(len(kinds)):
        kinds[context] = count
        for earlier in range(context):
            is_alike = True
            for bit in range(BITS):
                is_alike &= by_context[bit, context] == by_context[bit, earlier]
            if is_alike:
                kinds[context] = kinds[earlier]
                break
        if kinds[context] == count:
            successors[count, :states] = 0
            for bit in range(BITS):
                table, place = circuit.tables[bit] >> by_context[bit, context], room.places[bit]
                for state in range(uint64(states * (live >> bit & 1))):
                    successors[count, state] |= (table >> by_state[bit, state] & 1) << place
            count += 1
    return count


@_step_kernel
def _move(contexts: np.ndarray, first: np.ndarray, states: int, kinds: int, room: Room) -> None:
    """From the `belief`, which sums to the `totals`, to what the tables make of it."""
    belief, predicted, flat, weights, totals = room.belief, room.predicted, room.flat, room.weights, room.totals
    lanes = uint64(len(totals))
    for lane in range(lanes):
        if first[lane]:
            belief[:states, lane], totals[lane] = 1, states
    for entry in range(uint64(states) * lanes):
        flat[entry] = 0
    for kind in range(kinds):
        for lane in range(lanes):
            weights[lane] = np.float32(room.kinds[uint64(contexts[lane])] == kind) / totals[lane]
        for state in range(uint64(states)):
            successor = uint64(room.successors[kind, state])
            for lane in range(lanes):
                predicted[successor, lane] += belief[state, lane] * weights[lane]


@_step_kernel
def _slip(circuit: Circuit, live: int, states: int, room: Room) -> None:
    for bit in range(BITS):
        rise, fall, half = circuit.slips[bit, 0], circuit.slips[bit, 1], WINDOWS << room.places[bit]
        for start in range(0, states * WINDOWS * (live >> bit & 1), 2 * half):
            low, high = room.flat[start : start + half], room.flat[start + half : start + 2 * half]
            for entry in range(uint64(len(low))):
                false, true = low[entry], high[entry]
                flow = rise * false - fall * true
                low[entry], high[entry] = false - flow, true + flow


@_step_kernel
def _condition(circuit: Circuit, contexts: np.ndarray, shown: np.ndarray, states: int, room: Room) -> None:
    """From what is `predicted` to the `belief` and its `totals`."""
    belief, predicted, chances, totals = room.belief, room.predicted, room.chances, room.totals
    lanes = uint64(len(totals))
    for sensor in range(len(shown)):
        gate = BITS + sensor
        for row in range(ROWS):
            for lane in range(lanes if row & room.by_state[gate, states - 1] == row else uint64(0)):
                value = circuit.tables[gate] >> (row | room.by_context[gate, uint64(contexts[lane])]) & 1
                slip, seen = circuit.slips[gate, uint64(value)], shown[sensor, lane]
                chances[row, lane] = 1 if seen == MISSING else 1 - slip if seen == value else slip
        for state in range(uint64(states)):
            own = uint64(room.by_state[gate, state])
            if sensor:
                for lane in range(lanes):
                    belief[state, lane] *= chances[own, lane]
            else:
                for lane in range(lanes):
                    belief[state, lane] = predicted[state, lane] * chances[own, lane]
    totals[:] = 0
    for state in range(uint64(states)):
        for lane in range(lanes):
            totals[lane] += belief[state, lane]


@_step_kernel
def _log_of_product(chances: np.ndarray) -> float:
    total, product = 0.0, 1.0
    for chance in chances:
        product *= chance
        if product < _SMALL_PRODUCT:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@_step_kernel
def forward(
    circuit: Circuit, live: int, windows: Windows, room: Room, least: np.ndarray, slack: float, so_far: np.ndarray
) -> tuple[bool, int]:
    """Sets `so_far` [step] to the log-likelihood of all windows up to each step. `live` are the `live_gates`.

    It gives up where that is more than `slack` below `least`. Returns whether it got to the end, and its work.
    """
    states = _tabulate_rows(circuit, live, windows.conditions, room)
    kinds, total = _tabulate_successors(circuit, live, states, room), 0.0
    work = WINDOWS * (states * (kinds + len(circuit.tables)) + ROWS * windows.shown.shape[1])
    for step in range(len(so_far)):
        _move(windows.contexts[step], windows.first[step], states, kinds, room)
        _slip(circuit, live, states, room)
        _condition(circuit, windows.contexts[step], windows.shown[step], states, room)
        so_far[step] = total = total + _log_of_product(room.totals)
        if total < least[step] - slack:
            return False, work * (step + 1)
    return True, work * len(so_far)


def log_likelihoods(circuit: Circuit, windows: Windows) -> np.ndarray:
    """Of each window."""
    room, live, found = room_for(windows), live_gates(circuit), np.zeros(WINDOWS)
    states = _tabulate_rows(circuit, live, windows.conditions, room)
    kinds = _tabulate_successors(circuit, live, states, room)
    for contexts, shown, first in zip(windows.contexts, windows.shown, windows.first, strict=True):
        _move(contexts, first, states, kinds, room)
        _slip(circuit, live, states, room)
        _condition(circuit, contexts, shown, states, room)
        found += np.log(room.totals)
    return found
