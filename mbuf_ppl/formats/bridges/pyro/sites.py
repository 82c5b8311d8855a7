"""Recording what one run of a Pyro function draws and sets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger

from ....model import ModelError, Value, Variable, limits
from ....model.expressions import Ref
from ....tracing.diagrams import Diagram, Unknown, Unknowns, apply, either, leaves, unknowns_in, value_of, where
from ....tracing.paths import SinglePath
from ....tracing.shadows import Shadows
from ....tracing.varying import Varying
from ....tracing.views import Family, Values
from .draws import Draw, as_typed, draws, unwrapped
from .named import Named

# A variable that is computed from more unknowns than this becomes an unknown itself, so that a long chain of such
# variables does not pile all of their unknowns into its last link.
_MOST_UNKNOWNS_PASSED_ON = 8
# No world of the allowed size draws more often in one step.
_MOST_DRAWS = 10 * limits.VARIABLES


class Noise(NamedTuple):
    """The key of the unknown for one element of one site."""

    site: str
    element: int
    outcomes: tuple


class Fault(NamedTuple):
    """What stands for a variable's value where the function gives it none, or one that is not its own."""

    given: str | None = None


class VectorError(ModelError):
    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        super().__init__(f"{name} must be one value, but it has the shape {shape}")
        self.name, self.shape = name, shape


@dataclass
class Trace:
    """Diagrams of each draw's chances, and of each variable's value index. It may gather several runs.

    `returned` is what the last run returned.
    """

    chances: dict[Unknown, Diagram] = field(default_factory=dict)
    values: dict[str, Diagram] = field(default_factory=dict)
    returned: Any = None

    def parts(self) -> list[tuple[Unknown | str, Diagram]]:
        return [*self.chances.items(), *self.values.items()]


def undrawn(unknown: Unknown) -> tuple[float, ...]:
    """The chances of a site on the paths that skip it. Nothing there can depend on it, so any would do."""
    return (1.0,) + (0.0,) * (unknown.size - 1)


def support(unknown: Unknown, chances: Diagram) -> Diagram:
    """The condition that a draw has an outcome that it can have."""
    if not any(0 in row for row in leaves(chances)):
        return True
    return apply(lambda row, outcome: row[outcome] > 0, chances, value_of(unknown))


