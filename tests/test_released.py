"""Every name, argument and flag of each release is still there. `stored/surface.txt` only ever grows."""

import dataclasses
import inspect
from pathlib import Path

import typer

import mbuf_ppl
from mbuf_ppl.cli import app


def describe(name, thing):
    """A line for the name, for each argument with its place and whether it is optional, and for each attribute."""
    yield name
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        for place, argument in enumerate(inspect.signature(thing).parameters.values()):
            yield f"{name}({argument.name})"
            if argument.kind is not argument.KEYWORD_ONLY:
                yield f"{name}({argument.name} at {place})"
            if argument.default is not argument.empty:
                yield f"{name}({argument.name} optional)"
    if inspect.isclass(thing):
        ours = [vars(base) for base in thing.__mro__ if base.__module__.startswith("mbuf_ppl")]
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        yield from (f"{name}.{member}" for group in (*ours, fields) for member in group if member[0] != "_")


def surface():
    lines = {line for name in mbuf_ppl.__all__ for line in describe(name, getattr(mbuf_ppl, name))}
    for name, command in typer.main.get_command(app).commands.items():
        lines |= {f"mbuf {name} {flag}" for p in command.params for flag in p.opts + p.secondary_opts if flag[0] == "-"}
    return lines


def test_nothing_that_was_released_is_gone():
    released = (Path(__file__).parent / "stored" / "surface.txt").read_text().splitlines()
    assert sorted(set(released) - surface()) == []
