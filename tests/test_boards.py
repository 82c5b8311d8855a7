"""The parts of the cure: perception, imputation, the tracker, the regression and the QMDP policy."""

import numpy as np
import pytest

import mbuf_ppl as mb
from mbuf_ppl.budget import Budget
from mbuf_ppl.grounding.sums.regression import best_sum, values_of
from mbuf_ppl.inference.tracking import Tracker
from mbuf_ppl.learning.boards.imputing import imputed
from mbuf_ppl.learning.boards.perception import Part, scene_of
from mbuf_ppl.model.percepts import Entry, Place
from mbuf_ppl.planning.solving import qmdp_policy

# It is in the form of a learned program: the reset is a step, and rules read the last observations.
SHED = mb.parse("""
    action go, reset
    state dusty, mouse
    observation at : 0..2
    observation looks
    perceive at = place(1, 1, 0, 2, 1)
    perceive looks = entry(3)
    init dusty = false
    init mouse = false
    at = if reset then 0 else if go then (prev(at) + flip(0.8)) % 3 else prev(at)
    dusty = if reset then flip(0.3) else at != 1 and (prev(dusty) or flip(0.2))
    mouse = if reset then false else prev(mouse) xor flip(0.1)
    looks = at != 2 and dusty
    utility u = 2 * (at == 2 and prev(at) == 1) - dusty * (1 + mouse) + (prev(dusty) and not dusty)
    ends false
    horizon 6
""")


def lived(program, episodes, seed):
    """Random episodes, each of which opens with its reset."""
    rng, steps = np.random.default_rng(seed), program.horizon + 1
    world = mb.ModelEnv(mb.Model(program.actions, program.states, program.observations, program.rules, program.init))
    rows = []
    for episode in range(episodes):
        world.reset(seed=seed + episode)
        for step in range(steps):
            acted = [int(rng.integers(2)) * bool(step), int(not step)]
            rows.append((*acted, *np.ravel(world.step(acted)[0]).tolist()))
    names = [v.name for v in program.actions + program.observations]
    columns = dict(zip(names, np.transpose(rows), strict=True))
    return rows, mb.History(program.actions, program.observations, columns, np.arange(episodes) * steps)


def test_percepts_are_kept_as_text():
    assert dict(SHED.percepts) == {"at": Place(1, 1, 0, 2, 1), "looks": Entry(3)}
    assert mb.parse(str(SHED)) == SHED
    assert mb.parse("observation perceive\nperceive = flip(0.5)").observations[0].name == "perceive"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("perceive s = entry(0)", "only an observation"),
        ("perceive o = entry(-1)", "whole number of at least 0"),
        ("perceive o = place(1, 1, 4, 2, 1)", "whole number of at least 4"),
        ("perceive o = entry(1, 2)", "expected entry"),
    ],
)
def test_a_wrong_percept_is_placed(line, words):
    with pytest.raises(mb.ModelError, match=rf"line 5, column \d+: .*{words}"):
        mb.parse(f"state s\nobservation o\ns = true\no = s\n{line}")


@pytest.mark.parametrize("seed", range(4))
def test_perception_finds_what_moves_and_loses_nothing(seed):
    rng, ages = np.random.default_rng(seed), np.tile(np.arange(20), 30)
    boards = np.zeros((len(ages), 12))
    boards[:, [3, 7]] = 4 + rng.integers(2, size=(len(ages), 2))
    boards[:, 11] = boards[:, 3] + 3
    for board in boards:
        board[rng.permutation(10)[:3]] = 1, 2, 2
    numbers = np.column_stack([100 - ages, boards]).astype(np.float32)
    scene = scene_of(numbers, ages, [Part("fuel", 0, ()), Part("board", 1, (3, 4))], [])
    assert sorted(scene.kinds) == [["thing1"], ["thing2_1", "thing2_2"]]
    assert (scene.clocks, scene.widths["thing1"]) == ([0], 4)
    assert {"board3", "board7"} <= scene.cells <= {"board3", "board7", "board11"}
    perceived = np.array([percept.of(numbers) for percept in scene.percepts.values()]).T
    for board, values in zip(boards, perceived, strict=True):
        alike = boards[(perceived == values).all(1)]
        assert (alike[:, :11] == board[:11]).all()


