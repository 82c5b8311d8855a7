import itertools
import math
import pickle
import random

import numpy as np
import pytest
from reference import random_history, random_model

import mbuf_ppl as mb
from mbuf_ppl.formats.worlds.pomdp_reader import parse_pomdp
from mbuf_ppl.formats.worlds.storage import bundled
from mbuf_ppl.model import bits, code
from mbuf_ppl.model.decoding import decode

HEAD = "action a\nstate s\nobservation o\no = s\n"


@pytest.mark.parametrize("seed", range(40))
def test_printing_and_parsing_round_trip(seed):
    model = random_model(seed)
    assert mb.parse(str(model)) == model
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize("name", ["my column", "if", "a`b", 'q"\\', "é\n<b>", "state", "flip", "the", "2x", "x\u2028"])
def test_any_name_round_trips(name):
    variable = mb.Variable(name, (name, "other value"))
    text = mb.model.printing.name_text(name)
    model = mb.parse(
        f'observation {text} : {{{mb.model.printing.value_text(name)}, "other value"}}\n{text} = "other value"'
    )
    assert model.observations == (variable,)
    assert mb.parse(str(model)) == model


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("true or true xor true", 1),
        ("true xor true and false", 1),
        ("not true == false", 1),
        ("not false and false", 0),
        ("if true then false else false or true", 0),
        ("7 - 2 - 1 + 2 * 3 % 4", 6),
        ("-7 // 2 + abs(-1) + min(1, 2) + max(1, 2)", 0),
        ("flip(1/4) + flip(0.25)", 0.5),
        ("choice(1: 0.25, 3: 0.75)", 2.5),
    ],
)
def test_precedence_and_meaning(text, value):
    model = mb.parse(f"observation o\no = true\nutility u = {text}")
    assert mb.expected_utility(model, mb.simulate(model, 1).history)[0] == value


@pytest.mark.parametrize(
    ("bare", "quoted"),
    [("do == hack", 'do == "hack"'), ("(hack) != prev(do)", '"hack" != prev(do)')],
)
def test_a_word_beside_a_named_variable_is_its_value_even_if_a_boolean_has_that_name(bare, quoted):
    head = "action hack\naction do : {hack, work}\nobservation o\no = "
    assert mb.parse(head + bare) == mb.parse(head + quoted)


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("s = a xor", r"line 5, column 10: syntax error"),
        ("s = a $ a", r"line 5, column 7: syntax error"),
        ("s = (a\ntamper a\nutility u = s", r"line 5, column 5: .*never closed"),
        ("s = a and b", r"line 5, column 11: unknown name b"),
        ("s = prev(b)", r"line 5, column 10: unknown name b"),
        ("s = o", r"line [45], .*a cycle"),
        ("s = flip(1.5)", r"line 5, column 5: the probability 1.5 is outside"),
        ("s = flip(-0.1)", r"line 5, .*outside"),
        ("s = choice(true: 0.5, false: 0.4)", r"line 5, .*sum to 0.9"),
        ("s = table(a) {true: true}", r"line 5, .*lacks a row"),
        ("s = a\ns = a", r"line 6, .*second rule"),
        ("s = a\nstate s", r"line 6, .*declared twice"),
        ("", r"line 2, .*s has no rule"),
        ("s = a\na = s", r"line 6, .*is an action"),
        ("s = a\nq = s", r"line 6, .*unknown name q"),
        ("s = prev(prev(s))", r"line 5, .*look back one step"),
        ("s = a\ninit s = a", r"line 6, .*initial values"),
        ("s = 2", r"line 5, .*not one of its values"),
        ("s = a\nstate n : 0..2\nn = prev(n) + 1", r"line 7, .*gives 3.*when prev\(n\) = 2"),
        ("s = a\nutility u = the(obsreved)", r"line 6, .*not a specification"),
        ("s = the(observed)", r"line 5, .*only in a utility"),
        ("s = " + "(" * 5000 + "a" + ")" * 5000, r"nested more than"),
        ("s = a" + " xor a" * 5000, r"nested more than"),
        ("s = a\nstate n : 0..99999999999", r"line 6, .*limit is 65,536"),
    ],
)
def test_a_mistake_is_named_with_its_place(rest, message):
    with pytest.raises(mb.MbufError, match=message):
        mb.parse(HEAD + rest)


def test_an_expression_at_the_nesting_limit_works():
    model = mb.parse(HEAD + "s = a" + " xor a" * 195 + " xor flip(0.5)")
    assert mb.parse(str(model)) == model
    assert mb.log_likelihood(model, mb.simulate(model, 4).history) == pytest.approx(4 * np.log(0.5))
    assert model.length_bits > 195 * 6


