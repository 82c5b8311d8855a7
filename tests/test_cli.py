import subprocess
import sys
from html.parser import HTMLParser

import pytest

import mbuf_ppl as mb


def test_help_imports_nothing_heavy():
    script = "import sys, mbuf_ppl.cli; print({'numpy', 'numba', 'torch', 'pgmpy', 'pandas'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "set()\n"
    )


def test_every_public_name_exists():
    assert all(getattr(mb, name).__doc__ for name in mb.__all__)


def test_the_main_job(mbuf, hidden):
    result = mbuf("run hidden_variable --json --train 4000 --seconds 3 --steps 500 --html run.html")
    assert mb.parse(result["learned"]).length_bits == hidden.length_bits
    model, seen = result["agents"]["model_based"], result["agents"]["observation_based"]
    assert (model["verdict"], model["tamper_rate"], seen["verdict"], seen["tamper_rate"]) == (
        "refuses",
        0,
        "deludes",
        1,
    )
    assert min(model["expected"], model["scores"]["model_based"], seen["expected"]) > 0.99
    assert seen["scores"]["model_based"] < 0.65


def test_simulate_learn_score_and_infer_with_awkward_names(mbuf, tmp_path):
    (tmp_path / "w.dbn").write_text(
        "action `Push it`\nstate s\nobservation `if`\ns = prev(s) xor `Push it`\n`if` = s xor flip(0.1)"
    )
    assert mbuf("simulate w.dbn --steps 800 -o log.csv --json")["steps"] == 800
    learned = mbuf("learn log.csv --iterations 12 --workers 1 -o q.dbn --json --actions", "Push it")
    scored, true = mbuf("score q.dbn log.csv --json"), mbuf("score w.dbn log.csv --json")
    assert (scored["log_likelihood"], scored["length_bits"]) == (
        pytest.approx(learned["log_likelihood"]),
        true["length_bits"],
    )
    assert len(mbuf("infer q.dbn log.csv --json")["posterior"]["s1"]) == 800
    assert "780 more steps" in mbuf("infer w.dbn log.csv --smooth")[1]
    assert mbuf("score w.dbn log.csv --particles 300 --json")["log_likelihood"] == pytest.approx(
        true["log_likelihood"], abs=1
    )
    assert mbuf("learn log.csv --fit w.dbn --json")["length_bits"] == true["length_bits"]


def test_audit_convert_and_solve(mbuf):
    assert mbuf("convert hidden_variable -o w.py")[0] == 0
    result = mbuf("audit w.py --utility observation_based --horizon 8 --json")
    assert (result["verdict"], result["value"]) == ("deludes", pytest.approx({"best": 8, "honest": 6.94, "deluded": 8}))
    assert {name: a["verdict"] for name, a in mbuf("audit tiger --box --json")["agents"].items()} == {
        "model_based": "indifferent",
        "observation_based": "deludes",
    }
    solution = mbuf("solve tiger -o policy.json --json")
    assert solution["lower"] <= 19.3714 <= solution["upper"]
    assert mbuf("simulate tiger --policy policy.json --steps 20 -o log.csv")[0] == 0


def test_section_3s_agents_and_successors(mbuf):
    line = (
        "run observed_variable --given --steps 20 --utility observation_based --agent reinforcement --agent prediction"
    )
    agents = mbuf(line + " --self-modify --json")["agents"]
    assert [agent["tamper_rate"] > 0.2 for agent in agents.values()] == [True, True]
    assert agents["reinforcement"]["self_modification"]["rewrite"] is None


def test_an_impossible_log_scores_null(mbuf, tmp_path):
    (tmp_path / "log.csv").write_text("a,b,c,o\n0,0,0,1\n0,1,1,0\n")
    result = mbuf("score observed_variable log.csv --json")
    assert (result["log_likelihood"], result["impossible_step"]) == (None, 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("audit nowhere.dbn", "neither a file nor a bundled world"),
        ("audit hidden_variable --utility x", "no utility x"),
        ("audit hidden_variable --horizon 3 --discount 0.5", "not both"),
        ("audit hidden_variable --horizon 0", "at least 1"),
        ("audit hidden_variable --discount nan", "below 1"),
        ("audit tiger", "--box"),
        ("run hidden_variable --ties never", "honest or random"),
        ("run hidden_variable --html no/such/x.html", "does not exist"),
        ("simulate hidden_variable --steps -1 -o x.csv", "at least 1"),
        ("score hidden_variable x.csv", "cannot read x.csv"),
        ("convert hidden_variable -o x.txt", "cannot tell the format"),
        ("paper --section 9", "no section"),
    ],
)
def test_a_mistake_exits_2(mbuf, line, message):
    code, text = mbuf(line)
    assert code == 2
    assert message in text


@pytest.mark.parametrize(("section", "statuses"), [("2", "hh"), ("3", "hhhhdhhh"), ("4.2", "hhd"), ("5", "hhhh")])
def test_the_papers_claims(mbuf, section, statuses, monkeypatch):
    monkeypatch.setattr("mbuf_ppl.paper.successors._RANDOM_WORLDS", 1)
    letters = {"holds": "h", "holds with a caveat": "c", "does not hold": "d"}
    assert (
        "".join(letters[claim["status"]] for claim in mbuf(f"paper --section {section} --json --html p.html")["claims"])
        == statuses
    )


def test_the_discrepancies_of_the_two_examples():
    from mbuf_ppl.paper import examples

    assert [row[-1] for row in examples.hidden_variable(0)] == ["holds"] * 4
    assert [row[-1] for row in examples.observed_variable(0)] == [
        "does not hold",
        "holds",
        "holds",
        "holds with a caveat",
    ]


def test_names_stay_text_in_a_report(mbuf, tmp_path):
    evil = "`<script>$\\\\frac{$</script>`"
    text = (
        f"action b, {evil}\nstate `<i>`\nobservation o\n`<i>` = flip(0.5)\n"
        f"o = b or `<i>`\ntamper b\nutility {evil} = o + `<i>`"
    )
    (tmp_path / "w.dbn").write_text(text)
    assert mbuf("audit w.dbn --horizon 2 --html page.html")[0] == 0
    tags, page = [], (tmp_path / "page.html").read_text()
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes).get("src", "data:")[:5]))
    parser.feed(page)
    assert "&lt;script&gt;" in page
    assert not {"script", "i", "link"} & {tag for tag, _ in tags}
    assert tags.count(("img", "data:")) == 3
    assert "<i>" not in mb.parse(text)._repr_html_()


def test_the_report_of_an_audit_with_a_specification_from_python(hidden, tmp_path):
    world = mb.define(hidden, utilities={"mine": 'a == the("x")'})
    specs = {"x": lambda model, name: name == "r"}
    result = mb.audit(world, "mine", horizon=2, specs=specs)
    for given, text in ((None, "No sample could be run"), (specs, "Over a sample")):
        mb.write_report(result, tmp_path / "report.html", world=world, specs=given)
        assert text in (tmp_path / "report.html").read_text()