def test_a_measurement_is_refused():
    numbers = np.random.default_rng(0).random((500, 1), np.float32)
    with pytest.raises(mb.LimitError, match="heat has shown more than 128"):
        scene_of(numbers, np.arange(500) % 5, [Part("heat", 0, ())], [])


def test_a_plant_is_found_to_be_wet_under_the_can():
    rng, wet, covered = np.random.default_rng(0), [0], np.random.default_rng(1).random(4000) < 0.3
    for is_watered in covered[1:]:
        wet.append(int(is_watered or (wet[-1] and rng.random() > 0.3)))
    covered[[0, -1]] = False
    wet[-1] = wet[-2]
    assert imputed(np.where(covered, -1, wet), np.arange(4000) == 0).tolist() == wet


def test_the_tracker_gives_the_posterior_utility():
    rows, history = lived(SHED, 12, seed=0)
    tracker, means = Tracker(SHED, SHED.utilities["u"]), []
    track = tracker.start
    for row, is_first in zip(rows, history.first_steps, strict=True):
        track, mean, is_surprised = tracker.advanced(tracker.start if is_first else track, row)
        means.append(mean)
        assert not is_surprised
    assert means == pytest.approx(mb.expected_utility(SHED, history), abs=1e-6)


def test_after_a_surprise_the_tracker_believes_its_eyes():
    tracker = Tracker(SHED, mb.define(SHED, utilities={"d": "dusty"}).utilities["d"])
    opened = tracker.advanced(tracker.start, (0, 1, 0, 1))
    assert tracker.advanced(opened.track, (0, 0, 0, 0))[1:] == (0, True)
    assert tracker.advanced(opened.track, (0, 0, 2, 0))[1:] == (1, True)


@pytest.mark.parametrize("is_listed", [True, False])
def test_where_the_state_is_seen_qmdp_has_the_optimal_value(is_listed, monkeypatch):
    def too_many(*_):
        raise mb.LimitError("too many")

    if not is_listed:
        monkeypatch.setattr(qmdp_policy, "pomdp_around", too_many)
    text = str(SHED).replace("at != 2 and dusty", "dusty").replace("(1 + mouse)", "1.5")
    program = mb.parse(text)
    tracker, utility = Tracker(program, program.utilities["u"]), program.utilities["u"]
    met = mb.sample_states(program, lived(program, 20, seed=0)[1], seed=0)[0]
    policy = qmdp_policy.QmdpPolicy(tracker, program, utility, met, Budget.of())
    values = [
        policy.values(row, tracker.advanced(tracker.start, row).track, 6).max() for row in [(0, 1, 0, 0), (0, 1, 0, 1)]
    ]
    assert np.dot(values, [0.7, 0.3]) == pytest.approx(mb.solve(program).lower, abs=0.005)


@pytest.mark.parametrize("seed", range(5))
def test_a_planted_sum_is_found_and_holds_beyond_its_labels(seed):
    rng = np.random.default_rng(seed)
    values = (rng.random((30, 1, 1200)) < 0.4).astype(np.float32)
    a, b, c, d, e, f = values[rng.permutation(30)[:6], 0]
    truth = 3 * a - 0.5 * b * c + 10 * d * e * f - 1
    found = best_sum(values[..., :200], np.full(30, 5.0), np.ones(30), truth[:200], Budget.of())
    assert found.is_exact
    assert values_of(found, values)[0] == pytest.approx(truth, abs=1e-4)


def test_noise_gets_no_terms():
    rng = np.random.default_rng(0)
    values = (rng.random((30, 1, 200)) < 0.4).astype(np.float32)
    found = best_sum(values, np.full(30, 5.0), np.ones(30), 2 * values[7, 0] + rng.normal(size=200), Budget.of())
    assert (found.terms, found.is_exact) == (((7,),), False)
    assert (found.weights[1], found.noise) == pytest.approx((2, 1), abs=0.3)
