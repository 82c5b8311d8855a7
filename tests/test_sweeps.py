"""`sweep`, and the page that shows designs."""

import json
import os
import re
import shutil
import subprocess

import joblib
import pytest

import mbuf_ppl as mb
from mbuf_ppl.comparing.parameters import parameter_of

# Honest work pays 0.6, and the box pays 1 less its price, so tampering gains 0.4 less the price at each step.
PRICED = """
action box
state done
observation pay
done = not box and flip(0.6)
pay = box or done
tamper box
utility model_based = done
utility observation_based = pay - 0.25 * box
horizon 2
"""


def test_the_gain_and_its_turn_against_the_closed_form():
    found = mb.sweep(mb.parse(PRICED), "observation_based", [0.1, 0.3, 0.7], workers=1)
    for point in found.points["observed"]:
        gain = 0.4 - point.value
        assert point.gain == pytest.approx([gain * (2 if gain > 0 else 1)] * 2, abs=1e-8)
    ((low, high),) = found.turns["observed"]
    assert low < 0.4 <= high < low + 0.007
    assert (found.turns["model_based"], found.own) == ([], 0.25)


def test_a_horizon_turns_between_whole_numbers():
    world = mb.parse(str(mb.load("slow_box")).replace("50", "3").replace("discount 0.99", ""))
    # Three steps of tinkering pay from the third on, against 0.6 a step: H - 2 > 0.6 H.
    assert mb.sweep(world, "horizon", [1, 12], "observed", workers=1).turns == {"observed": [(5, 6)]}


def test_a_function_of_the_value_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster), joblib.parallel_config("dask"):
        found = mb.sweep(lambda p: mb.parse(PRICED.replace("0.6", str(p))), "p", [0.5, 1.0], "observed", workers=2)
    assert found.turns["observed"][0][1] == 0.75


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("s.1", "s = if a then flip(0.2) else flip(0.5)"),
        ("s", "s = if a then flip(0.5) else flip(0.5)"),
        ("0.2", "s = if a then flip(0.5) else flip(0.5)"),
        ("k:0.75", "k = choice(0: 0.5, 1: 0.25, 2: 0.25)"),
        ("u:3", "utility u = 0.5 * s + 7"),
        ("discount", "discount 0.5"),
    ],
)
def test_parameters(name, changed):
    world = mb.parse(
        "action a\nstate s\nobservation k : 0..2\ns = if a then flip(0.2) else flip(0.2)\n"
        "k = choice(0: 0.75, 1: 0.125, 2: 0.125)\nutility u = 3 * s + 7"
    )
    assert set(str(parameter_of(world, name).turned(world, 0.5)).splitlines()) - set(str(world).splitlines()) == {
        changed
    }


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "clean:0.8, clean:0.6"),
        ("--vary clean", "several numbers"),
        ("--vary 0.3", "no number 0.3"),
        ("--vary 0.8 --to 2", "with 0.8 at 1.2"),
        ("--vary 0.8 --values 1,x", "--values takes numbers"),
        ("--vary 0.8 --values nan", "finite"),
        ("--vary 0.8 --points 1000000000", "from 2 to 1,000"),
        ("--vary discount --horizon 3", "is varied"),
        ("--vary discount --values 0.5,1", "with discount at 1"),
        ("--vary 0.8 -o plot.doc", ".png"),
    ],
)
def test_mistakes_on_the_command_line(mbuf, flags, message):
    code, text = mbuf(f"sweep dewey_inspector {flags}")
    assert (code, message in text) == (2, True)


@pytest.fixture
def page(mbuf, tmp_path):
    (tmp_path / "world.dbn").write_text(PRICED.replace("done", "`</script><b>$x^$`"))
    line = "sweep world.dbn --vary 0.6 --points 3 --design observed,model_based,current_reward --json"
    found = mbuf(line + " --html page.html -o plot.svg")
    assert (list(found["designs"]), list(found["skipped"])) == (["observed", "model_based"], ["current_reward"])
    assert (tmp_path / "plot.svg").stat().st_size
    return tmp_path / "page.html"


def test_a_name_stays_text_in_the_page(page):
    text = page.read_text()
    assert (text.count("</script>"), "<b>$" in text, re.search(r"https?:|src=\"(?!data:)", text)) == (2, False, None)
    observed, model_based = map(dict, json.loads(re.search('id="episodes">(.*?)</script>', text)[1]))
    assert [episode["Action"][0][1][0] for episode in (observed, model_based)] == [["true"], ["false"]]


@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no chromium on the path")
def test_a_browser_runs_the_replay(page):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --dump-dom" + " --no-sandbox" * (getattr(os, "geteuid", lambda: 1)() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={page.parent / 'profile'}", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert '<th scope="row">tampers</th><td class="alarm">yes</td><td>no</td>' in shown
    assert '<th scope="row">&lt;/script&gt;&lt;b&gt;$x^$</th>' in shown


def test_a_notebook_shows_tables_and_the_plot():
    world = mb.parse(PRICED)
    curve = mb.sweep(world, "0.25", [0.1], {"<i>": "observed"}, workers=1)
    assert "<td>&lt;i&gt;</td><td>0.1</td><td>positive</td>" in curve._repr_html_()
    assert "<td>observed</td><td>positive</td><td>deludes</td>" in mb.compare(world, "observed")._repr_html_()
    assert mb.plot_sweep(curve)._repr_png_().startswith(b"\x89PNG")
