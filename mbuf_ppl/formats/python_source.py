"""A model as the source of a Python file that holds it as a Pyro step function."""

from collections.abc import Mapping

from ..model import Model, Variable
from ..model.factors import Factor
from ..model.printing import expression_text

_HEAD = '''"""A world as a Pyro step function. Each table is indexed by its parents' values, then by its own."""

import dataclasses

import pyro
import pyro.distributions as dist
import torch

import mbuf_ppl

VALUES = {values}


def index(name, value):
    """Numeric variables arrive as their values, the others as indices."""
    return VALUES[name].index(value.item()) if name in VALUES else value


def sample(now, name, table):
    now[name] = pyro.sample(name, dist.Categorical(torch.tensor(table, dtype=torch.float64)))


def result(now):
    return {{name: VALUES[name][i] if name in VALUES else i for name, i in now.items()}}
'''


def pyro_source(model: Model) -> str:
    def declared(variables: tuple[Variable, ...]) -> str:
        return (
            "{" + ", ".join(f"{v.name!r}: {'bool' if v.kind == 'Boolean' else list(v.values)}" for v in variables) + "}"
        )

    def function(signature: str, factors: Mapping[str, Factor]) -> str:
        lines = [f"def {signature}:", "    now = {}"]
        for name, factor in factors.items():
            table = repr(factor.dense.reshape(*factor.sizes, -1).tolist())
            for parent in factor.parents:
                source = "prev" if parent.lag else "now" if parent.name in model.rules else "action"
                value = f"{source}[{parent.name!r}]"
                table += f"[{value}]" if source == "now" else f"[index({parent.name!r}, {value})]"
            lines.append(f"    sample(now, {name!r}, {table})")
        return "\n".join([*lines, "    return result(now)\n"])

    arguments = {
        "actions": declared(model.actions),
        "states": declared(model.states),
        "observations": declared(model.observations),
        "init": "init" if model.init else "None",
        "tamper": repr(model.tamper and expression_text(model.tamper, model.variables)),
        "utilities": repr({name: expression_text(u, model.variables) for name, u in model.utilities.items()}),
    }
    numeric = {v.name: list(v.values) for v in model.variables.values() if v.kind == "numeric"}
    call = "world = mbuf_ppl.from_pyro(\n    step,\n" + "".join(f"    {k}={v},\n" for k, v in arguments.items()) + ")\n"
    if model.costs or model.discount is not None:
        call += f"world = dataclasses.replace(world, costs={sorted(model.costs)}, discount={model.discount})\n"
    if model.unlabelled is not None:
        call += f"world = mbuf_ppl.define(world, unlabelled={expression_text(model.unlabelled, model.variables)!r})\n"
    start = [function("init()", model.initial_factors)] if model.init else []
    return "\n\n".join([_HEAD.format(values=numeric), function("step(prev, action)", model.factors), *start, call])
