"""Running both sides of a branch, one after the other, and merging what they wrote."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .diagrams import Diagram, Node, apply, both, equals, leaves, narrowed
from .paths import Path, Untraceable
from .varying import UNBOUND, Varying, diagram_of

Merge = Callable[[Diagram], Any]
# A repeated call takes up to a millisecond.
_MOST_REPEATS = 2**14


class Cells(dict[int, Diagram]):
    """The elements of one tensor's storage."""


class Locals(dict[str, Any]):
    """The variables of one call. Unlike the keys of a user's dict, one may be set on some paths only."""


class Undecided(BaseException):
    """Compiled code asked for one value of `diagram`. The call is made again for each."""

    def __init__(self, diagram: Diagram) -> None:
        self.diagram = diagram


class _Journal:
    """What the containers held before one branch first changed them. Those that it made need no undoing."""

    def __init__(self) -> None:
        self.before: dict[int, tuple[Any, Any]] = {}
        self.made: dict[int, Any] = {}

    def undo(self) -> dict[int, Any]:
        """Put everything back, and return what the branch had left in each container."""
        after = {key: _contents(container) for key, (container, _) in self.before.items()}
        for container, contents in self.before.values():
            _refill(container, contents)
        return after


def _contents(container: Any) -> Any:
    return dict(container) if isinstance(container, dict) else list(container)


def _refill(container: Any, contents: Any) -> None:
    container.clear()
    if isinstance(container, dict):
        for key, value in contents.items():
            container[key] = value
    else:
        (container.update if isinstance(container, set) else container.extend)(contents)


class AllPaths(Path):
    """The run on every setting of the unknowns at once. `merge` makes one value of a diagram of values."""

    def __init__(self) -> None:
        super().__init__()
        self.merge: Merge = Varying.of
        self._journals = [_Journal()]
        self._undecided: Diagram | None = None

    @property
    def is_tentative(self) -> bool:  # type: ignore[override]
        return self.guard is not True

    def settle(self, diagram: Diagram) -> Any:
        diagram = narrowed(diagram, self.guard)
        if type(diagram) is Node:
            # Compiled code may swallow the exception, so `attempt` also looks here.
            self._undecided = diagram
            raise Undecided(diagram)
        return diagram

    def before_writing(self, container: Any) -> None:
        journal, key = self._journals[-1], id(container)
        if key not in journal.before and key not in journal.made:
            journal.before[key] = container, _contents(container)

    def made(self, container: Any) -> Any:
        self._journals[-1].made[id(container)] = container
        return container

    @contextmanager
    def leaving_no_trace(self) -> Iterator[None]:
        """Afterwards the user's own lists and dicts hold what they held before."""
        try:
            yield
        finally:
            self._journals[0].undo()

    def attempt(self, call: Callable[[], Any], expected: int = 1) -> Any:
        """The result of a call that we cannot see into. If it asks for a definite value, it is made once for each.

        `expected` is the number of calls that there will be if all others ask as much as this one has so far.
        """
        journal = _Journal()
        self._journals.append(journal)
        try:
            result = call()
        except (Exception, Undecided):
            if self._undecided is None:
                raise
        finally:
            self._journals.pop()
            diagram, self._undecided = self._undecided, None
            if diagram is None:
                self._keep(journal)
        if diagram is None:
            return result
        journal.undo()
        expected *= len(leaves(diagram))
        if expected > _MOST_REPEATS:
            raise Untraceable("it hands too many values at once to code that cannot be followed")
        return self.cases(diagram, lambda _: self.attempt(call, expected))

    def _keep(self, journal: _Journal) -> None:
        outer = self._journals[-1]
        outer.made |= journal.made
        for key, entry in journal.before.items():
            if key not in outer.made:
                outer.before.setdefault(key, entry)

    def cases(self, selector: Diagram, run: Callable[[Any], Any]) -> Any:
        """`run(leaf)` for each leaf of `selector` that can occur, as one result with one set of effects."""
        selector = narrowed(selector, self.guard)
        if type(selector) is not Node:
            return run(selector)
        outer = self.guard
        results, written = {}, {}
        containers: dict[int, Any] = {}
        for leaf in leaves(selector):
            self.guard = both(outer, equals(selector, leaf))
            journal = _Journal()
            self._journals.append(journal)
            try:
                results[leaf] = run(leaf)
            except (Exception, Untraceable):
                if self.is_possible(True):
                    raise
            finally:
                self.guard = outer
                self._journals.pop()
                written[leaf] = journal.undo()
                self._journals[-1].made |= journal.made
                containers |= {key: container for key, (container, _) in journal.before.items()}
        if not results:
            raise Untraceable("it has a branch that cannot be reached")
        if len(results) < len(written):
            selector = narrowed(selector, apply(results.__contains__, selector))
        # Tensors come first, as merging other values reads their elements.
        for key, container in sorted(containers.items(), key=lambda item: not isinstance(item[1], Cells)):
            unchanged = _contents(container)
            self._merge_into(container, selector, {leaf: written[leaf].get(key, unchanged) for leaf in results})
        return self._selected(selector, results)

    def _selected(self, selector: Diagram, values: Mapping[Any, Any]) -> Any:
        first = next(iter(values.values()))
        if all(value is first for value in values.values()):
            return first
        return self.merge(apply(lambda leaf: diagram_of(values[leaf]), selector))

    def _merge_into(self, container: Any, selector: Diagram, versions: Mapping[Any, Any]) -> None:
        first = next(iter(versions.values()))

        def at(key: Any) -> dict[Any, Any]:
            return {leaf: version[key] for leaf, version in versions.items()}

        merged: Any
        if isinstance(container, Cells):
            merged = {place: apply(at(place).__getitem__, selector) for place in first}
        elif isinstance(container, Locals):
            names = dict.fromkeys(name for version in versions.values() for name in version)
            versions = {leaf: dict.fromkeys(names, UNBOUND) | version for leaf, version in versions.items()}
            merged = {name: self._selected(selector, at(name)) for name in names}
        elif isinstance(container, dict) and all(version.keys() == first.keys() for version in versions.values()):
            merged = {key: self._selected(selector, at(key)) for key in first}
        elif isinstance(container, list) and all(len(version) == len(first) for version in versions.values()):
            merged = [self._selected(selector, at(place)) for place in range(len(first))]
        else:
            raise Untraceable(f"a {type(container).__name__} gets items on some paths that it does not get on others")
        self.before_writing(container)
        _refill(container, merged)
