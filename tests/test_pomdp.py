from pathlib import Path

import pytest
from reference import random_model

import mbuf_ppl as mb
from mbuf_ppl.formats.worlds.pomdp_reader import parse_pomdp

SHARED = Path(__file__).resolve().parents[2] / "shared" / "pomdp"
needs_files = pytest.mark.skipif(not SHARED.is_dir(), reason="the public POMDP files are not beside this checkout")
HEAD = "discount: 0.5\nstates: x y z\nactions: go stay\nobservations: 2\n"
BODY = "T: * identity\nO: * uniform\n"
SARSOP = {
    "1d.POMDP": (1.26034, 1.26133),
    "tiger.95.POMDP": (19.3711, 19.3721),
    "shuttle.95.POMDP": (32.889, 32.8897),
    "4x3.95.POMDP": (1.88988, 1.89085),
    "Hallway.pomdp": (0.984338, 1.21046),
    "TagAvoid.pomdp": (-6.31682, -1.52056),
}


def first_step(text, horizon=1):
    solution = mb.solve(parse_pomdp(text), horizon=horizon, precision=1e-12)
    assert solution.upper - solution.lower < 1e-9
    return solution.lower


@pytest.mark.parametrize(
    ("line", "start"),
    [
        ("", [1, 1, 1]),
        ("start: uniform", [1, 1, 1]),
        ("start: y", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start:\n0.33333 0.33333 0.33333", [1, 1, 1]),
        ("start: x z", [1, 0, 1]),
        ("start include: 0 y", [1, 1, 0]),
        ("start exclude: x", [0, 1, 1]),
    ],
)
def test_every_form_of_start(line, start):
    model = parse_pomdp(f"{HEAD}{line}\n{BODY}")
    assert model.initial_factors["state"].dense[0] == pytest.approx([weight / sum(start) for weight in start])


@pytest.mark.parametrize(
    ("lines", "value"),
    [
        ("R: go : x : * : * 3", 3),
        ("R: * : * : * : * 5\nR: * : x : * : 1 1", 3),
        ("R: go : x : x\n2 6", 4),
        ("R: go : x\n1 2\n30 40\n500 600", 1.5),
        ("T: go : x\n0 0.5 0.5\nR: go : x\n1 2\n30 40\n500 600", 292.5),
        ("T: 0 : 0 : * 0\nT: go : x : z 1\nR: * : * : z : * 7", 7),
        ("T: * : x uniform\nR: * : * : y : * 6", 2),
        ("T: * uniform\nT: * : x reset\nR: * : * : x : * 6", 6),
        ("O: * : x : 0 0.9\nO: * : x : 1 0.1\nR: * : * : * : 1 10", 1),
        ("O: go\n1 0\n0 1\n0 1\nR: go : * : * : 0 10", 10),
        ("values: cost\nR: go : * : * : * 4\nR: stay : * : * : * 2", 2),
        ("values: rewards\nR: * : x -3", -3),
    ],
)
def test_every_form_of_entry(lines, value):
    assert first_step(f"{HEAD}start: x\n{BODY}{lines}") == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + BODY + "T: go : x : y 0.5", "line 7: .*T: go : x sum to 1.5"),
        (HEAD + BODY + "T: go : w : y 1", "line 7: 'w' is not one of the 3 states"),
        (HEAD + BODY + "T: go : x\n0.5 0.5", "line 7: expected 3 numbers"),
        (HEAD + BODY + "O: go : x\n1.5 -0.5", "line 7: .*outside"),
        (HEAD + "T: go identity\nO: * uniform", "never gives .*T: stay : x"),
        (HEAD + BODY + "Q: 1", "line 7: expected a statement"),
        ("states: 99999999\nactions: 2", "line 1: states: 99,999,999"),
        ("actions: 2", "no line `states:`"),
    ],
)
def test_a_mistake_is_named_with_its_line(text, message):
    with pytest.raises(mb.MbufError, match=message):
        parse_pomdp(text)


@pytest.mark.parametrize("head", ["", "discount: 1\n"])
def test_no_discount_asks_for_one(head):
    with pytest.raises(mb.MbufError, match="--horizon or --discount"):
        mb.solve(parse_pomdp(head + HEAD.split("\n", 1)[1] + BODY))


@pytest.mark.parametrize("seed", (0, 1, 2, 3, 5, 6))
def test_any_model_keeps_its_value_as_a_pomdp_file(seed, tmp_path):
    model = random_model(seed, states=2)
    mb.save(model, tmp_path / "world.pomdp")
    assert first_step((tmp_path / "world.pomdp").read_text(), 2) == pytest.approx(
        mb.audit(model, horizon=2).value["best"]
    )


@needs_files
@pytest.mark.parametrize("name", SARSOP)
def test_our_bounds_overlap_sarsops(name):
    solution = mb.solve(mb.load(SHARED / name), seconds=0.2)
    assert max(solution.lower, SARSOP[name][0] - 1e-4) <= min(solution.upper, SARSOP[name][1] + 1e-4)


@needs_files
@pytest.mark.parametrize("name", ["concert.POMDP", "ejs5.POMDP", "light_maze.POMDP", "shuttle.95.POMDP"])
def test_loose_public_files_load_and_round_trip(name, tmp_path):
    model = mb.load(SHARED / name)
    mb.save(model, tmp_path / "again.pomdp")
    assert mb.parse(str(model)) == model
    assert first_step((tmp_path / "again.pomdp").read_text(), 4) == pytest.approx(
        first_step((SHARED / name).read_text(), 4)
    )


@pytest.mark.parametrize("numbers", ["0 0 0", "0 1 1", "1 1 1"])
def test_a_start_that_is_neither_a_distribution_nor_a_list_of_states(numbers):
    with pytest.raises(mb.ModelError, match="line 5: the start probabilities sum to"):
        parse_pomdp(f"{HEAD}start: {numbers}\n{BODY}")


@pytest.mark.parametrize("line", ["R: * : * : * : * - 5", "R:*:*:*:*-5"])
def test_a_sign_may_stand_apart_or_touch_a_star(line):
    assert first_step(f"{HEAD}{BODY}{line}\n") == pytest.approx(-5)


def test_a_written_file_always_has_a_discount(mbuf, tmp_path):
    for flag, line in (("", "discount: 1.0"), ("--discount 0.9", "discount: 0.9")):
        mbuf(f"convert observed_variable -o w.pomdp {flag}")
        assert line in (tmp_path / "w.pomdp").read_text().splitlines()
