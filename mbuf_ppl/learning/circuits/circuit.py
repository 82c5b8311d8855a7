"""A circuit as arrays, and the random edits of it."""

from typing import NamedTuple

import numpy as np

from ...kernels import lean_kernel

# A circuit has room for this many hidden bits, and a gate for this many parents.
BITS, SLOTS = 7, 4
NOBODY = -1
# A truth table is a bit mask, with a bit for each joint value of the slots. These are the tables of the slots alone.
ROWS = 2**SLOTS
_ALWAYS, _SLOT_TABLES = 2**ROWS - 1, (0xAAAA, 0xCCCC, 0xF0F0, 0xFF00)
# Every gate slips a little, so that a circuit which is nearly right is not ruled out. The last chance makes it a coin.
LEAST_SLIP = 0.002
_SLIPS = (LEAST_SLIP, LEAST_SLIP, 0.015, 0.015, 0.05, 0.2, 0.5)
# The shares of the edits, added up: other slips; another parent; another table; a parent more; one fewer. The rest
# draw a new gate.
_UP_TO_SLIPS, _UP_TO_PARENT, _UP_TO_TABLE, _UP_TO_MORE, _UP_TO_FEWER = 0.15, 0.35, 0.45, 0.62, 0.69
# A new gate has one of these numbers of parents.
_ARITIES = (1, 1, 2, 2, 2, 2, 3, 3)


class Circuit(NamedTuple):
    """The first `BITS` gates give the hidden bits, and read their last values. The rest are sensors, and read the new.

    parents [gate, slot]: a hidden bit; or `BITS` plus the number of a condition on the actions; or `NOBODY`.
    tables [gate]: its truth table, which does not depend on an empty slot.
    slips [gate, 2]: the chance of the other value, where the table gives false and where it gives true.
    """

    parents: np.ndarray
    tables: np.ndarray
    slips: np.ndarray


def coins(sensors: int) -> Circuit:
    gates = BITS + sensors
    return Circuit(np.full((gates, SLOTS), NOBODY), np.zeros(gates, np.int64), np.full((gates, 2), 0.5, np.float32))


def copy_of(circuit: Circuit) -> Circuit:
    return Circuit(*(array.copy() for array in circuit))


@lean_kernel
def assign(source: Circuit, target: Circuit) -> None:
    for gate in range(len(source.tables)):
        target.tables[gate] = source.tables[gate]
        target.slips[gate, 0], target.slips[gate, 1] = source.slips[gate, 0], source.slips[gate, 1]
        for slot in range(SLOTS):
            target.parents[gate, slot] = source.parents[gate, slot]


@lean_kernel
def live_gates(circuit: Circuit) -> int:
    """A bit mask of the sensors, and of the hidden bits that reach one."""
    gates = len(circuit.tables)
    live, known = (1 << gates) - (1 << BITS), 0
    while live != known:
        known = live
        for gate in range(gates):
            for slot in range(SLOTS if live >> gate & 1 else 0):
                if NOBODY < circuit.parents[gate, slot] < BITS:
                    live |= 1 << circuit.parents[gate, slot]
    return live


@lean_kernel
def arity(circuit: Circuit, gate: int) -> int:
    count = 0
    for slot in range(SLOTS):
        count += circuit.parents[gate, slot] != NOBODY
    return count


@lean_kernel
def below(count: int, rng: np.random.Generator) -> int:
    return int(rng.random() * count)


@lean_kernel
def _some_slot(circuit: Circuit, gate: int, is_empty: bool, rng: np.random.Generator) -> int:
    slot = below(SLOTS, rng)
    while (circuit.parents[gate, slot] == NOBODY) != is_empty:
        slot = below(SLOTS, rng)
    return slot


@lean_kernel
def _new_parent(circuit: Circuit, gate: int, inputs: int, rng: np.random.Generator) -> int:
    """Fills an empty slot. Returns the table of that parent, or of its negation."""
    slot = _some_slot(circuit, gate, True, rng)
    circuit.parents[gate, slot] = below(inputs, rng)
    return _SLOT_TABLES[slot] ^ _ALWAYS * below(2, rng)


