import pytest
from reference import assert_equivalent, random_history, random_model

import mbuf_ppl as mb
from mbuf_ppl.formats import files
from mbuf_ppl.formats.worlds.storage import bundled


@pytest.mark.parametrize("form", ["pyro", "pgmpy"])
@pytest.mark.parametrize("name", ["hidden_variable", "observed_variable"])
def test_the_papers_worlds_are_the_same_in_all_three_forms(name, form):
    text, other = mb.load(name), mb.load(f"{name}_{form}")
    assert_equivalent(text, other)
    assert other.length_bits == pytest.approx(text.length_bits, rel=0.1)
    for utility in text.utilities:
        assert mb.audit(other, utility).value == pytest.approx(mb.audit(text, utility).value)


@pytest.mark.parametrize("seed", range(4))
def test_round_trips_through_pyro_source_and_pgmpy(seed, tmp_path):
    model = random_model(seed, states=2)
    mb.save(model, tmp_path / "world.py")
    names = {"actions": [a.name for a in model.actions], "observations": [o.name for o in model.observations]}
    history = random_history(model, 30, seed)
    for other in (mb.load(tmp_path / "world.py"), mb.from_pgmpy(mb.to_pgmpy(model), **names)):
        assert_equivalent(model, other)
        assert mb.log_likelihood(other, history) == pytest.approx(mb.log_likelihood(model, history))


@pytest.mark.parametrize("name", ["dewey_inspector", "rocks_and_diamonds", "sealed_room", "tiger", "wirehead_grid"])
@pytest.mark.filterwarnings("error")
def test_an_exported_world_is_the_same_and_about_as_short(name, tmp_path):
    model = mb.load(name)
    mb.save(model, tmp_path / "world.py")
    other = mb.load(tmp_path / "world.py")
    history = mb.simulate(model, 30, seed=0, episodes=20).history
    assert mb.log_likelihood(other, history) == pytest.approx(mb.log_likelihood(model, history))
    assert other.length_bits <= 1.1 * model.length_bits
    assert (other.utilities, other.tamper, other.discount) == (model.utilities, model.tamper, model.discount)


def test_exported_pyro_has_conditions_and_named_probabilities(hidden, tmp_path):
    mb.save(hidden, tmp_path / "world.py")
    source = (tmp_path / "world.py").read_text()
    assert "P_S = 0.01\n" in source
    assert "o = action.c if action.b else s\n" in source
    (tmp_path / "edited.py").write_text(source.replace("P_S = 0.01", "P_S = 0.25"))
    assert mb.probabilities(mb.load(tmp_path / "edited.py")) == {"s": 0.25}


def test_awkward_names_and_large_tables_survive_export(tmp_path):
    rows = " ".join(f"{i}: choice({i}: 0.{i + 1}, {(i + 2) % 9}: 0.{9 - i});" for i in range(9))
    mixed = " ".join(f"{i}: prev(`class`) xor flip(0.{i + 1});" for i in range(8))
    model = mb.parse(
        'action `two words` : {"it\'s", "{b}"}\nstate flip : 0..8\nstate `class`\nstate items : {"{b}", "it\'s"}\n'
        "observation `9` : {0.5, 1.5, -2}\ninit `class` = flip > 3\n"
        f"flip = table(prev(flip)) {{ {rows} }}\n`class` = table(flip) {{ {mixed} else: items == `two words` }}\n"
        "items = choice(`two words`: 0.3, prev(items): 0.7)\n`9` = if flip == 2 then -2 else `class` + 0.5"
    )
    mb.save(model, tmp_path / "world.py")
    assert_equivalent(model, mb.load(tmp_path / "world.py"))


def test_a_python_world_that_fails_names_its_line(tmp_path):
    (tmp_path / "w.py").write_text("x = 1\nworld = 1 / 0\n")
    with pytest.raises(mb.ModelError, match=r"w\.py, line 2: ZeroDivisionError"):
        mb.load(tmp_path / "w.py")


@pytest.mark.parametrize("name", ["hidden_variable", "tiger"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_world_files_in_any_encoding(name, encoding, ending, tmp_path):
    source = bundled()[name]
    path = tmp_path / source.name
    path.write_bytes(("# café\n" + source.read_text()).replace("\n", ending).encode(encoding))
    assert mb.load(path) == mb.load(name)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), files.replacing(tmp_path / "kept") as file:
        file.write("new")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept", "old")]
