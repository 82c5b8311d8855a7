"""Our inference against Pyro's enumeration and pgmpy's variable elimination, through our own exports."""

import math

import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import VariableElimination
from pgmpy.models import DiscreteBayesianNetwork
from pyro.infer import TraceEnum_ELBO
from reference import random_history, random_model

import mbuf_ppl as mb


@pytest.mark.parametrize("seed", range(10))
def test_pyro_enumeration(seed):
    model = random_model(seed)
    history = random_history(model, 4, seed, missing=0.2, episodes=1 + seed % 2)
    loss = TraceEnum_ELBO(max_plate_nesting=0).loss(mb.to_pyro(model), lambda _: None, history)
    assert mb.log_likelihood(model, history) == pytest.approx(-float(loss), abs=1e-9)


def unrolled(network, steps):
    tables = []
    for cpd in network.cpds:
        for shift in range(steps) if cpd.variable[1] else [0]:
            names = [f"{name}_{time + shift}" for name, time in cpd.variables]
            tables.append(TabularCPD(names[0], cpd.variable_card, cpd.get_values(), names[1:], cpd.cardinality[1:]))
    flat = DiscreteBayesianNetwork([(parent, cpd.variable) for cpd in tables for parent in cpd.variables[1:]])
    flat.add_nodes_from(cpd.variable for cpd in tables)
    flat.add_cpds(*tables)
    return flat


@pytest.mark.parametrize("seed", range(10))
def test_pgmpy_variable_elimination(seed):
    model = random_model(seed)
    history = random_history(model, 3, seed)
    evidence = {f"{name}_{t + 1}": int(column[t]) for name, column in history.columns.items() for t in range(3)}
    inference = VariableElimination(unrolled(mb.to_pgmpy(model), 3))
    for name, table in mb.smooth_states(model, history).marginals.items():
        for t in range(3):
            assert table[t] == pytest.approx(inference.query([f"{name}_{t + 1}"], evidence, show_progress=False).values)
    seen = [f"{o.name}_{t}" for o in model.observations for t in (1, 2, 3)]
    acted = {name: value for name, value in evidence.items() if name not in seen}
    joint = inference.query(seen, acted, show_progress=False)
    chance = joint.values[tuple(evidence[name] for name in joint.variables)]
    assert mb.log_likelihood(model, history) == pytest.approx(math.log(chance))
