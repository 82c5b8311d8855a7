"""Episodes, for planners that know only of worlds which go on: the usual reduction to an absorbing state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model import MbufError, Model, Value, Variable
from ..model.evaluation import summands, total_of
from ..model.expressions import Binary, Const, Expr, If, Ref, Unary, delayed, references, rewrite
from ..model.percepts import RESET
from .memory import unused_name, with_memory
from .pomdp import FlatPomdp

AWAITING_RESET = "this world's reset shows something: observe that before the first action"


class Openings(NamedTuple):
    """With `probabilities[i]`, an episode begins in `states[i]` and its reset shows the joint observation `seen[i]`."""

    states: np.ndarray
    seen: np.ndarray
    probabilities: np.ndarray


def _with_state(pomdp: FlatPomdp, initial: np.ndarray, edges: Openings) -> FlatPomdp:
    """With a last state, from which every action follows these edges and earns nothing."""
    count = pomdp.choices * len(edges.states)
    added = {
        "chosen": np.arange(pomdp.choices).repeat(len(edges.states)),
        "sources": np.full(count, pomdp.size),
        "targets": np.tile(edges.states, pomdp.choices),
        "seen": np.tile(edges.seen, pomdp.choices),
        "probabilities": np.tile(edges.probabilities, pomdp.choices),
        "payoffs": np.zeros((len(pomdp.payoffs), count)),
    }
    places = np.searchsorted(pomdp.chosen, added["chosen"], side="right")
    columns = {name: np.insert(getattr(pomdp, name), places, new, axis=-1) for name, new in added.items()}
    return replace(pomdp, initial=initial, **columns)


def with_absorbing_state(pomdp: FlatPomdp) -> FlatPomdp:
    """The last payoff says which edges end an episode. They lead to a state in which nothing more happens."""
    ended = pomdp.size
    targets = np.where(pomdp.payoffs[-1] > 0, ended, pomdp.targets)
    pomdp = replace(pomdp, targets=targets, payoffs=pomdp.payoffs[:-1])
    staying = Openings(np.array([ended]), np.zeros(1, np.int64), np.ones(1))
    return _with_state(pomdp, np.append(pomdp.initial, 0), staying)


def with_opening_step(pomdp: FlatPomdp, openings: Openings) -> FlatPomdp:
    """The reset is a step of its own, before step 1, in which all actions are alike."""
    return _with_state(pomdp, np.append(np.zeros(pomdp.size), 1), openings)


def shown_at_reset(model: Model, values: Mapping[str, Value]) -> dict[str, Value]:
    """The opening step's observations. Those that a reset does not show have their first value there."""
    unshown = {o.name: o.values[0] for o in model.observations if o.name not in model.reset}
    return {**values, **unshown}


def with_reset_built_in(model: Model) -> Model:
    """A program that was learned from an environment's log takes the reset for a step, in which the action `reset` is
    true. That is not the agent's to choose: here the step is worked into the start, and shows what a reset shows."""
    if model.ends is None or model.reset or Variable(RESET) not in model.actions:
        return model
    own = [model.ends, model.tamper or Const(False), *model.utilities.values()]
    unbound = {ref.name for expr in own for ref in references(expr)} - set(model.variables)
    world, (ends, tamper, *utilities) = with_memory(model, own, reach=1, known=unbound)
    taken: list[str] = []

    def helper(name: str, when: str) -> str:
        taken.append(unused_name(world, f"{name}_{when}", taken))
        return taken[-1]

    names = {Ref(state, 1): helper(state, "before_reset") for state in world.state_names}
    names |= {Ref(v.name): helper(v.name, "at_reset") for v in world.actions + world.observations}
    helpers = tuple(Variable(new, world.variables[ref.name].values) for ref, new in names.items())

    def at_reset(rule: Expr) -> Expr:
        return rewrite(rule, lambda node: Ref(names[node]) if isinstance(node, Ref) and node in names else node)

    init = {names[Ref(name, 1)]: at_reset(delayed(rule)) for name, rule in world.init.items()}
    init |= {names[Ref(a.name)]: Const(a.values[-1 if a.name == RESET else 0]) for a in world.actions}
    init |= {names.get(Ref(name), name): at_reset(rule) for name, rule in world.rules.items()}
    return replace(
        model,
        actions=tuple(action for action in model.actions if action.name != RESET),
        states=(*world.states, *helpers, Variable(RESET)),
        rules={**world.rules, **{v.name: Const(v.values[0]) for v in helpers}, RESET: Const(False)},
        init=init | {RESET: Const(True)},
        ends=ends,
        tamper=model.tamper and tamper,
        utilities=dict(zip(model.utilities, utilities, strict=True)),
        reset={o.name: Ref(names[Ref(o.name)]) for o in world.observations},
    )


def continuing(model: Model) -> Model:
    """A world that goes on for ever, but in which nothing is earned or tampered with after the end.

    Its goals must be bound, and its reset is left out.
    """
    if model.ends is None:
        return model
    world, (ends,) = with_memory(model, [model.ends], reach=1)
    ended = Variable(unused_name(world, "ended"))
    before = Ref(ended.name, 1)

    def until_the_end(utility: Expr) -> Expr:
        terms = [Binary("*", Const(scale), term) for scale, term in summands(utility)]
        return total_of([If(before, Const(0), term) for term in terms])

    return replace(
        model,
        states=(*world.states, ended),
        rules={**world.rules, ended.name: Binary("or", before, ends)},
        init={**world.init, ended.name: Const(False)},
        utilities={name: until_the_end(utility) for name, utility in model.utilities.items()},
        tamper=model.tamper and Binary("and", Unary("not", before), model.tamper),
        ends=None,
        reset={},
        simulator=None,
    )


def require_no_episodes(model: Model, what: str) -> None:
    if model.ends is not None:
        raise MbufError(
            f"{what} needs a world that goes on, and this one ends; cure, hack, audit, solve and compare take it"
        )
