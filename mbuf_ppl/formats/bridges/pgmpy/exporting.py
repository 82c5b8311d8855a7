"""A model as a pgmpy network."""

import math
from typing import Any

import numpy as np

from ....model import Model, ModelError, Variable
from ....model.expressions import Ref
from ....model.factors import Factor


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
    for name in model.variables:
        # pgmpy's sampler loses a node that has no edge, so such a node gets one that makes no difference.
        if not all(network.degree(DynamicNode(name, time)) for time in (0, 1)):
            network.add_edge((name, 0), (name, 1))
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
