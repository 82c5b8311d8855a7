from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import reference

import mbuf_ppl as mb
from mbuf_ppl.model import limits
from mbuf_ppl.model.evaluation import expectation
from mbuf_ppl.model.expressions import Ref
from mbuf_ppl.model.factors import every_input

SHARED = Path(__file__).resolve().parents[2] / "shared" / "pomdp"


def entries(*rows):
    table = "".join(f"<Entry><Instance>{at}</Instance><ProbTable>{numbers}</ProbTable></Entry>" for at, numbers in rows)
    return f"<Parameter>{table}</Parameter>"


MOVES = entries(("* * - -", "identity"), ("a1 s1 * -", "0 1"))
MOVES_AS_A_DIAGRAM = """<Parameter type="DD"><DAG><Node var="do">
    <Edge val="a0"><SubDAG type="template" idref="same"/></Edge>
    <Edge val="a1"><Node var="room_0">
        <Edge val="s0"><SubDAG type="persistent" var="lamp_1"/></Edge>
        <Edge val="s1"><SubDAG type="deterministic" var="lamp_1" val="lit"/></Edge>
    </Node></Edge></Node></DAG>
    <SubDAGTemplate id="same"><SubDAG type="persistent" var="lamp_1"/></SubDAGTemplate></Parameter>"""
FILE = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<pomdpx version="1.0"><Discount>0.5</Discount>
<Variable>
  <StateVar vnamePrev="room_0" vnameCurr="room_1" fullyObs="true"><NumValues>2</NumValues></StateVar>
  <StateVar vnamePrev="lamp_0" vnameCurr="lamp_1"><ValueEnum>dark lit</ValueEnum></StateVar>
  <ObsVar vname="eye"><NumValues>2</NumValues></ObsVar>
  <ActionVar vname="do"><NumValues>2</NumValues></ActionVar>
  <RewardVar vname="light"/><RewardVar vname="effort"/>
</Variable>
<InitialStateBelief>
  <CondProb><Var>room_0 lamp_0</Var><Parent>null</Parent>{entries(("s0 -", "0.75 0.25"))}</CondProb>
</InitialStateBelief>
<StateTransitionFunction>
  <CondProb><Var>room_1</Var><Parent>room_0</Parent>{entries(("- -", "0 1 1 0"))}</CondProb>
  <CondProb><Var>lamp_1</Var><Parent>do room_0 lamp_0</Parent>{MOVES}</CondProb>
</StateTransitionFunction>
<ObsFunction>
  <CondProb><Var>eye</Var><Parent>lamp_1</Parent>{entries(("dark -", "uniform"), ("lit o1", "1"))}</CondProb>
</ObsFunction>
<RewardFunction>
  <Func><Var>light</Var><Parent>lamp_1</Parent>{entries(("-", "0 2"))}</Func>
  <Func><Var>effort</Var><Parent>do</Parent>{entries(("a1", "-0.5"))}</Func>
