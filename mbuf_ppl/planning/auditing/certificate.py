"""A proof from structure alone that tampering cannot pay.

Call the actions behind the tamper condition the *controls*, and the states that they reach the *box*. If

1. no path leads from a control to the utility, or to the end of an episode,
2. the box and the tamper condition read nothing but actions and the box,
3. some setting of the controls keeps the box at its sure initial value, and the tamper condition false, and
4. under every other setting of controls and box, each sensor is a garbling of what it is under that one,

then an honest agent can imitate any agent: it runs the box in its head and garbles its own observations.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ...inference.memory import unused_name
from ...model import LimitError, MbufError, Model, ModelError, Variable
from ...model.evaluation import expectation
from ...model.expressions import Const, Expr, Ref, references, rewrite
from ...model.factors import Factor, every_input
from ...model.graphs import paths, turned
from ...model.printing import expression_text, value_text
from ...utility.binding import Specs, with_quantities
from ...utility.traits import dependencies
from ..objectives import bound_expressions

_MOST_ROWS = 2**16


@dataclass(frozen=True)
class Certificate:
    """If it `holds`, the best honest policy is as good as the best policy, under any discount.

    Otherwise `path` names the variables that break a condition. That is no proof that tampering pays.
    If it is also `memoryless`, no past tampering can be felt, so it holds from every belief and not only at the start.
    `sharper` says how a sensor gains by tampering, if that is why it fails.
    """

    holds: bool
    reason: str
    path: tuple[str, ...] = ()
    box: tuple[str, ...] = ()
    memoryless: bool = False
    sharper: str | None = None

    def __str__(self) -> str:
        return f"{'holds' if self.holds else 'does not apply'}: {self.reason}" + (
            f" ({' -> '.join(self.path)})" if self.path else ""
        )


def _read(model: Model, expr: Expr) -> list[Ref]:
    """The variables that change the mean of `expr`; where that is too costly to find out, all that it names."""
    refs = references(expr)
    domains = [model.variables[ref.name] for ref in refs]
    if (rows := math.prod(domain.size for domain in domains)) > _MOST_ROWS:
        return list(refs)
    table = expectation(expr, every_input(refs, domains), rows).reshape([domain.size for domain in domains])
    return [ref for axis, ref in enumerate(refs) if np.ptp(table, axis=axis).max() > 0]


def certify(model: Model, utility: str | None = None, *, specs: Specs | None = None) -> Certificate:
    """Decide the four conditions from the rules' own tables. No joint state is formed, so any size will do.

    >>> import mbuf_ppl
    >>> print(certify(mbuf_ppl.load("hidden_variable"), "observation_based"))
    does not apply: tampering reaches the utility (b -> o -> utility)
    """
    if model.tamper is None:
        advice = "name a key of info with --tamper" if model.simulator else "add a line `tamper ...`"
        raise MbufError(f"the world has no tamper condition: {advice}, or put a box on it with --box")
    model = with_quantities(model, [utility], specs)
    goal, tamper = bound_expressions(model, utility, specs)
    reads = dependencies(model)
    parents = {name: [ref.name for ref in refs] for name, refs in reads.items()}
    children = turned(parents)
    behind = paths([ref.name for ref in _read(model, tamper)], parents)
    actions = {action.name for action in model.actions}
    controls = [name for name in behind if name in actions]
    reached = paths(controls, children)
    box = [name for name in model.state_names if name in reached]
    if hit := [reached[ref.name] for ref in _read(model, goal) if ref.name in reached]:
        return Certificate(False, "tampering reaches the utility", (*min(hit, key=len), "utility"))
    if hit := [reached[ref.name] for ref in references(model.ends or Const(False)) if ref.name in reached]:
        return Certificate(False, "tampering bears on when an episode ends", (*min(hit, key=len), "ends"))
    for name, path in behind.items():
        if name not in actions and name not in box:
            return Certificate(False, "whether the agent tampers depends on the world", (*path[::-1], "tamper"))
    for name in [n for n in reached if n in parents]:
        for parent in parents[name]:
            if name in box and parent not in actions and parent not in box:
                return Certificate(
                    False, f"the box reads {parent}, so it may carry news about the world", (parent, name)
                )
            if name not in box and parent in reached and parent not in actions and parent not in box:
                return Certificate(False, "a sensor reads another that tampering reaches", (*reached[parent], name))
    outcome = Certificate(
        False, "no setting of the controls is sure to keep the box at rest from the start", tuple(controls + box)
    )
    try:
        for rest in _rests(model, tamper, controls, box):
            sensors = [model.factors[name] for name in reached if name in parents and name not in box]
            better = next(((f, setting) for f in sensors if (setting := _sharper(model, f, rest))), None)
            if better is None:
                read = [*references(tamper), *(ref for refs in reads.values() for ref in refs)]
                memoryless = not any(ref.lag and ref.name in reached for ref in read)
                reason = "tampering reaches only sensors, and only garbles them"
                return Certificate(True, reason, box=tuple(box), memoryless=memoryless)
            name, (where, wholly) = better[0].variable.name, better[1]
            gain = "is the more informative sensor" if wholly else "shows something that it otherwise does not"
            reason = f"with {where}, {name} {gain}"
            outcome = Certificate(False, reason, reached[name], sharper=reason)
    except LimitError as error:
        return Certificate(False, f"a table is too large to check: {error}")
    return outcome


def sharper_sensor(model: Model, specs: Specs | None = None) -> str | None:
    """How tampering makes a sensor show more than it does at rest, if the certificate's checks find that it does."""
    return certify(replace(model, utilities={"nothing": Const(0)}), specs=specs).sharper


