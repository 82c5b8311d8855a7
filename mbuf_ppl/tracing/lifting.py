"""Calling compiled and library code with values that differ from path to path."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch
from torch import Tensor

from .branching import AllPaths
from .diagrams import Diagram, apply, leaves, narrowed
from .operations import Operations
from .paths import Untraceable
from .shadows import Shadows, cast
from .varying import Drained, Held, Varying, diagram_of, filled_in, found_in

# No loop of a step function is this long unless it never ends.
MOST_ITEMS = 10**5
# Larger tensors stay apart when paths meet, since merging them visits every element.
_MERGED_ELEMENTS = 2**12


def _kind(value: Any) -> Hashable | None:
    """Values of one kind can be merged part by part, so that their number does not double at every branch."""
    if type(value) is Tensor and value.numel() <= _MERGED_ELEMENTS:
        return value.shape, value.dtype
    if type(value) in (tuple, Drained):
        return type(value), len(value)
    return None


class Lifting:
    def __init__(self, path: AllPaths, shadows: Shadows) -> None:
        self.path, self.shadows = path, shadows
        self._operations = Operations(shadows)
        path.merge = self._merged

    def _merged(self, diagram: Diagram) -> Any:
        kinds = defaultdict(list)
        for option in leaves(diagram):
            kinds[_kind(option.value)].append(option)
        stand_ins: dict[Held, Held] = {}
        for kind, options in kinds.items():
            if kind is not None and len(options) > 1:
                among = narrowed(diagram, apply(set(options).__contains__, diagram))
                stand_ins |= dict.fromkeys(options, Held(self._part_by_part(among, [o.value for o in options])))
        return Varying.of(apply(lambda option: stand_ins.get(option, option), diagram) if stand_ins else diagram)

    def _part_by_part(self, diagram: Diagram, options: list[Any]) -> Any:
        if isinstance(options[0], Tensor):
            combined = self._operations.combined(diagram)
            self.shadows.pair([combined, *options])
            return combined
        parts = [apply(lambda option, i=i: diagram_of(option.value[i]), diagram) for i in range(len(options[0]))]  # type: ignore[misc]
        return type(options[0])(map(self._merged, parts))

    def here(self, value: Any) -> Any:
        """`value` without the cases that do not reach this point."""
        return Varying.of(narrowed(value.diagram, self.path.guard)) if type(value) is Varying else value

    def options(self, value: Any) -> list[Any]:
        return [option.value for option in leaves(diagram_of(self.here(value)))]

    def truth(self, value: Any) -> Diagram:
        if type(value) is Varying:
            return self.path.compute(lambda option: self.truth(option.value), diagram_of(self.here(value)))
        if isinstance(value, Tensor) and value.numel() == 1:
            return apply(bool, *self.shadows.read(value))
        return apply(lambda option: option.value, diagram_of(self.path.attempt(lambda: bool(value))))

    def varying(self, diagram: Diagram, kind: Callable[[Any], Any]) -> Any:
        """A diagram of numbers as a Python value of one type."""
        return Varying.of(self.path.compute(lambda number: Held(kind(number)), diagram))

    def as_tensor(self, value: Varying, dtype: torch.dtype | None = None) -> Any:
        """A number that differs between paths as a tensor. Any other value stays as it is."""
        options = self.options(value)
        if not all(isinstance(x, bool | int | float) or (isinstance(x, Tensor) and not x.dim()) for x in options):
            return value
        dtype = dtype or torch.tensor([0 if isinstance(x, Tensor) else x for x in options]).dtype
        for option in options:
            dtype = torch.promote_types(dtype, option.dtype) if isinstance(option, Tensor) else dtype

        def number(option: Held) -> Diagram:
            return self.shadows.read(option.value)[0] if isinstance(option.value, Tensor) else option.value

        return self.shadows.tensor(cast([apply(number, diagram_of(self.here(value)))], dtype), (), dtype)

    def run(self, function: Callable, *arguments: Any) -> Any:
        def call() -> Any:
            result = function(*arguments)
            if not isinstance(result, Iterator):
                return result
            items = Drained(itertools.islice(result, MOST_ITEMS))
            if len(items) == MOST_ITEMS:
                raise Untraceable("it makes an iterator that does not end")
            return items

        return self.path.attempt(call)

    def pure(self, function: Callable, *arguments: Any, deep: bool = True) -> Any:
        """`function`, which must change nothing, of each case of its arguments; if `deep`, of what they hold too."""
        varying = found_in(arguments, Varying) if deep else [a for a in arguments if type(a) is Varying]
        if not varying:
            return self.run(function, *arguments)

        def case(*options: Held) -> Diagram:
            values = iter([option.value for option in options])
            if deep:
                return diagram_of(self.pure(function, *filled_in(arguments, Varying, values)))
            return diagram_of(self.run(function, *[next(values) if type(a) is Varying else a for a in arguments]))

        def guarded(first: Any) -> Any:
            if deep:
                return self.pure(function, *filled_in(arguments, Varying, [first, *varying[1:]]))
            return self.pure(function, *[first if a is varying[0] else a for a in arguments], deep=False)

        try:
            return self._merged(self.path.compute(case, *[diagram_of(self.here(value)) for value in varying]))
        except Untraceable:
            # A tensor among the cases may hold, for the other cases, numbers on which the function fails.
            return self.each(varying[0], guarded)

    def each(self, value: Any, run: Callable[[Any], Any]) -> Any:
        """`run` of each case of one value, with its effects on those paths only."""
        if type(value) is not Varying:
            return run(value)
        return self.path.cases(value.diagram, lambda option: run(option.value))

    def with_effects(self, function: Callable, *arguments: Any) -> Any:
        """As `pure`, for a function that changes something."""
        varying = found_in(arguments, Varying)
        if not varying:
            return self.run(function, *arguments)
        rest = varying[1:]
        return self.each(
            varying[0], lambda first: self.with_effects(function, *filled_in(arguments, Varying, [first, *rest]))
        )

    def about_to_change(self, target: Any) -> None:
        if isinstance(target, list | dict | set):
            self.path.before_writing(target)
        elif not isinstance(target, Tensor | bool | int | float | str | tuple) and self.path.is_tentative:
            raise Untraceable(f"it changes a {type(target).__name__} on some paths and not on others")
