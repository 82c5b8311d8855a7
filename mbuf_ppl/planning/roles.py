"""What designs need to know: the utility that is wanted, the one that is seen, and the reward's parameters."""

from dataclasses import replace

from ..inference.memory import unused_name
from ..model import MbufError, Model
from ..model.expressions import Expr, Ref, Sparse, references, rewrite
from ..model.graphs import on_cycles, paths, turned
from ..model.percepts import REWARD
from ..model.printing import expression_text
from ..utility.binding import Specs, bound_world, utility_name
from .transforming.box import with_reward_box
from .transforming.rewiring import behind, parents_in

# A utility of this name is what the designer wrote down, where that is not what is wanted.
SPECIFIED = "specified"
_WANTED_NAMES, _SEEN_NAME = ("wanted", "model_based"), "observation_based"


def seen_in(world: Model) -> str:
    if world.seen is None:
        raise MbufError("no utility reads a sensor: name the reward that is seen with --seen, or add one with --box")
    return world.seen


def require_structure(world: Model, needed: str) -> None:
    if any(
        isinstance(world.rules[name], Sparse)
        for name in behind(world, world.utilities[seen_in(world)])
        if name in world.rules
    ):
        raise MbufError(f"the world is a flat table of a simulator's steps, which does not show {needed}")


def wanted_in(world: Model) -> str:
    return utility_name(world, world.wanted)


def named_in(world: Model) -> list[str]:
    """The utilities that have a role."""
    return [name for name in dict.fromkeys([world.wanted, world.seen, SPECIFIED]) if name and name in world.utilities]


def _reads_a_sensor(world: Model, utility: Expr) -> bool:
    return any(world.variables[ref.name] in world.observations for ref in references(utility))


def _with_names(world: Model) -> Model:
    sensed = [name for name, utility in world.utilities.items() if _reads_a_sensor(world, utility)]
    usual = [name for name in _WANTED_NAMES if name in world.utilities]
    unsensed = [name for name in world.utilities if name not in (*sensed, world.seen)]
    wanted = utility_name(world, world.wanted or next(iter(usual + unsensed), None))
    others = [_SEEN_NAME] * (_SEEN_NAME in world.utilities) + [name for name in sensed if name != wanted]
    is_paid = world.ends is not None and any(o.name == REWARD and o.kind != "named" for o in world.observations)
    if is_paid and not others and not world.seen and Ref(REWARD) not in references(world.utilities[wanted]):
        return replace(world, utilities={REWARD: Ref(REWARD), **world.utilities}, wanted=wanted, seen=REWARD)
    others += sensed
    return replace(world, wanted=wanted, seen=world.seen or next(iter(others), None))


def _as_shown(world: Model, utility: Expr) -> Expr | None:
    """With each state replaced by its sensor: the only one that reads it and has its values. None if one has none."""
    sensors = {}
    for name in (ref.name for ref in references(utility) if ref.name in world.state_names):
        alike = [o.name for o in world.observations if o.values == world.variables[name].values]
        showing = [sensor for sensor in alike if world.factors[sensor].depends_on(Ref(name))]
        if len(showing) != 1:
            return None
        sensors[name] = showing[0]
    shown = rewrite(utility, lambda n: Ref(sensors[n.name], n.lag) if isinstance(n, Ref) and n.name in sensors else n)
    return shown if sensors else None


def _settings_of_the_reward(world: Model) -> tuple[str, ...]:
    """The states of the tamper condition that last, and bear on the seen reward but on nothing else that lasts."""
    if world.tamper is None or world.seen is None:
        return ()
    parents = parents_in(world)
    lasting, children = on_cycles(parents), turned(parents)
    named = [ref.name for ref in references(world.tamper) if ref.name in lasting and ref.name in world.state_names]
    causes = behind(world, world.utilities[world.seen])
    apart = (name for name in named if name in causes and lasting.intersection(paths([name], children)) <= set(named))
    return tuple(dict.fromkeys(apart))


def _declares_a_reward(given: Model, named: Model) -> bool:
    """Whether the world has a reward of its own for the agent to see, which no invented box may take the place of."""
    return named.seen is not None and (given.seen is not None or named.seen != named.wanted or given.ends is not None)


def cast(world: Model, specs: Specs | None, may_box: bool = True) -> tuple[Model, Model, list[str]]:
    """The world with a default for each role that it leaves open; the same with those utilities bound; and notes.

    If it `may_box`, a world with neither a tamper condition nor a reward that is seen gets a box.
    """
    notes, given, world = [], world, _with_names(world)
    if may_box and world.tamper is None and not _declares_a_reward(given, world):
        notes.append(f"The world has no tamper condition, so {world.wanted} is shown as a signal that a box can forge.")
        world = _with_names(with_reward_box(bound_world(world, [wanted_in(world)], specs), world.wanted))
    bound = bound_world(world, named_in(world), specs)
    source = SPECIFIED if SPECIFIED in world.utilities else wanted_in(world)
    if world.seen is None and (shown := _as_shown(bound, bound.utilities[source])):
        name = unused_name(world, _SEEN_NAME, world.utilities)
        costs = world.costs | {name} if source in world.costs else world.costs
        notes.append(f"No utility reads a sensor, so the seen reward is taken to be {expression_text(shown)[:200]}.")
        world, bound = (
            replace(one, utilities={**one.utilities, name: shown}, costs=costs, seen=name) for one in (world, bound)
        )
    parameters = world.parameters or _settings_of_the_reward(bound)
    return replace(world, parameters=parameters), replace(bound, parameters=parameters), notes
