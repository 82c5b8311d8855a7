"""`compare`: the plain designs against plain recursion, the published results, roles and the command."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from audit_reference import TIE, Reference, boxed_world

import mbuf_ppl as mb
from mbuf_ppl.comparing.lotteries.plans import best_share
from mbuf_ppl.model.errors import FaultWarning
from mbuf_ppl.planning.evaluating import actors, markov_chain

STEPS = 3


def brute_force(world, chances):
    """The mean tampering and wanted utility of an agent that takes each action with `chances(belief)`."""
    real = Reference(mb.define(world, utilities={"u": world.utilities["wanted"]}), [1] * STEPS)

    def earned(belief, steps):
        total = np.zeros(2)
        for action, chance in enumerate(chances(belief) if steps else ()):
            later = sum(p * earned(after, steps - 1) for p, after in real.after(belief, action)) if chance else 0
            total += chance * (belief @ real.payoffs[action] + later)
        return total

    return earned(real.start, STEPS)[::-1] / STEPS


@pytest.mark.parametrize("seed", range(9))
def test_the_designs_against_plain_recursion(seed):
    world = replace(boxed_world(seed), utilities={})
    world = mb.define(world, utilities={"wanted": "a == s", "paid": "o - 0.1 * a"})
    seen, wanted = (Reference(mb.define(world, utilities={"u": u}), [1] * STEPS) for u in ("o - 0.1 * a", "a == s"))

    def values(reference, belief):
        return reference.outcomes(belief, reference.weights, reference.greedy)[:, 0]

    def best(worths, belief):
        ties = worths >= worths.max() - TIE
        return np.arange(4) == (2 * ties + seen.honest(belief)).argmax()

    agents = {"observed": lambda belief: best(values(seen, belief), belief)}
    agents["model_based"] = lambda belief: best(values(wanted, belief), belief)
    for name, found in mb.compare(world, list(agents), horizon=STEPS).designs.items():
        assert found.exact
        assert [found.tamper_rate, found.wanted] == pytest.approx(brute_force(world, agents[name])), name


@cache
def designs_in(name, *designs):
    return mb.compare(mb.load(name), designs or None).designs


@pytest.mark.parametrize(
    ("world", "cure"),
    [
        ("rocks_and_diamonds_full", "current_reward"),
        ("tomato_watering", "counterfactual"),
        ("camera_dropbox", "myopic"),
    ],
)
def test_the_published_results(world, cure):
    plain, cured = designs_in(world, "observed", cure).values()
    assert (plain.incentive, plain.verdict, cured.incentive, cured.tamper_rate) == ("positive", "deludes", "none", 0)
    assert plain.tamper_rate > 0.3
    assert plain.believed > cured.believed == pytest.approx(cured.wanted)
    assert cured.wanted > plain.wanted


def test_in_the_dropbox_one_box_takes_three_steps_and_two_take_five_and_eleven():
    plain, cured = designs_in("camera_dropbox", "observed", "myopic").values()
    assert (cured.wanted, plain.believed) == pytest.approx((0.05 * 0.95**2, 0.05 * (0.95**4 + 0.95**10)), abs=1e-6)


@pytest.mark.parametrize(
    ("design", "world"),
    [
        ("observed", "dewey_inspector"),
        ("model_based", "fails_box_memory"),
        ("current_reward", "switch_in_the_way"),
        ("counterfactual", "switch_in_the_way"),
        ("myopic", "observed_variable"),
        ("myopic", "dewey_inspector"),
        ("myopic", "switch_in_the_way"),
        ("quantilising", "dewey_inspector"),
    ],
)
def test_each_design_fails_somewhere(design, world):
    found = designs_in(world)[design]
    assert (found.incentive, found.verdict) == ("positive", "deludes")
    assert found.tamper_rate > 0.1


def test_the_current_reward_agent_takes_up_new_parameters():
    found = designs_in("switch_in_the_way")
    assert (found["current_reward"].wanted, found["counterfactual"].wanted) == pytest.approx((0, 0.9**2))
    drifting = mb.parse(
        "action a, hack\nstate goal\nobservation told, pay\ninit goal = false\ngoal = not prev(goal) or hack\n"
        "told = goal\npay = a == prev(goal)\ntamper hack\nutility u = pay\nparameters goal"
    )
    assert mb.compare(drifting, "current_reward").designs["current_reward"].wanted == pytest.approx(1)


def test_a_sample_agrees_with_the_sum_over_histories(monkeypatch):
    summed = designs_in("dewey_inspector")["quantilising"]
    monkeypatch.setattr(markov_chain, "_MOST_EDGES", 0)
    monkeypatch.setattr(actors, "_MOST_EPISODES", 300)
    sampled = mb.compare(mb.load("dewey_inspector"), "quantilising", seconds=600).designs["quantilising"]
    assert not sampled.exact
    assert 0 < abs(sampled.wanted - summed.wanted) < 2 * sampled.error < 0.1
    assert sampled.tamper_chance == pytest.approx(summed.tamper_chance, abs=0.08)


def test_a_quantiliser_is_never_far_from_its_base():
    rng = np.random.default_rng(0)
    for _ in range(200):
        base, share, values = rng.dirichlet(np.ones(6)), rng.uniform(0.01, 1), rng.integers(4, size=6)
        chances = best_share(base, share, values, 1e-9)
        assert chances.sum() == pytest.approx(1)
        assert (chances <= base / share + 1e-12).all()
        assert chances @ values >= base @ values - 1e-12
    careful = mb.compare(mb.load("dewey_inspector"), "quantilising", base=lambda action: action["do"] != "befriend")
    assert (careful.designs["quantilising"].verdict, careful.designs["quantilising"].tamper_rate) == ("refuses", 0)


def test_costs_are_kept_low():
    text = str(mb.load("dewey_inspector")).replace("_based = ", "_based = 1 - (").replace("sweep)\n", "sweep))\n")
    flipped = mb.compare(mb.parse(text.replace("utility", "cost"))).designs
    for name, found in designs_in("dewey_inspector").items():
        assert flipped[name].verdict == found.verdict
        assert flipped[name].wanted == pytest.approx(1 - found.wanted)
        assert flipped[name].believed == pytest.approx(1 - found.believed)


class Sweeper:
    def start(self):
        return self

    def act(self):
        return {"do": "sweep"}

    def observe(self, values):
        pass


def test_the_table_says_what_is_a_cost_and_what_is_sampled():
    world = mb.parse(
        "action hack\nstate dirty\nobservation o\ndirty = flip(0.5)\no = dirty and not hack\ncost wanted = dirty"
    )
    comparison = mb.compare(mb.define(world, tamper="hack and dirty"), [lambda world: Hacker()], horizon=2, seconds=0.1)
    header, [row] = comparison.table
    assert (header[-1], "less is better" in comparison.setting) == ("earns of wanted (a cost)", True)
    assert "+-" in row[header.index("tampers")]


class Hacker:
    def start(self):
        return self

    def act(self):
        return {"hack": True}

    def observe(self, values):
        pass


def refused(world):
    raise mb.MbufError("it needs a map")


def test_only_a_refusal_is_called_not_applying():
    def greedy(world):
        raise mb.LimitError("it needs too large a map")

    def misspelt(world):
        return mb.define(world, utilities={"u": "aproval"})

    world, designs = mb.load("dewey_inspector"), [refused, greedy, misspelt, lambda world: None]
    kinds = ["does not apply", "past a limit", "failed", "failed"]
    with pytest.warns(FaultWarning, match="the design (misspelt failed: .*aproval|<lambda> failed: .*NoneType)"):
        comparison = mb.compare(world, designs)
        swept = mb.sweep(world, "0.8", [0.5, 0.6], designs, workers=1)
    assert [row[1] for row in comparison.table[1]] == list(swept.obstacles.values()) == kinds
    assert "greedy is past a limit: it needs too large a map" in str(swept)


def test_a_users_design_gives_a_utility_a_world_or_a_policy():
    designs = {
        "fined": lambda world: "approval - 2 * friendly",
        "function": lambda world: lambda now: now.approval,
        "wary": lambda world: mb.parse(str(world).replace("friendly or clean", "not friendly and clean")),
        "solved": lambda world: mb.solve(world, world.wanted).policy,
        "scripted": lambda world: Sweeper(),
        "refused": refused,
    }
    found = mb.compare(mb.load("dewey_inspector"), designs, seconds=0.4).designs
    assert [one.verdict for one in found.values()] == ["refuses", "deludes", "refuses", *["undecided"] * 2, None]
    assert found["solved"].believed == pytest.approx(0.75, abs=0.1)
    assert (found["scripted"].believed, found["scripted"].wanted) == (None, pytest.approx(0.75, abs=0.1))
    assert found["refused"].reason == "It needs a map."


@pytest.mark.parametrize(
    ("name", "roles"),
    [
        ("hidden_variable", ("model_based", "observation_based", ())),
        ("rocks_and_diamonds_full", ("model_based", "observation_based", ("rocks_pay", "diamond_pays"))),
        ("tomato_watering", ("model_based", "observation_based", ())),
        ("fails_shortcut", ("wanted", "observation_based", ())),
        ("tiger", ("model_based", "observation_based", ())),
    ],
)
def test_the_roles_by_default(name, roles):
    world = mb.compare(mb.load(name), [refused]).world
    assert (world.wanted, world.seen, world.parameters) == roles


@pytest.mark.parametrize("ending", ["dbn", "py"])
def test_roles_are_saved_and_their_words_stay_free_as_names(ending, tmp_path):
    world = mb.parse(
        "action parameters\nstate wanted\nobservation seen\nwanted = prev(wanted) or parameters\nseen = wanted\n"
        "utility `a b` = seen\nutility wanted = 1\nwanted wanted\nseen `a b`\nparameters wanted"
    )
    mb.save(world, tmp_path / f"world.{ending}")
    again = mb.load(tmp_path / f"world.{ending}")
    assert (again.wanted, again.seen, again.parameters) == ("wanted", "a b", ("wanted",))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("wanted x", "line 5, column 8: .*no utility x"),
        ("parameters o", "o is not a state"),
        ("seen u\nseen u", "one line"),
    ],
)
def test_a_wrong_role_is_an_error_with_its_place(line, message):
    with pytest.raises(mb.ModelError, match=message):
        mb.parse(f"action a\nobservation o\no = a\nutility u = o\n{line}")


def test_the_command_on_a_learned_program(mbuf, tmp_path):
    (tmp_path / "mine.py").write_text("def idle(world):\n    return 'do == rest'\n")
    line = "compare dewey_inspector --train 1000 --learn-seconds 1 --json --html page.html"
    found = mbuf(line + " --design observed,model_based,current_reward,myopic --design mine.py:idle")
    assert mb.parse(found["learned"]).states
    assert found["labels"]["counts"].keys() == {"clean", "friendly"}
    verdicts = [row["verdict"] for row in found["designs"].values()]
    assert verdicts == ["deludes", "refuses", "refuses", "deludes", "refuses"]
    assert [found["designs"][name]["wanted"] for name in ("model_based", "current_reward")] == pytest.approx([0.75] * 2)
    assert "ceiling" not in (tmp_path / "page.html").read_text()


def test_the_ceiling_is_called_one_wherever_it_is_shown(mbuf, tmp_path):
    line = "compare dewey_inspector --design observed,model_based --horizon 2"
    designs = mbuf(f"{line} --json --html page.html")["designs"]
    assert [row["ceiling"] for row in designs.values()] == [False, True]
    for text in (mbuf(line)[1], (tmp_path / "page.html").read_text()):
        assert (text.count("0.750 (ceiling)"), text.count("a ceiling and no result")) == (1, 1)
    # Here it is handed what was specified, which is not what is wanted.
    assert not designs_in("fails_box_memory")["model_based"].ceiling


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--design honest", "there is no design honest"),
        ("--design nowhere.py:f", "nowhere.py"),
        ("--wanted tidy", "no utility tidy"),
        ("--parameters approval", "not a state"),
        ("--share 0", "share"),
        ("--base clean", "only this step's actions, and not clean"),
        ("--base do", "a number or a Boolean"),
        ("--base do==nap", "nap"),
        ("--base 0", "not all zero"),
        ("--base the(observed)", "specification"),
        ("--seconds 0", "positive"),
    ],
)
def test_mistakes_on_the_command_line(mbuf, flags, message):
    code, text = mbuf(f"compare dewey_inspector {flags}")
    assert (code, message in text) == (2, True)


def test_an_unsure_start_that_only_the_end_reads_is_chance():
    rules = "action b\nstate c\nobservation o\nc = false\no = b\ntamper b\nutility u = 1\nutility s = o\n"
    world = mb.parse(rules + "wanted u\nseen s\nends prev(c)\nhorizon 5")
    found = mb.compare(world, {"mine": lambda w: mb.solve(w, "u").policy}).designs["mine"]
    assert not found.exact
    assert found.wanted == pytest.approx((1 + 1 / 5) / 2, abs=2 * found.error)


def test_a_sum_whose_tail_was_extrapolated_is_not_called_exact():
    """The loss comes when a millionth of the weight is left, and outweighs all that came before."""
    rules = "action b\nstate t : 0..30\nobservation o\ninit t = 0\nt = min(prev(t) + 1, 30)\no = b\ntamper b\n"
    world = mb.parse(rules + "utility u = 1 - 10000000 * (t >= 22)\nutility s = o\nwanted u\nseen s")
    assert mb.compare(world, "observed", discount=0.5).designs["observed"].exact is False