@lean_kernel
def _join(circuit: Circuit, gate: int, inputs: int, rng: np.random.Generator) -> None:
    """To a new parent, by xor, and, or or."""
    operator = below(3, rng) if arity(circuit, gate) else 0
    old, new = circuit.tables[gate], _new_parent(circuit, gate, inputs, rng)
    circuit.tables[gate] = old ^ new if operator == 0 else old & new if operator == 1 else old | new


@lean_kernel
def _redraw_slips(circuit: Circuit, gate: int, rng: np.random.Generator) -> None:
    """Both of them half the time, and otherwise one."""
    slip, which = _SLIPS[below(len(_SLIPS), rng)], below(4, rng)
    for side in range(2):
        if which != side:
            circuit.slips[gate, side] = slip


@lean_kernel
def redraw(circuit: Circuit, gate: int, inputs: int, rng: np.random.Generator) -> None:
    """A gate from nothing. Half of those with three parents choose between two by the third."""
    circuit.tables[gate], count = 0, _ARITIES[below(len(_ARITIES), rng)]
    for slot in range(SLOTS):
        circuit.parents[gate, slot] = NOBODY
    if count == 3 and below(2, rng):
        test, then = _new_parent(circuit, gate, inputs, rng), _new_parent(circuit, gate, inputs, rng)
        circuit.tables[gate] = test & then | ~test & _new_parent(circuit, gate, inputs, rng)
    else:
        for _ in range(count):
            _join(circuit, gate, inputs, rng)
    if below(2, rng):
        circuit.slips[gate, 0] = circuit.slips[gate, 1] = _SLIPS[below(len(_SLIPS), rng)]


@lean_kernel
def _with_negated(table: int, slot: int) -> int:
    return (table & _SLOT_TABLES[slot]) >> (1 << slot) | (table & ~_SLOT_TABLES[slot]) << (1 << slot)


@lean_kernel
def _retabulate(circuit: Circuit, gate: int, rng: np.random.Generator) -> None:
    """Negates one parent, or the gate, or one row of it."""
    kind, changed = below(3, rng), _ALWAYS
    if kind == 0:
        circuit.tables[gate] = _with_negated(circuit.tables[gate], _some_slot(circuit, gate, False, rng))
        return
    for slot in range(SLOTS if kind == 1 else 0):
        if circuit.parents[gate, slot] != NOBODY:
            changed &= _SLOT_TABLES[slot] ^ _ALWAYS * below(2, rng)
    circuit.tables[gate] ^= changed


@lean_kernel
def _drop_parent(circuit: Circuit, gate: int, rng: np.random.Generator) -> None:
    """As if it always had one value."""
    slot = _some_slot(circuit, gate, False, rng)
    half = circuit.tables[gate] & (_SLOT_TABLES[slot] ^ _ALWAYS * below(2, rng))
    circuit.tables[gate], circuit.parents[gate, slot] = half | _with_negated(half, slot), NOBODY


@lean_kernel
def edit(circuit: Circuit, gate: int, inputs: int, rng: np.random.Generator) -> None:
    """One random change to a gate, whose parents may be any of so many `inputs`."""
    kind, count = rng.random(), arity(circuit, gate)
    if kind < _UP_TO_SLIPS:
        _redraw_slips(circuit, gate, rng)
    elif kind < _UP_TO_PARENT and count:
        circuit.parents[gate, _some_slot(circuit, gate, False, rng)] = below(inputs, rng)
    elif kind < _UP_TO_TABLE and count:
        _retabulate(circuit, gate, rng)
    elif kind < _UP_TO_MORE and count < SLOTS:
        _join(circuit, gate, inputs, rng)
        if below(2, rng):
            _redraw_slips(circuit, gate, rng)
    elif kind < _UP_TO_FEWER and count:
        _drop_parent(circuit, gate, rng)
    else:
        redraw(circuit, gate, inputs, rng)