class Recorder(Messenger):
    """Hands the function its inputs and draws as unknowns or, if `definite`, at once as numbers that the path picks."""

    def __init__(
        self, settable: Mapping[str, Family], unknowns: Unknowns, shadows: Shadows, trace: Trace, definite: bool
    ) -> None:
        super().__init__()
        self.path, self.trace = shadows.path, trace
        self._settable, self._unknowns, self._shadows, self._definite = settable, unknowns, shadows, definite
        self._visited: dict[str, Diagram] = {}
        self._values: dict[str, Diagram] = {}
        self._from_families: dict[str, Diagram] = {}

    def view(self, known: Mapping[str, Family], lag: int) -> Values:
        def read(family: Family) -> torch.Tensor:
            first, elements = family.members[0], []
            for variable in family.members:
                unknown = self._unknowns.of(Ref(variable.name, lag), variable.size, is_early=not lag)
                index = self._index(unknown)
                elements.append(apply(variable.values.__getitem__, index) if variable.kind == "numeric" else index)
            dtype = torch.get_default_dtype() if any(type(value) is float for value in first.values) else torch.int64
            tensor = self._shadows.tensor(elements, family.shape, dtype)
            return Named.of(tensor, first) if first.kind == "named" else tensor

        return Values(known, read)

    def _index(self, unknown: Unknown) -> Diagram:
        return self.path.settle(value_of(unknown)) if self._definite else value_of(unknown)

    def _pyro_sample(self, msg: Any) -> None:
        name, distribution = msg["name"], msg["fn"]
        msg["stop"] = True
        if type(distribution).__name__ == "_Subsample":
            return
        if name in self._visited and self.path.is_possible(self._visited[name]):
            raise ModelError(f"the site {name!r} occurs twice in one step")
        if msg["is_observed"] and not msg["infer"].get("_deterministic"):
            raise ModelError(f"the site {name!r} conditions the world (obs= or pyro.factor); a world only generates")
        limits.require(len(self._visited), _MOST_DRAWS, "sites in one run of the function")
        if msg["value"] is None:
            sample_shape = torch.Size(msg["args"][0] if msg["args"] else msg["kwargs"].get("sample_shape", ()))
            msg["value"] = self._sampled(name, distribution, sample_shape)
        family = self._settable.get(name)
        if family and msg["is_observed"] and not self._definite and not isinstance(self.path, SinglePath):
            self._cut(name, msg["value"])
        self.set(name, msg["value"])
        if family and family.members[0].kind == "named":
            msg["value"] = Named.of(msg["value"], family.members[0])
        self._visited[name] = either(self.path.guard, self._visited.get(name, False))

    def _sampled(self, site: str, distribution: Any, sample_shape: torch.Size) -> torch.Tensor:
        shape = sample_shape + distribution.shape()
        if isinstance(unwrapped(distribution), dist.Delta):
            return unwrapped(distribution).v.expand(shape)
        limits.require(shape.numel(), _MOST_DRAWS * 10, f"numbers in the site {site!r}")
        found, dtype = draws(site, distribution, self._shadows)
        drawn = [self._drawn(site, element, draw) for element, draw in enumerate(found * sample_shape.numel())]
        return self._shadows.tensor([number for event in drawn for number in event], shape, dtype)

    def _drawn(self, site: str, element: int, draw: Draw) -> list[Diagram]:
        unknown = self._unknowns.of(Noise(site, element, draw.outcomes), len(draw.outcomes))
        chances = where(self.path.guard, draw.chances, self.trace.chances.get(unknown, undrawn(unknown)))
        self.trace.chances[unknown] = chances
        self.path.allow(unknown, support(unknown, draw.chances))
        index = self._index(unknown)
        return [apply(column.__getitem__, index) for column in zip(*draw.outcomes, strict=True)]

    def _cut(self, site: str, value: torch.Tensor) -> None:
        elements = self._shadows.read(value)
        cut = list(elements)
        for place, element in enumerate(elements):
            if len(unknowns_in(element)) > _MOST_UNKNOWNS_PASSED_ON:
                numbers = sorted(leaves(element))
                sure = {number: tuple(float(number == other) for other in numbers) for number in numbers}
                draw = Draw(tuple((number,) for number in numbers), apply(sure.__getitem__, element))
                # Its key is no real site's, as a plain run of the function does not draw it.
                [cut[place]] = self._drawn(site, -1 - place, draw)
        if cut != elements:
            self._shadows.write(value, cut)

    def set(self, name: str, value: Any) -> None:
        """Give a value to the variable or the family of this name, if there is one."""
        family = self._settable.get(name) if isinstance(name, str) else None
        if family is None:
            return
        # A site that is named after one variable counts for more than one that is named after its family.
        values = self._from_families if family.shape else self._values
        for place, variable in enumerate(family.members):
            index = self._member(name, family, place, value)
            values[variable.name] = where(self.path.guard, index, values.get(variable.name, Fault()))

    def _member(self, name: str, family: Family, place: int, value: Any) -> Diagram:
        if type(value) is Varying:
            return apply(lambda option: self._member(name, family, place, option.value), value.diagram)
        shape = _shape(value)
        if math.prod(shape) != len(family.members):
            if not family.shape:
                raise VectorError(name, shape)
            return Fault(f"{name} the shape {shape}, where {family.shape} is needed")
        variable = family.members[place]
        if isinstance(value, list | tuple):
            which, rest = divmod(place, len(family.members) // len(value))
            width = len(family.members) // len(value)
            return self._member(name, Family(shape[1:], family.members[which * width :][:width]), rest, value[which])
        if isinstance(value, torch.Tensor):
            element = self._shadows.read(value if len(family.members) == 1 else value[np.unravel_index(place, shape)])
            return apply(lambda number: _value_index(variable, number), *element)
        return _value_index(variable, value.flat[place].item() if isinstance(value, np.ndarray | np.generic) else value)

    def finish(self, returned: Any) -> None:
        """Take in what the function returned, and add this run to the trace."""
        for name, value in returned.items() if isinstance(returned, Mapping) else ():
            self.set(name, value)
        for name in self._values | self._from_families:
            own, shared = self._values.get(name, Fault()), self._from_families.get(name, Fault())
            index = apply(lambda first, second: second if first == Fault() else first, own, shared)
            self.trace.values[name] = where(self.path.guard, index, self.trace.values.get(name, Fault()))


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple):
        return (len(value), *_shape(value[0])) if value else (0,)
    return tuple(value.shape) if isinstance(value, torch.Tensor | np.ndarray) else ()


def _value_index(variable: Variable, given: Any) -> int | Fault:
    values: Sequence[Value] = (
        variable.values if variable.kind == "numeric" or isinstance(given, str) else range(variable.size)
    )
    if isinstance(given, float) and given not in values:
        given = as_typed(given, True)
    if isinstance(given, bool | int | float | str) and given in values:
        return values.index(given)
    return Fault(f"{variable.name} the value {given!r}, which is not among {list(values)[:20]}")
