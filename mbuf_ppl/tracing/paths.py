"""Path conditions, as in symbolic execution (King, 1976): what happens when Python needs one value of a diagram.

The conditions are decision diagrams, so whether a branch is feasible needs no solver.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .diagrams import (
    Diagram,
    Node,
    Symbol,
    apply,
    both,
    equals,
    leaf_at,
    leaves,
    paths_to_leaves,
    refuse_if_hopeless,
    restricted,
    symbols_in,
    where,
)
from .enumeration import CannotEnumerate, Choose


@dataclass(frozen=True, eq=False)
class _Failure:
    error: Exception


class Path:
    """Where a run has got to. `guard` holds for the values of the symbols that lead there.

    `supports` has, for a symbol that cannot always take all of its values, the condition that it takes one it can.
    `doubt` is a reason why a concrete run might go otherwise.
    """

    def __init__(self) -> None:
        self.guard: Diagram = True
        self.supports: dict[Symbol, Diagram] = {}
        self.doubt: str | None = None
        self.failure: BaseException | None = None

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        """An error of ours must end the run, even if the function that is being run catches it."""
        try:
            yield
        except BaseException as error:
            self.failure = self.failure or error
            raise

    def settle(self, diagram: Diagram) -> Any:
        """One leaf of `diagram`. The run goes on only for the symbols that lead to it."""
        raise NotImplementedError

    def allow(self, symbol: Symbol, condition: Diagram) -> None:
        """Notice that, on this path, a symbol takes only the values for which `condition` holds."""
        if condition != True:  # noqa: E712 (a diagram is true without being always true)
            self.supports[symbol] = where(self.guard, condition, self.supports.get(symbol, True))

    def witness(self) -> dict[Symbol, int]:
        """Values of some symbols that lead here."""
        return paths_to_leaves(self.guard)[True]

    def is_possible(self, condition: Diagram) -> bool:
        """Whether a run can get here with `condition` true."""
        condition = both(self.guard, condition)
        used: set[Symbol] = set()
        while waiting := [s for s in symbols_in(condition) if s in self.supports and s not in used]:
            used.update(waiting)
            for symbol in waiting:
                condition = both(self.supports[symbol], condition)
        return bool(condition)

    def compute(self, function: Callable[..., Diagram], *diagrams: Diagram) -> Diagram:
        """`apply`, for a function that may raise an error in cases that cannot occur."""
        if not any(type(diagram) is Node for diagram in diagrams):
            return function(*diagrams)
        refuse_if_hopeless(diagrams)
        failures: list[_Failure] = []

        def guarded(*arguments: Any) -> Diagram:
            try:
                return function(*arguments)
            except Exception as error:
                failures.append(_Failure(error))
                return failures[-1]

        result = apply(guarded, *diagrams)
        if not failures:
            return result
        works = apply(lambda leaf: not isinstance(leaf, _Failure), result)
        if not works or self.is_possible(equals(works, False)):
            error = next(leaf.error for leaf in leaves(result) if isinstance(leaf, _Failure))
            raise CannotEnumerate(f"can raise {type(error).__name__}: {error}") from error
        return restricted(result, works)


class EnumeratedPath(Path):
    """One of the runs of `every_path`."""

    def __init__(self, choose: Choose) -> None:
        super().__init__()
        self._choose = choose

    def settle(self, diagram: Diagram) -> Any:
        diagram = restricted(diagram, self.guard)
        if type(diagram) is not Node:
            return diagram
        options = leaves(diagram)
        if self.supports:
            options = [leaf for leaf in options if self.is_possible(equals(diagram, leaf))]
        chosen = options[self._choose(len(options))]
        self.guard = both(self.guard, equals(diagram, chosen))
        return chosen


class Assignment(dict[Symbol, int]):
    """A value for each symbol. One that is not given is drawn when it is needed.

    With the chance `abs(lean)` the draw is the last value, or the first if `lean` is negative; otherwise it is uniform.
    """

    def __init__(self, given: dict[Symbol, int], rng: np.random.Generator, lean: float = 0.0) -> None:
        super().__init__(given)
        self._rng, self._lean = rng, lean

    def __missing__(self, symbol: Symbol) -> int:
        if self._lean and self._rng.random() < abs(self._lean):
            self[symbol] = symbol.size - 1 if self._lean > 0 else 0
        else:
            self[symbol] = int(self._rng.random() * symbol.size)
        return self[symbol]


class SinglePath(Path):
    """The run at one assignment of the symbols."""

    def __init__(self, assignment: Assignment) -> None:
        super().__init__()
        self.assignment = assignment

    def settle(self, diagram: Diagram) -> Any:
        return leaf_at(diagram, self.assignment)

    def allow(self, symbol: Symbol, condition: Diagram) -> None:
        """The assignment stands, possible or not."""

    def witness(self) -> dict[Symbol, int]:
        return dict(self.assignment)

    def is_possible(self, condition: Diagram) -> bool:
        return bool(leaf_at(condition, self.assignment))
