"""`python docs/make_reference.py` writes reference/api.md from the docstrings of the public names."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mbuf_ppl

PAGE = Path(__file__).parent / "reference" / "api.md"
_HEAD = """# Python API

Every name in `mbuf_ppl.__all__`. This page is made from their docstrings by `python docs/make_reference.py`.
An editor shows the types too."""
# Each name goes under the first heading one of whose packages holds it.
_SECTIONS = {
    "Errors": ("model.errors",),
    "Pyro, pgmpy and Gymnasium": ("formats.bridges", "formats.simulators"),
    "Worlds and logs": ("model", "formats"),
    "Inference": ("inference",),
    "Learning": ("learning",),
    "Utilities": ("utility",),
    "Planning and audits": ("planning",),
    "Agents": (
        "agents",
        "curing",
    ),
    "Comparing designs": ("comparing",),
    "Hacks": ("hacking",),
    "Reports and the paper": ("report", "paper"),
}
_ORDER = [*list(_SECTIONS)[2:], *list(_SECTIONS)[1::-1]]


def _signature(name: str, thing: Any) -> str:
    signature = inspect.signature(thing)
    arguments = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    result = re.search(r"^mbuf_ppl[\w.]*\.(\w+)$|^'(\w+)'$", inspect.formatannotation(signature.return_annotation))
    arrow = f" -> {result[1] or result[2]}" if result and not inspect.isclass(thing) else ""
    return f"{name}{inspect.Signature(arguments)}{arrow}"


def _paragraphs(thing: Any) -> Iterator[str]:
    for paragraph in inspect.cleandoc(thing.__doc__).split("\n\n"):
        if paragraph.startswith(">>>"):
            yield "```pycon\n" + paragraph.replace("<BLANKLINE>", "").rstrip() + "\n```"
        else:
            yield paragraph


def _members(kind: type) -> Iterator[str]:
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for name, member in vars(kind).items():
        is_method = inspect.isroutine(member) and not hasattr(member, "func")
        if name.startswith("_") or name in fields or not (is_method or hasattr(member, "__get__")):
            continue
        shown = _signature(name, getattr(kind, name)) if is_method else name
        summary = " ".join((member.__doc__ or "").split("\n\n")[0].split())
        yield f"- `{shown}`" + (f": {summary}" if summary else "")


def _entry(name: str) -> Iterator[str]:
    thing = getattr(mbuf_ppl, name)
    yield f"### {name}"
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        yield f"`{_signature(name, thing)}`"
    yield from _paragraphs(thing)
    if inspect.isclass(thing) and (members := "\n".join(_members(thing))):
        yield members


def _section_of(name: str) -> str:
    module = getattr(mbuf_ppl, name).__module__.removeprefix("mbuf_ppl.")
    return next(title for title, packages in _SECTIONS.items() if module.startswith(packages))


def page() -> str:
    parts = [_HEAD]
    for title in _ORDER:
        names = sorted((name for name in mbuf_ppl.__all__ if _section_of(name) == title), key=str.lower)
        parts += [f"## {title}", *(part for name in names for part in _entry(name))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