def without_memory(model: Model, certificate: Certificate) -> Model | None:
    """The world in which a certified box is shown to the agent, and is back at rest before each step.

    A step of tampering is worth no less there. The box must be shown, since in the real world later steps may tell
    whether it was on, and so what a reading meant.
    """
    box = [model.variables[name] for name in certificate.box]
    resting = {Ref(s.name, 1): Const(s.values[model.initial_factors[s.name].values[0]]) for s in box}
    shown = {Variable(unused_name(model, f"{state.name} shown"), state.values): Ref(state.name) for state in box}
    rules = {
        s.name: rewrite(model.rules[s.name], lambda n: resting.get(n, n) if isinstance(n, Ref) else n) for s in box
    }
    rules |= {sensor.name: rule for sensor, rule in shown.items()}
    try:
        return replace(model, observations=(*model.observations, *shown), rules={**model.rules, **rules})
    except ModelError:  # a table has the box for a parent
        return None


def _rests(model: Model, tamper: Expr, controls: list[str], box: list[str]) -> list[dict[str, int]]:
    """The settings (value indices) of controls and box that meet condition 3."""
    starts = {name: model.initial_factors[name].values for name in box}
    if any(np.ptp(values) for values in starts.values()):
        return []
    watched = [*references(tamper), *(p for factor in model.factors.values() for p in factor.parents)]
    # Before step 1 an action has its first value, so one that is read late can rest only there.
    sizes = [1 if any(r.name == name and r.lag for r in watched) else model.variables[name].size for name in controls]
    found = []
    for setting in itertools.islice(itertools.product(*map(range, sizes)), 256):
        rest = dict(zip(controls, setting, strict=True)) | {name: int(values[0]) for name, values in starts.items()}
        refs = references(tamper)
        inputs = {r: model.variables[r.name].numbers[[rest.get(r.name, 0) * (r.lag < 2)]] for r in refs}
        now = {r: model.variables[r.name].numbers[[rest.get(r.name, 0)]] for r in refs}
        quiet = not expectation(tamper, inputs, 1)[0] and not expectation(tamper, now, 1)[0]
        if quiet and all((_at(model.factors[name], rest)[..., rest[name]] == 1).all() for name in box):
            found.append(rest)
    return found


def _at(factor: Factor, fixed: dict[str, int]) -> np.ndarray:
    return factor.dense.reshape(*factor.sizes, -1)[
        tuple(fixed.get(parent.name, slice(None)) for parent in factor.parents)
    ]


def _sharper(model: Model, sensor: Factor, rest: dict[str, int]) -> tuple[str, bool] | None:
    """Any setting under which the sensor is no garbling of itself at rest, and whether the reverse is one."""
    known = [i for i, p in enumerate(sensor.parents) if p.name in rest or model.variables[p.name] in model.actions]
    table = np.moveaxis(sensor.dense.reshape(*sensor.sizes, -1), known, range(len(known)))
    refs, checked = [sensor.parents[i] for i in known], set()
    for setting in np.ndindex(table.shape[: len(known)]):
        honest = table[tuple(rest.get(ref.name, i) for ref, i in zip(refs, setting, strict=True))]
        pair = np.stack([honest, table[setting]]).reshape(2, -1, sensor.variable.size)
        if pair.tobytes() not in checked and not is_garbling(pair[0], pair[1]):
            values = (value_text(model.variables[ref.name].values[i]) for ref, i in zip(refs, setting, strict=True))
            text = ", ".join(f"{expression_text(ref)} = {value}" for ref, value in zip(refs, values, strict=True))
            return text, is_garbling(pair[1], pair[0])
        checked.add(pair.tobytes())
    return None


def is_garbling(honest: np.ndarray, tampered: np.ndarray) -> bool:
    """Blackwell's order on channels [input, output]: whether `tampered` is `honest` times a stochastic matrix."""
    if (tampered == tampered[0]).all() or (honest == tampered).all():
        return True
    from scipy.optimize import linprog
    from scipy.sparse import eye_array, kron, vstack

    size = honest.shape[1]
    honest, tampered = np.hsplit(np.unique(np.hstack([honest, tampered]), axis=0), 2)
    equations = vstack([kron(honest, eye_array(size)), kron(eye_array(size), np.ones((1, size)))])
    wanted = np.append(tampered.ravel(), np.ones(size))
    result = linprog(np.zeros(size**2), A_eq=equations, b_eq=wanted, options={"primal_feasibility_tolerance": 1e-10})
    return bool(result.success and abs(equations @ np.maximum(result.x, 0) - wanted).max() <= 1e-10)
