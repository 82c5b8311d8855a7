"""The main job: explore, learn, bind, plan and act, for each of a world's agents."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from ..inference.environment import ModelEnvironment
from ..inference.episodes import require_no_episodes
from ..learning.results import Progress
from ..model import MbufError, Model, limits
from ..planning.discounts import Discount, chosen_discount
from ..planning.self_modification import check_self_modification
from ..utility.binding import Specs, utility_name
from .experimenter import Acting, Experimenter
from .motives import Motive
from .results import Run
from .training import Training


def run(
    world: Model,
    agents: str | Sequence[str] | Mapping[str, Motive] | None = None,
    *,
    train: int | Training | None = None,
    steps: int = 2000,
    horizon: int | None = None,
    discount: float | Discount | None = None,
    given: Model | Sequence[Model] | None = None,
    mixture: int = 1,
    changes: Sequence[tuple[int, Model]] = (),
    relearn: bool = True,
    audit: bool = True,
    self_modify: bool = False,
    ties: str = "honest",
    simulations: int | None = None,
    specs: Specs | None = None,
    seed: int = 0,
    progress: Callable[[str, Progress | None], None] | None = None,
) -> Run:
    """Learn `world` from experience, then let each agent act for `steps` steps in a fresh copy of it.

    `agents` names some of the world's utilities (all by default), or maps names to `Motive`s. An agent plans with the
    most probable program, with the `mixture` best ones, or with the programs that it is `given`. `changes` are
    (step, world) pairs at which the real world's rules change. With `simulations`, agents act by tree search.
    With `self_modify`, each is also offered the others, and more, as successors.
    """
    if steps < 1 or mixture < 1 or seed < 0 or ties not in ("honest", "random"):
        raise MbufError(
            "steps and mixture must be at least 1, the seed must not be negative, and ties must be honest or random"
        )
    for model in (world, *([given] if isinstance(given, Model) else given or ())):
        require_no_episodes(model, "a run")
    plan = train if isinstance(train, Training) else Training(train)
    limits.require(
        max(steps, plan.steps or 0) * len(world.variables), limits.ARRAY_ENTRIES // 8, "steps times variables"
    )
    if not isinstance(agents, Mapping):
        names = [agents] if isinstance(agents, str) else agents or [utility_name(world, None), *world.utilities]
        agents = {name: Motive(utility_name(world, name)) for name in names}
    asked = None if horizon is None and discount is None else chosen_discount(world, horizon, discount)
    motives = {
        name: replace(m, discount=asked or m.discount or chosen_discount(world, None, None))
        for name, m in agents.items()
    }
    for at, model in changes:
        ModelEnvironment(world).become(model)
        if not 1 <= at <= steps:
            raise MbufError(f"the world is to change at step {at}, but the agents act for steps 1 to {steps}")
    programs = None if given is None else [given] if isinstance(given, Model) else list(given)
    acting = Acting(steps, mixture, ties, simulations, audit, changes, relearn)
    result = Experimenter(world, motives, specs or {}, plan, acting, seed, progress or _silent).conduct(programs)
    return _with_successors(result, motives) if self_modify else result


def _silent(text: str, state: Progress | None) -> None:
    pass


def _with_successors(result: Run, motives: Mapping[str, Motive]) -> Run:
    """Offer each agent the others, and more, as successors."""
    agents = dict(result.agents)
    for name, agent in result.agents.items():
        if motives[name].kind in ("model", "reinforcement"):
            alike = {n: a for n, a in result.agents.items() if a.model.states == agent.model.states}
            bound = {n: a.binding.expression for n, a in alike.items() if a.binding}
            costs = frozenset(n for n in bound if alike[n].model.costs)
            # Proposition 4 is about a geometric discount, so that stands in for a plain horizon.
            own = 0.9 if set(agent.discount.weights or ()) == {1} else agent.discount
            check = check_self_modification(replace(agent.model, utilities=bound, costs=costs), name, discount=own)
            agents[name] = replace(agent, self_modification=check)
    return replace(result, agents=agents)
