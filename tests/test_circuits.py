"""Circuits against the programs that they stand for, and the worlds that annealing them finds."""

import numpy as np
import pytest
from learning_checks import excess, learned_as_well_as

import mbuf_ppl as mb
from mbuf_ppl.learning import proposers
from mbuf_ppl.learning.circuits.circuit import BITS, NOBODY, ROWS, edit, live_gates
from mbuf_ppl.learning.circuits.likelihood import forward, log_likelihoods, room_for
from mbuf_ppl.learning.circuits.programs import Translator
from mbuf_ppl.learning.scoring import Job


def edited_circuit(translator, inputs, rng):
    circuit = translator.coins()
    for gate in rng.integers(len(circuit.tables), size=80):
        edit(circuit, int(gate), inputs, rng)
    return circuit


@pytest.mark.parametrize("seed", range(8))
def test_a_circuits_likelihood_is_that_of_its_program(seed):
    """On columns of three values, with gaps and episodes."""
    rng = np.random.default_rng(seed)
    actions, observations = (mb.Variable("a"), mb.Variable("b", (0, 1, 2))), (mb.Variable("o", (0, 1, 2)),)
    columns = {"a": rng.integers(2, size=40), "b": rng.integers(3, size=40), "o": rng.integers(-1, 3, size=40)}
    translator = Translator(Job(mb.History(actions, observations, columns, [0, 13, 20]), seed))
    starts = rng.integers(30, size=32)
    circuit, windows = edited_circuit(translator, BITS + 4, rng), translator.windows_at(starts, 10)
    program = translator.boolean_program(circuit)
    exact = [mb.log_likelihood(program, translator.boolean[start : start + 10]) for start in starts]
    assert log_likelihoods(circuit, windows) == pytest.approx(exact, rel=1e-3)
    so_far = np.zeros(10)
    assert forward(circuit, live_gates(circuit), windows, room_for(windows), np.zeros(10), 1e9, so_far)[0]
    assert so_far[-1] == pytest.approx(sum(exact), rel=1e-3)
    assert not forward(circuit, live_gates(circuit), windows, room_for(windows), so_far + 2, 1.0, np.zeros(10))[0]


def test_no_edit_makes_a_table_depend_on_an_empty_slot():
    translator, rows = Translator(Job(mb.History((), (mb.Variable("o"),), {"o": [0, 1]}), 0)), np.arange(ROWS)
    for seed in range(20):
        circuit = edited_circuit(translator, BITS, np.random.default_rng(seed))
        assert ((circuit.tables >= 0) & (circuit.tables < 2**ROWS)).all()
        for gate, slot in np.argwhere(circuit.parents == NOBODY):
            assert (circuit.tables[gate] >> rows & 1 == circuit.tables[gate] >> (rows ^ 1 << slot) & 1).all()


def test_annealing_alone_finds_a_network_of_five_bits(monkeypatch):
    world = mb.parse("""
        action a, b
        state v, w, x, y, z
        observation o, p
        v = prev(z) xor a
        w = (prev(v) or prev(x)) xor flip(0.02)
        x = prev(w) xor b
        y = prev(x) xor b xor flip(0.01)
        z = prev(y) or not prev(v)
        o = w
        p = y
    """)
    monkeypatch.setattr(proposers, "OF_STATES", (proposers.circuits,))
    monkeypatch.setattr(proposers, "OF_THE_LAST_ROW", ())
    learned = learned_as_well_as(world, mb.simulate(world, 10_000, seed=0).history, slack=60, most_tasks=6)
    assert excess(world, learned.program) < 0.01
