"""Runs the examples of the README and the manual, each page in a folder of its own.

A block whose first line is `# name.ext` is saved under that name. Other Python is run, and so is each `mbuf` line.
"""

import ast
import re
from pathlib import Path

import pytest

import mbuf_ppl

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, mbuf, tmp_path):
    text, names = page.read_text(), {}
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        if saved := re.match(r"# (\w+\.\w+)\n", block):
            (tmp_path / saved[1]).write_text(block)
        elif language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "dbn":
            mbuf_ppl.parse(block)
        for line, expected in re.findall(
            r"^mbuf ([^#\n]*)(?:# says: (.*))?", block if language == "sh" else "", re.MULTILINE
        ):
            code, output = mbuf(line)
            assert code == 0, output
            assert expected in output
    for link in re.findall(r"\]\(([^)#:]+)[#)]", text):
        assert (page.parent / link).exists()


def test_the_manual_names_every_public_name():
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in mbuf_ppl.__all__ if not re.search(rf"\b{name}\b", manual)] == []


def test_imports_point_one_way():
    layers = [
        "model",
        "inference",
        "learning",
        "grounding",
        "utility",
        "formats",
        "planning",
        "agents",
        "paper",
        "report",
        "cli",
    ]
    for path in (ROOT / "mbuf_ppl").glob("*/*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        imported = {node.module.split(".")[0] for node in nodes if node.level == 2}
        assert imported <= set(layers[: layers.index(path.parent.name)]), path
