"""A position comes out as a position, because its idiom is the shortest way to say it."""

import itertools

import numpy as np
import pytest
from learning_checks import learned_as_well_as

import mbuf_ppl as mb
from mbuf_ppl.learning.coding.codes import lined_up
from mbuf_ppl.learning.coding.paths import Path
from mbuf_ppl.learning.iohmm import fitting
from mbuf_ppl.learning.iohmm.baum_welch import IOHMM
from mbuf_ppl.model.code import encode
from mbuf_ppl.model.counting import CONDITIONS, IDIOMS, counting_rule
from mbuf_ppl.model.decoding import decode
from mbuf_ppl.model.expressions import Ref, renamed

CORRIDOR = "x = if go then min(prev(x) + 1, 3) else max(prev(x) - 1, 0)"
WORLDS = {
    "corridor": ("action go\nstate x : 0..3\nobservation wall\nwall = x == 0\n" + CORRIDOR, [4]),
    "slipping ring": ("state x : 0..5\nobservation o\nx = (prev(x) + flip(0.8)) % 6\no = x < 2", [6]),
    "grid": (
        """action move : {up, down, left, right}
        state x, y : 0..2
        observation goal
        x = max(min(prev(x) + (move == right) - (move == left), 2), 0)
        y = max(min(prev(y) + (move == down) - (move == up), 2), 0)
        goal = x == 2 and y == 2""",
        [3, 3],
    ),
}


@pytest.mark.parametrize("idiom", IDIOMS)
def test_each_idiom_survives_the_code_and_the_text(idiom):
    actions, x, o = (mb.Variable("a"), mb.Variable("b")), mb.Variable("x", (0, 1, 2, 3)), mb.Variable("o", (0, 1, 2, 3))
    rule = counting_rule(x, idiom, [Ref("a"), Ref("b")][: CONDITIONS[idiom.way]])
    model = mb.Model(actions, (x,), (o,), {"x": rule, "o": Ref("x")})
    _, rules, _ = decode(iter(encode(actions, (x,), (o,), model.rules, {})), actions, (o,))
    assert rules["#0"] == renamed(rule, {"x": "#0"})
    assert mb.parse(str(model)).length_bits == model.length_bits < 32


def test_a_corridor_is_shorter_as_a_position_than_as_two_bits():
    bits = "state u, v\nu = prev(v) xor go\nv = if prev(u) then go else prev(v)\nwall = not (u or v)"
    position, tangle = mb.parse(WORLDS["corridor"][0]), mb.parse("action go\nobservation wall\n" + bits)
    history = mb.simulate(position, 200, seed=0).history
    assert mb.log_likelihood(tangle, history) == pytest.approx(mb.log_likelihood(position, history))
    assert position.length_bits < tangle.length_bits


@pytest.mark.parametrize(("size", "is_ring"), list(itertools.product((4, 7, 12), (False, True))))
def test_shuffled_states_are_put_back_in_line(size, is_ring):
    rng = np.random.default_rng(size)
    keep = (lambda x: x % size) if is_ring else (lambda x: min(max(x, 0), size - 1))
    walk = np.array(list(itertools.accumulate(rng.choice([-1, 1], 3000), lambda x, d: keep(x + d), initial=0)))
    names, seen = rng.permutation(size), mb.Variable("o")
    history = mb.History((), (seen,), {"o": np.zeros(3000, int)})
    places = lined_up(Path(history, names[walk[:-1]], names[walk[1:]])).codes[0][names]
    assert set(np.diff(places) % size) in ({1}, {size - 1})


def test_a_long_ring_counts_upward_from_where_its_sensor_changes():
    """It wraps round at fewer than one step in a hundred, which must not pass for the accidents of a line."""
    rng, size = np.random.default_rng(0), 64
    go = rng.integers(2, size=6000)
    walk, names = np.append(0, go.cumsum() % size), rng.permutation(size)
    history = mb.History((mb.Variable("go"),), (mb.Variable("o"),), {"go": go, "o": walk[1:] >= size // 2})
    encoding = lined_up(Path(history, names[walk[:-1]], names[walk[1:]]))
    assert encoding.codes[0][names].tolist() == list(range(size))
    assert "s1 = (prev(s1) + go) % 64\n\no = s1 >= 32" in str(encoding.program())


def test_a_split_in_time_keeps_the_mean_stay_and_makes_it_steadier():
    moves, senses = np.array([[[90.0, 10], [20, 80]]]), np.array([[100.0, 0], [0, 100], [0, 0]])
    halves = fitting._split_in_time(IOHMM(np.array([0, 0, 1]), moves, senses, np.zeros(2))).probabilities()[0][0]
    assert halves == pytest.approx(
        np.array([[0.8, 0.2, 0, 0], [0, 0.8, 0.2, 0], [0, 0, 0.6, 0.4], [0.4, 0, 0, 0.6]]), abs=1e-5
    )


@pytest.mark.parametrize("name", WORLDS)
def test_positions_are_learned_as_positions(name):
    text, sizes = WORLDS[name]
    world = mb.parse(text)
    program = learned_as_well_as(world, mb.simulate(world, 1000, seed=0).history).program
    fresh = mb.simulate(world, 2000, seed=1).history
    assert [state.size for state in program.states] == sizes
    assert mb.log_likelihood(program, fresh) > mb.log_likelihood(world, fresh) - 10
