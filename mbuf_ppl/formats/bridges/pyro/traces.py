"""What a Pyro function draws and sets, as diagrams."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ....tracing.diagrams import Diagram, Symbol, apply, leaves, value_of, where

# Two runs in float32 that add in different orders differ by about this much.
_ROUNDING = 1e-5


class Noise(NamedTuple):
    """The key of the symbol for one draw of one site."""

    site: str
    element: int
    outcomes: tuple


def noise_of(draw: Symbol) -> Noise:
    assert isinstance(draw.key, Noise)
    return draw.key


class Fault(NamedTuple):
    """What stands for a variable's value where the function gives it none, or one that is not its own."""

    given: str | None = None


@dataclass
class Trace:
    """Diagrams of each draw's chances, and of each variable's value index."""

    chances: dict[Symbol, Diagram] = field(default_factory=dict)
    values: dict[str, Diagram] = field(default_factory=dict)

    def parts(self) -> list[tuple[Symbol | str, Diagram]]:
        return [*self.chances.items(), *self.values.items()]

    def part(self, key: Symbol | str) -> Diagram:
        return self.values.get(key, Fault()) if isinstance(key, str) else self.chances.get(key) or undrawn(key)


@dataclass
class Run(Trace):
    """The trace of one path. Each part holds where its guard does. `read` has the symbols that it got."""

    guards: dict[Symbol | str, Diagram] = field(default_factory=dict)
    read: set[Symbol] = field(default_factory=set)
    sites: set[str] = field(default_factory=set)
    returned: Any = None
    doubt: str | None = None


def merged(runs: Iterable[Run]) -> Trace:
    trace, done = Trace(), set()
    for run in runs:
        for key, diagram in run.parts():
            # Paths that part late share their first draws.
            if (key, run.guards[key]) not in done:
                done.add((key, run.guards[key]))
                parts: dict = trace.values if isinstance(key, str) else trace.chances
                parts[key] = where(run.guards[key], diagram, trace.part(key))
    return trace


def undrawn(symbol: Symbol) -> tuple[float, ...]:
    """The chances of a site on the paths that skip it. Nothing there can depend on it, so any would do."""
    return (1.0,) + (0.0,) * (symbol.size - 1)


def support(symbol: Symbol, chances: Diagram) -> Diagram:
    """The condition that a draw has an outcome that it can have."""
    if not any(0 in row for row in leaves(chances)):
        return True
    return apply(lambda row, outcome: row[outcome] > 0, chances, value_of(symbol))


def are_alike(one: Any, other: Any) -> bool:
    """Two values are equal, or two rows of chances are but for rounding."""
    if type(one) is not tuple or type(other) is not tuple:
        return one == other
    return all(math.isclose(p, q, rel_tol=_ROUNDING, abs_tol=_ROUNDING / 10) for p, q in zip(one, other, strict=True))


def described(key: Symbol | str) -> str:
    return key if isinstance(key, str) else f"the site {noise_of(key).site!r}"
