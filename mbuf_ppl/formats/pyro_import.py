"""A Pyro step function as a model: every path through it is enumerated, and the joint is split into rules."""

import inspect
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger

from ..model import Model, ModelError, Value, Variable, limits
from ..model.expressions import Expr, Ref
from .enumeration import RUNS, Decide, Values, every_path
from .goals import Goal, define
from .tables import distribution_rule, table_rule

Declaration = str | Sequence[str | Variable] | Mapping[str, Any]
# For each joint value of the inputs, the probability of each joint value of the outputs.
_Joint = dict[tuple[int, ...], dict[tuple[int, ...], float]]


def from_pyro(
    step: Callable[..., Any],
    *,
    actions: Declaration = (),
    states: Declaration = (),
    observations: Declaration = (),
    init: Callable[[], Any] | None = None,
    tamper: Goal | None = None,
    utilities: Mapping[str, Goal] | None = None,
) -> Model:
    """The model of a Pyro function `step(prev, action)`, found exactly, by enumeration.

    `prev.x` is any variable's value in the previous step and `action.a` an action's in this one, as integer tensors
    (a named value is its index). The function sets each state and observation by a site of that name, or in a dict
    that it returns; `init()` does the same for states before step 1. Variables are declared by a list of names
    (Boolean), or a dict from names to `bool`, a number of values, or a list of values.

    >>> import pyro, pyro.distributions as dist
    >>> def step(prev, action):
    ...     lamp = pyro.deterministic("lamp", prev.lamp ^ action.press)
    ...     pyro.sample("seen", dist.Bernoulli(0.9 if lamp else 0.2))
    >>> from_pyro(step, actions=["press"], states=["lamp"], observations=["seen"]).factors["seen"].dense
    array([[0.8, 0.2],
           [0.1, 0.9]])
    """
    acted, hidden, seen = (_declared(group) for group in (actions, states, observations))
    variables = {v.name: v for v in acted + hidden + seen}
    if len(variables) < len(acted + hidden + seen):
        raise ModelError("a variable is declared twice")
    with _double_precision():
        rules = _rules(step, variables, acted, [hidden, seen], required=True)
        start = {} if init is None else _rules(lambda *_: init(), variables, (), [hidden], required=False)
    return define(Model(acted, hidden, seen, rules, start), tamper=tamper, utilities=utilities)


def _declared(group: Declaration) -> tuple[Variable, ...]:
    if isinstance(group, str):
        group = group.replace(",", " ").split()
    if not isinstance(group, Mapping):
        return tuple(item if isinstance(item, Variable) else Variable(item) for item in group)
    domains: dict[str, Any] = {
        name: (False, True) if d is bool else range(d) if isinstance(d, int) else d for name, d in group.items()
    }
    return tuple(Variable(name, domain) for name, domain in domains.items())


@contextmanager
def _double_precision() -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            yield
    finally:
        torch.set_default_dtype(before)


def as_tensor(variable: Variable, index: int) -> torch.Tensor:
    value = variable.values[index]
    return torch.tensor(value if variable.kind == "numeric" else index)


def _index_of(variable: Variable, raw: Any) -> int:
    if isinstance(raw, torch.Tensor | np.ndarray):
        if math.prod(raw.shape) != 1:
            raise ModelError(f"{variable.name} must be one value, but it has the shape {tuple(raw.shape)}")
        raw = raw.item()
    values: Sequence[Value] = (
        variable.values if variable.kind == "numeric" or isinstance(raw, str) else range(variable.size)
    )
    if raw not in values:
        raise ModelError(f"the function gave {variable.name} the value {raw!r}, which is not among {list(values)[:20]}")
    return values.index(raw)


def _exact(probabilities: torch.Tensor) -> np.ndarray:
    """As float64. A float32 is read as the decimal that was typed: 0.01 and not 0.00999999978."""
    array = probabilities.numpy()
    return array.astype(str).astype(float) if array.dtype == np.float32 else array.astype(float)


def _supports(name: str, distribution: Any) -> tuple[list[list[tuple[torch.Tensor, float]]], torch.Size]:
    """For each independent element of a site, its possible values and their probabilities; and the site's shape."""
    shape = distribution.shape()
    while isinstance(distribution, torch.distributions.Independent):
        distribution = distribution.base_dist
    if not distribution.has_enumerate_support:
        kind = "has infinitely many values" if getattr(distribution.support, "is_discrete", False) else "is continuous"
        raise ModelError(
            f"the site {name!r} ({type(distribution).__name__}) {kind}; a world may use only finite distributions, "
            "such as Bernoulli and Categorical"
        )
    values = distribution.enumerate_support()
    count = len(values)
    if isinstance(distribution, torch.distributions.Bernoulli):
        heads = _exact(distribution.probs).ravel()
        table = np.stack([1 - heads, heads])
    elif isinstance(distribution, torch.distributions.Categorical | torch.distributions.OneHotCategorical):
        table = _exact(distribution.probs).reshape(-1, count).T
    else:
        table = _exact(distribution.log_prob(values).exp()).reshape(count, -1)
    values = values.reshape(count, -1, *distribution.event_shape)
    columns = enumerate((table / table.sum(0)).T.tolist())
    return [[(values[i, k], p) for i, p in enumerate(column) if p > 0] for k, column in columns], shape