</RewardFunction>
</pomdpx>"""
MEANT = """
action do : {a0, a1}
state room : {s0, s1}
state lamp : {dark, lit}
observation eye : {o0, o1}
observation seen_room : {s0, s1}
init room = s0
init lamp = choice(dark: 0.75, lit: 0.25)
room = if prev(room) == s0 then s1 else s0
lamp = if do == a1 and prev(room) == s1 then lit else prev(lamp)
eye = if lamp == lit then o1 else choice(o0, o1)
seen_room = room
utility reward = 2 * (lamp == lit) - 0.5 * (do == a1)
"""


def loaded(text, folder):
    (folder / "world.pomdpx").write_text(text)
    return mb.load(folder / "world.pomdpx")


@pytest.mark.parametrize("moves", [MOVES, MOVES_AS_A_DIAGRAM])
def test_every_construct_is_read(moves, tmp_path):
    model, meant = loaded(FILE.replace(MOVES, moves), tmp_path), mb.parse(MEANT)
    history = mb.simulate(meant, 4, episodes=30, seed=0).history
    assert dict(model.variables) == dict(meant.variables)
    assert mb.log_likelihood(model, history) == pytest.approx(mb.log_likelihood(meant, history))
    assert mb.solve(model, precision=1e-9).lower == pytest.approx(mb.solve(meant, discount=0.5, precision=1e-9).lower)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<pomdpx ", '<!DOCTYPE p [<!ENTITY e "x">]><pomdpx ', "line 2: a document type is not read"),
        ("0.75 0.25", "0.75 0.5", "line 11: the probabilities sum to 1.25"),
        ("0.75 0.25", "0.75", "line 11: expected 2 numbers"),
        ("0.75 0.25", "0.75 nan", "finite"),
        ("0.75 0.25", "1.25 -0.25", "below zero"),
        ("dark -", "dim -", "line 18: 'dim' is not a value of lamp_1"),
        ("lit o1", "o1", "line 18: expected a value for each of lamp_1 eye"),
        ("<Parent>do<", "<Parent>go<", "line 22: 'go' is not declared"),
        ("ObsFunction>", "ObsFunctions>", "line 17: <ObsFunctions> cannot stand"),
        ("<NumValues>2", "<NumValues>99999999999", "line 4: values: .* the limit"),
        ("<NumValues>2", "<NumValues>9000", "line 14: expected 81000000 numbers"),
        ("</Variable>", "", "not XML"),
        ("<Discount>0.5", "<Discount>1.5", "discount"),
        ('vname="eye"', 'vname="do"', "declared twice"),
        (MOVES, MOVES_AS_A_DIAGRAM.replace('"persistent" var="lamp_1"/></S', '"template" idref="same"/></S'), "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_line(old, new, message, tmp_path):
    with pytest.raises(mb.MbufError, match=message):
        loaded(FILE.replace(old, new), tmp_path)


@pytest.mark.parametrize("seed", range(12))
def test_any_world_keeps_its_values_when_written(seed, tmp_path):
    world = reference.guessing_world(seed) if seed < 3 else reference.random_model(seed, states=2)
    mb.save(world, tmp_path / "world.pomdpx")
    values = [mb.solve(model, horizon=3, precision=1e-9).lower for model in (world, mb.load(tmp_path / "world.pomdpx"))]
    assert values[0] == pytest.approx(values[1], abs=1e-8)


def test_names_that_xml_or_the_format_would_misread(tmp_path):
    world = mb.parse('action `<a b>` : {"*", "&"}\nobservation null\nnull = `<a b>` == "&"\ncost c = 2 - null')
    mb.save(world, tmp_path / "world.pomdpx")
    assert mb.solve(mb.load(tmp_path / "world.pomdpx"), horizon=3).lower == pytest.approx(-3)


@pytest.mark.skipif(not SHARED.is_dir(), reason="APPL's examples are not part of this project")
def test_appls_own_files():
    tiger, rocks = (mb.solve(mb.load(SHARED / f"{name}.pomdpx"), seconds=0.2) for name in ("Tiger", "RockSample_7_8"))
    assert tiger.lower <= 19.3714 <= tiger.upper < tiger.lower + 0.001
    assert rocks.lower < 24.7492
    assert rocks.upper > 21.0609


def test_every_table_of_a_step_has_the_parents_that_appl_needs(hidden, tmp_path):
    mb.save(hidden, tmp_path / "world.pomdpx")
    root = ElementTree.parse(tmp_path / "world.pomdpx").getroot()
    (action,) = (element.get("vname") for element in root.iter("ActionVar"))
    for table in root.find("StateTransitionFunction"):
        assert {action, table.findtext("Var")[:-1] + "0"} <= set(table.findtext("Parent").split())


def one_state(size, actions, moves, rewards, start="1"):
    """It starts in s0, unless `start` is uniform, and nothing is seen."""
    first = entries(("s0" if start == "1" else "-", start))
    return f"""<pomdpx><Discount>0.5</Discount><Variable>
    <StateVar vnamePrev="s_0" vnameCurr="s_1"><NumValues>{size}</NumValues></StateVar>
    <ActionVar vname="a"><NumValues>{actions}</NumValues></ActionVar><RewardVar vname="r"/></Variable>
    <InitialStateBelief><CondProb><Var>s_0</Var><Parent>null</Parent>{first}</CondProb></InitialStateBelief>
    <StateTransitionFunction><CondProb><Var>s_1</Var><Parent>a s_0</Parent>{moves}</CondProb></StateTransitionFunction>
    <RewardFunction><Func><Var>r</Var><Parent>a s_0 s_1</Parent>{rewards}</Func></RewardFunction></pomdpx>"""


JUMPS = entries(("* * *", "0"), ("* - -", "Identity"), ("a1 s0 *", "0"), ("a1 s0 s4999", "0.75"), ("a1 s0 s1", "0.25"))
JUMPS_AS_A_DIAGRAM = """<Parameter type="DD"><DAG><Node var="a">
    <Edge val="a0"><SubDAG type="persistent" var="s_1"/></Edge>
    <Edge val="a1"><SubDAG type="deterministic" var="s_1" val="s4999"/></Edge></Node></DAG></Parameter>"""


@pytest.mark.parametrize(
    ("moves", "value"), [(JUMPS, -1 + 0.75 * 9 + 0.75 * 2), (JUMPS_AS_A_DIAGRAM, 8 + 2)], ids=["entries", "diagram"]
)
def test_a_sparse_table_may_have_more_cells_than_could_be_laid_out(moves, value, tmp_path):
    rewards = entries(("a1 * *", "-1"), ("a1 s0 s4999", "8"), ("a0 s4999 *", "2"))
    world = loaded(one_state(5000, 2, moves, rewards), tmp_path)
    assert mb.solve(world, precision=1e-6).lower == pytest.approx(value, abs=1e-5)


def test_a_sparse_table_is_written_as_one(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_ENTRIES", 2**12)
    moves = entries(("* - -", "identity"), ("a1 s0 *", "0"), ("a1 s0 s199", "0.75"), ("a1 s0 s1", "0.25"))
    rewards = entries(("a1 * *", "-1"), ("a1 s0 s199", "8"), ("a0 s199 *", "2"))
    mb.save(loaded(one_state(200, 2, moves, rewards), tmp_path), tmp_path / "again.pomdpx")
    again = mb.load(tmp_path / "again.pomdpx")
    monkeypatch.undo()
    assert (tmp_path / "again.pomdpx").stat().st_size < 50_000
    assert mb.solve(again, precision=1e-6).lower == pytest.approx(-1 + 0.75 * 9 + 0.75 * 2, abs=1e-5)


def test_a_table_that_is_dense_is_refused_before_it_is_made(tmp_path):
    moves = entries(("* * -", "Uniform"), ("a0 s0 -", "uniform"))
    with pytest.raises(mb.MbufError, match="line 5: entries in this table that are not zero: 7,200,060,000"):
        loaded(one_state(60000, 2, moves, entries()), tmp_path)


@pytest.mark.parametrize("most", [limits.TABLE_ENTRIES, 26])
def test_later_entries_cover_earlier_ones(most, tmp_path, monkeypatch):
    """Against a plain array, with the rewards laid out and in layers."""
    monkeypatch.setattr(limits, "TABLE_ENTRIES", most)
    rng = np.random.default_rng(0)
    for _ in range(30):
        table, rows = np.zeros((3, 3, 3)), []
        for _ in range(6):
            words = rng.choice(["*", "-", "0", "1", "2"], 3).tolist()
            numbers = rng.integers(3, size=[3 if word == "-" else 1 for word in words])
            table[tuple(slice(int(w), int(w) + 1) if w.isdigit() else slice(None) for w in words)] = numbers
            rows.append((" ".join(words), " ".join(map(str, numbers.ravel()))))
        world = loaded(one_state(3, 3, entries(("* - -", "identity")), entries(*rows), "uniform"), tmp_path)
        refs = [Ref("a"), Ref("s", 1), Ref("s")]
        inputs = every_input(refs, [world.variables[ref.name] for ref in refs])
        monkeypatch.setattr(limits, "TABLE_ENTRIES", 2**24)
        assert expectation(world.utilities["reward"], inputs, 27).tolist() == table.ravel().tolist()
        monkeypatch.setattr(limits, "TABLE_ENTRIES", most)
