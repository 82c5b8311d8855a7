"""`prev` and `action`, as a step function gets them."""

from collections.abc import Callable, Mapping

import torch

from ....model import Variable
from ....model.expressions import Ref
from ....tracing.diagrams import Diagram, Symbol, Symbols, apply
from ....tracing.tensors.shadow_memory import ShadowMemory, unobserved
from ....tracing.views import Family, Values
from .named import Named, Number


class Inputs:
    """A family and its members share one storage, so a write to `prev.x[0]` shows in `prev.x_0`."""

    def __init__(self, known: Mapping[str, Family], lag: int, symbols: Symbols) -> None:
        self._known, self._lag, self._symbols = known, lag, symbols
        # For each variable, the largest family that it is in, and its place there.
        self._homes = {
            variable.name: (name, place)
            for name, family in sorted(known.items(), key=lambda item: len(item[1].shape))
            for place, variable in enumerate(family.members)
        }

    def view(self, shadow: ShadowMemory, index: Callable[[Symbol], Diagram]) -> Values:
        """A variable gets its value by `index` when it is first read."""
        stores: dict[str, torch.Tensor] = {}
        filled: set[str] = set()

        def element(variable: Variable) -> Diagram:
            found = index(self._symbols.of(Ref(variable.name, self._lag), variable.size, is_early=not self._lag))
            return apply(variable.values.__getitem__, found) if variable.kind == "numeric" else found

        @unobserved
        def tensor(family: Family) -> torch.Tensor:
            first, count = family.members[0], len(family.members)
            has_fractions = first.kind == "numeric" and float in map(type, first.values)
            dtype = torch.get_default_dtype() if has_fractions else torch.int64
            home, start = self._homes[first.name]
            if home == first.name:
                return shadow.tensor([element(first)], (), dtype)
            if home not in stores:
                stores[home] = torch.zeros(len(self._known[home].members), dtype=dtype)
            part = stores[home][start : start + count].view(family.shape) if family.shape else stores[home][start]
            # Members that were read before may have been written to since.
            held = shadow.read(part) if family.shape or first.name in filled else [None]
            elements = [old if v.name in filled else element(v) for v, old in zip(family.members, held, strict=True)]
            filled.update(variable.name for variable in family.members)
            return shadow.write(part, elements)

        def read(family: Family) -> torch.Tensor:
            first = family.members[0]
            return (Named if first.kind == "named" else Number).of(tensor(family), first)

        return Values(self._known, read)