class _Replay(Messenger):
    """Gives each sample site the value that `decide` picks, and records the sites."""

    def __init__(self, decide: Decide) -> None:
        super().__init__()
        self.decide, self.probability = decide, 1.0
        self.sites: dict[str, Any] = {}

    def _pyro_sample(self, msg: Any) -> None:
        name, distribution = msg["name"], msg["fn"]
        if type(distribution).__name__ == "_Subsample":
            return
        if name in self.sites:
            raise ModelError(f"the site {name!r} occurs twice in one step")
        if msg["is_observed"] and not msg["infer"].get("_deterministic"):
            raise ModelError(f"the site {name!r} conditions the world (obs= or pyro.factor); a world only generates")
        if isinstance(distribution, dist.Delta) and not msg["is_observed"]:
            msg["value"] = distribution.v
        elif not msg["is_observed"]:
            elements, shape = _supports(name, distribution)
            picked = [options[self.decide(len(options))] for options in elements]
            self.probability *= math.prod(p for _, p in picked)
            msg["value"] = torch.stack([value for value, _ in picked]).reshape(shape)
        self.sites[name] = msg["value"]


def _rules(
    function: Callable[..., Any],
    variables: Mapping[str, Variable],
    actions: tuple[Variable, ...],
    groups: list[tuple[Variable, ...]],
    required: bool,
) -> dict[str, Expr]:
    arguments = len(inspect.signature(function).parameters)
    site_order: dict[str, None] = {}

    def run(decide: Decide) -> tuple[dict[Ref, int], dict[str, int], float]:
        inputs: dict[Ref, int] = {}

        def read(ref: Ref) -> torch.Tensor:
            if ref not in inputs:
                inputs[ref] = decide(variables[ref.name].size)
            return as_tensor(variables[ref.name], inputs[ref])

        prev = Values(tuple(variables), lambda name: read(Ref(name, 1)))
        action = Values(tuple(a.name for a in actions), lambda name: read(Ref(name)))
        with _Replay(decide) as replay:
            returned = function(*[prev, action][:arguments])
        found = replay.sites | (dict(returned) if isinstance(returned, Mapping) else {})
        site_order.update(dict.fromkeys(found))
        outputs = {v.name: _index_of(v, found[v.name]) for group in groups for v in group if v.name in found}
        return inputs, outputs, replay.probability

    generators = _generator_states()
    paths = list(every_path(run, "the Pyro function"))
    if _generator_states() != generators:
        raise ModelError("the Pyro function drew a random number of its own; it must use no randomness but pyro.sample")
    names = [name for group in groups for name in site_order if variables.get(name) in group]
    for name in [v.name for group in groups for v in group] if required else names:
        if any(name not in outputs for _, outputs, _ in paths):
            raise ModelError(f"the Pyro function does not always set {name}: give it a site or a key of that name")
    inputs = list(dict.fromkeys(ref for read, _, _ in paths for ref in read))
    limits.require(math.prod(variables[r.name].size for r in inputs), RUNS, "joint values that the Pyro function reads")
    joint: _Joint = defaultdict(lambda: defaultdict(float))
    for read, outputs, probability in paths:
        for key in itertools.product(*([read[r]] if r in read else range(variables[r.name].size) for r in inputs)):
            joint[key][tuple(outputs[name] for name in names)] += probability
    states = {v.name for v in groups[0]}
    return {name: _conditional(joint, inputs, names[: i + 1], variables, states) for i, name in enumerate(names)}


def _generator_states() -> tuple:
    return torch.get_rng_state().numpy().tobytes(), repr(list(np.random.get_state())[2:]), random.getstate()


def _conditional(
    joint: _Joint, inputs: list[Ref], names: list[str], variables: Mapping[str, Variable], states: set[str]
) -> Expr:
    """The rule of the last of `names` given the inputs and the others, on as few parents as keep it exact."""
    variable, parents = variables[names[-1]], inputs + [Ref(name) for name in names[:-1]]
    totals: dict[tuple[int, ...], list[float]] = defaultdict(lambda: [0.0] * variable.size)
    for key, outcomes in joint.items():
        for values, probability in outcomes.items():
            totals[key + values[: len(names) - 1]][values[len(names) - 1]] += probability
    rows = {key: [p / sum(row) for p in row] for key, row in totals.items()}

    def dispensable_first(ref: Ref) -> int:
        # Where either would do, a state should read the previous states and an observation the present ones.
        if ref.name in states:
            return 3 if bool(ref.lag) == (variable.name in states) else 1
        return 0 if ref.lag or ref.name in names else 2

    for ref in sorted(parents, key=dispensable_first):
        fewer = _without(rows.items(), parents.index(ref))
        if fewer is not None:
            rows = fewer
            parents.remove(ref)
    entries = {key: distribution_rule(variable, dict(enumerate(row))) for key, row in rows.items()}
    return table_rule(parents, [variables[parent.name] for parent in parents], entries)


def _without(rows: Iterable[tuple[tuple[int, ...], list[float]]], position: int) -> dict | None:
    """The table without one parent, or None if that parent matters."""
    fewer: dict[tuple[int, ...], list[float]] = {}
    for key, row in rows:
        other = fewer.setdefault(key[:position] + key[position + 1 :], row)
        if not all(math.isclose(p, q, rel_tol=1e-13) for p, q in zip(row, other, strict=True)):
            return None
    return fewer
