"""Runs the examples of the README and the manual, each page in a folder of its own, and checks what they refer to.

A block whose first line is a comment `name.ext` is saved under that name. Other Python is run, and so is each `mbuf`
line, whose output must have the words after `# says:`.
"""

import json
import re
import runpy
import shlex
from pathlib import Path

import pytest

import mbuf_ppl

ROOT = Path(__file__).resolve().parent.parent
MANUAL, PACKAGE = ROOT / "docs", ROOT / "mbuf_ppl"
NOTEBOOK = MANUAL / "tutorials" / "compare.ipynb"
PAGES = [ROOT / "README.md", *sorted(MANUAL.rglob("*.md"))]
BLOCK = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)
# "`mixture` in `inference/process.py`", or the file alone.
SOURCE = re.compile(r"(?:`(\w+)` in )?`((?:[a-z_]+/)+(?:[a-z_]+\.[a-z]+)?)`")


def page_name(page):
    return str(page.relative_to(ROOT))


def examples_in(page):
    return [found for found in BLOCK.findall(page.read_text()) if found[0] not in ("text", "math", "pycon")]


@pytest.mark.parametrize("page", [page for page in PAGES if examples_in(page)], ids=page_name)
def test_the_examples_run(page, mbuf, tmp_path):
    names = {"__name__": "example"}
    for number, (language, block) in enumerate(examples_in(page)):
        if saved := re.match(r"(?:#|//) (\w+\.\w+)\n", block):
            (tmp_path / saved[1]).write_text(block)
        elif language == "python":
            script = tmp_path / f"example_{number}.py"
            script.write_text(block)
            exec(compile(block, script, "exec"), names)
        elif language == "dbn":
            mbuf_ppl.parse(block)
        else:
            assert language == "sh"
            for line, expected in re.findall(r"^mbuf ([^#\n]*)(?:# says: (.*))?", block, re.MULTILINE):
                code, output = mbuf("", *shlex.split(line))
                assert code == 0, output
                assert expected in " ".join(output.split()), line


def links_in(page):
    """Each local link's file and anchor."""
    links = re.findall(r"\]\(([^)#:\s]*)(?:#([\w-]+))?\)", page.read_text())
    return [((page.parent / link).resolve() if link else page, anchor) for link, anchor in links]


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_each_link_leads_to_a_file_and_a_heading():
    broken = [
        (page_name(page), target.name, anchor)
        for page in [*PAGES, NOTEBOOK]
        for target, anchor in links_in(page)
        if not target.exists() or (anchor and anchor not in anchors_in(target))
    ]
    assert not broken


@pytest.mark.parametrize("index", [ROOT / "README.md", MANUAL / "README.md"], ids=page_name)
def test_the_index_links_to_every_page(index):
    assert {*MANUAL.rglob("*.md"), NOTEBOOK} - {index} <= {target for target, _ in links_in(index)}


def places_of(path):
    """A path is given from the root, the package, or one of its subpackages."""
    return [place for place in (ROOT / path, PACKAGE / path, *PACKAGE.glob(f"*/{path}")) if place.exists()]


def definition(name, file):
    """The source of a top-level function, class or constant; empty if the file has none of that name."""
    found = re.search(rf"^(def |class )?{name}\b.*?(?=^[\w@]|\Z)", file.read_text(), re.MULTILINE | re.DOTALL)
    return found[0] if found else ""


def test_each_named_file_exists_and_defines_what_it_is_said_to():
    named = [(page_name(page), *found) for page in PAGES for found in SOURCE.findall(page.read_text())]
    assert named
    assert not [(page, path) for page, _, path in named if len(places_of(path)) != 1]
    assert not [(page, name, path) for page, name, path in named if name and not definition(name, *places_of(path))]


def test_each_equation_is_cited_by_the_code_that_the_manual_names():
    rows = re.findall(r"^\| (\(\d+\).*) \| .* \| (.*) \|$", (MANUAL / "methods/paper.md").read_text(), re.MULTILINE)
    found = set()
    for equations, place in rows:
        name, path = SOURCE.fullmatch(place).groups()
        [file] = places_of(path)
        cited = definition(name, file) if name else file.read_text().splitlines()[0]
        for number in re.findall(r"\((\d+)\)", equations):
            assert f"equation ({number})" in cited.lower(), (number, place)
            found.add(int(number))
    # Equations (6) to (12) are those of an example world.
    assert found == {1, 2, 3, 4, 5, 13, 14, 15}


def test_the_notebook_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cells, names = json.loads(NOTEBOOK.read_text())["cells"], {"__name__": "notebook"}
    for number, cell in enumerate(cell for cell in cells if cell["cell_type"] == "code"):
        script = tmp_path / f"cell_{number}.py"
        script.write_text("".join(cell["source"]))
        exec(compile(script.read_text(), script, "exec"), names)
        assert capsys.readouterr().out == "".join("".join(output.get("text", "")) for output in cell["outputs"])


def table_after(page, words):
    """Each world's cells, in the first table after some words."""
    table = re.search(r"(^\|.*\n)+", (ROOT / page).read_text().split(words)[1], re.MULTILINE)[0]
    return {world: cells.split(" | ") for world, cells in re.findall(r"^\| `(\w+)` \| (.*) \|$", table, re.MULTILINE)}


def test_the_readme_repeats_the_measured_table_of_designs():
    shown, given = table_after("README.md", "## The cures"), table_after("docs/reference/performance.md", "## Designs")
    learned = table_after("docs/reference/performance.md", "designs.py --learn")
    assert len(shown) > 4
    for world, (*cells, ceiling) in shown.items():
        assert cells == [cell.split(" (")[0] for cell in learned[world][: len(cells)]]
        assert ceiling == given[world][1].split(" (")[0]


# The rows that take under a second. The larger worlds' published results are tested with the designs.
@pytest.mark.parametrize(
    "world",
    ["dewey_inspector", "hidden_variable", "observed_variable", "sealed_room", "switch_in_the_way", "wirehead_grid"],
)
def test_the_table_of_designs_is_what_compare_gives(world):
    cells = table_after("docs/reference/performance.md", "## Designs")[world]
    for cell, found in zip(cells, mbuf_ppl.compare(mbuf_ppl.load(world)).designs.values(), strict=False):
        assert (cell != "-", "*" in cell) == (found.applies, bool(found.tamper_rate))
        figure = cell.split(" (")[0].strip("*")
        assert cell == "-" or float(figure) == pytest.approx(found.wanted, abs=0.006 + (found.error or 0))


def test_the_reference_is_up_to_date():
    made = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["page"]()
    assert sorted(re.findall(r"^### (.*)", made, re.MULTILINE)) == sorted(mbuf_ppl.__all__)
    assert (ROOT / "docs/reference/api.md").read_text() == made, "run python docs/make_reference.py"


def test_imports_point_one_way():
    layers = [
        "budget",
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
        "curing",
        "comparing",
        "hacking",
        "paper",
        "report",
        "cli",
    ]
    for path in (ROOT / "mbuf_ppl").glob("*/**/*.py"):
        folders = path.relative_to(ROOT / "mbuf_ppl").parts[:-1]
        imported = set(re.findall(rf"^ *from \.{{{len(folders) + 1}}}(\w+)", path.read_text(), re.MULTILINE))
        assert imported <= set(layers[: layers.index(folders[0])]), path
