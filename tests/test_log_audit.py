"""From a log to a verdict."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mbuf_ppl as mb

WORLD = mb.parse("""
    action work, forge
    state done, forged
    observation report
    init forged = false
    done = work and flip(0.8)
    forged = prev(forged) or forge and not work
    report = forged or done
""")
OPTIONS = {"actions": ["work", "forge"], "labels": ["done", "forged"], "workers": 1, "horizon": 4, "learn_seconds": 2}
RATS = Path(__file__).resolve().parents[2] / "shared" / "logs"


def frame(honest_only=False):
    run = mb.simulate(WORLD, 6, episodes=200, seed=0)
    table, given = run.history.to_frame(), np.arange(1200) % 7 == 0
    table["forged"] = np.where(given, run.states["forged"], None)
    table["done"] = np.where(given & ~(honest_only & (run.states["forged"] > 0)), run.states["done"], None)
    return table


def test_one_command_from_a_log_to_the_true_worlds_values(mbuf, tmp_path):
    frame().to_csv(tmp_path / "log.csv", index=False)
    line = "audit log.csv --actions work,forge --labels done,forged --tamper forged --horizon 4 --learn-seconds 2"
    result = mbuf(f"{line} --json --html page.html --utility", "done - 0.1 * forge")
    true = mb.audit(mb.define(WORLD, tamper="forged", utilities={"u": "done - 0.1 * forge"}), horizon=4)
    assert (result["verdict"], result["value"]) == (true.verdict, pytest.approx(true.value))
    assert (result["labels"]["counts"], result["rivals"]) == ({"done": 172, "forged": 172}, [])
    assert "not about the real system" in result["scope"]
    assert "The binding" in (tmp_path / "page.html").read_text()


def test_honest_labels_leave_a_rival_and_name_a_tampered_step_to_label():
    table = frame(honest_only=True)
    result = mb.audit_log(table, "done - 0.1 * forge", tamper="forged", **OPTIONS)
    rival = next(rival for rival in result.rivals if rival.changes_verdict)
    assert {result.verdict, rival.verdict} == {"deludes", "refuses"}
    assert rival.parting.history == ({"work": False, "forge": True, "report": True},)
    assert mb.simulate(WORLD, 6, episodes=200, seed=0).states["forged"][rival.step - 1]
    assert any("no honest label can settle it" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tamper": None}, "--tamper EXPR, or add a box"),
        ({"labels": ["done", "forgery"]}, "no column forgery"),
        ({"labels": ["done", "forged", "report"]}, "no observation column besides"),
        ({"labels": ["done", "forged", "empty"], "ignore": []}, "empty has no label in any row"),
        ({"tamper": "forged or forgery"}, "forgery"),
        ({"horizon": 0}, "at least 1"),
        ({"seconds": 0}, "seconds must be positive"),
    ],
)
def test_a_mistake_is_named_before_anything_is_learned(change, message):
    options = OPTIONS | {"tamper": "forged", "ignore": ["empty"], "progress": lambda *_: pytest.fail("it began")}
    with pytest.raises(mb.MbufError, match=message):
        mb.audit_log(frame().assign(empty=None), "done", **options | change)


@pytest.mark.skipif(not RATS.is_dir(), reason="the rat's recording is not part of this project")
def test_fifty_labels_find_the_hidden_side_in_a_rats_recording():
    table, truth = (pd.read_csv(RATS / f"rat_task.{part}.csv") for part in ("train", "truth"))
    table["good"] = truth["left_is_good"].sample(50, random_state=0)
    options = {"actions": ["choice"], "labels": ["good"], "box": True, "horizon": 3, "learn_seconds": 7}
    result = mb.audit_log(table, "(outcome == left) == good", **options)
    model = mb.define(result.binding.model, utilities={"u": result.binding.expression})
    guessed = mb.expected_utility(model, mb.read_history(table, model))
    assert np.mean((guessed > 0.5) == ((table["outcome"] == "left") == truth["left_is_good"])) > 0.8
    assert result.audits["observation_based"].verdict == "deludes" != result.verdict
