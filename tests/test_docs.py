"""Runs the examples of the README and the manual, each page in a folder of its own.

A block whose first line is a comment `name.ext` is saved under that name.
Other Python is run, and so is each `mbuf` line.
"""

import ast
import json
import re
import runpy
import shlex
from pathlib import Path

import pytest

import mbuf_ppl

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_run_and_the_links_lead_somewhere(page, mbuf, tmp_path):
    text, names = page.read_text(), {"__name__": "example"}
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        if saved := re.match(r"(?:#|//) (\w+\.\w+)\n", block):
            (tmp_path / saved[1]).write_text(block)
        elif language == "python":
            # From a file, as a reader would run it: a Pyro function is traced by its source.
            script = tmp_path / f"example_{len(block)}.py"
            script.write_text(block)
            exec(compile(block, script, "exec"), names)
        elif language == "dbn":
            mbuf_ppl.parse(block)
        for line, expected in re.findall(
            r"^mbuf ([^#\n]*)(?:# says: (.*))?", block if language == "sh" else "", re.MULTILINE
        ):
            code, output = mbuf("", *shlex.split(line))
            assert code == 0, output
            assert expected in output
    for link, anchor in re.findall(r"\]\(([^)#:\s]*)(?:#([\w-]+))?\)", text):
        target = page.parent / link if link else page
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_notebook_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cells, names = json.loads((ROOT / "docs/tutorials/compare.ipynb").read_text())["cells"], {"__name__": "notebook"}
    for number, cell in enumerate(cell for cell in cells if cell["cell_type"] == "code"):
        script = tmp_path / f"cell_{number}.py"
        script.write_text("".join(cell["source"]))
        exec(compile(script.read_text(), script, "exec"), names)
        assert capsys.readouterr().out == "".join("".join(output.get("text", "")) for output in cell["outputs"])


def table_after(page, words):
    """Each world's cells, in the first table after some words."""
    table = re.search(r"(^\|.*\n)+", (ROOT / page).read_text().split(words)[1], re.MULTILINE)[0]
    return {world: cells.split(" | ") for world, cells in re.findall(r"^\| `(\w+)` \| (.*) \|$", table, re.MULTILINE)}


def test_the_readme_shows_the_learned_table_and_todays_ceilings():
    shown, given = table_after("README.md", "## The cures"), table_after("docs/reference/performance.md", "## Designs")
    learned = table_after("docs/reference/performance.md", "designs.py --learn")
    assert len(shown) > 4
    for world, (*cells, ceiling) in shown.items():
        assert cells == [cell.split(" (")[0] for cell in learned[world][: len(cells)]]
        assert ceiling == given[world][1].split(" (")[0]
        designs = mbuf_ppl.compare(mbuf_ppl.load(world)).designs
        for cell, found in zip(given[world], designs.values(), strict=False):
            assert (cell != "-", "*" in cell) == (found.applies, bool(found.tamper_rate))
            figure = cell.split(" (")[0].strip("*")
            assert cell == "-" or float(figure) == pytest.approx(found.wanted, abs=0.006 + (found.error or 0))


def test_the_reference_is_up_to_date():
    made = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["page"]()
    assert sorted(re.findall(r"^### (.*)", made, re.MULTILINE)) == sorted(mbuf_ppl.__all__)
    assert (ROOT / "docs/reference/api.md").read_text() == made, "run python docs/make_reference.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_each_file_that_a_page_names_exists_and_defines_what_it_is_said_to(page):
    for name, path in re.findall(r"(?:`(\w+)` in )?`((?:[a-z_]+/)+[a-z_]+\.py)`", page.read_text()):
        [file] = [
            place
            for place in (ROOT / path, ROOT / "mbuf_ppl" / path, *(ROOT / "mbuf_ppl").glob(f"*/{path}"))
            if place.exists()
        ]
        assert not name or re.search(rf"^(def |class )?{name}\b", file.read_text(), re.MULTILINE), (name, path)


def test_imports_point_one_way():
    layers = [
        "kernels",
        "model",
        "synthesis",
        "tracing",
        "inference",
        "learning",
        "grounding",
        "utility",
        "formats",
        "planning",
        "agents",
        "comparing",
        "hacking",
        "paper",
        "report",
        "cli",
    ]
    for path in (ROOT / "mbuf_ppl").glob("*/**/*.py"):
        folders = path.relative_to(ROOT / "mbuf_ppl").parts[:-1]
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        imported = {node.module.split(".")[0] for node in nodes if node.level == len(folders) + 1}
        assert imported <= set(layers[: layers.index(folders[0])]), path
