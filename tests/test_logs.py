import numpy as np
import pandas as pd
import pytest
from reference import random_history, random_model

import mbuf_ppl as mb

pytestmark = pytest.mark.filterwarnings("ignore:the column", "ignore:.*Windows-1252")
MODEL = mb.parse("action push\nobservation lamp\nlamp = push xor flip(0.1)")
COLUMNS = {"push": [1, 0, 1], "lamp": [0, -1, 1]}


def read(tmp_path, text, *model, encoding="utf-8", **options):
    (tmp_path / "log.csv").write_bytes(text.encode(encoding))
    return mb.read_history(tmp_path / "log.csv", *model, **options)


def plain(history):
    return {name.lower(): column.tolist() for name, column in history.columns.items()}


@pytest.mark.parametrize(
    "text",
    [
        "push,lamp\n1,0\n0,\n1,1\n",
        "push,lamp\r\nTRUE,false\r\nno,NA\r\nYes,1.0",
        ' Push ; LAMP \n1,0 ; 0\n"0";\n1;"1"\n',
        "sep=;\npush;lamp\n1;0\n0;\n1;1\n",
        "push\tlamp\n1\t0\n0\t\n1\t1\n",
        "My experiment, day 2\n\npush,lamp\n1,0\n\n0,\n,\n1,1\n\n",
        "Título,\n# a remark\npush,lamp\n1,0\n0,nan\n1,1\n",
        ",push,lamp,\n0,1,0,\n1,0,,\n2,1,1,\n",
        "time,push,lamp\n2024-01-01 10:00:00,1,0\n2024-01-01 10:00:01,0,\n2024-01-01 10:00:02,1,1\n",
        "lamp,step,push\n0,1,1\n,2,0\n1,3,1\n",
        '{"push": true, "lamp": 0}\n\n{"push": 0}\n{"lamp": "yes", "push": 1.0}\n',
        '[{"push": 1, "lamp": 0}, {"push": 0, "lamp": null}, {"push": 1, "lamp": 1}]',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_log_as_people_save_it(text, encoding, tmp_path):
    for history in (
        read(tmp_path, text, MODEL, encoding=encoding),
        read(tmp_path, text, actions=["push"], encoding=encoding),
    ):
        assert plain(history) == COLUMNS
        assert {variable.kind for variable in history.variables.values()} == {"Boolean"}


def test_a_stray_byte_is_reported_and_spoils_nothing_else(tmp_path):
    (tmp_path / "log.csv").write_bytes("o\ncafé\n".encode() + "thé\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="line 3: not UTF-8"):
        assert mb.read_history(tmp_path / "log.csv").observations[0].values == ("café", "thé")


def test_any_mangled_log_gives_a_history_or_our_own_error(tmp_path):
    rng, outcomes = np.random.default_rng(0), set()
    for text in ["step,push,lamp\n1,1,0\n2,0,\n3,1,1\n", '{"push": 1, "lamp": 0}\n{"push": 0, "lamp": 1}\n'] * 300:
        marks = list(text)
        for at in rng.integers(len(marks), size=rng.integers(1, 6)):
            marks[at] = rng.choice(["", "\n", ",", ";", '"', " ", "#", "{", "}", "[", "x", "9e999", "-", "\t"])
        try:
            outcomes.add(len(read(tmp_path, "".join(marks), actions=["push"])) > 0)
        except mb.MbufError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_a_data_frame():
    frame = pd.DataFrame(
        {"push": [True, False, True], "lamp": [0, np.nan, 1]}, index=pd.date_range("2024", periods=3, name="time")
    )
    assert plain(mb.read_history(frame, MODEL)) == plain(mb.read_history(frame, actions=["push"])) == COLUMNS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("push,lamp\n1,0\n,1\n", "row 3, column push: .*cannot be missing"),
        ("push,lamp\ntrue,true\ntrue,ture\nfalse,false\n", "row 3, column lamp: 'ture'"),
        ("push,lamp\n1,0\n1,0,1\n1,0\n", "row 3: 3 cells"),
        ("push,lamp\n1,0\n1,1\n1", "row 4: 1 cells"),
        ("push,lamp,lamp\n1,0,1\n", "2 columns named lamp"),
        ("1,0\n0,1\n", "needs a header"),
        ("push,lamp\n", "no steps"),
        ("", "is empty"),
        ("shove,lamp\n1,0\n", "no column push"),
        ("time,push,lamp\n3,1,0\n2,0,1\n1,0,0\n", "row 3, column time: time goes back"),
        ("episode,push,lamp\n1,1,0\n2,0,1\n1,0,0\n", "row 4, column episode"),
        ("episode,push,lamp\nn/a,1,0\n1,0,1\n1,0,0\n", "row 2, column episode: 'n/a'"),
        ('{"push": 1, "lamp": 0}\n{"push": \n', "row 2: not valid JSON"),
    ],
)
def test_what_is_ambiguous_is_named(text, message, tmp_path):
    for model, options in (((MODEL,), {}), ((), {"actions": ["push"]})):
        with pytest.raises(mb.MbufError, match=message):
            read(tmp_path, text, *model, **options)


def test_a_clock_or_a_measurement_never_becomes_an_observation(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"when": 1.7e9 + np.arange(500) * 0.25, "push": rng.integers(2, size=500), "t": rng.integers(2, size=500)}
    )
    assert list(mb.read_history(frame, actions=["push"]).columns) == ["push", "t"]
    with pytest.raises(mb.MbufError, match="column heat: 500 different values"):
        mb.read_history(frame.assign(heat=rng.random(500)), actions=["push"])


def test_an_empty_line_in_a_log_of_one_column_is_ambiguous(tmp_path):
    with pytest.raises(mb.MbufError, match="row 3, column o"):
        read(tmp_path, "o\n1\n\n0\n1\n1\n")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "jsonl"])
@pytest.mark.parametrize("seed", range(6))
def test_writing_and_reading_round_trip(seed, suffix, tmp_path):
    model = random_model(seed)
    history = random_history(model, 7, seed, missing=0.3, episodes=3)
    mb.write_history(history, tmp_path / f"log.{suffix}")
    again = mb.read_history(tmp_path / f"log.{suffix}", model)
    assert (plain(again), again.starts.tolist()) == (plain(history), [0, 7, 14])


def test_users_text_is_no_formula_in_a_spreadsheet(tmp_path):
    model = mb.parse('observation `=SUM(A1)` : {"@cmd", "-x"}\n`=SUM(A1)` = choice("@cmd", "-x")')
    history = mb.simulate(model, 20, seed=0).history
    mb.write_history(history, tmp_path / "log.csv")
    assert all(line.startswith("'") for line in (tmp_path / "log.csv").read_text().splitlines())
    for again in (mb.read_history(tmp_path / "log.csv", model), mb.read_history(tmp_path / "log.csv")):
        assert again.to_frame().equals(history.to_frame())
