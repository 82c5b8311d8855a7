"""Recording what one run of a Pyro function draws and sets."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger

from ....model import LimitError, ModelError, Value, Variable, limits
from ....tracing.diagrams import Diagram, Symbol, Symbols, apply, leaves, symbols_in, value_of
from ....tracing.paths import SinglePath
from ....tracing.tensors.shadow_memory import ShadowMemory
from ....tracing.views import Family
from .draws import Draw, Sampler, Widths, declared_value
from .named import Named, remark_on_pairing
from .traces import Fault, Noise, Run, support

# A variable that is computed from more symbols than this becomes a symbol itself, so that a long chain of such
# variables does not pile all of their symbols into its last link.
_MOST_SYMBOLS_PASSED_ON = 8
# No world of the allowed size has more sites in one step.
_MOST_SITES = 10 * limits.VARIABLES


class VectorError(ModelError):
    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        super().__init__(f"{name} must be one value, but it has the shape {shape}")
        self.name, self.shape = name, shape


class EndlessError(LimitError):
    pass


class Recorder(Messenger):
    """Hands the function its draws as symbols or, if the run `is_concrete`, at once as numbers that the path picks."""

    def __init__(
        self, settable: Mapping[str, Family], symbols: Symbols, widths: Widths, shadow: ShadowMemory, is_concrete: bool
    ) -> None:
        super().__init__()
        self._widths = widths
        self.path, self.run = shadow.path, Run()
        self._settable, self._symbols, self._shadow, self._is_concrete = settable, symbols, shadow, is_concrete
        self._from_families: dict[str, Diagram] = {}

    def index(self, symbol: Symbol) -> Diagram:
        self.run.read.add(symbol)
        return self.path.settle(value_of(symbol)) if self._is_concrete else value_of(symbol)

    def _pyro_sample(self, msg: Any) -> None:
        msg["stop"] = True
        if type(msg["fn"]).__name__ != "_Subsample":
            with self.path.noting_failure():
                self._visit(msg["name"], msg)

    def _visit(self, name: str, msg: Any) -> None:
        if name in self.run.sites:
            raise ModelError(f"the site {name!r} occurs twice in one step")
        if msg["is_observed"] and not msg["infer"].get("_deterministic"):
            raise ModelError(f"the site {name!r} conditions the world (obs= or pyro.factor); a world only generates")
        if len(self.run.sites) == _MOST_SITES:
            raise EndlessError(
                f"the function can go on drawing without end: {name!r} comes after {_MOST_SITES:,} other sites in one "
                "step, which is the limit; give its loop a bound"
            )
        self.run.sites.add(name)
        if msg["value"] is None:
            sampler = Sampler(name, self._shadow, partial(self._drawn, name, itertools.count()))
            msg["value"] = sampler.value(msg["fn"], msg["args"], msg["kwargs"])
        family = self._settable.get(name)
        if family and msg["is_observed"] and not self._is_concrete and not isinstance(self.path, SinglePath):
            self._cut(name, msg["value"])
        self._set(name, msg["value"])
        if family and family.members[0].kind == "named" and isinstance(msg["value"], torch.Tensor):
            msg["value"] = Named.of(msg["value"], family.members[0])

    def _drawn(self, site: str, serials: Iterator[int], draw: Draw) -> list[Diagram]:
        element = next(serials)
        draw = self._widths.padded((site, element), draw)
        symbol = self._symbols.of(Noise(site, element, draw.outcomes), len(draw.outcomes))
        self.run.chances[symbol], self.run.guards[symbol] = draw.chances, self.path.guard
        self.path.allow(symbol, support(symbol, draw.chances))
        index = self.index(symbol)
        if type(index) is int:
            return list(draw.outcomes[index])
        return [apply(column.__getitem__, index) for column in zip(*draw.outcomes, strict=True)]

    def _cut(self, site: str, value: torch.Tensor) -> None:
        elements = self._shadow.read(value)
        cut = list(elements)
        for place, element in enumerate(elements):
            if len(symbols_in(element)) > _MOST_SYMBOLS_PASSED_ON:
                numbers = sorted(leaves(element))
                sure = {number: tuple(float(number == other) for other in numbers) for number in numbers}
                draw = Draw(tuple((number,) for number in numbers), apply(sure.__getitem__, element))
                # Its key is no real site's, as a concrete run of the function does not draw it.
                [cut[place]] = self._drawn(site, iter([-1 - place]), draw)
        if cut != elements:
            self._shadow.write(value, cut)

    def _set(self, name: str, value: Any) -> None:
        """Give a value to the variable or the family of this name, if there is one."""
        family = self._settable.get(name)
        if family is None:
            return
        if isinstance(value, Named):
            remark_on_pairing(value.variable, family.members[0])
        shape, elements = self._array(value)
        if not family.shape and shape is not None and len(elements) != 1:
            raise VectorError(name, shape)
        if shape is not None and _fits(shape, family.shape):
            indices = [apply(partial(_value_index, v), e) for v, e in zip(family.members, elements, strict=True)]
        else:
            given = "rows of different lengths" if shape is None else f"the shape {shape}"
            indices = [Fault(f"{name} {given}, where the shape {family.shape} is needed")] * len(family.members)
        # A site that is named after one variable counts for more than one that is named after its family.
        values = self._from_families if family.shape else self.run.values
        values.update(zip((variable.name for variable in family.members), indices, strict=True))

    def _array(self, value: Any) -> tuple[tuple[int, ...] | None, list[Diagram]]:
        """The shape, or None if it is ragged, and the elements."""
        if isinstance(value, torch.Tensor):
            return tuple(value.shape), self._shadow.read(value)
        if isinstance(value, np.ndarray | np.generic):
            return self._array(value.tolist())
        if not isinstance(value, list | tuple):
            return (), [value if isinstance(value, int | float | str) else _Other(repr(value))]
        rows = [self._array(item) for item in value]
        shapes = {_squeezed(shape) if shape is not None else None for shape, _ in rows}
        if len(shapes) > 1 or None in shapes:
            return None, []
        return (len(rows), *(rows[0][0] or () if rows else ())), [element for _, row in rows for element in row]

    def finish(self, returned: Any) -> Run:
        """Take in what the function returned."""
        for name in returned if isinstance(returned, Mapping) else ():
            if name in self._settable:
                self._set(name, returned[name])
        self.run.values = self._from_families | self.run.values
        self.run.guards |= dict.fromkeys(self.run.values, self.path.guard)
        self.run.returned, self.run.doubt = returned, self.path.doubt
        return self.run


class _Other(str):
    """The text of something that is no number and no name."""

    __repr__ = str.__str__


def _squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _fits(given: Sequence[int], needed: Sequence[int]) -> bool:
    """A grid may be given as one row, or a row as a grid, but not a grid as another."""
    given, needed = _squeezed(given), _squeezed(needed)
    return given == needed or (min(len(given), len(needed)) == 1 and np.prod(given) == np.prod(needed))


def _value_index(variable: Variable, given: Any) -> int | Fault:
    values: Sequence[Value] = (
        variable.values if variable.kind == "numeric" or isinstance(given, str) else range(variable.size)
    )
    if isinstance(given, float) and given not in values:
        given = declared_value(variable, given)
    if given in values and not isinstance(given, _Other):
        return values.index(given)
    return Fault(f"{variable.name} the value {given!r}, which is not among {list(values)[:20]}")
