"""pgmpy's `DynamicBayesianNetwork`, in and out. Slice 0 is the world before step 1, and slice 1 is any step."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..model import Model, ModelError, Value, Variable
from ..model.expressions import Expr, Ref
from ..model.factors import Factor
from ..model.printing import value_text
from .goals import Goal, define
from .tables import distribution_rule, table_rule

_SUM_TOLERANCE = 1e-6


def from_pgmpy(
    network: Any,
    *,
    actions: Sequence[str] = (),
    observations: Sequence[str] = (),
    tamper: Goal | None = None,
    utilities: Mapping[str, Goal] | None = None,
) -> Model:
    """The model of a pgmpy `DynamicBayesianNetwork`. Nodes that are not actions or observations are states.

    A variable's rule is its table in slice 1 or, if it has none and no parent in the earlier slice, in slice 0. A
    state's table in slice 0 is its init. Tables of actions are ignored. Two unnamed values are false and true.
    """
    tables = {(str(cpd.variable[0]), cpd.variable[1]): cpd for cpd in network.cpds}
    variables = _variables(network)
    for name in (*actions, *observations):
        if name not in variables:
            raise ModelError(f"{name} is not a node of the network; its nodes are {', '.join(variables)}")
    states = [name for name in variables if name not in (*actions, *observations)]
    rules, init = {}, {}
    for name in (*states, *observations):
        parents = {(str(n[0]), n[1]) for n, child in network.edges() if (str(child[0]), child[1]) == (name, 1)}
        cpd = tables.get((name, 1), tables.get((name, 0)))
        if cpd is None:
            raise ModelError(f"the node {name} has no table; if it is an action, list it in actions=")
        listed = {(str(n[0]), n[1] + 1 - cpd.variable[1]) for n in cpd.variables[1:]}
        if listed != parents:
            raise ModelError(f"the node ({name}, 1) has the parents {sorted(parents)}, but its table {sorted(listed)}")
        rules[name] = _rule(cpd, variables, set())
        if name in states and (name, 0) in tables:
            start = _rule(tables[name, 0], variables, {*actions, *observations})
            if start != distribution_rule(variables[name], dict.fromkeys(range(variables[name].size), 1.0)):
                init[name] = start
    groups = [tuple(variables[name] for name in group) for group in (actions, states, observations)]
    return define(Model(groups[0], groups[1], groups[2], rules, init), tamper=tamper, utilities=utilities)


def _unnamed(names: Sequence[Any]) -> bool:
    return list(names) == list(range(len(names))) and not isinstance(names[0], bool | np.bool_)


def _variables(network: Any) -> dict[str, Variable]:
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


def _rule(cpd: Any, variables: Mapping[str, Variable], at_first_value: set[str]) -> Expr:
    """A table as a rule. The parents in `at_first_value` are fixed, as actions and observations are before step 1."""
    table = np.asarray(cpd.values, float)
    for axis, node in enumerate(cpd.variables):
        names, variable = cpd.state_names[node], variables[str(node[0])]
        if not _unnamed(names):
            names = [str(name) for name in names] if variable.kind == "named" else names
            table = table.take([names.index(value) for value in variable.values], axis)
    table = np.moveaxis(table, 0, -1)
    variable = variables[str(cpd.variable[0])]
    parents = [Ref(str(node[0]), cpd.variable[1] - node[1]) for node in cpd.variables[1:]]
    bad = np.argwhere(~((abs(table.sum(-1) - 1) <= _SUM_TOLERANCE) & (table >= 0).all(-1))[..., None])
    if len(bad):
        key = bad[0][:-1]
        where = ", ".join(
            f"{p.name} = {value_text(variables[p.name].values[i])}" for p, i in zip(parents, key, strict=True)
        )
        raise ModelError(
            f"the table of ({variable.name}, {cpd.variable[1]}){f' at {where}' if where else ''} is "
            f"{table[tuple(key)].tolist()}: probabilities must lie in [0, 1] and sum to one"
        )
    for axis in reversed(range(len(parents))):
        if parents[axis].name in at_first_value or (table == table.take([0], axis)).all():
            table = table.take(0, axis)
            del parents[axis]
    rows = {
        key: distribution_rule(variable, dict(enumerate(table[key].tolist()))) for key in np.ndindex(table.shape[:-1])
    }
    return table_rule(parents, [variables[parent.name] for parent in parents], rows)


def to_pgmpy(model: Model) -> Any:
    """`model` as a `DynamicBayesianNetwork`. Actions are uniform in slice 1; utilities and `tamper` are left out.

    >>> import mbuf_ppl
    >>> to_pgmpy(mbuf_ppl.load("hidden_variable")).check_model()
    True
    """
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DynamicBayesianNetwork
    from pgmpy.models.DynamicBayesianNetwork import DynamicNode

    network = DynamicBayesianNetwork()
    for name in model.variables:
        network.add_node(name)
        # pgmpy's own add_node makes slice 0 only.
        super(DynamicBayesianNetwork, network).add_node(DynamicNode(name, 1))
    for factor in (*model.factors.values(), *model.initial_factors.values()):
        for parent in factor.parents:
            try:
                network.add_edge((parent.name, 1 - parent.lag), (factor.variable.name, 1))
            except ValueError:
                raise ModelError(
                    f"pgmpy gives both slices the same edges, and init {factor.variable.name} reads {parent.name} "
                    "against the direction of the rules"
                ) from None
    for name, variable in model.variables.items():
        for time, factors in enumerate((model.initial_factors, model.factors)):
            nodes = [(node[0], node[1]) for node in network.get_parents((name, time))]
            sizes = [model.variables[parent].size for parent, _ in nodes]
            parents = [Ref(parent, time - when) for parent, when in nodes]
            table = _widened(factors[name], parents, sizes) if name in factors else _ruleless(variable, time, sizes)
            names = {node: list(model.variables[node[0]].values) for node in [(name, time), *nodes]}
            network.add_cpds(TabularCPD((name, time), variable.size, table.T, nodes or None, sizes or None, names))
    return network


def _widened(factor: Factor, parents: list[Ref], sizes: list[int]) -> np.ndarray:
    """A factor's table [row, value] over `parents`, of which it may ignore some."""
    digits = dict(zip(parents, np.indices(sizes).reshape(len(sizes), math.prod(sizes)), strict=True))
    rows = sum(
        (digits[p] * s for p, s in zip(factor.parents, factor.strides, strict=True)), np.zeros(math.prod(sizes), int)
    )
    return factor.dense[rows]


def _ruleless(variable: Variable, time: int, sizes: list[int]) -> np.ndarray:
    row = np.full(variable.size, 1 / variable.size) if time else np.eye(1, variable.size)[0]
    return np.tile(row, (math.prod(sizes), 1))
