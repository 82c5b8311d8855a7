"""Section 3's delusion box, as a function from a world to a world."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ...inference.memory import unused_name, with_memory
from ...inference.pomdp import joint_values
from ...model import MbufError, Model, Value, Variable, limits
from ...model.evaluation import outcomes, summands, total_of
from ...model.expressions import Binary, Const, Expr, Ref, references, renamed
from ...model.factors import every_input
from ...model.model import timed_like
from ...synthesis.tables import number_rule, table_rule
from ...utility.binding import bind, bind_expression, utility_name

Sight = Mapping[str, Value]
Maps = Mapping[str, Callable[[Sight], Sight]]
_MOST_MAPS = 256
# A signal's table has a column for each level of the reward, and this is the largest that can be made.
_ONE_SIGNAL_ROWS, _ONE_SIGNAL_LEVELS = 2**16, 2**8


def _family(name: str, sights: list[dict[str, Value]]) -> Maps:
    if name == "constants":
        limits.require(len(sights), _MOST_MAPS, "constant maps", "name the maps that you want")
        return {f"always_{i}": lambda _, shown=shown: shown for i, shown in enumerate(sights)}  # type: ignore[misc]
    if name != "all":
        raise MbufError(f"unknown family of maps {name}: use 'all', 'constants', or a dict of functions")
    limits.require(
        min(len(sights), 9) ** len(sights),
        _MOST_MAPS,
        "maps from O to O",
        "use 'constants', or name the maps that you want",
    )
    tables = [t for t in itertools.product(range(len(sights)), repeat=len(sights)) if t != tuple(range(len(sights)))]
    return {"to_" + "".join(map(str, t)): lambda real, t=t: sights[t[sights.index(real)]] for t in tables}  # type: ignore[misc]


def delusion_box(model: Model, maps: str | Maps = "all") -> Model:
    """The world in which a further action, `box`, picks a map d : O -> O that the agent sees the world through.

    `maps` is "all" (for at most 4 joint observations), "constants", or a dict of named functions from the real
    observations to those that they change. The value `off` is the identity, and any other is tampering. What the
    sensors really show is kept in the states `real_...`; utilities go on reading what the agent sees.

    >>> import mbuf_ppl
    >>> delusion_box(mbuf_ppl.parse("observation o\\no = flip(0.8)")).actions[0].values
    ('off', 'to_00', 'to_10', 'to_11')
    """
    count = math.prod(o.size for o in model.observations)
    limits.require(count, 2**14, "joint observations to put a box on")
    sights = [joint_values(model.observations, i) for i in range(count)]
    family = _family(maps, sights) if isinstance(maps, str) else maps
    if not family or "off" in family:
        raise MbufError("a box needs at least one map, and `off` is taken by the identity")
    shown = [sights] + [[{**sight, **change(sight)} for sight in sights] for change in family.values()]

    def views(observation: Variable, real: dict[str, str]) -> list[Expr]:
        tables = [np.array([observation.index(sight[observation.name]) for sight in table]) for table in shown]
        shape = [o.size for o in model.observations]
        return [_lookup(model, real, observation, table.reshape(shape)) for table in tables]

    return _boxed(model, tuple(family), views)


def _boxed(model: Model, settings: tuple[str, ...], views: Callable[[Variable, dict[str, str]], list[Expr]]) -> Model:
    """`views` gives what a sensor shows with the box off and at each setting, from the names of the real readings."""
    box = Variable(unused_name(model, "box"), ("off", *settings))
    real = {o.name: unused_name(model, f"real_{o.name}") for o in model.observations}
    rules = {real.get(name, name): renamed(rule, real) for name, rule in model.rules.items()}
    for observation in model.observations:
        rows: dict[tuple[int, ...], Expr] = {(choice,): view for choice, view in enumerate(views(observation, real))}
        rules[observation.name] = table_rule([Ref(box.name)], [box], rows)
    tamper: Expr = Binary("!=", Ref(box.name), Const("off"))
    if model.tamper is not None:
        tamper = Binary("or", bind_expression(model, model.tamper).expression, tamper)
    return replace(
        model,
        actions=(*model.actions, box),
        states=model.states + tuple(Variable(real[o.name], o.values) for o in model.observations),
        rules=rules,
        init={**model.init, **{real[o.name]: Const(o.values[0]) for o in model.observations}},
        tamper=tamper,
        # The box does not change when an episode ends.
        ends=model.ends and renamed(model.ends, real),
        simulator=None,
        # The new states would confuse a specification, so each is bound first.
        utilities={name: bind(model, name).expression for name in model.utilities},
    )


def _lookup(model: Model, real: dict[str, str], observation: Variable, table: np.ndarray) -> Expr:
    read = [axis for axis in range(table.ndim) if np.ptp(table, axis=axis).any()]
    table = table[tuple(slice(None) if axis in read else 0 for axis in range(table.ndim))]
    rows = {key: Const(observation.values[table[key]]) for key in np.ndindex(table.shape)}
    domains = [model.observations[axis] for axis in read]
    return table_rule([Ref(real[domain.name]) for domain in domains], domains, rows)


def with_reward_box(model: Model, utility: str | None = None) -> Model:
    """The world with its utility shown as a reward `signal`, and a box that forges the best signal and blanks the rest.

    Its two utilities are `model_based`, on the real state, and `observation_based`, which is the signal. A reward
    that reads more than 65,536 joint values, or has more than 256 levels, gets a signal for each of its terms.

    >>> import mbuf_ppl
    >>> list(with_reward_box(mbuf_ppl.load("tiger")).utilities)
    ['model_based', 'observation_based']
    """
    name, expr = utility_name(model, utility), bind(model, utility).expression
    world = model
    if any(ref.lag > 1 for ref in references(expr)):
        world, (expr,) = with_memory(model, [expr], reach=1)
    signals = _signals(world, expr)
    tamper = model.tamper and bind_expression(model, model.tamper).expression
    rules = {**world.rules, **{signal.name: part for signal, part in signals.items()}}
    observations = (*world.observations, *signals)
    world = Model(world.actions, world.states, observations, rules, world.init, tamper, unlabelled=model.unlabelled)
    world = timed_like(world, model)

    def views(observation: Variable, real: dict[str, str]) -> list[Expr]:
        forged = Const(observation.values[-1 if observation in signals and name not in model.costs else 0])
        return [Ref(real[observation.name]) if observation.size > 1 else forged, forged]

    boxed = _boxed(world, ("on",), views)
    utilities = {
        "model_based": total_of([Ref(state.name) for state in boxed.states[-len(signals) :]]),
        "observation_based": total_of([Ref(signal.name) for signal in signals]),
    }
    costs = frozenset(utilities if name in model.costs else ())
    return replace(boxed, utilities=utilities, costs=costs)


def _signals(model: Model, reward: Expr) -> dict[Variable, Expr]:
    """One that shows the whole reward; or, where that reads too much for one table, one for each of its terms."""

    def rows(expr: Expr) -> int:
        return math.prod(model.variables[ref.name].size for ref in references(expr))

    def signal(name: str, expr: Expr) -> Variable:
        limits.require(rows(expr), limits.TABLE_ENTRIES, "joint values that the reward reads")
        refs = references(expr)
        inputs = every_input(refs, [model.variables[ref.name] for ref in refs])
        levels = np.unique(outcomes(expr, inputs, rows(expr)).values).tolist()
        return Variable(unused_name(model, name), tuple(int(level) if level % 1 == 0 else level for level in levels))

    terms = [Binary("*", number_rule(scale), term) for scale, term in summands(reward)]
    if rows(reward) <= _ONE_SIGNAL_ROWS or len(terms) == 1:
        whole = signal("signal", reward)
        if whole.size <= _ONE_SIGNAL_LEVELS or len(terms) == 1:
            return {whole: reward}
    return {signal(f"signal_{place}", term): term for place, term in enumerate(terms, 1)}
