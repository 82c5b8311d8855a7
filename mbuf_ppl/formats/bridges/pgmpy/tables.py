"""The variables and tables of a pgmpy network, checked and put in our order."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....model import ModelError, Value, Variable
from ....model.expressions import Ref
from ....model.printing import value_text

# pgmpy's own check lets a column be this far from one, as printed tables are rounded.
_SUM_TOLERANCE = 0.01 + 1e-5


class Table(NamedTuple):
    """`chances` has an axis for each parent, and a last one for the node's own values."""

    parents: list[Ref]
    chances: np.ndarray

    def on_needed_parents(self, pinned: Sequence[str] = ()) -> "Table":
        """The parents in `pinned` are held at their first value."""
        parents, chances = list(self.parents), self.chances
        for axis in reversed(range(len(parents))):
            if parents[axis].name in pinned or (chances == chances.take([0], axis)).all():
                chances = chances.take(0, axis)
                del parents[axis]
        return Table(parents, chances)

    def without(self, parent: Ref, its_table: "Table") -> "Table":
        """With a parent that nothing else reads summed out, and that parent's own parents in its place."""
        everyone = list(dict.fromkeys([*self.parents, *its_table.parents]))
        kept = [ref for ref in everyone if ref != parent]
        own = len(everyone)
        mine, theirs, result = (
            [everyone.index(ref) for ref in refs] for refs in (self.parents, its_table.parents, kept)
        )
        chances = np.einsum(
            self.chances, [*mine, own], its_table.chances, [*theirs, everyone.index(parent)], [*result, own]
        )
        return Table(kept, chances)


def _unnamed(names: Sequence[Any]) -> bool:
    return list(names) == list(range(len(names))) and not isinstance(names[0], bool | np.bool_)


def variables_of(network: Any) -> dict[str, Variable]:
    """Each node's values: the first names that a table gives them, its own table before those that read it."""
    listed: dict[str, list[list[Any]]] = {str(node[0]): [] for node in network.nodes()}
    for own in (True, False):
        for cpd in network.cpds:
            for node in cpd.variables[:1] if own else cpd.variables[1:]:
                listed[str(node[0])].append(list(cpd.state_names[node]))
    variables = {}
    for name, lists in listed.items():
        values = next((names for names in lists if not _unnamed(names)), lists[0] if lists else [0, 1])
        for names in lists:
            if len(names) != len(values) or (not _unnamed(names) and set(names) != set(values)):
                raise ModelError(f"the tables disagree on the values of {name}: {values} and {names}")
        if not all(isinstance(value, Value | np.generic) for value in values):
            values = [str(value) for value in values]
        variables[name] = Variable(name, (False, True) if set(values) == {0, 1} else tuple(values))
    return variables


def cpds_of(network: Any) -> dict[tuple[str, int], Any]:
    """Each node's table. Of two, pgmpy uses the first."""
    found: dict[tuple[str, int], Any] = {}
    for cpd in network.cpds:
        node = str(cpd.variable[0]), cpd.variable[1]
        if node in found and found[node] != cpd:
            advice = "as in pgmpy the first counts, so remove it with remove_cpds if the other is meant"
            warnings.warn(f"the node ({node[0]}, {node[1]}) has two tables; {advice}", stacklevel=3)
        found.setdefault(node, cpd)
    return found


def table_of(cpd: Any, variables: Mapping[str, Variable]) -> Table:
    chances = np.asarray(cpd.values, float)
    for axis, node in enumerate(cpd.variables):
        names, variable = cpd.state_names[node], variables[str(node[0])]
        if not _unnamed(names):
            names = [str(name) for name in names] if variable.kind == "named" else names
            chances = chances.take([names.index(value) for value in variable.values], axis)
    chances = np.moveaxis(chances, 0, -1)
    parents = [Ref(str(node[0]), cpd.variable[1] - node[1]) for node in cpd.variables[1:]]
    bad = np.argwhere(~((abs(chances.sum(-1) - 1) <= _SUM_TOLERANCE) & (chances >= 0).all(-1))[..., None])
    if len(bad):
        key = bad[0][:-1]
        where = ", ".join(
            f"{p.name} = {value_text(variables[p.name].values[i])}" for p, i in zip(parents, key, strict=True)
        )
        raise ModelError(
            f"the table of ({cpd.variable[0]}, {cpd.variable[1]}){f' at {where}' if where else ''} is "
            f"{chances[tuple(key)].tolist()}: probabilities must lie in [0, 1] and sum to one"
        )
    return Table(parents, chances / chances.sum(-1, keepdims=True)).on_needed_parents()