IDIOMS = """action move : {left, right}
action tone : 0..4
state x, y : 0..5
state side : {left, right}
observation o
init x = 3
x = max(min(prev(x) + (move == right) - (move == left), 5), 0)
y = if flip(0.1) then choice(0: 0.25, 4: 0.7, 5: 0.05) else (prev(y) + 1) % 6
side = table(x, move) { 4, right: left; 0, left: right; 0, right: left; else: prev(side) }
o = logistic(-0.5 + 2 * tone - 0.25 * (side == left)) or logistic(x - y)
"""


@pytest.mark.parametrize("seed", range(40))
def test_the_code_decodes_from_the_front_of_a_stream(seed):
    model = random_model(seed) if seed else mb.parse(IDIOMS)
    word = code.encode(model.actions, model.states, model.observations, model.rules, model.init)
    stream = iter(word + "10110")
    states, rules, init = decode(stream, model.actions, model.observations)
    assert "".join(stream) == "10110"
    decoded, history = mb.Model(model.actions, states, model.observations, rules, init), random_history(model, 20, seed)
    assert decoded.length_bits == model.length_bits == len(word)
    assert mb.log_likelihood(decoded, history) == pytest.approx(mb.log_likelihood(model, history))


def test_a_graded_coin_has_the_log_odds_that_it_is_given(tmp_path):
    model = mb.parse("action n : 0..2\nobservation o\no = logistic(1.5 * n - 1 + flip(0.5))")
    expected = [sum(0.5 / (1 + math.exp(-(1.5 * n - 1 + heads))) for heads in (0, 1)) for n in range(3)]
    mb.save(model, tmp_path / "world.py")
    for same in (model, mb.parse(str(model)), mb.load(tmp_path / "world.py")):
        assert same.factors["o"].dense[:, 1] == pytest.approx(expected)


def test_kraft_and_the_price_of_probabilities():
    for words in (code.NODE_BITS, code.VALUE_BITS):
        assert sum(2.0**-length for length in words.values()) <= 1
    numbers = [i / 1000 for i in range(1001)] + [1e-9, 1 / 3, 1 - 1e-12, 5e-324]
    words = sorted(map(bits.probability_code, numbers))
    assert not any(later.startswith(word) for word, later in itertools.pairwise(words))
    assert [bits.BitReader(iter(bits.probability_code(p))).probability() for p in numbers] == numbers
    assert max(len(bits.probability_code(p)) for p in (0.99, 0.01)) < len(bits.probability_code(0.9893))


def test_names_and_utilities_cost_nothing(hidden):
    bare = (
        str(hidden)
        .split("tamper")[0]
        .replace("(r)", "(a_long_name)")
        .replace("r =", "a_long_name =")
        .replace(" r,", " a_long_name,")
    )
    assert mb.parse(bare).length_bits == hidden.length_bits


@pytest.mark.parametrize(
    ("name", "reader"), [("hidden_variable", mb.parse), ("rocks_and_diamonds", mb.parse), ("tiger", parse_pomdp)]
)
def test_any_mangled_text_gives_a_model_or_our_own_error(name, reader):
    rng, words = random.Random(0), bundled()[name].read_text().replace("\n", " \n ").replace("(", " ( ").split(" ")
    junk = [
        *words,
        "1e999",
        "-1",
        "{",
        "}",
        ";",
        "`",
        '"',
        "\\",
        "*",
        ":",
        "table",
        "the",
        "\0",
        "0",
        "/",
        "9" * 5000,
        "..",
        "²",
    ]
    outcomes = set()
    for _ in range(200):
        mangled = list(words)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(mangled))
            mangled[at : at + rng.randint(0, 2)] = rng.choices(junk, k=rng.randint(0, 2))
        try:
            model = reader(" ".join(mangled))
            outcomes.add(mb.parse(str(model)).length_bits == model.length_bits)
        except mb.MbufError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_unlabelled_is_a_statement_and_still_a_name(tmp_path):
    text = "action unlabelled\nobservation o\no = unlabelled\nunlabelled o and unlabelled\nutility u = o"
    model = mb.parse(text)
    mb.save(model, tmp_path / "world.py")
    for copy in (mb.parse(str(model)), mb.load(tmp_path / "world.py"), mb.with_reward_box(model)):
        assert "\nunlabelled o and unlabelled\n" in str(copy)
    assert mb.parse("observation unlabelled\nunlabelled = flip(0.5)").unlabelled is None
    with pytest.raises(mb.ModelError, match=r"line 3.*must be Boolean"):
        mb.parse("observation o\no = true\nunlabelled o + 1")


def test_a_word_is_the_value_of_a_conditional_that_it_is_compared_with():
    world = mb.parse("action act : {hack, work}\naction hack\nobservation o\no = hack")
    quoted = mb.define(world, tamper='(if hack then act else act) == "hack"')
    assert mb.define(world, tamper="(if hack then act else act) == hack") == quoted
